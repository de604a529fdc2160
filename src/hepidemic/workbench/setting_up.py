"""A whole study from the choice of data, population and model, with the user's own changes laid over it."""

from collections.abc import Iterator
from typing import Any

from hepidemic.errors import InputError
from hepidemic.files.confinement import confined_to
from hepidemic.reading_options import OPTIONS
from hepidemic.study import new_study
from hepidemic.workbench.editing import Keys, differences, edited
from hepidemic.workbench.readings import options_of
from hepidemic.workbench.revision import Revision

SERIES = "cases"  # what `new_study` calls the series
_WITHOUT_DATA = "format = 1\nstart = 2015\n\n[analysis]\n\n[forecast]\nuntil = 2030\n"


def set_up(revision: Revision) -> Revision:
    """What `hepidemic new` writes for the revision's data. With no data, the model is analysed and projected."""
    tables = revision.tables
    if revision.data:
        table = revision.data[SERIES]
        out = revision.folder / f".{revision.folder.name}-defaults.toml"  # paths in a study are relative to it
        with confined_to(revision.folder):
            new_study(
                revision.folder / table["file"],
                model=revision.model_path if tables["model"] in revision.files else tables["model"],
                population=revision.folder / file if (file := revision.population_file) else tables["population"],
                out=out,
                overwrite=True,
                time_unit=tables.get("time_unit"),
                **options_of(table),
            )
        defaults = out.read_text(encoding="utf-8")
        out.unlink(missing_ok=True)
    else:
        defaults = edited(_WITHOUT_DATA, {(key,): tables.get(key) for key in ("model", "population")})
    return revision.next(text=edited(defaults, dict(_own_changes(revision))), defaults=defaults, is_set_up=True)


def _own_changes(revision: Revision) -> Iterator[tuple[Keys, Any]]:
    """What the user has changed since the last defaults, less the inputs and any name that the model has lost."""
    for keys, value in differences(revision.default_tables, revision.tables):
        if keys[0] in ("model", "population") or keys[:3] in [("data", SERIES, key) for key in ("file", *OPTIONS)]:
            continue
        if keys == ("fit", "estimate") and value:
            value = [name for name in value if _is_known(revision, name)]
        named = keys[1:2] if keys[0] == "set" else keys[2:3] if keys[:2] == ("fit", "vary") else ()
        if all(_is_known(revision, name) for name in named):
            yield keys, value


def _is_known(revision: Revision, name: str) -> bool:
    try:
        return name in revision.tables.get("parameters", {}) or bool(revision.model.settable(name))
    except InputError:
        return False


def inputs_only(revision: Revision) -> str:
    """A study that has the revision's data, population and model, and nothing that was built on them."""
    changes: dict[Keys, Any] = {(key,): revision.tables.get(key) for key in ("model", "population")}
    for table in list(revision.data.values())[:1]:
        kept = ("file", *OPTIONS, "from", "until", "source")
        changes["data", SERIES] = {key: value for key, value in table.items() if key in kept}
    return edited("format = 1\n", changes)

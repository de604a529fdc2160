"""A table of a study or a model as a form. The schema gives each field its label, its hint and its kind."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, get_args, get_origin

from pydantic.fields import FieldInfo

from hepidemic.errors import InputError
from hepidemic.files.toml import TomlTable, validate
from hepidemic.study.schema import StudyFile
from hepidemic.workbench.editing import Keys
from hepidemic.workbench.entries import YES_OR_NO, Entry, Kind, kind_of, options_of, text_of
from hepidemic.workbench.labels import field_at, label_of

Named = Mapping[str, Mapping[str, str]]
"""By a table's key, the names that it may hold, each with its label."""


@dataclass(frozen=True)
class Form:
    """The `fields` of the table at `keys` in a file.

    `suggested` values stand in for those that the file lacks, and are saved with the rest. A field in `choices` is
    a list to tick, and one in `rows` is a table with an entry for each name. With `removal`, the words for what
    would go, the whole table can be taken out.
    """

    title: str
    keys: Keys
    fields: Sequence[str]
    file: Mapping[str, Any]
    about: str = ""
    suggested: Mapping[str, Any] = field(default_factory=dict)
    choices: Named = field(default_factory=dict)
    rows: Named = field(default_factory=dict)
    removal: str = ""
    schema: type[TomlTable] = StudyFile

    @property
    def table(self) -> Any:
        """As the file has it, or None."""
        table: Any = self.file
        for key in self.keys:
            table = None if table is None else table.get(key)
        return table

    @property
    def entries(self) -> list[Entry]:
        return [entry for key in self.fields for entry in self._entries(key)]

    def _entries(self, key: str) -> Iterator[Entry]:
        info = field_at((*self.keys, key), self.schema)[0]
        assert info and info.title
        value, hint = {**self.suggested, **(self.table or {})}.get(key), info.description or ""
        if key in self.rows:
            stated = value if isinstance(value, dict) else {}
            row = _row_type(info.annotation)
            kind: Kind = "distribution" if row is Any else kind_of(row)
            for name in {**stated, **self.rows[key]}:
                label = self.rows[key].get(name, name)
                yield Entry((key, name), label, kind, stated.get(name), hint, group=info.title)
        elif key in self.choices:
            ticked = [value] if isinstance(value, str) else value
            choices = {**self.choices[key], **{name: name for name in ticked or () if name not in self.choices[key]}}
            if choices:
                yield Entry((key,), info.title, "ticks", ticked, hint, choices=choices)
        else:
            kind = kind_of(info.annotation, info)
            default = "" if info.is_required() else text_of(info.default, kind)
            choices = dict(YES_OR_NO) if kind == "flag" else _menu(info, default)
            yield Entry((key,), info.title, kind, value, hint, default, choices)

    def changes(self, fields: Mapping[str, str]) -> dict[Keys, Any]:
        """What a filled-in form changes in its file. A field that was not sent, or not touched, changes nothing."""
        table = self.table or {}
        changes: dict[Keys, Any] = {self.keys: {}} if self.table is None else {}
        for entry in self.entries:
            value, stated = entry.read(fields), table.get(entry.keys[0])
            if entry.group:
                stated = stated.get(entry.keys[1]) if isinstance(stated, dict) else None
            elif value is None and entry.keys[0] in self.suggested:
                value = False if entry.kind == "flag" else self.suggested[entry.keys[0]]
            if value != stated and value != [stated]:  # one name is short for a list of one
                changes[*self.keys, *entry.keys] = value
        return changes

    def check(self, tables: Mapping[str, Any]) -> None:
        """Refuse a changed file that its schema does not allow, and name the field by its label."""
        try:
            validate(self.schema, tables, "")
        except InputError as error:
            label = label_of(error.place.split("."), self.schema) or self.title
            raise InputError(error.message, place=label, hint=error.hint) from None


def _menu(info: FieldInfo, default: str) -> dict[str, str]:
    options = {option: option.replace("_", " ") for option in options_of(info.annotation)}
    if not options or info.is_required():
        return options
    return {"": f"As usual ({options[default]})" if default else "Not stated"} | options


def _row_type(annotation: Any) -> Any:
    """The type of the values, where a type allows a table of names."""
    if get_origin(annotation) is dict:
        return get_args(annotation)[1]
    return next(filter(None, map(_row_type, get_args(annotation))), None)

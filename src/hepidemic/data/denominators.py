"""The population behind some counts: the rows of a table of populations that match what the counts cover."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from hepidemic.data.coverage import SERIES, SHEET, Coverage, PopulationSource
from hepidemic.data.populations import Populations
from hepidemic.data.words import fold, is_total, means
from hepidemic.errors import InputError, Notice, listing, suggest

_TYPE_IT = "Or give the population as a number."


def population_of(table: Populations, coverage: Coverage, year: int) -> PopulationSource:
    part, notices = matching(table, coverage)
    part = part.counted_once()
    part.check_ages()
    sizes = part.by_group(year)
    telling = [i for i, name in enumerate(part.labels) if len(table.texts(name)) > 1 or means(name, "place")]
    names = {key: " ".join(key[i] for i in telling if key[i]) for key in sizes}
    if absent := [names[key] for key, size in sizes.items() if not (size > 0 or (size == 0 and len(sizes) > 1))]:
        raise InputError(f"there is no figure for {listing(absent, 6)}", place=table.file, hint="Give its population.")
    given = np.unique(part.years[part.sizes >= 0])
    around = sorted({*given[given <= year][-1:].tolist(), *given[given >= year][:1].tolist()})
    return PopulationSource(
        sum(sizes.values()),
        "file",
        Path(table.file).name,
        np.unique(part.rows[np.isin(part.years, around)]).tolist(),
        list(filter(None, names.values())),
        year if any(around) else None,
        list(filter(None, around)),
        table.multiplier,
        tuple(notices),
    )


def matching(table: Populations, coverage: Coverage) -> tuple[Populations, list[Notice]]:
    """The part of the table that the counts come from. Rows are added only if the counts can be of them all."""
    part, notices = table, list(table.warnings)
    matched: dict[str, str] = {}  # the table's columns, each with that of the counts
    for name in sorted(table.labels, key=lambda name: means(name, "code")):
        if found := _best_match(part, name, coverage):
            matched[name], pairs, wanted = found
            part = _narrowed(part, name, pairs, wanted, notices)
    for name in table.labels:
        if name not in matched and (len(part.texts(name)) > 1 or not matched):
            _check_absent(part, name, coverage)
    if (
        coverage.by
        and coverage.by not in matched.values()
        and (not matched or coverage.outside(coverage.by, matched.values()))
    ):
        raise _no_population(coverage.inside(coverage.by), table)
    for name in table.labels:
        if name not in matched:
            part = _one_measure(part, name)
    added = [
        name
        for name in table.labels
        if name not in matched and len(part.texts(name)) > 1 and not means(name, "age", "sex")
    ]
    added = [name for name in added if not any(_follows(part, name, other) for other in matched)]
    if table.labels:
        notices += _unmatched(table, coverage, list(matched.values()), adds_rows=bool(added))
    if added:
        message = (
            f"The counts name none of {listing(part.texts(added[0]), 4)} in {Path(table.file).name}, so they are taken "
            "to come from all of them. If they do not, give the population as a number."
        )
        notices.append(Notice("population_summed", message))
    return part, notices


def _unmatched(table: Populations, coverage: Coverage, matched: list[str], *, adds_rows: bool) -> list[Notice]:
    """Warnings for the labels that narrow the counts and that the table lacks. One that may be a region is refused."""
    selecting, file = list(_selecting(coverage, matched)), Path(table.file).name
    notices = []
    for column in coverage.labels:
        inside = coverage.inside(column)
        # The counts of a bundled line list hold only the sex that was kept, so none is seen to be left out.
        one_sex = len(inside) == 1 and (means(inside[0], "one sex") or fold(inside[0]) in ("f", "m"))
        if column in matched or not (column in selecting or (one_sex and means(column, "sex"))):
            continue
        own = [text for name in table.labels if _same_column(column, name) for text in table.texts(name)]
        is_split = not all(is_total(text) or fold(text) == "t" for text in own)  # Eurostat's code for both sexes
        if means(column, "age", "sex") and not means(column, "place") and not is_split:
            message = (
                f"The counts are only those of {listing(inside, 4)}, but {file} is not split by {column}, so the "
                "population includes everyone else. To leave them out, add that column or give the population as a "
                "number."
            )
        elif column in selecting and (adds_rows or means(column, "age", "sex", "place")):
            raise _no_population(inside, table)
        elif column == SHEET:
            continue
        else:
            message = (
                f"The counts are only those of {listing(inside, 4)}, which {file} does not list. Check that the "
                "population is theirs."
            )
        notices.append(Notice("population_unmatched", message))
    return notices


def _words(text: str) -> tuple[str, ...]:
    text = re.sub(r"(?<=\w\w)(省|市|自治区|県|縣)$|(?<=\d)\.0+$", "", fold(text))
    return tuple(re.findall(r"[^\W_]+|[<>+]", text))


def _spelling(text: str) -> str:
    """A label in a form for comparing. Spaces and punctuation matter only between numbers, as in 1-4 and 14."""
    return (" " if text[:1].isdigit() else "").join(_words(text))


def _name_in(text: str) -> frozenset[str]:
    """The words that name a place or group, without those such as "cases" or "province" and a leading number."""
    words = _words(text)
    words = words[1:] if len(words) > 1 and words[0].isdecimal() and words[1].isalpha() else words
    return frozenset(word for word in words if not means(word, "count", "place", "population", "unit", "hepatitis"))


def _pairs(labels: Sequence[str], texts: Sequence[str]) -> dict[str, str]:
    """Each label of the counts with the table's text for it. "South", "South region" and "Cases South" are one."""
    exact = {_spelling(text): text for text in texts}
    loose: dict[frozenset[str], list[str]] = {}
    for text in texts:
        loose.setdefault(_name_in(text), []).append(text)
    found = {}
    for label in labels:
        alike = loose.get(_name_in(label), []) if _name_in(label) else []
        if same := exact.get(_spelling(label)):
            found[label] = same
        elif len(alike) == 1 and not (_kinds(label) - _kinds(alike[0]) and _kinds(alike[0]) - _kinds(label)):
            found[label] = alike[0]
    return found


def _kinds(text: str) -> set[str]:
    """The kinds of place that a label names. Leipzig city is not Leipzig county."""
    return {word for word in _words(text) if means(word, "place")}


def _same_column(one: str, other: str) -> bool:
    return fold(one) == fold(other) or any(means(one, kind) and means(other, kind) for kind in ("age", "sex"))


def _covered(coverage: Coverage, column: str) -> list[str]:
    """The chosen labels. A total stands for the parts that the file lists."""
    inside = coverage.inside(column)
    return [text for text in inside if not is_total(text)] or [
        text for text in (coverage.outside(column) if inside else []) if not is_total(text)
    ]


def _best_match(table: Populations, name: str, coverage: Coverage) -> tuple[str, dict[str, str], list[str]] | None:
    """The column of the counts that has this one's labels, those that it has, and all that it covers."""
    found = []
    for column in coverage.labels:
        wanted = _covered(coverage, column)
        pairs = _pairs(wanted, table.texts(name))
        numbers = all(label.isdecimal() and len(label) < 4 for label in pairs)  # 1 and 2 are the codes of anything
        if pairs and (not numbers or _same_column(column, name) or column == coverage.by):
            found.append((column, pairs, wanted))
    return max(found, key=lambda each: (_same_column(each[0], name), len(each[1])), default=None)


def _narrowed(
    table: Populations, name: str, pairs: dict[str, str], wanted: list[str], notices: list[Notice]
) -> Populations:
    lacking = [label for label in wanted if label not in pairs and not means(label, "unknown")]
    spare = [text for text in table.counted_once().texts(name) if text not in pairs.values() and not is_total(text)]
    if lacking and means(name, "age", "sex"):  # the bands differ
        return table
    if lacking:
        raise _no_population(lacking, table)
    if spare and len(wanted) > 1:
        message = (
            f"The counts have no rows for {listing(spare, 6)}, so the population leaves them out. If they are covered "
            "and had no cases, give the population as a number."
        )
        notices.append(Notice("population_partial", message))
    return table.having(name, pairs.values())


def _check_absent(table: Populations, name: str, coverage: Coverage) -> None:
    """Refuse counts for a label that a column of the table should have had."""
    for column in coverage.labels:
        inside = [text for text in coverage.inside(column) if not is_total(text)]
        outside = [text for text in coverage.outside(column) if not is_total(text) and not text.isdecimal()]
        whole = len(inside) > 1 and not outside and (means(name, "age", "sex") or len(inside) >= len(table.texts(name)))
        named = _same_column(column, name) and name not in (SERIES, SHEET) and not means(name, "measure")
        if inside and not whole and (named or _pairs(outside, table.texts(name))):
            raise _no_population(inside, table)


def _one_measure(table: Populations, name: str) -> Populations:
    """The part of a table that holds the population itself.

    Variants of a projection, or other statistics beside the population, are not people to be added.
    """
    texts = table.texts(name)
    if len(texts) < 2 or not (name in (SERIES, SHEET) or means(name, "measure", "variant")):
        return table
    first = table.having(name, texts[:1])
    if all(np.array_equal(first.sizes, table.having(name, [text]).sizes) for text in texts):
        return first
    for meaning in ("population", "total"):
        if len(called := [text for text in texts if means(text, meaning)]) == 1:
            return table.having(name, called)
    if all(means(text, "one sex") for text in texts):
        return table
    raise InputError(
        f"it is not clear which holds the population: {listing(texts, 8, 'or')}",
        place=table.file,
        hint=f"Keep one of them, and call it population. {_TYPE_IT}",
    )


def _follows(table: Populations, name: str, other: str) -> bool:
    """Whether a column, such as one of codes, has one label for each of another's."""
    return len(set(zip(table.labels[name], table.labels[other], strict=True))) == len(table.texts(other))


def _selecting(coverage: Coverage, matched: list[str]) -> Iterator[str]:
    """The other columns by which some people's counts were left out. One disease or case status is still everyone's."""
    for column in coverage.labels:
        inside = coverage.inside(column)
        left_out = coverage.outside(column, [] if means(column, "age", "sex") else matched)
        if column in matched or not inside or any(map(is_total, inside)) or not left_out:
            continue
        what = column in (SERIES, SHEET) and all(means(text, "count", "value", "hepatitis", "rate") for text in inside)
        if not (what or means(column, "measure", "code", "status") or all(means(text, "hepatitis") for text in inside)):
            yield column


def _no_population(labels: Sequence[str], table: Populations) -> InputError:
    known = [text for name in table.labels for text in table.texts(name) if text]
    named = listing((f'"{label}"' for label in labels), 6)
    hint = (
        f"{suggest(labels[0], known) if labels else ''} Give it a row with the same name as in the counts. {_TYPE_IT}"
    )
    hint += "".join(f" {notice.message}" for notice in table.warnings)
    return InputError(f"there is no population for {named}", place=table.file, hint=hint.strip())

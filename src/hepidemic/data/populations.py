"""Population sizes from a table, by place or group and perhaps by year, in persons, thousands or millions."""

from __future__ import annotations

import itertools
import math
import os
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from hepidemic import limits
from hepidemic.arrays import Array
from hepidemic.data.cells import Mark, Sheet, decimal_evidence, doubtful, mark_of
from hepidemic.data.columns import Column, holds_populations, read_columns
from hepidemic.data.coverage import SERIES, SHEET
from hepidemic.data.facts import label_texts, same_label
from hepidemic.data.figures import Figures
from hepidemic.data.layout import SheetTable, find_tables
from hepidemic.data.options import ReadOptions
from hepidemic.data.sheets import open_sheets
from hepidemic.data.times import stated_time, when_of
from hepidemic.data.words import fold, is_rate, is_total, means
from hepidemic.errors import InputError, Notice, listing, suggest
from hepidemic.files.text import read_bytes
from hepidemic.reading_options import Decimal

_BEFORE = r"(?:[(\[x×*:_] ?|\b(?:in|en|em|units?|of) )"
_AFTER = r"(?:'?s\b|(?= ?(?:[)\]]|$))| (?:persons?|people|inhabitants))"


def _digits(pattern: str) -> str:
    """The pattern for a unit that is written in digits.

    A power of ten is a unit in "(1,000)", "x 1000" and "1000s", and not in "towns over 1,000".
    """
    return rf"{_BEFORE}{pattern}{_AFTER}|(?<![\d,.]){pattern}'?s\b"


def _sign(characters: str) -> str:
    """The pattern for a unit that is an East Asian character.

    The character for ten thousand begins many place names too.
    """
    return rf"(?<![\d十百千每])(?:{characters})(?: ?[人名명]|\)|$)"


_UNITS = {
    1e3: r"\b(?:thousands?|thous|thsd|ths|tsd|tausend\w*|milliers?|milhar(?:es)?|migliaia|duizend\w*|tusen\w*|tys|ribu"
    r"|тыс\w*|тис)\b|\b(?:en|em) mil(?:es)?\b|\bmiles de\b|\((?:miles|mil|k)\)|[ _]k$|\bmil (?:hab|pess|pers)"
    rf"|(?<![\d,.'’])['’‘`]?000(?:'?s)?(?![\d,.])|{_digits(r'1[ ,.’]?000')}|10\^3|{_sign('千|천')}",
    1e4: rf"\b(?:ten|tens of) thousands?\b|{_digits('10[ ,.’]?000')}|10\^4|{_sign('万|萬|만')}",
    1e5: rf"\b(?:lakhs?|hundreds?(?: of)? thousands?)\b|{_digits('100[ ,.’]?000')}|10\^5|{_sign('十万|十萬')}",
    1e6: r"\b(?:million\w*|millon(?:es)?|milh(?:ao|oes)|milion\w*|miljoen\w*|mio|mln|mn|juta|млн)\b|\(m\)"
    rf"|{_digits('1[ ,.’]?000[ ,.’]?000')}|10\^6|{_sign('百万|百萬|백만')}",
    1e7: rf"\bcrores?\b|{_sign('千万|千萬')}",
    1e8: _sign("亿|億|억"),
    1e9: r"\b(?:billions?|bn)\b",
}
_NO_UNIT = re.compile(
    r"(?:\b(?:per|por|pour|pro|je|nearest|over|under|above|than)|/|每) ?(?:\d[\d ,.]*)?\w*"
    r"|\d[\d.,]* (?:million|thousand)\b"
)


def multipliers(text: str) -> set[float]:
    """Every unit that a text names. "Per thousand" and "to the nearest thousand" name none."""
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text)
    text = re.sub(r"(?i)(\(|\bin )(100?) (?=thousand)", lambda m: m[1] + {"10": "ten ", "100": "hundred "}[m[2]], text)
    text = _NO_UNIT.sub("", fold(re.sub("10([³⁴⁵⁶])", r"10^\1", text)))
    text = re.sub(r"(?<=\d) (?=000)", "", re.sub(r"_(?=[a-z]{2})", " ", text))
    found = {size for size, pattern in _UNITS.items() if re.search(pattern, text)}
    return found - {1e3} if found & {1e4, 1e5} else found


@lru_cache(maxsize=1000)
def _age_band(label: str) -> tuple[float, float] | None:
    """The first and last age of a label such as "15-64", "65+", "under 5" or Eurostat's "Y_GE65"."""
    text = fold(label).replace("_", " ")
    ages = [int(number) for number in re.findall(r"\d+", text)]
    if len(ages) not in (1, 2) or max(ages) > 130 or means(text, "month", "week", "day"):
        return None
    if len(ages) == 2:
        return ages[0], ages[1]
    if re.search(r"[+≥]|>=|\bge ?\d|plus|older|\d.*(over|above|more|mas|mais|mehr)|以上", text):
        return ages[0], math.inf
    if re.search(r">|over|above", text):
        return ages[0] + 1, math.inf
    if re.search(r"≤|<=|\d.*(under|younger)", text):
        return 0, ages[0]
    if re.search(r"<|under|unter|less|menor|moins|\blt ?\d", text):
        return 0, ages[0] - 1
    return (ages[0], ages[0]) if re.fullmatch(r"(age |y)?\d+( years?)?", text) else None


@dataclass(frozen=True, eq=False)
class Populations:
    """One entry for each figure in the table: people, after the `multiplier`, or NaN where the cell has none.

    A year of 0 holds for every year.
    """

    sizes: Array
    years: Array
    rows: Array
    labels: dict[str, Array]
    file: str = ""
    multiplier: float = 1
    warnings: tuple[Notice, ...] = ()

    @staticmethod
    def of(source: float | str | os.PathLike[str], value: str | None = None) -> Populations:
        """A number for everyone, or a file. `value` names its column of sizes."""
        if isinstance(source, int | float):
            return Populations(np.array([float(source)]), np.zeros(1, int), np.zeros(1, int), {})
        place = str(source)
        doubts: list[str] = []
        sheets, _ = open_sheets(read_bytes(Path(place), limits.DATA_BYTES), place, None, doubts)
        advice = f"If that is garbled, save {Path(place).name} again as UTF-8."
        warnings = tuple(Notice("encoding_guessed", f"{doubt} {advice}") for doubt in doubts)
        return replace(Populations.in_tables(population_tables(sheets, place, value), place, value), warnings=warnings)

    @staticmethod
    def in_tables(tables: list[list[Column]], place: str, value: str | None = None) -> Populations:
        """From the tables that `population_tables` finds."""
        parts = [_read(columns, value, place, several=len(tables) > 1) for columns in tables]
        if len({part.multiplier for part in parts}) > 1:
            raise InputError("the sheets count people in different units", place=place, hint="Keep one sheet.")
        joined = [np.concatenate([getattr(part, key) for part in parts]) for key in ("sizes", "years", "rows")]
        labels = {
            name: np.concatenate([part.labels.get(name, np.full(len(part.sizes), "", object)) for part in parts])
            for name in dict.fromkeys(name for part in parts for name in part.labels)
        }
        if not (joined[0] > 0).any():
            raise InputError("the table holds no populations", place=place, hint="Give numbers of people.")
        return Populations(joined[0], joined[1], joined[2], labels, place, parts[0].multiplier)

    def texts(self, column: str) -> list[str]:
        return list(dict.fromkeys(self.labels[column]))

    def having(self, column: str, texts: Collection[str]) -> Populations:
        wanted = set(texts)
        return self._subset(np.array([text in wanted for text in self.labels[column]], bool))

    def _subset(self, keep: Array) -> Populations:
        labels = {name: each[keep] for name, each in self.labels.items()}
        return replace(self, sizes=self.sizes[keep], years=self.years[keep], rows=self.rows[keep], labels=labels)

    def where(self, column: str, label: str) -> Populations | None:
        """The part for one label. It is sought in the column of that name first, and then in any."""
        for name in sorted(self.labels, key=lambda name: fold(name) != fold(column)):
            if matching := [text for text in self.texts(name) if same_label(label, text)]:
                return self.having(name, matching)
        return None

    def counted_once(self) -> Populations:
        """The table without totals beside their parts, whether they are called totals or only equal the sum."""
        part = self
        for name in self.labels:
            if means(name, "age"):
                part = part._widest_ages(name)
            texts = part.texts(name)
            totals = [text for text in texts if is_total(text)]
            sexes = [
                text for text in texts if means(text, "one sex") or (means(name, "sex") and fold(text) in ("m", "f"))
            ]
            if not totals and (len(texts) > 3 or (len(texts) == 3 and (len(sexes) == 2 or means(name, "sex")))):
                sums = dict.fromkeys(texts, 0.0)
                for text, size in zip(part.labels[name], np.nan_to_num(part.sizes), strict=True):
                    sums[text] += size
                whole = sum(sums.values())
                slack = (0.02 if len(sexes) == 2 else 1e-3) * whole
                totals = [text for text in texts if abs(2 * sums[text] - whole) < slack and text not in sexes]
                totals = totals if len(totals) == 1 or len(texts) > 3 else []
            if 0 < len(totals) < len(texts):
                parts = part.having(name, set(texts) - set(totals))
                # A total stands in for parts that have no figure.
                part = parts if (parts.sizes > 0).all() or len(totals) > 1 else part.having(name, totals)
        return part

    def _age_groups(self, column: str) -> list[dict[int, tuple[float, float]]]:
        """For each year and combination of the other labels, the age band of each entry that has one."""
        others = [texts for name, texts in self.labels.items() if not means(name, "age")]
        groups: dict[tuple[object, ...], dict[int, tuple[float, float]]] = {}
        for i, (text, *key) in enumerate(zip(self.labels[column], self.years.tolist(), *others, strict=True)):
            if band := _age_band(text):
                groups.setdefault(tuple(key), {})[i] = band
        return list(groups.values())

    def _widest_ages(self, column: str) -> Populations:
        """The table without the age bands that lie within another, as 80+ does within 65+."""
        keep = np.ones(len(self.sizes), bool)
        for bands in self._age_groups(column):
            reach, widest = -1.0, set()
            for low, high in sorted(set(bands.values()), key=lambda band: (band[0], -band[1])):
                if high > reach:
                    reach = high
                    widest.add((low, high))
            keep[[i for i, band in bands.items() if band not in widest]] = False
        return self._subset(keep)

    def check_ages(self) -> None:
        """Refuse age bands that share some ages. Bands written as 0-5 and 5-10 only meet."""
        for column in [name for name in self.labels if means(name, "age")]:
            for bands in self._age_groups(column):
                for i, j in itertools.pairwise(sorted(bands, key=bands.__getitem__)):
                    if bands[i] != bands[j] and bands[j][0] < bands[i][1]:
                        raise InputError(
                            f"the ages {self.labels[column][i]} and {self.labels[column][j]} overlap",
                            place=f"{self.file}, rows {self.rows[i]} and {self.rows[j]}",
                            hint="Keep bands that count each person once, or give the population as a number.",
                        )

    def size(self, column: str | None, label: str | None, year: float) -> float | None:
        """The population of one group, or of everyone. Between given years it is interpolated, and beyond them held."""
        part = self if label is None else self.where(column or "", label)
        sizes = part.counted_once().by_group(year) if part else {}
        return sum(sizes.values()) if sizes and np.isfinite(list(sizes.values())).all() else None

    def by_group(self, year: float) -> dict[tuple[str, ...], float]:
        """The size for each combination of labels, which is NaN if no year has one."""
        groups: dict[tuple[str, ...], dict[int, list[int]]] = {}
        for i, (own, *key) in enumerate(zip(self.years.tolist(), *self.labels.values(), strict=True)):
            by_year = groups.setdefault(tuple(key), {})
            if self.sizes[i] >= 0:
                by_year.setdefault(own, []).append(i)
        return {
            key: float(np.interp(year, sorted(known), [self._agreed(known[y]) for y in sorted(known)]))
            if known
            else np.nan
            for key, known in groups.items()
        }

    def _agreed(self, entries: list[int]) -> float:
        """The one size that some entries give.

        A table by month repeats a year's population. Figures that are far apart are not the same people's.
        """
        sizes = self.sizes[entries]
        if np.ptp(sizes) > (0.05 * sizes.mean() if self.years[entries[0]] else 0):
            raise InputError(
                "these rows give different populations, and no label or year tells them apart",
                place=f"{self.file}, rows {listing(self.rows[entries], 5)}",
                hint="Add a column that names each row's region, or keep one row.",
            )
        return float(sizes.mean())


def population_tables(sheets: list[Sheet], place: str, value: str | None) -> list[list[Column]]:
    """The largest table of populations, with those that are laid out like it on other sheets."""
    tables = [
        read_columns(table, ReadOptions.model_validate({"value": value}))
        for sheet in sheets
        for table in find_tables(sheet)
    ]
    if not tables:
        hint = "Give columns such as region, year and population."
        raise InputError("there is no table of populations", place=place, hint=hint)
    marked = [each for each in tables if holds_populations(each)] or [
        each for each in tables if any(len(c.numbers) and c.says("population") and not is_rate(c.name) for c in each)
    ]
    named = [each for each in marked or tables if value and any(column.answers_to(value) for column in each)]
    candidates = named or marked or tables
    largest = max(candidates, key=lambda each: each[0].table.body.size)
    headers = [column.header for column in largest]
    return [each for each in candidates if [column.header for column in each] == headers]


def _read(columns: list[Column], value: str | None, place: str, *, several: bool) -> Populations:
    table, measures = columns[0].table, _size_columns(columns, value, place)
    multiplier = _multiplier(columns, measures, place)
    options = ReadOptions.model_validate({"decimal": _decimal(table, measures, multiplier, place)})
    sizes = Figures(table, measures, options, place).columns()["value"]
    title = (table.sheet.name or "".join(table.titles[-1:])) if several else ""
    shared = stated_time(title)
    dated = next((column for column in columns if column.role == "time"), None)
    rows = (
        [when.year if (when := when_of(text)) else 0 for text in label_texts(dated)]
        if dated
        else [shared.year if shared else 0] * len(table.rows)
    )
    years = np.array([column.when.year or year for column in measures for year in rows])
    labels = {
        c.header: np.tile(label_texts(c), len(measures))
        for c in columns
        if c.role in ("label", "code", "age", "flag") and c.sample and c not in measures and not c.says("flag")
    }
    if len({column.name for column in measures}) > 1:
        labels[SERIES] = np.repeat(np.array([column.name for column in measures], object), len(table.rows))
    if several and not shared:
        labels[SHEET] = np.full(len(sizes), title, object)
    # A row with no figure and no mark for a missing one may be a note or a heading.
    blank = ~np.isfinite(sizes).reshape(len(measures), -1).any(axis=0) & (np.count_nonzero(table.body, axis=1) < 2)
    keep = ~np.tile(blank, len(measures)) & ((years > 0) | (not dated))
    found = {name: texts[keep] for name, texts in labels.items()}
    people = np.round(sizes * multiplier, 6)
    return Populations(people[keep], years[keep], np.tile(table.rows, len(measures))[keep], found, place, multiplier)


def _size_columns(columns: Sequence[Column], value: str | None, place: str) -> list[Column]:
    """One column, or one for each year or region."""
    figures = [c for c in columns if len(c.numbers) and c.role not in ("time", "part", "age", "serial")]
    figures = [column for column in figures if not _is_scale(column)]
    sizes = [c for c in figures if multipliers(c.header) or not (is_rate(c.name) or c.says("density"))]
    if value:
        found = [column for column in figures if column.answers_to(value)]
    else:
        called = [column for column in sizes if column.says("population")]
        found = [c for c in called or sizes if c.when.year] or called or [c for c in sizes if c.role == "count"]
        found = [column for column in found if column in called or not column.says("cases")]
    if not found:
        hint = (
            suggest(value, [c.header for c in figures])
            if value
            else f"Call it population, or name it. The columns are {listing(c.header for c in columns)}."
        )
        raise InputError("it is not clear which column holds the population", place=place, hint=hint)
    return found


def _is_scale(column: Column) -> bool:
    """Whether a column gives each row's unit, as SDMX's UNIT_MULT and Statistics Canada's SCALAR_FACTOR do."""
    return column.says("scale") and not column.says("population")


def _scales(column: Column) -> set[float]:
    """The units in such a column. A number under 10 is a power of ten, unless it is a plain multiplier of 1."""
    if not len(column.numbers):
        return {size for cell in set(column.sample) for size in multipliers(f"({cell})") or {1}}
    power = bool(re.search(r"unit.?mult|\bid\b|_id|power", fold(column.header)))
    return {10**n if n < 10 and (power or n != 1) else n for n in column.numbers.tolist()}


def _multiplier(columns: Sequence[Column], measures: Sequence[Column], place: str) -> float:
    """The unit that is named nearest to the figures."""
    table, sheet = columns[0].table, columns[0].table.sheet
    others = [column for column in columns if column not in measures and not len(column.numbers)]
    below = sheet.codes[table.rows[-1] :][:6]
    notes = [sheet.text(code) for row in below if np.count_nonzero(row) < 3 for code in row.tolist()]
    scales = {size for column in columns if _is_scale(column) for size in _scales(column)}
    for texts in (
        [column.header for column in measures],
        [sheet.text(code) for column in others if column.says("measure") for code in np.unique(column.codes).tolist()],
        [*table.titles, *(column.header for column in others), sheet.name],
        notes,
    ):
        found = {size for text in texts for size in multipliers(text)}
        if scales - {1}:
            found |= scales
        if len(found) > 1:
            units = listing((f"{size:,.0f}" for size in sorted(found)), last="or")
            hint = "Name one unit in the header, such as population (thousands), and keep only those figures."
            raise InputError(f"the populations could be in units of {units}", place=place, hint=hint)
        if found:
            return found.pop()
    return 1


def _decimal(table: SheetTable, measures: Sequence[Column], multiplier: float, place: str) -> Decimal:
    """The decimal mark of a table of populations.

    People are whole, so 9.000 is nine thousand. In thousands or millions it may be either.
    """
    codes = np.unique(table.body[:, [column.index for column in measures]]).tolist()
    cells = [cell for code in codes if mark_of(cell := table.sheet.cells[code]) == Mark.NUMBER]
    evidence, unsure = decimal_evidence(cells), [cell for cell in cells if doubtful(cell)]
    if not unsure or len(evidence) == 1:
        return next(iter(evidence), "point")
    as_thousands: Decimal = "point" if doubtful(unsure[0]) == "," else "comma"
    if multiplier == 1:
        return as_thousands
    if (table.sheet.separator, as_thousands) in ((",", "point"), (";", "comma")) and multiplier < 1e6:
        return as_thousands
    if table.sheet.separator in (",", ";") and (table.sheet.separator == ",") == (as_thousands == "comma"):
        return "point" if table.sheet.separator == "," else "comma"
    hint = "Write the populations without a mark for thousands, or as whole numbers of people."
    raise InputError(f'"{unsure[0]}" is ambiguous: its mark could be for thousands or decimals', place=place, hint=hint)

"""What one cell says about time. A cell may give only a part, such as a month with no year."""

import datetime
import re
from functools import lru_cache
from typing import NamedTuple

from hepidemic.data.cells import Cell, as_text
from hepidemic.data.words import fold, month_number


class When(NamedTuple):
    """The parts of a time that a cell gives.

    Zero is "not given". `pair` holds two numbers whose meaning the whole column must settle.

    With a `form` of "date" they are day and month in either order. With "year" the first is a month, a
    week or the next year. "pooled" is a range of several years, "split" a year such as 2019/20, "financial" one such
    as FY2019, and "S" a week or a half-year. Three numbers in `pair` are a date whose year may come first.
    `through` is the last day, week, month or year of a longer period, and takes this year if it has none.
    """

    year: int = 0
    quarter: int = 0
    month: int = 0
    week: int = 0
    day: int = 0
    pair: tuple[int, ...] = ()
    form: str = ""
    through: "When | None" = None

    def merged(self, other: "When") -> "When":
        year, quarter, month, week, day = (mine or theirs for mine, theirs in zip(self[:5], other[:5], strict=True))
        pair, form = self[5:7] if self.form else other[5:7]
        return When(year, quarter, month, week, day, pair, form, self.through or other.through)

    def having(self, unit: str, number: int) -> "When":
        if unit == "half":
            return self._replace(quarter=2 * number - 1, through=When(quarter=2 * number))
        if unit in ("fortnight", "four weeks"):
            weeks = 2 if unit == "fortnight" else 4
            return self._replace(week=weeks * (number - 1) + 1, through=When(week=weeks * number))
        if unit in ("two months", "four months"):
            months = 2 if unit == "two months" else 4
            return self._replace(month=months * (number - 1) + 1, through=When(month=months * number))
        return self._replace(**{unit: number})  # type: ignore[arg-type]


LARGEST = {
    "half": 2,
    "four months": 3,
    "quarter": 4,
    "two months": 6,
    "month": 12,
    "four weeks": 13,
    "fortnight": 26,
    "week": 53,
    "day": 31,
}
"""The highest number that each part of a year or month can have."""
# Marks that follow their number, and marks that usually come before it.
_AFTER = {
    "year": "年 年度 년 년도 г год года",
    "month": "月 月份 월",
    "week": "周 週 주 주차",
    "quarter": "季 季度 四半期 분기",
    "day": "日 号 일",
}
_BEFORE = {
    "year": "year yr y fy ano annee jahr anno",
    "month": "m month mes mois monat thang",
    "week": "w wk week epiweek ew kw woche semana sem se s semaine settimana vecka uge неделя",
    "quarter": "q qtr quarter t trim trimestre quartal квартал кв",
    "half": "h hy half semester semestre halbjahr hj полугодие",
    "fortnight": "fortnight fn biweek",
    "two months": "bimestre bimester",
    "four months": "cuatrimestre quadrimestre",
}
_MARKS = {
    fold(word): (unit, table is _AFTER)
    for table in (_BEFORE, _AFTER)
    for unit, words in table.items()
    for word in words.split()
}
_FILLERS = {
    "to",
    "bis",
    "a",
    "de",
    "del",
    "of",
    "the",
    "st",
    "nd",
    "rd",
    "th",
    "o",
    "er",
    "e",
    "第",
    "epi",
    "mmwr",
    "iso",
    "nam",
    "provisional",
    "prov",
    "p",
}
_FILLERS |= {
    "mon",
    "tue",
    "wed",
    "thu",
    "fri",
    "sat",
    "sun",
    "monday",
    "tuesday",
    "wednesday",
    "thursday",
    "friday",
    "saturday",
    "sunday",
}
_ERAS = {"令和": 2018, "平成": 1988, "昭和": 1925, "民國": 1911, "民国": 1911}
_ROMAN = {"i": "1", "ii": "2", "iii": "3", "iv": "4"}
_NUMERALS = {name: str(number) for number, name in enumerate("一 二 三 四 五 六 七 八 九 十 十一 十二".split(), 1)}
_CLOCK = re.compile(r"[ t]+(上午|下午)?\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)? ?(z|utc|gmt|[-+]\d\d:?\d\d)?$")


def is_year(number: float) -> bool:
    return 1800 <= number <= 2200 and number % 1 == 0


def when_of(cell: Cell) -> When | None:
    if isinstance(cell, datetime.date):
        return When(cell.year, 0, cell.month, 0, cell.day)
    text = as_text(cell)
    return _parse(text) if 0 < len(text) <= 60 else None


@lru_cache(maxsize=100_000)
def _parse(text: str) -> When | None:
    if re.match(r"[*†‡§¹²³]+(?: \D|.*\bto\b|\D+[-–]\D)", text):  # a footnote, such as "* to 30 June"
        return None
    text = fold(re.sub(r"[*†‡§¹²³⁰-⁹]+|(?<=\S) ?[(（\[][^)）\]]*[)）\]]?$", "", text.removeprefix("=").strip("\"'")))
    text = _CLOCK.sub("", text).replace("元年", "1年")
    text = re.sub(r"[一二三四五六七八九十]+(?=[月季])", lambda found: _NUMERALS.get(found[0], "?"), text)
    for era, offset in _ERAS.items():
        if found := re.match(rf"{era} ?(\d+)", text):
            text = f"{int(found[1]) + offset}{text[found.end() :]}"
    if found := re.match(r"(1[0-3]\d|[89]\d) ?年", text):  # Taiwan counts years from 1912, and seldom says so
        text = f"{int(found[1]) + 1911}{text[found.end(1) :]}"
    if re.fullmatch(
        r"([<>≤≥]=?|before|after|pre|ate|antes de|avant|vor) ?-?\d{4}|\d{4} ?(\+|and \w+|or \w+|年?以[前后後])", text
    ):
        return When(form="pooled")
    if found := re.fullmatch(r"(?:s?fy|(?:financial|fiscal) year) ?'?(\d{4}|\d\d)(?: ?[-/–] ?(\d{4}|\d\d))?(.*)", text):
        year, part = full_year(int(found[1])), _parse(found[3].strip(" -/")) if found[3] else When()
        named = When(year, form="split" if found[2] else "financial")
        return named.merged(part) if part and not part.year and is_year(year) else None
    text = re.sub(r"^([qh] ?\d),? (\d{4}[-/–](?:\d{4}|\d\d))$", r"\2 \1", text)
    text = re.sub(r"^([^\W\d]{3,})\.? (\d\d?) ?[-–] ?(\d\d?),? (\d{4})$", r"\2-\3 \1 \4", text)
    if (found := re.fullmatch(r"(\d{4})[-/–](\d{4}|\d\d),? ?([qh] ?\d)", text)) and (part := _parse(found[3])):
        return When(int(found[1]), form="split").merged(part) if (int(found[2]) - int(found[1])) % 100 == 1 else None
    if re.fullmatch(r"[\d\s./\-–_]+", text):
        return _from_digits(text.strip(" .")) or _range(text)
    if found := re.fullmatch(r"(\d{4}) ?(?:to|a|bis|~|至|年?-) ?(\d{4})年?", text):
        return When(pair=(int(found[1]), int(found[2])), form="pooled")
    text = re.sub(r"\bfirst(?= half)|上(?=半[年期])", " 1 ", re.sub(r"\bsecond(?= half)|下(?=半[年期])", " 2 ", text))
    text = re.sub(r"半[年期]|half[- ]year", "half", text)
    return _from_words(re.findall(r"\d+|第|[^\W\d_第]+(?:[\u0900-\u0e7f]+)*|[%<>+=]", text)) or _range(text)


def _range(text: str) -> When | None:
    """Two times, such as "2021-01-04 to 2021-01-17", "Apr 2019 - Mar 2020" or "4-17 Jan 2021"."""
    for joint in re.finditer(r" (?:to|a|al|au|bis|-) |[~–—至/-]", text):
        left, right = text[: joint.start()].strip(), text[joint.end() :].strip()
        if len(left) > 2 * len(right) + 2 or re.search(" to |[~–—至]", f"{left} {right}") or not right:
            continue
        if not (last := _parse(right)) or not last.year or last.through or not left:
            continue
        first = When(0, 0, last.month, 0, int(left)) if left.isdecimal() and len(left) < 3 else _parse(left)
        if last.day and first and not first.day and (dated := _parse(f"{left} 2000")):  # 27 Jan is not January 2027
            first = dated._replace(year=0)
        if first and not first.through and list(map(bool, first[1:6])) == list(map(bool, last[1:6])):
            return first._replace(year=first.year or last.year - (first[1:5] > last[1:5]), through=last)
    return None


def full_year(number: int) -> int:
    """The year that two digits stand for. A two-digit year is the latest one that is not far in the future."""
    return number if number > 99 else number + (2000 if number <= datetime.date.today().year - 1995 else 1900)


def _from_digits(text: str) -> When | None:
    parts = re.findall(r"\d+", text)
    if text.startswith("-") or not parts or any(len(part) > 8 for part in parts):
        return None
    numbers, sizes = [int(part) for part in parts], [len(part) for part in parts]
    if len(parts) == 1 or re.fullmatch(r"\d{4}\.0", text):
        year, rest = divmod(numbers[0], 10 ** max(sizes[0] - 4, 0))
        if not is_year(year) or sizes[0] not in (4, 6, 8):
            return None
        if sizes[0] == 8:
            return (
                When(year, 0, rest // 100, 0, rest % 100) if 1 <= rest // 100 <= 12 and 1 <= rest % 100 <= 31 else None
            )
        return When(year) if sizes[0] == 4 else When(year, pair=(rest, 0), form="year") if 1 <= rest <= 53 else None
    if len(parts) == 2:
        if all(map(is_year, numbers)):
            return (
                When(numbers[0], pair=(numbers[1] % 100, 0), form="year")
                if numbers[1] == numbers[0] + 1
                else When(pair=tuple(numbers), form="pooled")
            )
        year, rest = numbers if sizes[0] == 4 else numbers[::-1]
        return When(year, pair=(rest, 0), form="year") if is_year(year) and min(sizes) <= 2 else None
    if len(parts) == 3 and is_year(numbers[0]) and max(sizes[1:]) <= 2:
        return When(numbers[0], 0, numbers[1], 0, numbers[2])
    if (
        len(parts) == 3
        and max(sizes[:2]) <= 2
        and (is_year(numbers[2]) or sizes[2] == 2)
        and " " not in text.replace(". ", ".")
    ):
        short = tuple(numbers) if sizes[0] == sizes[2] == 2 else ()
        if "." in text:  # with points, the month never comes first
            return When(full_year(numbers[2]), 0, numbers[1], 0, numbers[0], short)
        return When(full_year(numbers[2]), pair=short or (numbers[0], numbers[1]), form="date")
    return None


def _from_words(tokens: list[str]) -> When | None:
    found: dict[str, int] = {}
    marked = any(token in _MARKS for token in tokens)
    tokens = [_ROMAN.get(token, token) if marked else token for token in tokens if token not in _FILLERS]
    free = {i: int(token) for i, token in enumerate(tokens) if token.isdecimal() and len(token) <= 4}
    for i, token in enumerate(tokens):
        if token in _MARKS:
            unit, follows = _MARKS[token]
            beside = [
                j
                for j in ((i - 1, i + 1) if follows else (i + 1, i - 1))
                if j in free and (unit == "year" or not is_year(free[j]))
            ]
            if not beside or unit in found:
                return None
            found[unit] = free.pop(beside[0])
        elif not token.isdecimal():
            if not (month := month_number(token)):
                return None
            if "month" not in found:
                found["month"] = month
            elif month % 3 == 0 and found["month"] == month - 2:  # Jan to Mar
                found["quarter"] = found.pop("month") // 3 + 1
            elif "through" not in found and month > found["month"]:
                found["through"] = month
            else:
                return None
        elif len(token) > 4:
            return None
    years = [i for i in free if is_year(free[i])]
    if years and "year" not in found:
        found["year"] = free.pop(years[0])
    rest = [(len(tokens[i]), number) for i, number in free.items()]
    if rest and "year" not in found and rest[-1][0] == 2 and found:  # Jan-04, or 15 Jan 04
        found["year"] = full_year(rest.pop()[1])
    if len(rest) == 1 and "month" in found and not found.keys() & {"day", "through"}:
        found["day"] = rest.pop()[1]
    if rest or not found or not is_year(found.get("year", 2000)):
        return None
    when = When(through=When(month=found.pop("through")) if "through" in found else None)
    for unit, value in found.items():
        if not 1 <= value <= LARGEST.get(unit, value):
            return None
        when = when.having(unit, value)
    return when._replace(form="S") if when.week and {"s", "sem"} & set(tokens) else when


def split_header(text: str) -> tuple[When | None, str]:
    """A header such as "Cases 2019" as its time and the rest."""
    if when := when_of(text):
        return when, ""
    found = re.fullmatch(
        r"(\D*?)[ _.(]*(\d{4}(?:[-_/.](?:[mwq]?\d\d?|\d{4}))?)[)年]?(?:[ _]+(\D*))?", text, re.IGNORECASE
    )
    if found and (when := when_of(found[2])):
        return when, " ".join(filter(None, [found[1].removeprefix("X") if found[1] == "X" else found[1], found[3]]))
    return None, text


def stated_time(text: str) -> When | None:
    """The one year, or month of a year, that a title or a file name gives.

    Full dates are download stamps, and are ignored.
    """
    text = re.sub(r"\d{4}[-/.年]\d\d?[-/.月]\d\d?(?!\d)|\d\d?[-/.]\d\d?[-/.]\d{4}|\d{5,}", " ", text.replace("_", " "))
    years = {int(year) for year in re.findall(r"(?<![\d.,])\d{4}(?!\d)", text) if is_year(int(year))}
    if len(years) != 1:
        return None
    (year,) = years
    patterns = (
        rf"{year} ?[-/.年년 ] ?(?:[qw]|第)?\d\d?(?:[月월周週]|季度?)?(?!\d)",
        rf"\w{{3,}}\.?,? (?:de )?{year}",
        rf"{year}[- ]\w{{3,}}",
        rf"(?:week|kw|semana|q) ?\d\d?,? {year}",
    )
    finer = [
        when for pattern in patterns for found in re.findall(pattern, text, re.IGNORECASE) if (when := when_of(found))
    ]
    return next((when for when in finer if when != When(year)), When(year))

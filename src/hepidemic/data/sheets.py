"""A file's bytes to sheets of cells. The kind of file is told by its content, never by its name.

Agencies often save HTML or Excel's XML under the name .xls. Nothing that they refer to is fetched.
"""

import csv
import datetime
import gzip
import io
import itertools
import quopri
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

from hepidemic import limits
from hepidemic.data.cells import Cell, Sheet, build_sheet
from hepidemic.data.times import when_of
from hepidemic.errors import InputError
from hepidemic.files.text import decode

_SPREADSHEET = "{urn:schemas-microsoft-com:office:spreadsheet}"


def _without_declaration(text: str) -> str:
    return re.sub(r"^\s*<\?xml[^>]*>", "", text)


def _number(element: Any, attribute: str, default: int) -> int:
    text = element.get(attribute, "").strip()
    return int(text) if text.isdecimal() and len(text) < 10 else default


def xml_sheets(text: str, place: str) -> list[Sheet]:
    from lxml import etree

    parser = etree.XMLParser(resolve_entities=False, no_network=True, load_dtd=False)
    try:
        book = etree.fromstring(_without_declaration(text), parser)
    except etree.XMLSyntaxError as error:
        raise InputError(f"the XML is damaged: {error.msg}", place=place, hint="Download the file again.") from None
    return [
        build_sheet(str(sheet.get(f"{_SPREADSHEET}Name", "")), _xml_rows(sheet, place), place)
        for sheet in book.iter("{*}Worksheet")
    ]


def _xml_rows(sheet: Any, place: str) -> Iterator[list[Cell]]:
    count = 0
    for row in sheet.iter("{*}Row"):
        skipped = _number(row, f"{_SPREADSHEET}Index", count + 1) - count - 1
        limits.require(count + skipped, limits.CELLS, "rows", place)
        yield from ([] for _ in range(skipped))
        count += max(skipped, 0) + 1
        cells: list[Cell] = []
        for cell in row.iter("{*}Cell"):
            start, span = _number(cell, f"{_SPREADSHEET}Index", 0), _number(cell, f"{_SPREADSHEET}MergeAcross", 0)
            limits.require(max(start, len(cells)) + span, limits.COLUMNS, "columns", place)
            cells += [""] * (start - 1 - len(cells)) + [_xml_value(cell.find("{*}Data"))] + [""] * span
        yield cells


def _xml_value(data: Any) -> Cell:
    if data is None:
        return ""
    text, kind = "".join(data.itertext()), data.get(f"{_SPREADSHEET}Type")
    with suppress(ValueError):
        return (
            float(text) if kind == "Number" else datetime.date.fromisoformat(text[:10]) if kind == "DateTime" else text
        )
    return text


def html_sheets(text: str, place: str) -> list[Sheet]:
    """Each innermost table, under the text that comes just before it.

    Tables that only lay out the page come to nothing later.
    """
    from lxml import etree, html

    if "quoted-printable" in text[:4000].lower():  # a page saved as a single file
        text = quopri.decodestring(text.encode()).decode(errors="replace")
    try:
        page = html.document_fromstring(
            _without_declaration(text), html.HTMLParser(no_network=True, remove_comments=True)
        )
    except etree.LxmlError as error:
        raise InputError(f"the HTML is damaged: {error}", place=place, hint="Download the file again.") from None
    etree.strip_elements(page, "script", "style", with_tail=False)
    for mark in page.iter("sup", "br"):
        mark.text = " " if mark.tag == "br" else f" [{mark.text or ''}]"
    sheets: list[Sheet] = []
    titles = []
    for element in page.iter("title", "h1", "h2", "h3", "h4", "p", "table"):
        if element.tag != "table":
            titles += (
                [element.text_content()]
                if not any(up.find(".//table") is None for up in element.iterancestors("table"))
                else []
            )
        elif element.find(".//table") is None:
            captions = [caption.text_content() for caption in element.iter("caption")]
            rows = list(_html_rows(element, place))
            if max(map(len, rows), default=0) < 2 and len(rows) < 5:  # a heading set as a table
                titles += [str(cell) for row in rows for cell in row]
                continue
            sheets.append(
                build_sheet(
                    f"table {len(sheets) + 1}", [*([title] for title in [*titles[-4:], *captions]), *rows], place
                )
            )
            titles = []
    if not sheets:
        raise InputError(
            "the page holds no table", place=place, hint="It may be an error page: download the file again."
        )
    return sheets


def _html_rows(table: Any, place: str) -> Iterator[list[Cell]]:
    """The rows of an HTML table.

    A cell that spans rows is repeated down them. One that spans columns stands in the first.
    """
    hanging: dict[int, tuple[Cell, int]] = {}
    for row in table.iter("tr"):
        cells = {column: cell for column, (cell, _) in hanging.items()}
        hanging = {column: (cell, left - 1) for column, (cell, left) in hanging.items() if left > 1}
        column = 0
        for element in row.iter("td", "th"):
            while column in cells:
                column += 1
            across, down = max(_number(element, "colspan", 1), 1), _number(element, "rowspan", 1)
            limits.require(column + across, limits.COLUMNS, "columns", place)
            for offset in range(across):
                cells[column + offset] = "" if offset else element.text_content()
                if down > 1:
                    hanging[column + offset] = (cells[column + offset], down - 1)
        yield [cells.get(i, "") for i in range(max(cells, default=-1) + 1)]


_OLE, _ZIP, _GZIP = b"\xd0\xcf\x11\xe0", b"PK\x03\x04", b"\x1f\x8b"
_SEPARATORS = {
    ",": "commas",
    ";": "semicolons",
    "\t": "tabs",
    "|": "bars",
    ":": "colons",
    "~": "tildes",
    "^": "carets",
    " ": "spaces",
}
_PLAIN = re.compile(r"[-+]?\d[\d.,\u00a0\u202f']*|\d+([-/.]\d+){1,2}")
_WRAPPED = re.compile(r'^"((?:[^"\n]|"")++)"[,;]*$', re.MULTILINE)
_RESAVE = "Open it in a spreadsheet program and save it again, as .xlsx or CSV."


def open_sheets(
    content: bytes, place: str, encoding: str | None, doubts: list[str], *, nested: bool = False
) -> tuple[list[Sheet], str]:
    """The sheets, and a description of the container. Any doubt about the encoding is added to `doubts`."""
    try:
        if content.startswith(_GZIP) and not nested:
            with gzip.open(io.BytesIO(content)) as packed:
                inner = packed.read(limits.UNPACKED_BYTES + 1)
            limits.require(len(inner), limits.UNPACKED_BYTES, "bytes once unpacked", place)
            return open_sheets(inner, place, encoding, doubts, nested=True)
        if content.startswith(_ZIP):
            return _archive(content, place, encoding, doubts, nested)
    except (zipfile.BadZipFile, OSError, EOFError, zlib.error, RuntimeError, NotImplementedError) as error:
        raise InputError(f"the file is damaged or locked ({error})", place=place, hint=_RESAVE) from None
    if content.startswith(_OLE):
        return _in_date_system(_workbook(content, place), content), "an Excel 97 workbook"
    if content.startswith(b"%PDF"):
        raise InputError(
            "this is a PDF, which holds no table that can be read safely", place=place, hint="Export the table as CSV."
        )
    text, encoding, doubt = decode(content, place, encoding)
    if doubt:
        doubts.append(doubt)
    head = text[:4000].lstrip().lower()
    if head.startswith(("<", "mime-version")) and re.search(
        r"<(\?xml|!doctype|html|table|\w*:?workbook|meta|div|body|style|head)", head
    ):
        if re.search(r"<!entity", text, re.IGNORECASE):
            raise InputError("the file declares XML entities, which are never expanded", place=place, hint=_RESAVE)
        if re.search(r"<(\w+:)?workbook", head):
            return _in_date_system(xml_sheets(text, place), content), "an Excel XML workbook"
        return html_sheets(text, place), "an HTML page"
    if head.startswith(("{", "[{")):
        raise InputError("this is JSON, not a table", place=place, hint="Export the table as CSV.")
    sheet = _delimited(text, place)
    return (
        [sheet],
        f"text in {encoding.replace('_', '-').upper().removesuffix('-SIG')}, separated by "
        f"{_SEPARATORS.get(sheet.separator, sheet.separator)}",
    )


def _archive(
    content: bytes, place: str, encoding: str | None, doubts: list[str], nested: bool
) -> tuple[list[Sheet], str]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        limits.require(
            sum(item.file_size for item in archive.infolist()), limits.UNPACKED_BYTES, "bytes once unpacked", place
        )
        names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
        if "content.xml" in names or any(name.startswith("xl/") for name in names):
            for name in names:
                if name == "content.xml" or name.startswith(("xl/worksheets/", "xl/sharedStrings")):
                    _check_part(archive.read(name), place)
            settings = b"".join(archive.read(name) for name in names if name in ("xl/workbook.xml", "content.xml"))
            sheets = _in_date_system(_workbook(content, place), settings)
            return sheets, "an OpenDocument spreadsheet" if "content.xml" in names else "an Excel workbook"
        if len(names) != 1 or nested:
            raise InputError(
                f"this is an archive of {len(names)} files, not a table",
                place=place,
                hint="Unpack it, and name one table.",
            )
        return open_sheets(archive.read(names[0]), place, encoding, doubts, nested=True)


def _check_part(xml: bytes, place: str) -> None:
    """Refuse a part of a workbook that declares entities or is too large to load.

    A few bytes can name a cell a million rows away, and a workbook is loaded as a full rectangle.
    """
    if b"<!ENTITY" in xml:
        raise InputError("the file declares XML entities, which are never expanded", place=place, hint=_RESAVE)
    filled = re.findall(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]{1,3})(\d+)"[^>]*(?<!/)>', xml)
    letters = max({column for column, _ in filled}, key=lambda column: (len(column), column), default=b"")
    height = max((int(row) for _, row in filled), default=0)
    width = sum((letter - 64) * 26**i for i, letter in enumerate(letters[::-1]))
    rows = 0
    for row in xml.split(b"<table:table-row")[1:]:
        repeats = re.match(rb'[^>]*number-rows-repeated="(\d+)"', row)
        rows += int(repeats[1]) if repeats else 1
        if (last := row.rfind(b"office:value-type")) >= 0:
            before = row[: row.find(b">", last)]
            height = rows
            width = max(
                width,
                before.count(b"<table:table-cell")
                + sum(map(int, re.findall(rb'number-columns-repeated="(\d+)"', before))),
            )
        rows = 0 if b"</table:table>" in row else rows
    limits.require(height * width, limits.CELLS, "cells in a sheet", place, "Delete any stray cell far from the table.")


def _workbook(content: bytes, place: str) -> list[Sheet]:
    from python_calamine import CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        grids = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
        return [
            _split_again(build_sheet(name, itertools.chain([[]] * grid.start[0], grid.to_python()), place), place)
            for name, grid in grids.items()
            if grid.start
        ]
    except (InputError, KeyboardInterrupt, MemoryError):
        raise
    except BaseException as error:  # a damaged workbook can make the library panic, which is not an Exception
        raise InputError(
            f"the workbook is damaged, locked or of an unknown kind ({error})", place=place, hint=_RESAVE
        ) from None


def _in_date_system(sheets: list[Sheet], settings: bytes) -> list[Sheet]:
    """The sheets, with the day from which their dates count.

    A workbook may count its dates from 1904. The patterns are for .xlsx, .ods, Excel's XML and .xls.
    """
    flags = rb"""date1904=["'](1|true)|null-date [^>]*1904-01-01|<(\w+:)?Date1904|\x22\0\x02\0\x01\0\x0e\0\x02\0"""
    if not re.search(flags, settings):
        return sheets
    return [replace(sheet, day_zero=datetime.date(1904, 1, 1)) for sheet in sheets]


def _rows(text: str, separator: str) -> Iterator[list[str]]:
    lines = (match[0] for match in re.finditer(r"[^\n]*\n|[^\n]+", text))
    if separator == " ":  # columns lined up with spaces
        gap = r"\s{2,}" if len(re.findall(r"\S {2,}\S", text[:5000])) >= text[:5000].count("\n") * 0.8 else r"\s+"
        return (re.split(gap, line.strip()) for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=separator != "\t")


def _holds_rows(cells: list[str]) -> bool:
    """Whether each of some cells is a whole row, and not a date or a number with a comma in it."""
    counts = Counter((mark, cell.count(mark)) for cell in cells for mark in ",;\t|" if mark in cell)
    if not counts:
        return False
    (mark, _), alike = counts.most_common(1)[0]
    rows = [cell for cell in cells if mark in cell]
    headed = any(re.search(r"[^\W\d]", cell) and not when_of(cell) for cell in rows[:10])
    with_figures = sum(bool(re.search(rf'[{mark}] ?"?-?\d', cell)) for cell in rows)
    return headed and min(alike, with_figures) >= 2


def _unwrapped(text: str) -> str:
    """The text without quotes around whole lines.

    A spreadsheet that expects another separator takes each line for one cell, and saves it in quotes.
    """
    sample = text[:200_000]
    cells = [cell.replace('""', '"') for cell in _WRAPPED.findall(sample)][:400]
    plain = re.findall(r"^.*[,;\t|] ?\"?\d[\d.]*\"?(?:[,;\t|].*)?$", _WRAPPED.sub("", sample), re.MULTILINE)
    every = len(cells) > min(len(plain), 399) and _holds_rows(cells)

    def line(match: re.Match[str]) -> str:
        # Where only some lines are in quotes, they are those that had quoted cells.
        quoted_cells = re.search(r'[,;\t|]""[^"]+""([,;\t|]|$)|^""[^"]+""[,;\t|]\S', match[1])
        return match[1].replace('""', '"') if every or quoted_cells else match[0]

    return _WRAPPED.sub(line, text) if cells else text


def _split_again(sheet: Sheet, place: str) -> Sheet:
    """Delimited text that was pasted into the first column of a workbook."""
    if sheet.codes.shape[1] != 1:
        return sheet
    lines = [sheet.text(code) for code in sheet.codes[:, 0].tolist()]
    return replace(_delimited("\n".join(lines), place), name=sheet.name) if _holds_rows(lines[:400]) else sheet


def _delimited(text: str, place: str) -> Sheet:
    """The separator is the one that cuts the most lines alike, and leaves the most numbers and dates whole."""
    text = _unwrapped(text)
    if stated := re.match(r'"?sep=(.)"?.*\n', text):
        text = "\n" + text[stated.end() :]
    sample = text[:200_000].rpartition("\n")[0] if len(text) > 200_000 else text

    def score(separator: str) -> float:
        try:
            rows = [row for row in itertools.islice(_rows(sample, separator), 400) if len(row) > 1]
        except csv.Error:
            return 0
        width, alike = max(Counter(map(len, rows)).items(), key=lambda item: item[1], default=(0, 0))
        cells = [cell.strip() for row in rows if len(row) == width for cell in row[:30]]
        whole = sum(bool(_PLAIN.fullmatch(cell)) for cell in cells) / max(len(cells), 1)
        broken = sum(bool(re.search(r'[;\t|"]', cell)) for cell in cells) / max(len(cells), 1)
        return alike * (1 + whole - min(2 * broken, 0.95)) * (1 if separator in ",;\t|" else 0.3)

    # A space or a colon may only be part of the dates in a single column.
    unlikely = {
        " ": not re.search(r"\S +[-\d.,]+ *$", sample, re.MULTILINE),
        ":": re.search(r"\d[ T]\d\d?:\d\d", sample),
    }
    separator = stated[1] if stated else max((each for each in _SEPARATORS if not unlikely.get(each)), key=score)
    try:
        sheet = build_sheet("", _rows(text, separator), place, separator)
    except csv.Error as error:
        raise InputError(
            f"the table cannot be split into cells: {error}", place=place, hint="Look for a quote that is never closed."
        ) from None
    if (
        text.count('"') % 2
        and len(sheet.codes) < text.rstrip().count("\n")
        and text.rstrip().count("\n", text.rfind('"'))
    ):
        raise InputError(
            "a quote is never closed", place=f"{place}, row {len(sheet.codes)}", hint="Close it or remove it."
        )
    return sheet

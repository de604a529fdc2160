"""Tables in HTML and in Excel's XML, which agencies often save under the name .xls. Nothing is fetched."""

import datetime
import quopri
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from hepidemic import limits
from hepidemic.data.sheet import Cell, Sheet, build_sheet
from hepidemic.errors import InputError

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
    """A cell that spans rows is repeated down them. One that spans columns stands in the first."""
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

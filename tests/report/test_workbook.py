"""The Excel workbook, read back by another library."""

import csv
import io
import math
import zipfile

import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from python_calamine import CalamineWorkbook
from support import MODEL_M

from hepidemic.cli import main
from hepidemic.errors import Notice
from hepidemic.report import workbook
from hepidemic.report.document import Details, Finding, Front, Section, Symbol, Table


def written(*tables, title="Title"):
    front = Front(title, "", [Finding(title)], [Notice("doubt", title)])
    return workbook.to_workbook(front, [Section("Section", [Details("More", tables)])])


def sheets(content):
    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    return {name: book.get_sheet_by_name(name).to_python() for name in book.sheet_names}


def test_numbers_stay_numbers_and_missing_ones_stay_empty():
    rows = [[Symbol("beta"), 1 / 3, True], ["007", math.nan, None], ["big", 1.25e300, False]]
    found = sheets(written(Table("estimates", "Caption", ["Name", "Value", "Known"], rows, shown=False)))
    assert found["Estimates"][2:] == [
        ["Name", "Value", "Known"],
        ["beta", 1 / 3, "yes"],
        ["007", "", ""],
        ["big", 1.25e300, "no"],
    ]


@given(st.text(st.characters(categories=["L", "N", "P", "S"]), min_size=1, max_size=50))
@example("=1+1")
@example("{=1+1}")
@example("@SUM(A1)")
@example("http://other.example/")
@example("<r><t>a</t><broken</r>")
@example("History")
def test_a_label_stays_text_wherever_it_stands(label):
    content = written(Table(label, label, [label], [[label]]), Table(label, "", ["x"], [[1]]), title=label)
    opening, first, _ = sheets(content).values()
    assert [row[0].strip() for row in (opening[0], first[0], first[2], first[3])] == [label] * 4
    archive = zipfile.ZipFile(io.BytesIO(content))
    parts = b"".join(archive.read(name) for name in archive.namelist() if "worksheets/" in name)
    assert b"<f" not in parts.replace(b"<font", b"")
    assert b"External" not in parts


def test_a_table_too_long_for_a_sheet_goes_on_in_the_next(monkeypatch):
    monkeypatch.setattr(workbook, "_ROWS", 7)
    found = sheets(written(Table("long", "Caption", ["n"], [[n] for n in range(10)])))
    assert [row[0] for name in ("Long", "Long 2", "Long 3") for row in found[name][3:]] == list(range(10))


def test_run_writes_the_same_tables_as_its_csv_files(here):
    (here / "m.toml").write_text(MODEL_M)
    (here / "study.toml").write_text('model = "m.toml"\n[analysis]\nalgebra_seconds = 0\n[report]\nfigures = []\n')
    assert main(["run", "study.toml", "--workbook", "--out", "out"]) == 0
    found = sheets((here / "out" / "tables.xlsx").read_bytes())
    assert {row[0]: row[2] for row in found["Equilibria"]}["C"] == pytest.approx(50)
    with (here / "out" / "tables" / "parameters.csv").open(encoding="utf-8-sig") as file:
        _, *rows = csv.reader(file)
    assert [row[:2] for row in found["Parameters"][3:]] == [[row[0], float(row[1])] for row in rows]

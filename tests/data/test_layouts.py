"""Agencies' layouts. The same figures give the same series in each, and no column is dropped without a word."""

import csv
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import codes, shared

import hepidemic as hp
from hepidemic import limits


def read(folder, text, **options):
    (folder / "data.csv").write_text(text, encoding="utf-8")
    return hp.read(folder / "data.csv", **options)


def fault(name, **options):
    return hp.read(shared(f"faults/reading/{name}"), **options)


def values(reading):
    return {each.name: each.values.tolist() for each in reading.series}


def said(reading):
    return " ".join(notice.message for notice in reading.warnings)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("year,week,cases\n" + "".join(f"2021,{w},{20 + w % 7}\n" for w in range(53)), "row 2.*week 0"),
        (f"year,{','.join(map(str, range(53)))}\n2021{',7' * 53}\n2022{',8' * 53}\n", "week 0"),
        ("year,month,cases\n" + "".join(f"2021,{m},{20 + m}\n" for m in range(12)), "month 0"),
        ("year,month,cases\n" + "".join(f"2021,{m},{20 + m}\n" for m in range(1, 14)), "row 14"),
        ("Country,2021,2020\nNorthland,about 12,about 13\nSouthland,about 4,about 5\n", '"about 12" is not a number'),
        ("year,region,level\n2020,N,1.5\n2020,S,2.5\n2021,N,1.7\n2021,S,2.2\n", "may be a rate"),
        ("Country,2021,2020,2019\n", "no table"),
    ],
    ids=["week 0", "week 0 across", "month 0", "month 13", "text", "decimals", "header alone"],
)
def test_a_table_that_leaves_a_doubt_is_refused(tmp_path, text, complaint):
    with pytest.raises(hp.InputError, match=complaint):
        read(tmp_path, text)


def test_weeks_across_with_room_for_weeks_to_come():
    found = fault("weeks-across/data.csv")
    assert values(found) == {
        "Hepatitis B": [5, 7, 0, 4, 6, 3, 2, 8, 5, 6],
        "Hepatitis E": [2, 0, 1, 1, 3, 0, 2, 1, 0, 4],
    }
    assert (found.series[0].to_dict()["starts"][0], "empty_periods" in codes(found)) == ("2020-11-23", True)


def test_tables_with_a_total_and_a_span_before_the_years():
    found = fault("pooled-years/data.xls")
    assert values(found) == {"Casos Hepatite B": [1200, 1350, 1450, 1600], "Casos Hepatite C": [950, 1000, 1050, 1100]}
    assert all(word in said(found) for word in ("2000-2009", "Taxa"))


@pytest.mark.parametrize("span", ["2000-2009", "2000-09", "1999 a 2009", "<2010"])
def test_a_span_of_years_is_set_aside(tmp_path, span):
    across = read(tmp_path, f"UF;{span};2010;2011;2012\nAcre;90;10;20;30\nBahia;900;100;200;300\n")
    down = read(tmp_path, f"Ano;Casos\n{span};90\n2010;10\n2011;20\n2012;30\n")
    assert values(across)["Acre"] == values(down)["Casos"] == [10, 20, 30]
    assert "pooled_years" in codes(across) & codes(down)


def test_estimates_with_their_intervals():
    found = fault("gho-value-with-interval/data.csv")
    assert values(found) == {"Northland": [14000, 13100, 12300], "Southland": [510, 480, 450]}
    assert "Intervals" in said(found)


def test_estimated_numbers_with_decimals_are_added():
    found = fault("gbd-number-called-rate/data.csv").only()
    assert found.values[:2] == pytest.approx([5308.170 + 12208.791, 5120.370 + 11776.851])


def test_a_bulletin_with_this_week_beside_last_year():
    name = "current-week-column-lost/data.csv"
    assert values(fault(name, where={"Disease": "Disease A"}, value="Current week")) == {
        "Current week": [3, 1, 4, 2, 6, 2, 3, 5]
    }
    every = fault(name, where={"Disease": "Disease A"})
    assert (list(values(every)), "Total cases 2017" in said(every)) == (["Current week", "Cum 2018"], True)


def test_lines_saved_in_quotes():
    assert values(fault("quoted-lines-crash/simple.csv")) == {"cases": [1445, 1520, 1610, 1702]}
    regions = list(values(fault("quoted-lines-crash/brazil.csv")).values())
    assert (len(regions), np.sum(regions, axis=0)[:4].tolist()) == (6, [6709, 8079, 10241, 13285])


def test_quoted_dates_and_titles_are_not_taken_for_rows(tmp_path):
    assert values(read(tmp_path, 'onset\n"Jan 5, 2020"\n"Jan 9, 2020"\n"Feb 25, 2020"\n')) == {"cases": [2, 1]}
    text = '"Cases, by year"\nyear,cases\n2019,5\n2020,7\n2021,8\n"Source: the ministry, 2022"\n"Revised, 2023"\n'
    assert values(read(tmp_path, text)) == {"cases": [5, 7, 8]}


def test_one_series_too_many_is_refused_before_any_is_built(tmp_path, monkeypatch):
    text = "region,2010,2011,2012\n" + "".join(f"r{i}x,{i + 1},{i + 2},{i + 4}\n" for i in range(6))
    monkeypatch.setattr(limits, "SERIES", 6)
    assert len(read(tmp_path, text).series) == 6
    monkeypatch.setattr(limits, "SERIES", 5)
    monkeypatch.setattr("hepidemic.data.interpretation.Series", None)
    with pytest.raises(hp.InputError, match="too many series: 6"):
        read(tmp_path, text)


PLACES = ["Northland", "Lower Saxony", "Eastmark"]
TIMES = {
    "2018-01-01": ["2018", "2019", "2020", "2021"],
    "2020-11-01": ["2020-11", "2020-12", "2021-01", "2021-02"],
    "2020-12-21": ["2020-KW52", "2020-KW53", "2021-KW01", "2021-KW02"],
}
CELLS = [
    str,
    lambda n: f"{n:,} [{n // 2:,}-{2 * n:,}]".replace(",", " "),
    lambda n: f"{n} ({n // 2} to {2 * n})",
    lambda n: f"{n} ± 9",
]
EXTRAS = {
    "Rate per 100,000": lambda row: f"{row}.25",
    "Population": lambda row: 5_000_000 + row,
    "Remark": lambda row: "seen",
    "Code": lambda row: 700 + row,
    "Previous 52 weeks max": lambda row: 40 + row % 3,
    "Approximate": lambda row: f"~{row}",
}


@settings(max_examples=60)
@given(
    counts=st.lists(st.lists(st.integers(2300, 9000), min_size=4, max_size=4), min_size=3, max_size=3),
    start=st.sampled_from(list(TIMES)),
    shape=st.sampled_from(["long", "down", "across"]),
    cell=st.sampled_from(CELLS),
    extras=st.lists(st.sampled_from(list(EXTRAS)), unique=True, max_size=3),
    separator=st.sampled_from(",;\t"),
    quirks=st.sets(st.sampled_from(["title", "empty row", "quoted lines", "latest first"])),
)
def test_the_same_figures_in_any_layout(tmp_path_factory, counts, start, shape, cell, extras, separator, quirks):
    times, order = TIMES[start], range(4)[:: -1 if "latest first" in quirks else 1]
    rows = {
        "long": [
            ["Period", "Region", "Cases"],
            *([times[t], place, cell(own[t])] for t in order for place, own in zip(PLACES, counts, strict=True)),
        ],
        "down": [["Period", *PLACES], *([times[t], *(cell(own[t]) for own in counts)] for t in order)],
        "across": [
            ["Region", *(times[t] for t in order)],
            *([place, *(cell(own[t]) for t in order)] for place, own in zip(PLACES, counts, strict=True)),
        ],
    }[shape]
    rows = [rows[0] + extras, *(row + [EXTRAS[name](i) for name in extras] for i, row in enumerate(rows[1:]))]
    rows[1:1] = [[""] * len(rows[0])] * ("empty row" in quirks)
    rows[:0] = [["Hepatitis C notifications"], []] * ("title" in quirks)
    out = io.StringIO()
    csv.writer(out, delimiter=separator, lineterminator="\n").writerows(rows)
    lines = out.getvalue().splitlines()
    if "quoted lines" in quirks:
        lines = ['"' + line.replace('"', '""') + '"' for line in lines]
    found = read(tmp_path_factory.getbasetemp(), "\n".join(lines), by="Region" if shape == "long" else None)
    assert list(values(found).values()) == counts
    assert all(place in each.name for place, each in zip(PLACES, found.series, strict=True))
    assert found.series[0].to_dict()["starts"][0] == start
    in_names = {"Remark": "seen", "Approximate": "~0"}
    for name in extras:
        assert name in said(found) or in_names.get(name, name) in found.series[0].name

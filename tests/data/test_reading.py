"""Files as agencies give them out."""

import datetime
import io
import json
import zipfile
from html import escape

import epiweeks
import numpy as np
import pytest
import xlsxwriter
import xlwt
from hypothesis import given, settings
from hypothesis import strategies as st
from odf import opendocument, table, text
from scipy import stats
from support import codes, reference, shared

import hepidemic as hp
from hepidemic.data.dates import week_start
from hepidemic.files.text import decode

nan = np.nan


@pytest.fixture
def read(tmp_path):
    def read(content, name="data.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return hp.read(tmp_path / name, **options)

    return read


def export(name, **options):
    reading = hp.read(next(shared("data/exports").glob(f"{name}*")), **options)
    assert "encoding_guessed" not in codes(reading)
    return reading


def totals(reading):
    return {each.name: np.nansum(each.values) for each in reading.series}


def test_chinas_data_centre():
    assert totals(export("china")).items() >= {("丙肝 发病数", 3368), ("乙肝 发病数", 83752)}
    by_province = export("china", value="丙肝 发病数", by="地区")
    assert (len(by_province.series), totals(by_province)["新疆"], by_province.series[0].label(0)) == (31, 82, "2004-04")


def test_germany():
    assert sum(totals(every := export("germany")).values()) == 5951
    assert (len(every.series), every.period, totals(every)["City of Hamburg"]) == (412, "week", 144)
    assert export("germany", value="total").only().values[[0, 51]].tolist() == [69, 43]


def test_brazil():
    assert np.sum([each.values for each in export("brazil").series], axis=0).tolist() == [
        6709,
        8079,
        10241,
        13285,
        13702,
        10319,
    ]


def test_united_states():
    series = export("us_").only()
    assert (series.values.sum(), *series.values[[0, 20, 22]]) == (50288, 2946, 4797, 4848)


def test_taiwan():
    series = export("taiwan").only()
    assert (series.values.sum(), np.count_nonzero(series.values), len(series.values)) == (47, 34, 224)
    assert export("taiwan", period="year").only().values[:2].tolist() == [11, 12]


def test_ecdc():
    months, years = (export("ecdc", by="RegionName", period=period) for period in ("month", "year"))
    assert totals(months).items() >= {("Denmark", 15210), ("Austria", 4298), ("Germany", 34776)}
    assert totals(years).items() >= {("Denmark", 15298), ("Austria", 5865)}
    assert np.isnan(months.series[0].values).sum() == 132
    assert "EU/EEA" not in totals(months)


def test_rates_are_not_cases():
    with pytest.raises(hp.InputError, match="not counts"):
        export("owid")
    with pytest.raises(hp.InputError, match="cannot be added"):
        export("owid", rates=True)
    assert export("owid", rates=True, where={"Entity": "China"}).only().values[[0, 29]] == pytest.approx(
        [2801.03, 1623.71], abs=0.01
    )


def test_a_line_list():
    found = export("linelist", population=7e6)
    assert found.only().values.tolist() == [1635, 1059, 549, 521, 231, 303, 175, 327, 206, 73]
    assert export("linelist", time="date_of_sample").only().values[:2].tolist() == [1397, 1194]
    assert totals(export("linelist", by="status")) == {"confirmed": 2411, "suspected": 2668}
    described, everyone = found.description, found.description["all"]["all"]
    assert (described["sex"]["unknown"].cases, described["age"]["unknown"].cases, len(described["district"])) == (
        400,
        466,
        14,
    )
    expected = (
        np.array([5079, stats.chi2.ppf(0.025, 2 * 5079) / 2, stats.chi2.ppf(0.975, 2 * 5080) / 2]) / 70 / (10 / 12)
    )
    assert [everyone.rate, everyone.low, everyone.high] == pytest.approx(expected)


def test_no_individual_reaches_any_output(read, tmp_path):
    rows = "".join(
        f"Secret{i},{2020 + i % 2}-03-{i + 1:02} 10:30,{20 + i},{'MF'[i % 2]},{60.5 + i}\n" for i in range(24)
    )
    found = read(f"full name,diagnosed,age,sex,weight\n{rows}Secret99,,30,F,70\n")
    assert (found.only().values.sum(), "undated_cases" in codes(found)) == (24, True)
    hp.write_report(found, tmp_path / "out")
    assert not any(b"Secret" in file.read_bytes() for file in (tmp_path / "out").rglob("*.*"))
    for options in ({"by": "full name"}, {"where": {"full name": "Secret"}}):
        with pytest.raises(hp.InputError, match="identify"):
            hp.read(tmp_path / "data.csv", **options)


def test_the_quality_of_chinas_series():
    def doubts(file, **options):
        return " ".join(f"{n.code} {n.message}" for n in hp.read(shared(f"data/{file}.csv"), **options).all_warnings)

    assert "2010-09 and 2010-10" in doubts("china_monthly_bulletin")
    assert "step" in doubts("china_province_annual", value="hbv_cases", where={"province": "Tianjin"})
    assert "and 2020-08" in doubts("xinjiang_monthly", value="hbv_cases")
    assert not doubts("china_annual", value="hcv_cases")


@pytest.mark.parametrize(
    ("content", "first", "values"),
    [
        ("year,cases\n2006,0\n2004,5\n2007,\n2008,NA\n2009,7\n", "2004", [5, nan, 0, nan, nan, 7]),
        ("year,cases\n2004,2005\n2005,2006\n2006,2007\n", "2004", [2005, 2006, 2007]),
        ("2004,12\n2005,13\n", "2004", [12, 13]),
        (",year,cases\n0,2004,12\n1,2005,13\n", "2004", [12, 13]),
        ("Jahr;Fälle\n2004;987\n2005;1.023\n2001-2003;2.500\nSumme;2.010\n", "2004", [987, 1023]),
        ("année;cas\n2004;1\u202f445*\n2005;<5\n2006;12 (a)\n", "2004", [1445, nan, 12]),
        ("year,month,cases\n2004,11,1\n,12,2\n2005,1,3\n", "2004-11", [1, 2, 3]),
        ("date,cases\n01/12/2004,1\n01/01/2005,2\n01/02/2005,3\n", "2004-12", [1, 2, 3]),
        ("date,cases\n12/31/2004,1\n1/31/2005,2\n2/28/2005,3\n", "2004-12", [1, 2, 3]),
        ("date,cases\n38322,1\n38353,2\n38384,3\n", "2004-12", [1, 2, 3]),
        ("month,cases\nDec-04,1\nJan-05,2\n", "2004-12", [1, 2]),
        ("年月,報告数\n平成31年4月,1\n令和元年5月,2\n", "2019-04", [1, 2]),
        ("quarter,cases\n2004-Q4,1\nQ1 2005,2\n", "2004-Q4", [1, 2]),
        ("week,cases\n2020-W53,1\n2021-W01,2\n", "2020-12-28", [1, 2]),
        ("MMWR Year,MMWR Week,cases\n2014,53,1\n2015,1,2\n", "2014-12-28", [1, 2]),
        ("Week ending,cases\n2021-01-09,1\n2021-01-16,2\n", "2021-01-03", [1, 2]),
        ("Hepatitis C, 2019\n\nmonth,cases\nJanuary,4\nFebruary,5\nSource: the ministry, 2021\n", "2019-01", [4, 5]),
        (
            "year,sex,age,n\n2004,Both,All ages,30\n2004,M,All ages,10\n2004,F,All "
            "ages,20\n2004,Both,0-9,12\n2004,Both,10+,18\n",
            "2004",
            [30],
        ),
        ("year,place,cases\n2004,Peru,300\n2004,Lima,200\n2004,Cusco,60\n2004,Puno,40\n", "2004", [300]),
        (
            "year,indicator,value\n2004,Cases,10\n2004,Rate per 100 000,0.5\n2005,Cases,12\n2005,Rate per "
            "100 000,0.6\n",
            "2004",
            [10, 12],
        ),
    ],
)
def test_small_tables(read, content, first, values):
    series = read(content).only()
    assert series.label(0) == first
    assert series.values.tolist() == pytest.approx(values, nan_ok=True)


@pytest.mark.parametrize(
    ("content", "words", "options", "values"),
    [
        ("date,cases\n01/02/2024,1\n01/03/2024,2\n", "--dates", {"dates": "day-first"}, [1, 2]),
        ("year,cases\n2004,1.234\n2005,2.345\n", "--decimal", {"decimal": "comma"}, [1234, 2345]),
        ("week,cases\n1,5\n2,6\n", "--year", {"year": 2020}, [5, 6]),
        ("year,b,c\n2004,1,2\n2005,3,4\n", "--value", {"value": "C"}, [2, 4]),
        ("year,cases\n2004,100\n2005,190\n2006,185\n", "row 4", {"kind": "incidence"}, [100, 190, 185]),
    ],
)
def test_a_doubt_names_the_option_that_settles_it(read, content, words, options, values):
    with pytest.raises(hp.InputError) as error:
        read(content, kind="cumulative").only()
    assert words in str(error.value)
    assert read(content, **options).only().values.tolist() == values


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "empty"),
        ("year,cases\n", "no table"),
        ("year,cases\n2004,5\n2005,1O\n2006,7\n", "row 3"),
        ("year,cases\n2004,5\n2005,-1\n", "negative"),
        ("year,cases\n2004,5\n2OO5,6\n2006,7\n", "row 3"),
        ("month,cases\n2004-12,5\n2004-13,6\n2005-01,7\n", "row 3"),
        ("year,cases\n2004,900\n2005,1,445\n2006,800\n", "more cells"),
        ('year,cases\n2004,"5\n2005,6\n2006,7\n', "quote"),
        (b"PK\x03\x04 cut short", "damaged"),
        ('<?xml version="1.0"?><!DOCTYPE a [<!ENTITY x "y">]><Workbook>&x;</Workbook>', "entities"),
    ],
)
def test_bad_files(read, content, words):
    with pytest.raises(hp.InputError) as error:
        read(content)
    assert words in str(error.value)


def test_blanks_follow_the_evidence_and_can_be_overruled(read):
    content = "year,a,b,total\n2004,-,9,9\n2005,8,7,15\n"
    assert read(content, value="a").only().values.tolist() == [0, 8]
    assert np.isnan(read(content, value="a", empty="missing").only().values[0])
    assert np.isnan(read(content.replace("9,9", "9,20"), value="a").only().values[0])
    assert "total_mismatch" in codes(read(content.replace("15", "16")))


def test_codes_keep_their_zeros_and_repeats_are_flagged(read):
    content = "year,district,cases\n2004,01,5\n2004,02,6\n2005,01,7\n2005,02,8\n2005,02,1\n2099,02,1\n"
    found = read(content, by="district")
    assert totals(found) == {"01": 12, "02": 16}
    assert {notice.code for notice in found.all_warnings} >= {"repeated_period", "gaps", "future_period"}


def test_weeks_agree_with_epiweeks():
    for year in range(1995, 2035):
        for system, name in (("iso", "iso"), ("mmwr", "cdc")):
            assert week_start(year, 52, system) == epiweeks.Week(year, 52, name).startdate()


def xlsx(*sheets):
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer, {"default_date_format": "yyyy-mm-dd"}) as book:
        for name, rows in sheets:
            sheet = book.add_worksheet(name)
            for i, row in enumerate(rows):
                sheet.write_row(i + 1, 1, row)
    return buffer.getvalue()


def xls(rows):
    book, buffer = xlwt.Workbook(), io.BytesIO()
    sheet = book.add_sheet("Data")
    for i, row in enumerate(rows):
        for j, cell in enumerate(row):
            sheet.write(i, j, cell)
    book.save(buffer)
    return buffer.getvalue()


def ods(rows):
    book, sheet, buffer = opendocument.OpenDocumentSpreadsheet(), table.Table(name="Data"), io.BytesIO()
    for row in rows:
        sheet.addElement(line := table.TableRow())
        for cell in row:
            line.addElement(
                box := table.TableCell(valuetype="string")
                if isinstance(cell, str)
                else table.TableCell(valuetype="float", value=cell)
            )
            box.addElement(text.P(text=str(cell)))
    book.spreadsheet.addElement(sheet)
    book.write(buffer)
    return buffer.getvalue()


def test_sheets_continue_each_other_or_are_series(read):
    months = [["Month", "Cases"], ["Nov", 1], ["Dec", 2]]
    assert (
        np.nansum(read(xlsx(("Notes", [["About"], ["Version", 2]]), ("2019", months), ("2020", months))).only().values)
        == 6
    )
    dated = [["Date", "Cases"], [datetime.date(2020, 1, 1), 9.0], [datetime.date(2020, 2, 1), 4]]
    assert totals(read(xlsx(("HBV", dated), ("HCV", dated[:2])))) == {"HBV": 13, "HCV": 9}


def test_a_workbook_that_would_unfold_into_billions_of_cells_is_refused(read):
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer) as book:
        sheet = book.add_worksheet()
        sheet.write(0, 0, 1)
        sheet.write(1_000_000, 16_000, 1)
    with pytest.raises(hp.InputError, match="too many cells"):
        read(buffer.getvalue())
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data.csv", "year,cases\n2004,1\n2005,2\n")
    assert totals(read(buffer.getvalue())) == {"cases": 3}


# Each language: its encoding, a title, the words for year, month, cases and total, its months and its thousands mark.
LANGUAGES = [
    (
        "utf-8-sig",
        "Hepatitis C notifications",
        "Year Month Cases Total",
        "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec",
        ",",
    ),
    (
        "cp1252",
        "Notificações de hepatite",
        "Ano Mês Casos Total",
        "Jan Fev Mar Abr Mai Jun Jul Ago Set Out Nov Dez",
        ".",
    ),
    (
        "utf-16",
        "Übermittelte Fälle",
        "Jahr Monat Anzahl Gesamt",
        "Januar Februar März April Mai Juni Juli August September Oktober November Dezember",
        ".",
    ),
    (
        "latin-1",
        "Hépatite déclarée",
        "Année Mois Cas Total",
        "janv. févr. mars avr. mai juin juil. août sept. oct. nov. déc.",
        "\xa0",
    ),
    (
        "cp1251",
        "Гепатит",
        "Год Месяц Случаи Итого",
        "январь февраль март апрель май июнь июль август сентябрь октябрь ноябрь декабрь",
        " ",
    ),
    ("gbk", "丙型肝炎", "年份 月份 发病数 合计", "{}月", ""),
    ("big5", "急性肝炎", "年份 月份 確定病例數 總計", "{}月", ","),
    ("shift_jis", "ウイルス性肝炎", "年 月 報告数 合計", "{}月", ","),
    ("cp949", "감염병 통계", "연도 월 발생수 합계", "{}월", ","),
    (
        "utf-16-le",
        "Casos de hepatitis",
        "Año Mes Casos Total",
        "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
        "",
    ),
]


@settings(max_examples=250)
@given(
    st.sampled_from(LANGUAGES),
    st.sampled_from(["iso", "parts", "years down", "years across", "one row"]),
    st.sampled_from([",", ";", "\t", "|", "html", "xlsx", "xls", "ods"]),
    st.sampled_from([3, 300, 30_000]),
    st.lists(st.booleans(), min_size=3, max_size=3),
    st.integers(0, 99),
)
def test_a_known_series_survives_any_layout_locale_and_container(
    tmp_path_factory, language, layout, container, level, extras, seed
):
    (encoding, title, words, months, thousands), (titled, summed, newest_first) = language, extras
    year, month, cases, total = words.split()
    months = months.split() if " " in months else [months.format(i) for i in range(1, 13)]
    years, counts = [2018, 2019, 2020], np.random.default_rng(seed).integers(0, 2 * level, (3, 12))
    stamps, flat = [f"{y}-{m:02}" for y in years for m in range(1, 13)], counts.ravel().tolist()
    head, *body = {
        "iso": [[month, cases], *map(list, zip(stamps, flat, strict=True))],
        "parts": [[year, month, cases], *([str(years[i // 12]), months[i % 12], n] for i, n in enumerate(flat))],
        "years down": [[year, *months], *([str(y), *row] for y, row in zip(years, counts.tolist(), strict=True))],
        "years across": [
            [month, *map(str, years)],
            *([m, *row] for m, row in zip(months, counts.T.tolist(), strict=True)),
        ],
        "one row": [["", *stamps], [cases, *flat]],
    }[layout]
    sums = [total, *(sum(column) if isinstance(column[0], int) else "" for column in list(zip(*body, strict=True))[1:])]
    rows = [
        *([[title], []] * titled),
        head,
        *body[:: -1 if newest_first else 1],
        *([sums] * summed),
        *([[], [f"* {title}"]] * titled),
    ]
    typed = [[f"{cell:,}".replace(",", thousands) if isinstance(cell, int) else cell for cell in row] for row in rows]
    if container == "html":
        content = (
            "<html><table>"
            + "".join(f"<tr>{''.join(f'<td>{escape(c)}</td>' for c in row)}</tr>\n" for row in typed)
            + "</table>"
        )
    else:
        content = "".join(container.join(f'"{c}"' if container in c else c for c in row) + "\r\n" for row in typed)
    writers = {"xlsx": lambda: xlsx(("Sheet1", rows)), "xls": lambda: xls(rows), "ods": lambda: ods(rows)}
    path = tmp_path_factory.mktemp("layout") / "export.dat"
    path.write_bytes(writers.get(container, lambda: content.encode(encoding))())

    def outcome(**options):
        """The series, or None if it is refused, and all that is said."""
        try:
            series = hp.read_series(path, **options)
        except hp.InputError as error:
            if "--decimal" not in error.hint or "decimal" in options:
                return None, error.hint
            assert level > 1000  # every number is like 12.345, in a file that gives no other clue
            return outcome(decimal="comma" if thousands == "." else "point", **options)
        return series, " ".join(notice.message for notice in series.warnings if notice.code == "encoding_guessed")

    def is_right(series):
        wanted = ("2018-01", flat)
        return series and (series.label(0), series.values.tolist()) == wanted and "total_mismatch" not in codes(series)

    series, said = outcome()
    if not is_right(series):
        assert not encoding.startswith("utf")
        assert "--encoding" in said
        series, said = outcome(encoding=encoding)
        assert (is_right(series), said) == (True, "")


@given(st.text(st.sampled_from("éüñôÅ肝炎型감Ж😀–\xa0a"), min_size=1, max_size=8), st.sampled_from(["utf-8", "utf-16"]))
def test_unicode_is_never_mistaken(word, encoding):
    text = f"year,{word}\n2018,5\n"
    assert decode(text.encode(encoding), "") == (text, encoding, "")


def test_a_guessed_encoding_is_told_with_a_word_to_judge_it_by(tmp_path):
    (path := tmp_path / "c.csv").write_bytes("year,Zürich,Bern\n2018,5,6\n2019,7,8\n".encode("cp1252"))
    reading = hp.read(path)
    (notice,) = reading.warnings
    assert notice.code == "encoding_guessed"
    assert f'"{reading.series[0].name}"' in notice.message
    for options in ({}, {"value": "Basel"}):
        with pytest.raises(hp.InputError) as refusal:
            hp.read_series(path, **options)
        assert refusal.value.hint.endswith(notice.message)
    assert hp.read(path, encoding="cp1252").warnings == ()


WANG = [0.02, 0.01, 0.03, 0.05, 0.04, 0.12, 0.45, 0.80, 1.10, 1.30, 1.40, 1.20, 1.05, 0.90, 0.70]


def test_wangs_eleven_curves():
    found = hp.trend(WANG)
    curves = {**found.curves, "logistic_u2": hp.trend(WANG, upper=2).curves["logistic"]}
    for name, c in curves.items():
        assert [*c.coefficients, c.r2, c.f, c.p] == pytest.approx(reference(f"wang2020.example.curve.{name}"), rel=1e-7)
    assert list(map(len, found.comparable)) == [5, 6]
    assert codes(found) >= {"trend_impossible", "r2_not_comparable"}


def test_trend_bands_gaps_and_zeros():
    found, line = hp.trend([0, 3, nan, 4, 9]), stats.linregress([1, 2, 4, 5], [0, 3, 4, 9])
    assert found.curves["linear"].coefficients == pytest.approx([line.intercept, line.slope])
    assert found.curves["linear"].high[2] - 4 == pytest.approx(stats.t.ppf(0.975, 2) * line.stderr * (10 / 4) ** 0.5)
    assert json.dumps(found.to_dict()["curves"]["power"]["r2"]) == "null"
    with pytest.raises(hp.InputError, match="must exceed"):
        hp.trend(WANG, upper=1)


@pytest.mark.parametrize(
    ("content", "first", "values"),
    [
        ("Area,2019,,,\n,Q1,Q2,Q3,Q4\nNorth,1,2,3,4\n", "2019-01-01", [1, 2, 3, 4]),
        ("Year,Month,Cases\n2019/20,November,7\n2019/20,December,9\n2019/20,January,8\n", "2019-11-01", [7, 9, 8]),
        ("Notified,Cases\n2020-01,5\n2020-02,9\n2020-03,6\n", "2020-01-01", [5, 9, 6]),
        ("Year,No.,Rate\n2018,1200,2.4\n2019,900,1.8\n2020,950,1.9\n", "2018-01-01", [1200, 900, 950]),
    ],
)
def test_headers_that_could_mislead(read, content, first, values):
    (series,) = read(content).to_dict()["series"]
    assert (series["starts"][0], series["values"]) == (first, values)

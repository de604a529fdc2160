"""What headers and notes say of a figure's period is obeyed, or the file is refused."""

import pytest
from support import codes

import hepidemic as hp

QUARTER_ENDS = ["2019-03-31", "2019-06-30", "2019-09-30", "2019-12-31"]
MONDAYS = ["2020-01-06", "2020-01-13", "2020-01-20", "2020-01-27"]
YEARS = ["2018", "2019", "2020"]


def read(tmp_path, header, times, note="", **options):
    rows = [f"{time},{100 + 7 * i}" for i, time in enumerate(times)]
    (tmp_path / "cases.csv").write_text("\n".join([header, *rows, note]), encoding="utf-8")
    return hp.read_series(tmp_path / "cases.csv", **options)


def numbered(last):
    return [f"{year},{part}" for year in (2018, 2019) for part in range(1, last + 1)]


@pytest.mark.parametrize(
    ("header", "times", "note", "options", "start", "end"),
    [
        ("years,cases", ["2010-2011", "2012-2013", "2014-2015"], "", {}, "2014-01-01", "2016-01-01"),
        ("years,cases", ["2010-2012", "2013-2014"], "", {}, "2013-01-01", "2015-01-01"),
        ("year,cases", [*YEARS, "2021 (Jan-Jun)"], "", {}, "2021-01-01", "2021-07-01"),
        ("year,cases", [*YEARS, "2021 (to 15 September)"], "", {}, "2021-01-01", "2021-09-16"),
        ("year,cases", [*YEARS, "2021 (Q1-Q3)"], "", {}, "2021-01-01", "2021-10-01"),
        ("year,cases", [*YEARS, "2021*"], "* to 30 June", {}, "2021-01-01", "2021-07-01"),
        ("year,cases", [*YEARS, "2021*"], "* Provisional as of 3 May 2022", {}, "2021-01-01", "2022-01-01"),
        ("year,cases", ["2019/20", "2020/21 (Apr-Sep)"], "", {"years": "from-april"}, "2020-04-01", "2020-10-01"),
        ("quarter ending,cases", ["Mar 2019", "Jun 2019", "Sep 2019"], "", {}, "2019-07-01", "2019-10-01"),
        ("12 months to,cases", ["2018-06", "2019-06", "2020-06"], "", {}, "2019-07-01", "2020-07-01"),
        ("4 weeks ending,cases", QUARTER_ENDS, "", {}, "2019-12-04", "2020-01-01"),
        ("date,cases in last 7 days", MONDAYS, "", {}, "2020-01-21", "2020-01-28"),
        ("period,cases", ["Q3 2018/19", "Q4 2018/19"], "", {"years": "from-april"}, "2019-01-01", "2019-04-01"),
        ("week,cases", ["13-19 Jan 2020", "20-26 Jan 2020", "27 Jan-2 Feb 2020"], "", {}, "2020-01-27", "2020-02-03"),
        ("ano,bimestre,casos", numbered(6), "", {}, "2019-11-01", "2020-01-01"),
        ("año,cuatrimestre,casos", numbered(3), "", {}, "2019-09-01", "2020-01-01"),
        ("year,period,cases", numbered(13), "", {}, "2019-12-02", "2019-12-30"),
        ("Year (as at 31 December),people", YEARS, "", {"kind": "prevalence"}, "2020-12-31", "2020-12-31"),
        ("Mid-year estimates\nyear,people", YEARS, "", {"kind": "prevalence"}, "2020-07-01", "2020-07-01"),
    ],
)
def test_the_last_period_is_as_stated(tmp_path, header, times, note, options, start, end):
    found = read(tmp_path, header, times, note, **options).to_dict()
    assert (found["starts"][-1], found["ends"][-1]) == (start, end)
    assert [value for value in found["values"] if value] == [100 + 7 * i for i in range(len(times))]


@pytest.mark.parametrize(
    ("header", "times", "message"),
    [
        ("12 months ending,cases", QUARTER_ENDS, "row 3: .* count the same cases"),
        ("year ending,cases", ["Mar 2019", "Jun 2019", "Sep 2019"], "row 3: .* count the same cases"),
        ("date,cases in last 4 weeks", MONDAYS, "row 3: .* count the same cases"),
        ("Rolling 12-month totals\nmonth,cases", ["2019-01", "2019-02", "2019-03"], "row 4: .* count the same cases"),
        ("years,cases", ["2010/11", "2012/13", "2014/15"], "row 2: .* one year or two"),
        ("By fiscal year (October to September)\nyear,cases", YEARS, "--years from-october or --years to-september"),
        ("year,period,cases", numbered(5), "row 2: period numbers the parts of a year"),
    ],
)
def test_an_unclear_or_overlapping_period_is_refused(tmp_path, header, times, message):
    with pytest.raises(hp.InputError, match=message):
        read(tmp_path, header, times)


def test_a_year_of_unknown_length_is_left_out(tmp_path):
    series = read(tmp_path, "year,cases", [*YEARS, "2021 (YTD)"])
    assert series.values.tolist() == [100, 107, 114]
    assert "incomplete_period" in codes(series)


def test_a_part_year_may_head_a_column(tmp_path):
    (tmp_path / "wide.csv").write_text("region,2019,2020,2021 (Jan-Jun)\nNorth,100,110,60\n")
    assert hp.read_series(tmp_path / "wide.csv").to_dict()["ends"] == ["2020-01-01", "2021-01-01", "2021-07-01"]


def test_a_rolling_total_beside_the_counts_is_set_aside(tmp_path):
    series = read(tmp_path, "date,rolling 4-week total,cases", [f"{day},{400 + int(day[-2:])}" for day in MONDAYS])
    assert series.values.tolist() == [100, 107, 114, 121]

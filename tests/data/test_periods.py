"""Time in users' files: a period is any interval, and a prevalence any instant, as the file states them."""

import itertools
from datetime import date, timedelta

import numpy as np
import pytest
import xlsxwriter
import xlwt
from hypothesis import given, settings
from hypothesis import strategies as st
from support import codes

import hepidemic as hp
from hepidemic.forecasting.forecast import hub_rows

DAY = timedelta(1)
INFLOW = """time_unit = "day"
[compartments]
X = 0
[parameters]
k = 5
[flows]
new = { to = "X", total = "k" }
"""
DECAY = """time_unit = "year"
[compartments]
C = 900
[parameters]
r = 0.2
[flows]
out = { from = "C", per_capita = "r" }
"""


def by_days(first, days, count):
    return [date.fromisoformat(first) + timedelta(days * i) for i in range(count + 1)]


def by_months(first, months, count):
    day = date.fromisoformat(first)
    places = (divmod(12 * day.year + day.month - 1 + months * i, 12) for i in range(count + 1))
    return [date(year, month + 1, day.day) for year, month in places]


def by_parts(first, days, count):
    return [month.replace(day=day) for month in by_months(first, 1, count) for day in days][: count + 1]


def table(header, edges, write):
    """Ten cases a day between the edges. `write` gives a row's time from its first and last day."""
    rows = (f"{write(a, b - DAY)},{10 * (b - a).days}" for a, b in itertools.pairwise(edges))
    return "\n".join([f"{header},cases", *rows]) + "\n"


def first_day(first, last):
    return first


def last_day(first, last):
    return last


def both_days(first, last):
    return f"{first},{last}"


def half(first):
    return first.month // 7 + 1


def spans(series):
    found = series.to_dict()
    return [(a, b) for a, b, value in zip(found["starts"], found["ends"], found["values"], strict=True) if value]


def spans_of(edges):
    return [(str(a), str(b)) for a, b in itertools.pairwise(edges)]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("periods")


@pytest.fixture(scope="module")
def read(folder):
    def read(content, **options):
        (folder / "data.csv").write_text(content, encoding="utf-8")
        return hp.read(folder / "data.csv", **options).only()

    return read


@pytest.fixture
def run(tmp_path):
    def run(content, keys="", rest="", model=INFLOW, top="", observe="new", estimate="k"):
        (tmp_path / "data.csv").write_text(content, encoding="utf-8")
        (tmp_path / "model.toml").write_text(model)
        (tmp_path / "study.toml").write_text(
            f'model = "model.toml"\n{top}\n[data.cases]\nfile = "data.csv"\nobserve = "{observe}"\nnoise = "poisson"\n'
            f'{keys}\n[fit]\nestimate = ["{estimate}"]\nstarts = 1\ndraws = 50\n{rest}'
        )
        return hp.run_study(tmp_path / "study.toml", workers=1)

    return run


FORTNIGHTS, WEEKS = by_days("2021-01-04", 14, 26), by_days("2021-01-04", 7, 26)
HALVES, APRILS, JULYS = by_months("2015-01-01", 6, 8), by_months("2012-04-01", 12, 8), by_months("2012-07-01", 12, 8)
UNEVEN = [date(2021, 1, 4) + timedelta(days) for days in (0, 9, 30, 33, 70, 100, 161)]
CUT = [date(2021, 1, 1), *WEEKS]
STATED = {
    "fortnights": ("fortnight_start", FORTNIGHTS, first_day, "fortnight"),
    "fortnights by their close": ("fortnight ending", FORTNIGHTS, last_day, "fortnight"),
    "four weeks": ("start,end", by_days("2021-01-04", 28, 13), both_days, "4-week period"),
    "ends that are the next starts": ("from,to", FORTNIGHTS, lambda a, b: f"{a},{b + DAY}", "fortnight"),
    "ten days": ("date", by_days("2021-04-01", 10, 12), first_day, "10-day period"),
    "dekads": ("date", by_parts("2021-01-01", (1, 11, 21), 12), first_day, "dekad"),
    "dekads by their close": ("date", by_parts("2021-01-01", (1, 11, 21), 12), last_day, "dekad"),
    "half-months": ("date", by_parts("2021-01-01", (1, 16), 12), first_day, "half-month"),
    "two months": ("date", by_months("2020-01-01", 2, 9), first_day, "2-month period"),
    "two months by name": ("period", by_months("2020-01-01", 2, 9), lambda a, b: f"{a:%b}-{b:%b %Y}", "2-month period"),
    "half-years": ("date", HALVES, first_day, "half-year"),
    "half-years by their close": ("date", HALVES, last_day, "half-year"),
    "H1": ("period", HALVES, lambda a, b: f"{a.year} H{half(a)}", "half-year"),
    "S1": ("period", HALVES, lambda a, b: f"{a.year}-S{half(a)}", "half-year"),
    "S1 beside its year": ("year,period", HALVES, lambda a, b: f"{a.year},S{half(a)}", "half-year"),
    "numbered halves": ("year,semester", HALVES, lambda a, b: f"{a.year},{half(a)}", "half-year"),
    "Chinese halves": ("时间", HALVES, lambda a, b: f"{a.year}年{'上下'[half(a) - 1]}半年", "half-year"),
    "decimal halves": ("time", HALVES, lambda a, b: a.year + (a.month - 1) / 12, "half-year"),
    "from 1 April": ("date", APRILS, first_day, "year"),
    "to 31 March": ("date", APRILS, last_day, "year"),
    "to 30 June": ("year_end", JULYS, last_day, "year"),
    "to 5 April": ("year ending", by_months("2012-04-06", 12, 8), last_day, "year"),
    "a month in the header": ("Year ending 30 June", JULYS, lambda a, b: b.year, "year"),
    "months in the header": ("Year (April to March)", APRILS, lambda a, b: f"{a.year}/{b:%y}", "year"),
    "a range of months": ("period", APRILS, lambda a, b: f"{a:%b %Y} - {b:%b %Y}", "year"),
    "a range of days": ("period", FORTNIGHTS, lambda a, b: f"{a:%d/%m/%Y} - {b:%d/%m/%Y}", "fortnight"),
    "five years": ("years", by_months("2000-01-01", 60, 4), lambda a, b: f"{a.year}-{b.year}", "5-year period"),
    "first and last year": (
        "from,to",
        by_months("2000-01-01", 36, 4),
        lambda a, b: f"{a.year},{b.year}",
        "3-year period",
    ),
    "a date and its end": ("date,end_date", UNEVEN, both_days, None),
    "uneven": ("start_date,end_date", UNEVEN, both_days, None),
    "a first week cut at 1 January": ("week_start", CUT, first_day, "week"),
    "weeks that begin anew each year": (
        "week_start",
        [*by_days("2021-12-03", 7, 4), *by_days("2022-01-01", 7, 5)],
        first_day,
        "week",
    ),
}


@pytest.mark.parametrize("case", STATED)
def test_periods_are_read_as_stated_and_give_the_true_rate(read, run, case):
    header, edges, write, period = STATED[case]
    series = read(table(header, edges, write))
    assert (series.period, spans(series)) == (period, spans_of(edges))
    assert not {"gaps", "spike", "split_years"} & set(codes(series))
    assert run(table(header, edges, write)).fit.estimates["k"].value == pytest.approx(10, rel=1e-4)


@pytest.mark.parametrize(
    ("write", "edges", "years"),
    [
        (lambda a, b: f"{a.year}/{b:%y}", APRILS, "from-april"),
        (lambda a, b: f"{a.year}/{b:%y}", APRILS, "to-march"),
        (lambda a, b: f"FY{a.year}-{b:%y}", JULYS, "to-june"),
        (lambda a, b: f"FY{b.year}", JULYS, "to-june"),
        (lambda a, b: f"FY{a:%y}", APRILS, "from-april"),
        (
            lambda a, b: f"{a.year - (a.month < 4)}/{a.year % 100 + (a.month > 3)} Q{(a.month - 4) % 12 // 3 + 1}",
            by_months("2015-04-01", 3, 8),
            "from-april",
        ),
    ],
)
def test_financial_years_are_placed_by_the_option_and_doubted_without_it(read, write, edges, years):
    assert spans(read(table("period", edges, write), years=years)) == spans_of(edges)
    assert "split_years" in codes(read(table("period", edges, write)))


def mistyped(edges, at, wrong):
    return lambda first, last: date.fromisoformat(wrong) if first == edges[at] else first


MONTHS, YEARS = by_months("2020-01-01", 1, 14), by_months("2010-01-01", 12, 8)


@pytest.mark.parametrize(
    ("header", "edges", "write", "row"),
    [
        ("week_start", WEEKS, mistyped(WEEKS, 13, "2021-04-06"), 15),
        ("date", WEEKS, mistyped(WEEKS, 0, "2021-01-05"), 2),
        ("date", FORTNIGHTS, mistyped(FORTNIGHTS, 2, "2021-02-08"), 4),
        ("month", MONTHS, mistyped(MONTHS, 3, "2020-04-02"), 5),
        ("month", MONTHS, mistyped(MONTHS, 3, "2002-04-01"), 5),
        ("month", MONTHS, mistyped(MONTHS, 13, "2012-02-01"), 15),
        ("date", YEARS, mistyped(YEARS, 4, "2014-02-01"), 6),
        ("date", YEARS, mistyped(YEARS, 4, "2014-01-10"), 6),
        ("year", YEARS, lambda a, b: 2041 if a.year == 2014 else a.year, 6),
        ("start", UNEVEN, first_day, 6),
        ("week_start", FORTNIGHTS, first_day, 3),
        ("date", [*YEARS[:2], *by_months("2012-01-01", 1, 12)], first_day, 2),
        ("date", [date(2021, 1, 1), date(2021, 1, 21), date(2021, 3, 2), date(2021, 3, 10)], first_day, 3),
        ("month", by_months("2020-01-01", 2, 9), lambda a, b: f"{a:%Y-%m}", 2),
        ("date", [*by_days("2020-12-05", 1, 29), *WEEKS[:9]], first_day, 32),
        ("start,end", WEEKS, lambda a, b: f"{a},{b + DAY * 3 * (a == WEEKS[2])}", 5),
        ("start,end", WEEKS, lambda a, b: f"{a},{b - DAY * 30 * (a == WEEKS[2])}", 4),
        ("start,end", WEEKS, lambda a, b: f"{a},{'' if a == WEEKS[2] else b}", 4),
    ],
)
def test_unclear_times_are_refused_with_their_row(read, header, edges, write, row):
    with pytest.raises(hp.InputError) as refusal:
        read(table(header, edges, write))
    assert refusal.value.place.endswith(f"row {row}")


def test_the_user_can_say_that_rows_are_single_periods(read):
    series = read(table("week_start", FORTNIGHTS, first_day), period="week")
    assert (series.period, len(series.values), int(np.isnan(series.values).sum())) == ("week", 51, 25)
    assert spans(read(table("date", UNEVEN, first_day), period="day"))[1] == ("2021-01-13", "2021-01-14")


def test_regions_may_keep_different_calendars(read):
    rows = [f"{day},North,70" for day in WEEKS] + [f"{day + DAY},South,140" for day in FORTNIGHTS]
    series = read("\n".join(["date,region,cases", *rows]), where={"region": "South"})
    assert (series.period, series.label(0)) == ("fortnight", "2021-01-05 to 2021-01-18")


@pytest.mark.parametrize(
    "days",
    [
        by_months("2015-07-01", 12, 5),
        [date(2015 + i, 12, 31) for i in range(5)],
        [date(2015, 3, 17), date(2016, 11, 2), date(2017, 1, 9), date(2020, 6, 30)],
    ],
)
def test_a_survey_is_taken_on_its_date(run, days):
    model = DECAY.replace('"year"', '"day"').replace("0.2", "0.0005")
    rows = [f"{day},{round(1e5 * np.exp(-0.0005 * (day - date(2015, 1, 1)).days))}" for day in days]
    content, forecast = "\n".join(["date,carriers", *rows]), "[forecast]\nuntil = 2022"
    results = run(content, 'kind = "prevalence"', forecast, model, "start = 2015", "C", "C")
    assert results.fit.estimates["C"].value == pytest.approx(1e5, rel=1e-4)
    ahead = results.forecast["cases"].to_dict()
    later = (date.fromisoformat(ahead["starts"][0]) - date(2015, 1, 1)).days
    assert ahead["expected"][0] == pytest.approx(1e5 * np.exp(-0.0005 * later), rel=0.003)


def test_a_count_of_people_at_each_months_end_goes_on_at_the_months_ends(run):
    content = listed([day - DAY for day in by_months("2020-02-01", 1, 5)], [900] * 6)
    results = run(content, 'kind = "prevalence"\nat = "end"', '[forecast]\nuntil = "2020-09"', DECAY, "", "C", "C")
    assert results.forecast["cases"].to_dict()["starts"] == ["2020-07-31", "2020-08-31", "2020-09-30"]
    assert "dated_prevalence" in codes(results)


def test_a_survey_of_1_july_is_half_a_year_in(run):
    rows = [f"{2015 + i}-07-01,{round(1e5 * np.exp(-0.2 * (i + 0.5)))}" for i in range(6)]
    results = run("\n".join(["date,carriers", *rows]), 'kind = "prevalence"', "", DECAY, "start = 2015", "C", "C")
    assert results.fit.estimates["C"].value == pytest.approx(1e5, rel=1e-4)


@pytest.mark.parametrize(("days", "earlier"), [(UNEVEN, 5000), (WEEKS, 70), (FORTNIGHTS, 140)])
def test_running_totals_at_dates(run, days, earlier):
    content = "\n".join(["date,total", *(f"{day},{earlier + 10 * (day - days[0]).days}" for day in days)])
    results = run(content, 'kind = "cumulative"', "[forecast]\nuntil = 2022\nbacktest = false")
    assert results.fit.estimates["k"].value == pytest.approx(10, rel=1e-4)
    assert results.forecast["cases"].to_dict()["starts"][0] == str(days[-1] + DAY)


def test_a_running_total_that_began_before_the_file_is_doubted(read):
    content = "\n".join(["date,total", *(f"{day},{5000 + 70 * i}" for i, day in enumerate(WEEKS))])
    assert "total_began_earlier" in codes(read(content, kind="cumulative"))


def test_closing_saturdays_stay_saturdays_in_the_hub_table(read, run):
    content = table("date", by_days("2022-01-02", 7, 50), last_day)
    found = run(content, 'weeks = "mmwr"', '[forecast]\nuntil = "2023-01-14"\nbacktest = false').forecast["cases"]
    first = hub_rows("model", "cases", "US", found.periods, found.quantiles)[0]
    assert (first[1], first[5]) == ("2022-12-17", "2022-12-24")
    assert "period_from_dates" in codes(read(content))


@pytest.mark.parametrize(
    "case", ["fortnights", "dekads", "half-years", "from 1 April", "uneven", "a first week cut at 1 January"]
)
def test_forecasts_go_on_from_the_last_period_at_the_true_rate(run, case):
    header, edges, write, _ = STATED[case]
    rest = f'[forecast]\nuntil = {edges[-1].year + 1}\nmethod = "combined"\nbacktest = false'
    found = run(table(header, edges, write), rest=rest).forecast["cases"]
    ahead = found.to_dict()
    days = (np.array(ahead["ends"], "datetime64[D]") - np.array(ahead["starts"], "datetime64[D]")).astype(float)
    assert ahead["starts"] == [str(edges[-1]), *ahead["ends"][:-1]]
    assert found.expected == pytest.approx(10 * days, rel=0.03)
    assert found.periods.values[0] == pytest.approx(10 * days[0], rel=0.1)
    assert all(levels[3] == pytest.approx(3652, rel=0.1) for levels in found.by_year.values())


def test_a_back_test_of_fortnights(run):
    rest = "[forecast]\nuntil = 2022\nbacktest = { origins = 3, horizon = 2 }"
    record = run(table("start", FORTNIGHTS, first_day), rest=rest).forecast["cases"].backtest
    assert [trial.periods.values.tolist() for trial in record.trials] == [[140, 140]] * 3
    assert (record.ahead(2), record.ahead(26), record.score().coverage_50) == ("2 fortnights", "1 year", 1)


def test_only_periods_that_fit_are_added_into_years(read):
    halves, aprils = table("date", HALVES, first_day), table("date", APRILS, first_day)
    assert read(halves).totals_by_year() == {2015: 3650, 2016: 3660, 2017: 3650, 2018: 3650}
    assert read(halves, period="year").values.tolist() == [3650, 3660, 3650, 3650]
    assert read(aprils).totals_by_year() == {}
    assert (read(aprils).label(0), read(aprils).extent()) == ("2012-04 to 2013-03", "2012-04 to 2020-03")
    months = table("month", by_months("2012-04-01", 1, 96), first_day)
    assert spans(read(months, period="year", years="from-april")) == spans_of(APRILS)
    with pytest.raises(hp.InputError, match=r"row 27.*within one year"):
        read(table("start", FORTNIGHTS, first_day), period="year")


def test_a_trend_needs_periods_of_one_length(read):
    found = hp.trend(read(table("start", FORTNIGHTS, first_day)), ahead=1)
    assert found.starts[-1] == found.series.ends[-1]
    with pytest.raises(hp.InputError, match=r"row 2.*not one whole week"):
        hp.trend(read(table("week_start", CUT, first_day)))


@pytest.mark.parametrize("form", ["%y.%m.%d", "%d.%m.%y", "%y/%m/%d", "%y-%m-%d", "%d/%m/%y", "%m/%d/%y"])
def test_two_digit_years(read, form):
    edges = by_days("2021-03-01", 1, 21)
    assert spans(read(table("date", edges, lambda a, b: f"{a:{form}}"))) == spans_of(edges)


def test_two_digit_years_that_could_be_either_are_a_question(read):
    content = table("date", MONTHS, lambda a, b: f"{a:%y.%m.%d}")
    with pytest.raises(hp.InputError, match="year-first"):
        read(content)
    assert spans(read(content, dates="year-first")) == spans_of(MONTHS)


@pytest.mark.parametrize("from_1904", [False, True])
def test_serial_dates_in_either_system(tmp_path, from_1904):
    zero = date(1904, 1, 1) if from_1904 else date(1899, 12, 30)
    rows = [("date", "cases"), *(((day - zero).days, 20) for day in MONTHS[:-1])]
    old = xlwt.Workbook()
    old.dates_1904 = from_1904
    with xlsxwriter.Workbook(tmp_path / "a.xlsx", {"date_1904": from_1904}) as book:
        for sheet in (book.add_worksheet(), old.add_sheet("a")):
            for i, j in itertools.product(range(len(rows)), range(2)):
                sheet.write(i, j, rows[i][j])
    old.save(tmp_path / "a.xls")
    assert all(spans(hp.read(tmp_path / name).only()) == spans_of(MONTHS) for name in ("a.xlsx", "a.xls"))


def listed(edges, values):
    return "\n".join(["date,cases", *(f"{day},{value}" for day, value in zip(edges, values, strict=False))])


def test_running_totals_are_noticed(read):
    def noticed(edges, values, **options):
        return "looks_cumulative" in codes(read(listed(edges, values), **options))

    counts = np.array([148, 161, 155, 180, 171, 199, 190, 215, 208, 231, 240, 236, 255, 270])
    years = by_months("2010-01-01", 12, 14)
    assert all(noticed(years, counts[:length].cumsum()) for length in (5, 10, 14))
    assert noticed(by_days("2021-01-01", 1, 90), 10 * np.arange(1, 91), period="month")
    assert noticed(WEEKS, 50_000 + counts.cumsum())
    assert noticed(by_months("2019-01-01", 1, 24), np.tile(counts[:12].cumsum(), 2))
    assert not noticed(years, counts)
    assert not noticed(years, 900 + 20 * np.arange(14))
    assert not noticed(WEEKS, np.eye(26, dtype=int)[9])
    assert not noticed(years, (5000 * 1.1 ** np.arange(14)).round())


FIRSTS = st.dates(date(1995, 1, 1), date(2010, 12, 31))
COUNTS = st.integers(5, 15)
EVEN = st.one_of(
    st.builds(
        lambda first, days, n: by_days(str(first), days, n), FIRSTS, st.sampled_from([1, 5, 7, 10, 14, 28]), COUNTS
    ),
    st.builds(
        lambda first, months, n: by_months(f"{first:%Y-%m}-01", months, n),
        FIRSTS,
        st.sampled_from([1, 2, 3, 4, 6, 12]),
        COUNTS,
    ),
    st.builds(
        lambda first, days, n: by_parts(f"{first:%Y-%m}-01", days, n),
        FIRSTS,
        st.sampled_from([(1, 16), (1, 11, 21)]),
        COUNTS,
    ),
)
ANY = EVEN | st.builds(
    lambda first, steps: list(itertools.accumulate(map(timedelta, steps), initial=first)),
    FIRSTS,
    st.lists(st.integers(2, 90), min_size=5, max_size=12),
)
FORMS = st.sampled_from(["%Y-%m-%d", "%d.%m.%Y", "%d %b %Y", "%Y/%m/%d"])
SEEDED = settings(max_examples=30, deadline=None, derandomize=True)


@SEEDED
@given(ANY, FORMS, st.sampled_from([("start,end", "{},{}"), ("period", "{} to {}")]), st.booleans(), st.booleans())
def test_any_calendar_with_starts_and_ends_is_read_exactly(read, edges, form, layout, exclusive, gap):
    header, *rows = table(
        layout[0], edges, lambda a, b: layout[1].format(f"{a:{form}}", f"{b + DAY * exclusive:{form}}")
    ).splitlines()
    kept = [i for i in range(len(rows)) if i != 2 or not gap]
    series = read("\n".join([header, *(rows[i] for i in kept)]))
    assert spans(series) == [spans_of(edges)[i] for i in kept]
    assert np.array_equal(series.starts[1:], series.ends[:-1])


@SEEDED
@given(EVEN, FORMS, st.booleans())
def test_any_even_calendar_is_read_exactly_from_one_date_a_row(read, edges, form, closing):
    content = table("period_end" if closing else "period_start", edges, lambda a, b: f"{b if closing else a:{form}}")
    assert spans(read(content)) == spans_of(edges)


@SEEDED
@given(
    EVEN.filter(lambda edges: (edges[1] - edges[0]).days > 4), st.integers(0, 4), st.sampled_from([-3, -2, -1, 1, 2, 3])
)
def test_any_slip_of_a_few_days_is_refused_with_its_row(read, edges, at, slip):
    with pytest.raises(hp.InputError) as refusal:
        read(table("start", edges, mistyped(edges, at, str(edges[at] + slip * DAY))))
    assert refusal.value.place.endswith(f"row {at + 2}")


@SEEDED
@given(ANY)
def test_any_survey_dates_are_kept(read, days):
    series = read(listed(days, range(100, 200)), kind="prevalence")
    assert [start for start, _ in spans(series)] == list(map(str, days))

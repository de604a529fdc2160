"""The reporting model and the scores, on arrays."""

from dataclasses import replace

import numpy as np
import pytest
import scoringrules
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import shared

import hepidemic as hp
from hepidemic import calendar
from hepidemic.data import Series
from hepidemic.forecasting.backtest import interval_scores, score
from hepidemic.forecasting.bands import LEVELS, Bands
from hepidemic.forecasting.baselines import baselines
from hepidemic.forecasting.calendar_effects import Reporting, effects_of, holiday_days
from hepidemic.forecasting.combination import combine
from hepidemic.forecasting.forecast import periods_after
from hepidemic.forecasting.kalman import filter_reports, hyperparameters_for
from hepidemic.inference import Observation
from hepidemic.inference.noise import NOISES
from hepidemic.inference.observation import Stream

MONTHS = 24_000.0 + np.arange(240)  # from January 2000
DAYS = np.diff(calendar.to_days(24_000.0 + np.arange(241))) / 30.4375


def statistical(values, period="month", ahead=12, **reporting):
    starts = calendar.shift(24_000.0, period, np.arange(len(values)))
    series = Series("cases", period, starts, np.array(values, float))
    stream = Stream("cases", Observation(series, ""), None, series.values, NOISES["poisson"], None)
    return combine(stream, periods_after(series, series.ends[-1] + ahead), None, Reporting(**reporting), 1)


def counts(means, seed=0):
    return np.random.default_rng(seed).poisson(means * DAYS[: len(means)]).astype(float)


def test_with_no_surprises_the_filter_is_the_conditional_normal_distribution():
    hyper = replace(hyperparameters_for(1.0), surprises=np.zeros(4))
    tiny = np.full(len(hyper.noise), 1e-12)  # the learning of the noise then changes nothing
    hyper, years = replace(hyper, noise=tiny), np.arange(1, 7)
    values = 1e12 * np.exp([0, 0.04, 0.03, 0.1, 0.12, 0.11])
    effects = effects_of(12.0 * years, "year", Reporting(), counted=True)
    found, k = filter_reports(values, np.zeros(6), effects, np.zeros(6, int), hyper), 5
    kept, fading = hyper.slope_damping[k], hyper.passing_damping[k]
    move = np.array([[1, 1, 0], [0, kept, 0], [0, 0, fading]])
    first = [1, 0.25**2 + hyper.slope[k], hyper.passing[k]]
    steps = [hyper.level[k], hyper.slope[k] * (1 - kept**2), hyper.passing[k] * (1 - fading**2)]
    # Each state is a linear function of the first one and of the steps since.
    loads = [np.hstack([np.linalg.matrix_power(move, abs(t - s)) * (s <= t) for s in range(7)]) for t in years]
    sizes, seen = np.diag(first + steps * 6), np.array([load[0] + load[2] for load in loads])
    gain = loads[-1] @ sizes @ seen.T @ np.linalg.inv(seen @ sizes @ seen.T)
    centre = np.median(np.log(values[:3]))
    assert found.mean[k] == pytest.approx([centre, 0, 0] + gain @ (np.log(values) - centre), abs=1e-6)
    assert found.covariance[k] == pytest.approx((loads[-1] - gain @ seen) @ sizes @ loads[-1].T, abs=1e-8)


@pytest.mark.parametrize("mean", [0.3, 3, 10, 1e5])
def test_steady_counts_of_any_size_are_forecast_near_their_poisson_quantiles(mean):
    found = np.mean(
        [statistical(counts(np.full(180, mean), seed), ahead=1).bands.quantiles for seed in range(6)], axis=0
    )
    exact = stats.poisson.ppf(np.array(LEVELS)[:, None], mean * DAYS[180])
    assert found == pytest.approx(exact, abs=1 + 0.6 * np.sqrt(mean) + 0.012 * mean)


def test_seasons_and_a_trend_are_carried_on():
    truth = 50_000 * np.exp(0.25 * np.cos(np.pi * MONTHS / 6) - 0.005 * np.arange(240))
    assert statistical(counts(truth[:120])).bands.quantiles[3] == pytest.approx((truth * DAYS)[120:132], rel=0.03)


@pytest.mark.parametrize("position", [60, 118, 119])
@pytest.mark.parametrize("factor", [0, 0.4, 30])
def test_one_wild_report_hardly_moves_the_forecast(position, factor):
    values = counts(np.full(120, 1000.0))
    values[position] = round(factor * values[position])
    found = statistical(values)
    assert found.patterns.outliers == [position]
    assert found.bands.by_year[2010][3] == pytest.approx(12_000, rel=0.05)


@pytest.mark.parametrize("factor", [0.05, 0.6, 10])
def test_an_undeclared_step_is_followed_within_a_year(factor):
    found = statistical(counts(np.r_[np.full(108, 1000), np.full(12, 1000 * factor)]))
    assert found.bands.by_year[2010][3] == pytest.approx(12_000 * factor, rel=0.12)


def test_reports_that_begin_after_years_of_zeros_are_followed():
    for months in range(1, 9):
        found = statistical(counts(np.r_[np.zeros(70), np.full(months, 12)])).bands.quantiles
        assert found.max() < 1000
    assert found[3] == pytest.approx(12, abs=4)


def test_a_declared_break_is_measured_and_followed_at_once():
    found = statistical(counts(np.r_[np.full(119, 5000), 2000]), breaks=(MONTHS[119],))
    assert found.patterns.breaks == {"2009-12": pytest.approx(0.4, rel=0.06)}
    assert found.bands.by_year[2010][3] == pytest.approx(24_000, rel=0.06)


def test_a_moving_holiday_is_put_in_the_right_month():
    # Easter fell in March in 2002, 2005, 2008 and 2016, by the 31st, 27th, 23rd and 27th.
    easters = holiday_days("easter", MONTHS[0], MONTHS[-1])
    days = np.arange(*calendar.to_days(MONTHS[[0, -1]]))
    closed = ((days[:, None] >= easters - 3) & (days[:, None] < easters + 7)).any(axis=1)
    truth = np.bincount((calendar.from_days(days) - MONTHS[0]).astype(int), np.where(closed, 50, 200))
    values = np.random.default_rng(0).poisson(truth[:192])
    errors = [
        np.abs(statistical(values, holidays=given).bands.quantiles[3] / truth[192:204] - 1).max()
        for given in (("easter",), ())
    ]
    assert errors[0] < 0.03 < 0.1 < errors[1]


@pytest.mark.parametrize(
    ("name", "date"),
    [
        ("easter", "2008-03-23"),
        ("lunar_new_year", "2020-01-25"),
        ("lunar_new_year", "2007-02-18"),
        ("eid_al_fitr", "2020-05-24"),
        ("eid_al_adha", "2020-07-31"),
        ("diwali", "2020-11-14"),
    ],
)
def test_holidays_fall_on_their_known_dates(name, date):
    first, last = calendar.span(date[:4])
    found = calendar.iso_dates(calendar.from_days(holiday_days(name, first, last)))
    assert [day for day in found if day[:4] == date[:4]] == [date]


@pytest.mark.parametrize(("period", "count", "year"), [("week", 200, 52.18), ("quarter", 30, 4), ("year", 12, 1)])
def test_other_periods_give_the_same_yearly_total(period, count, year):
    values = np.random.default_rng(1).poisson(50_000 / year, count)
    assert next(iter(statistical(values, period, 24).bands.by_year.values()))[3] == pytest.approx(50_000, rel=0.025)


def test_days_of_the_week_are_learnt():
    truth = np.resize([10, 5, 300, 250, 250, 250, 200], 217)
    found = statistical(np.random.default_rng(1).poisson(truth[:210]), "day", 1).bands.quantiles[3, :7]
    assert found == pytest.approx(truth[210:], rel=0.1, abs=2)


@given(st.lists(st.sampled_from([np.nan, 0, 0, 1, 7, 1e6, 0.25]), max_size=14), st.sampled_from(["month", "year"]))
def test_any_series_gives_ordered_finite_quantiles(values, period):
    found = statistical([*values, 3, np.nan], period).bands.quantiles
    assert np.isfinite(found).all() and (found >= 0).all() and (np.diff(found, axis=0) >= 0).all()


def test_only_whole_years_get_a_total():
    weeks = Series("cases", "week", calendar.shift(calendar.span("2021-01-04")[0], "week", np.arange(70)), np.ones(70))
    assert Bands.of(np.ones((3, 70)), weeks).by_year[2021][3] == 52
    assert list(Bands.of(np.ones((3, 23)), Series("cases", "month", MONTHS[1:24], np.ones(23))).by_year) == [2001]


def test_the_score_is_the_weighted_interval_score():
    random = np.random.default_rng(2)
    quantiles, outcomes = np.sort(random.normal(size=(7, 50)), axis=0), random.normal(size=50)
    widths = np.array([0.05, 0.2, 0.5])
    bands = scoringrules.interval_score(outcomes, quantiles[:3].T, quantiles[:3:-1].T, widths, backend="numpy")
    expected = (np.abs(outcomes - quantiles[3]) / 2 + bands @ widths / 2) / 3.5
    assert interval_scores(quantiles, outcomes) == pytest.approx(expected)


def test_coverage_counts_the_edges_and_skips_gaps():
    found = score(np.tile(np.arange(7.0)[:, None], 5), np.array([2, 1, 6, 7, np.nan]))
    assert (found.reports, found.coverage_50, found.coverage_80, found.coverage_95) == (4, 0.25, 0.5, 0.75)
    assert found.median_error == 2.5


@pytest.mark.parametrize(("value", "smoothing", "naive"), [("hcv_cases", 546, 920), ("hbv_cases", 3901, 3356)])
def test_the_baselines_have_their_reference_scores(value, smoothing, naive):
    series = hp.read(shared("data/china_monthly_final.csv"), value=value).only()
    trials = [
        (baselines(series.between(0, series.starts[i]), 24), series.values[i : i + 24]) for i in (96, 120, 144, 168)
    ]
    found = {name: np.mean([score(q[name], later).wis for q, later in trials]) for name in ("ets", "seasonal_naive")}
    assert found == {"ets": pytest.approx(smoothing, rel=0.002), "seasonal_naive": pytest.approx(naive, rel=0.02)}

"""Forecasts and back-tests of whole studies."""

import csv
import datetime
from pathlib import Path

import numpy as np
import pytest
from support import codes, model_text

import hepidemic as hp
from hepidemic.data import Series
from hepidemic.errors import ComputationError
from hepidemic.forecasting.backtest import Backtest, Trial, rolling_origins, score

pytestmark = pytest.mark.usefixtures("here")
INFLOW = model_text({"C": 0}, {"k": 1000}, ["-> C: k"])
QUICK = "backtest = false\n"


def monthly(values, name="d.csv"):
    rows = "".join(f"{2000 + i // 12}-{i % 12 + 1:02},{'' if np.isnan(v) else int(v)}\n" for i, v in enumerate(values))
    Path(name).write_text(f"month,cases\n{rows}")


def run(values=None, forecast="", data="", model=INFLOW, fit='estimate = ["k"]', **options):
    if values is not None:
        monthly(values)
    Path("m.toml").write_text(model)
    tables = f'[data.c]\nfile = "d.csv"\nobserve = "f0"\n{data}\n[fit]\n{fit}\n[forecast]\n{forecast}'
    Path("s.toml").write_text(f'model = "m.toml"\n{tables}')
    return hp.run_study("s.toml", **options)


def drifting(count, seed=0):
    random = np.random.default_rng(seed)
    return random.poisson(
        500 * np.exp(np.cumsum(random.normal(0, 0.02, count)) + 0.2 * np.sin(np.arange(count) * np.pi / 6))
    )


def test_later_data_cannot_change_an_earlier_forecast():
    """With a model whose starting prevalence is itself guessed from the data."""
    values, found = drifting(72), []
    for later in (values[48:], 9 * values[48:]):
        monthly(np.r_[values[:48], later])
        study = hp.new_study("d.csv", model="hcv", population=2e7, out="s.toml", overwrite=True).path
        text = study.read_text().replace("[forecast]", "[forecast]\nbacktest = { origins = [2003] }\nbreaks = [2005]")
        study.write_text(text if found else text.replace("breaks = [2005]\n", "", 1))
        found.append(hp.run_study(study, only="forecast", workers=len(found) + 1).forecast["cases"])
    first, second = (each.backtest.trials[0] for each in found)
    assert first.quantiles.keys() >= {"forecast", "model", "ets", "seasonal_naive"}
    np.testing.assert_equal(first.quantiles, second.quantiles)
    assert second.periods.values == pytest.approx(9 * values[48:])
    assert (found[1].quantiles[3] > 4 * found[0].quantiles[3]).all()


def test_a_back_test_is_the_forecast_that_would_have_been_made():
    values = drifting(72)
    trial = run(values, "backtest = { origins = [2003], horizon = 18 }").forecast["c"].backtest.trials[0]
    then = run(values[:48], f'until = "2005-06"\n{QUICK}').forecast["c"]
    assert (trial.origin, then.method) == ("2003-12", "combined")
    assert trial.quantiles["forecast"] == pytest.approx(then.quantiles, rel=0.02)


def test_data_from_the_model_get_the_models_own_calibrated_forecast():
    decay = model_text({"C": 1e5}, {"k": 0.2}, ["C ->: k*C"])
    means, quantiles, outcomes, alone = -np.diff(1e5 * np.exp(-0.2 * np.arange(73) / 12)), [], [], 0
    for seed in range(20):
        values = np.random.default_rng(seed).negative_binomial(50, 50 / (50 + means))
        found = run(values[:48], f"until = 2005\n{QUICK}", model=decay, fit='estimate = ["k"]\nstarts = 1').forecast[
            "c"
        ]
        quantiles, outcomes = [*quantiles, found.quantiles], [*outcomes, values[48:]]
        alone += found.method == "model"
    held = score(np.hstack(quantiles), np.hstack(outcomes))
    assert alone >= 18
    assert (held.coverage_50, held.coverage_95) == (pytest.approx(0.5, abs=0.07), pytest.approx(0.95, abs=0.03))


def test_a_model_that_explains_the_data_gets_the_weight_and_foresees_the_turn():
    outbreak = model_text({"S": 1e5, "I": 20}, {"k": 0.6}, ["S -> I: k*S*I/1e5", "I ->: 0.3*I"], "week")
    Path("m.toml").write_text(outbreak)
    means = np.diff(hp.simulate(hp.load_model("m.toml"), np.arange(41), flows=True).flows["f0"])
    days = (datetime.date(2021, 1, 4) + datetime.timedelta(7 * i) for i in range(24))
    values = np.random.default_rng(0).poisson(means)
    Path("d.csv").write_text("week,cases\n" + "".join(f"{day},{n}\n" for day, n in zip(days, values, strict=False)))
    found = run(None, 'until = 2021-10-10\nmethod = "combined"', model=outbreak).forecast["c"]
    assert found.weights["model_with_reporting"] > 0.95
    assert found.quantiles[3] == pytest.approx(means[24:], rel=0.15)


def test_a_model_that_the_data_contradict_loses_its_weight():
    shrinking = model_text({"C": 1000}, {"k": 1000}, ["-> C: k*exp(-0.8*t)"])
    found = run(drifting(96), QUICK, model=shrinking).forecast["c"]
    assert found.weights["statistical"] > 0.8
    assert found.quantiles[3, :12].sum() == pytest.approx(drifting(96)[-12:].sum(), rel=0.2)


def test_a_combined_forecast_outlives_a_model_that_fails_ahead():
    doses = model_text({"C": 27_000}, {"k": 6000}, ["C ->: k"])
    found = run(np.full(48, 500), 'method = "combined"', model=doses)
    assert "model_failed" in codes(found) and found.forecast["c"].weights == {"statistical": 1}
    assert found.forecast["c"].by_year[2008][3] == pytest.approx(6000, rel=0.03)
    assert hp.write_report(found, "out").exists()
    with pytest.raises(ComputationError):
        run(None, 'method = "model"', model=doses)


def test_a_combined_forecast_outlives_a_fit_that_fails(monkeypatch):
    def fail(*_):
        raise ComputationError("the fit did not converge")

    monkeypatch.setattr("hepidemic.study.steps.fit.fit_study", fail)
    found = run(np.full(36, 500), 'method = "combined"')
    assert found.fit is None and codes(found) >= {"model_failed", "steps_not_run"}
    assert found.to_dict()["forecast"]["c"]["by_year"]["2003"]["0.5"] == pytest.approx(6000, rel=0.03)
    with pytest.raises(ComputationError):
        run()


@pytest.mark.parametrize("kind", ["incidence", "cumulative"])
def test_excluded_periods_touch_neither_the_fit_nor_the_forecast(kind):
    values, found = np.full(36, 100), []
    for shock in (100, 3):
        values[[7, 30, 31, 32]] = shock
        data = f'kind = "{kind}"\nexclude = ["2000-08", {{ from = "2002-07", until = "2002-09" }}]'
        found.append(run(values.cumsum() if kind == "cumulative" else values, 'method = "combined"', data))
    assert (found[1].fit.observations, found[1].fit.parameters["k"]) == (32, pytest.approx(1200))
    np.testing.assert_equal(*(each.forecast["c"].quantiles for each in found))


def test_a_shock_at_the_end_is_pointed_out():
    assert "recent_shock" in codes(run(np.r_[drifting(59), 20], QUICK))
    assert "recent_shock" not in codes(run(drifting(60), QUICK))


@pytest.mark.parametrize("count", [1, 5, 30])
def test_a_short_series_is_forecast_and_labelled_untested(count):
    monthly(drifting(count))
    found = run(None, 'method = "combined"', 'period = "month"')
    written = found.to_dict()["forecast"]["c"]
    assert "forecast_untested" in codes(found) and not written["tested"] and "untested" in written["trust"]
    assert written["quantiles"]["0.025"][0] < drifting(count + 1)[-1] < written["quantiles"]["0.975"][0]


def test_the_report_shows_the_record_and_writes_the_hub_table():
    found = run(drifting(84), "until = 2008\nbacktest = { origins = 3 }")
    page, forecast = hp.write_report(found, "out").read_text(encoding="utf-8"), found.forecast["c"]
    assert [trial.origin for trial in forecast.backtest.trials] == ["2003-12", "2004-12", "2005-12"]
    assert all(text in page for text in ("In 3 back-tests", "Exponential smoothing", "The model alone", "Weight %"))
    with Path("out/tables/forecast-hub.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 24 * 7
    assert rows[10] == {
        "model_id": "hepidemic-forecast",
        "origin_date": "2006-12-31",
        "target": "c",
        "horizon": "2",
        "location": "all",
        "target_end_date": "2007-02-28",
        "output_type": "quantile",
        "output_type_id": "0.5",
        "value": str(forecast.quantiles[3, 1]),
    }


def record(miss_from=99, baseline_width=2.0, origins=4):
    """Forecasts of a constant 100, which go wrong from some horizon on."""
    periods, band = Series("c", "month", 24_000.0 + np.arange(36), np.full(36, 100.0)), np.arange(-3, 4)[:, None]
    own, other = 100 + band + 50 * (np.arange(1, 37) >= miss_from), np.tile(100 + baseline_width * band, 36)
    return Backtest((Trial(periods, {"forecast": own, "ets": other, "seasonal_naive": other}),) * origins)


def test_trust_ends_where_the_record_fails():
    assert [each.trusted for each in (record(), record(13), record(1), record(99, 0.5), record(origins=2))] == [
        36,
        12,
        0,
        0,
        0,
    ]
    assert "up to 1 year ahead" in record(13).verdict and "held only 0%" in record(13).verdict
    assert [notice.code for notice in record().warnings("c")] == []
    (warning,) = record(baseline_width=0.5).warnings("c")
    assert warning.code == "baseline_better" and "exponential smoothing by 50%" in warning.message


def test_good_later_months_do_not_hide_a_band_that_failed_in_the_first():
    """Two of the first 3 months are missed: 33% held there, but 83% of the first year and 94% of all."""
    (trial, *_) = record().trials
    missed = trial.quantiles["forecast"] + 3.5 * (np.arange(36) < 2)
    found = Backtest((Trial(trial.periods, {**trial.quantiles, "forecast": missed}),) * 4)
    assert found.score("forecast", 1, 12).coverage_95 == pytest.approx(10 / 12)
    assert found.trusted == 0
    assert "not earned trust" in found.verdict and "only 33% of the reports in months 1 to 3" in found.verdict


def test_the_verdict_names_a_trusted_group_that_a_baseline_won():
    (trial, *_) = record().trials
    sharp = np.where(np.arange(36) < 3, 100.0, trial.quantiles["ets"])
    found = Backtest((Trial(trial.periods, {**trial.quantiles, "ets": sharp}),) * 4)
    assert found.trusted == 36
    assert "though exponential smoothing did clearly better in months 1 to 3" in found.verdict
    assert "though" not in record().verdict


@pytest.mark.parametrize(
    ("years", "expected"), [(3, []), (4, [2, 2.5, 3, 3.5]), (8, [3, 4, 5, 6, 7]), (17, [8, 10, 12, 14, 16])]
)
def test_origins_are_spread_over_the_later_data(years, expected):
    series = Series("c", "month", np.arange(12.0 * years), np.ones(12 * years))
    assert [origin / 12 for origin in rolling_origins(series, 5)] == expected


@pytest.mark.parametrize(
    ("forecast", "data", "message"),
    [
        ('holidays = ["eastre"]', "", 'Did you mean "easter"'),
        ("holidays = [[2000-04-23, 2001-04-15]]", "", "no date between 2001-04-15"),
        ("breaks = [1990]", "", "break at 1990 lies outside"),
        ("breaks = { d = [2001] }", "", 'no series "d"'),
        ('breaks = ["soon"]', "", "not a calendar time"),
        ('method = "model"\nbreaks = [2001]', "", "would do nothing"),
        ("backtest = { origins = [2002] }", "", "both before and after"),
        ("backtest = { origins = 2001 }", "", r"list of times"),
        ("backtest = { horizn = 2 }", "", 'Did you mean "horizon"'),
        ("", "exclude = [{ from = 2002, until = 2000 }]", "before from"),
        ("", "exclude = [2000, 2001, 2002]", "every value is excluded"),
    ],
)
def test_bad_settings_are_explained(forecast, data, message):
    with pytest.raises(hp.InputError, match=message):
        run(np.full(36, 100), forecast, data)


def test_each_region_and_series_gets_its_own_record():
    rows = "".join(f"{2000 + i},{region},{n}\n" for region in "AB" for i, n in enumerate(drifting(12, ord(region))))
    Path("d.csv").write_text(f"year,region,cases\n{rows}")
    rows = "".join(f"{year},{region},{n}\n" for region in "AB" for year, n in ((2009, 47), (2010, 52), (2011, 55)))
    Path("e.csv").write_text(f"year,region,cases\n{rows}")
    survey = '[data.s]\nfile = "e.csv"\nby = "region"\nkind = "prevalence"\nobserve = "C / 1e5"\nnoise = "binomial"'
    found = run(None, 'method = "combined"\nbacktest = { origins = 3 }', f'by = "region"\n{survey}\nsample_size = 1000')
    for each in found.regions.values():
        assert [trial.origin for trial in each.forecast["c"].backtest.trials] == ["2006", "2008", "2010"]
        assert [trial.origin for trial in each.forecast["s"].backtest.trials] == ["2010"]
        assert (each.forecast["s"].method, "not_combined" in codes(each)) == ("model", True)
    hp.write_report(found, "out")
    with Path("out/tables/forecast-hub.csv").open(encoding="utf-8-sig") as file:
        assert {(row["location"], row["target"]) for row in csv.DictReader(file)} == {
            (r, s) for r in "AB" for s in "cs"
        }

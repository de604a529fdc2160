"""Whole studies: calendars, forecasts, scenarios, regions and `new`."""

import datetime
import math
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from support import MODEL_M, codes, model_text, shared

import hepidemic as hp
from hepidemic.report.outline import sections_of


def study(text, model, **files):
    for name, content in {
        "m.toml": model,
        "s.toml": f'model = "m.toml"\n{text}',
        **{f"{k}.csv": v for k, v in files.items()},
    }.items():
        Path(name).write_text(content, encoding="utf-8")
    return hp.run_study("s.toml")


def carriers(unit="year"):
    return model_text({"C": 1000}, {"tau": 0}, ["C ->: tau*C"], unit)


def scenario(changes, model=None, until=2029):
    found = study(
        f"start = 2000\n[forecast]\nuntil = {until}\n[scenarios.a]\nchanges = [{changes}]", model or carriers()
    )
    return found.to_dict()["scenarios"]


pytestmark = pytest.mark.usefixtures("here")


@pytest.mark.parametrize(("unit", "rate"), [("year", 2), ("month", 1 / 6), ("day", 0.5 / 91), ("week", 0.5 / 13)])
@pytest.mark.parametrize("end", ["2020.25", '"2020-04"', "2020-04-01"])
def test_a_quarter_of_treatment_in_every_unit_and_spelling(unit, rate, end):
    found = scenario(f'{{ parameter = "tau", to = {rate}, from = 2020, until = {end} }}', carriers(unit))
    assert (found["a"]["final"]["C"], found["a"]["totals"]["f0"]) == pytest.approx((606.5307, 393.4693), abs=1e-3)
    assert found["baseline"]["final"]["C"] == 1000


def test_times_multiplies_in_any_order_and_until_is_through_the_year():
    changes = [
        '{ parameter = "tau", times = 3, from = 2001 }',
        '{ parameter = "tau", to = 0.1 }',
        '{ parameter = "tau", times = 0.5, from = 2002 }',
    ]
    for order in (changes, changes[::-1]):
        assert scenario(", ".join(order), until=2002)["a"]["final"]["C"] == pytest.approx(1000 * math.exp(-0.55))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ('{ parameter = "tau", to = 1, from = 2010 }, { parameter = "tau", to = 2, from = 2020 }', "overlap"),
        ('{ parameter = "tau", to = 1, from = 2040 }', "outside the run"),
        ('{ parameter = "tau", to = 1, from = 2020, until = 2020 }', "ends before"),
        ('{ parameter = "tau", to = 1, times = 2 }', "exactly one"),
        ('{ parameter = "tao", to = 1 }', 'Did you mean "tau"'),
        ('{ parameter = "C", to = 1 }', "only parameters"),
        ('{ parameter = "tau", to = 1, form = 2020 }', 'Did you mean "from"'),
        ('{ parameter = "tau", to = 1, from = "2020-13" }', "not a date"),
    ],
)
def test_a_bad_change_gets_a_message_not_a_number(changes, words):
    with pytest.raises(hp.InputError) as error:
        scenario(changes)
    assert words in str(error.value)
    assert error.value.place.startswith("s.toml, scenarios.a")


INFLOW = model_text({"X": 0}, {"k": 50}, ["-> X: k"])
FIT = '[data.c]\nfile = "d.csv"\nobserve = "f0"\nnoise = "poisson"\n[fit]\nestimate = ["k"]\n'


def test_a_forecast_holds_the_estimates_uncertainty_and_the_noise():
    """A Poisson count with a gamma rate is negative binomial."""
    text = (
        f"{FIT}draws = 8000\n[forecast]\nuntil = 2003\n[scenarios.half]\nchanges = "
        f'[{{ parameter = "k", times = 0.5, from = 2002 }}]'
    )
    found = study(text, INFLOW, d="year,cases\n2000,420\n2001,380\n").to_dict()
    assert found["forecast"]["c"]["starts"] == ["2002-01-01", "2003-01-01"]
    for level, values in found["forecast"]["c"]["quantiles"].items():
        assert values == pytest.approx([stats.nbinom.ppf(float(level), 800, 2 / 3)] * 2, abs=3)
    assert found["scenarios"]["half"]["totals"]["f0"] == pytest.approx(
        0.75 * found["scenarios"]["baseline"]["totals"]["f0"]
    )


def test_a_parameter_that_varied_goes_on_drifting():
    counts = "".join(f"{2000 + i},{round(1e6 * math.exp(0.1 * (i % 2)))}\n" for i in range(9))
    found = (
        study(
            f'{FIT}vary = {{ k = "year" }}\n[forecast]\nuntil = 2012\nmethod = "model"',
            INFLOW,
            d=f"year,cases\n{counts}",
        )
        .forecast["c"]
        .quantiles
    )
    assert np.log(found[[0, 3, 6], -1] / 1e6) == pytest.approx([-0.392, 0, 0.392], abs=0.04)


def test_weeks_are_equally_long_in_a_yearly_model():
    rows = "".join(f"{datetime.date(2021, 1, 4) + datetime.timedelta(7 * i)},70\n" for i in range(20))
    assert study(FIT, INFLOW, d=f"week,cases\n{rows}").fit.fitted["c"] == pytest.approx(70)


def test_a_study_can_add_a_reporting_fraction_and_carries_it_to_r0():
    rows = "".join(
        f"{2000 + i},{n}\n"
        for i, n in enumerate(np.diff(hp.simulate(*_big_m(), flows=True).flows["progression"] * 0.3).round())
    )
    text = (
        'population = 1e8\n[parameters]\nseen = 0.5\n[data.c]\nfile = "d.csv"\nobserve = "seen * '
        'progression"\nnoise = "poisson"\n'
        '[fit]\nestimate = ["beta", "seen"]\nderive = ["1/seen"]\n[analysis]\nalgebra_seconds = '
        '0\n[compare.fixed]\nestimate = ["beta"]\n'
        '[sensitivity]\nsamples = 50\noutputs = ["r0", "C / N"]\nranges = { tau = [0.01, 1], phi = [1, 2] }\n'
    )
    found = study(text, MODEL_M, d=f"year,cases\n{rows}")
    beta, r0 = found.fit.estimates["beta"], found.fitted_r0.r0_interval
    assert (found.fit.parameters["seen"], found.analysis.r0) == pytest.approx((0.3, 1.5), rel=0.01)
    assert [r0.low, r0.high] == pytest.approx([beta.low * 1.5e9, beta.high * 1.5e9], rel=0.01)
    assert next(iter(found.comparison.models)) == "main"
    assert found.to_dict()["sensitivity"]["C / N"]["tau"]["prcc"] < -0.9
    assert "unused_parameter" not in codes(found)
    assert set(found.to_frame()["step"]) == {"fit", "analysis", "comparison", "sensitivity"}
    assert hp.run_study("s.toml", only=["analysis"]).to_dict().keys() & {"fit", "analysis", "sensitivity"} == {
        "fit",
        "analysis",
    }


def _big_m():
    from hepidemic.model import parse_model

    return parse_model(MODEL_M), range(31), {"S": 999e5, "C": 1e5, "pi": 1e6, "beta": 1e-9}


def test_regions_run_apart_and_one_failure_stops_no_other():
    levels = {
        "North": [100, 200, 400],
        "South": [30, 20, 10],
        "East": [50, 60, 70],
        "Empty": [0, 0, 0],
        "Unlisted": [1, 2, 3],
    }
    rows = "".join(f"{2000 + i},{name},{n}\n" for name, counts in levels.items() for i, n in enumerate(counts))
    people = "place,year,population\n" + "".join(
        f"{name},{year},{1000 + year % 2}\n" for name in list(levels)[:4] for year in (2000, 2001)
    )
    model = model_text({"S": 1, "I": 0}, {"k": 0.1}, ["=> I: k*S"])
    text = 'population = "p.csv"\n' + FIT.replace("observe", 'by = "place"\nobserve') + 'vary = { k = "year" }'
    found = study(text, model, d=f"year,place,cases\n{rows}", p=people)
    assert list(found.regions["North"].by_year["k"].values()) == pytest.approx([0.1, 0.2, 0.4])
    assert found.failed_regions.keys() == {"Empty", "Unlisted"}
    assert [each.median for each in found.across_regions["k"].by_year.values()] == pytest.approx([0.05, 0.06, 0.07])
    assert found.trends["k"].curves["linear"].coefficients == pytest.approx([0.04, 0.01])
    assert "zero" in found.to_dict()["regions"]["Empty"]["error"]
    assert hp.run_study("s.toml", region="South").fit.to_dict() == found.regions["South"].fit.to_dict()
    assert "<button" in hp.write_report(found, "out").read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "value"),
    [
        ("shen2015", "hcv_cases"),
        ("zhang2015", "hbv_cases"),
        ("wang2020", "hcv_cases"),
        ("jia2019", "hcv_cases"),
        ("sunday_groups", "hcv_cases"),
    ],
)
def test_a_new_study_runs_as_it_is_and_follows_the_data(model, value):
    made = hp.new_study(
        shared("data/china_province_annual.csv"),
        model=model,
        population=2.54e7,
        out="a/s.toml",
        value=value,
        where={"province": "Gansu"},
    )
    found = hp.run_study(made, only=["forecast"])
    assert np.abs(found.fit.fitted["cases"] / made.series.values - 1).mean() < 0.1
    assert hp.simulate(found.study.model, [0])["N"] == pytest.approx([2.54e7])
    with pytest.raises(hp.InputError, match="exists already"):
        hp.new_study(made.series.file, model=model, population=1e6, out=made.path)


def test_new_keeps_transmission_constant_where_that_is_enough():
    counts = np.diff(hp.simulate(*_big_m(), flows=True).flows["infection"]).round()
    Path("d.csv").write_text("year,cases\n" + "".join(f"{1990 + i},{n:.0f}\n" for i, n in enumerate(counts)))
    Path("m.toml").write_text(MODEL_M.replace("value = 1e-4", "value = 3e-4"))
    made = hp.new_study("d.csv", model="m.toml", population=1e8, out="s.toml")
    assert (made.choices.vary, hp.run_study(made, only="fit").fit.parameters["beta"]) == (
        {},
        pytest.approx(1e-9, rel=0.01, abs=0),
    )


def test_a_change_that_no_flow_feels_is_flagged():
    known = model_text({"C": "C0"}, {"tau": 0.1, "C0": 1000}, ["C ->: tau*C"])
    text = 'start = 2000\n[forecast]\nuntil = 2005\n[scenarios.a]\nchanges = [{{ parameter = "{}", times = 2 }}]'
    assert "change_cannot_act" in codes(study(text.format("C0"), known))
    assert "change_cannot_act" not in codes(study(text.format("tau"), known))


def test_the_yearly_r0_is_for_the_population_that_the_analysis_states():
    """R0 is beta S / gamma, with the S of `at`."""
    sis = model_text({"S": 1e5, "I": 100}, {"b": 1e-5, "g": 1}, ["S => I: b*S*I", "I -> S: g*I"], infected=["I"])
    text = FIT.replace('["k"]', '["b"]') + 'vary = { b = "year" }\n[analysis]\nat = { S = 3e5 }\nalgebra_seconds = 0'
    found = study(text, sis, d="year,cases\n2000,110\n2001,130\n2002,120\n")
    wanted = {year: 3e5 * found.fit.estimates[f"b[{year}]"].value for year in (2000, 2001, 2002)}
    assert {year: each.value for year, each in found.fitted_r0.r0_by_year.items()} == pytest.approx(wanted)
    assert found.by_year["r0"] == pytest.approx(wanted)


def test_the_map_of_regional_rates_leaves_out_a_year_that_is_partly_reported():
    """Two months of 2002 would look like a fall by five sixths."""
    rows = "".join(f"{2000 + i // 12}-{i % 12 + 1:02},{place},10\n" for i in range(6, 26) for place in "AB")
    text = 'population = 1e5\n[data.c]\nfile = "d.csv"\nby = "place"\nobserve = "f0"\n[analysis]'
    found = study(text, carriers(), d=f"month,place,cases\n{rows}")
    figure = next(block for block in sections_of(found)[0].blocks if getattr(block, "name", "") == "regions-rates")
    assert figure.drawing["data"]["values"] == [{"region": place, "year": 2001, "value": 120} for place in "AB"]


def test_a_study_is_told_of_its_own_keys_and_not_of_a_commands_options():
    with pytest.raises(hp.InputError) as refusal:
        study(FIT, INFLOW, d="date,cases\n01/02/2020,5\n03/04/2020,6\n05/06/2021,9\n")
    assert 'the key dates = "day-first" or the key dates = "month-first"' in refusal.value.hint
    found = study(FIT, INFLOW, d="year,sex,cases\n2000,F,5\n2000,M,6\n2001,F,7\n2001,M,8\n")
    assert "the key where or the key by" in next(each.message for each in found.warnings if each.code == "rows_added")

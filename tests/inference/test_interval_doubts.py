"""Intervals that would mislead, and failures that must not pass in silence."""

import numpy as np
import pytest
from scipy import optimize, stats
from support import codes, model, yearly

import hepidemic as hp
from hepidemic.inference import FitOptions, Observation, fit
from hepidemic.inference.comparison import compare

METHODS = ["laplace", "profile", "bootstrap"]


def fitted(counts, rate="k", noise="poisson", intervals="laplace", dispersion=None, **parameters):
    parameters = parameters or {"k": {"value": 100, "range": [0.01, 1e4], "scale": "log"}}
    data = {"cases": Observation(yearly(counts), "f0", noise, dispersion=dispersion)}
    options = FitOptions(intervals=intervals, starts=4, draws=200)
    return fit(model({"C": 0}, parameters, [f"-> C: {rate}"]), data, list(parameters), options, workers=1)


def test_a_bound_on_one_unknown_gives_the_other_its_profile_interval():
    """The counts fall, but the slope cannot: so the level's upper end is that of a plain Poisson mean."""
    counts, middles = np.array([110, 105, 100, 95, 90]), np.arange(5) + 0.5
    found = fitted(counts, "k + s * t", k={"value": 90, "range": [1, 500]}, s={"value": 1, "range": [0, 50]})

    def rise(level):
        def loss(slope):
            return -stats.poisson.logpmf(counts, level + slope * middles).sum()

        best = optimize.minimize_scalar(loss, bounds=(0, 50), method="bounded").fun
        return best + stats.poisson.logpmf(counts, 100).sum() - stats.chi2.ppf(0.95, 1) / 2

    ends = optimize.brentq(rise, 50, 100), optimize.brentq(rise, 100, 150)
    assert (found.estimates["k"].low, found.estimates["k"].high) == pytest.approx(ends, rel=1e-3)
    assert found.intervals == "profile"
    assert "intervals_profiled" in codes(found)
    assert ("draws_approximate" in codes(found)) == (found.sample.method == "laplace")


def test_the_interval_of_beta_where_reporting_ends_on_its_bound():
    """The ends are those of the reported case's own profile."""
    sis = model(
        {"S": 99000, "I": {"value": 1000, "range": [10, 50000], "scale": "log"}},
        {"beta": {"value": 0.3, "range": [0.01, 2]}, "rho": {"value": 0.5, "range": [0.01, 1]}},
        ["S => I: beta * S * I / (S + I)", "I -> S: 0.25 * I"],
    )
    data = {"cases": Observation(yearly([148, 161, 155, 180, 171, 199, 190, 215, 208, 231]), "rho * f0")}
    found = fit(sis, data, ["rho", "I", "beta"], FitOptions(starts=4, draws=100), workers=1)
    assert (found.estimates["beta"].low, found.estimates["beta"].high) == pytest.approx((0.279, 0.549), abs=1e-3)
    assert "draws_approximate" in codes(found)


def test_a_regular_fit_keeps_the_normal_approximation_and_has_no_warning():
    found = fitted([93, 110, 104, 88, 105])
    assert (found.intervals, codes(found)) == ("laplace", set())
    assert found.estimates["k"].high == pytest.approx(100 * np.exp(1.96 / np.sqrt(500)), rel=1e-4)


@pytest.mark.parametrize("intervals", METHODS)
@pytest.mark.parametrize("noise", ["normal", "lognormal", "chi_square", "poisson", "negative_binomial"])
def test_equal_counts_are_warned_of(noise, intervals):
    found = fitted([150] * 10, noise=noise, intervals=intervals)
    assert found.estimates["k"].value == pytest.approx(150)
    assert "no_scatter" in codes(found)


@pytest.mark.parametrize(
    ("values", "dispersion", "warns"),
    [
        (100.5 + 3.3 * np.arange(8), None, True),
        (np.round(1000 + 33.3 * np.arange(8)), None, True),
        (100.5 + 3.3 * np.arange(8), 10, False),
        ([100, 112, 99, 118, 109, 125, 113, 131], None, False),
    ],
)
def test_values_on_a_line_are_warned_of_where_they_set_the_noise(values, dispersion, warns):
    found = fitted(values, "k + s * t", "normal", dispersion=dispersion, k=90, s=1)
    assert ("no_scatter" in codes(found)) == warns


def test_a_profile_that_ends_where_the_model_fails_says_so():
    found = fitted([93, 110, 104, 88, 105], "k + 0.001 * sqrt(103 - k)", k={"value": 90, "range": [1, 200]})
    assert found.estimates["k"].high is None
    assert "profile_unfinished" in codes(found)


def test_a_few_draws_that_fail_are_counted():
    found = fitted([93, 110, 104, 88, 105], "k + 0.001 * sqrt(110 - k)", k={"value": 90, "range": [1, 200]})
    lost = (found.draws["k"] > 110).sum()
    assert lost
    assert any(f"in {lost} of the 200 draws" in each.message for each in found.warnings if each.code == "draws_failed")


def test_a_second_optimum_is_reported_beside_an_unknown_that_does_nothing():
    found = fitted([93, 110, 104, 88, 105], "1 + (k - 20)^2", k={"value": 12, "range": [1, 40]}, idle=1)
    assert {"other_optimum", "not_identified"} <= codes(found)


def test_a_comparison_passes_on_doubts_about_a_rival():
    counts = [93, 110, 104, 88, 105]
    found = compare({"free": fitted(counts), "held": fitted(counts, k={"value": 50, "range": [1, 90]})})
    assert [each.message[:19] for each in found.warnings if each.code == "compared_fit_doubtful"] == [
        "The ranking of held"
    ]


def test_a_derived_value_that_some_draws_lack_says_so(here):
    (here / "m.toml").write_text(
        'time_unit = "year"\ncompartments.C = 0\nparameters.k = 90\nflows.f = { to = "C", total = "k" }'
    )
    (here / "d.csv").write_text("year,n\n2001,93\n2002,110\n2003,97\n")
    (here / "s.toml").write_text(
        'model = "m.toml"\ndata.n = { file = "d.csv", observe = "f", noise = "poisson" }\n'
        'fit = { estimate = ["k"], derive = ["sqrt(k - 90)"] }'
    )
    found = hp.run_study("s.toml", workers=1)
    lost = (found.fit.draws["k"] < 90).sum()
    assert f"no value in {lost} of 1000" in next(n.message for n in found.warnings if n.code == "draws_undefined")

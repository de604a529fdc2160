"""Fits, against closed forms, SciPy and NIST's certified values."""

import re

import numpy as np
import pytest
from scipy import optimize, stats
from support import codes, model, reference, shared, yearly

import hepidemic as hp
from hepidemic import FitOptions, Observation
from hepidemic.inference.noise import NOISES

COUNTS = [120, 90, 110, 80, 100]


def inflow(
    values=COUNTS,
    noise="poisson",
    rate="k",
    parameters=None,
    kind="incidence",
    estimate=None,
    seed=1,
    workers=None,
    **options,
):
    """Fit a constant inflow."""
    parameters = parameters or {"k": 50}
    data = {"cases": Observation(yearly(values, kind), "f0", noise)}
    known = model({"X": 0}, parameters, [f"-> X: {rate}"])
    return hp.fit(known, data, estimate or list(parameters), FitOptions(**options), seed=seed, workers=workers)


@pytest.mark.parametrize(
    ("values", "kind"),
    [(COUNTS, "incidence"), (np.cumsum(COUNTS), "cumulative"), ([120, np.nan, 320, 400, 500], "cumulative")],
)
def test_running_totals_are_differenced(values, kind):
    k = inflow(values, kind=kind, intervals="profile").estimates["k"]
    assert (k.value, k.standard_error, k.low, k.high) == pytest.approx((100, 4.472, 91.49, 109.02), abs=0.01)


def test_a_missing_period_is_not_a_zero():
    assert inflow([120, np.nan, 90]).estimates["k"].value == pytest.approx(105)
    assert inflow([120, 0, 90]).estimates["k"].value == pytest.approx(70)


def test_criteria_follow_one_convention():
    normal, poisson = inflow(noise="least_squares"), inflow()
    assert (normal.log_likelihood, normal.aic, normal.aicc, normal.bic) == pytest.approx(
        (-20.3405, 44.6810, 50.6810, 43.8998), abs=1e-4
    )
    ranking = hp.compare({"normal": normal, "poisson": poisson})
    assert list(ranking.models) == ["poisson", "normal"]
    assert ranking.models["poisson"].aic_weight == pytest.approx(1 / (1 + np.exp((44.2304 - 44.6810) / 2)), abs=1e-4)
    with pytest.raises(hp.InputError, match="different data"):
        hp.compare({"all": poisson, "some": inflow(COUNTS[:4])})


def test_a_larger_nested_model_that_fits_worse_is_flagged():
    both = {"a": 50, "b": 0}
    small = inflow(rate="a + b*t", parameters=both, estimate=["a"])
    assert "nested_fits_worse" not in codes(
        hp.compare({"small": small, "large": inflow(rate="a + b*t", parameters=both)})
    )
    large = inflow(rate="a + b*t", parameters=both, bounds={"b": [5, 9]})
    assert "nested_fits_worse" in codes(hp.compare({"small": small, "large": large}))


@pytest.mark.parametrize("size", [0.01, 2, 40, 1e4])
def test_the_negative_binomial_is_scipys(size):
    data, noise = np.array([0.0, 1, 10, 300]), NOISES["negative_binomial"]
    found = noise.log_likelihood(data, np.full((1, 4), 10.0), np.full((1, 1), size))
    assert found[0] == pytest.approx(stats.nbinom.logpmf(data, size, size / (size + 10)), rel=1e-9)
    assert noise.sample(np.random.default_rng(0), np.full(200_000, 10.0), np.array(2.0)).var() == pytest.approx(
        60, rel=0.03
    )


LIKELIHOODS = {
    "poisson": lambda y, mean, d: stats.poisson.logpmf(y, mean),
    "negative_binomial": lambda y, mean, d: stats.nbinom.logpmf(y, d, d / (d + mean)),
    "normal": lambda y, mean, d: stats.norm.logpdf(y, mean, d),
    "lognormal": lambda y, mean, d: stats.lognorm.logpdf(y, d, scale=mean),
    "chi_square": lambda y, mean, d: -((y - mean) ** 2) / mean,
}


@pytest.mark.parametrize("noise", LIKELIHOODS)
def test_each_noise_finds_the_optimum_that_scipy_does(noise):
    """The count in year i is C(0) (exp(-k i) - exp(-k (i + 1))), from a start two years before the data."""
    data, edges = np.array([310.0, 190, 240, 120, 130, 60, 75, 31]), np.arange(2, 11)

    def loss(x):
        return -LIKELIHOODS[noise](data, -np.diff(np.exp(x[0] - np.exp(x[1]) * edges)), np.exp(x[2])).sum()

    best = optimize.minimize(
        loss, [7.7, -1.3, 1], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-12, "maxfev": 9000}
    )
    found = hp.fit(
        model({"C": 100}, {"k": 1}, ["C ->: k*C"]),
        {"c": Observation(yearly(data), "f0", noise)},
        ["C", "k"],
        start=1998,
    )
    assert list(found.parameters.values()) == pytest.approx(np.exp(best.x[:2]), rel=1e-5)
    if noise != "chi_square":
        assert found.log_likelihood == pytest.approx(-best.fun, abs=1e-6)


def test_a_survey_settles_what_cases_alone_cannot():
    known = model({"C": 300}, {"k": 0.1}, ["-> C: k*C", "C ->: k*C"])
    data = {"cases": Observation(yearly(COUNTS), "f0", "poisson")}
    alone = hp.fit(known, data, ["k", "C"])
    assert [each.identified for each in alone.estimates.values()] == [False, False]
    assert (alone.estimates["k"].low, alone.combinations) == (None, ("k * C",))
    assert alone.derive("k").low is None
    product = alone.derive("k * C")
    assert (product.value, product.low, product.high) == pytest.approx((100, 91.5, 109), abs=1.5)
    data["survey"] = Observation(yearly([np.nan, 40], "prevalence"), "C / 10000", "binomial", sample_size=800)
    both = hp.fit(known, data, ["k", "C"])
    assert both.parameters == pytest.approx({"k": 0.2, "C": 500})
    assert both.log_likelihood == pytest.approx(
        stats.poisson.logpmf(COUNTS, 100).sum() + stats.binom.logpmf(40, 800, 0.05)
    )


@pytest.mark.parametrize("intervals", ["laplace", "profile", "bootstrap", "mcmc"])
def test_a_sum_is_named_whichever_intervals_are_asked_for(intervals):
    found = inflow(
        rate="a + b",
        parameters={"a": 30, "b": 60},
        intervals=intervals,
        draws=100,
        bounds={"a": [0, 200], "b": [0, 200]},
    )
    assert found.combinations == ("a + b",)
    assert all((e.identified, e.low, e.high) == (False, None, None) for e in found.estimates.values())


def test_a_plateau_leaves_one_side_open():
    """The rate is 102 k / (1 + k), so any large k fits."""
    k = inflow(rate="102*k/(1 + k)", parameters={"k": 3}).estimates["k"]
    assert (k.value, k.high, k.identified) == (pytest.approx(50), None, False)
    assert k.low < 50


def test_a_bound_is_reported_and_is_never_an_interval():
    found = inflow(bounds={"k": [10, 95]})
    k = found.estimates["k"]
    assert (k.value, k.high, k.on_bound, k.identified) == (pytest.approx(95), None, True, False)
    assert found.draws["k"].max() <= 95


def test_a_badly_scaled_fit():
    known = model({"C": 1e6}, {"beta": 1e-11}, ["-> C: beta*1.3e9*C", "C ->: 0.02*C"])
    data = {"c": Observation(yearly([39372.86, 40128.09, 40897.82, 41682.30, 42481.84]), "f0", "least_squares")}
    assert hp.fit(known, data, ["beta"]).estimates["beta"].value == pytest.approx(3e-11, rel=1e-6, abs=0)


def test_many_starts_leave_a_false_valley():
    waves = np.diff(100 * np.arange(13) - 60 / 2.2 * np.cos(2.2 * np.arange(13))).round()
    found = inflow(waves, rate="100 + 60*sin(w*t)", parameters={"w": {"value": 0.4, "range": [0.1, 3]}})
    assert found.parameters["w"] == pytest.approx(2.2, abs=0.01)
    assert found.starts_agreeing < found.starts


def test_yearly_values_free_and_smoothed():
    free = inflow(vary={"k": "year"})
    assert {name: each.value for name, each in free.estimates.items()} == pytest.approx(
        {f"k[{2000 + i}]": y for i, y in enumerate(COUNTS)}
    )
    best = optimize.minimize(
        lambda x: (np.exp(x) - COUNTS * x).sum() + (np.diff(x) ** 2).sum() / 2 / 0.05**2, np.log(COUNTS), tol=1e-10
    )
    assert [e.value for e in inflow(vary={"k": hp.Vary(0.05)}).estimates.values()] == pytest.approx(
        np.exp(best.x), rel=1e-5
    )


def test_the_smoothness_is_recovered():
    random = np.random.default_rng(3)
    data = random.poisson(5000 * np.exp(np.cumsum(random.normal(0, 0.1, 40))))
    assert inflow(data, vary={"k": hp.Vary(True)}, starts=2).problem.steps["k"] == pytest.approx(
        np.diff(np.log(data)).std(), rel=0.1
    )


def test_the_instant_of_a_jump_can_be_estimated():
    found = inflow(
        [100, 100, 130, 200, 200], rate="if(t < when, 100, 200)", parameters={"when": {"value": 1.5, "range": [0, 5]}}
    )
    assert found.parameters["when"] == pytest.approx(2.7, abs=1e-5)


def test_a_constraint_holds_for_the_estimate_and_every_draw():
    found = inflow(
        rate="a + b*(t > 2)", parameters={"a": 40, "b": {"value": -5, "range": [-90, 90]}}, constraints=["a + b <= 80"]
    )
    assert found.parameters == pytest.approx({"a": 105, "b": -25}, abs=1e-4)
    assert (found.draws["a"] + found.draws["b"]).max() <= 80
    assert "on_constraint" in codes(found)


def test_a_gamma_prior_gives_the_conjugate_posterior():
    """Shape 64 and rate 0.8, with 500 cases in 5 years."""
    found = inflow(priors={"k": {"distribution": "gamma", "mean": 80, "sd": 10}}, intervals="mcmc")
    k = found.estimates["k"]
    assert k.value == pytest.approx(563 / 5.8, rel=1e-5)
    assert [k.low, k.high] == pytest.approx(stats.gamma.ppf([0.025, 0.975], 564, scale=1 / 5.8), rel=0.008)
    assert found.sampler["k"]["r_hat"] < 1.05


@pytest.mark.parametrize("intervals", ["laplace", "profile", "bootstrap", "mcmc"])
def test_normal_intervals_are_students(intervals):
    k = inflow(
        noise="normal", parameters={"k": {"value": 50, "scale": "linear"}}, intervals=intervals, draws=3000
    ).estimates["k"]
    expected = stats.t.interval(0.95, 4, 100, stats.sem(COUNTS))
    assert (k.low, k.high) == pytest.approx(expected, abs=0.05 if intervals in ("laplace", "profile") else 2.5)


def test_resamples_do_not_depend_on_the_workers_or_on_how_many_there_are():
    one, two, fewer = (
        inflow(rate="k + t", intervals="bootstrap", draws=n, workers=w).draws["k"] for n, w in ((8, 1), (8, 2), (4, 2))
    )
    assert np.array_equal(one, two)
    assert np.array_equal(one[:4], fewer)
    assert len(set(one)) == 8
    assert np.array_equal(*(inflow(intervals="bootstrap", draws=300, workers=w).draws["k"] for w in (1, 2)))


def test_diagnostics_and_their_warnings():
    found = inflow().diagnostics["cases"]
    errors = 100 * (1 - 100 / np.array(COUNTS))
    assert (found.rmse, found.r2, found.mape, found.rmspe) == pytest.approx(
        (200**0.5, 0, np.abs(errors).mean(), (errors**2).mean() ** 0.5), abs=1e-6
    )
    assert found.mape_grade == "good"
    assert codes(inflow(np.arange(100, 400, 10))) >= {"overdispersion", "autocorrelation"}
    assert not codes(inflow(np.random.default_rng(0).poisson(100, 30)))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"values": [0, 0, 0]}, "every reported value is zero"),
        ({"values": [1.5, 2, 3]}, "not a whole number"),
        ({"values": [1, 0, 3], "noise": "lognormal"}, "no logarithm"),
        ({"values": [100, 190, 185, 300], "kind": "cumulative"}, "from 190 to 185"),
        ({"rate": "k*(1 + X)^2 + 1e6*X^2"}, "fails at its starting values"),
        ({"rate": "k*X"}, "the model gives 0"),
        ({"estimate": ["kk"]}, 'Did you mean "k"'),
        ({"constraints": ["k < 1", "k > 2"]}, "no values within the bounds"),
    ],
)
def test_bad_input_says_what_to_do(options, words):
    with pytest.raises(hp.InputError) as error:
        inflow(**options)
    assert words in str(error.value)
    assert error.value.hint


def test_a_fit_that_runs_into_a_failing_model_is_no_success():
    with pytest.raises(hp.ComputationError, match="did not converge"):
        inflow(rate="k + 1e-9*sqrt(80 - k)")


@pytest.mark.slow
def test_jias_own_set_up_is_not_determined():
    counts = np.round(
        np.array(reference("jia2019.monthly.2015")) * [1.02, 0.9, 1.1, 1, 0.97, 1, 1.03, 1, 0.95, 1, 1, 1.04]
    )
    series = hp.Series("cases", "month", 12.0 * 2015 + np.arange(12), counts)
    jia = hp.load_model("jia2019")
    unknowns = [name for name in (*jia.parameters, *jia.compartments) if name not in ("mu", "beta1", "beta2", "beta3")]
    found = hp.fit(
        jia,
        {"c": Observation(series, "T", "chi_square")},
        unknowns,
        FitOptions(constraints=["rho1 + rho2 <= 1"], starts=2, draws=20),
    )
    assert len(unknowns) == 21
    assert not any(each.identified for each in found.estimates.values())
    assert codes(found) >= {"too_many_unknowns", "not_identified"}


def test_a_rate_is_determined_beside_a_forgotten_starting_size():
    known = model({"I": 200}, {"b": 1.5}, ["-> I: b*I*(1 - I/1000)", "I ->: I"])
    positive, years = np.array([38, 42, 40, 41, 39.0]), 60 + np.arange(5)
    data = {"c": Observation(yearly(positive, "prevalence"), "I/1000", "binomial", sample_size=200)}
    found = hp.fit(known, data, ["b", "I"], FitOptions(intervals="profile"), start=1940).estimates

    def best(b):  # the logistic solution, over a grid of starting shares
        level, first = 1 - 1 / b, np.geomspace(1e-13, 1, 20_000)[:, None]
        share = level / (1 + (level / first - 1) * np.exp(-(b - 1) * years))
        return stats.binom.logpmf(positive, 200, share).sum(axis=1).max()

    assert (found["b"].identified, found["I"].identified) == (True, False)
    drops = [best(found["b"].value) - best(end) for end in (found["b"].low, found["b"].high)]
    assert drops == pytest.approx([1.92, 1.92], abs=0.03)


def test_a_value_for_every_report_is_flagged_as_no_test():
    assert "flexible_fit" in codes(inflow(vary={"k": "year"}))
    assert "flexible_fit" not in codes(inflow())


NIST = {
    "Misra1a": "b1*(1-exp(-b2*x))",
    "Lanczos3": "b1*exp(-b2*x)+b3*exp(-b4*x)+b5*exp(-b6*x)",
    "Rat42": "b1/(1+exp(b2-b3*x))",
    "Rat43": "b1/(1+exp(b2-b3*x))**(1/b4)",
    "BoxBOD": "b1*(1-exp(-b2*x))",
    "MGH09": "b1*(x**2+x*b2)/(x**2+x*b3+b4)",
}


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("name", NIST)
def test_nist_certified_fits(name, start, tmp_path):
    lines = shared(f"suites/stats/nist/{name}.dat").read_text().splitlines()
    table = {
        found[1]: list(map(float, found[2].split())) for line in lines if (found := re.match(r"\s+(b\d) =(.*)", line))
    }
    (tmp_path / "d.csv").write_text(
        "t,y\n" + "".join("{1},{0}\n".format(*map(float, line.split())) for line in lines[60:] if line.strip())
    )
    known = model({"X": 0}, {key: row[start] for key, row in table.items()}, definitions={"x": "t"})
    data = {"y": Observation(hp.read_series(tmp_path / "d.csv", kind="prevalence"), NIST[name], "least_squares")}
    found = hp.fit(known, data, list(table), FitOptions(draws=20), start=0).estimates
    assert [each.value for each in found.values()] == pytest.approx([row[2] for row in table.values()], rel=1e-6)
    assert [each.standard_error for each in found.values()] == pytest.approx(
        [row[3] for row in table.values()], rel=1e-4
    )

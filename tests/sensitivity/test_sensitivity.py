"""PRCC and Sobol indices, against known values."""

import json

import numpy as np
import pytest
from support import MODEL_M, codes, model, reference, shared

import hepidemic as hp
from hepidemic.model import parse_model
from hepidemic.sensitivity.prcc import prcc


def test_degrees_of_freedom_and_a_constant_input():
    a, b = np.arange(1.0, 9), np.array([3.0, 7, 1, 5, 8, 2, 6, 4])
    found = prcc(np.column_stack([a, b, np.ones(8)]), (a / (b + 1.5))[:, None])
    assert found.prcc[:2, 0] == pytest.approx([0.911407, -0.849121], abs=1e-6)
    assert found.p[:2, 0] == pytest.approx([0.004276, 0.015631], abs=1e-6)
    assert np.isnan(found.prcc[2, 0])


def test_the_reference_sample_with_ties():
    table = np.genfromtxt(shared("suites/stats/prcc_sample.csv"), delimiter=",", names=True)
    names = ["beta", "gamma", "sigma", "mu", "coverage", "dummy"]
    found = prcc(np.column_stack([table[name] for name in names]), table["y"][:, None])
    assert found.prcc[:, 0] == pytest.approx(
        [0.8563420613, -0.9027463506, 0.0291187609, -0.3118329104, -0.9201396093, -0.0603707173]
    )
    assert found.p[:, 0] == pytest.approx([2.71e-57, 1.247e-72, 0.6861, 9.094e-06, 1.625e-80, 0.4018], rel=2e-3, abs=0)


def ishigami(**options):
    known = model({"X": 0}, dict.fromkeys("abc", 0), definitions={"y": "sin(a) + 7*sin(b)^2 + 0.1*c^4*sin(a)"})
    return hp.analyse_sensitivity(known, dict.fromkeys("abc", (-np.pi, np.pi)), ["y"], **options)


def test_sobol_indices_of_the_ishigami_function():
    found = ishigami(method="sobol", samples=16384).to_dict()["y"].values()
    for key, exact in (("first", [0.31390519, 0.44241114, 0]), ("total", [0.55758886, 0.44241114, 0.24368366])):
        assert [each[key] for each in found] == pytest.approx(exact, abs=0.01)
        assert all(each[f"{key}_low"] < value < each[f"{key}_high"] for each, value in zip(found, exact, strict=True))


def test_a_response_that_turns_is_flagged():
    found = ishigami()
    assert (found.outputs["y"].monotone["b"], "not_monotone" in codes(found)) == (False, True)


def test_shens_table_2_and_figure_5():
    ranges = dict.fromkeys(["beta1", "beta2", "beta3"], (7.6923e-12, 7.6923e-10)) | dict.fromkeys(
        ["eta", "delta", "mu", "theta", "gamma"], (0.01, 1)
    )
    shen = hp.load_model("shen2015").with_values({"Lambda": 1.56e7})
    found = hp.analyse_sensitivity(
        shen, ranges, ["r0", "equilibrium(prevalence)", "prevalence"], samples=8000, until=18
    )
    values = {text: [each["prcc"] for each in response.measures.values()] for text, response in found.outputs.items()}
    assert values["r0"][:7] == pytest.approx(reference("shen2015.prcc.r0"), abs=0.035)
    assert values["equilibrium(prevalence)"] == pytest.approx(reference("shen2015.prcc.prevalence"), abs=0.035)
    assert values["prevalence"] == pytest.approx(reference("shen2015.prcc.2021"), abs=0.07)
    assert found.below_threshold / 8000 == pytest.approx(reference("shen2015.prcc.below_threshold"), abs=0.006)
    assert codes(found) == {"below_threshold"}


def test_each_sample_has_its_own_r0_and_equilibrium_on_any_workers():
    ranges = {
        "beta": {"distribution": "log_uniform", "low": 2e-5, "high": 5e-4},
        "tau": {"distribution": "gamma", "mean": 0.03, "sd": 0.01},
    }
    one, two = (
        hp.analyse_sensitivity(parse_model(MODEL_M), ranges, ["r0", "equilibrium(C)"], samples=3000, workers=n)
        for n in (1, 2)
    )
    beta, r0 = one.inputs["beta"], 750 * one.inputs["beta"] / (0.02 + one.inputs["tau"])
    assert one.outputs["r0"].values == pytest.approx(r0)
    assert one.outputs["equilibrium(C)"].values == pytest.approx(np.maximum(0.01 / beta * (r0 - 1), 0), rel=1e-5)
    assert np.median(beta) == pytest.approx(1e-4, rel=0.01)
    assert json.dumps(one.to_dict()) == json.dumps(two.to_dict())


def test_failed_samples_are_counted():
    found = hp.analyse_sensitivity(
        model({"X": 1}, {"k": 0.1}, ["-> X: k*X^2"]), {"k": [0, 1.25]}, ["X"], samples=200, until=1
    )
    assert found.outputs["X"].failed == 40
    assert found.outputs["X"].measures["k"]["prcc"] == pytest.approx(1)
    assert "samples_failed" in codes(found)


def test_r0_is_taken_at_the_stated_population():
    closed = model({"S": 999, "I": 1, "R": 0}, {"beta": 1e-3}, ["S => I: beta*S*I", "I -> R: I"], infected=["I"])
    found = hp.analyse_sensitivity(closed, {"beta": [1e-3, 5e-3]}, samples=20, at={"S": 300, "R": 700})
    assert found.outputs["r0"].values == pytest.approx(300 * found.inputs["beta"])

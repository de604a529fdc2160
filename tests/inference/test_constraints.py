"""Fits whose best point lies on an inequality."""

import pytest
from support import model, yearly

import hepidemic as hp
from hepidemic import FitOptions, Observation


def test_a_fit_slides_along_a_constraint_to_its_best_point():
    """The counts ask for a = 200 and b = 50. Along a + b = 100 the Poisson likelihood peaks at a = 80."""
    data = {"c": Observation(yearly([200, 200, 50, 50]), "f0", "poisson")}
    for start, a in ((1, {"value": 1, "range": [0, 1000]}), (99, {"value": 99, "range": [0, 99]}), (500, 500)):
        two = model({"X": 0}, {"a": a, "b": 1}, ["-> X: if(t < 2, a, b)"])
        found = hp.fit(two, data, ["a", "b"], FitOptions(constraints=["a + b <= 100"], starts=1, draws=20))
        assert found.parameters == pytest.approx({"a": 80, "b": 20}, rel=1e-4), start


def test_a_fit_that_is_very_steep_across_a_constraint_is_judged_inside_it():
    """A millionth of the share 1 - a - b is 1,000 cases, and the counts would like less than none."""
    rate = "-> X: 1e9*(1 - a - b)*(t < 2) + 100*a + 100*b*(t >= 2)"
    steep = model({"X": 0}, {name: {"value": 0.3, "range": [0, 1]} for name in "ab"}, [rate])
    data = {"c": Observation(yearly([40, 40, 120, 120]), "f0", "poisson")}
    found = hp.fit(steep, data, ["a", "b"], FitOptions(constraints=["a + b <= 1"], starts=2, draws=20))
    assert found.to_dict()["fitted"]["c"] == pytest.approx([40, 40, 100, 100], rel=1e-3)

"""Backward bifurcations and second infections, against closed forms and SciPy."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import codes, model

import hepidemic as hp

# With S + I = 1000: I' = I (b (1 - I/1000) - 1 - 4 / (1 + I/50)). R0 = b / 5.
QUEUE = model(
    {"S": 700, "I": 300},
    {"b": 3},
    ["S => I: b*S*I/1000", "I -> S: I + 4*I/(1 + I/50)"],
    infected=["I"],
)
SUPERINFECTION = model(
    {"S": 900, "B": 90, "D": 10},
    {"births": 100, "b": 1e-3, "d": 1e-3},
    ["-> S: births", "S => B: b*S*(B + D)", "B => D: d*B*D", "S ->: S/10", "B ->: B/5", "D ->: 0.3*D"],
    infected=["B", "D"],
)


def test_a_backward_bifurcation_has_its_coefficients_and_its_exact_window():
    found = hp.bifurcate(QUEUE, "b", (1, 8))
    fold, crossing = found.points
    assert (crossing.direction, crossing.invading) == ("backward", ("I",))
    assert (crossing.a, crossing.b) == pytest.approx((2 * (4 / 50 - 5 / 1000), 1))
    i = np.linspace(1, 900, 100_000)
    least = ((1 + 4 / (1 + i / 50)) / (1 - i / 1000)).min()
    assert fold.value == pytest.approx(least)
    assert f"b from {least:.4g} to 5 " in found.warnings[0].message


def test_a_sampled_equilibrium_is_the_one_that_the_starting_sizes_lead_to():
    found = hp.analyse_sensitivity(QUEUE, {"b": [1, 8], "I": [1, 300]}, ["equilibrium(I)"], samples=40)
    b, start = found.inputs["b"], found.inputs["I"]

    def rate(t, i):
        return i * (b * (700 + start - i) / 1000 - 1 - 4 / (1 + i / 50))

    ends = solve_ivp(rate, (0, 500), start, "LSODA", rtol=1e-9).y[:, -1]
    assert found.outputs["equilibrium(I)"].values == pytest.approx(ends, rel=1e-5, abs=1e-3)
    assert 0 < ((b * (700 + start) < 5000) & (ends > 1)).sum() < found.below_threshold
    assert "backward_bifurcation" in codes(found)


def test_a_superinfection_has_an_invasion_number():
    """Without D, S = 200 and B = 400, so one case of D causes 0.001 x 400 / 0.3 more."""
    free, both, single = hp.analyse(SUPERINFECTION, algebra_seconds=0).equilibria
    assert (free.invasion, both.invasion, single.invasion.compartments) == (None, None, ["D"])
    assert single.invasion.number == pytest.approx(4 / 3)
    assert (single.globally_stable, both.stable, both.globally_stable) == (False, True, None)


def test_each_crossing_says_what_invades_and_how_fast():
    """B grows at births / 100 - 0.2. Then D grows at (5 births - 100) / 1000 - 0.3."""
    first, second = hp.bifurcate(SUPERINFECTION, "births", (5, 150)).points
    assert (first.invading, second.invading) == (("B",), ("D",))
    assert (first.value, first.b, second.value, second.b) == pytest.approx((20, 0.01, 80, 0.005))
    near = max(each.state["D"] for each in hp.analyse(SUPERINFECTION, {"births": 80.001}, algebra_seconds=0).equilibria)
    assert near == pytest.approx(-2 * second.b * 0.001 / second.a, rel=1e-3)


def test_the_effective_number_counts_the_queue_for_treatment():
    """With 300 ill a case lasts 1 / (1 + 4/7), not 1/5. At an endemic equilibrium it causes exactly one more."""
    found = hp.analyse(QUEUE, until=200, algebra_seconds=0).effective["value"]
    assert [found[0], found[-1]] == pytest.approx([3 * 0.7 / (1 + 4 / 7), 1])


def test_an_equilibrium_with_no_closed_form_is_the_root_of_a_polynomial():
    flows = ["-> S: 50", "S => A: b*S*(A + C)/(S + A + C)", "A -> C: 2*A", "C -> S: C/(1 + C/k)"]
    flows += [f"{name} ->: {name}/20" for name in "SAC"]
    staged = model({"S": 900, "A": 1, "C": 99}, {"b": 1.5, "k": 30}, flows, infected=["A", "C"])
    found = hp.analyse(staged, algebra_seconds=60).equilibria[-1]
    (last,) = found.state.keys() - found.formulas.keys()
    stars = {f"{name}_star": size for name, size in found.state.items()}

    def value(text, **moved):
        known = model({"X": 0}, {"b": 1.5, "k": 30} | stars | moved, ["-> X: 0"], definitions=dict(found.where))
        return hp.simulate(known, [1])[text][0]

    assert {name: value(text) for name, text in found.formulas.items()} == pytest.approx(
        {name: found.state[name] for name in found.formulas}
    )
    below, above = (value(found.polynomial, **{f"{last}_star": found.state[last] * k}) for k in (1 - 1e-7, 1 + 1e-7))
    assert below * above < 0

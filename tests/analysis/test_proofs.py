"""Global stability: what must be proved, and above all what must not."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import MODEL_M, model, textbook

import hepidemic as hp
from hepidemic.analysis.dynamics import Dynamics
from hepidemic.analysis.proofs.checker import Bound, Certificate, check
from hepidemic.analysis.proofs.prove import certify, prove
from hepidemic.analysis.proofs.rational_field import RationalField, Refused
from hepidemic.model import parse_model


def last(name, **values):
    return hp.analyse(hp.load_model(name), values, algebra_seconds=120).equilibria[-1]


@pytest.mark.parametrize(
    ("name", "values", "kind"),
    [
        ("shen2015", {"mu": 0.5}, "disease_free"),
        ("shen2015", {"gamma": 0}, "endemic"),
        ("sunday_sacr", {"beta": 0.1}, "disease_free"),
        ("sunday_sacr", {}, "endemic"),
    ],
)
def test_the_papers_theorems_hold_for_all_values(name, values, kind):
    found = last(name, **values)
    assert (found.kind, found.globally_stable) == (kind, True)
    conditions = found.proof.general.conditions
    r0 = hp.analyse(hp.load_model(name), values, algebra_seconds=120).r0_formula
    assert conditions == ([] if kind == "endemic" else [f"{r0} <= 1"])


@pytest.mark.parametrize(
    "values", [{"beta2": 0.034}, {"beta1": 2, "beta2": 0.015}, {"beta1": 3.5, "beta2": 0.001, "theta_p": 0.1}]
)
def test_zhangs_condition(values):
    beta1, beta2, leaving = values.get("beta1", 0), values["beta2"], 0.0315 * 0.89 + 0.002
    assert (beta1 * leaving + max(beta2, 0.002) * 0.885 * 4) / (4.0315 * leaving) < 1
    assert last("zhang2015", **values).globally_stable is True


def test_the_threshold_itself_is_covered():
    found = hp.analyse(parse_model(MODEL_M), {"tau": 0.055}, algebra_seconds=60)
    assert found.r0 == pytest.approx(1)
    assert [each.globally_stable for each in found.equilibria] == [True]


def _certified(known):
    state = np.array(list(hp.analyse(known, algebra_seconds=0).equilibria[-1].state.values()))
    return certify(Dynamics(known), state, np.zeros((0, len(state))), general=False)


def _scaled(items, position, factor):
    return [item * factor if i == position else item for i, item in enumerate(items)]


FORGERIES = {
    "another state": lambda c: replace(c, state=_scaled(c.state, 0, 2)),
    "a wrong weight": lambda c: replace(c, weights=_scaled(c.weights, 2, 5)),
    "a negative weight": lambda c: replace(c, weights=[-w for w in c.weights]),
    "no function": lambda c: replace(c, weights=[0 * w for w in c.weights], means=(), multipliers=()),
    "no bound": lambda c: replace(c, bounds=[], multipliers=()),
    "too tight a bound": lambda c: replace(c, bounds=[replace(c.bounds[0], limit=c.bounds[0].limit / 2)]),
    "a bound that repels": lambda c: replace(c, bounds=[replace(c.bounds[0], rate=-c.bounds[0].rate)]),
    "a false total": lambda c: replace(c, totals=[c.bounds[0].form]),
    "no norm": lambda c: replace(c, decay=[0 * d for d in c.decay]),
    "a dropped term": lambda c: replace(c, means=c.means[1:], multipliers=[0 * m for m in c.multipliers]),
}


@pytest.mark.parametrize("beta", [5e-5, 1e-4])
@pytest.mark.parametrize("forgery", FORGERIES)
def test_forged_certificates_are_refused(forgery, beta):
    field, certificate = _certified(parse_model(MODEL_M).with_values({"beta": beta}))
    check(field, certificate)
    with pytest.raises(Refused):
        check(field, FORGERIES[forgery](certificate))


def test_a_certificate_does_not_carry_over_to_other_values():
    """R0 is above 1 by one part in 10^12."""
    _, certificate = _certified(parse_model(MODEL_M).with_values({"tau": 0.055}))
    with pytest.raises(Refused):
        check(RationalField(parse_model(MODEL_M).with_values({"tau": 0.0549999999999})), certificate)


def test_a_function_that_ignores_one_strain_is_refused():
    flows = ["-> S: 1", "S ->: S", "S => I: S*I/2", "S => J: 3*S*J", "I ->: I", "J ->: J"]
    field = RationalField(model({"S": 1, "I": 1, "J": 1}, {}, flows, infected=["I", "J"]))
    (s, i, j), one, zero = field.y, field.ratios.one, field.ratios.zero
    with pytest.raises(Refused):
        check(
            field,
            Certificate([one, zero, zero], [], [Bound(s + i + j, one, one)], [zero, one, zero], [one] * 3, [i / 2]),
        )


UNPROVABLE = {
    "bistable": lambda: textbook("sis_vaccination_backward")[0],
    "oscillating": lambda: textbook("sirs_hopf")[0],
    "unbounded": lambda: model(
        {"S": 1, "I": 1}, {}, ["-> S: 1", "S ->: S", "S => I: S*I/2", "I ->: I", "=> I: I^2"], infected=["I"]
    ),
    "leaves the orthant": lambda: model(
        {"S": 1, "I": 1}, {}, ["-> S: 1", "S ->: S", "S => I: I/2", "I ->: I"], infected=["I"]
    ),
    "two healthy states": lambda: model(
        {"S": 1, "I": 1}, {}, ["-> S: 6 + 6*S^2", "S ->: 11*S + S^3", "S => I: S*I/9", "I ->: I"], infected=["I"]
    ),
}


@pytest.mark.parametrize("name", UNPROVABLE)
def test_no_proof_is_found_where_there_is_none(name):
    """The prover is asked directly, so that no counterexample can spare it the question."""
    known = UNPROVABLE[name]()
    found = hp.analyse(known)
    assert found.equilibria
    for each in found.equilibria:
        assert each.globally_stable is not True
        state = np.array(list(each.state.values()))
        assert prove(Dynamics(known), state, np.zeros((0, len(state))), general=False) is None


@pytest.mark.slow
@settings(max_examples=10)
@given(
    st.lists(st.integers(1, 20), min_size=5, max_size=5),
    st.sampled_from(["S*B", "S*B/(S+A+B+R)", "S*B*(1+B)", "(S+R/2)*B"]),
)
def test_whatever_is_proved_attracts_far_starts(rates, contact):
    flows = [
        "-> S: 1",
        f"S => A: a*{contact}",
        "A -> B: b*A",
        "B -> R: c*B",
        "A -> R: d*A",
        "B ->: e*B",
        *(f"{n} ->: {n}" for n in "SABR"),
    ]
    known = model(dict.fromkeys("SABR", 1), dict(zip("abcde", rates, strict=True)), flows, infected=["A", "B"])
    proved = [each for each in hp.analyse(known, algebra_seconds=20).equilibria if each.globally_stable]
    assert proved or contact != "S*B"
    starts = dict(zip("SABR", 10 ** np.random.default_rng(0).uniform(-3, 2, (4, 30)), strict=True))
    for each in proved:
        assert np.abs(hp.simulate(known, [3000], starts).states[:, 0] - list(each.state.values())).max() < 1e-3

"""Infections that sink very low and return."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from support import codes, fuzz, model, model_text, shared

import hepidemic as hp


def dip(incidence="2*k*I", more=(), **others):
    """Decay at the rate k for ten years, and then growth at the same rate."""
    return model({"I": 1000, **others}, {"k": 8}, [f"-> I: (t > 10)*({incidence})", "I -> : k*I", *more])


@fuzz(10)
@given(st.floats(1, 55), st.sampled_from([[20], [10, 20], np.linspace(0, 20, 81)]))
def test_what_sinks_and_regrows_returns_to_its_start(k, times):
    run = hp.simulate(dip(), times, {"k": k})
    assert run["I"][-1] == pytest.approx(1000, rel=1e-5)
    assert codes(run) == {"regrowth"}


@pytest.mark.parametrize(
    "incidence", ["2*k*1e12*(1 - exp(-I/1e12))", "2*k*1e12*log(1 + I/1e12)", "2*k*1e12*(1 - 0.5^(I/1e12))/log(2)"]
)
def test_an_incidence_that_rounding_would_lose(incidence):
    assert hp.simulate(dip(incidence), [20])["I"] == pytest.approx(1000, rel=1e-5)


def test_a_jump_elsewhere_does_not_lose_the_trough():
    more = ["Q -> : if(Q > 0, 100, 0)", "-> cost: if(I < 1e-9, 1, 0)"]
    run = hp.simulate(dip(more=more, Q=150, cost=0), [20])
    assert run.states[0] == pytest.approx([1000, 0, 20 - 2 * math.log(1e12) / 8], rel=1e-5, abs=1e-7)


@pytest.mark.parametrize("clearance", [23, 1e5])
def test_a_virus_rebounds_after_treatment(clearance):
    flows = ["-> T: 1e4", "T -> : 0.01*T", "T => I: 2e-7*T*V", "I -> : I", "V -> : c*V"]
    flows.append("-> V: if(t < 168, 0.001, 1)*300/23*c*I")
    known = model({"T": 1e6, "I": 1e5, "V": 1e6}, {"c": clearance}, flows)

    def in_logarithms(t, x, production):
        target, infected, virus = x
        made = production * 300 / 23 * clearance * math.exp(infected - virus)
        infection = 2e-7 * math.exp(virus)
        return (
            1e4 / math.exp(target) - 0.01 - infection,
            2e-7 * math.exp(target + virus - infected) - 1,
            made - clearance,
        )

    x = np.log([1e6, 1e5, 1e6])
    for production in (0.001, 1):
        x = solve_ivp(in_logarithms, (0, 168), x, "LSODA", args=(production,), rtol=1e-11, atol=1e-11).y[:, -1]
    run = hp.simulate(known, [336])
    assert run.states[0] == pytest.approx(np.exp(x), rel=1e-4)
    assert "I and V fall" in run.warnings[0].message


def test_the_reported_case():
    run = hp.simulate(hp.load_model(shared("faults/numbers/deep-trough/host.toml")), [168, 336])
    assert (run["T"][1], run["V"][1]) == pytest.approx((440_126, 4.192), rel=1e-4)


def test_a_stage_that_starts_empty_sinks_and_regrows_with_the_rest():
    flows = ["-> E: if(t < 30, 0, 20)*I", "E -> I: 6*E", "I -> : 4*I", "-> E: (t < 1)*I"]
    stages = [([[-6, 1], [6, -4]], 1), ([[-6, 0], [6, -4]], 29), ([[-6, 20], [6, -4]], 20)]
    exact = np.array([0, 500.0])
    for matrix, years in stages:
        exact = expm(np.multiply(matrix, years)) @ exact
    assert hp.simulate(model({"E": 0, "I": 500}, {}, flows), [50]).states[0] == pytest.approx(exact, rel=1e-5)


@pytest.mark.parametrize("fast", [0, 1e7])
def test_a_trough_too_deep_to_follow_is_a_warning(fast):
    known = dip(more=[f"-> F: {fast}*(2 + sin(t))", f"F -> : {fast}*F"], F=2)
    assert codes(hp.simulate(known, [20], {"k": 100})) == {"trough_lost"}


@pytest.mark.parametrize(
    ("start", "flows"),
    [
        ({"I": 1000}, ["I -> : 100*I"]),  # it dies out
        ({"I": 0.01}, ["-> I: I"]),  # it never fell
        ({"I": 1000}, ["-> I: (t > 10)*I", "I -> : 0.5*I"]),  # its trough is 6.7
        ({"I": 1000}, ["-> I: (t > 10)*3*I", "I -> : 2*I", "-> I: 50*(t > 10 and t < 11)"]),  # it is brought back
        ({"E": 0, "I": 1}, ["-> E: 3*I", "E -> I: 0.5*E", "I -> : I"]),  # one case, who infects others
        ({"A": 5, "C": 900}, ["-> A: (t > 10)*0.1*C", "A -> C: 4*A", "C -> : 0.01*C"]),  # the carriers remain
    ],
)
def test_no_warning_without_regrowth_from_under_one_person(start, flows):
    assert not hp.simulate(model(start, {}, flows), [20]).warnings


def test_an_event_that_leaves_a_fraction_of_a_person():
    known = model({"I": 1000}, {}, ["-> I: I"], events={"cure": {"when": "t >= 1", "set": {"I": "1e-40"}}})
    run = hp.simulate(known, [101])
    assert run["I"] == pytest.approx(1e-40 * math.exp(100), rel=1e-5)
    assert codes(run) == {"regrowth"}


def test_ensembles_and_summaries_count_the_runs_that_regrow():
    rates = {"k": np.tile([0.1, 0.2, 5, 0.3], 600)}  # 1000 exp(-10 k) is under one where k > 0.69
    for result in (hp.simulate(dip(), [20], rates), hp.summarise(dip(), [20], rates)):
        assert "600 of 2,400 runs" in result.warnings[0].message


def test_a_trace_at_the_start_is_followed():
    run = hp.simulate(model({"S": 1e6, "I": 1e-40}, {}, ["-> I: I"]), [100])
    assert run["I"] == pytest.approx(1e-40 * math.exp(100), rel=1e-5)


def test_a_study_says_which_of_its_steps_rest_on_regrowth(here):
    flows = ["=> I: beta*I*(1 - I/1e4)", "I -> : tau*I"]
    (here / "m.toml").write_text(model_text({"I": 1000}, {"beta": 2, "tau": 1}, flows, infected=["I"]))
    (here / "s.toml").write_text(
        'model = "m.toml"\nstart = 2030\nhorizon = 2060\n'
        '[scenarios.pause]\nchanges = [{ parameter = "tau", to = 6, from = 2031, until = 2036 }]\n'
        '[sensitivity]\nsamples = 20\noutputs = ["I"]\nuntil = 2060\nranges = { beta = [1.5, 3] }\n'
    )
    messages = [each.message for each in hp.run_study("s.toml", workers=1).warnings if each.code == "regrowth"]
    assert len(messages) == 1
    assert "the scenario pause" in messages[0]

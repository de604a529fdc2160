"""Events, signed compartments and equations, against closed forms."""

import math

import numpy as np
import pytest
from support import model, yearly

import hepidemic as hp
from hepidemic.errors import ComputationError, InputError


def decay(events, **more):
    return model({"C": 1000, "D": 0}, {"k": 0.1, "T": 4}, ["C -> D: k * C"], events=events, **more)


def signed(value):
    return {"value": value, "signed": True}


@pytest.mark.parametrize(
    ("when", "at_four"),
    [("t >= T", True), ("t > T", False), ("t == T", True), ("0.3 * t == 0.3 * T", True), ("t > T and t < 6", False)],
)
def test_an_output_at_the_instant_shows_what_is_true_then(when, at_four):
    run = hp.simulate(decay({"dose": {"when": when, "set": {"C": "C / 2"}}}), [3, 4, 10])
    assert run["C"] == pytest.approx(1000 * np.exp([-0.3, -0.4, -1]) * [1, 0.5 if at_four else 1, 0.5], 1e-7)


def test_formulas_and_flows_see_a_parameter_that_an_event_sets():
    changed = decay({"faster": {"when": "t > T", "set": {"k": "3 * k"}}}, definitions={"stay": "1 / k"})
    run = hp.simulate(changed, [2, 10], {"T": [1, 4, 12]}, flows=True)
    final = 1000 * np.exp(-np.array([0.1 + 2.7, 0.4 + 1.8, 1]))
    assert run.states[:, 1, 0] == pytest.approx(final, 1e-7)
    assert run.flows["f0"][:, 1] == pytest.approx(1000 - final, 1e-7)
    assert run.definitions["stay"] == pytest.approx(np.array([[1, 1], [3, 1], [3, 3]]) * 10 / 3)


@pytest.mark.parametrize("when", ["C < 500", "C == 500", "not C >= 500"])
def test_a_state_event_fires_at_each_crossing_of_each_member(when):
    k = np.array([0.1, 0.35, 1.0])
    run = hp.simulate(decay({"refill": {"when": when, "set": {"C": 1000}}}), [10], {"k": k})
    assert run.states[:, 0, 0] == pytest.approx(1000 * np.exp(-(10 * k % math.log(2))), 1e-6)


def test_a_brief_crossing_is_not_missed():
    # x = sin(t) is above 0.99999 for under 0.01 in each of its 16 cycles.
    events = {"count": {"when": "x > 0.99999", "set": {"n": "n + 1"}}}
    swing = model({"x": signed(0), "v": signed(1)}, {"n": 0}, equations={"x": "v", "v": "-x"}, events=events)
    run = hp.simulate(swing, [100])
    assert run["n"] == 16
    assert run["x"] == pytest.approx(math.sin(100), 1e-5)


def test_a_repeating_event_and_one_that_moves_its_own_time():
    left = 1000 * math.exp(-1.05)
    yearly_dose = decay({"dose": {"when": "t - floor(t) == 0", "set": {"C": "C / 2"}, "at_start": False}})
    assert hp.simulate(yearly_dose, [10.5])["C"] == pytest.approx(left / 2**10, 1e-7)
    moving = decay({"dose": {"when": "t >= T", "set": {"C": "C / 2", "T": "T + 2"}}})
    assert hp.simulate(moving, [8, 10.5])["C"] == pytest.approx([1000 * math.exp(-0.8) / 8, left / 16], 1e-7)


@pytest.mark.parametrize(("at_start", "size"), [(True, 1), (False, 1000)])
def test_a_condition_that_holds_from_the_start(at_start, size):
    assert hp.simulate(decay({"e": {"when": "t >= 0", "set": {"C": 1}, "at_start": at_start}}), [0])["C"] == size


@pytest.mark.parametrize(
    ("second", "value"),
    [({}, 12), ({"values": "in_turn"}, 15), ({"priority": 1}, 5), ({"persistent": False}, 5)],
)
def test_events_that_coincide(second, value):
    events = {
        "add": {"when": "t >= 1", "set": {"T": "T + 1"}},
        "triple": {"when": "t >= 1 and T < 4.5", "set": {"T": "3 * T"}, **second},
    }
    assert hp.simulate(decay(events), [2])["T"] == value


def test_an_event_can_stop_a_flow_as_its_source_empties():
    events = {"done": {"when": "C <= 0", "set": {"doses": 0}}}
    run = hp.simulate(model({"C": 1000, "R": 0}, {"doses": 300}, ["C -> R: doses"], events=events), [5])
    assert run.states[0] == pytest.approx([0, 1000], abs=1e-3)


@pytest.mark.parametrize(
    ("events", "words"),
    [
        ({"e": {"when": "t > 1", "set": {"C": -5}}}, "sets C to -5"),
        ({"a": {"when": "k > 0", "set": {"k": -1}}, "b": {"when": "k < 0", "set": {"k": 1}}}, "without end"),
    ],
)
def test_events_that_cannot_be_carried_out(events, words):
    with pytest.raises(ComputationError, match=words):
        hp.simulate(decay(events), [2])


def test_a_parameter_is_not_changed_in_two_ways():
    with pytest.raises(InputError, match="an event of the model sets k"):
        hp.simulate(decay({"e": {"when": "t > 1", "set": {"k": 1}}}), [2], changes=[hp.Change("k", times=2, start=1)])


def test_only_a_signed_compartment_may_go_below_zero():
    sizes = {"C": 10, "x": signed(-1)}
    assert hp.simulate(model(sizes, equations={"x": -2, "C": -2}), [3]).states[0] == pytest.approx([4, -7])
    with pytest.raises(ComputationError, match="drives C below zero"):
        hp.simulate(model(sizes, equations={"x": -2, "C": -2}), [6])


def test_equations_become_flows_with_an_r0():
    equations = {"S": "10 - b*S*I - 0.01*S", "I": "I*b*S - (g + 0.01)*I"}
    written = model({"S": 999, "I": 1}, {"b": 3e-4, "g": 0.09}, equations=equations, infected=["I"])
    assert [flow.name for flow in written.flows] == ["S_in", "S_out", "S_to_I", "I_out"]
    assert hp.analyse(written, algebra_seconds=0).r0 == pytest.approx(3)


def test_the_time_of_an_event_is_estimated():
    t = np.arange(10)
    sizes = 1000 * np.exp(-0.1 * t - 0.2 * np.maximum(t - 5.3, 0))
    data = {"size": hp.Observation(yearly(sizes, "prevalence"), "C", "normal", dispersion=1)}
    changed = decay({"faster": {"when": "t > T", "set": {"k": "3 * k"}}})
    fitted = hp.fit(changed, data, ["T", "k"], hp.FitOptions(starts=2, draws=10))
    assert fitted.parameters == pytest.approx({"T": 5.3, "k": 0.1}, 1e-5)

"""Pulses, bands and events that lie within what would be one step, whichever output times are asked for."""

import math
import os
from itertools import cycle, product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import expit
from support import fuzz, model, shared

import hepidemic as hp

# Each is a bump about x = 0, as a formula and in Python.
BUMPS = {
    "1/(1 + exp(-20*(x + 1)))/(1 + exp(20*(x - 1)))": lambda x: expit(20 * (x + 1)) * expit(-20 * (x - 1)),
    "max(0, 1/(1 + exp(-9*(x + 1))) - 1/(1 + exp(-9*(x - 1))))": lambda x: expit(9 * (x + 1)) - expit(9 * (x - 1)),
    "exp(-x^2)": lambda x: math.exp(-x * x),
    "0.5^(x^2)": lambda x: 0.5 ** (x * x),
    "1/(1 + x^4)^2": lambda x: 1 / (1 + x**4) ** 2,
    "1/(1 + abs(x)^12)": lambda x: 1 / (1 + abs(x) ** 12),
    "max(0, 1 - abs(x))": lambda x: max(0, 1 - abs(x)),
    "max(0, 1 - x^2)": lambda x: max(0, 1 - x * x),
    "max(0, min(1 + x, 1 - x))": lambda x: max(0, 1 - abs(x)),
    "if(x > -1 and x < 1, 1, 0)": lambda x: float(abs(x) < 1),
    "if(x < -1, 0, if(x < 1, 1, 0))": lambda x: float(abs(x) < 1),
    "(x^2 < 1)": lambda x: float(abs(x) < 1),
    "if(x*(x - 1)*(x + 1) > 0 and x < 0.5, 1, 0)": lambda x: float(-1 < x < 0),
}
# What the bump is a function of: the time, a compartment that decays, and the two together.
ARGUMENTS = {"t": lambda t: t, "50*log(1e4/D)": lambda t: t, "t*D/1e4": lambda t: t * math.exp(-t / 50)}


PAIRS = product(BUMPS, ARGUMENTS) if "HEPIDEMIC_FUZZ" in os.environ else zip(BUMPS, cycle(ARGUMENTS))


@pytest.mark.parametrize(("bump", "argument"), list(PAIRS))
def test_a_campaign_from_a_steady_state_removes_its_integral(bump, argument):
    """C' = -bump C leaves exp(-integral). The second member is stiff, and so takes the implicit method."""
    flows = ["D -> : D/50", "C -> R: C*bump", "-> F: fast", "F -> : fast*F*D/1e4"]
    definitions = {"x": f"({argument} - middle)/width", "bump": bump}
    start, values = {"C": 1e4, "R": 0, "D": 1e4, "F": 1}, {"middle": 9, "width": 0.1, "fast": 0}
    known = model(start, values, flows, definitions=definitions)

    @fuzz(3)
    @given(st.floats(3, 14), st.floats(-3, -0.5), st.sampled_from([[40], [1, 40], np.linspace(0, 40, 161)]))
    def agrees(middle, narrowness, times):
        width, of_time = 10**narrowness, ARGUMENTS[argument]
        reach = [middle + k * width for k in (-100, -10, -3, -1, 0, 1, 3, 10, 100)]
        edges = [brentq(lambda t, x=x: of_time(t) - x, 0, 40) for x in reach if 0 < x < of_time(40)]
        area = quad(lambda t: BUMPS[bump]((of_time(t) - middle) / width), 0, 40, points=edges, limit=500)[0]
        fast = [0, 1e6] if argument != "t*D/1e4" and "if" not in bump else [0, 0]
        run = hp.simulate(known, times, {"middle": middle, "width": width, "fast": fast})
        assert run["R"][:, -1] == pytest.approx([-1e4 * math.expm1(-area)] * 2, rel=1e-4)

    agrees()


@pytest.mark.parametrize(
    ("case", "end", "name", "right"),
    [
        ("smooth-campaign-skipped", 25, "C", 5097.43),  # SciPy
        ("smooth-campaign-skipped", 25, "R", 6331.86),
        ("state-band-skipped", 50, "cost", 100 * math.log(5100 / 5000) / 0.02),
        ("event-missed-long-run", 50, "n", 1),
    ],
)
def test_the_answer_does_not_depend_on_the_output_times(case, end, name, right):
    known = hp.load_model(shared(f"faults/numbers/{case}/model.toml"))
    for times in ([end], [end, 4 * end], [end, 1e4], [end, *range(end)]):
        assert hp.simulate(known, times)[name][0] == pytest.approx(right, rel=2e-6)


@fuzz(10)
@given(st.floats(-5, -0.3), st.sampled_from([3, 200, 1e5]))
def test_an_event_fires_however_briefly_its_condition_holds(margin, end):
    """B = 1000 t exp(-t) peaks at 1000/e."""
    events = {"peak": {"when": "B > level", "set": {"n": "n + 1", "at": "t"}}}
    known = model({"A": 1000, "B": 0, "n": 0, "at": 0}, {"level": 1}, ["A -> B: A", "B -> : B"], events=events)
    level = 1000 / math.e * (1 - 10**margin)
    run = hp.simulate(known, [end], {"level": level})
    assert run["n"] == [1]
    assert run["at"] == pytest.approx(brentq(lambda t: 1000 * t * math.exp(-t) - level, 0, 1), rel=1e-4)


def test_a_wave_in_a_condition_on_the_state_is_counted_at_every_turn():
    events = {"crest": {"when": "C*sin(2*pi*t) > 0.99*C", "set": {"n": "n + 1"}}}
    known = model({"C": 5, "n": 0, "time": 0}, {}, ["C -> : 1e-4*C", "-> time: C*cos(2*pi*t) > 0.999*C"], events=events)
    run = hp.simulate(known, [60])
    assert run["n"] == [60]
    assert run["time"] == pytest.approx(60 * math.acos(0.999) / math.pi, rel=1e-5)


def test_an_event_that_is_triggered_twice_at_one_instant_runs_twice():
    known = hp.load_model(shared("faults/exchange/sbml-event-triggered-twice/model.xml"))
    assert hp.simulate(known, [0, 2])["doses"].tolist() == [0, 2]


def test_each_trigger_of_a_waiting_event_keeps_its_own_values():
    def step(priority, flag):
        return {"when": "t >= 1", "priority": priority, "set": {"flag": flag}}

    note = {"when": "flag > 0", "priority": 1, "values": "at_trigger", "set": {"seen": "flag"}}
    total = {"when": "seen == 3", "priority": 5, "set": {"threes": "threes + 1"}}
    events = {"a": step(9, 3), "b": step(8, 0), "c": step(7, 4), "note": note, "total": total}
    run = hp.simulate(model({"flag": 0, "seen": 0, "threes": 0}, {}, ["flag -> : 0"], events=events), [2])
    assert run.states.tolist() == [[4, 4, 1]]


@pytest.mark.parametrize("clock", ["t", "age"])
@pytest.mark.parametrize("window", ["x > 11/12", "x < 1/12"])
def test_a_campaign_in_one_month_of_every_year(clock, window):
    definitions = {"x": f"{clock} - floor({clock})"}
    events = {"yearly": {"when": window, "set": {"n": "n + 1"}}}
    flows = ["-> age: 1", f"C -> : if({window}, C, 0)"]
    known = model({"C": 1e4, "age": 0, "n": 0}, {}, flows, definitions=definitions, events=events)
    for end in (20, 100):
        run = hp.simulate(known, [10.5, end])
        years = 10 if ">" in window else 11
        assert (run["C"][0], run["n"][0]) == pytest.approx((1e4 * math.exp(-years / 12), years), rel=1e-5)


@pytest.mark.parametrize("clock", ["t", "age"])
def test_two_windows_written_as_a_product(clock):
    signs = "*".join(f"({clock} - {edge})" for edge in (13.3, 13.4, 13.5, 13.6))
    known = model({"C": 1e4, "age": 0}, {}, ["-> age: 1", f"C -> : if({signs} < 0, 5*C, 0)"])
    assert hp.simulate(known, [50, 400])["C"][0] == pytest.approx(1e4 / math.e, rel=1e-5)

"""The prepared solver, and summaries of many draws."""

import numpy as np
import pytest
from support import codes, model

import hepidemic as hp
from hepidemic.engine import summary

TIMES = np.array([0, 0.5, 2, 40])


def chain(a, b, start=100):
    """A -> B -> out, as [time, compartment]."""
    fast, slow = np.exp(-a * TIMES), np.exp(-b * TIMES)
    return start * np.column_stack([fast, a / (a - b) * (slow - fast)])


def chained():
    return model({"A": 100, "B": 0}, {"a": 1, "b": 0.1}, ["A -> B: a*A", "B ->: b*B"])


def test_a_solver_can_be_used_again_and_again():
    solver = hp.Solver(chained(), TIMES, ["b", "a"])
    first = solver([0.1, 2])
    for b, a in [(0.3, 0.5), (0.05, 1e7), (0.1, 2)]:  # the second is stiff
        assert solver([b, a]) == pytest.approx(chain(a, b), rel=1e-6, abs=1e-12)
    assert np.array_equal(first, solver([0.1, 2]))
    assert solver([[0.1, 2], [np.nan, 1]])[0] == pytest.approx(first, abs=1e-12)
    assert np.isnan(solver([[0.1, 2], [np.nan, 1]])[1]).all()


def test_a_solver_s_inputs_may_be_starting_sizes_or_move_a_switch():
    assert hp.Solver(chained(), TIMES, ["A"])([7]) == pytest.approx(chain(1, 0.1, 7), rel=1e-6, abs=1e-12)
    pulse = model({"C": "2*c"}, {"k": 1, "c": 1, "end": 1.1}, ["C ->: k*C*(1 < t and t < end)"])
    for name, value, expected in [("k", 3, 2 * np.exp(-0.3)), ("end", 2, 2 / np.e), ("c", 4, 8 * np.exp(-0.1))]:
        assert hp.Solver(pulse, [9], [name])([value])[0, 0] == pytest.approx(expected)
    with pytest.raises(hp.InputError, match="no exact derivatives"):
        hp.Solver(pulse, [9], ["end"]).with_derivatives([2])


def test_a_solver_s_derivatives():
    states, slopes = hp.Solver(chained(), TIMES, ["a", "A"]).with_derivatives([2, 100])
    assert slopes[:, 0] == pytest.approx((chain(2 + 1e-6, 0.1) - chain(2 - 1e-6, 0.1)) / 2e-6, rel=1e-5, abs=1e-9)
    assert slopes[:, 1] == pytest.approx(states / 100)


def test_a_solver_explains_what_it_cannot_do():
    solver = hp.Solver(model({"X": 1}, {"k": 1}, ["-> X: k*X^2"]), [2], ["k"])
    with pytest.raises(hp.ComputationError, match="X blows up"):
        solver([1])
    with pytest.raises(hp.InputError, match="list of 1 numbers"):
        solver([1, 2])
    assert solver([0.25])[0, 0] == pytest.approx(2)


@pytest.mark.parametrize("count", [500, 60_000])
def test_a_summary_in_chunks_matches_the_closed_form_of_every_draw(monkeypatch, count):
    monkeypatch.setattr(summary, "_NUMBERS_IN_A_CHUNK", 100_000)
    a = np.sort(np.random.default_rng(1).lognormal(0, 0.5, count))  # in order, so that no chunk is typical
    found = hp.summarise(
        chained(), [0, 1], {"a": np.r_[a, np.nan]}, ["A", "max(A, 30)"], quantiles=[0, 0.025, 0.3, 0.9, 1]
    )
    exact = 100 * np.exp(-a)
    assert (found.draws, found.failed) == (count + 1, 1)
    assert "members_failed" in codes(found)
    assert found.mean["A"] == pytest.approx([100, exact.mean()])
    assert (found.quantiles["A"][:, 0] == 100).all()
    for name, values in (("A", exact), ("max(A, 30)", np.maximum(exact, 30))):
        assert found.quantiles[name][:, 1] == pytest.approx(np.quantile(values, found.levels), rel=2e-3)
    assert found.to_frame().loc[("max(A, 30)", 1.0), "0.3"] == 30


def test_a_run_too_large_for_memory_is_refused():
    with pytest.raises(hp.InputError, match=r"GB of memory(.|\n)*summarise"):
        hp.simulate(chained(), np.arange(1e6), {"a": np.ones(10**6)})

"""The compiled engine, against closed forms and SciPy."""

import math
import os
import platform
import subprocess
import sys

import llvmlite.binding as llvm
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from support import MODEL_M, TEXTBOOK, model, textbook

import hepidemic as hp
from hepidemic.engine import solve, stepper
from hepidemic.engine.codegen import kernels, machine
from hepidemic.engine.loop import Record, write_loop
from hepidemic.engine.methods import elimination
from hepidemic.engine.methods.rodas5 import Rodas5
from hepidemic.engine.methods.taylor import Taylor
from hepidemic.engine.methods.tsit5 import Tsit5
from hepidemic.engine.stepper import Stepper, compiled, explicit_method
from hepidemic.engine.system import Shape, build_system
from hepidemic.model import parse_model
from hepidemic.model.ensemble import Ensemble
from hepidemic.model.formula import named


@pytest.mark.parametrize("name", TEXTBOOK)
def test_textbook_trajectories(name):
    known, expected = textbook(name)
    run = hp.simulate(known, expected["trajectory"]["times"])
    for compartment, values in expected["trajectory"]["values"].items():
        assert run[compartment] == pytest.approx(values, rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("method", "order", "counts"), [(Tsit5, 5, (3, 24)), (Rodas5, 5, (32, 64)), (Taylor, 14, (3, 6))]
)
def test_each_method_has_its_order(method, order, counts):
    """X' = X^2 cos t has X = 1 / (2 - sin t). The slope by X(0) and the integral must converge as fast."""
    system = build_system(model({"X": 0.5}, {}, ["-> X: X^2*cos(t)"]), Shape((named("f0"),), (), 1))
    code, size = compiled(system, method, 1, machine.host())
    loop, end = Stepper(machine.load(code, "advance"), size), 2.4 if method is Taylor else 1
    x, errors = 1 / (2 - math.sin(end)), []
    for steps in counts:
        record, out, state = np.zeros((1, len(Record))), np.zeros((1, steps, 4)), np.array([[0.5, 1, 0, 0]])
        times = np.r_[np.arange(1, steps + 1) / steps * end, np.inf]
        for stop in times[:-1]:
            record[0, [Record.END, Record.STEP, Record.FLOOR, Record.DEEP_FLOOR]] = stop, 1, 1e9, 1e9
            loop.bind(np.zeros(1, np.int64), times, 0.1, 100, record, np.zeros((1, 1)), state, out, np.zeros(2))()
        found = [*out[0, -1, :2], *out[0, :, 2:].sum(axis=0)]
        errors.append(np.abs(np.subtract(found, [x, 4 * x**2, x - 0.5, 4 * x**2 - 1])))
    assert (np.log(errors[0] / errors[1]) / np.log(counts[1] / counts[0]) > 0.9 * order).all()


RATES = {
    "k*{a}": lambda k, a, b, t: k * a,
    "k*{a}*{b}/(1 + {a} + {b})": lambda k, a, b, t: k * a * b / (1 + a + b),
    "k*{a}*(1 + sin(3*t))*exp(-{b}/9)": lambda k, a, b, t: k * a * (1 + math.sin(3 * t)) * math.exp(-b / 9),
    "min(k, 4*{a})": lambda k, a, b, t: min(k, 4 * a),
    "k*{a}*log(1 + {b})^1.5": lambda k, a, b, t: k * a * math.log1p(max(b, 0)) ** 1.5,
    "k*{a}*if(t > 1 and not t > 2, 2, abs(cos(t)))": lambda k, a, b, t: k * a * (2 if 1 < t <= 2 else abs(math.cos(t))),
    "1e5*k*{a}": lambda k, a, b, t: 1e5 * k * a,
}


@pytest.mark.slow
@settings(max_examples=12)
@given(st.lists(st.tuples(st.permutations(range(4)), st.sampled_from(list(RATES))), min_size=2, max_size=6))
def test_random_models_match_scipy(flows):
    names, start = "ABCD", [5.0, 1.0, 0.3, 2.0]
    texts = [f"{names[i]} -> {names[j]}: {rate.format(a=names[i], b=names[other])}" for (i, j, other, _), rate in flows]

    def rates(t, y, k):
        change = np.zeros(4)
        for (i, j, other, _), rate in flows:
            change[[i, j]] += np.array([-1, 1]) * RATES[rate](k, y[i], y[other], t)
        return change

    run = hp.simulate(model(dict(zip(names, start, strict=True)), {"k": 1}, texts), [3], {"k": [0.4, 1.7]})
    for k, found in zip([0.4, 1.7], run.states[:, 0], strict=True):
        expected = solve_ivp(rates, (0, 3), start, "LSODA", args=(k,), rtol=1e-11, atol=1e-13, max_step=0.05).y[:, -1]
        assert found == pytest.approx(expected, rel=1e-5, abs=1e-8)


@pytest.mark.parametrize(
    "rate",
    [
        "if(t >= 20 and t < 20.25, 2, 0)",
        "if(20 <= t < 20.25, 2, 0)",
        "if(abs(t - 20.1) < 0.001, 250, 0)",
        "if((t - 20)*(t - 20.001) < 0, 500, 0)",
        "max(0, 500 - 500000*abs(t - 20.3))",
        "500*exp(-pi*(1000*(t - 20.3))^2)",
        "if(cos(2*pi*(t - 0.5)) > cos(pi/600), 10, 0)",
    ],
)
def test_a_short_campaign_is_never_stepped_over(rate):
    assert hp.simulate(model({"C": 1000}, {}, [f"C ->: C*{rate}"]), [30]).states[0, 0] == pytest.approx(
        606.5307, abs=1e-3
    )


def test_changes_and_switches_may_differ_by_member():
    carriers = model({"C": 1000}, {"tau": 0, "end": 1}, ["C ->: C*tau*(t < end)"])
    changes = [hp.Change("tau", to=np.array([2.0, 1.0]), start=20), hp.Change("tau", times=3, start=20.1, end=20.2)]
    run = hp.simulate(carriers, [30], {"end": [20.25, 21]}, changes=changes)
    assert run.states[:, 0, 0] == pytest.approx(1000 * np.exp([-0.9, -1.2]))


def test_flow_totals_are_exact_integrals():
    run = hp.simulate(model({"S": 1000, "A": 0}, {}, ["S -> A: S", "A ->: 2*A"]), [2, 0, 1, 1])
    assert run.flows["f0"] == pytest.approx([1000 * (1 - math.exp(-2)), 0, 632.1206, 632.1206], abs=1e-4)


@pytest.mark.parametrize("speed", [1, 1e7])
def test_slopes_match_differences_in_both_methods(speed):
    chain = model(
        {"A": "2*a", "B": 1},
        {"a": 1.5, "b": 0.7, "c": 0.2, "d": 1.1},
        [f"A -> B: {speed}*a*A*B", f"B -> A: {speed}*b*B", "B ->: c*B^d"],
    )
    base, times, flow = np.array([1.5, 0.7, 0.2, 1.1]), np.array([1.0, 4.0]), [named("f2")]
    exact = solve(Ensemble.of(chain, slopes=dict(zip("abcd", np.eye(4)[:, None], strict=True))), times, flow)
    moved = solve(
        Ensemble.of(chain, dict(zip("abcd", (base + 1e-4 * np.vstack([np.eye(4), -np.eye(4)])).T, strict=True))),
        times,
        flow,
    )
    for slopes, values in ((exact.state_slopes, moved.states), (exact.integral_slopes, moved.integrals)):
        assert slopes[0].swapaxes(0, 1) == pytest.approx((values[:4] - values[4:]) / 2e-4, abs=2e-4)


@pytest.mark.parametrize(
    ("start", "flow", "words"),
    [
        (1000, "X ->: 300", ["t = 3.33333", "flow f0", "min("]),
        (1, "-> X: X^2", ["t = 1 ", "X blows up"]),
        (1, "-> X: 1/(2 - t)", ["t = 2 "]),
        (1, "-> X: sqrt(2 - t)", ["t = 2 ", "flow f0 is not a number"]),
        (0, "-> X: X/X", ["t = 0 ", "not a number"]),
    ],
)
def test_a_failure_names_its_time_and_cause(start, flow, words):
    with pytest.raises(hp.ComputationError) as error:
        hp.simulate(model({"X": start}, {}, [flow]), [0.5, 2.5, 5])
    assert all(word in str(error.value) for word in words)


def test_a_small_compartment_cannot_hide_below_zero_in_a_large_population():
    with pytest.raises(hp.ComputationError, match="t = 10 "):
        hp.simulate(model({"S": 1e9, "C": 0.01}, {}, ["C -> S: 0.001"]), [11])


@pytest.mark.parametrize(
    ("rate", "expected"), [("if(X > 0, 300, 0)", [100, 0]), ("20*sqrt(X)", [(1000**0.5 - 30) ** 2, 0])]
)
def test_a_compartment_may_empty_in_finite_time(rate, expected):
    assert hp.simulate(model({"X": 1000}, {}, [f"X ->: {rate}"]), [3, 5]).states[:, 0] == pytest.approx(
        expected, abs=1e-4
    )


def test_an_infection_returns_from_a_deep_trough():
    assert hp.simulate(model({"I": 1}, {}, ["-> I: I*(t - 8)"]), [16]).states[0, 0] == pytest.approx(1, rel=1e-5)


def test_a_failed_member_is_marked_alone():
    run = hp.simulate(
        model({"X": 1}, {"k": 1}, ["-> X: k*X^2"]), [0.5, 2], {"k": [0.1, 1, np.nan, 0.2], "X": [1, 1, 1, -1]}
    )
    assert run.failed.tolist() == [False, True, True, True]
    assert run.states[0, :, 0] == pytest.approx([1 / 0.95, 1 / 0.8])
    assert np.isnan(run.states[1:]).all()
    assert run.warnings[0].code == "members_failed"


def test_a_member_does_not_depend_on_its_neighbours_or_the_workers():
    known, draws = parse_model(MODEL_M), 10 ** np.random.default_rng(1).uniform(-1, 5, 6000)
    one, two = (hp.simulate(known, [1, 30], {"phi": draws}, workers=count).states for count in (1, 2))
    assert np.array_equal(one, two)
    assert np.array_equal(one[5:6], hp.simulate(known, [1, 30], {"phi": draws[5:6]}).states)


def _in_fresh_process(cache, **environment):
    code = (
        "import hepidemic as hp; print(hp.simulate(hp.load_model('shen2015'), [18], {'mu': [0.04] * "
        "9}).states[8, 0, 3])"
    )
    env = os.environ | {"HEPIDEMIC_CACHE": str(cache)} | environment
    return float(subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, check=True).stdout)


def test_the_cache_is_used_and_can_do_no_harm(tmp_path):
    assert _in_fresh_process(tmp_path) == pytest.approx(1286488, rel=1e-6)
    (stored,) = (tmp_path / "code").iterdir()
    whole, written = stored.read_bytes(), stored.stat().st_mtime_ns
    _in_fresh_process(tmp_path)
    assert stored.stat().st_mtime_ns == written
    stored.write_bytes(whole[:-100] + bytes(100))
    assert _in_fresh_process(tmp_path) == pytest.approx(1286488, rel=1e-6)
    assert stored.read_bytes() == whole
    assert _in_fresh_process(stored / "unwritable") == pytest.approx(1286488, rel=1e-6)


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="needs an x86-64 processor")
@pytest.mark.parametrize(("level", "feature"), [("x86-64", "+sse2"), ("x86-64-v3", "+avx2")])
def test_older_x86_processors_get_the_same_answer(tmp_path, level, feature):
    if feature not in machine.host().features.split(","):
        pytest.skip(f"this processor has no {feature}")
    assert _in_fresh_process(tmp_path, HEPIDEMIC_CPU=level) == pytest.approx(1286488, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("triple", "header"),
    [
        ("aarch64-unknown-linux-gnu", b"\x7fELF"),
        ("arm64-apple-darwin", b"\xcf\xfa\xed\xfe\x0c"),
        ("x86_64-pc-windows-msvc", b"\x64\x86"),
    ],
)
def test_code_is_generated_for_other_platforms(triple, header):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    processor, system = machine.Processor(triple, "", ""), build_system(parse_model(MODEL_M), Shape())
    for method in (Taylor, Tsit5, Rodas5):
        source = write_loop(system, method, processor.lanes).text
        code = machine.object_code(source, processor)
        assert code.startswith(header)
        assert header != b"\x7fELF" or code[18] == 183  # ELF's number for AArch64


TERMS = {
    "k*{a}": lambda k, a, b, t: k * a,
    "k*{a}*{b}^2/(1 + {a} + {b}^2)": lambda k, a, b, t: k * a * b**2 / (1 + a + b**2),
    "{a}*(1 + sin(k*t + 1)*cos(2*t))/k": lambda k, a, b, t: a * (1 + math.sin(k * t + 1) * math.cos(2 * t)) / k,
    "{a}*{b}*t^2/(k + t)": lambda k, a, b, t: a * b * t * t / (k + t),
    "{a}*min(1, max(0, t - k))": lambda k, a, b, t: a * min(1, max(0, t - k)),
    "if(t < 1, k*{a}, {a}*{b})": lambda k, a, b, t: k * a if t < 1 else a * b,
}


@settings(max_examples=10)
@given(st.lists(st.tuples(st.permutations(range(4)), st.sampled_from(list(TERMS))), min_size=2, max_size=4))
def test_taylor_series_match_scipy_between_their_steps(flows):
    names, start, times = "ABCD", [5.0, 0.0, 0.3, 2.0], np.linspace(0, 4, 41)
    texts = [f"{names[i]} -> {names[j]}: {rate.format(a=names[i], b=names[other])}" for (i, j, other, _), rate in flows]
    known = model(dict(zip(names, start, strict=True)), {"k": 1.3}, texts)

    def rates(t, y):
        change = np.zeros(4 + len(flows))
        for position, ((i, j, other, _), rate) in enumerate(flows):
            change[[i, j, 4 + position]] += np.array([-1, 1, 1]) * TERMS[rate](1.3, y[i], y[other], t)
        return change

    assert Taylor.cost(build_system(known, Shape())) < math.inf
    run = hp.simulate(known, times, flows=True)
    expected = solve_ivp(rates, (0, 4), start + [0] * len(flows), "DOP853", times, rtol=1e-13, atol=1e-14).y.T
    assert np.column_stack([run.states, *run.flows.values()]) == pytest.approx(expected, rel=1e-6, abs=1e-10)


@pytest.mark.parametrize(("rate", "method"), [("min(1, t)", Taylor), ("min(1, C)", Tsit5), ("exp(-t)", Tsit5)])
def test_a_series_is_used_only_where_nothing_can_hide_from_it(rate, method):
    known = parse_model(MODEL_M.replace('per_capita = "tau"', f'per_capita = "tau * {rate}"'))
    assert explicit_method(build_system(known, Shape())) is method


def test_a_series_that_vanishes_at_the_start_is_not_trusted_far():
    late = parse_model(
        MODEL_M.replace('total = "pi"', 'total = "t^4 * t^4 * t^4 * t^4"').replace("mu = 0.01", "mu = 0")
    )
    assert Taylor.cost(build_system(late, Shape())) < math.inf
    assert hp.simulate(late, [2], {"beta": 0})["S"] == pytest.approx(999 + 2**17 / 17, rel=1e-7)


def test_a_long_cycle_is_not_taken_for_stiffness():
    """Lotka and Volterra's cycle keeps X - log X + Y - log Y. The stiff method would run out of steps."""
    x, y = hp.simulate(model({"X": 2, "Y": 1}, {}, ["-> X: X", "X -> Y: X*Y", "Y ->: Y"]), [2e5]).states[0]
    assert x - math.log(x) + y - math.log(y) == pytest.approx(3 - math.log(2), rel=1e-4)


def test_a_dip_below_zero_between_the_ends_of_a_step_is_a_failure():
    with pytest.raises(hp.ComputationError, match=r"t = 0\.9 "):
        hp.simulate(model({"X": 0.99}, {}, ["-> X: 2*(t - 1)"]), [1.05, 30])


@pytest.mark.parametrize("speed", [1, 1e6])
def test_tables_and_dense_elimination_give_the_matrix_exponential(monkeypatch, speed):
    """These serve very large models. Here they are forced on a small one, whose system is linear once N is known."""
    monkeypatch.setattr(kernels, "_STRAIGHT", 0)
    monkeypatch.setattr(elimination, "_SPARSE_SEARCH", 0)
    rates = np.random.default_rng(1).random((6, 6)) * np.where(np.arange(6) == 2, speed, 1)
    names, total = [f"X{i}" for i in range(6)], " + ".join(f"X{i}" for i in range(6))
    pairs = [(i, j) for i in range(6) for j in range(6) if i != j]
    flows = [
        f"X{j} -> X{i}: k*{rates[i, j]}*X{j}*{'21/(' + total + ')' if i % 2 else 'min(1, 1 + X0)'}" for i, j in pairs
    ]
    known = model({name: i + 1 for i, name in enumerate(names)}, {"k": 1}, flows)
    generator = rates - np.diag(rates.sum(axis=0))
    found = solve(Ensemble.of(known, {"k": np.array([0.1, 0.3])}, slopes={"k": np.ones((2, 1))}), np.array([2.0]))
    for member, k in enumerate([0.1, 0.3]):
        exact = expm(2 * k * generator) @ np.arange(1, 7)
        assert found.states[member, 0] == pytest.approx(exact, rel=1e-6)
        assert found.state_slopes[member, 0, 0] == pytest.approx(2 * generator @ exact, rel=1e-5, abs=1e-6)


def test_pausing_the_compiled_loop_changes_nothing(monkeypatch):
    known, draws = parse_model(MODEL_M), {"phi": 10 ** np.linspace(-1, 5, 30)}
    whole = hp.simulate(known, [1, 30], draws).states
    monkeypatch.setattr(stepper, "_OPERATIONS_A_CALL", 5000)
    assert np.array_equal(hp.simulate(known, [1, 30], draws).states, whole)

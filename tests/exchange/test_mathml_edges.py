"""Each function of MathML at the edges of its domain, against Python's math."""

import math
from pathlib import Path

import numpy as np
import pytest
from sbml_support import sbml

import hepidemic as hp

pytestmark = pytest.mark.usefixtures("here")

SIZES = [1e-200, 1e-12, 9e-5, 2e-4, 0.5, 1 - 1e-6, 1, 1 + 1e-6, 2.5, 8, 30, 700, 1000, 1e9, 1e15, 1e200]
POINTS = [0, *SIZES, *(-size for size in SIZES)]
FUNCTIONS = {
    **{f"{name}(x)": getattr(math, name) for name in ("exp", "sin", "cos", "tan", "sinh", "cosh", "tanh", "sqrt")},
    **{f"arc{name}(x)": getattr(math, f"a{name}") for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    "abs(x)": abs,
    "floor(x)": math.floor,
    "ceil(x)": math.ceil,
    "ln(x)": math.log,
    "log10(x)": math.log10,
    "log(2, x)": math.log2,
    "floor(log10(x) + 1)": lambda x: math.floor(math.log10(x) + 1),
    "piecewise(1, log10(abs(x)) >= 3, 0)": lambda x: abs(x) >= 1000,
    "root(3, x)": math.cbrt,
    "root(4, x)": lambda x: math.pow(x, 0.25),
    "x^3": lambda x: math.pow(x, 3),
    "x^0": lambda x: 1,
    "rem(x, -2)": lambda x: math.fmod(x, -2),
    "quotient(x, 2)": lambda x: math.trunc(x / 2),
    "sec(x)": lambda x: 1 / math.cos(x),
    "csc(x)": lambda x: 1 / math.sin(x),
    "cot(x)": lambda x: 1 / math.tan(x),
    "sech(x)": lambda x: 1 / math.cosh(min(abs(x), 710)),
    "csch(x)": lambda x: 1 / math.sinh(max(-710, min(x, 710))),
    "coth(x)": lambda x: 1 / math.tanh(x),
    "arcsec(x)": lambda x: math.acos(1 / x),
    "arccsc(x)": lambda x: math.asin(1 / x),
    "arccot(x)": lambda x: math.atan(1 / x) if x else math.pi / 2,
    "arcsech(x)": lambda x: math.acosh(1 / x),
    "arccsch(x)": lambda x: math.asinh(1 / x),
    "arccoth(x)": lambda x: math.atanh(1 / x),
}


def load(**tables):
    Path("m.xml").write_text(sbml(**tables))
    return hp.load_model("m.xml")


def expected(function, x):
    """NaN where there is no finite value."""
    try:
        return float(function(x))
    except (ValueError, OverflowError, ZeroDivisionError):
        return math.nan


def test_every_function_agrees_with_python_or_has_no_value():
    rules = {f"y{i}": text for i, text in enumerate(FUNCTIONS)}
    model = load(parameters={"x": 1} | dict.fromkeys(rules, 0), rules=rules)
    wrong = []
    for x in POINTS:
        run = hp.simulate(model.with_values({"x": x}), [0])
        for name, text in rules.items():
            found = run[name][0] if np.isfinite(run[name][0]) else math.nan
            if found != pytest.approx(expected(FUNCTIONS[text], x), rel=1e-9, abs=1e-15, nan_ok=True):
                wrong.append((text, x, found))
    assert wrong == []


@pytest.mark.parametrize("argument", ["x", "-1"])
def test_a_rate_at_the_end_of_a_domain_is_integrated(argument):
    rates = {
        "arcsec({})": math.pi,
        "arccos({})": math.pi,
        "arccsc({})": -math.pi / 2,
        "root(3, 8 * {})": -2,
        "arcsinh(1e9 * {})": math.asinh(-1e9),
    }
    rules = {f"y{i}'": text.format(argument) for i, text in enumerate(rates)}
    run = hp.simulate(load(parameters={"x": -1} | {name[:-1]: 0 for name in rules}, rules=rules), [0, 1])
    assert [run[name[:-1]][1] for name in rules] == pytest.approx(list(rates.values()))


def test_a_state_passes_through_zero_in_the_odd_functions():
    rules = {"x'": "1", "a'": "arcsinh(x)", "r'": "root(3, x)"}
    run = hp.simulate(load(parameters={"x": -1, "a": 0, "r": 0}, rules=rules), [0, 3])
    area = 2 * math.asinh(2) - math.sqrt(5) - math.asinh(1) + math.sqrt(2)
    assert [run["a"][1], run["r"][1]] == pytest.approx([area, 0.75 * (2 ** (4 / 3) - 1)], rel=1e-5)

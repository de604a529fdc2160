"""The formula language, against Python's own arithmetic."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hepidemic import InputError
from hepidemic.model.formula import Source
from hepidemic.model.graph import Graph, Program, tangents
from hepidemic.model.lowering import constant_value, lower
from hepidemic.model.parser import parse
from hepidemic.model.printing import to_text


def value(text):
    return constant_value(parse(Source(text, "test")))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2*3", 7),
        ("8/4/2", 1),
        ("8 - 4 - 2", 2),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("-2^2", -4),
        ("1e-2 + .5", 0.51),
        ("1 < 2 < 3", 1),
        ("3 > 2 > 2", 0),
        ("not 1 > 2 and 0 or 5", 1),
        ("if(1 == 2, 1/0, 4)", 4),
        ("min(3, 1, 2) + max(4, 5)", 6),
        ("abs(-2) * sqrt(9) * exp(log(2)) * cos(0) + sin(0)", 12),
        ("6 × 2 − 4 ÷ 2", 10),
        ("（1 ≤ 1）", 1),
    ],
)
def test_values(text, expected):
    assert value(text) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2 x", "Write *"),
        ("(1 + 2", "the formula ends"),
        ("ln(2)", '"log"'),
        ("if(1, 2)", "3 arguments"),
        ("1 = 1", "=="),
        ("", "empty"),
        ("0,5", "decimal point"),
        ("__import__('os')", "unknown function"),
        ("a.b", "cannot stand"),
        ("(" * 5000 + "1" + ")" * 5000, "nested"),
        ("*".join(["x"] * 500), "nested"),
        ("1e999", "too large"),
    ],
    ids=lambda text: text[:20],
)
def test_mistakes_are_explained(text, message):
    with pytest.raises(InputError) as error:
        value(text)
    assert message in str(error.value)


def _combine(children):
    def binary(a, b, op):
        functions = {"+": lambda u, v: u + v, "-": lambda u, v: u - v, "*": lambda u, v: u * v}
        return f"({a[0]}) {op} ({b[0]})", lambda x: functions[op](a[1](x), b[1](x))

    def quotient(a, b):
        return f"({a[0]}) / (1 + ({b[0]})^2)", lambda x: a[1](x) / (1 + b[1](x) ** 2)

    def call(a, name):
        return f"-{name}(sin({a[0]}))", lambda x: -getattr(math, name)(math.sin(a[1](x)))

    return st.one_of(
        st.builds(binary, children, children, st.sampled_from("+-*")),
        st.builds(quotient, children, children),
        st.builds(call, children, st.sampled_from(["exp", "cos"])),
    )


LEAVES = st.just(("x", lambda x: x)) | st.floats(0, 3).map(lambda c: (repr(c), lambda x: c))
FORMULAS = st.recursive(LEAVES, _combine, max_leaves=8)


@given(FORMULAS, st.floats(-2, 2))
def test_a_printed_formula_keeps_its_value_and_its_slope(formula, x):
    text, function = formula
    graph = Graph()
    (variable,) = graph.inputs("x", 1)
    node = lower(parse(Source(to_text(parse(Source(text, ""))), "")), graph, {"x": variable})
    found, slope = Program([node, *tangents([node], {variable: graph.constant(1)})])(x=np.array([x]))
    assert found == pytest.approx(function(x), abs=1e-9)
    assert slope == pytest.approx((function(x + 1e-6) - function(x - 1e-6)) / 2e-6, rel=1e-4, abs=1e-5)


@given(st.text("ab1.e+-*/^()<>=,[] 'if", max_size=20))
def test_any_text_parses_or_is_refused_with_a_place(text):
    try:
        assert parse(Source(text, "here")).op
    except InputError as error:
        assert error.place == "here"

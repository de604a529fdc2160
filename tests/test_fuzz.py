"""Seeded fuzzing. Whatever is typed, the outcome is a result or a message; a result agrees with SciPy.

HEPIDEMIC_FUZZ multiplies the number of examples, for a long run.
"""

import math
import re
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.special import expit
from support import MODEL_M, fuzz, model

import hepidemic as hp
from hepidemic import calendar
from hepidemic.model import parse_model
from hepidemic.model.printing import to_text


def answered(call):
    """The result, or None after a refusal, which must say something and be no fault of the product's."""
    try:
        return call()
    except hp.HepidemicError as error:
        assert error.message
        assert "Traceback" not in str(error)
    return None


VALUES = [
    *"0 -1 1 2.5 1e308 -1e308 1e-320 nan inf 99999999999999999999 true 2020 1800 2020-04-01 12:30:00".split(),
    *["[]", "{}", "[[]]"],
    *[
        '""',
        '"t"',
        '"S"',
        '"x"',
        '"beta"',
        '"1/0"',
        '"2020-13"',
        '"log(-1)"',
        '"S[a]"',
        '"../x"',
        '"\\u0000"',
        '"year"',
    ],
    *["[1]", "[2, 1]", '["S", "S"]', '["beta"]', "{ value = 1 }", '{ beta = "year" }', "[{}]"],
]
VALUE = re.compile(r'(?<== )("[^"]*"|\[[^\[\]]*\]|[\w.+-]+)')


@st.composite
def edited(draw, text):
    """A file with a few of its values replaced, or lines lost or repeated."""
    for _ in range(draw(st.integers(1, 2))):
        lines, places = text.splitlines(keepends=True), list(VALUE.finditer(text))
        if draw(st.integers(0, 4)):
            place = draw(st.sampled_from(places))
            text = text[: place.start()] + draw(st.sampled_from(VALUES)) + text[place.end() :]
        else:
            i, j = draw(st.integers(0, len(lines) - 1)), draw(st.integers(0, len(lines) - 1))
            text = "".join([*lines[:i], draw(st.sampled_from(["", lines[j]])), *lines[i + 1 :]])
    return text


TOKENS = (
    "S C beta t pi 0 1 2.5 1e400 1e . + - * / ^ ** ( ) [ ] , < <= == and or not if exp min sum for in β ' \0 ²".split()
)


@fuzz(300)
@given(st.lists(st.sampled_from(TOKENS), max_size=12), st.sampled_from(["", " "]))
def test_a_formula_is_refused_or_reads_back_as_itself(tokens, gap):
    known = parse_model(MODEL_M)
    if formula := answered(lambda: known.formula(gap.join(tokens))):
        assert to_text(known.formula(to_text(formula))) == to_text(formula)


@fuzz(100)
@given(edited(MODEL_M))
def test_a_damaged_model_file_is_refused_or_described(text):
    if known := answered(lambda: parse_model(text)):
        assert known.to_dict()["compartments"]


STUDY = """
title = "Fuzz"
model = "m.toml"
start = 2004
population = 5000
seed = 1
horizon = 2031
[set]
mu = 0.007
[data.cases]
file = "d.csv"
kind = "incidence"
observe = "0.3 * progression"
noise = "poisson"
[fit]
estimate = ["C"]
bounds = { C = [1, 1000] }
intervals = "laplace"
starts = 2
draws = 20
[sensitivity]
samples = 20
outputs = ["r0"]
ranges = { tau = [0.01, 1] }
[forecast]
until = 2014
backtest = false
[scenarios.treat]
changes = [{ parameter = "tau", to = 0.2, from = 2013, until = 2027.5, over = 2 }]
[targets]
virus = "hcv"
"""


@fuzz(40)
@given(edited(STUDY))
def test_a_damaged_study_is_refused_or_run(tmp_path, text):
    (tmp_path / "m.toml").write_text(MODEL_M)
    (tmp_path / "d.csv").write_text("year,cases\n" + "".join(f"{2004 + i},{3 + i % 3}\n" for i in range(8)))
    (tmp_path / "s.toml").write_text(text)
    if results := answered(lambda: hp.run_study(tmp_path / "s.toml", workers=1)):
        assert "warnings" in results.to_dict()


CELLS = [
    *"year month week cases total 2019 2020 2020-01 2020-02 2020-W53 2020Q1 31/02/2020 01/02/2020".split(),
    *"Jan 1月 0 7 12".split(),
    *['"1,234"', "1.234", "-3", "1e999", "<5", "-", "", " ", "NA", '"', "=1+1", "50%", "\0", "0000-00-00", "99999-01"],
]


@fuzz(150)
@given(st.lists(st.lists(st.sampled_from(CELLS), min_size=1, max_size=4), max_size=6), st.sampled_from(",;\t"))
def test_a_table_of_odd_cells_is_refused_or_read_in_order(tmp_path, rows, separator):
    Path(tmp_path / "t.csv").write_text("\n".join(separator.join(row) for row in rows), encoding="utf-8")
    if reading := answered(lambda: hp.read(tmp_path / "t.csv")):
        for series in reading.to_dict()["series"]:
            assert len(series["starts"]) == len(series["values"]) == len(set(series["starts"]))
            assert all(value is None or math.isfinite(value) for value in series["values"])


@fuzz(300)
@given(st.floats() | st.integers() | st.dates() | st.text("0123456789-./WQT :", max_size=11))
def test_a_calendar_time_is_refused_or_is_a_span(when):
    if span := answered(lambda: calendar.span(when, "start")):
        assert -math.inf < span[0] <= span[1] < math.inf


def campaign(t):
    return expit(200 * t) * expit(-200 * (t - 0.1))


# Each part of a random rate, as a formula and in Python. All are 0 or more wherever the compartments are.
LEAVES = [
    *((name, lambda y, t, i=i: y[i]) for i, name in enumerate("ABC")),
    ("t", lambda y, t: t),
    ("0.5", lambda y, t: 0.5),
    ("k", lambda y, t: y[3]),
    ("(1 + sin(k*t))", lambda y, t: 1 + math.sin(y[3] * t)),
    ("(t > k)", lambda y, t: float(t > y[3])),
    ("(9/(1 + exp(-200*(t - k)))/(1 + exp(200*(t - k - 0.1))))", lambda y, t: 9 * campaign(t - y[3])),
    ("(9*exp(-((t - k)/0.03)^2))", lambda y, t: 9 * math.exp(-(((t - y[3]) / 0.03) ** 2))),
    ("max(0, 1 - 10*abs(A - 0.6))", lambda y, t: max(0, 1 - 10 * abs(y[0] - 0.6))),
    ("exp(-400*(B - 0.5)^2)", lambda y, t: math.exp(-400 * (y[1] - 0.5) ** 2)),
]
JOINS = [
    ("({} + {})", lambda a, b: a + b),
    ("({} * {})", lambda a, b: a * b),
    ("({} / (1 + {}))", lambda a, b: a / (1 + b)),
    ("({}^2 / (0.01 + {}))", lambda a, b: a * a / (0.01 + b)),
    ("min({}, {})", min),
    ("max({}, {})", max),
    ("abs({} - {})", lambda a, b: abs(a - b)),
    ("({} * exp(-{}))", lambda a, b: a * math.exp(-b)),
    ("({} * log(1 + {}))", lambda a, b: a * math.log1p(b)),
    ("({} * sqrt(1 + {}))", lambda a, b: a * math.sqrt(1 + b)),
    ("if(t < 1.5, {}, {})", None),
]


def joined(join, a, b):
    text, function = join
    if function is None:
        return text.format(a[0], b[0]), lambda y, t: (a if t < 1.5 else b)[1](y, t)
    return text.format(a[0], b[0]), lambda y, t: function(a[1](y, t), b[1](y, t))


RATES = st.recursive(
    st.sampled_from(LEAVES), lambda part: st.builds(joined, st.sampled_from(JOINS), part, part), max_leaves=4
)
FLOWS = st.tuples(st.permutations(range(4)), RATES, st.sampled_from([0.1, 1, 1, 3, 1e4]))


@fuzz(12)
@given(st.lists(FLOWS, min_size=1, max_size=4), st.lists(st.sampled_from([0, 0.01, 1, 4]), min_size=3, max_size=3))
def test_a_random_model_agrees_with_scipy(flows, start):
    names, dense = ["A", "B", "C", ""], np.array([0, 0.01, 0.7, 1.5, 3])
    flows = [(i, j, rate, speed) for (i, j, *_), rate, speed in flows]
    texts = [
        f"{names[i]} -> {names[j]}: {f'{speed} * {names[i]} * {rate[0]}' if i < 3 else f'1 / (1 + {rate[0]})'}"
        for i, j, rate, speed in flows
    ]

    def change(t, y, k):
        found, at = np.zeros(4), [*np.maximum(y, 0), k]
        for i, j, (_, rate), speed in flows:
            found[[i, j]] += np.array([-1, 1]) * (speed * y[i] * rate(at, t) if i < 3 else 1 / (1 + rate(at, t)))
        return found[:3]

    known = model(dict(zip("ABC", start, strict=True)), {"k": 2}, texts)
    for k, values, times in ((2, 2, dense), (2, 2, [3]), (0.4, [0.4, 1], dense), (0.4, [0.4, 1], [3])):
        found = hp.simulate(known, times, {"k": values}).states.reshape(-1, len(times), 3)[0]
        with warnings.catch_warnings(action="ignore"), suppress(OverflowError):
            exact = solve_ivp(change, (0, 3), start, "LSODA", times, args=(k,), rtol=1e-11, atol=1e-14, max_step=0.005)
            assert not exact.success or found == pytest.approx(exact.y.T, rel=1e-4, abs=1e-7)

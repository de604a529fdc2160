"""Input just inside a limit is accepted, and input past it is refused before the work."""

import math
from pathlib import Path

import pytest
from support import model, model_text

import hepidemic as hp
from hepidemic import limits
from hepidemic.model import parse_model
from hepidemic.model.scope import Scope


def table(rows):
    """The rate is 0.001 until time 1, 0.002 until time 2, and so on."""
    return "".join(f"if(t < {i}, {i / 1000}, " for i in range(1, rows + 1)) + "0" + ")" * rows


NESTED = {  # each with its value at the limit, for k = 1
    "table": (lambda n: table(n).replace("t <", "99.5 <"), 0.1),
    "calls": (lambda n: "abs(" * n + "k" + ")" * n, 1),
    "brackets": (lambda n: "0.01 + k * (" * n + "0" + ")" * n, 1),
    "powers": (lambda n: "k^" * n + "2", 1),
}


@pytest.mark.parametrize("shape", NESTED)
def test_nesting_is_accepted_up_to_its_limit(shape):
    text, value = NESTED[shape]
    deepest = model({"X": 0}, {"k": 1}, [f"-> X: {text(limits.FORMULA_DEPTH)}"])
    assert hp.simulate(deepest, [1])["X"][0] == pytest.approx(value)
    with pytest.raises(hp.InputError, match="nested more than 100"):
        model({"X": 0}, {"k": 1}, [f"-> X: {text(limits.FORMULA_DEPTH + 1)}"])


def test_a_table_of_nested_ifs_in_time_is_solved():
    decaying = model({"X": 1}, {}, [f"X ->: X * {table(95)}"])
    assert hp.simulate(decaying, [200])["X"][0] == pytest.approx(math.exp(-95 * 96 / 2000))


def test_a_product_is_accepted_up_to_its_limit():
    longest = "k" + " * k" * limits.CHAINED_OPERATIONS
    found = hp.simulate(model({"X": 0}, {"k": 1.01}, [f"-> X: {longest}"]), [1])
    assert found["X"][0] == pytest.approx(1.01 ** (limits.CHAINED_OPERATIONS + 1))
    with pytest.raises(hp.InputError, match="operations"):
        model({"X": 0}, {"k": 1}, [f"-> X: {longest} * k"])


def stratified(groups, entry):
    labels = [f"a{i}" for i in range(groups)]
    return f'time_unit = "year"\nstrata.a = {labels}\n[compartments]\n"X[a]" = 1\n{entry}'


@pytest.mark.parametrize(
    ("entry", "terms"),
    [
        ('[flows]\nf = { from = "X[a]", per_capita = "sum(X[g] * X[a] for g in a)" }', 200),
        ('[flows]\nf = { from = "X[a]", per_capita = "2 * sum(X)" }', 110),
        ('[equations]\n"X[a]" = "-sum(X)"', 100),
        ('[definitions]\n"c[g in a, h in a]" = "X[g] + X[h]"', 200),
        ('[indicators]\nall = "sum(sum(X[g] * X[h] for g in a) for h in a)"', 200),
    ],
)
def test_terms_are_counted_exactly_and_before_they_are_expanded(monkeypatch, entry, terms):
    monkeypatch.setattr(limits, "EXPANDED_TERMS", terms)
    assert len(parse_model(stratified(10, entry)).compartments) == 10
    monkeypatch.setattr(limits, "EXPANDED_TERMS", terms - 1)
    monkeypatch.delattr(Scope, "resolve")
    with pytest.raises(hp.InputError, match=f"too many terms once the strata are expanded: {terms},"):
        parse_model(stratified(10, entry))


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ('"Y[g in a, h in a]" = 1', "too many compartments: 2,251,500"),
        ('[parameters]\n"p[g in a, h in a]" = 1\n"q[g in a, h in a]" = 1', "too many names"),
    ],
)
def test_names_are_counted_before_they_are_made(monkeypatch, entry, words):
    monkeypatch.delattr(Scope, "cases")
    with pytest.raises(hp.InputError, match=words):
        parse_model(stratified(1500, entry))


@pytest.mark.parametrize(
    ("step", "words"),
    [
        (f"[sensitivity]\nsamples = {limits.DRAWS + 1}", "too many model runs"),
        ('[sensitivity]\nmethod = "sobol"\nsamples = 400_000\nranges = { k = [0, 1] }', "too many model runs"),
        (f"[forecast]\nbacktest = {{ origins = {limits.ORIGINS + 1} }}", "origins"),
        (f"[forecast]\nholidays = {['easter'] * (limits.HOLIDAYS + 1)}", "too many holidays"),
        (f"[forecast]\nbreaks = {[2013] * (limits.BREAKS + 1)}", "too many breaks"),
        (f"[trend]\nahead = {limits.PERIODS + 1}", "too many periods"),
    ],
)
def test_a_later_steps_limit_is_checked_before_the_fit(here, monkeypatch, step, words):
    Path("m.toml").write_text(model_text({"X": 0}, {"k": 90}, ["-> X: k"]))
    Path("d.csv").write_text("year,n\n2012,100\n2013,120\n2014,110\n")
    Path("s.toml").write_text(
        f'model = "m.toml"\n[data.n]\nfile = "d.csv"\nobserve = "f0"\n[fit]\nestimate = ["k"]\n{step}'
    )
    monkeypatch.delattr("hepidemic.study.steps.fit.fit_study")
    with pytest.raises(hp.InputError, match=words):
        hp.run_study("s.toml")

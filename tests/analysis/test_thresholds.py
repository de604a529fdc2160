"""Invasion numbers, critical values and formulas: each is right, or a warning says why it is absent."""

import numpy as np
import pytest
import tomlkit
from support import codes, model, model_text

import hepidemic as hp
from hepidemic.analysis.algebra import r0_formula
from hepidemic.model import parse_model
from hepidemic.report.sections.analysis import analysis_sections


def written(compartments, parameters, infected, **tables):
    content = {"compartments": compartments, "parameters": parameters, **tables}
    return parse_model(tomlkit.dumps({"time_unit": "year", "infected": infected, **content}))


def numbers(known, **options):
    return hp.analyse(known, algebra_seconds=0, **options)


def message(result, code):
    return next(notice.message for notice in result.warnings if notice.code == code)


PEOPLE, INFECTED = {"S": 9000, "H": 100, "C": 800, "D": 100}, ["H", "C", "D"]
FORCES = {"N": "S + H + C + D", "hiv": "0.15*(H + D)/N", "hcv": "0.4*(C + D)/N"}
COINFECTION = {
    "S": "500 - (hiv + hcv + 0.05)*S + 0.2*C",
    "H": "hiv*S - 1.5*hcv*H + 0.2*D - 0.1*H",
    "C": "hcv*S - hiv*C - 0.26*C",
    "D": "1.5*hcv*H + hiv*C - 0.31*D",
}


@pytest.mark.parametrize("arrow", ["=>", "->", None])
def test_an_invasion_number_counts_new_cases_of_the_invader_however_the_model_is_written(arrow):
    """With HIV alone, a third are infected and its force is 0.05."""
    flows = ["-> S: 500", "S => H: hiv*S", "S => C: hcv*S", f"C {arrow} D: hiv*C", f"H {arrow} D: 1.5*hcv*H"]
    flows += ["C -> S: 0.2*C", "D -> H: 0.2*D", "S ->: 0.05*S", "H ->: 0.1*H", "C ->: 0.06*C", "D ->: 0.11*D"]
    known = (
        model(PEOPLE, {}, flows, infected=INFECTED, definitions=FORCES)
        if arrow
        else written(PEOPLE, {}, INFECTED, definitions=FORCES, equations=COINFECTION)
    )
    (found,) = (e.invasion for e in numbers(known).equilibria if e.invasion and e.invasion.compartments == ["C", "D"])
    assert found.number == pytest.approx(0.4 * (2 / 3 * (1 + 0.05 / 0.31) / 0.31 + 1.5 / 3 / 0.31))


BIRTHS = {"S": "10 - 0.1*S - S*C/500", "C": "S*C/500 + 0.01*C - 0.1*C"}


def test_the_advice_to_mark_a_flow_of_the_equations_can_be_followed():
    plain = numbers(written({"S": 99, "C": 1}, {}, ["C"], equations=BIRTHS))
    assert plain.r0 == pytest.approx(0.2 / 0.09)
    assert "S_to_C and C_in new_infection = true" in message(plain, "counted_as_transition")
    marks = {name: {"new_infection": True} for name in ("S_to_C", "C_in")}
    marked = numbers(written({"S": 99, "C": 1}, {}, ["C"], equations=BIRTHS, flows=marks))
    assert (marked.r0, marked.warnings) == (pytest.approx(2.1), ())


def test_a_mark_on_no_flow_names_the_nearest():
    with pytest.raises(hp.InputError, match='Did you mean "S_to_C"'):
        written({"S": 99, "C": 1}, {}, ["C"], equations=BIRTHS, flows={"S_to_c": {"new_infection": True}})


def test_a_rational_endemic_equilibrium_has_formulas_whatever_a_proof_takes():
    values = {"L": 0.0121, "eta": 0.5, "mu": 0.01693, "nu": 0.02, "alpha": 0.95, "g": 0.16, "g1": 0.05, "beta": 0.23}
    rates = {
        "S": "(1 - eta*B)*L - (nu + mu)*S - (A + g*B)*alpha*S",
        "A": "alpha*S*A + g*alpha*S*B - (g1 + beta + mu)*A",
        "B": "beta*A - (0.802 + mu - eta*L)*B",
        "R": "0.002*B - mu*R + g1*A + nu*S",
    }
    known = written({"S": 0.3, "A": 0.1, "B": 0.1, "R": 0.1}, values, ["A", "B"], equations=rates)
    found = hp.analyse(known).equilibria[-1]
    values |= {f"{name}_star": size for name, size in found.state.items()}
    formulas = model({"X": 0}, values, ["-> X: 0"], definitions=dict(found.where))
    assert {name: hp.simulate(formulas, [0])[text][0] for name, text in found.formulas.items()} == pytest.approx(
        found.state
    )


def test_a_missing_formula_has_its_reason():
    flows = ["-> S: 10", "S ->: S/100", "S => I: b*S*I*exp(-I/50)", "I ->: I/2"]
    found = hp.analyse(model({"S": 990, "I": 5}, {"b": 1e-3}, flows, infected=["I"]))
    assert '"Endemic": the rates are not ratios of polynomials' in message(found, "no_formula")


def test_a_formula_that_disagrees_with_the_numbers_is_a_warning(monkeypatch):
    right = r0_formula._radius
    monkeypatch.setattr(r0_formula, "_radius", lambda *args: [2 * form for form in right(*args)])
    found = hp.analyse(model({"S": 97.5, "I": 1}, {"b": 0.0217}, ["S => I: b*S*I", "I -> S: I"], infected=["I"]))
    assert (found.r0_formula, "formula_disagrees" in codes(found)) == (None, True)


def test_a_drug_that_is_not_yet_given_has_a_critical_efficacy():
    values = {"beta": 2.25e-7, "p": 2.9, "epsilon": {"value": 0, "range": [0, 0.9999]}, "unused": 0}
    rates = {"T": "2.6e4 - 0.0026*T - beta*V*T", "I": "beta*V*T - 0.26*I", "V": "(1 - epsilon)*p*I - 6*V"}
    found = numbers(written({"T": 1e6, "I": 1e6, "V": 1e6}, values, ["I", "V"], equations=rates))
    assert found.thresholds.keys() == {"beta", "p", "epsilon"}
    assert found.thresholds["epsilon"].value == pytest.approx(1 - 0.26 * 6 / (2.25 * 2.9))
    assert "0.7609" in str(analysis_sections(found))


@pytest.mark.parametrize(
    ("values", "name", "critical"),
    [
        ({}, "v", 0.1),  # vaccination halves the susceptibles
        ({}, "cure", 0.5),
        ({"b": 0, "weak": 0}, "b", 0.005),  # from an R0 of 0
        ({"b": 0.004}, "weak", 0.005),  # the weaker strain has no elasticity
    ],
)
def test_a_parameter_with_no_elasticity_has_its_threshold(values, name, critical):
    flows = ["-> S: 10", "S -> V: v*S", "S => I: b*S*I", "S => J: weak*S*J", "I ->: (0.5 + cure)*I", "J ->: J/2"]
    flows += ["S ->: S/10", "V ->: V/10"]
    parameters = {"b": 0.01, "weak": 0.001, "v": 0, "cure": 0} | values
    found = numbers(model({"S": 98, "V": 0, "I": 1, "J": 1}, parameters, flows, infected=["I", "J"]))
    assert found.thresholds[name].value == pytest.approx(critical)


def test_r0_follows_a_logistic_population_to_a_far_larger_capacity():
    flows = ["-> S: S*(1 - (S + I)/K)", "S => I: S*I/1e4", "I ->: I"]
    known = model({"S": 500, "I": 1}, {"K": 1000}, flows, infected=["I"])
    assert numbers(known).thresholds["K"].value == pytest.approx(1e4)
    sampled = hp.analyse_sensitivity(known, {"K": [500, 2e4]}, samples=20)
    assert sampled.outputs["r0"].values == pytest.approx(sampled.inputs["K"] / 1e4)


def test_a_run_that_fails_leaves_a_reason_for_the_missing_effective_number():
    found = numbers(model({"S": 99, "I": 1}, {}, ["S => I: S*I/50", "I -> S: I", "S ->: 30"], infected=["I"]), until=50)
    assert found.effective is None
    assert "below zero" in message(found, "no_effective_number")


def test_a_sampled_r0_carries_its_warnings():
    known = written({"S": 99, "C": 1}, {"k": 0.1}, ["C"], equations=BIRTHS | {"C": "S*C/500 + 0.01*C - k*C"})
    found = hp.analyse_sensitivity(known, {"k": [0.05, 0.15]}, samples=20)
    assert {"new_infections_guessed", "counted_as_transition"} <= codes(found)
    assert found.outputs["r0"].values == pytest.approx(0.2 / (np.array(found.inputs["k"]) - 0.01))


def test_a_review_says_how_many_samples_its_prcc_left_out(tmp_path):
    """A Latin hypercube puts exactly a quarter of the samples of k below 1."""
    text = model_text({"S": 99, "C": 1}, {"k": 2}, ["S -> C: k*S*C/100", "C -> S: C"], infected=["C"])
    (tmp_path / "model.toml").write_text(text)
    tables = {
        "ranges": {"wide": {"of": {"k": "[0, 4]"}, "samples": 40}},
        "claims": {"rank": {"compute": "prcc(sqrt(k - 1), wide)"}, "r0": {"compute": "r0"}},
    }
    (tmp_path / "claims.toml").write_text(tomlkit.dumps({"model": "model.toml", **tables}))
    found = hp.reproduce(tmp_path, workers=1)
    assert "10 of 40" in message(found, "samples_left_out")
    assert "new_infections_guessed" in codes(found)

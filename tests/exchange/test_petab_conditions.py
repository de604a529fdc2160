"""What a PEtab condition leaves out, with NaN, comes from pre-equilibration or from the model."""

import math

import pytest
from sbml_support import petab_problem, sbml

import hepidemic as hp

RELAXING = {"parameters": {"a": 1, "k": 1, "X": 7}, "rules": {"X'": "k - X"}}
SPECIES = {"species": {"X": 7}, "parameters": {"a": 1, "k": 1}, "reactions": {"gain": "-> X; k", "loss": "X -> ; X"}}
UNSET = SPECIES | {"species": {"X": {}}}


def fitted(folder, model, conditions, experiments, formula="X"):
    """The observable at times 0 and 1 of each experiment, which is "before | during". The table has a = 3."""
    problem = petab_problem(
        folder,
        model,
        conditions=conditions,
        observables=["observableId | observableFormula | noiseFormula", f"y | {formula} | 1"],
        measurements=[
            "observableId | preequilibrationConditionId | simulationConditionId | time | measurement",
            *(f"y | {experiment} | {time} | 1" for experiment in experiments for time in (0, 1)),
        ],
        parameters=["parameterId | parameterScale | nominalValue | estimate", "a | lin | 3 | 0"],
    )
    return list(hp.run_study(problem, workers=1).fit.fitted["y"])


def relaxed(*runs):
    """X' = k - X at times 0 and 1, for each start and k."""
    return pytest.approx([value for start, k in runs for value in (start, k + (start - k) / math.e)], rel=1e-6)


@pytest.mark.parametrize("tables", [RELAXING, SPECIES])
@pytest.mark.parametrize(("initial", "start"), [({}, 7), ({"X": "2 * a + k"}, 11)])
def test_a_state_left_out_is_the_steady_one_or_else_the_models_own(tmp_path, tables, initial, start):
    text = sbml(**tables, initial=initial)
    conditions = ["conditionId | k | X", "pre | 2 | 0", "run | 5 | NaN", "reset | 5 | a"]
    found = fitted(
        tmp_path,
        text.replace(' value="7"', "") if initial else text,
        conditions,
        ["pre | run", " | run", "pre | reset"],
    )
    assert found == relaxed((2, 5), (start, 5), (3, 5))


@pytest.mark.parametrize("missing", ["", "NaN", "nan", "NA", "#N/A"])
def test_a_parameter_left_out_is_the_models_own_and_not_that_of_pre_equilibration(tmp_path, missing):
    conditions = ["conditionId | k", "pre | 2", f"run | {missing}"]
    assert fitted(tmp_path, sbml(**RELAXING), conditions, ["pre | run"]) == relaxed((2, 1))


@pytest.mark.parametrize(("formula", "k"), [("2 * a", 6), ("2 + 2", 4), ("X + a", 10)])
def test_an_initial_assignment_holds_in_the_conditions_that_leave_it_alone(tmp_path, formula, k):
    conditions = ["conditionId | k", "given | 2", "named | a", "left | NaN"]
    found = fitted(tmp_path, sbml(**RELAXING, initial={"k": formula}), conditions, [" | given", " | named", " | left"])
    assert found == relaxed((7, 2), (7, 3), (7, k))


def test_a_species_with_no_value_needs_one_only_where_a_run_begins(tmp_path):
    conditions = ["conditionId | k | X", "pre | 2 | 0", "run | 5 | NaN"]
    assert fitted(tmp_path, sbml(**UNSET), conditions, ["pre | run"]) == relaxed((2, 5))
    with pytest.raises(hp.InputError, match="line 3, X: X has no value"):
        fitted(tmp_path, sbml(**UNSET), conditions, [" | run"])


def test_a_volume_with_no_size_is_not_taken_for_one(tmp_path):
    with pytest.raises(hp.InputError, match="c has no value"):
        fitted(tmp_path, sbml(**SPECIES).replace(' size="1"', ""), ["conditionId | c", "u | 2", "v | NaN"], [" | v"])


def test_the_inverse_functions_have_their_short_names(tmp_path):
    found = fitted(tmp_path, sbml(**RELAXING), ["conditionId", "run"], [" | run"], "asec(-k) + acoth(a)")
    assert found == pytest.approx([math.pi + math.atanh(1 / 3)] * 2)

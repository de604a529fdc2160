"""Equations as papers print them become the flows that they mean."""

import numpy as np
import pytest
import tomlkit
from hypothesis import given
from hypothesis import strategies as st
from support import codes

import hepidemic as hp
from hepidemic.model import parse_model
from hepidemic.model.ensemble import Ensemble
from hepidemic.model.graph import Program
from hepidemic.model.lowering import Lowered
from hepidemic.model.printing import to_text

VALUES = {"b": 0.5, "g": 2.0, "m": 0.1, "p": 0.3, "s": 0.2}


def written(equations, **more):
    sizes = {name: 1.0 + i for i, name in enumerate(equations)}
    tables = {"time_unit": "year", **more, "compartments": sizes, "parameters": VALUES, "equations": equations}
    return parse_model(tomlkit.dumps(tables))


def rates(model):
    return {flow.name: to_text(flow.rate) for flow in model.flows}


def test_a_bracketed_loss_supplies_its_shares():
    found = rates(written({"A": "-(g + m)*A", "C": "p*g*A - (s + m)*C", "R": "(1 - p)*g*A + s*C"}))
    assert found == {"A_out": "m*A", "A_to_C": "p*g*A", "C_out": "m*C", "A_to_R": "(1 - p)*g*A", "C_to_R": "s*C"}


def test_a_gain_that_nobody_loses_stays_an_inflow():
    assert rates(written({"A": "-(s + m)*A", "C": "g*A"})) == {"A_out": "(s + m)*A", "C_in": "g*A"}
    assert set(rates(written({"A": "-(1 - p)*g*A", "C": "g*A"}))) == {"A_out", "C_in"}


def test_infection_inside_a_bracket_counts_in_r0():
    equations = {"S": "m - b*S*I - (m + g)*S", "V": "g*S - (m + s*b*I)*V", "I": "b*S*I + s*b*V*I - (p + m)*I"}
    found = hp.analyse(written(equations, infected=["I"]), algebra_seconds=0)
    assert found.r0 == pytest.approx(0.5 * (0.1 + 0.2 * 2) / 2.1 / 0.4)
    assert "counted_as_transition" not in codes(found)


_RATE = st.sampled_from(["g", "m", "0.3", "2*g", "(g + m)", "p*g", "(1 - p)*g", "(g + 0.7)/s", "(m + (1 - p)*g)"])
_TERM = st.builds("{} {}*{}".format, st.sampled_from("+-"), _RATE, st.sampled_from(["A", "B", "(A + B)"]))


@given(
    st.lists(st.lists(_TERM, min_size=1, max_size=4).map(lambda terms: " ".join(["0", *terms])), min_size=3, max_size=3)
)
def test_the_flows_add_up_to_the_equations(texts):
    model = written(dict(zip("ABC", texts, strict=True)))
    formulas, start = [*model.equations().values(), *map(model.formula, texts)], Ensemble.of(model, {})
    found = Program([Lowered(model)(each) for each in formulas])(y=start.starts, p=start.parameters, t=np.zeros((1, 1)))
    assert found[0, :3] == pytest.approx(found[0, 3:], abs=1e-12)

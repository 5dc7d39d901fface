"""Poles and ties are judged by the model as it is at the answer, and unused edits by its level."""

from pathlib import Path

import pandas as pd
import pytest

import netcap_pyomo as netcap

ANSWERS = Path(__file__).parents[1] / "faults" / "answers"
SOLVERS = ["sab-ipopt", "sab-evans"]


@pytest.mark.parametrize(
    ("solver", "overrides"),
    [
        ("sab-evans", {}),
        ("sab-evans", {"routes.dispersion": 1}),
        pytest.param("sab-ipopt", {}, marks=pytest.mark.slow),
    ],
)
def test_a_pole_that_a_decision_brings_in_is_not_passed(solver, overrides):
    result = netcap.solve(netcap.load_case(ANSWERS / "pole", overrides), solver=solver)
    assert 50.2 < result.capacity < 50.3


def has_tie(result):
    return any("need not be unique" in notice for notice in result.notices)


@pytest.mark.parametrize("solver", SOLVERS)
def test_costs_that_a_model_file_flattens_are_noticed(solver):
    assert has_tie(netcap.solve(ANSWERS / "flat", solver=solver))


FLAT_BY_DECISION = """
    def amend_lower(m, case):
        m.delay = pyo.Var(initialize=1)
        m.delay.fix()
        for a in m.links:
            m.link_time[a] = 10 + m.delay * m.flow[a]

    def amend_upper(m, case):
        m.delay = pyo.Var(initialize=0, bounds=(0, 0))
"""
STEEP_BY_EDIT = """
    def amend_lower(m, case):
        for a in m.links:
            m.b[a] = 0.15
"""
STEEP_BY_COUPLED_TERM = """
    def amend_lower(m, case):
        m.objective.expr += 0.01 * (m.flow[1] ** 2 + m.flow[2] ** 2 + m.flow[1] * m.flow[2])
"""


@pytest.mark.parametrize(
    ("b", "time", "edit", "is_tied"),
    [
        (0.15, 10, FLAT_BY_DECISION, True),
        (0, 10, STEEP_BY_EDIT, False),
        (0, 10, STEEP_BY_COUPLED_TERM, False),
        ([0, 0.15], [10, 9.9], None, False),
    ],
)
def test_only_flows_that_are_not_unique_are_noticed(model_file, b, time, edit, is_tied):
    links = pd.DataFrame({"from": "A", "to": "B", "capacity": [100, 100], "free_flow_time": time})
    trips = pd.DataFrame({"origin": ["A"], "destination": "B", "trips": 10})
    case = netcap.build_case(links.assign(b=b), trips, settings={"demand.dispersion": 1})
    assert has_tie(netcap.solve(case, model=edit and model_file(edit))) == is_tied


@pytest.mark.parametrize(
    ("level", "name"),
    [
        ("lower", "weight"),
        ("lower", "turn_time"),
        ("lower", "route_dispersion"),
        ("lower", "class_surcharge"),
        ("upper", "toll"),
        ("upper", "turn_penalty"),
    ],
)
def test_an_unused_parameter_is_noticed_under_any_name(model_file, level, name):
    edit = f"def amend_{level}(m, case):\n    m.{name} = pyo.Param(initialize=2, mutable=True)"
    notices = netcap.solve("six-node", model=model_file(edit), recheck=0).notices
    assert any(f"sets {name}, which never reaches the {level} level" in text for text in notices)


def test_advice_on_an_overload_follows_a_ratio_that_the_model_sets(model_file):
    model = model_file("def amend_upper(m, case):\n    m.ratio = 0.01")
    with pytest.raises(netcap.OverloadedError, match=r"m.ratio = 0.5 in the model file"):
        netcap.solve(ANSWERS / "two-links", model=model)

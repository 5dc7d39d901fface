"""Checks compare only what an equilibrium determines, and still see every slope that is wrong."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import netcap_pyomo as netcap
from netcap_pyomo.capacity.bound import first
from netcap_pyomo.capacity.checks import slope_check
from netcap_pyomo.control import Control
from netcap_pyomo.equilibrium.convex.sensitivity import KktSensitivity
from netcap_pyomo.runs.network_capacity import open_problem
from netcap_pyomo.runs.setup import Setup

ANSWERS = Path(__file__).parents[1] / "faults" / "answers"
TWO_CLASSES = ANSWERS / "two-classes"


def case_of(links, **more):
    return netcap.build_case(
        pd.DataFrame(links, columns=["id", "from", "to", "capacity", "free_flow_time", "b"]),
        pd.DataFrame({"origin": "A", "destination": ["B", "C"], "trips": [40, 20]}),
        settings={"demand.dispersion": 0.5},
        **more,
    )


def two_by_two():
    """Two links in and two links out: their flows are unique, and those of the turns are not."""
    links = [
        (1, "A", "X", 100, 5, 0.15),
        (2, "A", "X", 200, 5.02, 0.15),
        (3, "X", "B", 150, 5, 0.15),
        (4, "X", "B", 120, 5.01, 0.15),
        (5, "A", "C", 300, 12, 0.15),
    ]
    turns = pd.DataFrame({"from_link": [1, 1, 2, 2], "to_link": [3, 4, 3, 4], "penalty": 0})
    return case_of(links, turns=turns)


def trial_of(case, solver="sab-ipopt"):
    problem = open_problem(Setup.of(case, solver, None), Control(), True)
    return problem.evaluate(np.array([300.0]))


def distort(monkeypatch, at, weights):
    """Add a tenth of the first link's slope, with those weights, to the slopes of some loads."""
    layout, right = at.equilibrium.system.responses, KktSensitivity.product
    matrix = sp.lil_array(sp.eye_array(layout.size))
    for (name, index), weight in weights.items():
        matrix[layout.positions(name)[index], 0] += 0.1 * weight

    def distorted(self, rows, *rest):
        return right(self, sp.csr_array(rows @ matrix), *rest)

    monkeypatch.setattr(KktSensitivity, "product", distorted)


@pytest.mark.parametrize("solver", ["sab-ipopt", "sab-evans"])
def test_classes_that_share_routes_agree(solver):
    result = netcap.validate(TWO_CLASSES, solver=solver)
    assert (result.verdict, result.sab["status"]) == ("agree", "converged")
    assert result.jacobian_error < 1e-5


def test_slopes_may_differ_by_a_trade_of_routes_between_classes(monkeypatch):
    at = trial_of(TWO_CLASSES)
    trade = {(1, "low"): 5, (2, "low"): -5, (1, "high"): -5, (2, "high"): 5}
    distort(monkeypatch, at, {("class_flow", index): sign for index, sign in trade.items()})
    assert slope_check.jacobian_error(at) < 1e-5
    assert slope_check.slopes_doubt(at) is None


@pytest.mark.parametrize(
    "weights",
    [
        {("class_flow", (3, "low")): 1, ("class_flow", (3, "high")): -1},
        {("class_flow", (1, "low")): 1, ("class_flow", (1, "high")): -1},
        {("class_flow", (1, "low")): 1, ("class_flow", (2, "low")): -1},
        {
            ("class_flow", (1, "low")): 1,
            ("class_flow", (2, "low")): -1,
            ("flow", 1): 1,
            ("flow", 2): -1,
        },
    ],
    ids=["on an only route", "half a trade", "one class alone", "a shift that changes costs"],
)
def test_a_wrong_slope_of_a_class_flow_is_seen(monkeypatch, weights):
    at = trial_of(TWO_CLASSES)
    distort(monkeypatch, at, weights)
    assert slope_check.jacobian_error(at) > 10 * slope_check.TOLERANCE


def test_a_wrong_slope_of_a_free_turn_is_seen(monkeypatch):
    at = trial_of(two_by_two())
    assert slope_check.jacobian_error(at) < 1e-5
    distort(monkeypatch, at, {("turn_flow", (1, 3)): 1, ("turn_flow", (1, 4)): -1})
    assert slope_check.jacobian_error(at) > 10 * slope_check.TOLERANCE


def test_a_wrong_slope_on_a_link_of_constant_cost_is_seen(monkeypatch):
    links = [(1, "A", "X", 300, 5, 0.15), (2, "X", "B", 500, 5, 0), (3, "A", "C", 100, 12, 0.15)]
    at = trial_of(case_of(links))
    distort(monkeypatch, at, {("flow", 2): 5})
    assert "differ from finite differences" in slope_check.slopes_doubt(at)


def test_answers_that_differ_on_a_flow_that_is_not_unique_condemn_neither(profile_file):
    links = [(1, "A", "B", 100, 10, 0), (2, "A", "B", 100, 10, 0), (3, "A", "C", 300, 12, 0.15)]
    hasty = profile_file("[sab]\ntolerance = 1e3\nmin_gain = 1e3\nescapes = 0")
    result = netcap.validate(case_of(links), solver=hasty)
    assert result.relative_difference > 1e-3
    assert result.verdict == "inconclusive"
    assert "does not determine the flow on link" in result.explanation


def test_a_bound_that_a_verified_point_exceeds_is_not_reported(monkeypatch):
    monkeypatch.setattr(first, "first_bound", lambda at, *_, **__: (200.0, at.decision))
    result = netcap.validate("six-node")
    assert (result.verdict, result.upper_bound) == ("one is wrong", None)

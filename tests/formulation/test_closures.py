"""A size of 0 closes a link, a turn or a car park, wherever it is set."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import netcap_pyomo as netcap
from netcap_pyomo import ModelError
from netcap_pyomo.capacity.implied_bounds import tightened
from netcap_pyomo.control import Control
from netcap_pyomo.equilibrium import open_lower_level
from netcap_pyomo.runs.setup import Setup

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

TWO_LINKS = Path(__file__).parents[1] / "faults" / "answers" / "two-links"
SOLVERS = ["sab-ipopt", "sab-evans"]
LINKS = pd.DataFrame(
    [
        (1, "A", "M", 90, 2),
        (2, "M", "N", 15, 1),
        (3, "N", "B", 80, 2),
        (4, "M", "B", 60, 6),
        (5, "A", "N", 50, 5),
        (6, "N", "C", 70, 3),
        (7, "M", "C", 40, 7),
    ],
    columns=["id", "from", "to", "capacity", "free_flow_time"],
)
TRIPS = pd.DataFrame({"origin": "A", "destination": ["B", "C"], "trips": [6, 4]})
TURNS = pd.DataFrame({"from_link": [1, 5], "to_link": [2, 3], "capacity": [70, 45], "penalty": 0.5})
CLASSES = {"classes.car.share": 0.7, "classes.truck.share": 0.3, "classes.truck.pce": 2}
FEATURES = {
    "plain": {},
    "logit": {"settings": {"routes.dispersion": 0.7}},
    "all routes": {"settings": {"routes.dispersion": 0.7, "routes.set": "all"}},
    "classes": {"settings": CLASSES},
    "turns and logit": {"turns": TURNS, "settings": {"routes.dispersion": 0.7}},
    "held": {"settings": {"limits.overloaded": "hold"}},
}
CLOSINGS = {
    "below": "def amend_lower(m, case):\n    m.capacity[2].fix(0)",
    "above": "def amend_upper(m, case):\n    m.capacity[2].fix(0)",
    "by bounds": "def amend_upper(m, case):\n    m.capacity[2].unfix(); m.capacity[2].setub(0)",
}


def town(links=LINKS, trips=TRIPS, settings={}, **tables):  # noqa: B006
    return netcap.build_case(
        links, trips, settings={"demand.dispersion": 0.3, **settings}, **tables
    )


def without_link_2(**features):
    return town(LINKS.assign(capacity=LINKS.capacity * (LINKS.id != 2)), **features)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("model", ["close.py", "build.py"])
def test_a_short_narrow_link_is_better_closed(model, solver):
    result = netcap.solve(TWO_LINKS, model=TWO_LINKS / model, solver=solver)
    assert (result.capacity, result.status) == (pytest.approx(100, rel=1e-6), "converged")
    assert (result.binding_links, result.notices) == ([1], [])
    closed = result.links.iloc[1]
    assert (closed.flow, closed.capacity, closed.utilization, closed.time) == (0, 0, 0, np.inf)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("features", "closing"), [*zip(FEATURES, 2 * [*CLOSINGS], strict=True), ("logit", "below")]
)
def test_closing_in_a_model_file_is_closing_in_the_case(model_file, features, closing, solver):
    expected = netcap.solve(without_link_2(**FEATURES[features]), solver="sab-evans", recheck=0)
    case, model = town(**FEATURES[features]), model_file(CLOSINGS[closing])
    result = netcap.solve(case, model=model, solver=solver, recheck=0)
    assert result.status == "converged"
    assert result.capacity == pytest.approx(expected.capacity, rel=1e-5)
    assert list(result.links.flow) == pytest.approx(list(expected.links.flow), abs=1e-3)


@pytest.mark.parametrize("features", ["plain", "logit", "classes"])
@pytest.mark.parametrize("closing", ["below", "by bounds"])
def test_the_mpec_and_the_bound_follow_a_closure(model_file, features, closing):
    expected = netcap.solve(without_link_2(**FEATURES[features]), recheck=0).capacity
    case, model = town(**FEATURES[features]), model_file(CLOSINGS[closing])
    found = netcap.solve(case, model=model, solver="mpec-ipopt", recheck=0)
    assert found.capacity == pytest.approx(expected, rel=1e-4)
    if features == "plain":
        proven = netcap.certify(case, model=model, workers=1)
        assert expected <= proven.upper_bound <= 1.001 * expected


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("today", "most", "capacity"), [(20, 20, 100), (0, 20, 100), (0, 150, 150)]
)
def test_a_size_that_may_be_zero_is_tried_open_and_closed(
    model_file, solver, today, most, capacity
):
    model = model_file(f"""
        def amend_lower(m, case):
            m.capacity[2].fix({today})

        def amend_upper(m, case):
            m.capacity[2].unfix()
            m.capacity[2].bounds = 0, {most}
    """)
    result = netcap.solve(TWO_LINKS, model=model, solver=solver)
    assert (result.capacity, result.status) == (pytest.approx(capacity, rel=1e-6), "converged")


def test_a_bound_allows_for_closing_and_scip_refuses_it(model_file, optional_route):
    model = model_file(CLOSINGS["by bounds"].replace("setub(0)", "setub(20)"))
    proven = netcap.certify(TWO_LINKS, model=model, workers=1)
    assert proven.capacity == pytest.approx(100)
    assert proven.upper_bound >= 100
    with pytest.raises(ModelError, match=r"capacity\[2\] can be 0.*SCIP"):
        netcap.solve(TWO_LINKS, model=model, solver=optional_route("mpec-scip"))


def test_a_closed_link_is_built_where_that_pays(model_file):
    model = model_file("""
        def amend_lower(m, case):
            m.capacity[2].fix(0)

        def amend_upper(m, case):
            m.build = pyo.Var(within=pyo.Binary)
            m.capacity[2].unfix()
            m.built = pyo.Constraint(expr=m.capacity[2] <= 130 * m.build)
            m.calm = pyo.Constraint(expr=m.flow[2] / m.capacity[2] <= 0.9)
    """)
    assert netcap.solve(TWO_LINKS, model=model).capacity == pytest.approx(117, rel=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("features", ["plain", "logit"])
def test_inputs_close_and_open_a_link_between_warm_solves(features, solver):
    setup = Setup.of(town(**FEATURES[features]), solver, None)
    with Control() as control:
        lower = open_lower_level(setup.case, setup.formulation, setup.profile, control)
        inputs = lower.statement.inputs().with_values(production=50.0)
        first = lower.solve(inputs)
        capacity = inputs["capacity"] * (LINKS.id != 2).to_numpy()
        closed = lower.solve(inputs.with_values(capacity=capacity), first)
        again = lower.solve(inputs, closed)
    expected = netcap.assign(without_link_2(**FEATURES[features]), {"A": 50})
    assert closed["flow"] == pytest.approx(expected.links.flow.to_numpy(), abs=1e-6)
    assert again["flow"] == pytest.approx(first["flow"], abs=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_turn_of_no_capacity_is_banned(model_file, solver):
    model = model_file("def amend_lower(m, case):\n    m.turn_capacity[1, 2].fix(0)")
    expected = netcap.solve(town(turns=TURNS.assign(capacity=[0, 45])), recheck=0)
    result = netcap.solve(town(turns=TURNS), model=model, solver=solver, recheck=0)
    assert result.capacity == pytest.approx(expected.capacity, rel=1e-5)


def test_routes_with_terms_of_their_own_are_those_of_the_open_network(model_file):
    model = ["path_size", model_file(CLOSINGS["above"])]
    expected = netcap.solve(without_link_2(**FEATURES["logit"]), model="path_size", recheck=0)
    result = netcap.solve(town(**FEATURES["logit"]), model=model, recheck=0)
    assert result.capacity == pytest.approx(expected.capacity, rel=1e-5)


@pytest.mark.parametrize("solver", [*SOLVERS, "mpec-ipopt"])
def test_nobody_chooses_a_car_park_without_spaces(model_file, solver):
    settings = {"parking.spaces": 500, "parking.search_time": 2}
    model = ["no_fixed_demand", model_file("def amend_upper(m, case):\n    m.spaces['C'].fix(0)")]
    expected = netcap.solve(town(trips=TRIPS[:1], settings=settings), model="no_fixed_demand")
    result = netcap.solve(town(settings=settings), model=model, solver=solver)
    assert result.capacity == pytest.approx(expected.capacity, rel=1e-5)
    assert result.binding_parking == []


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        ("m.capacity[6].fix(0); m.capacity[7].fix(0)", r"closes link 6 .* from zone A to zone C"),
        ("m.spaces['C'].fix(0)", "closes parking at zone C, but fixed trips"),
        ("m.capacity[2].fix(-1)", r"capacity\[2\] is fixed at -1, and cannot be negative"),
    ],
)
@pytest.mark.parametrize("level", ["lower", "upper"])
def test_a_closure_that_strands_trips_is_refused(model_file, level, edit, message):
    with pytest.raises(ModelError, match=message):
        netcap.solve(town(), model=model_file(f"def amend_{level}(m, case):\n    {edit}"))


def test_bounds_pass_along_a_chain_of_rules():
    rows = np.array([[1.0, -1, 0], [0, 1, -20], [-1, 0, 0]])
    low, high = tightened(
        np.array([-np.inf, 0, 0]), np.array([np.inf, np.inf, 1]), rows, [0, 0, -3] * np.ones(3)
    )
    assert (list(low), list(high)) == ([3, 3, pytest.approx(0.15)], [20, 20, 1])

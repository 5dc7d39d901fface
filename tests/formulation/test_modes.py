"""A term that belongs to a destination applies to every mode of travelling there."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy.special import softmax

import netcap_pyomo as netcap

TESTS = Path(__file__).parents[1]
CASE = TESTS / "faults" / "answers" / "size-and-transit"
OLD_MODELS = TESTS / "compatibility" / "init_0_2_0" / "models"
CLASSES = {"car": {"share": 0.7}, "van": {"share": 0.3, "pce": 2, "dispersion": 0.2}}


def two_destinations(unit=1.0, **settings):
    """No cost depends on a load. Zone C is three times as large as B, and a ride from B."""
    links = pd.DataFrame({"from": "A", "to": ["B", "C"], "free_flow_time": [10, 12]})
    parking = pd.DataFrame({"zone": ["B", "C"], "attractiveness": [unit, 3 * unit]})
    parking = parking.assign(ride_from=[None, "B"], ride_time=[None, 1.0])
    settings = {"demand.dispersion": 0.5, "model.parameters.transit_time": 13, **settings}
    demand = {("A", "B"): 10, ("A", "C"): 10}
    links = links.assign(capacity=100.0, b=0)
    return netcap.build_case(links, demand, parking=parking, settings=settings)


def flows_by_hand(dispersion):
    """The shares of the two links, from car to B and C, transit to B and C, and the ride to C."""
    shares = softmax(np.log([1, 3, 1, 3, 3]) - dispersion * np.array([10, 12, 13, 13, 11]))
    return np.array([shares[0] + shares[4], shares[1]])


@pytest.mark.parametrize("solver", ["sab-ipopt", "sab-evans", "mpec-ipopt"])
def test_the_unit_of_size_does_not_set_the_share_by_car(solver):
    result = netcap.solve(CASE, model="attractiveness", solver=solver)
    assert (result.status, result.capacity) == ("converged", pytest.approx(190))


def test_the_bound_follows_the_size_of_every_mode():
    result = netcap.certify(CASE, model="attractiveness", workers=1)
    assert result.capacity == pytest.approx(190)
    assert result.capacity <= result.upper_bound <= 190.1


@pytest.mark.parametrize("solver", ["sab-ipopt", "sab-evans"])
@pytest.mark.parametrize("classes", [{}, CLASSES], ids=["one class", "classes"])
@pytest.mark.parametrize(("unit", "order"), [(1.0, 1), (1e4, -1)])
def test_shares_by_hand_in_any_unit_and_order_of_the_files(unit, order, classes, solver):
    model = ["transit", "attractiveness", "park_and_ride"][::order]
    case = two_destinations(unit, classes=classes)
    result = netcap.assign(case, {"A": 100}, model=model, solver=solver)
    expected = 10 + 100 * flows_by_hand(0.5)
    if classes:
        expected = 0.7 * expected + 0.3 * 2 * (10 + 100 * flows_by_hand(0.2))
    assert list(result.links.flow) == pytest.approx(list(expected))
    assert not [notice for notice in result.notices if "destination" in notice]


def test_the_headroom_does_not_depend_on_the_unit():
    settings = {"limits.overloaded": "hold", "routes.dispersion": 1}
    model = ["attractiveness", "transit", "park_and_ride"]
    for unit in 1e-3, 1e3:
        result = netcap.solve(two_destinations(unit, **settings), model=model, recheck=0)
        assert result.capacity == pytest.approx(20 + 90 / flows_by_hand(0.5).max())


def test_older_copies_of_the_lower_level_and_of_transit_get_the_size():
    case = netcap.load_case(CASE, {"model.files": []})
    model = [OLD_MODELS / "variants" / "transit.py", "attractiveness"]
    assert netcap.solve(case, model=model).capacity == pytest.approx(190)


def test_a_users_modes_get_a_users_term(model_file):
    """Two modes share a variable, and count double in the production balance."""
    model = model_file("""
        from netcap_pyomo import add_beside, trips_by_any_mode

        def amend_lower(m, case):
            m.objective.expr += 7 * trips_by_any_mode(m, ("A", "B"))
            m.mode = pyo.Var(m.pairs, ["bike", "walk"], within=pyo.NonNegativeReals)
            for s in m.mode.values():
                m.objective.expr += 2 * s * ((pyo.log(2 * s) - 1) / m.dispersion + 10)
                add_beside(m.production_balance["A"], [(m.trips["A", "B"], 2 * s)])
        """)
    case = netcap.load_case(CASE, {"model.files": [], "model.parameters": {}})
    for solver in "sab-ipopt", "sab-evans":
        result = netcap.assign(case, {"A": 90}, model=model, solver=solver)
        assert result.links.flow[0] == pytest.approx(10 + 30)
        assert not [notice for notice in result.notices if "destination" in notice]


def test_a_rule_closes_a_destination_to_every_mode(model_file):
    model = model_file("""
        from netcap_pyomo import trips_by_any_mode

        def amend_lower(m, case):
            m.shut = pyo.Constraint(expr=trips_by_any_mode(m, ("A", "C")) == 0)
        """)
    result = netcap.assign(two_destinations(), {"A": 100}, model=[model, "transit"])
    assert list(result.links.flow) == pytest.approx([10 + 100 * softmax([-5, -6.5])[0], 10])


def test_a_live_model_counts_every_mode():
    m = netcap.pyomo_model(CASE, "lower", productions={"A": 50})
    assert pyo.value(netcap.trips_by_any_mode(m, ("A", "B"))) == pytest.approx(50)


def test_a_cost_of_the_car_alone_keeps_its_meaning_and_gets_a_notice():
    result = netcap.assign(CASE, {"A": 100}, model=OLD_MODELS / "variants" / "attractiveness.py")
    assert result.links.flow[0] == pytest.approx(10 + 100 * 1000 / 1001)
    assert any("by car and not to m.transit" in notice for notice in result.notices)


def test_an_entropy_that_has_no_value_without_productions_gets_that_notice_too():
    model = TESTS / "formulation" / "edits" / "relative_entropy.py"
    result = netcap.assign(CASE, {"A": 100}, model=model)
    assert any("by car and not to m.transit" in notice for notice in result.notices)


def test_a_choice_without_a_destination_gets_a_notice():
    model = [TESTS / "faults" / "edits" / "park_and_ride.py", "attractiveness"]
    result = netcap.assign("six-node", {1: 10}, model=model)
    assert any("m.ride is not indexed by a pair" in notice for notice in result.notices)


def test_the_upper_level_is_told_to_read_the_lower_one(model_file):
    model = model_file("""
        from netcap_pyomo import trips_by_any_mode

        def amend_upper(m, case):
            m.cap = pyo.Constraint(expr=trips_by_any_mode(m, ("A", "B")) <= 40)
        """)
    with pytest.raises(netcap.ModelError, match="works only in the lower level"):
        netcap.solve(CASE, model=model)


def test_the_upper_level_limits_the_trips_by_every_mode(model_file):
    model = model_file("""
        from netcap_pyomo import trips_by_any_mode

        def amend_lower(m, case):
            m.visitors = pyo.Expression(expr=trips_by_any_mode(m, ("A", "B")))

        def amend_upper(m, case):
            m.cap = pyo.Constraint(expr=m.response.visitors <= 40)
        """)
    assert netcap.solve(CASE, model=model).capacity == pytest.approx(10 + 40)

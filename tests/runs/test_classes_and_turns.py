"""What users see of vehicle classes and turns, through every command."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import netcap_pyomo as netcap
from netcap_pyomo.results.folder import write_result

CASES = Path(__file__).parents[1] / "cases" / "travellers"
TURN = "at 6 from link 4 to link 7"
HELD = {"demand.scale": 1.2, "limits.overloaded": "hold"}
TODAY = {"model.parameters": {"time_ratio": 1.02, "time_reference": "today"}}


def case(name="both", overrides=None):
    return netcap.load_case(CASES / f"{name}.toml", overrides)


def saved(result, folder):
    write_result(result, folder, {})
    return folder


@pytest.fixture(scope="module")
def both():
    return netcap.solve(case())


@pytest.mark.parametrize(
    ("name", "capacity"), [("trucks", 228.0083), ("incomes", 201.4116), ("turns", 185.3701)]
)
def test_a_saved_case_gives_the_reference_value(name, capacity, tmp_path):
    folder = saved(netcap.assign(case(name)), tmp_path)
    assert netcap.solve(folder, recheck=0).capacity == pytest.approx(capacity, abs=1e-4)


def test_the_headline_names_the_full_turn_and_each_class(both):
    added = both.capacity - 109
    assert (both.binding_turns, both.binding_junctions) == ([[4, 7]], [6])
    assert f"Full turn: {TURN}." in repr(both)
    assert "1 link and 1 turn at their limits" in repr(both)
    assert f"car {100 + added:.2f} ({added:.2f} added, +{added:.1f}%)" in repr(both)
    assert "truck 9.00 (none added). Trips count vehicles" in repr(both)


def test_the_classes_add_up_in_every_table(both):
    for table in (both.links, both.turns):
        assert table.flow.tolist() == pytest.approx(list(table.flow_car + 2.5 * table.flow_truck))
    assert both.turns.flow_truck.tolist() == pytest.approx([2, 5])
    assert both.turns.flow[1] == pytest.approx(35)
    by_class = both.od.groupby("class")[["fixed", "variable"]].sum()
    for name, own in both.classes.items():
        assert list(by_class.loc[name]) == pytest.approx(
            [own["fixed_trips"], own["variable_trips"]]
        )
    assert (list(both.links.link), list(both.nodes.node)) == ([*range(1, 8)], [*range(1, 7)])


def test_a_folder_keeps_classes_and_turns_and_reproduces_them(both, tmp_path):
    loaded = netcap.load_result(saved(both, tmp_path))
    assert repr(loaded) == repr(both)
    for name in ("turns", "od", "zones", "links"):
        pd.testing.assert_frame_equal(loaded.tables[name], both.tables[name])
    assert loaded.bottlenecks.id.tolist() == both.bottlenecks.id.tolist()
    again = netcap.solve(tmp_path, recheck=0)
    pd.testing.assert_frame_equal(again.turns, both.turns)


def test_a_zones_parking_cost_is_the_mean_over_its_cars(both):
    zones = netcap.assign(case("incomes")).zones.set_index("zone")
    fee = zones.parking_cost - zones.search_time
    assert list(fee[[3, 4]]) == pytest.approx([price * (0.6 / 0.4 + 0.4 / 3) for price in (4, 5)])
    assert list(both.zones.parking_cost) == pytest.approx(list(both.zones.parking_cost_car))


def test_the_reserve_capacity_multiplies_every_class():
    result = netcap.reserve(case())
    multiplier = 35 / (20 + 2.5 * 5)
    assert result.multiplier == pytest.approx(multiplier)
    assert f"car {100 * multiplier:.2f}; truck {9 * multiplier:.2f}." in repr(result)
    assert f"Full turn: {TURN}." in repr(result)


def test_an_overloaded_turn_is_refused_held_or_exempt():
    with pytest.raises(netcap.OverloadedError, match=f"turn {TURN} at 111.4%"):
        netcap.solve(case("both", {"demand.scale": 1.2}))
    held = netcap.solve(case("both", HELD), recheck=0)
    assert held.turns.flow[1] == pytest.approx(1.05 * 1.2 * 32.5)
    assert "1 of those limits is held" in repr(held)
    assert "Held limits: 1 turn may carry today's load plus 5.0%" in repr(held)
    exempt = netcap.solve(case("both", HELD | {"limits.overloaded": "exempt"}), recheck=0)
    assert exempt.turns.flow[1] > held.turns.flow[1]
    assert "exceed them: 1 turn." in repr(exempt)


def test_growth_is_limited_as_a_share_of_the_vehicles_of_all_classes():
    result = netcap.solve(case("both", {"limits.max_growth": 0.1}), recheck=0)
    assert result.productions == pytest.approx({1: 5.6, 2: 5.3})


def test_todays_folder_carries_classes_and_turns(tmp_path):
    today = netcap.assign(case("both", HELD))
    given = {**HELD, "demand.scale": 1.1, "limits.today": saved(today, tmp_path / "today")}
    later = case("both", given)
    assert later.today.turn_flow[4, 7] == pytest.approx(39)
    assert later.today.pair_cost[2, 4, "truck"] == today.od.time.iloc[-1]
    result = netcap.solve(later, recheck=0)
    assert result.turns.limit[1] == pytest.approx(1.05 * 39)
    assert not any("lacks" in notice for notice in result.notices)
    assert netcap.load_case(saved(result, tmp_path / "result")).today == later.today


def test_todays_times_limit_each_class_even_one_named_by_a_number(tmp_path):
    classes = {"classes.1.share": 0.5, "classes.02.share": 0.5}
    today = netcap.assign(netcap.load_case("six-node", classes))
    given = {**classes, **TODAY, "demand.scale": 0.5, "limits.today": saved(today, tmp_path)}
    later = netcap.load_case("six-node", given)
    assert list(later.today.pair_cost) == later.travellers.ids
    result = netcap.solve(later, model="trip_time_limit", recheck=0)
    assert (result.od.time / today.od.time).max() == pytest.approx(1.02)


def test_a_today_without_classes_or_turns_gets_a_notice(tmp_path):
    plain = saved(netcap.assign("six-node"), tmp_path)
    notices = " ".join(netcap.assign(case("both", {**HELD, "limits.today": plain})).notices)
    assert "lacks 2 turns of this case" in notices
    assert "lacks 7 O-D pairs of this case" in notices


def test_a_saved_policy_reproduces_its_capacity_under_held_limits(tmp_path):
    best = netcap.optimize(case("both", HELD), price_range=(0, 10), extra_spaces=10)
    assert best.capacity > best.base_capacity + 1
    again = netcap.solve(saved(best, tmp_path), recheck=0)
    assert again.capacity == pytest.approx(best.capacity)
    assert again.turns.limit[1] == pytest.approx(1.05 * 39)


def test_a_policy_leaves_out_a_zone_where_nobody_parks():
    links = pd.DataFrame({"from": 1, "to": [2, 3], "capacity": 100, "free_flow_time": 5})
    trips = pd.DataFrame({"origin": 1, "destination": [2, 3], "cars": [9, 0], "vans": [0, 9]})
    classes = {"car": {"column": "cars"}, "van": {"column": "vans", "parks": False}}
    built = netcap.build_case(links, trips, settings={"classes": classes, "demand.dispersion": 1})
    with pytest.raises(netcap.InputError, match="No trips go to the chosen zones and park there"):
        netcap.optimize(built, price_range=(1, 5), zones=[3])


def test_several_starts_and_every_method_agree(both):
    assert netcap.solve(case(), starts=3, workers=1, recheck=0).starts["at_best"] == 3
    rows = netcap.compare(case(), ["sab-evans", "mpec-ipopt"]).comparison
    assert list(rows.trips_car) == pytest.approx([both.capacity - 9] * 2)
    assert list(rows.binding_turns) == [TURN] * 2


@pytest.mark.slow
def test_a_study_prints_and_saves_classes_and_turns(both, tmp_path):
    (tmp_path / "study.toml").write_text(
        f"case = '{CASES / 'both.toml'}'\n[[scenario]]\nname = 'today'\n"
        "[[sweep]]\nvary.classes.truck.share = [0, 3]\n"
    )
    command = [sys.executable, "-m", "netcap_pyomo", "scenarios", "study.toml", "--workers", "1"]
    printed = subprocess.check_output([*command, "--out", "out"], cwd=tmp_path, encoding="utf-8")
    assert TURN in printed
    assert f"today {both.capacity - 9:.2f} +{both.variable_trips:.1f}% 9.00" in " ".join(
        printed.split()
    )
    rows = netcap.load_result(tmp_path / "out").comparison
    assert list(rows.trips_truck) == pytest.approx([9, 0, np.nan], nan_ok=True)
    assert rows.growth_car[0] == pytest.approx(both.variable_trips / 100)
    assert rows.binding_turns[0] == TURN
    assert f"turn {TURN} at 164.3%" in rows.error[2]
    assert "Growth, car" in (tmp_path / "out" / "report.html").read_text("utf-8")
    summary = json.loads((tmp_path / "out" / "summary.json").read_text("utf-8"))
    assert summary["rows"][1]["growth_truck"] is None


def test_the_jacobians_by_a_turns_capacity_match_differences(tmp_path):
    productions, flows = {1: 30, 2: 30}, []
    for capacity in (34.99, 35.01):
        turns = tmp_path / "turns.csv"
        turns.write_text((CASES / "truck-turns.csv").read_text().replace("35", str(capacity)))
        flows.append(netcap.assign(case("both", {"network.turns": turns}), productions).turns.flow)
    slopes = netcap.jacobians(case(), productions, by="turn_capacity")
    assert list(slopes["turn_flow"][4, 7]) == pytest.approx(
        list((flows[1] - flows[0]) / 0.02), 1e-4
    )
    assert slopes["trips"].index.names == ["origin", "destination", "class"]


def test_the_live_model_solves_and_exports(tmp_path):
    m = netcap.pyomo_model(case())
    m.production[1] = 40
    assert pyo.check_optimal_termination(pyo.SolverFactory("netcap_ipopt").solve(m))
    expected = netcap.assign(case(), {1: 40}).turns.flow.tolist()
    assert [m.turn_flow[turn].value for turn in m.turns] == pytest.approx(expected, abs=1e-4)
    text = netcap.export(case(), tmp_path / "lower.gms").read_text()
    assert "turn_balance_4_7" in text
    assert "class_flow_1_truck" in text


def test_transit_takes_cars_off_the_turns_and_no_trucks():
    given = case("both", {"model.parameters.transit_time": 20})
    result = netcap.assign(given, {1: 30, 2: 30}, model="transit")
    od, turns = result.od, result.turns
    assert list(od.transit.notna()) == list(od["class"] == "car")
    assert "car 160.00 (60.00 added, +60.0%); truck 9.00 (none added). These are person" in repr(
        result
    )
    assert od.transit.sum() + od.variable.sum() == pytest.approx(60)
    assert list(turns.flow) == pytest.approx(list(turns.flow_car + 2.5 * turns.flow_truck))


def test_a_class_cannot_take_the_name_of_another_column():
    with pytest.raises(netcap.InputError, match="flow_over_capacity is taken"):
        netcap.load_case("six-node", {"classes.over_capacity.share": 1})

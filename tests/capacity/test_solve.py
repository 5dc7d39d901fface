import signal
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import assert_feasible_optimum
from random_cases import random_case
from references import SIX_NODE

import netcap_pyomo as netcap
from netcap_pyomo.capacity import multistart
from netcap_pyomo.capacity.methods import local_search
from netcap_pyomo.control import Control


@pytest.mark.parametrize(
    "solver", ["sab-ipopt", "sab-evans", "mpec-ipopt", "mpec-penalty", "sab-fixed-step"]
)
@pytest.mark.parametrize("name", SIX_NODE)
def test_the_six_node_scenarios(name, solver):
    overrides, expected = SIX_NODE[name]
    case = netcap.load_case("six-node", overrides)
    result = netcap.solve(case, solver=solver)
    assert result.status == "converged"
    assert result.capacity == pytest.approx(expected, abs=0.01)
    assert_feasible_optimum(case, result)


def test_the_base_case_in_detail():
    result = netcap.solve("six-node")
    assert result.productions == pytest.approx({1: 60.9740, 2: 35.5777}, abs=1e-3)
    assert (result.binding_links, result.binding_parking) == ([5, 6], [3])
    assert result.links.binding.tolist() == [False] * 4 + [True, True, False]
    assert len(result.history) == result.iterations + 1
    assert "local optimum" in repr(result)


@pytest.mark.parametrize(
    ("name", "best_known"),
    [
        ("sioux-falls-unlimited", 279_198.8),
        ("sioux-falls", 203_082.7),
        ("sioux-falls-priced", 213_468.8),
        ("anaheim", 77_436.3),
        ("friedrichshain", 14_199.6),
    ],
)
@pytest.mark.parametrize("by_default", [True, False])
@pytest.mark.slow
def test_public_cases_reach_the_best_known(shared, name, best_known, by_default):
    usual, other = ["sab-evans", "sab-ipopt"][:: -1 if name.startswith("sioux-falls") else 1]
    solver = None if by_default else other
    case = netcap.load_case(shared / "cases" / f"{name}.toml")
    result = netcap.solve(case, solver=solver)
    assert (result.status, result.solver) == ("converged", solver or usual)
    assert result.capacity >= 0.9999 * best_known
    assert_feasible_optimum(case, result)
    if name == "sioux-falls":
        assert sorted(result.binding_parking) == [3, 4, 5, 12, 13]


@pytest.mark.slow
def test_chicago_passes_300_000_within_a_few_iterations(shared, profile_file):
    case = netcap.load_case(shared / "cases" / "chicago-sketch.toml")
    result = netcap.solve(
        case, solver=profile_file('[lower]\nsolver = "evans"\n[sab]\nmax_iterations = 6')
    )
    assert (result.status, result.stop_reason) == ("stopped", "iteration limit")
    assert result.capacity > 300_000
    assert_feasible_optimum(case, result)


@pytest.mark.slow
@settings(max_examples=10)
@given(st.integers(0, 10_000), st.sampled_from(["sab-ipopt", "sab-evans"]), st.sampled_from([0, 1]))
def test_every_reported_optimum_is_feasible(seed, solver, scale):
    case = random_case(seed).with_overrides({"demand.scale": scale, "limits.max_production": 1500})
    result = netcap.solve(case, solver=solver)
    assert result.variable_trips > 0
    assert_feasible_optimum(case, result)


@pytest.mark.parametrize(("name", "multiplier"), [("SiouxFalls", 0.176542), ("Anaheim", 0.385257)])
@pytest.mark.parametrize("solver", ["sab-ipopt", "sab-evans"])
@pytest.mark.slow
def test_reserve_multipliers_of_public_networks(public_case, name, multiplier, solver):
    result = netcap.reserve(public_case(name), solver=solver)
    assert result.multiplier == pytest.approx(multiplier, abs=1e-5)
    assert result.peak_utilization == pytest.approx(1, abs=1e-7)


def test_the_reserve_multiplier_applies_to_the_scaled_trips():
    result = netcap.reserve(netcap.load_case("six-node", {"demand.scale": 0.5}))
    assert (result.multiplier, result.capacity) == pytest.approx((2.5, 137.5))
    assert result.binding_links == [5, 6]
    with pytest.raises(netcap.InputError, match=r"demand\.scale above 0"):
        netcap.reserve("six-node", model="no_fixed_demand")


@pytest.mark.slow
def test_an_overloaded_start_names_the_links_and_ways_forward_that_work(shared):
    case = netcap.load_case("sioux-falls", {"demand.scale": 0.2})
    with pytest.raises(
        netcap.OverloadedError, match=r"(?s)16→10.*10→16.*scale=0\.1765 .*ratio=1\.043 .*exempt"
    ):
        netcap.solve(case)
    for way in (
        {"demand.scale": 0.1765},
        {"limits.volume_capacity_ratio": 1.043},
        {"limits.overloaded": "exempt"},
    ):
        result = netcap.solve(case.with_overrides(way), solver="sab-evans", recheck=0)
        assert result.variable_trips > 1000
        assert_feasible_optimum(case.with_overrides(way), result)
    assert result.exempt_links == [29, 48]


@pytest.mark.parametrize("solver", ["sab-ipopt", "mpec-ipopt"])
def test_overloaded_parking_is_named_and_can_be_exempt(solver):
    case = netcap.load_case("six-node", {"parking.zones.3.spaces": 42})
    with pytest.raises(
        netcap.OverloadedError, match=r"(?s)parking at zone 3 at 125.0%.*scale=0\.8 "
    ):
        netcap.solve(case, solver=solver)
    result = netcap.solve(case.with_overrides({"limits.overloaded": "exempt"}), solver=solver)
    assert (result.exempt_parking, result.binding_parking) == ([3], [4])


@pytest.mark.parametrize("solver", ["sab-ipopt", "sab-evans", "mpec-ipopt", "sab-fixed-step"])
@pytest.mark.parametrize("other_capacity", [100, np.inf])
def test_an_origin_that_nothing_bounds_is_named(solver, other_capacity):
    links = pd.DataFrame(
        {"from": ["A", "B"], "to": "C", "capacity": [other_capacity, np.inf], "free_flow_time": 1}
    )
    case = netcap.build_case(
        links, {("A", "C"): 5, ("B", "C"): 5}, settings={"demand.dispersion": 1}
    )
    with pytest.raises(netcap.UnboundedError, match=r"zones? (A, )?B:.*max_production"):
        netcap.solve(case, solver=solver)
    bounded = netcap.solve(case.with_overrides({"limits.max_production": 300}), solver=solver)
    assert bounded.productions["B"] == pytest.approx(300, rel=1e-6)


def test_a_time_limit_of_zero_reports_todays_traffic():
    result = netcap.solve("town", time_limit=0)
    assert (result.status, result.stop_reason) == ("stopped", "time limit")
    assert result.capacity == result.fixed_trips


@pytest.mark.parametrize("solver", ["sab-ipopt", "sab-evans"])
def test_ctrl_c_keeps_the_best_feasible_point(solver):
    def press(line):
        if line.startswith("iteration 4:"):
            signal.raise_signal(signal.SIGINT)

    case = netcap.load_case("town")
    before = signal.getsignal(signal.SIGINT)
    result = netcap.solve(case, solver=solver, progress=press)
    assert (result.status, result.stop_reason) == ("stopped", "interrupted")
    assert result.variable_trips > 10_000
    assert_feasible_optimum(case, result)
    assert signal.getsignal(signal.SIGINT) is before


def test_phases_are_booked_once():
    control = Control()
    with control.phase("outer"), control.phase("inner"):
        sum(range(100_000))
    assert 0 <= control.phases["outer"] <= control.seconds - control.phases["inner"]


def test_a_start_in_the_case_is_used_even_if_it_overloads():
    case = netcap.load_case("six-node")
    result = netcap.solve(replace(case, start=np.array([500.0, 500.0, 0, 0])))
    assert result.history.capacity[0] == 1110
    assert result.capacity == pytest.approx(206.5516, abs=0.01)


@pytest.mark.slow
def test_multistart_is_repeatable_and_independent_of_the_workers(profile_file):
    plain = profile_file('[lower]\nsolver = "evans"\n[sab]\nescapes = 0')
    case = random_case(6)
    one, serial, parallel = (
        netcap.solve(case, solver=plain, starts=n, seed=1, workers=w)
        for n, w in ((1, 1), (12, 1), (12, 2))
    )
    assert serial.tables["starts"].equals(parallel.tables["starts"])
    assert serial.productions == parallel.productions
    assert serial.capacity > 1.01 * one.capacity
    assert serial.starts["lowest"] < serial.starts["highest"] == pytest.approx(serial.capacity)
    assert_feasible_optimum(case, serial)


@pytest.mark.slow
def test_friedrichshain_with_several_starts(shared):
    result = netcap.solve(
        shared / "cases" / "friedrichshain.toml", solver="sab-evans", starts=8, recheck=0
    )
    assert result.capacity >= 0.99 * 14_199.6
    assert result.starts["count"] == 8


def test_the_mpec_matches_sab_on_sioux_falls(shared):
    case = netcap.load_case("sioux-falls")
    result = netcap.solve(case, solver="mpec-ipopt")
    assert result.capacity == pytest.approx(203_082.7, rel=1e-4)
    assert_feasible_optimum(case, result)


def test_an_origin_that_only_ever_uses_unlimited_links_runs_away():
    links = pd.DataFrame(
        {"from": "A", "to": "B", "capacity": [np.inf, 50], "free_flow_time": [1, 9]}
    )
    case = netcap.build_case(links, {("A", "B"): 5}, settings={"demand.dispersion": 1})
    for solver in ("sab-ipopt", "sab-fixed-step"):
        with pytest.raises(netcap.UnboundedError, match="zone A"):
            netcap.solve(case, solver=solver)


@pytest.mark.slow
def test_the_mpec_does_not_end_at_a_kink_of_its_own_path_set(shared):
    """Without the paths that only tie, it ends at 244,971, from where SAB climbs to 245,486."""
    result = netcap.solve("sioux-falls", solver="mpec-ipopt", model="conical_delay")
    assert result.capacity > 245_400


@pytest.mark.parametrize("solver", ["sab-ipopt", "sab-evans"])
def test_a_huge_common_price_cancels(solver):
    dear = {"parking.zones.3.price": 1e6 + 4, "parking.zones.4.price": 1e6 + 5}
    result = netcap.solve(netcap.load_case("six-node", dear), solver=solver)
    assert result.capacity == pytest.approx(206.5516, abs=0.01)


@pytest.mark.parametrize("solver", ["sab-ipopt", "sab-evans"])
def test_origins_of_very_different_sizes(solver):
    links = pd.DataFrame(
        {"from": ["A", "C"], "to": ["B", "D"], "capacity": [1e7, 1], "free_flow_time": 1}
    )
    case = netcap.build_case(
        links, {("A", "B"): 5e6, ("C", "D"): 0.5}, settings={"demand.dispersion": 1}
    )
    assert netcap.solve(case, solver=solver).productions == pytest.approx(
        {"A": 5e6, "C": 0.5}, rel=1e-5
    )


def test_a_default_that_every_zone_overrides_gets_a_notice():
    assert "has no effect" in netcap.load_case("six-node", {"parking.price": 8}).notices[0]


def test_a_winning_start_that_ended_short_of_its_optimum_has_rough_gains(monkeypatch):
    def ending_short(start, *args, **kwargs):
        search = local_search(start, *args, **kwargs)
        search.is_exact = False
        return search

    monkeypatch.setattr(multistart, "local_search", ending_short)
    monkeypatch.setattr(multistart, "_LEAST_IMPROVEMENT", -1e-3)
    result = netcap.solve("six-node", starts=2, workers=1)
    assert any("rough" in notice for notice in result.notices)
    assert result.bottlenecks.resolved_gain.isna().all()

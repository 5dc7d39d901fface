from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import netcap_pyomo as netcap


@pytest.mark.slow
@pytest.mark.parametrize("name", ["six-node", "sioux-falls", "sioux-falls-unlimited"])
def test_link_shadow_prices_give_the_gain_from_a_higher_ratio(shared, name):
    """The ratio moves every link limit and no cost. The last case's optimum lies on a kink."""
    case = netcap.load_case(name)
    base = netcap.solve(case, solver="sab-evans")
    near = replace(case, start=base.zones.production.to_numpy())
    raised = netcap.solve(
        near.with_overrides({"limits.volume_capacity_ratio": 1.0005}), solver="sab-evans"
    )
    expected = 0.0005 * (base.links.shadow_price @ base.links.capacity)
    assert raised.capacity - base.capacity == pytest.approx(expected, rel=0.01)


def test_a_parking_shadow_price_holds_costs(model_file):
    looser = model_file("""
        def amend_upper(m, case):
            m.parking_limit[3] = m.rate[3] * m.arrivals[3] <= m.spaces[3] + 0.01
        """)
    base = netcap.solve("six-node")
    gained = netcap.solve("six-node", model=looser).capacity - base.capacity
    assert gained / 0.01 == pytest.approx(base.zones.shadow_price[2], rel=1e-3)


@pytest.mark.slow
def test_the_gain_of_real_capacity_includes_costs_and_ties():
    case = netcap.load_case("six-node")
    base = netcap.solve(case)
    table = base.bottlenecks.set_index("id")

    def gained(*links):
        capacity = case.network.capacity + 0.01 * np.isin(case.network.links, links)
        larger = replace(case, network=replace(case.network, capacity=capacity))
        return (netcap.solve(larger).capacity - base.capacity) / 0.01

    spaces = netcap.solve(case.with_overrides({"parking.zones.3.spaces": 100.01})).capacity
    assert table.gain[3] == pytest.approx((spaces - base.capacity) / 0.01, rel=1e-3)
    assert table.gain[5] == pytest.approx(gained(5), rel=1e-2)
    assert table.joint_gain[5] == pytest.approx(gained(5, 6) / 2, rel=1e-2)
    assert table.gain[5] < 0 < table.joint_gain[5]
    assert [item["enlarge"] for item in base.fix_first[:2]] == [
        "parking at zone 3",
        "link 5 (2→5) and link 6 (6→3)",
    ]
    garage = netcap.solve(case.with_overrides({"parking.zones.3.spaces": 110}), recheck=0)
    solved = [item.get("project_gain") for item in base.fix_first[:3]]
    assert solved[0] == pytest.approx(garage.capacity - base.capacity, rel=5e-3)
    assert solved[1] > 0
    assert solved[2] is None
    assert "Each was made 10% larger" in repr(base)
    assert "not solved again with 10% more" in repr(garage)


@pytest.mark.slow
def test_the_town_gains_less_from_a_project_than_its_slopes_promise():
    result = netcap.solve("town")
    first, *others = result.fix_first[:3]
    assert first["enlarge"] == "parking at zone 4"
    # The town has two optima 2.6 trips apart, so the gain is tested by the capacity that it makes.
    assert result.capacity + first["project_gain"] == pytest.approx(21_289.5 + 689, abs=3.4)
    assert all(0 < one["project_gain"] < 100 * one["gain"] for one in (first, *others))


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["sab-ipopt", "sab-evans"])
def test_rechecked_gains_match_the_estimates(shared, solver):
    table = netcap.solve("sioux-falls", solver=solver, recheck=4).bottlenecks
    checked = table.dropna(subset="resolved_gain")
    assert checked.gain.min() == table.gain.nlargest(4).min()
    np.testing.assert_allclose(checked.resolved_gain, checked.gain, rtol=0.01)


@pytest.mark.slow
def test_the_growth_check_finds_where_anaheim_overloads_on_the_way(shared):
    case = netcap.load_case(shared / "cases" / "anaheim.toml")
    result = netcap.solve(case, solver="sab-evans")
    share = result.growth_check["first_break"]

    def peak(share):
        productions = {zone: share * trips for zone, trips in result.productions.items()}
        return netcap.assign(case, productions, solver="sab-evans").peak_utilization

    assert peak(share - 0.002) <= 1 < peak(share)
    assert peak(0.5) == pytest.approx(1.07, abs=0.005)
    assert netcap.solve("six-node").growth_check["first_break"] is None


def test_gains_are_right_at_an_optimum_on_a_kink():
    checked = netcap.solve("town", solver="sab-evans").bottlenecks.dropna(subset="resolved_gain")
    assert len(checked) == 3
    np.testing.assert_allclose(checked.gain, checked.resolved_gain, rtol=0.01)


def town_with_other_last_digits(seed):
    """Another processor's rounding, imitated by a change of two units in the last place."""
    case = netcap.load_case("town")
    times = case.network.free_flow_time
    noise = 2e-16 * np.random.default_rng(seed).integers(-2, 3, len(times))
    return replace(case, network=replace(case.network, free_flow_time=times * (1 + noise)))


@pytest.mark.parametrize(
    "seed", [9, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (2, 4, 5, 14))]
)
def test_the_gains_on_a_kink_do_not_hang_on_the_last_digits(seed):
    result = netcap.solve(town_with_other_last_digits(seed), solver="sab-evans")
    checked = result.bottlenecks.dropna(subset="resolved_gain")
    assert result.capacity == pytest.approx(21_292.145, abs=0.01)
    assert sorted(checked.resolved_gain) == pytest.approx([3.8215, 5.2492, 17.392], rel=2e-3)


def test_limits_that_bind_together_are_flagged():
    links = pd.DataFrame(
        {"from": ["A", "B", "m"], "to": ["m", "m", "C"], "capacity": [60, 40, 100]}
    )
    trips, options = {("A", "C"): 5, ("B", "C"): 5}, {"demand.dispersion": 1}
    result = netcap.solve(
        netcap.build_case(links.assign(free_flow_time=1), trips, settings=options)
    )
    assert not result.unique_shadow_prices
    assert result.bottlenecks.gain.tolist() == pytest.approx([0, 0, 0], abs=1e-6)
    assert netcap.solve("town", solver="sab-evans", recheck=0).unique_shadow_prices


def test_an_arbitrary_split_between_flat_links_is_pointed_out():
    links = pd.DataFrame({"from": "A", "to": "B", "capacity": [100, 50], "free_flow_time": 0})
    result = netcap.solve(
        netcap.build_case(links, {("A", "B"): 30}, settings={"demand.dispersion": 1})
    )
    assert any("arbitrary" in notice for notice in result.notices)

import logging
from pathlib import Path

import pytest
from random_cases import random_case

import netcap_pyomo as netcap
from netcap_pyomo.capacity.bound import first
from netcap_pyomo.capacity.checks import slope_check
from netcap_pyomo.equilibrium.convex.sensitivity import KktSensitivity

BRAESS = Path(__file__).parents[1] / "faults" / "answers" / "braess"


@pytest.mark.slow
def test_sioux_falls_agrees_and_lies_below_the_bound(shared):
    result = netcap.validate("sioux-falls")
    assert result.verdict == "agree"
    assert result.relative_difference < 1e-4
    assert result.jacobian_error < 1e-5
    # Routed freely, trips could fill every one of the 262,000 parking spaces.
    assert result.sab["capacity"] < result.upper_bound < 250_000
    assert set(result.comparison.name) == {"sab", "mpec"}


def test_the_bound_of_free_routing_is_the_parking_supply_and_a_cut_without_it(monkeypatch):
    assert 206.5516 < netcap.validate("six-node").upper_bound < 220
    monkeypatch.setattr(first, "MOST_FOR_PROOF", 0)
    assert netcap.validate("six-node").upper_bound == pytest.approx(1.000001 * (100 + 80) / 0.75)
    roomy = netcap.load_case(
        "six-node", {"parking.zones.3.spaces": 1000, "parking.zones.4.spaces": 1000}
    )
    assert netcap.validate(roomy).upper_bound == pytest.approx(1.000001 * (100 + 80 + 50 + 50))


def test_equal_capacity_with_other_productions_is_agreement():
    result = netcap.validate(netcap.load_case("six-node", {"parking.zones.3.price": 8}))
    assert result.verdict == "agree"


@pytest.mark.parametrize("by_rows", [False, True])
def test_a_wrong_jacobian_is_caught_although_sab_still_finds_the_optimum(monkeypatch, by_rows):
    right = KktSensitivity.product

    def wrong(self, weights, changes, *rest):
        is_hit = (weights.shape[0] < changes.shape[1]) == by_rows
        return (1 + 0.01 * is_hit) * right(self, weights, changes, *rest)

    monkeypatch.setattr(KktSensitivity, "product", wrong)
    result = netcap.validate("six-node")
    assert result.verdict == "one is wrong"
    assert "Jacobians" in result.explanation
    assert result.relative_difference < 1e-4


def test_different_local_optima_are_told_apart_from_a_fault(profile_file):
    result = netcap.validate(random_case(6), solver=profile_file("[sab]\nescapes = 0"))
    assert result.verdict == "different local optima"
    assert result.restarts["sab_from_mpec"] == pytest.approx(result.mpec["capacity"], rel=1e-5)
    assert result.restarts["mpec_from_sab"] == pytest.approx(result.sab["capacity"], rel=1e-5)


def test_a_search_that_ends_short_of_an_optimum_is_wrong(profile_file):
    hasty = profile_file("[sab]\ntolerance = 1e3\nescapes = 0", "hasty.toml")
    assert netcap.solve("six-node", solver=hasty).status == "stalled"
    careless = profile_file("[sab]\ntolerance = 1e3\nmin_gain = 1e3\nescapes = 0")
    result = netcap.validate("six-node", solver=careless)
    assert result.verdict == "one is wrong"
    assert "SAB is not a local optimum" in result.explanation


def test_an_mpec_that_fails_is_inconclusive(profile_file):
    broken = profile_file('method = "mpec"\n[nlp.options]\nmax_iter = 1')
    result = netcap.validate("six-node", mpec_solver=broken)
    assert (result.verdict, result.mpec) == ("inconclusive", None)
    assert result.sab["capacity"] == pytest.approx(206.5516, abs=0.01)


def test_two_searches_that_were_stopped_do_not_agree(profile_file):
    brief = profile_file("[sab]\nmax_iterations = 4")
    result = netcap.validate("six-node", solver=brief)
    assert result.relative_difference < 1e-4
    assert (result.verdict, result.status) == ("inconclusive", "stopped")


def test_a_better_point_from_the_relaxation_is_reported(profile_file, tmp_path):
    result = netcap.validate(BRAESS, solver=profile_file("[sab]\nescapes = 0"))
    assert result.verdict == "a better optimum exists"
    assert result.sab["capacity"] == pytest.approx(5, abs=1e-3)
    assert "400.00 trips" in result.explanation
    assert result.zones.production.sum() == pytest.approx(399, abs=1e-3)
    netcap.save_result(result, tmp_path / "out")
    assert netcap.load_result(tmp_path / "out").runs["relaxation"].peak_utilization <= 1 + 1e-6


def test_agreement_below_the_bound_says_what_is_left_open():
    result = netcap.validate("six-node")
    left = result.upper_bound - result.sab["capacity"]
    assert result.verdict == "agree"
    assert f"local optimum, and the bound leaves open up to {left:.2f}" in result.explanation


def test_checks_that_cannot_be_made_are_named_before_any_solving(profile_file, monkeypatch, caplog):
    monkeypatch.setattr(first, "MOST_FOR_FREE_ROUTING", 0)
    small, said = profile_file('method = "mpec"\n[lower]\nmax_pairs = 3'), []
    with caplog.at_level(logging.WARNING, "netcap_pyomo"):
        result = netcap.validate(
            "six-node", mpec_solver=small, progress=lambda _: said.append(caplog.text)
        )
    assert "The MPEC is left out" in said[0] and "The upper bound is left out" in said[0]
    assert (result.verdict, result.status, result.mpec) == ("inconclusive", "done", None)
    assert result.jacobian_error < 1e-5 and "--solver" not in result.explanation


def test_the_time_limit_reaches_the_check_of_the_jacobians(monkeypatch):
    check = slope_check.jacobian_error

    def late(at):
        at.problem.control.started -= 1000
        return check(at)

    monkeypatch.setattr(slope_check, "jacobian_error", late)
    result = netcap.validate("six-node", time_limit=1000)
    assert (result.status, result.jacobian_error) == ("stopped", None)

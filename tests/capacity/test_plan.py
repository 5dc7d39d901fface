"""The search plan: what a profile sets, what the problem settles, and what a result records."""

import re
from pathlib import Path

import pytest

import netcap_pyomo as netcap
from netcap_pyomo.capacity.plan import make_plan
from netcap_pyomo.search_settings import Devices, SabSettings, SizeThresholds

DOCS = Path(__file__).parents[2] / "docs"


def switched_on(plan):
    return {device for device, is_on in plan.devices if is_on}


def test_devices_follow_the_kind_and_the_size_of_the_problem():
    kinked, smooth, city = (
        switched_on(make_plan(SabSettings(), size, is_smooth))
        for size, is_smooth in ((100, False), (100, True), (10**8, True))
    )
    assert kinked - smooth == {"cuts", "cut_pruning", "bisection", "plateau_slopes"}
    assert smooth - kinked == {"curvature", "second_order_correction", "interpolation", "edges"}
    assert city ^ smooth == {"inexact_slopes", "polishing"}


def test_a_profile_outranks_the_size():
    settings = SabSettings(devices=Devices(polishing=True), sizes=SizeThresholds(city=10**9))
    plan = make_plan(settings, 10**8, is_smooth=True)
    assert (plan.devices.polishing, plan.devices.inexact_slopes) == (True, False)


def test_a_device_is_off_without_the_one_that_it_needs():
    plan = make_plan(SabSettings(devices=Devices(cuts=False)), 100, is_smooth=False)
    assert not {"cut_pruning", "bisection"} & switched_on(plan)


@pytest.mark.parametrize(
    ("settings", "jumps"),
    [({}, 2), ({"escapes": 7}, 7), ({"escapes": 0}, 0), ({"plain": True}, 0)],
)
def test_the_number_of_jumps_fits_the_budget_unless_it_is_given(settings, jumps):
    plan = make_plan(SabSettings(**settings), 10**6, is_smooth=False)
    assert plan.random_jumps(steps_per_climb=40) == jumps


def test_sab_plain_has_no_device_and_still_solves_six_node():
    result = netcap.solve("six-node", solver="sab-plain")
    assert (result.status, result.capacity) == ("converged", pytest.approx(206.5516, abs=1e-3))
    assert not any(result.record["search_plan"]["devices"].values())


def test_a_result_records_the_plan_and_its_folder_repeats_it(profile_file, tmp_path):
    profile = profile_file("[sab]\nplain = true\nradius = 0.01\n[sab.devices]\ncuts = true")
    result = netcap.solve("six-node", solver=profile, recheck=0)
    plan = result.record["search_plan"]
    assert [device for device, is_on in plan["devices"].items() if is_on] == ["cuts"]
    assert (
        result.tables["iterations"]["step"][1]
        < netcap.solve("six-node").tables["iterations"]["step"][1] / 10
    )
    netcap.save_result(result, tmp_path / "out")
    again = netcap.solve(tmp_path / "out/case.toml", solver=tmp_path / "out/inputs/profile.toml")
    assert again.record["search_plan"] == plan


def test_a_misspelt_device_is_refused_with_the_right_name(profile_file):
    with pytest.raises(netcap.InputError, match="move_limits"):
        netcap.solve("six-node", solver=profile_file("[sab.devices]\nmove_limit = false"))


def test_the_manual_names_every_device_and_threshold():
    manual = (DOCS / "solvers.md").read_text("utf-8") + (DOCS / "formulation.md").read_text("utf-8")
    named = set(re.findall(r"`(?:sab\.)?(?:sizes\.|devices\.)?(\w+)`", manual))
    assert {*Devices.model_fields, *SizeThresholds.model_fields} <= named

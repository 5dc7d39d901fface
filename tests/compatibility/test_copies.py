"""The folders that each release wrote. Never regenerate their files."""

import os
import shutil
import sys
from pathlib import Path

import pytest

import netcap_pyomo as netcap

RELEASES = ("0_1_0", "0_2_0", "0_3_0")
SAVED_RESULT = Path(__file__).with_name("result_0_2_0")
SAVED_MODELS = Path(__file__).parents[1] / "results" / "format_1" / "inputs"
CAPACITY = 206.5516
PROFILES = (
    *("sab-ipopt", "sab-evans", "mpec-ipopt", "mpec-penalty", "sab-fixed-step"),
    *("sab-ipopt-only", "sab-cyipopt"),
)
VARIANTS = {
    "attractiveness": 196.7825,
    "conical_delay": 232.5313,
    "no_destination_cost": 229.9134,
    "no_fixed_demand": 213.9250,
    "paper_search_time": 205.0517,
}
LATER_VARIANTS = {
    "link_tolls": ({}, 239.5201),
    "transit": ({"transit_time": 15}, 2282.0586),
    "trip_time_limit": ({"time_ratio": 1.2}, CAPACITY),
}
from_0_2_0 = pytest.mark.parametrize("folder", RELEASES[1:], indirect=True)
from_0_3_0 = pytest.mark.parametrize("folder", RELEASES[2:], indirect=True)
TRAVELLERS = Path(__file__).parents[1] / "cases" / "travellers"
VARIANTS_OF_0_3_0 = {
    "cruising": ({"model.parameters.cruising": 0.05}, 196.4332),
    "path_size": ({"routes.dispersion": 2, "routes.set": "all"}, 204.4351),
}


@pytest.fixture(scope="module", params=RELEASES)
def folder(request, tmp_path_factory):
    """The saved result of release 0.1.0 holds its three main model files, byte for byte."""
    copies = Path(__file__).with_name(f"init_{request.param}")
    folder = shutil.copytree(copies, tmp_path_factory.mktemp("copies") / "mine")
    for name in ("ctdta.py", "capacity_lp.py", "mpec.py") if request.param == "0_1_0" else ():
        shutil.copy(SAVED_MODELS / f"stock_{name}", folder / "models" / name)
    return folder


def solve(folder, profile, variant=None, overrides=None):
    result = netcap.solve(
        netcap.load_case(folder, overrides),
        solver=folder / "solvers" / f"{profile}.toml",
        model=variant and folder / "models" / "variants" / f"{variant}.py",
        recheck=0,
    )
    assert result.status == "converged"
    return result


@pytest.mark.parametrize("profile", PROFILES)
@pytest.mark.slow
def test_the_model_files_solve_with_each_profile(folder, profile, optional_route):
    assert solve(folder, optional_route(profile)).capacity == pytest.approx(CAPACITY, abs=1e-3)


@pytest.mark.parametrize("profile", ["sab-pounce", "sab-ipopt-exe"])
@pytest.mark.slow
def test_the_profiles_for_executables_reach_theirs(
    folder, profile, optional_route, tmp_path, monkeypatch
):
    optional_route("sab-pounce")
    pounce = shutil.which("pounce") or shutil.which("pounce", path=Path(sys.executable).parent)
    (tmp_path / "ipopt").symlink_to(pounce)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    result = netcap.assign(folder, {1: 50, 2: 30}, solver=folder / "solvers" / f"{profile}.toml")
    assert result.lower_level_solver.startswith("pounce")
    assert result.objective == pytest.approx(netcap.assign("six-node", {1: 50, 2: 30}).objective)


@pytest.mark.parametrize("profile", ["sab-ipopt", "mpec-ipopt"])
@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.slow
def test_the_lower_level_variants_solve(folder, variant, profile):
    assert solve(folder, profile, variant).capacity == pytest.approx(VARIANTS[variant], abs=1e-3)


@pytest.mark.parametrize("profile", ["sab-ipopt", "sab-evans", "mpec-ipopt"])
def test_the_upper_level_variant_solves(folder, profile):
    result = solve(folder, profile, "equity", {"model.parameters.min_share": 0.45})
    assert result.binding_rules == ["equity[2]"]
    assert result.capacity == pytest.approx(183.1343, abs=1e-3)


@from_0_2_0
@pytest.mark.parametrize("profile", ["auto", "mpec-ipopt"])
@pytest.mark.parametrize("variant", LATER_VARIANTS)
def test_the_later_variants_solve(folder, variant, profile):
    parameters, capacity = LATER_VARIANTS[variant]
    result = solve(folder, profile, variant, {"model.parameters": parameters})
    assert result.capacity == pytest.approx(capacity, abs=1e-3)


@from_0_2_0
def test_the_copy_of_the_relaxation_proves_the_capacity(folder):
    result = netcap.certify(folder, workers=1)
    assert str(folder / "models" / "relaxation.py") in result.record["model_files"]
    assert result.status == "converged"
    assert CAPACITY <= result.upper_bound <= (1 + 1e-4) * result.capacity


def test_a_saved_result_opens_reports_and_runs_again(tmp_path):
    folder = shutil.copytree(SAVED_RESULT, tmp_path / "saved")
    saved = netcap.load_result(folder, unchanged=True)
    page = netcap.write_report(folder).read_text("utf-8")
    assert "73.13 more trips" in page and "no productions carry more than 183.16" in page
    assert 'id="starts"' in page and 'id="bounds"' in page
    profile = folder / "inputs" / "profile.toml"
    again = netcap.certify(folder, solver=profile, starts=2, workers=1)
    assert again.capacity == pytest.approx(saved.capacity)
    assert saved.summary.keys() <= again.summary.keys()
    for name, table in saved.tables.items():
        assert set(table) <= set(again.tables[name])


@from_0_3_0
@pytest.mark.parametrize("variant", VARIANTS_OF_0_3_0)
def test_the_variants_of_0_3_0_solve(folder, variant):
    overrides, capacity = VARIANTS_OF_0_3_0[variant]
    assert solve(folder, "auto", variant, overrides).capacity == pytest.approx(capacity, abs=1e-3)


@from_0_3_0
def test_the_copy_of_park_and_ride_gives_what_the_bundled_one_does(folder, tmp_path):
    rides = tmp_path / "rides.csv"
    rides.write_text(
        "zone,spaces,price,search_time,ride_from,ride_time\n3,100,4,2,4,3\n4,80,5,3,,\n"
    )
    overrides = {"parking.path": str(rides)}
    bundled = netcap.solve(
        netcap.load_case("six-node", overrides), model="park_and_ride", recheck=0
    )
    copied = solve(folder, "auto", "park_and_ride", overrides)
    assert copied.capacity == pytest.approx(bundled.capacity, abs=1e-3)


@from_0_3_0
@pytest.mark.parametrize("profile", ["slsqp", "estimation-assignment", "mpec-smoothed"])
def test_the_methods_of_0_3_0_solve(folder, profile):
    assert solve(folder, profile).capacity == pytest.approx(CAPACITY, abs=1e-3)


@from_0_3_0
@pytest.mark.parametrize(("case", "capacity"), [("both", 205.8729), ("together", 224.4234)])
def test_the_copies_take_classes_turns_and_logit_routes(folder, case, capacity):
    files = [folder / "models" / name for name in ("ctdta.py", "capacity_lp.py")]
    result = netcap.solve(TRAVELLERS / f"{case}.toml", model=files, recheck=0)
    assert result.capacity == pytest.approx(capacity, abs=1e-3)


def test_a_saved_result_with_classes_turns_and_a_method_file_runs_again(tmp_path):
    folder = shutil.copytree(Path(__file__).with_name("result_0_3_0"), tmp_path / "saved")
    saved = netcap.load_result(folder, unchanged=True)
    assert "115.42 more trips" in netcap.write_report(folder).read_text("utf-8")
    again = netcap.solve(folder, solver=folder / "inputs" / "profile.toml")
    assert again.capacity == pytest.approx(saved.capacity)
    assert saved.summary.keys() <= again.summary.keys()
    for name, table in saved.tables.items():
        assert set(table) <= set(again.tables[name])


def test_an_edit_to_a_copy_still_changes_the_answer(folder, tmp_path):
    edited = shutil.copytree(folder, tmp_path / "edited")
    with (edited / "models" / "ctdta.py").open("a", encoding="utf-8") as file:
        file.write(
            "\n\n_stock = lower_level\n\n\ndef lower_level(case, paths):\n"
            "    m = _stock(case, paths)\n"
            "    for j in m.zones:\n        m.parking_cost[j] = 0.0\n    return m\n"
        )
    for profile in ("sab-ipopt", "mpec-ipopt"):
        expected = VARIANTS["no_destination_cost"]
        assert solve(edited, profile).capacity == pytest.approx(expected, abs=1e-3)

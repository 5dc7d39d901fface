"""The folder that `netcap init` wrote in release 0.1.0. Never regenerate its files."""

import os
import shutil
import sys
from pathlib import Path

import pytest

import netcap_pyomo as netcap

COPIES = Path(__file__).with_name("init_0_1_0")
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


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The saved result of that release holds the three main model files, byte for byte."""
    folder = shutil.copytree(COPIES, tmp_path_factory.mktemp("copies") / "mine")
    for name in ("ctdta.py", "capacity_lp.py", "mpec.py"):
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
def test_the_model_files_solve_with_each_profile(folder, profile, optional_route):
    assert solve(folder, optional_route(profile)).capacity == pytest.approx(CAPACITY, abs=1e-3)


@pytest.mark.parametrize("profile", ["sab-pounce", "sab-ipopt-exe"])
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
def test_the_lower_level_variants_solve(folder, variant, profile):
    assert solve(folder, profile, variant).capacity == pytest.approx(VARIANTS[variant], abs=1e-3)


@pytest.mark.parametrize("profile", ["sab-ipopt", "sab-evans", "mpec-ipopt"])
def test_the_upper_level_variant_solves(folder, profile):
    result = solve(folder, profile, "equity", {"model.parameters.min_share": 0.45})
    assert result.binding_rules == ["equity[2]"]
    assert result.capacity == pytest.approx(183.1343, abs=1e-3)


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

"""Which solver runs, and what is kept between runs of a large model."""

import subprocess
import sys

import pytest

import netcap_pyomo as netcap
from netcap_pyomo.formulation import cache

COUPLED = """
def amend_lower(m, case):
    a, b = list(m.links)[:2]
    m.shared_lane = pyo.Constraint(expr=m.flow[a] + m.flow[b] <= 1e6)
"""


def test_a_small_case_runs_on_ipopt_and_a_larger_one_says_that_it_does_not():
    small, large = netcap.assign("six-node"), netcap.assign("town")
    assert (small.solver, small.notices) == ("sab-ipopt", [])
    assert large.solver == "sab-evans"
    assert "Evans" in large.notices[0]
    assert netcap.assign("town", solver="sab-ipopt").solver == "sab-ipopt"


def test_what_evans_cannot_take_goes_to_ipopt_or_is_refused_by_name(model_file, profile_file):
    model = model_file(COUPLED)
    result = netcap.assign("town", model=model)
    assert result.solver == "sab-ipopt"
    assert "shared_lane" in result.notices[0]
    for solver in ("sab-evans", profile_file('[lower]\nsolver = "auto"\nmax_pairs = 300')):
        with pytest.raises(netcap.ModelError, match="shared_lane"):
            netcap.assign("town", model=model, solver=solver)


@pytest.fixture
def cached(monkeypatch, tmp_path):
    monkeypatch.setenv("NETCAP_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(cache, "_LEAST_PAIRS", 0)
    return lambda: sorted((tmp_path / "cache" / "models").glob("*.pickle"))


def test_a_cached_model_is_solved_without_pyomo(cached):
    code = (
        "import sys, netcap_pyomo.formulation.cache as c; c._LEAST_PAIRS = 0; import netcap_pyomo;"
        "print(netcap_pyomo.assign('town', {1: 50}).objective, 'pyomo.environ' in sys.modules)"
    )
    first, second = (subprocess.check_output([sys.executable, "-c", code]).split() for _ in "12")
    assert (first[1], second[1]) == (b"True", b"False")
    assert first[0] == second[0]


def test_the_cache_follows_the_case_and_the_model_and_survives_damage(cached, model_file):
    def objective(case="town", time=None):
        edit = f"def amend_lower(m, case):\n    for a in m.links: m.free_flow_time[a] = {time}"
        return netcap.assign(case, model=model_file(edit) if time else None).objective

    busier = netcap.load_case("town", {"demand.scale": 1.1})
    found = [objective(), objective(busier), objective(time=1), objective(time=2)]
    assert len(set(found)) == 4
    assert cached()
    for path in cached():
        path.write_bytes(path.read_bytes()[:50])
    assert objective() == found[0]


def test_a_model_that_reads_a_file_is_not_cached(cached, model_file, tmp_path):
    data = tmp_path / "time.txt"
    model = model_file(f"""
        def amend_lower(m, case):
            with open({str(data)!r}) as file:
                m.free_flow_time[m.links.first()] = float(file.read())
    """)
    for time in (5, 50):
        data.write_text(str(time))
        assert netcap.assign("town", model=model).links.time[0] == pytest.approx(time, rel=0.2)
    assert not cached()

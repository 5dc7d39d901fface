import io
import subprocess
import sys

import highspy
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity

import netcap_pyomo as netcap
from netcap_pyomo.nlp.executables import find_executable

CONGESTED = {1: 300, 2: 200}


@pytest.mark.parametrize("productions", [CONGESTED, {1: 120}])
def test_another_solver_finds_the_same_equilibrium_in_the_live_model(optional_route, productions):
    optional_route("sab-pounce")
    m = netcap.pyomo_model("six-node", "lower", productions)
    for variable in (v for v in m.component_data_objects(pyo.Var) if not v.fixed):
        variable.value = 10.0
    pyo.SolverFactory("ipopt", executable=find_executable("pounce")).solve(
        m, options={"tol": 1e-10}
    )
    expected = netcap.assign("six-node", productions, solver="sab-evans")
    assert [m.flow[a].value for a in m.links] == pytest.approx(
        expected.links.flow.tolist(), abs=1e-4
    )
    assert pyo.value(m.objective) == pytest.approx(expected.objective)


def test_the_mpec_holds_complementarity_conditions_and_prints():
    m = netcap.pyomo_model("six-node", "mpec", CONGESTED)
    assert len(list(m.component_data_objects(Complementarity))) >= 2
    assert max(abs(pyo.value(row.body)) for row in m.destination_choice.values()) < 1e-9
    text = io.StringIO()
    m.pprint(text)
    assert "route_choice" in text.getvalue()


def test_the_exported_lp_is_stationary_at_the_optimum(tmp_path):
    path = netcap.export(
        "six-node", tmp_path / "step.lp", productions=netcap.solve("six-node").productions
    )
    highs = highspy.Highs()
    highs.readModel(str(path))
    highs.run()
    assert highs.getNumRow() == 9
    assert highs.getObjectiveValue() == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("suffix", [".nl", ".gms"])
@pytest.mark.parametrize("level", ["lower", "upper", "lp", "mpec"])
def test_every_level_is_exported_with_its_names(tmp_path, level, suffix):
    netcap.export("six-node", tmp_path / f"model{suffix}", level, CONGESTED)
    text = "".join(path.read_text() for path in tmp_path.iterdir())
    assert {
        "lower": "link_balance",
        "upper": "link_limit",
        "lp": "tangent",
        "mpec": "route_choice",
    }[level] in text


def test_a_nonlinear_model_is_not_exported_as_lp(tmp_path):
    with pytest.raises(netcap.InputError, match="not linear"):
        netcap.export("six-node", tmp_path / "model.lp", "lower")


def test_the_live_model_responds_to_a_production_with_pip_alone():
    m = netcap.pyomo_model("six-node")
    m.production[1] = 60
    outcome = pyo.SolverFactory("netcap_ipopt").solve(m)
    assert pyo.check_optimal_termination(outcome)
    expected = netcap.assign("six-node", {1: 60}).links.flow.tolist()
    assert [m.flow[a].value for a in m.links] == pytest.approx(expected, abs=1e-4)


def test_the_solver_is_registered_on_import_and_gives_duals():
    code = """
import pyomo.environ as pyo, netcap_pyomo
m = pyo.ConcreteModel()
m.x, m.dual = pyo.Var(initialize=1), pyo.Suffix(direction=pyo.Suffix.IMPORT)
m.least = pyo.Constraint(expr=m.x >= 3)
m.objective = pyo.Objective(expr=m.x**2)
pyo.SolverFactory("netcap_ipopt").solve(m)
print(m.x.value, m.dual[m.least])
"""
    printed = subprocess.check_output([sys.executable, "-c", code])
    assert list(map(float, printed.split())) == pytest.approx([3, 6])

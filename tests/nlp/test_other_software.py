"""What the package assumes of HiGHS, Pyomo, worker processes and the file system."""

import math
import os
from pathlib import Path

import casadi as ca
import highspy
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.calculus import diff_with_pyomo

import netcap_pyomo as netcap
from netcap_pyomo.control import Control
from netcap_pyomo.nlp.compiled import Vectorised
from netcap_pyomo.nlp.differentiation import numeric_derivatives, symbolic_derivatives
from netcap_pyomo.nlp.evaluation import temporary_values
from netcap_pyomo.nlp.factory import register
from netcap_pyomo.nlp.operators import FUNCTIONS
from netcap_pyomo.nlp.translate import SMOOTH
from netcap_pyomo.parallel import Workers
from netcap_pyomo.results.atomic import write_files

HYPERBOLIC = """
    def amend_lower(m, case):
        m.link_time[1] = m.link_time[1].expr + pyo.tanh(m.saturation[1])
        m.objective.expr += 100 * pyo.log(pyo.cosh(m.flow[7] / 100))

    def amend_upper(m, case):
        m.calm = pyo.Constraint(expr=pyo.tanh(m.flow[1] / 100) <= 0.99)
"""


def another_library_solves(threads):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", threads)
    highs.addVar(0, 1)
    return highs.run() == highspy.HighsStatus.kOk


@pytest.mark.parametrize("threads", [1, 2])
def test_the_lp_takes_its_threads_after_any_earlier_solve(profile_file, threads):
    highspy.Highs.resetGlobalScheduler(True)
    assert another_library_solves(3)
    profile = profile_file(f"[lp.options]\nthreads = {threads}")
    result = netcap.certify("six-node", solver=profile, gap=0.01, workers=2)
    assert (result.status, result.capacity) == ("converged", pytest.approx(206.5516, abs=1e-3))
    assert not result.work.get("failed_bound_lps")


def test_workers_keep_the_threads_that_the_user_set(monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "7")
    monkeypatch.delenv("OPENBLAS_NUM_THREADS", raising=False)
    names = ["NUMBA_NUM_THREADS", "OPENBLAS_NUM_THREADS"]
    with Workers(2) as workers:
        seen = workers.run(lambda name, _: os.getenv(name), names, Control()).answers
    assert seen == {0: "7", 1: "1"}


def test_results_pass_through_no_private_folder(tmp_path, monkeypatch):
    """Windows gives a folder of mode 0o700 an ACL that files keep when they are moved out."""
    modes, mkdir = [], os.mkdir
    monkeypatch.setattr(os, "mkdir", lambda p, mode=0o777: modes.append(mode) or mkdir(p, mode))
    write_files(tmp_path / "out", {"inputs/a.txt": "a"})
    assert set(modes) == {0o777}


@pytest.mark.parametrize(
    "name", [*FUNCTIONS[:10], "sinh", "cosh", "tanh", "asinh", "acosh", "atanh"]
)
def test_every_smooth_function_has_the_same_slope_everywhere(name):
    at, step, function = 1.6 if name == "acosh" else 0.6, 1e-6, getattr(math, name)
    slope = pytest.approx((function(at + step) - function(at - step)) / (2 * step), rel=1e-8)
    x, p = ca.SX.sym("x"), ca.SX.sym("p")
    both = ca.vertcat(SMOOTH[name](x), ca.jacobian(SMOOTH[name](x), x))
    values = Vectorised([x, p], both).given(np.zeros((1, 1)))(np.array([at]))
    assert [value[0] for value in values] == [pytest.approx(function(at)), slope]
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=at)
    expression = getattr(pyo, name)(m.x)
    assert numeric_derivatives(expression, [m.x]) == [slope]
    assert pyo.value(symbolic_derivatives(expression, [m.x])[0]) == slope


def test_nested_and_shared_hyperbolic_functions_follow_the_chain_rule():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), initialize={0: 0.3, 1: 0.7})
    m.p = pyo.Param(initialize=0.4, mutable=True)
    m.shared = pyo.Expression(expr=pyo.sinh(m.x[0] * pyo.tanh(m.x[1])))
    expression = 2 * pyo.cosh(m.p) * m.shared**2 + m.x[1] * m.shared
    expected = []
    for x in m.x.values():
        ends = []
        for step in (1e-6, -1e-6):
            with temporary_values([x], np.array([x.value + step])):
                ends.append(pyo.value(expression))
        expected.append((ends[0] - ends[1]) / 2e-6)
    assert numeric_derivatives(expression, list(m.x.values())) == pytest.approx(expected, rel=1e-7)


def test_pyomos_own_differentiation_is_left_as_it_is():
    assert all(rule.__module__.startswith("pyomo") for rule in diff_with_pyomo._unary_map.values())


@pytest.mark.slow
def test_every_route_takes_hyperbolic_functions(model_file):
    model = model_file(HYPERBOLIC)
    results = [
        netcap.solve("six-node", solver=solver, model=model, recheck=0)
        for solver in ("sab-ipopt", "sab-evans", "mpec-ipopt")
    ]
    assert [r.status for r in results] == ["converged"] * 3
    assert [r.capacity for r in results] == pytest.approx([results[0].capacity] * 3, rel=1e-5)
    assert max(r.model_residual for r in results) < 1e-8


@pytest.fixture
def model():
    register()
    m = pyo.ConcreteModel()
    m.x = pyo.Var(["a b", 2], initialize=0.0)
    m.least = pyo.Constraint(expr=m.x[2] >= 1)
    m.cost = pyo.Objective(expr=(pyo.tanh(m.x["a b"]) - 0.5) ** 2 + m.x[2] ** 2)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def test_an_answer_waits_to_be_loaded(model, tmp_path):
    usual = {"keepfiles": True, "symbolic_solver_labels": True, "logfile": tmp_path / "log"}
    results = pyo.SolverFactory("netcap_ipopt").solve(model, load_solutions=False, **usual)
    assert pyo.check_optimal_termination(results)
    assert (model.x[2].value, len(model.dual)) == (0, 0)
    model.solutions.load_from(results)
    assert model.x["a b"].value == pytest.approx(math.atanh(0.5))
    assert model.dual[model.least] == pytest.approx(2)
    assert "Optimal Solution Found" in Path(usual["logfile"]).read_text()


def test_the_limits_on_a_solve_are_kept_and_a_wrong_keyword_is_refused(model):
    solver = pyo.SolverFactory("netcap_ipopt")
    for limit, ending in (
        ({"timelimit": 0}, "maxTimeLimit"),
        ({"options_string": "max_iter=1"}, "maxIterations"),
        ({"timelimit": 60}, "optimal"),
    ):
        assert solver.solve(model, **limit).solver.termination_condition == ending
    with pytest.raises(TypeError, match="time_limit"):
        solver.solve(model, time_limit=1)

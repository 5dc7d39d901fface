import re
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp

from netcap_pyomo.errors import SolverSetupError
from netcap_pyomo.nlp.backends import open_backend
from netcap_pyomo.nlp.executables import find_executable
from netcap_pyomo.nlp.linear import LinearSolver
from netcap_pyomo.nlp.problem import Problem
from netcap_pyomo.nlp.program import Program
from netcap_pyomo.profiles import load_profile

TIGHT = {"tol": 1e-11}


@pytest.fixture(params=["sab-ipopt", "sab-cyipopt", "sab-pounce"])
def settings(request, optional_route):
    return dict(load_profile(optional_route(request.param)).nlp)


def circle(sense):
    """The point of the disc x² + y² ≤ 2 with the largest p · (x + y), where x = y."""
    m = pyo.ConcreteModel()
    m.x, m.y, m.p = pyo.Var(initialize=0.1), pyo.Var(initialize=0.3), pyo.Var(initialize=3.0)
    m.p.fix()
    m.objective = pyo.Objective(expr=-sense * m.p * (2 * m.x + m.y - m.x), sense=sense)
    m.disc = pyo.Constraint(expr=m.x**2 + m.y**2 <= 2)
    return Program(m)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_values_and_duals_are_the_known_ones(settings, sense):
    solution = open_backend(**settings).solve(Problem.of(circle(sense)), TIGHT, lambda: False)
    assert solution.outcome == "solved"
    assert solution.iterations > 0
    assert solution.values == pytest.approx([1, 1, 3], abs=1e-6)
    assert solution.duals == pytest.approx([1.5], abs=1e-6)


def test_a_generated_column_enters_its_row_and_leaves_the_model_as_it_was(settings):
    program = circle(pyo.minimize)
    before = str(program.model.disc.expr)
    plain = Problem.of(program)
    widening = replace(
        plain,
        start=np.append(plain.start, 0.0),
        free=np.append(plain.free, True),
        scale=np.append(plain.scale, 5.0),
        columns=sp.csc_array([[-1.0]]),
        column_cost=np.array([0.75]),
    )
    solution = open_backend(**settings).solve(widening, TIGHT, lambda: False)
    assert solution.values == pytest.approx([2, 2, 3, 6], abs=1e-5)
    assert str(program.model.disc.expr) == before


def test_options_pass_through_and_a_limit_is_not_success(settings):
    backend = open_backend(**{**settings, "options": {"max_iter": 1}})
    assert (
        backend.solve(Problem.of(circle(pyo.minimize)), {"max_iter": 99}, bool).outcome == "limit"
    )


def test_an_unknown_option_is_named(settings):
    backend = open_backend(**{**settings, "options": {"max_itter": 1}})
    with pytest.raises(SolverSetupError, match="max_itter"):
        backend.solve(Problem.of(circle(pyo.minimize)), {}, bool)


@pytest.mark.parametrize("route", ["sab-ipopt", "sab-cyipopt"])
def test_a_linear_solver_that_is_not_there_is_a_setup_error(route, optional_route):
    settings = dict(load_profile(optional_route(route)).nlp)
    backend = open_backend(**{**settings, "options": {"linear_solver": "ma57"}})
    with pytest.raises(SolverSetupError, match="ma57"):
        backend.solve(Problem.of(circle(pyo.minimize)), {}, bool)


def test_the_hint_for_cyipopt_names_what_ci_builds_it_with(monkeypatch):
    script = (Path(__file__).parents[2] / ".ci" / "run").read_text()
    packages = re.search(r'cyipopt_needs="(.+)"', script)[1]
    monkeypatch.setitem(sys.modules, "cyipopt", None)
    with pytest.raises(SolverSetupError, match=re.escape(f"apt-get install {packages}`")):
        open_backend("cyipopt", "ipopt", None, {})


@pytest.mark.parametrize(("solver", "executable"), [("ipopt", "no-such-ipopt"), ("nonsense", None)])
def test_a_missing_solver_says_how_to_get_it(solver, executable):
    with pytest.raises(SolverSetupError, match=r"nlp\.executable"):
        open_backend("pyomo", solver, executable, {})


@pytest.mark.parametrize("name", ["highs", "appsi_highs"])
def test_linear_solvers_give_the_known_duals(name):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], bounds=(0, None))
    m.objective = pyo.Objective(expr=3 * m.x[0] + 2 * m.x[1], sense=pyo.maximize)
    m.total = pyo.Constraint(expr=m.x[0] + m.x[1] <= 4)
    m.first = pyo.Constraint(expr=-m.x[0] >= -1)
    duals = LinearSolver(name, {}).solve(m)
    assert (m.x[0].value, m.x[1].value) == pytest.approx((1, 3))
    assert (duals[m.total], duals[m.first]) == pytest.approx((2, 1))


def test_an_executable_is_found_in_the_idaes_folder_and_keeps_its_own_name(
    optional_route, tmp_path, monkeypatch
):
    optional_route("sab-pounce")
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin" / "idaes-only").symlink_to(find_executable("pounce"))
    monkeypatch.setenv("IDAES_DATA", str(tmp_path))
    backend = open_backend("pyomo", "ipopt", "idaes-only", {})
    assert backend.name.startswith("pounce")
    assert backend.solve(Problem.of(circle(pyo.minimize)), TIGHT, bool).outcome == "solved"

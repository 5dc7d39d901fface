"""Open the NLP solver that the settings name, and tell a broken setup from a hard problem."""

from collections.abc import Callable

import numpy as np
import pyomo.environ as pyo

from netcap_pyomo.errors import SolverSetupError
from netcap_pyomo.nlp.problem import Backend, Options, Problem, Solution
from netcap_pyomo.nlp.program import Program

_IPOPT_PROGRAMS = {"ipopt": "ipopt", "ipopt_v2": "ipopt", "pounce": "pounce"}
"""The program to run, by Pyomo's name for each solver that takes IPOPT's files and options."""


def open_backend(backend: str, solver: str, executable: str | None, options: Options) -> Backend:
    """Open an interface to an NLP solver, with the given solver options.

    `backend` may be "casadi" or "cyipopt", which run IPOPT in this process. Otherwise `solver` is
    Pyomo's name for a solver, and `executable` its program. A missing solver raises
    SolverSetupError, which says how to install it.
    """
    opened: Backend
    if backend == "casadi":
        from netcap_pyomo.nlp.casadi_ipopt import CasadiIpopt

        opened = CasadiIpopt(options)
    elif backend == "cyipopt":
        from netcap_pyomo.nlp.cyipopt_ipopt import Cyipopt

        opened = Cyipopt(options)
    elif solver in _IPOPT_PROGRAMS:
        from netcap_pyomo.nlp.executable_ipopt import ExecutableIpopt

        opened = ExecutableIpopt(executable or _IPOPT_PROGRAMS[solver], options)
    else:
        from netcap_pyomo.nlp.pyomo_solver import NamedSolver

        opened = NamedSolver(solver, executable, options)
        check_duals(SmokeTested(opened, options))
    return SmokeTested(opened, options)


class SmokeTested:
    """A wrapper of an NLP solver that finds out whether a failure lies in the solver's setup.

    After a failed solve it tries a trivial problem with the same options. Solvers report a rejected
    option or a missing library in too many ways to recognise by their messages.
    """

    def __init__(self, backend: Backend, options: Options) -> None:
        self._backend = backend
        self._options = options
        self.name = backend.name

    def solve(self, problem: Problem, tuning: Options, stop: Callable[[], object]) -> Solution:
        """Solve a problem, and raise SolverSetupError if it fails and a trivial one fails too.

        `tuning` holds IPOPT options for this solve, which ends early once `stop` returns true.
        """
        solution = self._backend.solve(problem, tuning, stop)
        if solution.outcome == "failed":
            trial = self._backend.solve(_tiny_problem(), tuning, stop)
            if trial.outcome == "failed":
                raise SolverSetupError(
                    f"{self.name} cannot run with the options {dict(self._options)}: "
                    f"{trial.message}\nCorrect [nlp.options] in the solver profile, or reinstall "
                    "the solver. print_level = 5 shows its log."
                )
        return solution


def check_duals(backend: Backend) -> None:
    """Raise SolverSetupError unless a solver gets the solution and dual of a trivial problem right.

    Pyomo's interfaces differ in the sign of their duals, and some return none.
    """
    solution = backend.solve(_tiny_problem(), {"tol": 1e-10}, lambda: False)
    found = [*solution.values.tolist(), *solution.duals.tolist()]
    if not np.allclose(found, [1, 1, -2], atol=1e-5):
        raise SolverSetupError(
            f"{backend.name} failed a test on min x² + y² with x + y = 2 ({solution.message}): it "
            f"gave x, y and the dual as {found}, not [1, 1, -2]. Choose another nlp.solver in the "
            "solver profile."
        )


def _tiny_problem() -> Problem:
    """Build the test problem min x² + y² subject to x + y = 2, with duals for a warm start."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), initialize=0.0)
    m.objective = pyo.Objective(expr=m.x[0] ** 2 + m.x[1] ** 2)
    m.total = pyo.Constraint(expr=m.x[0] + m.x[1] == 2)
    return Problem.of(Program(m), duals=np.zeros(1))

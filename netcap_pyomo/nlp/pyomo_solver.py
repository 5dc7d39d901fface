"""An NLP back end for any solver that Pyomo's `SolverFactory` knows by name."""

import io
from collections.abc import Callable

import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept

from netcap_pyomo.errors import SolverSetupError
from netcap_pyomo.nlp.executables import find_executable, reported_name
from netcap_pyomo.nlp.model_io import read_back, written_into_model
from netcap_pyomo.nlp.problem import Options, Outcome, Problem, Solution

_OUTCOMES: dict[str, Outcome] = {
    **dict.fromkeys(("optimal", "locallyOptimal", "globallyOptimal"), "solved"),
    **dict.fromkeys(("feasible", "minStepLength", "other"), "stalled"),
    "infeasible": "infeasible",
    **dict.fromkeys(("maxIterations", "maxTimeLimit", "maxEvaluations"), "limit"),
}
"""By Pyomo's termination condition. Any other is a failure."""
_MOST_CHARACTERS = 800


class NamedSolver:
    """An NLP back end that hands the Pyomo model to a solver from Pyomo's `SolverFactory`."""

    def __init__(self, solver: str, executable: str | None, options: Options) -> None:
        self._options = options
        self.name = solver
        path = find_executable(executable) if executable else None
        with LoggingIntercept(module="pyomo"):
            self._solver = pyo.SolverFactory(solver, **({"executable": path} if path else {}))
            available = self._solver.available(exception_flag=False)
        if path:
            try:
                self.name = reported_name(path)
            except SolverSetupError:
                if not available:  # otherwise it may only lack the flag -v
                    raise
        if not available:
            raise SolverSetupError(
                f"Pyomo finds no solver '{solver}'. Install it, or set nlp.executable in the "
                "solver profile. `pyomo help --solvers` lists the names."
            )

    def solve(self, problem: Problem, tuning: Options, stop: Callable[[], object]) -> Solution:
        """Solve a nonlinear program through Pyomo's interface to the solver.

        `tuning` is ignored, since it holds options of IPOPT. So is `stop`: such a solve cannot be
        interrupted.
        """
        model = problem.program.model
        options = dict(self._options)
        log = io.StringIO()
        tee = bool(options.get("print_level"))
        with (
            written_into_model(problem) as (variables, duals),
            LoggingIntercept(log, module="pyomo"),
        ):
            try:
                results = self._solver.solve(model, options=options, load_solutions=False, tee=tee)
                ending = str(results.solver.termination_condition)
                outcome = _OUTCOMES.get(ending, "failed")
                if outcome != "failed":
                    model.solutions.load_from(results)
            except Exception as error:  # Pyomo's interfaces share no base class of errors
                message = f"{error}\n{log.getvalue()[-_MOST_CHARACTERS:]}".strip()
                return Solution.none(problem, "failed", message)
            message = str(results.solver.message or ending)
            return read_back(problem, variables, duals, outcome, message, 0)

"""Offer CasADi's IPOPT to any smooth Pyomo model, as `SolverFactory("netcap_ipopt")`."""

import logging
import math
import time
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import Bunch
from pyomo.opt import OptSolver, Solution, SolverResults, SolverStatus, TerminationCondition

NAME = "netcap_ipopt"
_ENDINGS = {
    "solved": (SolverStatus.ok, TerminationCondition.optimal),
    "stalled": (SolverStatus.warning, TerminationCondition.other),
    "infeasible": (SolverStatus.warning, TerminationCondition.infeasible),
    "limit": (SolverStatus.warning, TerminationCondition.maxIterations),
    "time limit": (SolverStatus.warning, TerminationCondition.maxTimeLimit),
    "failed": (SolverStatus.error, TerminationCondition.solverFailure),
}
_FULL_LOG = 5
"""IPOPT's usual print level."""
_IGNORED_KEYWORDS = {
    *("keepfiles", "solnfile", "solver_io", "symbolic_solver_labels", "file_determinism"),
    *("report_timing", "suffixes", "use_signal_handling", "warmstart"),
}
"""Pyomo's keywords that change nothing here, where there are no files and no other process."""


class InProcessIpopt:
    """A solver with Pyomo's usual interface that runs CasADi's IPOPT, and needs no executable.

    A model may have a function `why_not_optimal(model, duals)`. If that returns a reason, the
    result is not reported as optimal.
    """

    name = NAME

    def __init__(self, options: dict[str, Any] | None = None) -> None:
        self.options = Bunch(**options or {})

    def __enter__(self) -> "InProcessIpopt":
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def available(self, exception_flag: bool = True) -> bool:
        """Tell Pyomo that this solver is installed, which it always is."""
        return True

    def license_is_valid(self) -> bool:
        """Tell Pyomo that this solver needs no licence."""
        return True

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        options: dict[str, Any] | None = None,
        options_string: str = "",
        load_solutions: bool = True,
        timelimit: float | None = None,
        logfile: str | None = None,
        **ignored: Any,
    ) -> SolverResults:
        """Solve a Pyomo model with IPOPT, taking the keywords of Pyomo's other solvers.

        The values are loaded into the model, and so are the duals if it has a `dual` suffix.
        Without `load_solutions` the model is left as it was, until
        `model.solutions.load_from(results)`. Pyomo's keywords about files and processes are
        ignored, and any other raises TypeError.
        """
        if unknown := sorted(ignored.keys() - _IGNORED_KEYWORDS):
            raise TypeError(f"{NAME} has no keyword '{unknown[0]}'. Give IPOPT's own in `options`.")
        deadline = time.perf_counter() + (math.inf if timelimit is None else timelimit)
        from netcap_pyomo.nlp.casadi_ipopt import CasadiIpopt
        from netcap_pyomo.nlp.problem import Problem
        from netcap_pyomo.nlp.program import Program

        program = Program(model, piecewise=None)
        values_before = [variable.value for variable in program.variables]
        logging_options: dict[str, Any] = {"print_level": _FULL_LOG if tee else 0}
        if logfile:
            logging_options |= {"output_file": str(logfile), "file_print_level": _FULL_LOG}
        given = {**(options or {}), **OptSolver._options_string_to_dict(options_string)}
        backend = CasadiIpopt({**logging_options, **self.options, **given})
        solution = backend.solve(
            Problem.of(program), {"tol": 1e-10}, lambda: time.perf_counter() > deadline
        )
        outcome: str = solution.outcome
        message = solution.message
        if outcome == "limit" and time.perf_counter() > deadline:
            outcome, message = "time limit", "the time limit was reached"
        # Pyomo's dual is d(objective)/d(right-hand side).
        by_row = (-program.sign * solution.duals).tolist()
        duals = dict(zip(program.constraints, by_row, strict=True))
        if outcome != "failed":
            program.write(solution.values)
            suffix = model.component("dual")
            if load_solutions and isinstance(suffix, pyo.Suffix):
                suffix.update(duals)
        if outcome == "solved" and (unmet := _violated_constraint(program, solution.values)):
            outcome, message = "infeasible", f"{unmet} is not met"
        why_not_optimal = getattr(model, "why_not_optimal", None)
        if outcome == "solved" and why_not_optimal and (reason := why_not_optimal(model, duals)):
            outcome, message = "stalled", reason
        if outcome != "solved":
            logging.getLogger("netcap_pyomo").warning("%s: %s", NAME, message)

        results = SolverResults()
        results.solver.name = backend.name
        results.solver.message = message
        results.solver.status, results.solver.termination_condition = _ENDINGS[outcome]
        if not load_solutions and outcome != "failed":
            results.solution.insert(_as_pyomo_solution(program.variables, duals))
            for variable, value in zip(program.variables, values_before, strict=True):
                variable.set_value(value, skip_validation=True)
        return results


def _violated_constraint(program: Any, values: Any) -> str | None:
    """Name the first constraint of a compiled program that the values violate, or return None.

    IPOPT cannot tell if a constraint has no free variable, since such a row never reaches it.
    """
    body = program.body(values)
    slack = 1e-6 * (1 + abs(program.linear) @ abs(values).clip(max=1e20))
    violated = (body > program.row_upper + slack) | (body < program.row_lower - slack)
    return program.constraints[violated.argmax()].name if violated.any() else None


def _as_pyomo_solution(variables: list[Any], duals: dict[Any, float]) -> Solution:
    """Pack the variables' present values and the duals for `model.solutions.load_from`."""
    solution = Solution()
    solution._cuid = False  # The entries are keyed by name.
    for variable in variables:
        solution.variable[variable.name] = {"Value": variable.value}
    solution.constraint.update({row.name: {"Dual": dual} for row, dual in duals.items()})
    return solution


def register() -> None:
    """Register the in-process IPOPT with Pyomo's `SolverFactory`, under the name "netcap_ipopt"."""
    pyo.SolverFactory.register(NAME, doc="IPOPT in this process, from netcap_pyomo")(InProcessIpopt)

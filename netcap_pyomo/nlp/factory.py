"""The in-process IPOPT as a solver of Pyomo's `SolverFactory`, for any smooth model."""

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
    "late": (SolverStatus.warning, TerminationCondition.maxTimeLimit),
    "failed": (SolverStatus.error, TerminationCondition.solverFailure),
}
_IDLE_KEYWORDS = {
    *("keepfiles", "solnfile", "solver_io", "symbolic_solver_labels", "file_determinism"),
    *("report_timing", "suffixes", "use_signal_handling", "warmstart"),
}
"""Pyomo's keywords that change nothing here, where there are no files and no other process."""


class InProcessIpopt:
    """It loads the values, and the duals if the model has a `dual` suffix.

    A model may have a function `why_not_optimal(model, duals)`, whose words take "optimal" back.
    """

    name = NAME

    def __init__(self, options: dict[str, Any] | None = None) -> None:
        self.options = Bunch(**options or {})

    def __enter__(self) -> "InProcessIpopt":
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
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
        **idle: Any,
    ) -> SolverResults:
        """Without `load_solutions`, the answer waits for `model.solutions.load_from(results)`."""
        if unknown := sorted(idle.keys() - _IDLE_KEYWORDS):
            raise TypeError(f"{NAME} has no keyword '{unknown[0]}'. Give IPOPT's own in `options`.")
        deadline = time.perf_counter() + (math.inf if timelimit is None else timelimit)
        from netcap_pyomo.nlp.casadi_ipopt import CasadiIpopt
        from netcap_pyomo.nlp.problem import Problem
        from netcap_pyomo.nlp.program import Program

        program = Program(model, piecewise=None)
        before = [variable.value for variable in program.variables]
        logs = {"output_file": str(logfile), "file_print_level": 5} if logfile else {}
        given = {**(options or {}), **OptSolver._options_string_to_dict(options_string)}
        backend = CasadiIpopt({"print_level": 5 * tee, **logs, **self.options, **given})
        solution = backend.solve(
            Problem.of(program), {"tol": 1e-10}, lambda: time.perf_counter() > deadline
        )
        outcome: str = solution.outcome
        message = solution.message
        if outcome == "limit" and time.perf_counter() > deadline:
            outcome, message = "late", "the time limit was reached"
        # Pyomo's dual is d(objective)/d(right-hand side).
        by_row = (-program.sign * solution.duals).tolist()
        duals = dict(zip(program.constraints, by_row, strict=True))
        if outcome != "failed":
            program.write(solution.values)
            if load_solutions and isinstance(suffix := model.component("dual"), pyo.Suffix):
                suffix.update(duals)
        # A row with no free variable never reaches IPOPT.
        body = program.body(solution.values)
        slack = 1e-6 * (1 + abs(program.linear) @ abs(solution.values).clip(max=1e20))
        broken = (body > program.row_upper + slack) | (body < program.row_lower - slack)
        if outcome == "solved" and broken.any():
            unmet = program.constraints[broken.argmax()]
            outcome, message = "infeasible", f"{unmet.name} is not met"
        why_not_optimal = getattr(model, "why_not_optimal", None)
        if outcome == "solved" and why_not_optimal and (words := why_not_optimal(model, duals)):
            outcome, message = "stalled", words
        if outcome != "solved":
            logging.getLogger("netcap_pyomo").warning("%s: %s", NAME, message)
        results = SolverResults()
        results.solver.name, results.solver.message = backend.name, message
        results.solver.status, results.solver.termination_condition = _ENDINGS[outcome]
        if not load_solutions and outcome != "failed":
            answer = Solution()
            answer._cuid = False  # The entries are keyed by name.
            for variable, value in zip(program.variables, before, strict=True):
                answer.variable[variable.name] = {"Value": variable.value}
                variable.set_value(value, skip_validation=True)
            answer.constraint.update({row.name: {"Dual": dual} for row, dual in duals.items()})
            results.solution.insert(answer)
        return results


def register() -> None:
    pyo.SolverFactory.register(NAME, doc="IPOPT in this process, from netcap_pyomo")(InProcessIpopt)

"""The in-process IPOPT as a solver of Pyomo's `SolverFactory`, for any smooth model."""

import logging
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import Bunch
from pyomo.opt import SolverResults, SolverStatus, TerminationCondition

NAME = "netcap_ipopt"
_ENDINGS = {
    "solved": (SolverStatus.ok, TerminationCondition.optimal),
    "stalled": (SolverStatus.warning, TerminationCondition.other),
    "infeasible": (SolverStatus.warning, TerminationCondition.infeasible),
    "limit": (SolverStatus.warning, TerminationCondition.maxIterations),
    "failed": (SolverStatus.error, TerminationCondition.solverFailure),
}


class InProcessIpopt:
    """It loads the values, and the duals if the model has a `dual` suffix.

    A model may have a function `doubt(model, duals)`, whose words take "optimal" back.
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
        self, model: Any, *, tee: bool = False, options: dict[str, Any] | None = None
    ) -> SolverResults:
        from netcap_pyomo.nlp.casadi_ipopt import CasadiIpopt
        from netcap_pyomo.nlp.problem import Problem
        from netcap_pyomo.nlp.program import Program

        program = Program(model, piecewise=None)
        backend = CasadiIpopt({"print_level": 5 * tee, **self.options, **(options or {})})
        solution = backend.solve(Problem.of(program), {"tol": 1e-10}, lambda: False)
        outcome, message = solution.outcome, solution.message
        # Pyomo's dual is d(objective)/d(right-hand side).
        duals = dict(
            zip(program.constraints, (-program.sign * solution.duals).tolist(), strict=True)
        )
        if outcome != "failed":
            program.write(solution.values)
            if isinstance(suffix := model.component("dual"), pyo.Suffix):
                suffix.update(duals)
        # A row with no free variable never reaches IPOPT.
        body, slack = (
            program.body(solution.values),
            1e-6 * (1 + abs(program.linear) @ abs(solution.values).clip(max=1e20)),
        )
        broken = (body > program.row_upper + slack) | (body < program.row_lower - slack)
        if outcome == "solved" and broken.any():
            outcome, message = (
                "infeasible",
                f"{program.constraints[broken.argmax()].name} is not met",
            )
        doubt = getattr(model, "doubt", None)
        if outcome == "solved" and doubt and (words := doubt(model, duals)):
            outcome, message = "stalled", words
        if outcome != "solved":
            logging.getLogger("netcap_pyomo").warning("%s: %s", NAME, message)
        results = SolverResults()
        results.solver.name, results.solver.message = backend.name, message
        results.solver.status, results.solver.termination_condition = _ENDINGS[outcome]
        return results


def register() -> None:
    pyo.SolverFactory.register(NAME, doc="IPOPT in this process, from netcap_pyomo")(InProcessIpopt)

"""Verifies an answer by solving its equilibrium again, without the search that found it."""

import numpy as np

from netcap_pyomo.capacity.bilevel import Trial
from netcap_pyomo.capacity.checks.uniqueness import not_unique_notice
from netcap_pyomo.capacity.interface import VERIFIED
from netcap_pyomo.equilibrium import Equilibrium
from netcap_pyomo.errors import SolverError
from netcap_pyomo.formulation.shortest import ShortestPaths

_SAME_PATH_COST = 1e-10
"""Two searches for shortest paths may find costs that differ by this share."""
_SAME_LOAD_COST = 1e-9
"""Two solves of one equilibrium may find costs that differ by this share."""


def verified(found: Trial) -> Trial:
    """Solve a trial's equilibrium again from a cold start, and check it against every limit.

    Returns the new trial, unless that breaks a limit which `found` meets. If the costs agree, the
    flows are then merely not unique, and it returns `found` with a notice. Otherwise it raises
    SolverError, as it does if the solver's shortest paths are wrong.
    """
    problem = found.problem
    problem.control.report("checking the answer from a cold start")
    again = Trial(problem, found.decision, problem.lower.solve(found.equilibrium.inputs))
    if not problem.case.routes.is_logit:  # Logit routes are checked when the point is described.
        _require_shortest_paths(again.equilibrium)

    newly_broken = (again.excess > VERIFIED) & (found.excess <= VERIFIED)
    if not newly_broken.any():
        return again
    name = problem.upper.describe(int(np.argmax(np.where(newly_broken, again.excess, -np.inf))))
    costs = again.equilibrium.cost, found.equilibrium.cost
    if not np.allclose(*costs, rtol=_SAME_LOAD_COST, atol=0):
        raise SolverError(
            f"Solved again from cold, the answer breaks the limit of {name}. Lower lower.gap in "
            "the solver profile."
        )
    problem.control.notice(not_unique_notice(name))
    return found


def _require_shortest_paths(equilibrium: Equilibrium) -> None:
    """Raise SolverError unless Dijkstra's algorithm finds the same least costs as the solver."""
    shortest = ShortestPaths(equilibrium.system.commodities, equilibrium.arc_cost).cost
    if not np.allclose(shortest, equilibrium.pair_cost, rtol=_SAME_PATH_COST, atol=0):
        raise SolverError("The solver's shortest paths are not the true ones. Report this defect.")

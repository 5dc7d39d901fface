"""No point is reported on the word of the search that found it."""

from collections.abc import Iterable

import numpy as np

from netcap_pyomo.capacity.bilevel import VERIFIED, Trial
from netcap_pyomo.errors import SolverError
from netcap_pyomo.formulation.shortest import ShortestPaths

_SAME_COST, _NUDGE = 1e-10, 1e-9
"""Two shortest paths may differ by the first share. A link is made dearer by the second."""


def verified(found: Trial) -> Trial:
    """Solve the same decision again from cold, and check it against every limit."""
    problem = found.problem
    problem.control.report("checking the answer from a cold start")
    again = Trial(problem, found.decision, problem.lower.solve(found.equilibrium.inputs))
    equilibrium = again.equilibrium
    if not problem.is_smooth:  # Logit routes are loaded again when the point is described.
        shortest = ShortestPaths(equilibrium.system.commodities, equilibrium.arc_cost).cost
        if not np.allclose(shortest, equilibrium.pair_cost, rtol=_SAME_COST, atol=0):
            raise SolverError(
                "The solver's shortest paths are not the true ones. Report this defect."
            )

    newly_broken = (again.excess > VERIFIED) & (found.excess <= VERIFIED)
    if not newly_broken.any():
        return again
    name = problem.upper.describe(int(np.argmax(np.where(newly_broken, again.excess, -np.inf))))
    same_costs = np.allclose(equilibrium.cost, found.equilibrium.cost, rtol=_NUDGE, atol=0)
    if not same_costs:
        raise SolverError(
            f"Solved again from cold, the answer breaks the limit of {name}. Lower lower.gap in "
            "the solver profile."
        )
    problem.control.notice(_not_unique(name))
    return found


def _not_unique(limit: str) -> str:
    return (
        f"The flow on {limit} need not be unique, because its trips have another route that costs "
        "the same whatever its flow. The split between them is arbitrary, and so is this limit's "
        "effect. Give such links a cost that rises with flow."
    )


def note_ties(at: Trial, limits: Iterable[int]) -> None:
    """Say so if one of these limits is on a flat-cost link whose trips have an equal way round."""
    problem, equilibrium = at.problem, at.equilibrium
    if problem.is_smooth:
        return
    paths, system, statement = equilibrium.path_set, equilibrium.system, problem.lower.statement
    nudge = _NUDGE * (equilibrium.pair_cost.max() or 1.0)
    network, loads = problem.case.network, problem.upper.load_of[list(limits)]
    flat = np.flatnonzero(network.free_flow_time * network.b * network.power == 0)
    for link in loads[np.isin(loads, flat)][:20].tolist():
        on_link = abs(system.arc_load[[link]]).toarray()[0]
        users = paths.pair[(paths.sums(on_link) > 0) & (paths.share > 0)]
        dearer = ShortestPaths(system.commodities, equilibrium.arc_cost + nudge * on_link)
        if (dearer.cost - equilibrium.pair_cost < 0.01 * nudge)[users].any():
            problem.control.notice(_not_unique(statement.describe(link)))

"""Runs `certify`: finds the capacity, and proves an upper bound on it by branch and bound."""

from dataclasses import replace
from math import inf

import loky

from netcap_pyomo.arrays import Floats
from netcap_pyomo.capacity.bilevel import Trial
from netcap_pyomo.capacity.bound.certificate import Bounds, Certificate
from netcap_pyomo.capacity.bound.first import MOST_FOR_PROOF, MOST_NODES, is_small, size_of
from netcap_pyomo.capacity.methods import local_search
from netcap_pyomo.capacity.search import Search
from netcap_pyomo.capacity.start import first_points, inside
from netcap_pyomo.control import Control, Progress
from netcap_pyomo.errors import InputError, ModelError, SolverError, SolverSetupError
from netcap_pyomo.formulation import ModelSource
from netcap_pyomo.formulation.commodities import Commodities
from netcap_pyomo.results import Result
from netcap_pyomo.results.result import by_column
from netcap_pyomo.runs.conclusion import conclude
from netcap_pyomo.runs.network_capacity import Starts, open_problem, search_from
from netcap_pyomo.runs.setup import CaseSource, Setup, SolverSource

GAP = 1e-4
_SHARE_FOR_CHECKS = 0.1
"""At most this share of a time limit is kept back for the final checks."""


def certify(
    case: CaseSource,
    *,
    gap: float = GAP,
    solver: SolverSource = None,
    model: ModelSource = None,
    starts: int = 1,
    seed: int = 0,
    time_limit: float | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Find a case's capacity, and prove by branch and bound that no solution is much higher.

    It converges once the upper bound is at most the share `gap` above the capacity. It ends as
    "stopped", with the bound so far, after `time_limit` seconds or Ctrl-C, and without a time limit
    also when the bound no longer moves. The other arguments are those of `solve`. Raises InputError
    for a network that is too large.
    """
    if not 0 < gap < inf:
        raise InputError(f"The gap must be above 0, such as 0.01 for 1%, and is {gap}.")
    setup = Setup.of(case, solver, model)
    plan = Starts(starts, seed, workers)
    routed = Commodities.of(setup.case)
    if not is_small(routed):
        raise InputError(
            f"{setup.case.name} is too large to certify: its origins × links come to "
            f"{size_of(routed):,} (the limit is {MOST_FOR_PROOF:,}), and it has "
            f"{len(routed.graph.through):,} nodes (the limit is {MOST_NODES:,}). "
            "`netcap solve --starts N` shows how much its local optima differ."
        )
    with Control(time_limit, progress) as control:
        for_proof = control.time_limit / 2 if control.time_limit < inf else 0.0
        points = first_points(open_problem(setup.seeded(plan.seed), control, True))
        search, rows = search_from(points, plan, for_proof)
        # The final checks take less time than the search did.
        with control.timed(min(control.solving_seconds, _SHARE_FOR_CHECKS * control.time_limit)):
            found = Certificate(search, gap, workers or loky.cpu_count(), search_from_decision)
            reason = found.run()
        capacity = found.history[-1].capacity
        bound = found.history[-1].upper_bound
        result = conclude(
            setup.noting(gap=gap, starts=starts, seed=seed),
            found.search,
            rows,
            "certify",
            upper_bound=bound if bound < inf else None,
            optimality_gap=bound / capacity - 1 if bound < inf and capacity else None,
            relaxed=found.relaxed,
            search_status=found.search.status,
            search_seconds=found.search.history[-1].seconds,
        )
    ending = {"status": "stopped" if reason else "converged", "stop_reason": reason}
    bounds = by_column([row._asdict() for row in found.history], Bounds._fields)
    return replace(
        result, summary=result.summary | ending, _columns={**result._columns, "bounds": bounds}
    )


def search_from_decision(near: Trial, decision: Floats) -> Search | None:
    """Run a local search for the capacity from the given values of the upper level's decisions.

    `near` is a solved point, whose equilibrium is the warm start. Returns None if no feasible point
    is found, or a solve fails.
    """
    try:
        search = local_search(inside(near.problem.evaluate(decision, near)))
    except SolverSetupError:
        raise
    except (SolverError, ModelError):
        return None
    return search if search.best else None

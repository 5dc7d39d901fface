"""Chooses the paths over which the MPEC is written: all of them, or by column generation."""

import numpy as np

from netcap_pyomo.arrays import Floats
from netcap_pyomo.errors import InputError
from netcap_pyomo.formulation.paths import PathSet
from netcap_pyomo.formulation.route_set import MOST_LISTED, RouteSet
from netcap_pyomo.formulation.shortest import ShortestPaths
from netcap_pyomo.formulation.statement import Statement
from netcap_pyomo.formulation.system import FlowSystem

FEW_PATHS = 2000
"""The most paths that are handed to a global solver, which could not finish with more."""
_TIE = 1e-8
"""Paths whose costs differ by less than this share are equally short."""
_PERTURBATION = 100 * _TIE
"""The largest share by which an arc's cost is changed to break ties."""
_PERTURBATIONS = 4


def all_paths(statement: Statement, most: int = MOST_LISTED) -> PathSet | None:
    """Return every path that travellers could take, or None if there are more than `most`.

    With logit routes they are the case's route set.
    """
    case = statement.case
    commodities = statement.system.commodities
    try:
        if case.routes.is_logit:
            routes = statement.routes
        else:
            no_costs = np.zeros(commodities.is_open.size)
            routes = RouteSet.every(commodities, case.network.head, no_costs)
        return routes.paths() if routes.size <= most else None
    except InputError:  # There are too many even to count.
        return None


def cheaper_paths(
    system: FlowSystem, cost: Floats, known: PathSet, margin: float = 1e-9
) -> PathSet:
    """Find the shortest paths that a set of paths lacks: the pricing step of column generation.

    `cost` has the cost of each load, such as a link's flow. An O-D pair gets a new path only if
    that is cheaper than all of the pair's `known` paths by more than the share `margin`. Only the
    new paths are returned.
    """
    arc_cost = np.maximum(system.arc_cost @ cost, 0)
    shortest = ShortestPaths(system.commodities, arc_cost)
    path_cost = known.sums(arc_cost)
    least_known = path_cost[known.least(path_cost)]
    return shortest.paths(np.flatnonzero(shortest.cost < (1 - margin) * least_known))


def with_tied_paths(system: FlowSystem, arc_cost: Floats, known: PathSet) -> PathSet:
    """Return the known paths, together with others that are as short as the shortest.

    Ties are found by searching for shortest paths under small random changes of the costs. Without
    them the MPEC may see no trips left to divert where other pairs still could, and end at a kink
    that the true equilibrium does not have.
    """
    least = ShortestPaths(system.commodities, arc_cost).cost
    random = np.random.default_rng(0)
    changes = random.uniform(-_PERTURBATION, _PERTURBATION, (_PERTURBATIONS, len(arc_cost)))
    for change in changes:
        for sign in (1, -1):
            shortest = ShortestPaths(system.commodities, arc_cost * (1 + sign * change))
            paths = shortest.paths(np.arange(len(least)))
            is_tied = paths.sums(arc_cost) <= (1 + _TIE) * least
            known = known.union(paths.take(np.flatnonzero(is_tied)))
    return known

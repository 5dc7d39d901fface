"""The paths that the MPEC lacks, judged at its own link costs."""

from collections.abc import Collection

import numpy as np

from netcap_pyomo.arrays import Floats
from netcap_pyomo.case import Case
from netcap_pyomo.equilibrium.shortest import ShortestPaths
from netcap_pyomo.formulation import Route

_TIE = 1e-8
_DRAWS = 4


def cheaper_paths(
    case: Case, cost: Floats, routes: Collection[Route], margin: float = 1e-9
) -> list[Route]:
    """The shortest paths that beat every known path of their pair by that share."""
    cost = np.maximum(cost, 0)
    by_id = dict(zip(case.network.links, cost.tolist(), strict=True))
    known = dict.fromkeys(case.pairs, np.inf)
    for origin, destination, links in routes:
        known[origin, destination] = min(known[origin, destination], sum(by_id[a] for a in links))
    shortest = ShortestPaths(case, cost)
    cheaper = shortest.cost < (1 - margin) * np.array([*known.values()])
    return shortest.paths(np.flatnonzero(cheaper)).routes(case)


def tied_paths(case: Case, cost: Floats, routes: Collection[Route]) -> list[Route]:
    """Unknown paths that are as short as the shortest, found by jittering the costs both ways.

    Without them a detour seems to be exhausted while other pairs could still take it, and the
    MPEC can end at a kink that the true equilibrium does not have.
    """
    cost, random = np.maximum(cost, 0), np.random.default_rng(0)
    least, found = ShortestPaths(case, cost).cost, {}
    for jitter in random.uniform(-100 * _TIE, 100 * _TIE, (_DRAWS, len(cost))):
        for sign in (1, -1):
            paths = ShortestPaths(case, cost * (1 + sign * jitter)).paths(np.arange(len(least)))
            tied = paths.take(np.flatnonzero(paths.sums(cost) <= (1 + _TIE) * least))
            found.update(dict.fromkeys(tied.routes(case)))
    return [route for route in found if route not in routes]

"""A neighbourhood search over the LP's corners next to an optimum, as in a simplex pivot.

Smooth limits need not be convex, so a neighbouring corner may be higher although the edge to it
starts downhill. An edge releases one limit or bound that binds, and keeps the others. The LP is
made to follow it by tilting the objective a little in its favour.
"""

from collections.abc import Iterator

import numpy as np

from netcap_pyomo.arrays import Floats
from netcap_pyomo.capacity.interface import VERIFIED, Point
from netcap_pyomo.capacity.plan import SearchPlan
from netcap_pyomo.capacity.sab.subproblem import Step, Subproblem
from netcap_pyomo.capacity.sab.trust_region import climb
from netcap_pyomo.capacity.search import AnySearch

_STEEPEST_FALL = 0.04
"""Edges are tried that fall by less than this share of the objective's steepest slope."""
_WORTHWHILE = 1e-6
"""A climb goes on from the end of an edge if that gains this share of the objective."""


def follow_edges(search: AnySearch, plan: SearchPlan) -> None:
    """Try to improve a converged search, by moving along edges from its optimum to other vertices.

    An edge releases one binding limit or bound, and only those along which the objective hardly
    falls are tried. SAB runs from each promising end, and better points are kept in `search`. This
    repeats until no edge gains.
    """
    subproblem = Subproblem(search.problem, plan)
    tried: set[int] = set()
    while search.best and search.status == "converged":
        best = search.best
        # A climb ends a little inside its corner. The LP's short step shows what binds there.
        to_corner = subproblem.ascent_step(best, plan.local_radius * best.scale)
        if _try_each_edge(search, best, subproblem, to_corner, tried):
            continue
        if to_corner.gain > _WORTHWHILE * best.objective_scale:
            climb(search, best, plan.for_local_climb(), incumbent=best)
        return


def _try_each_edge(
    search: AnySearch, best: Point, subproblem: Subproblem, to_corner: Step, tried: set[int]
) -> bool:
    """Step along each nearly level edge from the optimum `best`, until one leads to a better point.

    An edge releases one limit or bound that binds at the vertex which the LP step `to_corner`
    reaches. SAB runs from each promising end. Returns whether the search has a new best point.

    The edges' numbers are added to `tried`. Those already in it come last, since they seldom work.
    """
    plan = subproblem.plan
    inexactness = plan.max_inexactness if plan.devices.inexact_equilibria else 0.0
    edges = list(level_edges(best, to_corner, plan.max_edges))
    edges.sort(key=lambda edge: edge[0] in tried)
    for number, (edge, gradient) in enumerate(edges, 1):
        tried.add(edge)
        search.problem.control.report(f"trying edge {number} of {len(edges)} of an optimum")
        step = subproblem.ascent_step(best, plan.radius * best.scale, gradient=gradient)
        end = search.attempt(best.decision + step.change, best, inexactness)
        if end is None:
            continue
        # The limits are curved, so the end is off them. That is charged at their shadow prices.
        gain = end.objective - best.objective - step.prices @ np.nan_to_num(end.excess)
        if gain > to_corner.gain + _WORTHWHILE * best.objective_scale:
            search.record(end, best, accepted=True)
            climb(search, end, plan.for_restart(), incumbent=best)
        if search.best is not best:
            return True
    return False


def level_edges(at: Point, to_corner: Step, most: int) -> Iterator[tuple[int, Floats]]:
    """Yield up to `most` edges of an LP vertex along which the objective falls little, best first.

    The vertex is at the end of the step `to_corner` from `at`. Each item is the number of the limit
    or bound that the edge releases, and the objective's gradient, tilted so that it rises along the
    edge. Lower bounds are numbered after the limits, and upper bounds after those.
    """
    binding = np.flatnonzero((to_corner.prices > 0) | (at.excess > -VERIFIED))
    bounds = np.array(at.step_bounds(np.inf * at.scale))
    is_on_bound = (np.abs(bounds - to_corner.change) < VERIFIED * at.scale).ravel()
    identity = np.eye(len(at.decision))
    bound_normals = np.vstack([-identity, identity])[is_on_bound]
    normals = np.vstack([at.slopes(binding) * at.scale, bound_normals])
    numbers = np.r_[binding, len(at.excess) + np.flatnonzero(is_on_bound)]

    directions = -np.linalg.pinv(normals, 1e-9)
    directions /= np.linalg.norm(directions, axis=0) + 1e-300
    gradient = at.gradient * at.scale
    falls = -gradient @ directions
    bonus = _STEEPEST_FALL * np.abs(gradient).max()
    count = min(np.count_nonzero(falls < bonus), most)
    for k in np.argsort(falls)[:count]:
        yield int(numbers[k]), (gradient + bonus * directions[:, k]) / at.scale

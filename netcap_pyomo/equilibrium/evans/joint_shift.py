"""A projected Newton step on the route flows of all pairs at once, for where one at a time is slow.

Gradient projection is slow when two pairs gain by trading places on a steep link: each alone can
move very little, though together they could move far. Classes that weigh costs differently always
do. The step solves a quadratic program with bounds, whose variables are the distinct detours.
"""

import numpy as np
import scipy.sparse as sp

from netcap_pyomo.arrays import Floats, Ints, totals
from netcap_pyomo.equilibrium.evans.projection import Alternatives, ArcLoads
from netcap_pyomo.formulation.costs import LoadCosts
from netcap_pyomo.formulation.paths import PathSet
from netcap_pyomo.nlp.box_qp import approach_box_qp, solve_box_qp

_MOST_DENSE_DETOURS = 4000
"""An exact step needs a dense matrix. With more detours than this, the step is approximate."""
_DAMPING = 1e-12
"""The share of its curvature that is added to a detour, to pick among equivalent ones."""
_FLAT_SLOPE = 1e-6
"""The share of a typical slope that a detour is damped by even if its costs are constant."""
_ALLOWED_RISE = 1.5
"""Along a step, the objective's slope may rise by this many times its size at the start."""
_MOST_HALVINGS = 30
_NO_SHARE = 1e-15
"""A path with a smaller share has been emptied, but for rounding."""


def shift_jointly(
    alternatives: Alternatives,
    arc_loads: ArcLoads,
    share: Floats,
    demand: Floats,
    costs: LoadCosts,
    load: Floats,
    is_exact: bool,
) -> None:
    """Take one Newton step on the route flows of all O-D pairs together, at fixed demand.

    `alternatives` lists the pairs with several paths, and `arc_loads` maps arcs to the link and
    turn flows in `load`. It updates the paths' `share` and `load` in place, or leaves them if no
    step helps. The step's quadratic program is solved exactly only if `is_exact` and it is small
    enough.
    """
    pairs = alternatives[0]
    if not len(pairs):
        return
    paths, position = _as_path_set(alternatives, share)
    trips = demand[pairs][paths.pair]
    others, mains = paths.alternatives(trips > 0)
    if not len(others):
        return

    # Group the shifts from main paths to other paths by their detour, which some take in reverse.
    _, entry_load, weight = arc_loads
    entries = len(weight)
    signature = paths.signatures(others, mains, entries)
    _, first, group = np.unique(np.abs(signature), return_index=True, return_inverse=True)
    is_aligned = signature == signature[first][group]
    entries_to_loads = sp.csc_array(
        (weight, (entry_load, np.arange(entries))), (len(load), entries)
    )
    detours = entries_to_loads @ paths.detours(others[first], mains[first], entries)

    # Each shift may take an equal part of its main path's flow, so none can overdraw it.
    flow = paths.share * trips
    on_other = flow[others]
    on_main = flow[mains] / np.bincount(mains)[mains]
    room_forward = np.where(is_aligned, on_main, on_other)
    room_backward = np.where(is_aligned, on_other, on_main)
    least = -totals(group, room_backward)
    most = totals(group, room_forward)

    move = _newton_move(detours, least, most, costs, load, demand.max(), is_exact)
    if move is None:
        return
    room = np.where(move > 0, most, -least)
    room_used = np.divide(move, room, out=np.zeros_like(move), where=move != 0)[group]
    moved = room_used * np.where(room_used > 0, room_forward, room_backward)
    share_change = np.where(is_aligned, moved, -moved) / trips[others]
    paths.share[others] += share_change
    np.subtract.at(paths.share, mains, share_change)
    share[position] = np.where(paths.share < _NO_SHARE, 0.0, paths.share)
    np.maximum(load + detours @ move, 0, out=load)


def _newton_move(
    detours: sp.csc_array,
    least: Floats,
    most: Floats,
    costs: LoadCosts,
    load: Floats,
    largest_demand: float,
    is_exact: bool,
) -> Floats | None:
    """Return the flow to shift between paths, by a Newton step within bounds and backtracking.

    Each column of `detours` is the change in `load` per unit of one shift, whose flow must lie
    between `least` and `most`. `largest_demand` scales the damping. The step is approximate unless
    `is_exact` and the shifts are few. Returns None if even a very short step overshoots.
    """
    cost = costs.at(load)
    slope = costs.slope(load)
    gradient = detours.T @ cost
    flat_slope = _FLAT_SLOPE * cost.mean() / largest_demand
    if is_exact and len(gradient) <= _MOST_DENSE_DETOURS:
        hessian = (detours.T @ (detours * slope[:, None])).toarray()
        damping = _DAMPING * (hessian.diagonal() + flat_slope)
        move = solve_box_qp(hessian, gradient, least, most, damping)
    else:
        root = detours * np.sqrt(np.maximum(slope, 0))[:, None]
        move = approach_box_qp(root, gradient, least, most, _DAMPING * flat_slope)
    for _ in range(_MOST_HALVINGS):
        change = detours @ move
        rise = change @ (costs.at(np.maximum(load + change, 0)) - cost)
        if rise <= -_ALLOWED_RISE * gradient @ move:
            return move
        move /= 2
    return None


def _as_path_set(alternatives: Alternatives, share: Floats) -> tuple[PathSet, Ints]:
    """Convert the O-D pairs with several paths into a `PathSet`, with a copy of their shares.

    It also returns each path's position in `share`, which covers all paths. In place of arcs, a
    path lists entries of the arc-to-load matrix, and only where its pair's paths differ.
    """
    _, first_path, path_start, entry_start, entries = alternatives
    offset = np.repeat(first_path - path_start[:-1], np.diff(path_start))
    position = offset + np.arange(len(offset))
    arcs = entries[: entry_start[-1]].view(np.int32)
    return PathSet(path_start, entry_start, arcs, share[position]), position

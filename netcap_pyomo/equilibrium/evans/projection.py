"""Route choice by gradient projection: at fixed demand, shift flow to each pair's cheapest path.

Pairs are taken one at a time, as in Gauss-Seidel, and the costs follow each shift at once. The size
of a shift is a Newton step on the difference in cost between the two paths. The costs are local
polynomial fits, from the module `fits`.
"""

import numpy as np

from netcap_pyomo.arrays import Floats, Ints
from netcap_pyomo.equilibrium.evans.fits import COST, SLOPE, add_flow
from netcap_pyomo.equilibrium.evans.pricing import Paths
from netcap_pyomo.equilibrium.kernel import kernel
from netcap_pyomo.formulation.paths import CHEAPER

ArcLoads = tuple[Ints, Ints, Floats]
"""The sparse matrix of what each arc loads, as (entry_start, load, weight).

Arc a has the *entries* `entry_start[a]:entry_start[a + 1]`. One unit of flow on it adds `weight[k]`
to the load `load[k]`, for each of its entries k."""
Alternatives = tuple[Ints, Ints, Ints, Ints, Ints]
"""The pairs that have several paths, as (pairs, first_path, path_start, entry_start, entries).

Row i stands for the pair `pairs[i]`, whose paths start at `first_path[i]` in the `PathSet`. Here
they are numbered `path_start[i]:path_start[i + 1]`. Path r has the `ArcLoads` entries
`entries[entry_start[r]:entry_start[r + 1]]`, without the arcs that all paths of its pair share."""

_FOCUSED_SWEEPS = 6
"""After each full sweep, so many more go over the pairs that were furthest from equilibrium."""
_FOCUS_SHARE = 0.1
"""Those are the pairs with more than this share of the mean excess cost."""
_OVERSHOOT = 0.9
"""A shift is halved if it reverses more than this share of the difference in cost."""
_MOST_HALVINGS = 30


@kernel
def find_alternatives(paths: Paths, arc_loads: ArcLoads) -> Alternatives:
    """Collect the O-D pairs that have several paths, with the parts in which those paths differ.

    Only these matter to gradient projection. `arc_loads` is the sparse matrix from arcs to link and
    turn flows, and the parts are returned as positions of its entries.
    """
    pair_start, arc_start, arcs, _ = paths
    arc_entry_start = arc_loads[0]

    # Count first, to size the arrays.
    row_count = path_count = entry_count = 0
    for pair in range(len(pair_start) - 1):
        first, last = pair_start[pair], pair_start[pair + 1]
        if last - first > 1:
            row_count += 1
            path_count += last - first
            for arc in arcs[arc_start[first] : arc_start[last]]:
                entry_count += arc_entry_start[arc + 1] - arc_entry_start[arc]
    pairs = np.empty(row_count, np.int64)
    first_path = np.empty(row_count, np.int64)
    path_start = np.zeros(row_count + 1, np.int64)
    entry_start = np.zeros(path_count + 1, np.int64)
    entries = np.empty(entry_count, np.uint32)

    paths_using = np.zeros(len(arc_entry_start), np.int32)
    row_count = path_count = entry_count = 0
    for pair in range(len(pair_start) - 1):
        first, last = pair_start[pair], pair_start[pair + 1]
        if last - first < 2:
            continue
        for arc in arcs[arc_start[first] : arc_start[last]]:
            paths_using[arc] += 1
        for path in range(first, last):
            for arc in arcs[arc_start[path] : arc_start[path + 1]]:
                if paths_using[arc] < last - first:
                    for entry in range(arc_entry_start[arc], arc_entry_start[arc + 1]):
                        entries[entry_count] = entry
                        entry_count += 1
            path_count += 1
            entry_start[path_count] = entry_count
        for arc in arcs[arc_start[first] : arc_start[last]]:
            paths_using[arc] = 0
        pairs[row_count] = pair
        first_path[row_count] = first
        row_count += 1
        path_start[row_count] = path_count
    return pairs, first_path, path_start, entry_start, entries


@kernel
def _shift_flow(
    fits: Floats,
    arc_loads: ArcLoads,
    from_path: Ints,
    to_path: Ints,
    marks: Ints,
    may_overlap: bool,
    available: float,
) -> tuple[float, float]:
    """Shift flow from one path to a cheaper one, by a Newton step on their difference in cost.

    It moves at most `available`, and nothing if `to_path` is not cheaper. It updates the flows and
    fitted costs in `fits`. It returns the flow moved, and how much cheaper `to_path` was, or 0.

    Each path lists entries of `arc_loads`, the sparse matrix from arcs to rows of `fits`. If they
    `may_overlap`, the zeroed work array `marks` is used to skip the entries that they share.
    """
    _, load, weight = arc_loads
    if may_overlap:
        for k in from_path:
            marks[k] += 1
        for k in to_path:
            marks[k] += 1
    from_cost = to_cost = slope = 0.0
    for k in from_path:
        if marks[k] < 2:
            from_cost += weight[k] * fits[load[k], COST]
            slope += weight[k] * weight[k] * fits[load[k], SLOPE]
    for k in to_path:
        if marks[k] < 2:
            to_cost += weight[k] * fits[load[k], COST]
            slope += weight[k] * weight[k] * fits[load[k], SLOPE]
    difference = from_cost - to_cost
    moved = 0.0
    if difference > 0:
        step = available if slope * available <= difference else difference / slope
        for _ in range(_MOST_HALVINGS):
            new_difference = 0.0
            for k in from_path:
                if marks[k] < 2:
                    new_difference += weight[k] * add_flow(fits, load[k], -step * weight[k])
            for k in to_path:
                if marks[k] < 2:
                    new_difference -= weight[k] * add_flow(fits, load[k], step * weight[k])
            moved += step
            # A slope taken on a nearly empty link can overshoot by far; then go back half way.
            if new_difference > -_OVERSHOOT * difference - (1 - CHEAPER) * to_cost:
                break
            step = -moved / 2
    if may_overlap:
        for k in from_path:
            marks[k] = 0
        for k in to_path:
            marks[k] = 0
    return moved, max(difference, 0.0)


@kernel
def _equilibrate_pair(
    alternatives: Alternatives,
    arc_loads: ArcLoads,
    row: int,
    share: Floats,
    demand: Floats,
    fits: Floats,
    marks: Ints,
) -> float:
    """Shift flow from each of one O-D pair's paths to its cheapest, updating `share` and `fits`.

    `row` is the pair's place in `alternatives`. `share` is by path, `fits` holds the link flows and
    their fitted costs, `arc_loads` maps arcs to its rows, and `marks` is a zeroed work array. It
    returns the sum of each path's flow times its cost above the cheapest, before its shift.
    """
    pairs, first_path, path_start, entry_start, entries = alternatives
    _, load, weight = arc_loads
    first, last = path_start[row], path_start[row + 1]
    trips = demand[pairs[row]]
    offset = first_path[row] - first  # from a path's number here to its place in `share`
    best = first
    least_cost = np.inf
    for path in range(first, last):
        cost = 0.0
        for k in entries[entry_start[path] : entry_start[path + 1]]:
            cost += weight[k] * fits[load[k], COST]
        if cost < least_cost:
            best = path
            least_cost = cost
    may_overlap = last - first > 2
    excess_cost = 0.0
    for path in range(first, last):
        flow = share[offset + path] * trips
        if path != best and flow > 0:
            from_path = entries[entry_start[path] : entry_start[path + 1]]
            to_path = entries[entry_start[best] : entry_start[best + 1]]
            moved, difference = _shift_flow(
                fits, arc_loads, from_path, to_path, marks, may_overlap, flow
            )
            moved_share = share[offset + path] if moved >= flow else moved / trips
            share[offset + path] -= moved_share
            share[offset + best] += moved_share
            excess_cost += flow * difference
    return excess_cost


@kernel
def gradient_projection(
    alternatives: Alternatives,
    arc_loads: ArcLoads,
    share: Floats,
    demand: Floats,
    fits: Floats,
    goal: float,
    most_sweeps: int,
) -> float:
    """Equilibrate route flows over the known paths by gradient projection, at fixed demand.

    It sweeps over the O-D pairs in `alternatives`, and updates the paths' `share` and the link
    flows and fitted costs in `fits`, to whose rows `arc_loads` maps the arcs. It stops after
    `most_sweeps`, or once the excess cost (flow × cost above the cheapest path, summed) is within
    `goal`. It returns the excess cost found in the last full sweep.
    """
    marks = np.zeros(len(arc_loads[1]), np.int32)
    row_count = len(alternatives[0])
    excess = np.empty(row_count)
    focus = np.empty(row_count, np.int64)
    total = 0.0
    for _ in range(most_sweeps):
        total = 0.0
        for row in range(row_count):
            excess[row] = _equilibrate_pair(
                alternatives, arc_loads, row, share, demand, fits, marks
            )
            total += excess[row]
        if total <= goal:
            break
        focus_count = 0
        for row in range(row_count):
            if excess[row] > _FOCUS_SHARE * total / row_count:
                focus[focus_count] = row
                focus_count += 1
        for _ in range(_FOCUSED_SWEEPS):
            kept = 0
            for k in range(focus_count):
                row = focus[k]
                if _equilibrate_pair(alternatives, arc_loads, row, share, demand, fits, marks) > 0:
                    focus[kept] = row
                    kept += 1
            focus_count = kept
    return total

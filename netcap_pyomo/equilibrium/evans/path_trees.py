"""Products with the map B from choices to loads, over the trees that each set's paths form.

The paths of one choice set mostly share their first arcs, so its tree has far fewer branches than
its paths have arcs. The kernels take the choices in the order of their sets.
"""

import numpy as np

from netcap_pyomo.arrays import Floats, Ints
from netcap_pyomo.equilibrium.evans.pricing import Paths
from netcap_pyomo.equilibrium.kernel import kernel
from netcap_pyomo.equilibrium.separable.loading import Rows

Trees = tuple[Ints, Ints, Ints, Rows]
"""Where each set's branches start; each branch's parent, and the row of the costs that it adds;
and by choice, the branches at which its paths end, with the flow on each.

Branches count from their set's root, which is 0 and adds no cost."""


@kernel
def grow_trees(paths: Paths, set_start: Ints, demands: Rows, row_of: Ints) -> Trees:
    """`demands` holds the commodities of each choice, and `row_of` is by arc."""
    pair_start, arc_start, arcs, share = paths
    first, pairs, amounts = demands
    ends, size = 0, len(set_start)
    for pair in pairs:
        ends += pair_start[pair + 1] - pair_start[pair]
        size += arc_start[pair_start[pair + 1]] - arc_start[pair_start[pair]]
    parent, row = np.empty(size, np.uint32), np.empty(size, np.uint32)
    twin = np.empty(size, np.int32)
    end_start, end, flow = np.zeros(len(first), np.int64), np.empty(ends, np.uint32), np.empty(ends)
    start, latest = np.zeros(len(set_start), np.int64), np.full(len(row_of), -1, np.int32)
    count, ends = 0, 0
    for own in range(len(set_start) - 1):
        root, count = count, count + 1
        parent[root], row[root] = 0, 0
        for choice in range(set_start[own], set_start[own + 1]):
            for k in range(first[choice], first[choice + 1]):
                for path in range(pair_start[pairs[k]], pair_start[pairs[k] + 1]):
                    at = 0
                    for arc in arcs[arc_start[path] : arc_start[path + 1]]:
                        branch = latest[arc]
                        while branch > root and parent[branch] != at:
                            branch = twin[branch]
                        if branch <= root:
                            branch, count = count, count + 1
                            parent[branch], row[branch], twin[branch] = at, row_of[arc], latest[arc]
                            latest[arc] = branch
                        at = branch - root
                    end[ends], flow[ends], ends = at, amounts[k] * share[path], ends + 1
            end_start[choice + 1] = ends
        start[own + 1] = count
    return start, parent[:count].copy(), row[:count].copy(), (end_start, end, flow)


@kernel
def branch_flows(trees: Trees, set_start: Ints, amount: Floats) -> Floats:
    """By branch: the flow along it from those amounts of the choices."""
    start, parent, _, (end_start, end, flow) = trees
    passing = np.zeros(len(parent))
    for own in range(len(set_start) - 1):
        root = start[own]
        for choice in range(set_start[own], set_start[own + 1]):
            for k in range(end_start[choice], end_start[choice + 1]):
                passing[root + end[k]] += flow[k] * amount[choice]
        for branch in range(start[own + 1] - 1, root, -1):
            passing[root + parent[branch]] += passing[branch]
        passing[root] = 0.0
    return passing


@kernel
def feedback(
    trees: Trees,
    direct: Rows,
    set_start: Ints,
    sets: Ints,
    give: Floats,
    weight: Floats,
    costs: Floats,
) -> Floats:
    """Return the loads lost to columns of dearer loads: B (diag(give) − give · weightᵀ) Bᵀ · costs.

    `direct` holds what each choice loads other than by its paths. A scratch row stands between two
    rows of one array, so that each loop is vectorised.
    """
    start, parent, row_of, (end_start, end, flow) = trees
    load_start, loads, amounts = direct
    width, real = np.uint64(costs.shape[1]), costs.dtype.type
    result = np.zeros(costs.shape, costs.dtype)
    along = np.empty((np.diff(start).max(), costs.shape[1]), costs.dtype)
    dearer = np.empty((np.diff(set_start).max(), costs.shape[1]), costs.dtype)
    mean, row = np.empty(costs.shape[1], costs.dtype), np.empty(costs.shape[1], costs.dtype)
    for own in sets:
        root, size = start[own], start[own + 1] - start[own]
        first, count = set_start[own], set_start[own + 1] - set_start[own]
        along[0], mean[:], dearer[:count] = 0, 0, 0
        for branch in range(1, size):
            before, load = parent[root + branch], row_of[root + branch]
            for c in range(width):
                row[c] = along[before, c] + costs[load, c]
            for c in range(width):
                along[branch, c] = row[c]
        for choice in range(count):
            for k in range(load_start[first + choice], load_start[first + choice + 1]):
                load, used = loads[k], real(amounts[k])
                for c in range(width):
                    dearer[choice, c] += used * costs[load, c]
            for k in range(end_start[first + choice], end_start[first + choice + 1]):
                last, used = end[k], real(flow[k])
                for c in range(width):
                    dearer[choice, c] += used * along[last, c]
            part = real(weight[first + choice])
            for c in range(width):
                mean[c] += part * dearer[choice, c]
        along[:size] = 0
        for choice in range(count):
            part = real(give[first + choice])
            for c in range(width):
                row[c] = part * (dearer[choice, c] - mean[c])
            for k in range(load_start[first + choice], load_start[first + choice + 1]):
                load, used = loads[k], real(amounts[k])
                for c in range(width):
                    result[load, c] += used * row[c]
            for k in range(end_start[first + choice], end_start[first + choice + 1]):
                last, used = end[k], real(flow[k])
                for c in range(width):
                    along[last, c] += used * row[c]
        for branch in range(size - 1, 0, -1):
            before, load = parent[root + branch], row_of[root + branch]
            for c in range(width):
                row[c] = along[branch, c]
                result[load, c] += row[c]
            for c in range(width):
                along[before, c] += row[c]
    return result

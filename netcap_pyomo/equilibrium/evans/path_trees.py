"""Fast products with the matrix from destination choices to flows, over prefix trees of paths.

The paths of one choice set, such as an origin, mostly share their first arcs. Merged into a prefix
tree (a trie), they have far fewer *branches* than they have arcs in all. The Numba kernels take the
choices in the order of `SortedChoices`.
"""

import numpy as np

from netcap_pyomo.arrays import Floats, Ints
from netcap_pyomo.equilibrium.evans.pricing import Paths
from netcap_pyomo.equilibrium.kernel import kernel
from netcap_pyomo.equilibrium.separable.loading import Rows

Trees = tuple[Ints, Ints, Ints, Rows]
"""One prefix tree for each choice set, as (branch_start, parent, row_of, path_ends).

Set s has the branches `branch_start[s]:branch_start[s + 1]`. Each branch has a `parent`, and stands
for an arc with the cost row `row_of`. `path_ends` has a row for each choice: the branches at which
its paths end, and the flow on each path per unit of the choice.

Parents and ends are counted from the set's first branch. That is its root, which has no arc."""


@kernel
def build_trees(paths: Paths, set_start: Ints, demands: Rows, row_of_arc: Ints) -> Trees:
    """Merge each origin's paths into a prefix tree (a trie), so that they share common beginnings.

    There is a tree for each set s of logit choices, which are `set_start[s]:set_start[s + 1]`.
    `demands` has a row for each choice, with the trips that it adds to each O-D pair. `row_of_arc`
    is each arc's row in the arrays of costs and flows.
    """
    pair_start, arc_start, arcs, share = paths
    demand_start, pairs, trips = demands
    path_count = 0
    most_branches = len(set_start)
    for pair in pairs:
        path_count += pair_start[pair + 1] - pair_start[pair]
        most_branches += arc_start[pair_start[pair + 1]] - arc_start[pair_start[pair]]
    branch_start = np.zeros(len(set_start), np.int64)
    parent = np.empty(most_branches, np.uint32)
    row_of = np.empty(most_branches, np.uint32)
    end_start = np.zeros(len(demand_start), np.int64)
    end = np.empty(path_count, np.uint32)
    flow = np.empty(path_count)
    # The branches of each arc form a linked list, from the latest back.
    latest = np.full(len(row_of_arc), -1, np.int32)
    earlier = np.empty(most_branches, np.int32)

    branch_count = path_count = 0
    for choice_set in range(len(set_start) - 1):
        root = branch_count
        branch_count += 1
        parent[root] = 0
        row_of[root] = 0
        for choice in range(set_start[choice_set], set_start[choice_set + 1]):
            for k in range(demand_start[choice], demand_start[choice + 1]):
                for path in range(pair_start[pairs[k]], pair_start[pairs[k] + 1]):
                    at = 0
                    for arc in arcs[arc_start[path] : arc_start[path + 1]]:
                        branch = latest[arc]
                        while branch > root and parent[branch] != at:
                            branch = earlier[branch]
                        if branch <= root:
                            branch = branch_count
                            branch_count += 1
                            parent[branch] = at
                            row_of[branch] = row_of_arc[arc]
                            earlier[branch] = latest[arc]
                            latest[arc] = branch
                        at = branch - root
                    end[path_count] = at
                    flow[path_count] = trips[k] * share[path]
                    path_count += 1
            end_start[choice + 1] = path_count
        branch_start[choice_set + 1] = branch_count
    path_ends = end_start, end, flow
    return branch_start, parent[:branch_count].copy(), row_of[:branch_count].copy(), path_ends


@kernel
def branch_flows(trees: Trees, set_start: Ints, amount: Floats) -> Floats:
    """Return the flow on each branch (an arc) of the origins' prefix trees of paths.

    `amount` is the trips of each destination or mode choice, and tree s carries the choices
    `set_start[s]:set_start[s + 1]`. A root has no arc, and gets 0.
    """
    branch_start, parent, _, (end_start, end, flow) = trees
    through = np.zeros(len(parent))
    for choice_set in range(len(set_start) - 1):
        root = branch_start[choice_set]
        for choice in range(set_start[choice_set], set_start[choice_set + 1]):
            for k in range(end_start[choice], end_start[choice + 1]):
                through[root + end[k]] += flow[k] * amount[choice]
        for branch in range(branch_start[choice_set + 1] - 1, root, -1):
            through[root + parent[branch]] += through[branch]
        through[root] = 0.0
    return through


@kernel
def load_decrease(
    trees: Trees,
    direct_loads: Rows,
    set_start: Ints,
    sets: Ints,
    inverse_curvature: Floats,
    marginal_share: Floats,
    costs: Floats,
) -> Floats:
    """Return the first-order fall in flows when arc costs rise by each column of `costs`.

    Path shares stay fixed, on the prefix `trees` of the paths. Only the logit choices of the listed
    `sets` (origins) respond, and set s has the choices `set_start[s]:set_start[s + 1]`. Each loses
    `inverse_curvature` trips per unit of cost above its set's mean, which is weighted by
    `marginal_share`. `direct_loads` holds what a choice loads off its paths, such as parking.

    Sums go through a `scratch` row, so that the compiler can vectorise the loops over columns.
    """
    branch_start, parent, row_of, (end_start, end, flow) = trees
    load_start, loads, amounts = direct_loads
    width = np.uint64(costs.shape[1])
    real = costs.dtype.type
    result = np.zeros(costs.shape, costs.dtype)
    by_branch = np.empty((np.diff(branch_start).max(), costs.shape[1]), costs.dtype)
    choice_cost = np.empty((np.diff(set_start).max(), costs.shape[1]), costs.dtype)
    set_mean = np.empty(costs.shape[1], costs.dtype)
    scratch = np.empty(costs.shape[1], costs.dtype)
    for choice_set in sets:
        root = branch_start[choice_set]
        branch_count = branch_start[choice_set + 1] - root
        first = set_start[choice_set]
        choice_count = set_start[choice_set + 1] - first

        # Outwards: `by_branch` holds the rise in cost from the root to each branch.
        by_branch[0] = 0
        for branch in range(1, branch_count):
            before = parent[root + branch]
            row = row_of[root + branch]
            for c in range(width):
                scratch[c] = by_branch[before, c] + costs[row, c]
            for c in range(width):
                by_branch[branch, c] = scratch[c]
        set_mean[:] = 0
        choice_cost[:choice_count] = 0
        for choice in range(choice_count):
            for k in range(load_start[first + choice], load_start[first + choice + 1]):
                load = loads[k]
                factor = real(amounts[k])
                for c in range(width):
                    choice_cost[choice, c] += factor * costs[load, c]
            for k in range(end_start[first + choice], end_start[first + choice + 1]):
                last = end[k]
                factor = real(flow[k])
                for c in range(width):
                    choice_cost[choice, c] += factor * by_branch[last, c]
            factor = real(marginal_share[first + choice])
            for c in range(width):
                set_mean[c] += factor * choice_cost[choice, c]

        # Inwards: `by_branch` now holds the trips that each branch loses.
        by_branch[:branch_count] = 0
        for choice in range(choice_count):
            factor = real(inverse_curvature[first + choice])
            for c in range(width):
                scratch[c] = factor * (choice_cost[choice, c] - set_mean[c])
            for k in range(load_start[first + choice], load_start[first + choice + 1]):
                load = loads[k]
                factor = real(amounts[k])
                for c in range(width):
                    result[load, c] += factor * scratch[c]
            for k in range(end_start[first + choice], end_start[first + choice + 1]):
                last = end[k]
                factor = real(flow[k])
                for c in range(width):
                    by_branch[last, c] += factor * scratch[c]
        for branch in range(branch_count - 1, 0, -1):
            before = parent[root + branch]
            row = row_of[root + branch]
            for c in range(width):
                scratch[c] = by_branch[branch, c]
                result[row, c] += scratch[c]
            for c in range(width):
                by_branch[before, c] += scratch[c]
    return result

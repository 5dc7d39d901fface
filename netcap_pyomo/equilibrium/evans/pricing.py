"""Column generation by shortest paths, and sums over the known paths, as Numba kernels."""

import numpy as np

from netcap_pyomo.arrays import Floats, Ints
from netcap_pyomo.equilibrium.evans.labelling import Graph, label, new_labels
from netcap_pyomo.equilibrium.kernel import kernel
from netcap_pyomo.formulation.paths import CHEAPER

Paths = tuple[Ints, Ints, Ints, Floats]
"""The arrays of a `PathSet`, as (pair_start, arc_start, arcs, share).

Pair w has the paths `pair_start[w]:pair_start[w + 1]`. Path r has the arcs
`arcs[arc_start[r]:arc_start[r + 1]]`, and takes `share[r]` of its pair's trips."""


@kernel
def price_paths(
    graph: Graph,
    cost: Floats,
    first_arc: int,
    tree_start: Ints,
    orders: Ints,
    counts: Ints,
    target: Ints,
    demand: Floats,
    paths: Paths,
    pair_cost: Floats,
    flow_scale: float,
) -> tuple[Paths, float, float, float]:
    """Do one round of column generation for some origins: drop unused paths, and add shorter ones.

    It returns their new paths and, for the old ones, the flow-weighted cost above the shortest, the
    total cost, and the worst path's error: the smaller of its relative excess cost and its flow
    over `flow_scale`. It writes each pair's least cost into `pair_cost`. A pair with no trips, or
    no path yet, gets its shortest path alone.

    Origin k has the pairs `tree_start[k]:tree_start[k + 1]`. `orders[k]` and `counts[k]` are its
    warm start for `label`, and are updated. All are of one vehicle class, whose arcs start at
    `first_arc`. `cost` is by arc, and `target` is each pair's destination node.
    """
    pair_start, arc_start, arcs, share = paths
    _, out_links, _, tail, _ = graph
    out_cost = cost[first_arc:][out_links]
    labels = new_labels(graph)
    distance, last_link, _, _, _, backwards = labels  # The last is free between searches.

    first, last = tree_start[0], tree_start[-1]
    most_paths = pair_start[last] - pair_start[first] + last - first
    new_pair_start = np.zeros(last - first + 1, np.int64)
    new_arc_start = np.zeros(most_paths + 1, np.int64)
    new_share = np.empty(most_paths)
    old_size = arc_start[pair_start[last]] - arc_start[pair_start[first]]
    new_arcs = np.empty(old_size + old_size // 4 + len(tail), np.uint32)
    path_count = arc_count = 0
    excess_cost = total_cost = worst_path = 0.0

    for tree in range(len(orders)):
        order = orders[tree]
        targets = target[tree_start[tree] : tree_start[tree + 1]]
        counts[tree] = label(graph, out_cost, order, counts[tree], targets, labels)
        for pair in range(tree_start[tree], tree_start[tree + 1]):
            known_arcs = arc_start[pair_start[pair + 1]] - arc_start[pair_start[pair]]
            needed = arc_count + known_arcs + len(backwards)
            if needed > len(new_arcs):
                larger = np.empty(2 * needed, np.uint32)
                for k in range(arc_count):
                    larger[k] = new_arcs[k]
                new_arcs = larger
            shortest = distance[target[pair]]
            pair_cost[pair] = shortest

            # Copy the used paths, and sum their costs.
            least_known = np.inf
            first_path = path_count
            for path in range(pair_start[pair], pair_start[pair + 1]):
                if share[path] > 0 and demand[pair] > 0:
                    path_cost = 0.0
                    for arc in arcs[arc_start[path] : arc_start[path + 1]]:
                        path_cost += cost[arc]
                        new_arcs[np.uint64(arc_count)] = arc
                        arc_count += 1
                    least_known = min(least_known, path_cost)
                    flow = share[path] * demand[pair]
                    excess = max(path_cost - shortest, 0.0)
                    excess_cost += flow * excess
                    total_cost += flow * path_cost
                    if excess > worst_path * path_cost:
                        worst_path = max(worst_path, min(excess / path_cost, flow / flow_scale))
                    new_share[path_count] = share[path]
                    path_count += 1
                    new_arc_start[path_count] = arc_count

            # Add the shortest path if it is new, by tracing it back from the destination.
            if shortest < CHEAPER * least_known:
                length = 0
                node = target[pair]
                while node != order[0]:
                    backwards[length] = last_link[node]
                    length += 1
                    node = tail[last_link[node]]
                for k in range(length):
                    new_arcs[arc_count + k] = first_arc + backwards[length - 1 - k]
                arc_count += length
                new_share[path_count] = 1.0 if path_count == first_path else 0.0
                path_count += 1
                new_arc_start[path_count] = arc_count
            new_pair_start[pair - first + 1] = path_count

    new_paths = (
        new_pair_start,
        new_arc_start[: path_count + 1],
        new_arcs[:arc_count].view(np.int32),
        new_share[:path_count],
    )
    return new_paths, excess_cost, total_cost, worst_path


@kernel
def load_paths(paths: Paths, demand: Floats, arc_flow: Floats) -> None:
    """Split each O-D pair's demand among its paths by their shares, and add it to `arc_flow`."""
    pair_start, arc_start, arcs, share = paths
    for pair in range(len(demand)):
        if demand[pair] != 0:
            for path in range(pair_start[pair], pair_start[pair + 1]):
                flow = share[path] * demand[pair]
                for arc in arcs[arc_start[path] : arc_start[path + 1]]:
                    arc_flow[arc] += flow


@kernel
def mean_costs(paths: Paths, pairs: Ints, arc_cost: Floats) -> Floats:
    """Return each O-D pair's mean path cost, weighted by share. Pairs not in `pairs` get 0."""
    pair_start, arc_start, arcs, share = paths
    mean = np.zeros(len(pair_start) - 1)
    for pair in pairs:
        for path in range(pair_start[pair], pair_start[pair + 1]):
            path_cost = 0.0
            for k in range(arc_start[path], arc_start[path + 1]):
                path_cost += arc_cost[arcs[k]]
            mean[pair] += share[path] * path_cost
    return mean

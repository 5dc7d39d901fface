"""Column generation for a run of origins, and sums over paths."""

import numpy as np

from netcap_pyomo.arrays import Floats, Ints
from netcap_pyomo.equilibrium.evans.kernel import kernel
from netcap_pyomo.equilibrium.evans.labelling import Graph, label, new_labels

Paths = tuple[Ints, Ints, Ints, Floats]

_CHEAPER = 1 - 1e-14


@kernel
def price_paths(
    graph: Graph,
    cost: Floats,
    origin_start: Ints,
    orders: Ints,
    counts: Ints,
    target: Ints,
    demand: Floats,
    paths: Paths,
    pair_cost: Floats,
    flow_scale: float,
) -> tuple[Paths, float, float, float]:
    """For these origins: the used paths plus any cheaper one, and their residuals.

    Those are the excess cost, the total cost, and the worst path's excess.

    A pair with no trips or no path yet gets its shortest path alone. Fills in `pair_cost`.
    """
    pair_start, link_start, links, share = paths
    tail, cost_by_tail, labels = graph[3], cost[graph[1]], new_labels(graph)
    distance, last_link, nodes = labels[0], labels[1], labels[5]
    first, last = origin_start[0], origin_start[-1]
    room = pair_start[last] - pair_start[first] + last - first
    new_pair_start = np.zeros(last - first + 1, np.int64)
    new_link_start, new_share = np.zeros(room + 1, np.int64), np.empty(room)
    old_size = link_start[pair_start[last]] - link_start[pair_start[first]]
    new_links = np.empty(old_size + old_size // 4 + len(tail), np.uint32)
    count, filled, excess, total, worst = 0, 0, 0.0, 0.0, 0.0

    for origin in range(len(orders)):
        order, targets = orders[origin], target[origin_start[origin] : origin_start[origin + 1]]
        counts[origin] = label(graph, cost_by_tail, order, counts[origin], targets, labels)
        for pair in range(origin_start[origin], origin_start[origin + 1]):
            needed = filled + link_start[pair_start[pair + 1]] - link_start[pair_start[pair]]
            if needed + len(nodes) > len(new_links):
                larger = np.empty(2 * (needed + len(nodes)), np.uint32)
                for k in range(filled):
                    larger[k] = new_links[k]
                new_links = larger
            shortest, known, before = distance[target[pair]], np.inf, count
            pair_cost[pair] = shortest
            for path in range(pair_start[pair], pair_start[pair + 1]):
                if share[path] > 0 and demand[pair] > 0:
                    path_cost = 0.0
                    for link in links[link_start[path] : link_start[path + 1]]:
                        path_cost += cost[link]
                        new_links[np.uint64(filled)] = link
                        filled += 1
                    known = min(known, path_cost)
                    flow, dearer = share[path] * demand[pair], max(path_cost - shortest, 0.0)
                    excess, total = excess + flow * dearer, total + flow * path_cost
                    if dearer > worst * path_cost:
                        worst = max(worst, min(dearer / path_cost, flow / flow_scale))
                    new_share[count], new_link_start[count + 1] = share[path], filled
                    count += 1
            if shortest < _CHEAPER * known:
                length, node = 0, target[pair]
                while node != order[0]:
                    nodes[length] = last_link[node]
                    length, node = length + 1, tail[last_link[node]]
                for k in range(length):
                    new_links[filled + k] = nodes[length - 1 - k]
                filled += length
                new_share[count], new_link_start[count + 1] = 1.0 * (count == before), filled
                count += 1
            new_pair_start[pair - first + 1] = count
    kept = (
        new_pair_start,
        new_link_start[: count + 1],
        new_links[:filled].view(np.int32),
        new_share[:count],
    )
    return kept, excess, total, worst


@kernel
def load_paths(paths: Paths, demand: Floats, load: Floats) -> None:
    """Add the link flows of a demand by pair to `load`."""
    pair_start, link_start, links, share = paths
    for pair in range(len(demand)):
        if demand[pair] != 0:
            for path in range(pair_start[pair], pair_start[pair + 1]):
                flow = share[path] * demand[pair]
                for link in links[link_start[path] : link_start[path + 1]]:
                    load[link] += flow


@kernel
def mean_costs(paths: Paths, pairs: Ints, cost: Floats) -> Floats:
    """For those pairs: the cost of their paths, weighted by share."""
    pair_start, link_start, links, share = paths
    mean = np.zeros(len(pairs))
    for row in range(len(pairs)):
        for path in range(pair_start[pairs[row]], pair_start[pairs[row] + 1]):
            path_cost = 0.0
            for k in range(link_start[path], link_start[path + 1]):
                path_cost += cost[links[k]]
            mean[row] += share[path] * path_cost
    return mean

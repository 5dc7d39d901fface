"""Shortest paths from one origin, reoptimised after the costs have changed a little.

One label-correcting sweep, in the order in which the nodes were reached the last time, gets most
distances right. Dijkstra's algorithm, on a 4-ary heap, then corrects the rest.
"""

import numpy as np

from netcap_pyomo.arrays import Bools, Floats, Ints
from netcap_pyomo.equilibrium.kernel import kernel

Graph = tuple[Ints, Ints, Ints, Ints, Bools]
"""A graph in forward-star form, as (out_start, out_links, out_heads, tail, through).

The links out of node n are `out_links[out_start[n]:out_start[n + 1]]`, and `out_heads` holds their
heads in the same order. `tail` is by link. `through` says, by node, whether paths may pass it."""

Labels = tuple[Floats, Ints, Ints, Floats, Ints, Ints]
"""The work arrays of a search, as (distance, last_link, status, heap_keys, heap_nodes, settled).

The first three are by node. `settled` lists the nodes in the order that they leave the heap."""

_NOT_WAITING = 0
_WAITING = 1
"""The sweep has yet to scan the node."""
_SETTLED = 2
"""Dijkstra's algorithm has corrected the node's distance."""


@kernel
def new_labels(graph: Graph) -> Labels:
    """Allocate the work arrays for shortest-path searches on a graph, uninitialised."""
    _, out_links, _, _, through = graph
    nodes = len(through)
    heap_size = 2 * len(out_links) + 1
    distance = np.empty(nodes)
    last_link = np.empty(nodes, np.uint32)
    status = np.empty(nodes, np.uint8)
    heap_keys = np.empty(heap_size)
    heap_nodes = np.empty(heap_size, np.uint32)
    settled = np.empty(nodes, np.uint32)
    return distance, last_link, status, heap_keys, heap_nodes, settled


@kernel
def _heap_push(keys: Floats, nodes: Ints, size: int, key: float, node: int) -> None:
    """Insert a node with its key into a 4-ary min-heap that now has `size` entries.

    The heap is the arrays `keys` and `nodes`, changed in place. The caller adds 1 to its size.
    """
    slot = size
    while slot > 0:
        parent = (slot - 1) >> 2
        if not keys[parent] > key:
            break
        keys[slot], nodes[slot] = keys[parent], nodes[parent]
        slot = parent
    keys[slot], nodes[slot] = key, node


@kernel
def _heap_remove_least(keys: Floats, nodes: Ints, size: int) -> None:
    """Remove the entry with the least key from the 4-ary min-heap in `keys` and `nodes`, in place.

    `size` is the number of entries after the removal.
    """
    key, node = keys[size], nodes[size]
    slot = 0
    while 4 * slot + 1 < size:
        least = 4 * slot + 1
        for child in range(least + 1, min(least + 4, size)):
            least = child if keys[child] < keys[least] else least
        if keys[least] >= key:
            break
        keys[slot], nodes[slot] = keys[least], nodes[least]
        slot = least
    keys[slot], nodes[slot] = key, node


@kernel
def label(
    graph: Graph, cost: Floats, order: Ints, count: int, targets: Ints, labels: Labels
) -> int:
    """Find the shortest paths from the origin `order[0]` to the targets, warm from the last search.

    It fills in the distance and the last link of every node as near as the furthest target, in
    `labels`. `cost` is in the order of the graph's `out_links`.

    `order[:count]` lists the nodes that the last search reached, each after its parent. For a first
    search `count` is 1. It updates `order` for the next search, and returns its new count.
    """
    out_start, out_links, out_heads, _, through = graph
    distance, last_link, status, heap_keys, heap_nodes, settled = labels
    distance[:] = np.inf
    status[:] = _NOT_WAITING
    for k in range(count):
        status[order[k]] = _WAITING
    distance[order[0]] = 0.0

    # The sweep. A node that improves when the sweep will not scan it again goes on the heap.
    heap_size = 0
    for node in order[:count]:
        status[node] = _NOT_WAITING
        here = distance[node]
        for k in range(out_start[node], out_start[node + 1]):
            head = out_heads[k]
            reached = here + cost[k]
            if reached < distance[head]:
                distance[head] = reached
                last_link[head] = out_links[k]
                if status[head] != _WAITING and through[head]:
                    _heap_push(heap_keys, heap_nodes, heap_size, reached, head)
                    heap_size += 1

    # Dijkstra's algorithm from those nodes.
    furthest = 0.0
    for target in targets:
        furthest = max(furthest, distance[target])
    corrected = 0
    while heap_size and heap_keys[0] <= furthest:
        here, node = heap_keys[0], heap_nodes[0]
        heap_size -= 1
        _heap_remove_least(heap_keys, heap_nodes, heap_size)
        if here > distance[node]:
            continue
        status[node] = _SETTLED
        settled[corrected] = node
        corrected += 1
        for k in range(out_start[node], out_start[node + 1]):
            head = out_heads[k]
            reached = here + cost[k]
            if reached < distance[head]:
                distance[head] = reached
                last_link[head] = out_links[k]
                if through[head]:
                    _heap_push(heap_keys, heap_nodes, heap_size, reached, head)
                    heap_size += 1

    # The next order: the nodes that were right, merged with the corrected ones. A merge by distance
    # from the far end never puts a node before its parent.
    kept = 0
    for node in order[:count]:
        if status[node] != _SETTLED and distance[node] <= furthest:
            order[kept] = node
            kept += 1
    count = kept + corrected
    while corrected:
        if distance[settled[corrected - 1]] >= distance[order[kept - 1]]:
            order[kept + corrected - 1] = settled[corrected - 1]
            corrected -= 1
        else:
            order[kept + corrected - 1] = order[kept - 1]
            kept -= 1
    return count

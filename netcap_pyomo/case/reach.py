"""Which zones can reach which, and why a pair with trips cannot be travelled."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components

from netcap_pyomo.arrays import Bools, Floats, Ints
from netcap_pyomo.case.data import CaseData, Network
from netcap_pyomo.errors import InputError
from netcap_pyomo.tables.findings import counted, listing


def road_graph(network: Network, cost: Floats | None = None) -> tuple[csr_array, Ints, Ints]:
    """The graph of allowed moves, the vertex that each node is left from, and each edge's link.

    A node closed to through traffic is left from a second vertex, which no link enters.
    """
    count = len(network.nodes)
    exits = np.arange(count, dtype=np.int32)
    barred = np.flatnonzero(~network.through)
    exits[barred] = count + np.arange(len(barred))
    size = count + len(barred)
    cost = np.ones(len(network.tail)) if cost is None else cost
    tail = exits[network.tail]
    order = np.argsort(cost, kind="stable")
    pairs = (tail.astype(np.int64) * size + network.head)[order]
    cheapest = order[np.unique(pairs, return_index=True)[1]]
    edges = (tail[cheapest], network.head[cheapest])
    return csr_array((cost[cheapest], edges), shape=(size, size)), exits, cheapest


def reachable(network: Network, zone_nodes: Ints) -> Bools:
    """By origin and destination zone: whether a path joins them."""
    graph, exits, _ = road_graph(network)
    count, part = connected_components(graph, connection="strong")
    tail, head = graph.nonzero()
    between = csr_array((np.ones(len(tail)), (part[tail], part[head])), shape=(count, count))
    starts, start_of = np.unique(part[exits[zone_nodes]], return_inverse=True)
    ends = part[zone_nodes]
    reach = np.empty((len(starts), len(ends)), dtype=bool)
    for row, start in enumerate(starts):
        seen = np.zeros(count, dtype=bool)
        seen[breadth_first_order(between, start, return_predecessors=False)] = True
        reach[row] = seen[ends]
    return reach[start_of]


def unreachable_error(case: CaseData, lost: Bools) -> InputError:
    """Names the `lost` pairs of a case's demand, grouped by what cuts them off."""
    network, demand, zones = case.network, case.demand, case.zones

    def joined(variant: Network) -> Bools:
        return reachable(variant, zones.node)[demand.origin, demand.destination]

    reopened = _with_closed_links(network)
    anywhere = np.ones_like(network.through)
    by_zones = lost & ~joined(reopened) & joined(replace(network, through=anywhere))
    by_closure = lost & ~by_zones & joined(replace(reopened, through=anywhere))
    rest = lost & ~by_closure & ~by_zones
    lines = [
        f"No path serves {counted(int(lost.sum()), 'O-D pair')} with "
        f"{demand.trips[lost].sum():,.10g} trips: the destination is unreachable."
    ]
    for pairs, cause in ((by_closure, _closure), (by_zones, _no_through), (rest, _no_road)):
        if len(rows := np.flatnonzero(pairs)):
            ends = zip(demand.origin[rows[:5]], demand.destination[rows[:5]], strict=True)
            names = [f"{zones.ids[i]}→{zones.ids[j]}" for i, j in ends]
            lines.append(f"- {listing(names, len(rows))}: {cause(case, rows)}")
    return InputError("\n".join(lines))


def _with_closed_links(network: Network) -> Network:
    """The network's graph as if no link were closed. Only `tail` and `head` are extended."""
    index = {node: position for position, node in enumerate(network.nodes)}
    tail = np.array([index[link.tail] for link in network.closed], dtype=np.int32)
    head = np.array([index[link.head] for link in network.closed], dtype=np.int32)
    return replace(network, tail=np.r_[network.tail, tail], head=np.r_[network.head, head])


def _closure(case: CaseData, rows: Ints) -> str:
    network, node = case.network, case.zones.node
    origins = {network.nodes[n] for n in np.setdiff1d(node[case.demand.origin[rows]], network.tail)}
    ends = {
        network.nodes[n] for n in np.setdiff1d(node[case.demand.destination[rows]], network.head)
    }
    connectors = [link for link in network.closed if link.tail in origins or link.head in ends]
    names = [f"link {c.id} ({c.tail}→{c.head})" for c in connectors or network.closed]
    which = "The closed connectors of these zones are" if connectors else "The closed links are"
    return (
        "every path uses a closed link, one with capacity 0 or an infinite free-flow time. "
        f"{which} {listing(names)}. Give them a capacity and a finite time, or remove the trips."
    )


def _no_through(case: CaseData, rows: Ints) -> str:
    return (
        "every path passes through a node that is closed to through traffic, by <FIRST THRU NODE>, "
        "network.through_zones or the node table. Set network.through_zones = true, or add a link."
    )


def _no_road(case: CaseData, rows: Ints) -> str:
    network, zones = _with_closed_links(case.network), case.zones
    causes = []
    for ends, linked, verb in (
        (case.demand.origin, network.tail, "leaves"),
        (case.demand.destination, network.head, "enters"),
    ):
        involved = np.unique(ends[rows])
        if cut := [zones.ids[zone] for zone in involved[~np.isin(zones.node[involved], linked)]]:
            causes.append(f"no link {verb} zone {listing(cut)}")
    return (
        f"{'; '.join(causes) or 'no chain of links leads there'}. "
        "Each link runs one way only. Add the missing links, or remove the trips."
    )

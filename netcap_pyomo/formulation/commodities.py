"""Describes the traffic to be routed as the commodities of a multicommodity flow problem."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from netcap_pyomo.arrays import Bools, Ints
from netcap_pyomo.case import Case, Label
from netcap_pyomo.case.graph import RoadGraph, road_graph
from netcap_pyomo.formulation.records import ClassRoute, Route


@dataclass(frozen=True, eq=False)
class Commodities:
    """All the commodities to be routed, and the road graph that they travel on.

    A commodity is the trips of one origin-destination pair and vehicle class, from a source vertex
    to a sink. `ids`, `source`, `sink` and `layer` are indexed by commodity.

    Commodities that load the edges in different ways, or may use different ones, are in different
    layers. An arc is an edge in one layer, and has the number layer · edges + edge.
    """

    ids: list[Any]
    """By commodity: its index in the model, such as (origin, destination)."""
    source: Ints
    sink: Ints
    layer: Ints
    graph: RoadGraph
    links: tuple[Label, ...]
    """The ids of the links, which are the first edges of the graph."""
    is_open: Bools
    """Layers × edges: whether that layer's commodities may use the edge."""

    @classmethod
    def of(cls, case: Case) -> "Commodities":
        """Return a case's OD pairs by vehicle class, on its road graph, before any model edits.

        Each class gets its own layer, which is a copy of the edges with those open to it marked.
        """
        travellers = case.travellers
        node = case.zones.node
        graph = road_graph(case.network, node)
        classes = case.classes or (None,)
        travelling, layer = np.unique(travellers.vehicle_class, return_inverse=True)
        return cls(
            ids=travellers.ids,
            source=node[case.demand.origin[travellers.pair]],
            sink=node[case.demand.destination[travellers.pair]],
            layer=layer,
            graph=graph,
            links=case.network.links,
            is_open=np.array([graph.open_to(classes[k]) for k in travelling]),
        )

    @property
    def edges(self) -> int:
        """The number of edges in the road graph, which is the number of arcs in each layer."""
        return len(self.graph.tail)

    @cached_property
    def tree_start(self) -> Ints:
        """The offsets of the groups of commodities that one shortest-path tree can serve.

        Group t is `tree_start[t]:tree_start[t + 1]`. Its commodities have the same origin and the
        same layer (copy of the network, such as one vehicle class's).
        """
        changes = (np.diff(self.source) != 0) | (np.diff(self.layer) != 0)
        return np.flatnonzero(np.concatenate([[True], changes, [True]]))

    def route(self, commodity: int, edges: list[int]) -> Route:
        """Convert a commodity's path over graph edges to a `Route` of zone and link ids."""
        origin, destination, *vehicles = self.ids[commodity]
        links = tuple(self.links[edge] for edge in edges if edge < self.graph.links)
        if not vehicles:
            return Route(origin, destination, links)
        route = ClassRoute(origin, destination, links)
        (route.vehicle_class,) = vehicles
        return route

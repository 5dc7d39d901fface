"""Finds the coefficients that any path would have in a model's flow conservation equations.

Real paths are generated as a solve goes on, and must not need the model to be built again. So it is
built once over dummy paths, on which nobody travels. A path's column of coefficients is that of its
OD pair plus those of its arcs. A dummy path without links shows the first, one with a single link
shows that link's, and one with two links shows the column of the turn between them.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from netcap_pyomo.arrays import Bools, Floats, Ints, totals
from netcap_pyomo.case.graph import RoadGraph
from netcap_pyomo.formulation.commodities import Commodities
from netcap_pyomo.formulation.records import Route

_MOST_PATHS = 60_000
"""With more commodities × edges than this, a thorough probe takes a sample of them."""
_SAME = 1e-10
"""Coefficients that differ by less than this share differ by rounding alone."""
_DECIMALS = 13


@dataclass(frozen=True, eq=False)
class Probe:
    """Dummy paths, over which a model is built to show the coefficients that any path would get.

    There is a path without links for each commodity (OD pair and class). Then, for each k, there is
    a path of `commodity[k]` that takes only `edge[k]` of the road graph.
    """

    commodities: Commodities
    commodity: Ints
    edge: Ints

    @classmethod
    def of(cls, commodities: Commodities, thorough: bool = False) -> "Probe":
        """Choose the dummy one-edge paths that will reveal a model's coefficients of path flows.

        The first commodity of each layer (vehicle class) gets one on every edge. If `thorough`,
        every other commodity does too, or on a large network gets them on a sample of the edges.
        """
        count = len(commodities.ids)
        edges = commodities.edges
        edges_tried = np.zeros(count, dtype=np.int64)
        if thorough:
            edges_tried[:] = np.clip(_MOST_PATHS // count, 1, edges)
        first_of_layer = np.unique(commodities.layer, return_index=True)[1]
        edges_tried[first_of_layer] = edges
        commodity = np.repeat(np.arange(count), edges_tried)
        return cls(commodities, commodity, np.arange(len(commodity)) % edges)

    @property
    def routes(self) -> list[Route]:
        """The dummy paths in the form that model files are handed, with the empty ones first."""
        route = self.commodities.route
        empty = [route(commodity, []) for commodity in range(len(self.commodities.ids))]
        links_of = [[a for a in both if a >= 0] for both in self.commodities.graph.touches.tolist()]
        tries = zip(self.commodity.tolist(), self.edge.tolist(), strict=True)
        return empty + [route(commodity, links_of[edge]) for commodity, edge in tries]

    def read(self, columns: sp.csc_array) -> tuple[Commodities, sp.csc_array, Floats, Ints]:
        """Work out each arc's coefficients in the flow conservation equations from dummy paths'.

        `columns` is equations × dummy paths. Commodities whose arcs have the same coefficients, up
        to a factor, are grouped into a layer. Returns the commodities with those layers, the
        equations × arcs matrix, each commodity's factor, and the commodities that fit no layer.
        """
        given = self.commodities
        count = len(given.ids)
        edge_columns = sp.csc_array(columns[:, count:] - columns[:, self.commodity])
        # Columns are compared by one random combination of their entries.
        hashes = edge_columns.T @ np.random.default_rng(0).uniform(1, 2, edge_columns.shape[0])
        tries_all_edges = np.bincount(self.commodity, minlength=count) == given.edges
        row_of = np.cumsum(tries_all_edges) - 1
        paths = np.flatnonzero(tries_all_edges[self.commodity])
        path_on_edge = np.zeros((tries_all_edges.sum(), given.edges), dtype=np.int64)
        path_on_edge[row_of[self.commodity[paths]], self.edge[paths]] = paths

        layer = np.full(count, -1)
        factor = np.ones(count)
        templates: list[int] = []
        while (is_candidate := (layer < 0) & tries_all_edges).any():
            template = int(np.argmax(is_candidate))
            ratio, fits = self._fit(hashes, hashes[path_on_edge[row_of[template]]])
            joins = fits & (layer < 0) & (given.layer == given.layer[template])
            layer[joins] = len(templates)
            factor[joins] = np.round(ratio[joins], _DECIMALS)
            templates.append(template)

        found = replace(given, layer=layer, is_open=given.is_open[given.layer[templates]])
        without_links = sp.block_diag([_without_links(given.graph)] * len(templates), format="csc")
        arc_columns = edge_columns[:, path_on_edge[row_of[templates]].ravel()] @ without_links
        return found, arc_columns, factor, np.flatnonzero(layer < 0)

    def _fit(self, by_path: Floats, by_edge: Floats) -> tuple[Floats, Bools]:
        """Test whether each commodity's values on its dummy paths are one multiple of `by_edge`.

        `by_path` has a value for each one-edge dummy path, and `by_edge` a reference value for each
        edge. Returns by commodity the least-squares multiple, and whether it is positive and exact.
        """
        count = len(self.commodities.ids)
        expected = by_edge[self.edge]
        squares = totals(self.commodity, expected**2, count)
        products = totals(self.commodity, by_path * expected, count)
        ratio = np.divide(products, squares, np.ones(count), where=squares > 0)
        is_misfit = np.abs(by_path - ratio[self.commodity] * expected) > _SAME * np.abs(by_path)
        return ratio, (ratio > 0) & (totals(self.commodity, is_misfit.astype(float), count) == 0)


def _without_links(graph: RoadGraph) -> sp.csc_array:
    """Return the edges × edges matrix that subtracts from a turn's column those of its links.

    A turn's coefficients are read from a short path that also takes the links on either side.
    Multiplying the columns of such paths by this matrix leaves each edge's own coefficients.
    """
    edges = len(graph.tail)
    touches = graph.touches[graph.links :]
    links = touches[touches >= 0]
    junction_edges = graph.links + np.nonzero(touches >= 0)[0]
    taken = sp.csc_array((np.ones(len(links)), (links, junction_edges)), (edges, edges))
    return sp.eye_array(edges) - taken

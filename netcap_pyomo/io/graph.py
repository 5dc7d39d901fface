"""A networkx graph as a link table and a node table."""

from typing import Any

import numpy as np

from netcap_pyomo.errors import InputError
from netcap_pyomo.io.assembly.columns import LINKS, NODES
from netcap_pyomo.io.assembly.directions import both_ways
from netcap_pyomo.tables.cells import to_label
from netcap_pyomo.tables.findings import Findings
from netcap_pyomo.tables.header import Grid, to_table
from netcap_pyomo.tables.schema import column_key
from netcap_pyomo.tables.table import Table


def link_table(graph: Any, findings: Findings) -> Table:
    if not hasattr(graph, "is_directed"):
        raise InputError(f"The graph should be a networkx graph, not {type(graph).__name__}.")
    edges = list(graph.edges(data=True))
    if not edges:
        raise InputError("The graph has no edges. Add some, with capacity and free_flow_time.")
    if len({to_label(node) for node in graph}) < len(graph):
        raise InputError("Two nodes of the graph have one id, as 3 and '3' do. Relabel one.")
    found = dict.fromkeys(name for *_, values in edges for name in values)
    names = [name for name in found if column_key(name) not in ("from", "to")]
    rows = [[tail, head, *(values.get(name) for name in names)] for tail, head, values in edges]
    places = ["attributes", *(f"{tail}→{head}" for tail, head, _ in edges)]
    grid = Grid("The graph", [["from", "to", *names], *rows], places, row_word="edge")
    table = to_table(grid, LINKS, findings)
    return table if graph.is_directed() else both_ways(table, np.ones(len(table), dtype=bool))


def node_table(graph: Any, findings: Findings) -> Table | None:
    nodes = dict(graph.nodes(data=True))
    for node, values in nodes.items():
        if "pos" in values and "x" not in values:
            if np.shape(values["pos"]) not in ((2,), (3,)):
                raise InputError(f"The graph, node {node}: pos should be a pair (x, y).")
            nodes[node] = {**values, "x": values["pos"][0], "y": values["pos"][1]}
    found = list(dict.fromkeys(name for values in nodes.values() for name in values))
    matched = NODES.match(found)
    names = [found[places[0]] for column, places in matched.items() if column != "node"]
    if not names:
        return None
    rows = [[node, *(values.get(name) for name in names)] for node, values in nodes.items()]
    grid = Grid("The graph", [["node", *names], *rows], ["attributes", *nodes], row_word="node")
    return to_table(grid, NODES, findings)

"""What a node table or a network's header says: coordinates, zones and through traffic."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from netcap_pyomo.arrays import Bools, Floats
from netcap_pyomo.case import Label
from netcap_pyomo.tables.cells import to_flag
from netcap_pyomo.tables.findings import Findings, counted, listing
from netcap_pyomo.tables.schema import column_key
from netcap_pyomo.tables.table import Ids, Table


@dataclass
class NodeFacts:
    """Without `zones`, the zones are the nodes that the demand names."""

    zones: dict[Label, Label] = field(default_factory=dict)
    """The node of each zone."""
    no_through: frozenset[Label] = frozenset()
    places: dict[Label, tuple[float, float]] | None = None

    def add(self, table: Table) -> None:
        """Take in a node table. Zones that are known already stay."""
        ids = table.labels("node")
        table.reject_repeats(ids.codes, lambda row: f"node {ids.at(row)}", "Delete one of them.")
        labels = [*ids.labels, ""]
        nodes = [labels[code] for code in ids.codes.tolist()]
        if "x" in table.columns and "y" in table.columns:
            x, y = (table.numbers(axis, required=False, signed=True).tolist() for axis in "xy")
            self.places = dict(zip(nodes, zip(x, y, strict=True), strict=True))
        elif not table.columns.keys() & {"zone", "through"}:
            table.findings.notice(f"{table.source} has no columns x and y, so no coordinates.")
        barred = np.flatnonzero(~table.flags("through", default=True))
        self.no_through |= {nodes[row] for row in barred}
        if "zone" in table.columns and not self.zones:
            self.zones = _zone_nodes(table, nodes)

    def coordinates(self, nodes: Sequence[Label], findings: Findings) -> Floats | None:
        if self.places is None:
            return None
        xy = np.array([self.places.get(node, (np.nan, np.nan)) for node in nodes])
        unknown = np.isnan(xy).any(axis=1)
        xy[unknown] = np.nan
        if lost := [nodes[node] for node in np.flatnonzero(unknown).tolist()]:
            findings.notice(f"No coordinates for {counted(len(lost), 'node')}: {listing(lost)}.")
        return None if unknown.all() else xy


def centroid_rows(table: Table) -> Bools:
    """The rows that `node_type` or `is_centroid` marks as centroids."""
    marked = np.zeros(len(table), dtype=bool)
    for name, cells in table.extras.items():
        if column_key(name) == "nodetype":
            marked |= np.array(["centroid" in str(cell).lower() for cell in cells], dtype=bool)
        elif column_key(name) in ("iscentroid", "centroid"):
            marked |= np.array([bool(to_flag(cell)) for cell in cells], dtype=bool)
    return marked


def _zone_nodes(table: Table, nodes: Sequence[Label]) -> dict[Label, Label]:
    zones = table.labels("zone", required=False)
    codes = zones.codes.copy()
    marked = centroid_rows(table)
    codes[np.isin(codes, codes[marked]) & ~marked] = -1
    for filler in (0, -1):  # Many programs write these for a node that is in no zone.
        if filler in zones.labels and (rows := codes == zones.labels.index(filler)).sum() > 1:
            codes[rows] = -1
    namesakes = np.array([zones.at(row) == node for row, node in enumerate(nodes)], dtype=bool)
    members = np.isin(codes, codes[namesakes]) & ~namesakes & (codes >= 0)
    if members.any():
        table.findings.notice(
            f"{table.source}: where a zone has several nodes, its trips start and end at the one "
            "with the zone's own id. To choose another, give it the node_type 'centroid'."
        )
        codes[members] = -1
    table.reject_repeats(
        codes,
        lambda row: f"zone {zones.at(row)}",
        "Trips start and end at one node of a zone: name the zone on that node alone, "
        "or give that node alone the node_type 'centroid'.",
    )
    chosen = Ids(zones.labels, codes)
    return {zone: node for row, node in enumerate(nodes) if (zone := chosen.at(row)) is not None}

"""The files of a GMNS folder, and what its small tables say: units, uses and zones."""

import os
import re
from pathlib import Path

from netcap_pyomo.io.assembly.columns import GMNS_LINKS
from netcap_pyomo.io.reading import Reading, first_bytes
from netcap_pyomo.io.tables import read_table
from netcap_pyomo.tables.cells import Label, to_label, to_number
from netcap_pyomo.tables.schema import Schema, column_key

_COLUMNS = {
    "config.csv": ("long_length", "speed", "crs"),
    "use_group.csv": ("use_group", "uses"),
    "use_definition.csv": ("use", "pce"),
    "zone.csv": ("zone_id", "activity_nodes"),
}
_FROM_NODE = re.compile(rb"from_node_(id|\b)", re.IGNORECASE)


def gmns_folder(path: Path) -> Path | None:
    """The folder that `path` is, or whose GMNS link.csv it is."""
    if os.path.isdir(path):  # noqa: PTH112
        return path
    is_gmns = path.name.lower() == "link.csv" and _FROM_NODE.search(first_bytes(path))
    return path.parent if is_gmns and member(path.parent, "node.csv") else None


def member(folder: Path, name: str) -> Path | None:
    return next((path for path in sorted(folder.glob("*")) if path.name.lower() == name), None)


def rows_of(folder: Path, name: str, reading: Reading) -> list[dict[str, str]]:
    """The rows of one of the optional tables. What is absent is empty."""
    path = member(folder, name)
    if path is None or len(first_bytes(path).strip().splitlines()) < 2:
        return []
    columns = dict.fromkeys(_COLUMNS[name], "")
    schema = Schema(f"GMNS {name}", columns, (), tuple(columns), missing=GMNS_LINKS.missing)
    table = read_table(path, schema, reading)
    return [
        columns | {column: str(cells[row]).strip() for column, cells in table.columns.items()}
        for row in range(len(table))
    ]


def use_groups(folder: Path, reading: Reading) -> dict[str, str]:
    """The uses that each name stands for. A use that takes no road space stands for none."""
    groups = {}
    for row in rows_of(folder, "use_definition.csv", reading):
        if to_number(row["pce"]) == 0:
            groups[column_key(row["use"])] = "none"
    for row in rows_of(folder, "use_group.csv", reading):
        if row["uses"]:
            groups[column_key(row["use_group"])] = row["uses"]
    return groups


def activity_nodes(folder: Path, reading: Reading) -> dict[Label, list[Label]]:
    """The nodes of each zone, as Path4GMNS lists them in zone.csv."""
    path = member(folder, "zone.csv")
    if path is None or b"activity_nodes" not in first_bytes(path).lower():
        return {}
    zones = {}
    for row in rows_of(folder, "zone.csv", reading):
        labels = dict.fromkeys(map(to_label, row["activity_nodes"].split(";")))
        nodes = [label for label in labels if label is not None]
        if nodes and (zone := to_label(row["zone_id"])) is not None:
            zones[zone] = nodes
    return zones

"""GMNS folders, by the specification and in the dialect of Path4GMNS and DTALite."""

import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from netcap_pyomo.arrays import Bools, Floats
from netcap_pyomo.errors import InputError
from netcap_pyomo.io.assembly.columns import GMNS_LINKS, LINKS, NODES
from netcap_pyomo.io.assembly.links import both_ways
from netcap_pyomo.io.assembly.nodes import NodeFacts, centroid_rows
from netcap_pyomo.io.gmns_units import minutes_per_unit
from netcap_pyomo.io.reading import Reading, first_bytes
from netcap_pyomo.io.tables import read_table
from netcap_pyomo.tables.cells import is_empty, to_label
from netcap_pyomo.tables.findings import counted, quoted
from netcap_pyomo.tables.schema import column_key
from netcap_pyomo.tables.table import Cells, Table

_NOT_CARS = {"walk", "w", "pedestrian", "ped", "foot", "bike", "b", "bicycle", "none"}
_NOT_CARS |= {"bus", "transit", "rail", "railway", "tram", "truck", "aeroway"}
_RENAMED = {"link_id": "id", "from_node_id": "from", "to_node_id": "to"}
_OPTIONAL = {"VDF_alpha1": "b", "VDF_beta1": "power", "toll": "toll"}
_DROPPED = {"geometry", *map(column_key, LINKS.columns)}
_USUAL_MINUTES = (0.005, 30.0)


def gmns_folder(path: Path) -> Path | None:
    """The folder that `path` is, or whose GMNS link.csv it is."""
    if os.path.isdir(path):  # noqa: PTH112
        return path
    is_gmns = path.name.lower() == "link.csv" and b"from_node_id" in first_bytes(path).lower()
    return path.parent if is_gmns and _member(path.parent, "node.csv") else None


def read_gmns(folder: Path, reading: Reading) -> tuple[Table, NodeFacts]:
    """The links as a plain link table, with times in minutes, and what is known of the nodes."""
    link_file, node_file = _member(folder, "link.csv"), _member(folder, "node.csv")
    if link_file is None or node_file is None:
        raise InputError(
            f"{folder} has no {'node' if link_file else 'link'}.csv. "
            "A GMNS folder needs link.csv and node.csv; for a plain link table, name the file."
        )
    nodes, facts = read_table(node_file, NODES, reading), NodeFacts()
    facts.add(nodes)
    if not facts.zones:
        reading.findings.notice(f"{node_file} has no zone_id, so zones are read as node ids.")
    if centroid_rows(nodes).any():
        reading.findings.notice(
            f"{node_file}: traffic may pass through centroids unless network.through_zones = false."
        )
    links = read_table(link_file, GMNS_LINKS, reading)
    for column in GMNS_LINKS.required:
        _check_ends(links, column, nodes)
    capacity = _capacity(links)
    length = links.numbers("length", required=False)
    time = _time(links, length, capacity > 0, _member(folder, "config.csv"), reading)
    columns: dict[str, Cells] = {
        new: links.columns[old] for old, new in _RENAMED.items() if old in links.columns
    }
    columns |= {"capacity": np.nan_to_num(capacity, posinf=np.inf), "free_flow_time": time}
    optional = {new: links.numbers(old, required=False) for old, new in _OPTIONAL.items()}
    for name, values in {**optional, "length": length}.items():
        if not np.isnan(values).all():
            columns[name] = values
    kept = {
        n: links.columns[n] for n in ("lanes", "free_speed", "allowed_uses") if n in links.columns
    }
    extras: dict[str, Cells] = {
        name: links.values(cells)
        for name, cells in (kept | links.extras).items()
        if column_key(name) not in _DROPPED
    }
    plain = replace(links, columns=columns, extras=extras, ids=tuple(_RENAMED.values()))
    return both_ways(plain, _two_way(links)), facts


def _member(folder: Path, name: str) -> Path | None:
    return next((path for path in sorted(folder.glob("*")) if path.name.lower() == name), None)


def _check_ends(links: Table, column: str, nodes: Table) -> None:
    known = {to_label(cell) for cell in nodes.columns["node"]} | {None}
    cells = links.columns[column]
    strangers = {cell for cell in set(cells) if to_label(cell) not in known}
    links.reject(
        np.array([cell in strangers for cell in cells], dtype=bool),
        lambda row: (
            f"{column} {quoted(cells[row])} is not in node.csv. Add the node, or correct the id."
        ),
    )


def _blank(links: Table, column: str) -> Bools:
    cells = links.columns.get(column, [None] * len(links))
    return np.array([is_empty(cell) for cell in cells], dtype=bool)


def _capacity(links: Table) -> Floats:
    """VDF_cap1 where it is given, or else the capacity of a lane times the lanes."""
    if not links.columns.keys() & {"capacity", "VDF_cap1"}:
        raise InputError(
            f"{links.source} has no column 'capacity' (per lane) or 'VDF_cap1' (per link). "
            "Add one: capacities are never assumed."
        )
    total = links.numbers("VDF_cap1", required=False, infinite=True)
    per_lane = links.numbers("capacity", required=False, infinite=True)
    lanes = links.numbers("lanes", required=False)
    barred = _no_cars(links)
    by_lane = _blank(links, "VDF_cap1") & ~barred
    if "lanes" not in links.columns:
        lanes = np.ones(len(links))
        if by_lane.any():
            links.findings.notice(f"{links.source} has no column 'lanes': one lane is assumed.")
    closed = barred | (by_lane & ((lanes == 0) | (per_lane == 0)))
    no_capacity = _blank(links, "capacity")
    links.reject(
        by_lane & ~closed & (no_capacity | (_blank(links, "lanes") & ("lanes" in links.columns))),
        lambda row: (
            f"{'capacity' if no_capacity[row] else 'lanes'} is missing. Give capacity "
            "(per lane) and lanes, or VDF_cap1 (per link): capacities are never assumed."
        ),
    )
    with np.errstate(all="ignore"):
        return np.where(closed, 0.0, np.where(by_lane, per_lane * lanes, total))


def _no_cars(links: Table) -> Bools:
    cells = links.columns.get("allowed_uses", [""] * len(links))
    uses = [set(re.findall(r"\w+", str(cell).lower())) for cell in cells]
    barred = np.array([bool(use) and use <= _NOT_CARS for use in uses], dtype=bool)
    if barred.any():
        links.findings.notice(
            f"{links.source}: allowed_uses closes {counted(int(barred.sum()), 'link')} to cars."
        )
    return barred


def _time(
    links: Table, length: Floats, is_open: Bools, config: Path | None, reading: Reading
) -> Floats:
    """VDF_fftt1 where it is given, or else the length over the free speed, in minutes."""
    time = links.numbers("VDF_fftt1", required=False, infinite=True)
    speed = links.numbers("free_speed", required=False)
    derived = _blank(links, "VDF_fftt1") & is_open
    links.reject(
        derived & (_blank(links, "length") | _blank(links, "free_speed") | (speed == 0)),
        lambda _: (
            "the free-flow time is missing. "
            "Give length and a free_speed above 0, or VDF_fftt1 in minutes."
        ),
    )
    if derived.any():
        with np.errstate(all="ignore"):
            time[derived] = (length * minutes_per_unit(config, links.source, reading) / speed)[
                derived
            ]
        usual = time[derived & (time > 0)]
        if len(usual) and not _USUAL_MINUTES[0] < np.median(usual) < _USUAL_MINUTES[1]:
            links.findings.notice(
                f"{links.source}: a typical link takes {np.median(usual):,.3g} minutes. "
                "Check long_length and speed in config.csv against the units of the links."
            )
    if (is_open & ~derived).any():
        links.findings.notice(f"{links.source}: free-flow times (VDF_fftt1) are taken as minutes.")
    return np.nan_to_num(time, posinf=np.inf)


def _two_way(links: Table) -> Bools:
    unsaid = _blank(links, "directed")
    flags = next((c for name, c in links.extras.items() if column_key(name) == "dirflag"), [])
    doubtful = sum(to_label(flag) in (0, -1) and unsaid[row] for row, flag in enumerate(flags))
    if doubtful or ("directed" in links.columns and unsaid.any()):
        links.findings.notice(
            f"{links.source}: 'directed' is not given for {counted(int(unsaid.sum()), 'link')}. "
            "Each runs one way, from from_node_id to to_node_id, whatever its dir_flag. "
            "Set directed to false for a two-way link."
        )
    return ~links.flags("directed", default=True)

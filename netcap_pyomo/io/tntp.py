"""The TNTP formats of the TransportationNetworks collection: links, trips and nodes."""

import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from netcap_pyomo.case import Label
from netcap_pyomo.case.sizes import check_size
from netcap_pyomo.errors import InputError
from netcap_pyomo.io.assembly.columns import LINKS, NODES
from netcap_pyomo.io.assembly.nodes import NodeFacts
from netcap_pyomo.io.reading import Reading
from netcap_pyomo.tables.cells import to_label, to_number
from netcap_pyomo.tables.findings import quoted
from netcap_pyomo.tables.header import Grid, to_table
from netcap_pyomo.tables.table import Table

_COLUMNS = (
    *("from", "to", "capacity", "length", "free_flow_time", "b", "power"),
    *("speed", "toll", "link_type"),
)
_TAG = re.compile(r"<([^>]*)>([^~]*)")
_ORIGIN = re.compile(r"origin\s*+([^\s:;]++)[\s;]*+(.*)", re.IGNORECASE)
_ENTRIES = re.compile(r"(?:[^\s:;]++\s*+:\s*+[^\s:;]++[\s;]*+)++")
_SWAPPED = "Are network.path and demand.path swapped?"


@dataclass
class _File:
    """A TNTP file, as its metadata and the lines that hold data."""

    source: str
    tags: dict[str, tuple[int, str]]
    heading: str
    """The last comment above the data, which names the columns."""
    rows: list[str]
    lines: list[int]

    def count(self, tag: str, limit: str) -> int | None:
        if tag not in self.tags:
            return None
        line, text = self.tags[tag]
        value = to_label(text)
        if not isinstance(value, int) or value < 0:
            raise InputError(
                f"{self.source}, line {line}: <{tag}> is {quoted(text)}. Give a whole number."
            )
        check_size(f"{self.source}, line {line}", value, limit)
        return value

    def holds_trips(self) -> bool:
        return any(_ORIGIN.match(row) and len(row.split()) == 2 for row in self.rows[:5])


def _open(path: Path, reading: Reading) -> _File:
    file = _File(str(path), {}, "", [], [])
    for number, line in enumerate(reading.text(path).split("\n"), 1):
        line = line.strip()
        if not line or line[0] == "`":
            continue
        if line[0] == "~":
            file.heading = file.heading if file.rows else line[1:]
        elif line[0] == "<" and (tag := _TAG.match(line)):
            name = " ".join(tag[1].upper().split())
            file.tags[name] = (number, tag[2].strip())
            if name == "END OF METADATA" and not any(row[0].isdigit() for row in file.rows):
                file.rows, file.lines = [], []
        else:
            file.rows.append(line.partition("~")[0] if "~" in line else line)
            file.lines.append(number)
    if not file.rows:
        raise InputError(f"{path} holds no data: it is empty or truncated. Copy it again.")
    return file


def read_network(path: Path, reading: Reading) -> tuple[Table, NodeFacts]:
    file, findings = _open(path, reading), reading.findings
    if file.holds_trips():
        raise InputError(f"{path} is a TNTP trip file, not a network. {_SWAPPED}")
    zones, nodes = file.count("NUMBER OF ZONES", "zones"), file.count("NUMBER OF NODES", "nodes")
    links, first = file.count("NUMBER OF LINKS", "links"), file.count("FIRST THRU NODE", "nodes")
    if links is not None and len(file.rows) < links:
        findings.fault(
            f"{path}, line {file.lines[-1]}: the file ends after {len(file.rows):,} links, but "
            f"<NUMBER OF LINKS> is {links:,}. It looks truncated: copy it again, or correct the "
            "header if links were removed on purpose."
        )
    elif links is not None and len(file.rows) > links:
        findings.notice(f"{path} has {len(file.rows):,} links, but <NUMBER OF LINKS> is {links:,}.")
    table = to_table(_link_grid(file, reading), LINKS, findings)
    labels = {to_label(cell) for cell in {*table.columns["from"], *table.columns["to"]}}
    if nodes is not None and len(labels) > nodes:
        findings.notice(f"{path} has {len(labels):,} nodes, but <NUMBER OF NODES> is {nodes:,}.")
    if first is None:
        findings.notice(
            f"{path} has no <FIRST THRU NODE>, so traffic may pass through zones unless "
            "network.through_zones = false."
        )
    if "per lane" in f"{file.heading} {file.tags.get('ORIGINAL HEADER')}".lower():
        findings.notice(f"{path}: the header says 'per lane', but capacity is read as a total.")
    numbered = range(1, (zones or 0) + 1)
    facts = NodeFacts()
    if 2 * len(labels.intersection(numbered)) > len(numbered):  # Else zones have other numbers.
        facts.zones = {zone: zone for zone in numbered}
    facts.no_through = frozenset(
        node for node in {*labels, *facts.zones} if isinstance(node, int) and node < (first or 0)
    )
    return table, facts


def _link_grid(file: _File, reading: Reading) -> Grid:
    rows = [row.rstrip("; \t").split() for row in file.rows]
    width = Counter(map(len, rows)).most_common(1)[0][0]
    if width < 5:
        raise InputError(
            f"{file.source}, line {file.lines[0]}: {quoted(file.rows[0])} is not a TNTP link. Give "
            f"{', '.join(_COLUMNS)}, with tabs or spaces between them."
        )
    for place, row in enumerate(rows):
        if len(row) < width and len(cells := file.rows[place].rstrip("; \t").split("\t")) == width:
            rows[place] = cells  # Only the tabs show which value is empty.
    header = _link_header(file.heading, width)
    lines = [file.lines[0] - 1, *file.lines]
    return Grid(file.source, [header, *rows], lines, separator=" ", decimal=reading.decimal)


def _link_header(heading: str, width: int) -> list[str]:
    """The columns that the heading names, and the standard ones where it does not."""
    names = [
        name.strip() for name in heading.strip("; \t").split("\t" if "\t" in heading else None)
    ]
    names = [name for name in names if name][:width]
    standard = [*_COLUMNS, *(f"column_{n + 1}" for n in range(len(_COLUMNS), width))][:width]
    if LINKS.score(names) < len(LINKS.required):
        return standard
    found = LINKS.match(names)
    for place, name in enumerate(standard):
        if place >= len(names):
            names.append(f"column_{place + 1}" if name in found else name)
        elif place < 7 and name not in found and [place] not in found.values():
            names[place] = name
    return names


def read_trips(path: Path, reading: Reading, links: Table | None, facts: NodeFacts) -> Table:
    """The trips. The network shows whether the file is the right one, and whole."""
    file, findings = _open(path, reading), reading.findings
    if not file.holds_trips() and ("NUMBER OF LINKS" in file.tags or ":" not in file.rows[0]):
        is_network = "NUMBER OF LINKS" in file.tags or len(file.rows[0].split()) > 4
        kind = f"a TNTP network, not trips. {_SWAPPED}" if is_network else "not a TNTP trip file."
        raise InputError(f"{path} is {kind} Trips start with a line such as 'Origin 1'.")
    zones = file.count("NUMBER OF ZONES", "zones")
    if zones and facts.zones and zones != len(facts.zones):
        findings.notice(
            f"{path}: <NUMBER OF ZONES> is {zones:,}, but the network has {len(facts.zones):,}. "
            "Check that the two files belong together."
        )
    origin = None
    origins, entries, lines = [], [], []
    for row, line in zip(file.rows, file.lines, strict=True):
        if row[0] in "Oo" and (found := _ORIGIN.fullmatch(row)):
            origin, row = found[1], found[2]
        if origin is not None and _ENTRIES.fullmatch(row):
            origins.append(origin)
            entries.append(row)
            lines.append(line)
        elif row.strip("; \t"):
            cut = " The file looks truncated." if line == file.lines[-1] else ""
            findings.fault(
                f"{path}, line {line}: {quoted(row)} cannot be read.{cut} "
                "Write 'destination : trips;' below a line such as 'Origin 1'."
            )
    counts = [row.count(":") for row in entries]
    cells = " ".join(entries).replace(":", " ").replace(";", " ").split()
    table = Table(
        file.source,
        {
            "origin": np.repeat(np.array(origins, dtype=object), counts),
            "destination": cells[0::2],
            "trips": cells[1::2],
        },
        np.repeat(np.array(lines, dtype=int), counts),
        findings,
        ids=("origin", "destination"),
        decimal=reading.decimal,
    )
    faults = len(findings.faults)
    table.columns["trips"] = trips = table.numbers("trips")
    if len(findings.faults) > faults:
        table.columns["trips"] = np.nan_to_num(trips)  # They are reported once, just above.
    else:
        more = _later_zones_can_send(to_label(origin), links, facts)
        unended = len(entries) > 1 and ";" in entries[0][-1] and not entries[-1].endswith(";")
        _check_total(file, table, float(trips.sum()), looks_cut=more or unended)
    return table


def _later_zones_can_send(last: Label | None, links: Table | None, facts: NodeFacts) -> bool:
    if links is None or not isinstance(last, int):
        return False
    tails = set(map(to_label, set(links.columns["from"])))
    return any(isinstance(z, int) and z > last and node in tails for z, node in facts.zones.items())


def _check_total(file: _File, table: Table, total: float, *, looks_cut: bool) -> None:
    if "TOTAL OD FLOW" not in file.tags:
        return
    text = file.tags["TOTAL OD FLOW"][1]
    stated = to_number(text, "." if "." in text else ",")
    if abs(total - stated) <= 1e-5 * total or round(total) == stated:
        return
    facts = f"the trips total {total:,.10g}, but <TOTAL OD FLOW> in the header is {text[:30]}"
    if looks_cut and total < stated:
        table.findings.fault(
            f"{file.source}, line {file.lines[-1]}: the file ends early, and {facts}. It looks "
            "truncated: copy it again, or correct the header if trips were removed on purpose."
        )
    else:
        table.findings.notice(f"{file.source}: {facts}. Check that the file is whole.")


def read_nodes(path: Path, reading: Reading) -> Table:
    file = _open(path, reading)
    rows = [row.rstrip("; \t").split() for row in file.rows]
    lines = file.lines
    if rows[0] and isinstance(to_label(rows[0][0]), int):
        rows, lines = [["node", "x", "y", *rows[0][3:]], *rows], [0, *lines]
    grid = Grid(file.source, list(rows), list(lines), separator=" ", decimal=reading.decimal)
    return to_table(grid, NODES, reading.findings)

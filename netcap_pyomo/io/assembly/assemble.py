"""Puts tables and settings together as a case. Files and Python input both end here."""

from dataclasses import dataclass, field, replace

import numpy as np

from netcap_pyomo.case import Case, Zones
from netcap_pyomo.case.configure import configure
from netcap_pyomo.case.data import ZONE_VALUES, Given
from netcap_pyomo.case.settings import Settings
from netcap_pyomo.io.assembly.links import to_network
from netcap_pyomo.io.assembly.nodes import NodeFacts
from netcap_pyomo.io.assembly.trips import to_trips
from netcap_pyomo.io.assembly.zones import to_parking
from netcap_pyomo.tables.findings import Findings
from netcap_pyomo.tables.table import Table


@dataclass
class Parts:
    """The tables of a case. One that could not be read is None, with a fault to say why."""

    links: Table | None = None
    demand: Table | None = None
    parking: Table | None = None
    nodes: NodeFacts = field(default_factory=NodeFacts)


def assemble(parts: Parts, settings: Settings, source: str, findings: Findings) -> Case:
    if parts.links is None or not len(parts.links):
        raise findings.error()
    facts = parts.nodes
    network = to_network(parts.links, facts.zones.values())
    if parts.demand is None:
        raise findings.error()
    trips = to_trips(parts.demand, facts.zones, network.nodes)
    parking, columns = ({}, {}) if parts.parking is None else to_parking(parts.parking, trips.zones)
    findings.stop_on_faults()
    network = replace(network, coordinates=facts.coordinates(network.nodes, findings))
    index = {node: position for position, node in enumerate(network.nodes)}
    node = np.array([index[facts.zones.get(zone, zone)] for zone in trips.zones], dtype=np.int32)
    unset = {name: np.zeros(len(node)) for name in ZONE_VALUES}
    zones = Zones(trips.zones, node, columns=columns, **unset)
    given = Given(
        parking, facts.no_through, trips.intrazonal, tuple(findings.notices), trips.columns
    )
    case = Case(settings.name, network, zones, trips.demand, given=given)
    return configure(case, settings, source)

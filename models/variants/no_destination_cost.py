"""Travellers ignore parking prices and search time; the parking limit stays."""

from typing import Any

from netcap_pyomo import Case


def amend_lower(m: Any, case: Case) -> None:
    """Set the parking cost of every zone to 0, for every class."""
    for j in m.zones:
        m.parking_cost[j] = 0.0
        for vehicles in case.classes:
            m.class_parking_cost[j, vehicles.name] = 0.0

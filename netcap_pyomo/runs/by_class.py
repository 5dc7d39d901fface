"""Breaks an equilibrium down by vehicle class, for a result's tables and summary.

All flows and trips here count vehicles, and not passenger car equivalents.
"""

import numpy as np

from netcap_pyomo.arrays import Floats, totals
from netcap_pyomo.case import Case
from netcap_pyomo.equilibrium import Equilibrium


def class_totals(case: Case, equilibrium: Equilibrium) -> dict[str, dict[str, float]]:
    """Return each vehicle class's car equivalent and total fixed and variable trips, by name."""
    production = _productions(case, equilibrium)
    fixed = totals(
        case.travellers.vehicle_class, equilibrium.fixed_trips, len(case.classes)
    ).tolist()
    return {
        one.name: {"pce": one.pce, "fixed_trips": trips, "variable_trips": float(added.sum())}
        for one, trips, added in zip(case.classes, fixed, production, strict=True)
    }


def links_by_class(case: Case, equilibrium: Equilibrium) -> dict[str, Floats]:
    """Return the columns `flow_CLASS` of the links table: each class's vehicles on each link."""
    return _named("flow", case, equilibrium["class_flow"].reshape(len(case.network.links), -1).T)


def zones_by_class(case: Case, equilibrium: Equilibrium) -> dict[str, Floats]:
    """Return the zones table's columns of each class's production, arrivals and parking cost.

    A class's parking cost is its fee, plus the search time if it parks. The column `parking_cost`
    is the mean of those over the cars parked, or in an empty zone over the classes that park. A
    case without classes gets no columns.
    """
    if not case.classes:
        return {}
    shape = len(case.zones.ids), len(case.classes)
    fees = equilibrium.cost_of("class_arrivals").reshape(shape).T
    pce = np.array([[vehicles.pce] for vehicles in case.classes])
    parks = np.array([[vehicles.parks] for vehicles in case.classes])
    costs = fees / pce + np.where(parks, equilibrium.cost_of("arrivals"), 0.0)
    arrivals = equilibrium["class_arrivals"].reshape(shape).T
    spaces_per_vehicle = np.where(parks, pce, 0.0)
    parked = spaces_per_vehicle * arrivals
    weights_if_empty = spaces_per_vehicle if parks.any() else 1.0
    weights = np.where(parked.any(0), parked, weights_if_empty)
    return {
        "parking_cost": np.average(costs, axis=0, weights=weights),
        **_named("production", case, _productions(case, equilibrium)),
        **_named("arrivals", case, arrivals),
        **_named("parking_cost", case, costs),
    }


def turns_by_class(case: Case, equilibrium: Equilibrium) -> dict[str, Floats]:
    """Return the columns `flow_CLASS` of the turns table: each class's vehicles on each turn.

    The model has no variable for these, so they are added up along each class's paths.
    """
    system = equilibrium.system
    roads = system.commodities
    # The last column collects the edges that are no turn, whose number is -1.
    flows = np.zeros((len(case.classes), len(case.network.turns) + 1))
    vehicles = equilibrium.demand / system.path_size
    for k, flow in enumerate(flows):
        of_class = np.where(case.travellers.vehicle_class == k, vehicles, 0.0)
        on_arcs = equilibrium.paths.on_arcs(of_class, roads.is_open.size)
        np.add.at(flow, roads.graph.turn, on_arcs.reshape(roads.is_open.shape).sum(0))
    return _named("flow", case, flows[:, :-1])


def _productions(case: Case, equilibrium: Equilibrium) -> Floats:
    """Return the variable trips that each class produces at each zone, as classes × zones."""
    zone = {label: j for j, label in enumerate(case.zones.ids)}
    row = {one.name: k for k, one in enumerate(case.classes)}
    production = np.zeros((len(row), len(zone)))
    amounts = equilibrium.system.supply.at(equilibrium.inputs, equilibrium.unknowns).tolist()
    for (origin, name), amount in zip(case.travellers.shares, amounts, strict=True):
        production[row[name], zone[origin]] = amount
    return production


def _named(prefix: str, case: Case, rows: Floats) -> dict[str, Floats]:
    """Turn an array with a row for each vehicle class into table columns named PREFIX_CLASS."""
    return {f"{prefix}_{one.name}": row for one, row in zip(case.classes, rows, strict=True)}

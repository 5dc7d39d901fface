"""Closes the links, turns and car parks whose size is 0, by taking them out of a flow system.

A closed link or turn is on no path, and a closed car park is nobody's choice. Which facilities are
closed follows from the inputs alone, so a decision or a change of inputs can open and close them
without the model being read again.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from netcap_pyomo.arrays import Bools, Ints
from netcap_pyomo.errors import ModelError
from netcap_pyomo.formulation.commodities import Commodities
from netcap_pyomo.formulation.inputs import Inputs
from netcap_pyomo.formulation.shortest import ShortestPaths
from netcap_pyomo.formulation.system import FlowSystem
from netcap_pyomo.tables.findings import listing

Describe = Callable[[int], str]
"""A function that names a load as users know it, from the load's position."""


def close_facilities(system: FlowSystem, closed_loads: Ints, describe: Describe) -> FlowSystem:
    """Return a copy of a flow system in which nobody uses the given links, turns or car parks.

    `closed_loads` holds their positions in `system.loads`, and `describe` names one for a message.
    Raises ModelError if an OD pair is left with no path, or if the model adds traffic to one of
    them that cannot go another way.
    """
    uses_closed = abs(system.arc_load[closed_loads]).sum(0) > 0
    commodities = without_arcs(system.commodities, uses_closed)
    if (pair := pair_without_path(commodities)) is not None:
        on_roads = [load for load in closed_loads.tolist() if system.arc_load[[load]].nnz]
        origin, destination, *_ = commodities.ids[pair]
        raise ModelError(
            f"A capacity of 0 closes {listing([describe(load) for load in on_roads])}, which "
            f"leaves no path from zone {origin} to zone {destination}. Keep one path open, or "
            "take that pair out of the demand."
        )
    is_open = _choices_left_open(system, closed_loads.tolist(), describe)
    return replace(system, commodities=commodities, is_open=is_open, closed_loads=closed_loads)


def without_arcs(commodities: Commodities, is_removed: Bools) -> Commodities:
    """Return a copy of the commodities that may no longer use the arcs marked in `is_removed`."""
    is_open = commodities.is_open & ~is_removed.reshape(commodities.is_open.shape)
    return replace(commodities, is_open=is_open)


def pair_without_path(commodities: Commodities) -> int | None:
    """Return the first commodity that cannot reach its destination, or None if all can."""
    distance = ShortestPaths(commodities, np.ones(commodities.is_open.size)).cost
    cut_off = np.flatnonzero(np.isinf(distance))
    return int(cut_off[0]) if len(cut_off) else None


def require_no_given_load(system: FlowSystem, inputs: Inputs, describe: Describe) -> None:
    """Raise ModelError if traffic that has no alternative must use a closed facility.

    An example is fixed trips to a car park with 0 spaces. `describe` names the facility.
    """
    if not len(system.closed_loads):
        return
    is_loaded = system.direct_load.given(inputs)[system.closed_loads] != 0
    if is_loaded.any():
        name = describe(int(system.closed_loads[np.argmax(is_loaded)]))
        raise ModelError(
            f"A size of 0 closes {name}, but fixed trips or other given traffic must use it. "
            "Keep its size above 0, or take that traffic out of the demand."
        )


def _choices_left_open(system: FlowSystem, closed_loads: list[int], describe: Describe) -> Bools:
    """Tell for each destination or mode choice whether it is still available after closures.

    `closed_loads` holds the positions of the closed facilities. A choice that parks in one is lost.
    Raises ModelError for other variable traffic that the model adds to one directly and not along a
    path, such as cruising for a space, since that cannot be rerouted.
    """
    choices = len(system.is_open)
    car_parks = system.loads.span("arrivals")
    is_open = np.ones(system.unknowns.size, dtype=bool)
    is_open[:choices] = system.is_open
    feeding = {load: system.direct_load.by_unknowns[[load]].indices for load in closed_loads}
    for load, unknowns in feeding.items():
        if car_parks.start <= load < car_parks.stop:
            is_open[unknowns[unknowns < choices]] = False
    for load, unknowns in feeding.items():
        if is_open[unknowns].any():
            name = system.unknowns.name_at(int(unknowns[np.argmax(is_open[unknowns])]))
            raise ModelError(
                f"A size of 0 closes {describe(load)}, but the model's balances add {name} to it "
                "directly, and not along a path. Keep its size above 0, or edit that balance."
            )
    return is_open[:choices]

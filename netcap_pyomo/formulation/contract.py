"""Checks that a Pyomo model has the components that the solvers rely on, and looks them up."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pyomo.environ as pyo

from netcap_pyomo.arrays import Floats
from netcap_pyomo.case import Case
from netcap_pyomo.errors import ModelError
from netcap_pyomo.formulation.facilities import FACILITIES


def entries(model: Any, kind: Any, name: str, indices: Collection[Any]) -> list[Any]:
    """Return the entries at `indices` of the model's component called `name`.

    Raises ModelError if the component is not of the Pyomo type `kind`, or if it or one of those
    entries is missing or inactive.
    """
    if not indices:
        return []
    component = model.component(name)
    if component is None or component.ctype is not kind or not component.active:
        raise ModelError(
            f"The lower level has no active {kind.__name__} named '{name}', which the solvers "
            "rely on. Keep it as it is in models/ctdta.py."
        )
    by_index = dict(component.items())
    found = []
    for index in indices:
        entry = by_index.get(index)
        if entry is None or not entry.active:
            raise ModelError(f"{name}[{index}] is missing or inactive. Restore it.")
        found.append(entry)
    return found


def size_variables(model: Any, case: Case) -> list[Any]:
    """Return a model's variables for link capacities, parking spaces and turn capacities."""
    return [v for kind in FACILITIES for v in entries(model, pyo.Var, kind.size, kind.ids(case))]


def sizes_in_case(case: Case) -> Floats:
    """Return a case's link capacities, parking spaces and turn capacities, as one array."""
    turns = case.network.turns
    return np.r_[case.network.capacity, case.zones.spaces, turns.capacity[~turns.banned]]


def require_valid_sizes(model: Any, case: Case) -> None:
    """Raise ModelError if a model sets a capacity or a number of spaces that cannot be used.

    That is one fixed below 0, or one freed or made finite where the case has it unlimited: the
    models hold no limit or congestion there, so it would be ignored. Fixing it at 0 is allowed.
    """
    for entry, size in zip(size_variables(model, case), sizes_in_case(case), strict=True):
        if entry.fixed and entry.value is not None and entry.value < 0:
            raise ModelError(
                f"{entry.name} is fixed at {entry.value:g}, and cannot be negative. To close it, "
                "fix it at 0."
            )
        if size == np.inf and not (entry.fixed and entry.value in (0, np.inf)):
            raise ModelError(
                f"{entry.name} is unlimited in the case, so the models hold no limit or cost for "
                "it. Give it a value in the case."
            )

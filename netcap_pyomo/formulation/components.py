"""Helpers for building either level, and for checking the components that the contract names."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.common.log import LoggingIntercept

from netcap_pyomo.control import log
from netcap_pyomo.errors import ModelError


def fixed_variable(index: Any, values: Iterable[float]) -> Any:
    """A variable fixed at `values`: data to the lower level, which can be differentiated by."""
    variable = pyo.Var(index, initialize=dict(zip(index, map(float, values), strict=True)))
    variable.construct()
    variable.fix()
    return variable


@contextmanager
def building() -> Iterator[None]:
    """Pyomo logs a failing rule to standard output before it raises; we report it ourselves."""
    with PauseGC(), LoggingIntercept(module="pyomo") as said:
        yield
    if warnings := said.getvalue().strip():
        log.warning("Pyomo, while building the model: %s", warnings)


def entries(model: Any, kind: Any, name: str, indices: Iterable[Any]) -> list[Any]:
    """Those entries of a component that the solvers rely on."""
    component = model.component(name)
    if component is None or component.ctype is not kind or not component.active:
        raise ModelError(
            f"The lower level has no active {kind.__name__} named '{name}', which the solvers "
            "rely on. Keep it as it is in models/ctdta.py."
        )
    known, found = dict(component.items()), []
    for index in indices:
        entry = known.get(index)
        if entry is None or not entry.active:
            raise ModelError(f"{name}[{index}] is missing or inactive. Restore it.")
        found.append(entry)
    return found


def bounds_to_constraints(model: Any, variables: Iterable[Any]) -> None:
    """Restate bounds as constraints, so that they get multipliers like any other."""
    bounded = {}
    for variable in variables:
        low, high = variable.bounds
        if low is not None or high is not None:
            bounded[variable.name] = (low, variable, high)
            if variable.value is None:
                variable.value = float(np.clip(1.0, low, high))
            variable.domain, variable.bounds = pyo.Reals, (None, None)
    if bounded:
        model.bound_on = pyo.Constraint(list(bounded), rule=lambda _, name: bounded[name])


def require_still_unlimited(variables: Iterable[Any], given: Iterable[float]) -> None:
    for entry, size in zip(variables, given, strict=True):
        if size == np.inf and (entry.value != size or not entry.fixed):
            raise ModelError(
                f"{entry.name} is unlimited in the case, so the models hold no limit or cost for "
                "it. Give it a value in the case."
            )

"""Helpers for building and amending Pyomo models, some of which are offered to model files."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.common.log import LoggingIntercept

from netcap_pyomo.errors import ModelError
from netcap_pyomo.nlp.terms import linear_terms


def fixed_variable(index: Any, values: Iterable[float]) -> Any:
    """Make an indexed Pyomo variable that is fixed at `values`, one for each entry of `index`.

    It acts as a parameter of the lower level, but results can be differentiated by it, and the
    upper level can make it a decision.
    """
    variable = pyo.Var(index, initialize=dict(zip(index, map(float, values), strict=True)))
    variable.construct()
    variable.fix()
    return variable


def add_beside(balance: Any, additions: Iterable[tuple[Any, Any]]) -> None:
    """Add terms to the linear equation `balance`, each with the coefficient of a given variable.

    `additions` holds pairs (variable, term), so that the variable becomes variable + term. The
    equation is changed in place, and the rest of it is kept, so several such edits can be combined.
    Raises ModelError if it is not linear, or lacks one of the variables.
    """
    body = balance.body
    linear = linear_terms(body)
    factors = linear[0] if linear else {}
    for variable, term in additions:
        if id(variable) not in factors:
            raise ModelError(f"{balance.name} is not linear, or does not contain {variable.name}.")
        body += factors[id(variable)] * term
    balance.set_value(body == balance.ub)


def stored_in(expressions: Any) -> dict[Any, Any]:
    """Return the object in each entry of an indexed `Expression`, to detect edits by identity.

    `entry.expr` would not do, since it may wrap a constant in a new object each time it is read.
    """
    return {index: entry.arg(0) for index, entry in expressions.items()}


@contextmanager
def building() -> Iterator[None]:
    """Capture Pyomo's log and pause garbage collection while a model is being built.

    Pyomo prints a failing rule before it raises, and we report that error ourselves. If the build
    succeeds, any warnings are passed on to our log.
    """
    with PauseGC(), LoggingIntercept(module="pyomo") as log:
        yield
    if warnings := log.getvalue().strip():
        logging.getLogger(__name__).warning("Pyomo, while building the model: %s", warnings)


def bounds_to_constraints(model: Any, variables: Iterable[Any]) -> None:
    """Replace the variables' bounds by constraints `model.bound_on`, so they get multipliers.

    A bounded variable's domain becomes the reals, and one with no value gets 1, clipped to the
    bounds.
    """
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

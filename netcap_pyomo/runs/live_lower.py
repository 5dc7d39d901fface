"""Builds the lower level as a Pyomo model that a user can change and solve again."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import identify_mutable_parameters, replace_expressions

from netcap_pyomo.capacity.bilevel import Trial
from netcap_pyomo.capacity.mpec.paths import cheaper_paths
from netcap_pyomo.capacity.mpec.single_level import solvable_model
from netcap_pyomo.equilibrium import Equilibrium
from netcap_pyomo.equilibrium.path_model import with_paths
from netcap_pyomo.errors import SolverError
from netcap_pyomo.formulation.costs import NO_LOAD
from netcap_pyomo.formulation.paths import PathSet
from netcap_pyomo.nlp.evaluation import slopes_of
from netcap_pyomo.nlp.terms import linear_terms

_TRACE = 1e-9
"""In units of the flow scale: added to every production, since ln q needs q > 0."""
_LEAST_TRIPS = 1e-100
"""No choice starts below this, so that its logarithm has a value."""
_CHEAPER = 1e-5
"""A path that is cheaper by less than this share may only seem so, by a solver's tolerance."""
_FURTHER_LOADS = (0.25, 0.5, 1.0, 2.0, 4.0)
"""In units of the flow scale: the productions of every origin at which more paths are collected."""
_COLLECTING_GAP = 1e-6
"""The relative gap of those equilibria."""


def live_lower(at: Trial) -> Any:
    """Build the lower level as a Pyomo model that starts at the equilibrium of the point `at`.

    It has that equilibrium's paths, and those that come into use under heavier traffic. Each origin
    gets a trace of extra trips, so that logarithms have a value. Unless routes are chosen by logit,
    the model gets a function `why_not_optimal`, which checks a solution for missing paths.
    """
    problem = at.problem
    system = at.equilibrium.system
    equilibrium = replace(at.equilibrium, paths=_likely_paths(at))
    lower = solvable_model(problem.lower.statement, equilibrium)

    trace = _TRACE * system.flow_scale
    for k, trips in enumerate(lower.choices):
        added = trace * equilibrium.shares[k] * system.size[k]
        trips.set_value(max(trips.value + added, _LEAST_TRIPS))
        trips.fixed = not system.is_open[k]
    for choice_set, first in zip(*np.unique(system.set_of, return_index=True), strict=True):
        row = lower.balances[choice_set]
        terms, _ = linear_terms(row.body) or ({}, 0.0)
        sign = np.sign(terms[id(lower.choices[first])]).item()
        row.set_value(row.body == row.ub + sign * trace)
        if not system.can_supply[choice_set]:
            row.deactivate()

    if not problem.is_smooth:
        loads = [variable.name for variable in lower.loads]
        balances = {row.name for row in lower.balances}
        lower.model.why_not_optimal = partial(_missing_paths, equilibrium, loads, balances)
    return lower.model


def _likely_paths(at: Trial) -> PathSet:
    """Return the paths used at the point `at`, plus those used at several levels of demand.

    Each level is another equilibrium to solve, and a failure ends the collecting. With logit route
    choice the routes are fixed, and none is added.
    """
    lower = at.problem.lower
    system = at.equilibrium.system
    paths = with_paths(lower.statement, at.equilibrium).path_set
    if at.problem.is_smooth:
        return paths
    busier = at.equilibrium
    with suppress(SolverError):
        for load in _FURTHER_LOADS:
            production = np.where(system.can_produce, load * system.flow_scale, 0.0)
            inputs = at.equilibrium.inputs.with_values(production=production)
            busier = lower.solve(inputs, busier, gap=_COLLECTING_GAP)
            paths = paths.union(busier.path_set)
    return paths


def _missing_paths(
    built_at: Equilibrium, loads: list[str], balances: set[str], m: Any, duals: dict[Any, float]
) -> str | None:
    """Check a solved lower-level model `m` for a cheaper path that it lacks.

    Returns a message if there is one, since the solution is then no equilibrium, and otherwise
    None. `built_at` has the model's paths. `loads` names its variables such as link flows, and
    `balances` its flow conservation equations. The `duals` of its other constraints add to the
    costs.
    """
    (objective,) = m.component_data_objects(pyo.Objective, active=True)
    variables = [m.find_component(name) for name in loads]
    solved = [(variable.value, variable.fixed) for variable in variables]
    for variable in variables:  # A solver may leave an empty load a little below 0.
        variable.unfix()
        variable.value = max(variable.value, NO_LOAD)
    rows = (row for row in duals if row.name not in balances)
    lagrangian = objective.expr - sum(duals[row] * row.body for row in rows)
    # Pyomo also differentiates by a parameter, and fails on 0 to the power of one.
    values = {id(p): p.value for p in identify_mutable_parameters(lagrangian)}
    _, slopes = slopes_of(replace_expressions(lagrangian, values), {}, ())
    for variable, (value, is_fixed) in zip(variables, solved, strict=True):
        variable.set_value(value, skip_validation=True)
        variable.fixed = is_fixed

    system = built_at.system
    cost = np.array([slopes[id(variable)] for variable in variables])
    missing = cheaper_paths(system, cost, built_at.path_set, _CHEAPER).routes(system.commodities)
    if not missing:
        return None
    return (
        f"This is no equilibrium: the model lacks a cheaper path from {missing[0].origin} to "
        f"{missing[0].destination}. Call pyomo_model again with these productions."
    )

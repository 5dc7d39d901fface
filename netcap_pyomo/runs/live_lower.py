"""The lower level as a Pyomo model that a user can change and solve again."""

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
from netcap_pyomo.nlp.evaluation import slopes_of
from netcap_pyomo.nlp.terms import linear_terms

_TRACE = 1e-9
"""In units of the flow scale: added to every production, since ln q needs q > 0."""
_CHEAPER = 1e-5
"""A path that is cheaper by less than this share may only seem so, by a solver's tolerance."""
_FURTHER_LOADS = (0.25, 0.5, 1.0, 2.0, 4.0)


def live_lower(at: Trial) -> Any:
    """Build it over the paths of `at`, and those that come into use as all origins produce more."""
    problem, equilibrium, system = at.problem, at.equilibrium, at.equilibrium.system
    paths = with_paths(problem.lower.statement, equilibrium).path_set
    busier, trace = equilibrium, _TRACE * system.flow_scale
    with suppress(SolverError):
        for load in () if problem.is_smooth else _FURTHER_LOADS:
            more = equilibrium.inputs.with_values(
                production=system.can_produce * load * system.flow_scale
            )
            busier = problem.lower.solve(more, busier, gap=1e-6)
            paths = paths.union(busier.path_set)

    equilibrium = replace(equilibrium, paths=paths)
    lower = solvable_model(problem.lower.statement, equilibrium)
    for k, trips in enumerate(lower.choices):
        trips.set_value(max(trips.value + trace * equilibrium.shares[k] * system.size[k], 1e-100))
        trips.fixed = not system.is_open[k]
    for own, first in zip(*np.unique(system.set_of, return_index=True), strict=True):
        row = lower.balances[own]
        terms, _ = linear_terms(row.body) or ({}, 0.0)
        row.set_value(row.body == row.ub + np.sign(terms[id(lower.choices[first])]).item() * trace)
        if not system.can_supply[own]:
            row.deactivate()
    names = [variable.name for variable in lower.loads], {row.name for row in lower.balances}
    if not problem.is_smooth:
        lower.model.why_not_optimal = partial(_missing_paths, equilibrium, *names)
    return lower.model


def _missing_paths(
    built_at: Equilibrium, loads: list[str], balances: set[str], m: Any, duals: dict[Any, float]
) -> str | None:
    """Say why a solution of the model is no equilibrium, if it is none."""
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
    system, cost = built_at.system, np.array([slopes[id(variable)] for variable in variables])
    if not (
        missing := cheaper_paths(system, cost, built_at.path_set, _CHEAPER).routes(
            system.commodities
        )
    ):
        return None
    return (
        f"This is no equilibrium: a path from {missing[0].origin} to {missing[0].destination} "
        "that the model lacks is cheaper. Call pyomo_model with these productions."
    )

"""The lower level as a Pyomo model that a user can change and solve again."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo

from netcap_pyomo.capacity.bilevel import Trial
from netcap_pyomo.capacity.mpec.paths import cheaper_paths
from netcap_pyomo.capacity.mpec.single_level import load_equilibrium
from netcap_pyomo.case import Case
from netcap_pyomo.errors import SolverError
from netcap_pyomo.formulation import Route
from netcap_pyomo.formulation.evaluation import number
from netcap_pyomo.formulation.lower import LowerModel
from netcap_pyomo.nlp.terms import linear_terms

_TRACE = 1e-9
"""In units of the flow scale: added to every production, since ln q needs q > 0."""
_FURTHER_LOADS = (0.25, 0.5, 1.0, 2.0, 4.0)


def live_lower(at: Trial) -> Any:
    """Over the paths of `at`, and those that come into use as every origin produces more."""
    problem, equilibrium = at.problem, at.equilibrium
    case, scale = problem.case, problem.upper.flow_scale
    routes, busier = dict.fromkeys(equilibrium.paths.routes(case)), equilibrium
    can_produce = problem.lower.statement.structure.can_produce
    with suppress(SolverError):
        for load in _FURTHER_LOADS:
            more = equilibrium.inputs.with_values(
                production=np.where(can_produce, load * scale, 0.0)
            )
            busier = problem.lower.solve(more, busier, gap=1e-6)
            routes |= dict.fromkeys(busier.paths.routes(case))

    lower = LowerModel(problem.formulation, case, list(routes))
    load_equilibrium(lower, at)
    traces = _TRACE * scale * equilibrium.shares
    for trips, is_open, trace in zip(lower.choices, lower.is_open, traces.tolist(), strict=True):
        trips.set_value(max(trips.value + trace, 1e-100))
        trips.fixed = not is_open
    for row, own, is_open in zip(
        lower.balances["production"], lower.inputs, can_produce, strict=False
    ):
        terms, _ = linear_terms(row.body) or ({}, 0.0)
        row.set_value(row.body == row.ub - terms[id(own)] * _TRACE * scale)
        if not is_open:
            row.deactivate()
    lower.model.doubt = partial(_missing_paths, case, list(routes))
    return lower.model


def _missing_paths(case: Case, routes: list[Route], m: Any, duals: dict[Any, float]) -> str | None:
    """Why a solution of the model is no equilibrium, if it is none."""
    rows = (m.link_balance[a] for a in case.network.links)
    stated = m.component("link_cost") or {}
    cost = [
        abs(duals[row])
        if row.active and pyo.value(m.flow[a]) > 1e-6
        else number(stated[a])
        if stated
        else 0.0
        for a, row in zip(case.network.links, rows, strict=True)
    ]
    if not (missing := cheaper_paths(case, np.array(cost), routes, margin=1e-5)):
        return None
    return (
        f"This is no equilibrium: a path from {missing[0].origin} to {missing[0].destination} "
        "that the model lacks is cheaper. Call pyomo_model with these productions."
    )

"""A true upper bound on the capacity: trips routed and distributed freely under the same limits."""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC

from netcap_pyomo.capacity.bilevel import Trial
from netcap_pyomo.errors import SolverError
from netcap_pyomo.nlp.linear import LinearSolver

_MOST_VARIABLES = 400_000


def upper_bound(at: Trial) -> float | None:
    """Every equilibrium is feasible in this LP. None if it is unbounded or too large.

    `at` is any equilibrium; it supplies the fixed trips and background flows of the model.
    """
    problem, equilibrium = at.problem, at.equilibrium
    case, control = problem.case, problem.control
    if len(equilibrium.shares) > len(equilibrium.trips):
        return None
    if len(np.unique(case.demand.origin)) * len(case.network.links) > _MOST_VARIABLES:
        control.notice("The upper bound is left out: its LP would be too large.")
        return None
    control.report("upper bound from free routing")
    with PauseGC(), control.phase("bound"):
        m = problem.upper.build().model
        for row in m.component_data_objects(pyo.Constraint, active=True):
            if row.body.polynomial_degree() != 1:
                row.deactivate()  # leaving a limit out keeps the bound true
        for objective in m.component_data_objects(pyo.Objective):
            objective.deactivate()
        m.free_routing = pyo.Block()
        _route_freely(m, m.free_routing, at)
        m.free_routing.total = pyo.Objective(expr=sum(m.production.values()), sense=pyo.maximize)
        try:
            LinearSolver(**dict(problem.profile.lp)).solve(m)
        except SolverError as error:
            control.notice(f"There is no upper bound from free routing. {error}")
            return None
    return float(pyo.value(m.free_routing.total) + equilibrium.fixed_trips.sum())


def _route_freely(m: Any, block: Any, at: Trial) -> None:
    """Link flows by origin, with flow conserved at every node."""
    case, equilibrium = at.problem.case, at.equilibrium
    network, zones, demand, paths = case.network, case.zones, case.demand, equilibrium.paths
    pairs, rows = case.pairs, pyo.ConstraintList()
    block.rows, block.flow = rows, pyo.VarList(within=pyo.NonNegativeReals)
    on_link: list[list[Any]] = [[] for _ in network.links]
    arriving: list[list[Any]] = [[] for _ in zones.ids]
    for origin in np.unique(demand.origin):
        source = zones.node[origin]
        inflow: list[Any] = [[] for _ in network.nodes]
        for link in np.flatnonzero(network.through[network.tail] | (network.tail == source)):
            flow = block.flow.add()
            on_link[link].append(flow)
            inflow[network.head[link]].append(flow)
            inflow[network.tail[link]].append(-flow)
        own = np.flatnonzero(demand.origin == origin)
        for pair in own:
            m.trips[pairs[pair]].setlb(0)
            trips = m.trips[pairs[pair]] + float(equilibrium.fixed_trips[pair])
            inflow[zones.node[demand.destination[pair]]].append(-trips)
            arriving[demand.destination[pair]].append(trips)
        rows.add(sum(m.trips[pairs[pair]] for pair in own) == m.production[zones.ids[origin]])
        for node, terms in enumerate(inflow):
            if terms and node != source:
                rows.add(sum(terms) == 0)

    made = equilibrium.fixed_trips + equilibrium.trips
    carried = paths.incidence(len(on_link)) @ (paths.share * made[paths.pair])
    arrived = np.bincount(demand.destination, made, len(arriving))
    for total, labels, parts, background in (
        (m.flow, network.links, on_link, equilibrium.flow - carried),
        (m.arrivals, zones.ids, arriving, equilibrium.arrivals - arrived),
    ):
        for label, terms, extra in zip(labels, parts, background.round(9).tolist(), strict=True):
            rows.add(total[label] == sum(terms) + extra)

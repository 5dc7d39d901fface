"""The MPEC of models/mpec.py over a set of paths: built, started at an equilibrium, relaxed."""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.mpec import Complementarity

from netcap_pyomo.arrays import Floats
from netcap_pyomo.capacity.bilevel import Trial
from netcap_pyomo.formulation import Route
from netcap_pyomo.formulation.build import build_lower, origins_of, pairs_of
from netcap_pyomo.formulation.lagrangian import Lagrangian
from netcap_pyomo.nlp.problem import Problem
from netcap_pyomo.nlp.program import Program, variables_in


def build_mpec(at: Trial, routes: list[Route]) -> Any:
    """The Pyomo model with its complementarity conditions, holding the values of `at`."""
    problem, equilibrium = at.problem, at.equilibrium
    case, upper = problem.case, problem.upper
    flow_unit = upper.flow_scale * len(set(case.demand.origin.tolist())) / len(case.demand.trips)
    time_unit = float(equilibrium.pair_cost.mean()) or 1.0
    with PauseGC():
        m, lower = at.pyomo_model(), build_lower(problem.formulation, case, routes)
        lagrangian = Lagrangian(lower, flow_unit, time_unit)
        problem.formulation.replacement("single_level")(m, lower, lagrangian)
        load_equilibrium(lower, at, routes)
        _start_duals(m, at, lagrangian)
    return m


def load_equilibrium(lower: Any, at: Trial, routes: list[Route]) -> None:
    """Give a lower-level model over those routes the values of `at`."""
    case, equilibrium = at.problem.case, at.equilibrium
    links, zones, paths, inputs = (
        case.network.links,
        case.zones.ids,
        equilibrium.paths,
        equilibrium.inputs,
    )
    demand = equilibrium.fixed_trips + equilibrium.trips
    used = dict(zip(paths.routes(case), (paths.share * demand[paths.pair]).tolist(), strict=True))
    _set(lower.flow, links, equilibrium.flow)
    _set(lower.arrivals, zones, equilibrium.arrivals)
    _set(lower.trips, pairs_of(case), equilibrium.trips)
    _set(lower.path_flow, lower.paths, np.array([used.get(route, 0.0) for route in routes]))
    _set(lower.production, origins_of(case), inputs.production[np.unique(case.demand.origin)])
    _set(lower.price, zones, inputs.price)
    _set(lower.spaces, zones, inputs.spaces)
    _set(lower.capacity, links, inputs.capacity)
    for name, number in (equilibrium.private.variables if equilibrium.private else {}).items():
        lower.find_component(name).set_value(number, skip_validation=True)

    # A flow that nothing feeds would sit on its bound, and leave the program no interior.
    for variable, balance, feeders in (
        (lower.flow, lower.link_balance, lower.paths_through),
        (lower.arrivals, lower.arrival_balance, lower.origins_of),
    ):
        for index in (index for index, found in feeders.items() if not found):
            variable[index].fix()
            balance[index].deactivate()


def _start_duals(m: Any, at: Trial, lagrangian: Lagrangian) -> None:
    case, equilibrium, lower = at.problem.case, at.equilibrium, m.lower
    _set(m.link_cost, case.network.links, equilibrium.link_cost)
    _set(m.parking_cost, case.zones.ids, equilibrium.parking_cost)
    _set(m.pair_cost, m.pairs, equilibrium.pair_cost)
    _set(m.log_share, m.pairs, np.log(np.maximum(equilibrium.shares, 1e-80)))
    for k, limit in enumerate(lagrangian.added_limits):
        name = limit.constraint.getname(fully_qualified=True, relative_to=lower)
        dual = limit.sign * equilibrium.private.duals[name]
        m.added_dual[k].value = dual if limit.is_equation else max(dual, 0.0)
    for i in m.origins:
        m.origin_cost[i].value = 0.0
        m.origin_cost[i].value = pyo.value(
            m.destination_choice[i, lower.destinations_of[i][0]].body
        )


def _set(variable: Any, index: Any, values: Floats) -> None:
    variable.set_values(dict(zip(index, values.tolist(), strict=True)), skip_validation=True)


class RelaxedMpec:
    """The MPEC as a smooth program. Scholtes: each product ≤ ε. Penalty: products cost 10 / √ε."""

    def __init__(self, at: Trial, routes: list[Route], form: str) -> None:
        self.model = m = build_mpec(at, routes)
        upper = at.problem.upper
        with PauseGC():
            products = relax(m)
            (objective,) = m.component_data_objects(pyo.Objective, active=True)
            worth = float(np.abs(at.gradient * upper.scale).max()) or 1.0
            unit = worth * pyo.value(m.flow_unit) / upper.flow_scale
            m.complementarity_cost = pyo.Var(initialize=0.0)
            m.complementarity_cost.fix()
            if form == "penalty":
                for product in products:
                    product.deactivate()
                cost = unit * m.complementarity_cost * sum(product.body for product in products)
                objective.expr += cost if objective.is_minimizing() else -cost
            _scale(m, objective, unit)
            self._program = program = Program(m)
        self._products = program.rows([product for product in products if product.active])
        own = (upper.program.variables[k] for k in upper.decisions)
        self._decisions = program.positions([m.find_component(variable) for variable in own])
        self._costs = program.positions([m.link_cost[a] for a in at.problem.case.network.links])

    def problem(self, relaxation: float, duals: Floats | None) -> Problem:
        self.model.mpec_bound.value = relaxation
        self.model.complementarity_cost.value = 10 / relaxation**0.5
        self._program.row_upper[self._products] = relaxation
        return Problem.of(self._program, duals)

    def keep(self, values: Floats) -> None:
        self._program.write(values)

    @property
    def decision(self) -> Floats:
        return self._program.read()[self._decisions]

    @property
    def link_cost(self) -> Floats:
        return self._program.read()[self._costs]


def relax(m: Any, bound: float = 0.0) -> list[Any]:
    """Turn each condition 0 ≤ a ⊥ b ≥ 0 into a · b ≤ `m.mpec_bound`; return those rows."""
    conditions = list(m.component_data_objects(Complementarity))
    pyo.TransformationFactory("mpec.simple_nonlinear").apply_to(m, mpec_bound=bound)
    for condition in conditions:
        condition.v.value = 0.0
        condition.v.value = abs(pyo.value(condition.ve.body))
        sign = variables_in(condition.c.body)
        if len(sign) == 1 and sign[0].lb == 0 and condition.c.body.polynomial_degree() == 1:
            condition.c.deactivate()
    return [condition.ccon for condition in conditions]


def _scale(m: Any, objective: Any, objective_unit: float) -> None:
    """Flows and costs of about 1, on which IPOPT's regularisation and tolerances rely."""
    m.scaling_factor = factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    factor[objective] = 1 / objective_unit
    flows = ("production", "spaces", "capacity", "flow", "arrivals", "trips", "path_flow")
    flow_rows = ("link_limit", "parking_limit", "same", "trips_by_share")
    balances = ("pair_balance", "link_balance", "arrival_balance")
    costs = ("link_cost", "parking_cost", "pair_cost", "origin_cost")
    cost_rows = ("price_links", "price_parking", "destination_choice")
    for names, unit in (
        (flows + flow_rows + balances, m.flow_unit),
        (costs + cost_rows, m.time_unit),
    ):
        for component in (level.component(name) for level in (m, m.lower) for name in names):
            if component is not None and component.ctype is not pyo.Expression:
                factor.update((entry, 1 / pyo.value(unit)) for entry in component.values())

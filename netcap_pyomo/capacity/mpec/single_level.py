"""The MPEC of models/mpec.py over a set of paths: built, started at an equilibrium, relaxed."""

import re
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.mpec import Complementarity

from netcap_pyomo.arrays import Floats
from netcap_pyomo.capacity.bilevel import Trial
from netcap_pyomo.errors import ModelError
from netcap_pyomo.formulation import Route
from netcap_pyomo.formulation.evaluation import number, set_values
from netcap_pyomo.formulation.lagrangian import TRACE, Lagrangian
from netcap_pyomo.formulation.lower import LowerModel
from netcap_pyomo.formulation.upper import UpperModel
from netcap_pyomo.nlp.problem import Problem
from netcap_pyomo.nlp.program import Program
from netcap_pyomo.nlp.terms import variables_in


def build_mpec(at: Trial, routes: list[Route]) -> tuple[Any, list[Any]]:
    """The Pyomo model with its complementarity conditions, at `at`; and its decisions."""
    problem, equilibrium = at.problem, at.equilibrium
    case, formulation = problem.case, problem.formulation
    flow_unit = problem.upper.flow_scale * len(case.origins) / len(case.pairs)
    time_unit = float(equilibrium.pair_cost.mean()) or 1.0
    with PauseGC():
        upper, lower = at.upper_model(), LowerModel(formulation, case, routes)
        m, lagrangian = upper.model, Lagrangian(lower, flow_unit, time_unit)
        variables = list(m.component_data_objects(pyo.Var))
        file = formulation.defining("single_level")[-1]
        _make_room(m, file.source)
        file.call("single_level", m, lower.model, lagrangian)
        is_usual = lower.is_open.all() and not lagrangian.alternatives
        if not is_usual and m.component("open_pairs") is None:
            raise ModelError(
                f"{file.path} knows no closed pairs and no alternatives, which this model has. "
                "Take it out of model.files, or copy the present models/mpec.py with `netcap init`."
            )
        load_equilibrium(lower, at)
        _join_levels(upper, lower)
        _start_duals(m, at, lower, lagrangian)
    return m, [variables[k] for k in problem.upper.decisions]


def _make_room(m: Any, source: str) -> None:
    """The upper level's own components step aside from the names that the MPEC declares."""
    for name in {"same", *re.findall(r"\bm\.(\w+) = ", source)}:
        if (own := m.component(name)) is not None:
            m.del_component(own)
            m.add_component(f"upper_{name}", own)


def _join_levels(upper: UpperModel, lower: LowerModel) -> None:
    """Decisions pass down, and responses pass up. A `single_level` may have joined some itself."""
    m = upper.model
    if m.component("same") is None:
        m.same = pyo.ConstraintList()
    joined = {id(v) for row in m.same.values() for v in variables_in(row.body)}
    responses = [*lower.responses, *(m.pair_cost[pair] for pair in lower.case.pairs)]
    for shared, below in ((upper.inputs, lower.inputs), (upper.responses, responses)):
        for above, position in (pair for pair in shared if id(pair[0]) not in joined):
            if above.fixed:
                below[position].fix(above.value)
                continue
            if below is lower.inputs:
                below[position].unfix()
                below[position].domain, below[position].bounds = pyo.Reals, (None, None)
            m.same.add(above == below[position])


def load_equilibrium(lower: LowerModel, at: Trial) -> None:
    """Give a lower-level model the values of `at`."""
    m, case, equilibrium = lower.model, at.problem.case, at.equilibrium
    paths, demand = equilibrium.paths, equilibrium.fixed_trips + equilibrium.trips
    used = dict(zip(paths.routes(case), (paths.share * demand[paths.pair]).tolist(), strict=True))
    values = equilibrium.response
    values[len(lower.loads) + np.flatnonzero(~lower.is_open)] = TRACE
    set_values(lower.inputs, equilibrium.inputs.vector)
    set_values(lower.responses, values)
    set_values(lower.path_flows, np.array([used.get(route, 0.0) for route in lower.paths]))

    # A flow that nothing feeds would sit on its bound, and leave the program no interior.
    for variable, balance, feeders in (
        (m.flow, m.link_balance, m.paths_through),
        (m.arrivals, m.arrival_balance, m.origins_of),
    ):
        for index in (index for index, found in feeders.items() if not found):
            variable[index].fix()
            balance[index].deactivate()


def _start_duals(m: Any, at: Trial, lower: LowerModel, lagrangian: Lagrangian) -> None:
    case, equilibrium = at.problem.case, at.equilibrium
    set_values([m.link_cost[a] for a in case.network.links], equilibrium.link_cost)
    set_values([m.parking_cost[j] for j in case.zones.ids], equilibrium.parking_cost)
    set_values([m.pair_cost[pair] for pair in case.pairs], equilibrium.pair_cost)
    logs = [m.log_share[pair] for pair in lagrangian.open_pairs]
    logs += [m.log_alternative[k] for k in range(len(lagrangian.alternatives))]
    set_values(logs, np.log(np.maximum(equilibrium.shares[lower.is_open], 1e-80)))
    duals = dict(zip(map(id, lower.side_rows), equilibrium.duals.tolist(), strict=True))
    for k, limit in enumerate(lagrangian.added_limits):
        dual = limit.sign * duals[id(limit.constraint)]
        m.added_dual[k].value = dual if limit.is_equation else max(dual, 0.0)
    set_values(list(m.origin_cost.values()), np.zeros(len(m.origin_cost)))
    for i, j in dict(lagrangian.open_pairs).items():
        m.origin_cost[i].value = float(np.nan_to_num(number(m.destination_choice[i, j].body)))


class RelaxedMpec:
    """The MPEC as a smooth program. Scholtes: each product ≤ ε. Penalty: products cost 10 / √ε."""

    def __init__(self, at: Trial, routes: list[Route], form: str) -> None:
        m, decisions = build_mpec(at, routes)
        self.model = m
        upper = at.problem.upper
        with PauseGC():
            products = relax(m)
            (objective,) = m.component_data_objects(pyo.Objective, active=True)
            worth = min(float(np.abs(at.gradient * upper.scale).max()), 1e3 * at.worth) or 1.0
            unit = worth * pyo.value(m.flow_unit) / upper.flow_scale
            m.complementarity_cost = pyo.Var(initialize=0.0)
            m.complementarity_cost.fix()
            if form == "penalty":
                for product in products:
                    product.deactivate()
                cost = unit * m.complementarity_cost * sum(product.body for product in products)
                objective.expr += cost if objective.is_minimizing() else -cost
            _scale(m, objective, unit)
            self._program = program = Program(m, piecewise=None)
        self._products = program.rows([product for product in products if product.active])
        self._decisions = program.positions(decisions)
        self._costs = program.positions([m.link_cost[a] for a in at.problem.case.network.links])

    def problem(self, relaxation: float, duals: Floats | None) -> Problem:
        self.model.mpec_bound.value = relaxation
        self.model.complementarity_cost.value = 10 / relaxation**0.5
        self._program.row_upper[self._products] = relaxation
        return Problem.of(self._program, duals)

    @property
    def is_defined(self) -> bool:
        return bool(np.isfinite(self._program.body(self._program.read())).all())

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
    cost_rows = ("price_links", "price_parking", "destination_choice", "alternative_choice")
    for names, unit in (
        (flows + flow_rows + balances, m.flow_unit),
        (costs + cost_rows, m.time_unit),
    ):
        for component in (level.component(name) for level in (m, m.lower) for name in names):
            if component is not None and component.ctype is not pyo.Expression:
                factor.update((entry, 1 / pyo.value(unit)) for entry in component.values())

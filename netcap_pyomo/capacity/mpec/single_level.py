"""The MPEC of models/mpec.py over a set of paths: built, started at an equilibrium, relaxed."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp
from pyomo.common.gc_manager import PauseGC

from netcap_pyomo.arrays import Floats
from netcap_pyomo.capacity.bilevel import Trial
from netcap_pyomo.equilibrium import Equilibrium
from netcap_pyomo.equilibrium.path_model import model_at, with_paths
from netcap_pyomo.formulation.costs import NO_LOAD
from netcap_pyomo.formulation.facilities import FACILITIES
from netcap_pyomo.formulation.lagrangian import Lagrangian
from netcap_pyomo.formulation.lower import LowerModel
from netcap_pyomo.formulation.paths import PathSet
from netcap_pyomo.formulation.statement import Statement
from netcap_pyomo.formulation.upper_model import UpperModel
from netcap_pyomo.nlp.evaluation import number, set_values
from netcap_pyomo.nlp.optimality import relax, smooth
from netcap_pyomo.nlp.problem import Problem
from netcap_pyomo.nlp.program import Program
from netcap_pyomo.nlp.terms import variables_in


def build_mpec(at: Trial, paths: PathSet | None = None) -> tuple[Any, list[Any]]:
    """Return the Pyomo model with its complementarity conditions, at `at`; and its decisions."""
    problem, system = at.problem, at.equilibrium.system
    problem.upper.refuse_closed_decisions(at.decision, "the MPEC")
    equilibrium = with_paths(problem.lower.statement, at.equilibrium)
    if paths and not problem.is_smooth:
        equilibrium = replace(equilibrium, paths=equilibrium.path_set.union(paths))
    paths, pairs = equilibrium.path_set, len(system.path_size)
    flow_unit = system.flow_scale * len(problem.case.origins) / pairs
    units = flow_unit, equilibrium.time_scale
    own_pair = sp.csc_array((-np.ones(len(paths)), (paths.pair, np.arange(len(paths)))))
    on_paths = sp.vstack([system.arc_load @ paths.incidence(system.arc_load.shape[1]), own_pair])
    on_paths = on_paths @ sp.diags_array(system.path_size[paths.pair])
    with PauseGC():
        upper, lower = at.upper_model(), solvable_model(problem.lower.statement, equilibrium)
        m, lagrangian = upper.model, Lagrangian(lower, system, on_paths, units)
        variables = list(m.component_data_objects(pyo.Var))
        with upper.making_room():
            problem.formulation.replacement("single_level")(m, lower.model, lagrangian)
            is_plain = system.is_open.all() and not lagrangian.alternatives
            if not lagrangian.was_charged and (
                system.nonstandard_balances or not (is_plain or hasattr(m, "open_pairs"))
            ):
                what = "this model's classes, turns, edited balances, closed pairs or alternatives"
                raise problem.formulation.outdated("single_level", what)
            if problem.is_smooth and not hasattr(m, "log_route"):
                raise problem.formulation.outdated("single_level", "logit routes")
            _start_duals(m, equilibrium, lower, lagrangian)
            _join_levels(upper, lower)
    return m, [variables[k] for k in problem.upper.decisions]


def _join_levels(upper: UpperModel, lower: LowerModel) -> None:
    """Decisions pass down, and responses pass up. A `single_level` may have joined some itself."""
    m = upper.model
    if not isinstance(m.component("same"), pyo.ConstraintList):
        m.same = pyo.ConstraintList()
    joined = {id(v) for row in m.same.values() for v in variables_in(row.body)}
    responses = [*lower.responses, *(m.pair_cost[pair] for pair in m.pairs)]
    for shared, below in ((upper.inputs, lower.inputs), (upper.responses, responses)):
        for above, position in (pair for pair in shared if id(pair[0]) not in joined):
            if above.fixed:
                below[position].fix(above.value)
                continue
            if below is lower.inputs:
                below[position].unfix()
                below[position].domain, below[position].bounds = pyo.Reals, (None, None)
            m.same.add(above == below[position])


def solvable_model(statement: Statement, equilibrium: Equilibrium) -> LowerModel:
    """Return the lower level at an equilibrium, with an interior that a solver can move in.

    A load that no path and no unknown feeds would sit on its bound of 0.
    """
    lower, system = model_at(statement, equilibrium), equilibrium.system
    used = np.bincount(equilibrium.path_set.arcs, minlength=system.arc_load.shape[1])
    is_fed = abs(system.arc_load) @ used + np.diff(system.direct_load.by_unknowns.indptr) > 0
    is_given = np.diff(system.direct_load.by_inputs.indptr) > 0
    is_fed[system.closed_loads] = is_given[system.closed_loads] = False
    balances = lower.balances[-len(lower.loads) :]
    for k in np.flatnonzero(~is_fed).tolist():
        lower.loads[k].domain, lower.loads[k].fixed = pyo.Reals, not is_given[k]
        if not is_given[k]:
            balances[k].deactivate()
    return lower


def load_costs(m: Any) -> list[Any]:
    """Return the MPEC's variables for the costs of the loads, in order."""
    parts = (m.component(name) or {} for name in ("link_cost", "parking_cost", "other_cost"))
    return [cost for part in parts for cost in part.values()]


def _start_duals(m: Any, at: Equilibrium, lower: LowerModel, lagrangian: Lagrangian) -> None:
    system = at.system
    set_values(lower.inputs, at.inputs.with_least_sizes().vector)
    set_values(lower.responses, at.response)
    closed = [lower.choices[k] for k in np.flatnonzero(~system.is_open)]
    set_values(closed, np.full(len(closed), NO_LOAD))
    set_values(load_costs(m), at.cost)
    set_values([m.pair_cost[pair] for pair in system.commodities.ids], at.pair_cost)
    logs = [m.log_share[pair] for pair in lagrangian.open_pairs]
    rows = [m.destination_choice[pair] for pair in lagrangian.open_pairs]
    for k in range(len(lagrangian.alternatives)):
        logs.append(m.log_alternative[k])
        rows.append(m.alternative_choice[k])
    set_values(logs, np.log(np.maximum(at.shares[system.is_open], 1e-80)))
    if lagrangian.has_logit_routes:
        set_values(list(m.log_route.values()), np.log(np.maximum(at.path_set.share, NO_LOAD)))
        for pair, cost in m.routed_cost.items():
            cost.value = 0.0
            cost.value = -number(m.price_routed[pair].body)
    duals = dict(zip(map(id, lower.side_rows), at.duals.tolist(), strict=True))
    for k, limit in enumerate(lagrangian.added_limits):
        dual = limit.sign * duals[id(limit.constraint)]
        m.added_dual[k].value = dual if limit.is_equation else max(dual, 0.0)
    set_values(list(m.origin_cost.values()), np.zeros(len(m.origin_cost)))
    sets, first = np.unique(system.set_of[system.is_open], return_index=True)
    costs = [number(rows[k].body) * system.size[system.is_open][k] for k in first]
    set_values([m.origin_cost[lower.choice_sets[k]] for k in sets], np.nan_to_num(costs))


class RelaxedMpec:
    """The MPEC as a smooth program.

    Scholtes: each product ≤ ε. Smoothed: each product = ε. Penalty: products cost 10 / √ε.
    """

    def __init__(self, at: Trial, paths: PathSet, form: str) -> None:
        m, decisions = build_mpec(at, paths)
        self.model = m
        upper = at.problem.upper
        with PauseGC():
            products = smooth(m) if form == "smoothed" else relax(m)
            (objective,) = m.component_data_objects(pyo.Objective, active=True)
            worth = (
                min(float(np.abs(at.gradient * upper.scale).max()), 1e3 * at.objective_scale) or 1.0
            )
            unit = worth * pyo.value(m.flow_unit) / upper.flow_scale
            m.complementarity_cost = pyo.Var(initialize=0.0)
            m.complementarity_cost.fix()
            if form == "penalty":
                for product in products:
                    product.deactivate()
                cost = unit * m.complementarity_cost * sum(product.body for product in products)
                objective.expr += cost if objective.is_minimizing() else -cost
            scale_model(m, objective, unit)
            self._program = program = Program(m, piecewise=None)
        self.is_exact = at.problem.is_smooth and not products
        """Whether there is nothing to relax, now or with more paths."""
        self._products = program.rows([] if form in ("smoothed", "penalty") else products)
        self._decisions = program.positions(decisions)
        self._costs = program.positions(load_costs(m))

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
    def cost(self) -> Floats:
        return self._program.read()[self._costs]


def scale_model(m: Any, objective: Any, objective_unit: float) -> None:
    """Flows and costs of about 1, on which IPOPT's regularisation and tolerances rely."""
    m.scaling_factor = factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    factor[objective] = 1 / objective_unit
    flows = ("production", "trips", "path_flow", "routed", "class_flow", "class_arrivals")
    flow_rows = (
        "same",
        "trips_by_share",
        "routes_by_share",
        *(name for kind in FACILITIES for name in kind[1:]),
    )
    balances = ("pair_balance", "class_link_balance", "class_arrival_balance")
    costs = ("link_cost", "parking_cost", "other_cost", "pair_cost", "origin_cost", "routed_cost")
    prices = ("price_loads", "price_links", "price_parking", "price_routed")
    cost_rows = (*prices, "destination_choice", "alternative_choice", "logit_routes")
    for names, unit in (
        (flows + flow_rows + balances, m.flow_unit),
        (costs + cost_rows, m.time_unit),
    ):
        for component in (level.component(name) for level in (m, m.lower) for name in names):
            if component is not None and component.ctype is not pyo.Expression:
                factor.update((entry, 1 / pyo.value(unit)) for entry in component.values())

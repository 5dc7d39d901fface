"""Builds the MPEC of models/mpec.py over a set of paths, and turns it into a smooth program.

The MPEC is the upper level, subject to the lower level's Karush-Kuhn-Tucker conditions. Here it is
joined together, given an equilibrium as its starting point, and scaled. `RelaxedMpec` then replaces
its complementarity conditions by something that IPOPT can solve.
"""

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

_LEAST_SHARE = 1e-80
"""It stands for a destination share of 0 in the starting point, where its logarithm is needed."""
_PENALTY = 10
"""In the penalty form, each complementarity product costs this divided by √ε."""
_LARGEST_GAIN = 1e3
"""The objective's unit is found from its slopes, which count for at most this times its scale."""


def build_mpec(at: Trial, paths: PathSet | None = None) -> tuple[Any, list[Any]]:
    """Build the single-level Pyomo model, and return it with its decision variables.

    The model has the paths that the equilibrium of `at` uses, and any further `paths`. All its
    variables hold their values at that equilibrium. Its complementarity conditions are not relaxed.
    """
    problem = at.problem
    system = at.equilibrium.system
    problem.upper.refuse_closed_decisions(at.decision, "the MPEC")
    equilibrium = with_paths(problem.lower.statement, at.equilibrium)
    if paths and not problem.is_smooth:
        equilibrium = replace(equilibrium, paths=equilibrium.path_set.union(paths))
    flow_unit = system.flow_scale * len(problem.case.origins) / len(system.path_size)
    units = flow_unit, equilibrium.time_scale
    with PauseGC():
        upper = at.upper_model()
        lower = solvable_model(problem.lower.statement, equilibrium)
        lagrangian = Lagrangian(lower, system, _path_columns(equilibrium), units)
        m = upper.model
        variables = list(m.component_data_objects(pyo.Var))
        with upper.making_room():
            problem.formulation.replacement("single_level")(m, lower.model, lagrangian)
            _refuse_outdated_file(at, m, lagrangian)
            _set_starting_point(m, equilibrium, lower, lagrangian)
            _join_levels(upper, lower)
    return m, [variables[k] for k in problem.upper.decisions]


def _path_columns(equilibrium: Equilibrium) -> sp.csc_array:
    """Return how one unit of flow on each of an equilibrium's paths enters the balances.

    There is a column for each path. The rows are the loads that it adds to, and then the O-D pairs,
    with a negative entry for the one that it serves. Each column is scaled by its pair's
    `path_size`.
    """
    system = equilibrium.system
    paths = equilibrium.path_set
    on_loads = system.arc_load @ paths.incidence(system.arc_load.shape[1])
    on_pairs = sp.csc_array((-np.ones(len(paths)), (paths.pair, np.arange(len(paths)))))
    return sp.vstack([on_loads, on_pairs]) @ sp.diags_array(system.path_size[paths.pair])


def _refuse_outdated_file(at: Trial, m: Any, lagrangian: Lagrangian) -> None:
    """Raise an error if a user's copy of an older models/mpec.py has left out part of the model.

    `m` is the MPEC that the file built for the problem of `at`, and `lagrangian` knows whether the
    file has used it. What may be missing is classes, turns, edited balances, closed pairs,
    alternatives or logit routes.
    """
    system = at.equilibrium.system
    formulation = at.problem.formulation
    has_all_choices = system.is_open.all() and not lagrangian.alternatives
    knows_choices = has_all_choices or hasattr(m, "open_pairs")
    if not lagrangian.was_charged and (system.nonstandard_balances or not knows_choices):
        what = "this model's classes, turns, edited balances, closed pairs or alternatives"
        raise formulation.outdated("single_level", what)
    if at.problem.is_smooth and not hasattr(m, "log_route"):
        raise formulation.outdated("single_level", "logit routes")


def _join_levels(upper: UpperModel, lower: LowerModel) -> None:
    """Equate each variable that both levels have, so that the two models become one.

    A variable that is fixed in the upper level is fixed at the same value in the lower one. Those
    that the model file has already joined in `m.same` are left alone.
    """
    m = upper.model
    if not isinstance(m.component("same"), pyo.ConstraintList):
        m.same = pyo.ConstraintList()
    joined = {id(v) for row in m.same.values() for v in variables_in(row.body)}
    responses = [*lower.responses, *(m.pair_cost[pair] for pair in m.pairs)]
    for shared, below in ((upper.inputs, lower.inputs), (upper.responses, responses)):
        for above, position in shared:
            if id(above) in joined:
                continue
            if above.fixed:
                below[position].fix(above.value)
                continue
            if below is lower.inputs:
                below[position].unfix()
                below[position].domain = pyo.Reals
                below[position].bounds = None, None
            m.same.add(above == below[position])


def solvable_model(statement: Statement, equilibrium: Equilibrium) -> LowerModel:
    """Build the lower-level model at an equilibrium, in a form fit for an interior-point solver.

    A load that no path and no choice adds to would lie on its bound of 0, which leaves no interior.
    It loses that bound, and is fixed unless an input adds to it.
    """
    lower = model_at(statement, equilibrium)
    system = equilibrium.system
    used = np.bincount(equilibrium.path_set.arcs, minlength=system.arc_load.shape[1])
    is_fed = abs(system.arc_load) @ used + np.diff(system.direct_load.by_unknowns.indptr) > 0
    is_given = np.diff(system.direct_load.by_inputs.indptr) > 0
    is_fed[system.closed_loads] = is_given[system.closed_loads] = False
    balances = lower.balances[-len(lower.loads) :]
    for k in np.flatnonzero(~is_fed).tolist():
        lower.loads[k].domain = pyo.Reals
        lower.loads[k].fixed = not is_given[k]
        if not is_given[k]:
            balances[k].deactivate()
    return lower


def load_costs(m: Any) -> list[Any]:
    """Return the MPEC's variables for the costs of links, parking and other loads, by load."""
    parts = (m.component(name) or {} for name in ("link_cost", "parking_cost", "other_cost"))
    return [cost for part in parts for cost in part.values()]


def _set_starting_point(m: Any, at: Equilibrium, lower: LowerModel, lagrangian: Lagrangian) -> None:
    """Set the MPEC's flows, costs, log shares and multipliers to their values at an equilibrium.

    `m` is the MPEC, `lower` the lower-level model inside it, and `lagrangian` lists the choices and
    side constraints that have optimality conditions.
    """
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
    set_values(logs, np.log(np.maximum(at.shares[system.is_open], _LEAST_SHARE)))
    if lagrangian.has_logit_routes:
        set_values(list(m.log_route.values()), np.log(np.maximum(at.path_set.share, NO_LOAD)))
        for pair, cost in m.routed_cost.items():
            # Its equation is linear in it, so the residual at 0 gives its value.
            cost.value = 0.0
            cost.value = -number(m.price_routed[pair].body)
    duals = dict(zip(map(id, lower.side_rows), at.duals.tolist(), strict=True))
    for k, limit in enumerate(lagrangian.added_limits):
        dual = limit.sign * duals[id(limit.constraint)]
        m.added_dual[k].value = dual if limit.is_equation else max(dual, 0.0)
    # Likewise, the residual of any one choice at λ = 0 gives the λ of its choice set.
    set_values(list(m.origin_cost.values()), np.zeros(len(m.origin_cost)))
    sets, first = np.unique(system.set_of[system.is_open], return_index=True)
    costs = [number(rows[k].body) * system.size[system.is_open][k] for k in first]
    set_values([m.origin_cost[lower.choice_sets[k]] for k in sets], np.nan_to_num(costs))


class RelaxedMpec:
    """The MPEC as a smooth nonlinear program, with each condition 0 ≤ a ⊥ b ≥ 0 relaxed by some ε.

    It is built over `paths`, and starts at the point `at`. The `form` "smoothed" asks for a b = ε,
    by the Fischer-Burmeister function. "penalty" charges 10 a b / √ε in the objective. Any other,
    such as "scholtes", asks for a b ≤ ε. The program is compiled once, and ε can change from solve
    to solve.
    """

    def __init__(self, at: Trial, paths: PathSet, form: str) -> None:
        m, decisions = build_mpec(at, paths)
        self.model = m
        with PauseGC():
            products = smooth(m) if form == "smoothed" else relax(m)
            (objective,) = m.component_data_objects(pyo.Objective, active=True)
            unit = _objective_unit(at, pyo.value(m.flow_unit))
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
        """Return the program for IPOPT at a relaxation ε, to be solved from the stored values.

        With `duals`, the multipliers of an earlier solve, it is a warm start.
        """
        self.model.mpec_bound.value = relaxation
        self.model.complementarity_cost.value = _PENALTY / relaxation**0.5
        self._program.row_upper[self._products] = relaxation
        return Problem.of(self._program, duals)

    @property
    def is_defined(self) -> bool:
        """Whether every constraint has a finite value at the variables' stored values."""
        return bool(np.isfinite(self._program.body(self._program.read())).all())

    def store(self, values: Floats) -> None:
        """Write a solver's solution into the model's variables, as the start of the next solve."""
        self._program.write(values)

    @property
    def decision(self) -> Floats:
        """The upper level's decisions in the last solution stored, or else at the start."""
        return self._program.read()[self._decisions]

    @property
    def cost(self) -> Floats:
        """The cost of each load (links, parking and others) in the last solution stored."""
        return self._program.read()[self._costs]


def _objective_unit(at: Trial, flow_unit: float) -> float:
    """Return a unit for scaling the MPEC's objective: about what `flow_unit` more trips add to it.

    It is estimated from the objective's steepest scaled slope at the point `at`.
    """
    upper = at.problem.upper
    largest_gain = float(np.abs(at.gradient * upper.scale).max())
    gain = min(largest_gain, _LARGEST_GAIN * at.objective_scale) or 1.0
    return gain * flow_unit / upper.flow_scale


def scale_model(m: Any, objective: Any, objective_unit: float) -> None:
    """Give the MPEC scaling factors that bring its flows, costs and objective to about 1.

    The solvers' tolerances and IPOPT's regularisation rely on that. The factors are put in the
    suffix `m.scaling_factor`, and that of the Pyomo `objective` is 1 / `objective_unit`.
    """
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

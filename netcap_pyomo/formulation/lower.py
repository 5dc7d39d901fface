"""Builds the lower-level Pyomo model from the model files, and sorts its variables by role."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import pyomo.environ as pyo

from netcap_pyomo.arrays import Bools
from netcap_pyomo.case import Case
from netcap_pyomo.errors import ModelError
from netcap_pyomo.formulation.cache import are_bundled
from netcap_pyomo.formulation.contract import (
    entries,
    require_valid_sizes,
    size_variables,
    sizes_in_case,
)
from netcap_pyomo.formulation.facilities import FACILITIES
from netcap_pyomo.formulation.files import Formulation
from netcap_pyomo.formulation.guard import Guard
from netcap_pyomo.formulation.modes import car_only_notices, count_other_modes
from netcap_pyomo.formulation.records import Route
from netcap_pyomo.formulation.standard_form import BalanceRewriter, Role
from netcap_pyomo.formulation.time_unit import in_time_units
from netcap_pyomo.nlp.components import bounds_to_constraints, building, stored_in
from netcap_pyomo.nlp.integrals import derive_integrals, integrands
from netcap_pyomo.nlp.program import refuse_unsupported
from netcap_pyomo.nlp.terms import in_logarithms, linear_terms, summands, variables_in


class LowerModel:
    """The lower-level Pyomo model over given paths, with lists of its variables and constraints.

    The lists are in the order of the solvers' arrays. The fixed variables are the `inputs`. The
    free ones are the `loads` (such as link flows), the `choices` (such as variable trips), the
    `path_flows`, and the `extras`, which are any others that a model file adds. The `balances` are
    the conservation equations of the origins, the OD pairs and the loads, in that order. The
    `side_rows` are all other constraints, except those that close a choice or a link. With logit
    routes, the `routed` variables add up the paths of each pair that has several.
    """

    def __init__(
        self,
        formulation: Formulation,
        case: Case,
        paths: Sequence[Route],
        guarded: bool = False,
        lenient: bool = False,
    ) -> None:
        """Build the model over `paths`, apply the users' edits, and check that it can be solved.

        If `guarded`, warnings of edits that have no effect are kept in `unreached`. If `lenient`, a
        file's `amend_lower` that fails is passed over.
        """
        self.case = case
        self.routes = paths
        is_bundled = are_bundled(formulation.lower_files)
        with building():
            self.model = m = _unamended_model(formulation, case, paths)
            guard = Guard(m, formulation, "lower") if guarded else None
            if guard and (stock := formulation.replaced("lower_level")):
                guard.compare_with(stock.call("lower_level", case, []))
            stock_rows = {}
            if are_bundled(formulation.lower_files[:1]):
                stock_rows = {row: row.expr for row in m.component_data_objects(pyo.Constraint)}
            self._amend(formulation, lenient)

            self._find_inputs()
            refuse_unsupported(m)
            (self.objective,) = m.component_data_objects(pyo.Objective, active=True)
            self.unreached = guard.unreached(integrands(m)) if guard else {}
            self._find_flows()
            edited = [k for k, r in enumerate(self.balances) if stock_rows.get(r) is not r.expr]
            self.has_own_balances = bool(edited) and not is_bundled
            """Whether a user's file wrote a balance, so that nothing is known of its form."""
            self._sort_added_variables(edited)
            self.input_values = np.array([v.value for v in self.inputs], dtype=float)
            """The values that the model files give the inputs."""
            self._reopen_facilities()
            if guard and not is_bundled:
                self.unreached |= car_only_notices(m, self.objective)
            self.integrands = derive_integrals(m)
            self.objective_unit = in_time_units(m, self.objective, self.integrands)
            """What the objective was divided by, to be in units of time."""

    @property
    def responses(self) -> list[Any]:
        """The variables that the equilibrium determines, other than the flows of paths.

        They are the loads, the destination and mode choices, and the model files' other variables.
        """
        return [*self.loads, *self.choices, *self.extras]

    def require_link_terms(self) -> None:
        """Raise ModelError for a term or constraint that the solvers cannot price or enforce.

        Unless routes are chosen by logit, only the flow conservation equations may hold path flows.
        In any model, an added constraint must hold a free variable.
        """
        if not self.case.routes.is_logit:
            path_flows = set(map(id, self.path_flows))
            costs = (cost for cost, _ in self.integrands.values())
            for component in (*self.side_rows, self.objective, *costs):
                if not path_flows.isdisjoint(map(id, variables_in(component.expr))):
                    raise ModelError(
                        f"{component.name} uses m.path_flow. Paths are generated as the solve goes "
                        "on, and shortest paths can price only what is written in loads and trips. "
                        "Logit routes (routes.dispersion) can take terms in paths."
                    )
        for row in self.side_rows:
            if not variables_in(row.body):
                raise ModelError(
                    f"{row.name} holds nothing that travellers choose. Move it to amend_upper."
                )

    def _amend(self, formulation: Formulation, lenient: bool) -> None:
        """Run each model file's `amend_lower`, and note the OD pairs whose route entropy changed.

        If `lenient`, one that fails is passed over.
        """
        m = self.model
        before = stored_in(m.component("route_entropy") or {})
        formulation.amend("amend_lower", m, self.case, lenient)
        after = stored_in(m.component("route_entropy") or {})
        self.amended_entropies = {pair for pair in before if after[pair] is not before[pair]}

    def _variables(self, name: str, indices: Sequence[Any]) -> list[Any]:
        """Return the entries at `indices` of the model's variable `name`, which must exist."""
        return entries(self.model, pyo.Var, name, indices)

    def _constraints(self, name: str, indices: Sequence[Any]) -> list[Any]:
        """Return the entries at `indices` of the model's constraint `name`, which must exist."""
        return entries(self.model, pyo.Constraint, name, indices)

    def _find_inputs(self) -> None:
        """Store the productions, prices, capacities and demand multiplier in `self.inputs`.

        Raises ModelError if a model file has freed one, has set a production or the multiplier, or
        has given a facility an invalid capacity.
        """
        case = self.case
        production = self._variables("production", case.origins)
        (multiplier,) = self._variables("multiplier", [None])
        sizes = size_variables(self.model, case)
        self.inputs = [*production, *self._variables("price", case.zones.ids), *sizes, multiplier]
        for entry in self.inputs:
            if not entry.fixed:
                raise ModelError(
                    f"{entry.name} cannot be freed at this level. Free it in amend_upper instead."
                )
        for entry, stock_value in (*((o, 0) for o in production), (multiplier, 1)):
            if entry.value != stock_value:
                raise ModelError(
                    f"{entry.name} is given to the lower level, so a value set there would be "
                    "ignored. Set it in amend_upper, or in the case."
                )
        require_valid_sizes(self.model, case)

    def _reopen_facilities(self) -> None:
        """Reset capacities and spaces of 0 to the case's values, since costs divide by them.

        The model is read with everything open. What is closed is decided for each solve.
        """
        variables = size_variables(self.model, self.case)
        for variable, size in zip(variables, sizes_in_case(self.case).tolist(), strict=True):
            if variable.value == 0:
                variable.set_value(size, skip_validation=True)

    def _find_flows(self) -> None:
        """Store the model's standard flow and trip variables, and their conservation equations.

        This sets `loads`, `path_flows`, `choices`, `choice_sets` and `balances`, and for logit
        routes the pairs' totals, `routed`, with their equations.
        """
        case = self.case
        pairs = case.travellers.ids
        classes = [vehicles.name for vehicles in case.classes]
        kinds_of_load = [(kind.load, kind.balance, kind.ids(case)) for kind in FACILITIES]
        for load, balance, ids in kinds_of_load[:2]:  # Links and car parks have loads by class.
            kinds_of_load.append((f"class_{load}", f"class_{balance}", [*product(ids, classes)]))
        self.loads = [v for load, _, ids in kinds_of_load for v in self._variables(load, ids)]
        self.path_flows = self._variables("path_flow", range(len(self.routes)))
        self.choices = self._variables("trips", pairs)

        with_several_routes = []
        if case.routes.is_logit:
            with_several_routes = list(self.model.component("routed") or ())
        self.routed = self._variables("routed", with_several_routes)
        self.routed_rows = self._constraints("routed_balance", with_several_routes)

        self.choice_sets = list(case.travellers.shares)
        self.balances = self._constraints("production_balance", self.choice_sets)
        self.balances += self._constraints("pair_balance", pairs)
        for _, balance, ids in kinds_of_load:
            self.balances += self._constraints(balance, ids)

    def _sort_added_variables(self, edited: list[int]) -> None:
        """Sort the variables that model files added into `choices`, `inputs` and other `extras`.

        This also notes which flows are closed, rewrites the conservation equations at the positions
        `edited` into standard form, turns bounds into constraints, and lists the other constraints
        in `side_rows`. Raises ModelError for a flow fixed above 0, or an input with no value.
        """
        m = self.model
        stock = (*self.inputs, *self.loads, *self.path_flows, *self.routed, *self.choices)
        stock_ids = set(map(id, stock))
        added = [v for v in m.component_data_objects(pyo.Var) if id(v) not in stock_ids]
        set_of = self._find_choices(added)
        modes = self.choices[len(self.case.travellers.ids) :]
        self.unreached |= count_other_modes(m, modes, [self.balances[set_of[id(v)]] for v in modes])

        self.inputs += [v for v in added if v.fixed and id(v) not in set_of]
        for entry in self.inputs:
            if entry.value is None:
                raise ModelError(
                    f"{entry.name} is fixed without a value. Give it one, as in fix(0)."
                )
        is_closed = self._find_closed([*self.loads, *self.choices])
        self.is_closed = is_closed[: len(self.loads)]
        """By load: whether the model keeps it at 0."""
        self.is_open = ~is_closed[len(self.loads) :]
        """By choice: whether the model lets it be above 0."""
        flows = [*self.loads, *self.choices, *self.path_flows, *self.routed]
        for entry in flows:
            if entry.fixed:
                raise ModelError(
                    f"{entry.name} cannot be fixed at this level, other than at 0 to close it. Add "
                    "a constraint instead."
                )

        free = [v for v in added if not v.fixed and id(v) not in set_of]
        auxiliary = self._rewrite_balances(edited, free, set_of) if edited else []
        self.extras = self._used_among(free, [self.balances[k] for k in edited]) + auxiliary
        self._turn_bounds_into_rows(flows)
        self.side_rows = self._other_rows()

    def _find_choices(self, added: list[Any]) -> dict[int, int]:
        """Append to `choices` those `added` variables that are alternatives to the trips by car.

        Such a variable takes a part of a production, and the objective takes its logarithm, as a
        logit's does. Returns, by the id of every choice, the position of its production balance,
        which is also kept in `set_of`. Raises ModelError for a choice that is in none.
        """
        trips = set(map(id, self.choices))
        set_of: dict[int, int] = {}
        for choice_set, row in enumerate(self.balances[: len(self.choice_sets)]):
            terms = [(factor, id(term)) for factor, term in summands(row.body) if factor]
            side_of_trips = sum(factor for factor, key in terms if key in trips)
            for factor, key in terms:
                if factor * side_of_trips > 0:
                    set_of.setdefault(key, choice_set)
        candidates = [v for v in added if id(v) in set_of]
        if candidates:
            logarithmic = in_logarithms(self.objective.expr)
            chosen = (v for v in candidates if id(v) in logarithmic)
            self.choices += [v for v in chosen if not (v.fixed and v.value)]
        for entry in self.choices:
            if id(entry) not in set_of:
                raise ModelError(
                    f"{entry.name} takes no part of any production. Keep it in production_balance, "
                    "times a positive number at most; to close it, fix it at 0."
                )
        self.set_of = np.array([set_of[id(v)] for v in self.choices], dtype=np.int64)
        return {id(v): set_of[id(v)] for v in self.choices}

    def _rewrite_balances(
        self, edited: list[int], extras: list[Any], set_of: dict[int, int]
    ) -> list[Any]:
        """Make the conservation equations at the positions `edited` linear, as the solvers need.

        Returns the auxiliary variables that now stand for the terms taken out. `extras` are the
        free variables, other than choices, that model files added. `set_of` gives the position of
        each choice's production balance, by the choice's id.
        """
        by_role: dict[Role, list[Any]] = {
            "load": self.loads,
            "path": self.path_flows,
            "extra": extras,
            "routed": self.routed,
        }
        role = {id(v): name for name, variables in by_role.items() for v in variables}
        rewriter = BalanceRewriter(self.model, role, set_of)
        first_pair = len(self.choice_sets)
        first_load = first_pair + len(self.case.travellers.ids)
        auxiliary = []
        for position in edited:
            row = self.balances[position]
            if position < first_pair:
                auxiliary += rewriter.production_balance(row, position)
            elif position < first_load:
                auxiliary += rewriter.pair_balance(row)
            else:
                auxiliary += rewriter.load_balance(row, self.loads[position - first_load])
        return auxiliary

    def _turn_bounds_into_rows(self, flows: list[Any]) -> None:
        """Replace the bounds on `flows` and on users' added free variables by constraints.

        Constraints get multipliers. A flow's lower bound of 0 holds by construction, and needs
        none.
        """
        bounded = [v for v in flows if v.bounds != (0, None)]
        for entry in bounded:
            if (entry.lb or 0) <= 0:
                entry.domain = pyo.Reals
                entry.lb = None
        bounds_to_constraints(self.model, [*bounded, *self.extras])
        for entry in bounded:
            entry.domain = pyo.NonNegativeReals

    def _other_rows(self) -> list[Any]:
        """Return the model's active constraints other than its flow conservation equations."""
        balances = set(map(id, (*self.balances, *self.routed_rows)))
        rows = self.model.component_data_objects(pyo.Constraint, active=True)
        return [row for row in rows if id(row) not in balances]

    def _used_among(self, variables: list[Any], edited_balances: list[Any]) -> list[Any]:
        """Return those `variables` that the objective, a cost or a user's constraint holds.

        `edited_balances` are the flow conservation equations that count as a user's.
        """
        if not variables:
            return []
        costs = [cost for cost, _ in integrands(self.model).values()]
        bodies = [row.body for row in (*self._other_rows(), *edited_balances)]
        expressions = self.objective.expr, *costs, *bodies
        used = {id(v) for expression in expressions for v in variables_in(expression)}
        return [v for v in variables if id(v) in used]

    def _find_closed(self, flows: list[Any]) -> Bools:
        """Tell for each flow whether it is fixed at 0, or kept there by a bound or a constraint.

        Such a flow is then unfixed, and its upper bound or constraint removed, since the solvers
        keep it at 0. Raises ModelError if it also has a positive lower bound.
        """
        closed = {id(v) for v in flows if (v.value == 0 if v.fixed else v.ub == 0)}
        flow_ids = set(map(id, flows))
        for row in self._other_rows():
            terms, constant = linear_terms(row.body) or ({}, 0.0)
            is_positive = {coefficient > 0 for coefficient in terms.values()}
            bound = row.ub if True in is_positive else row.lb
            if len(is_positive) == 1 and constant == bound and terms.keys() <= flow_ids:
                closed |= terms.keys()
                row.deactivate()
        for entry in (v for v in flows if id(v) in closed):
            if (entry.lb or 0) > 0:
                raise ModelError(f"{entry.name} is closed, and also bounded above 0.")
            entry.unfix()
            entry.setub(None)
        return np.array([id(v) in closed for v in flows])


def _unamended_model(formulation: Formulation, case: Case, paths: Sequence[Route]) -> Any:
    """Build the lower-level Pyomo model over `paths`, before any `amend_lower` has edited it.

    Raises ModelError if it lacks a feature that the case uses, such as turns, as a copy of the
    model file from an earlier release may.
    """
    m = formulation.replacement("lower_level")(case, paths)
    if not isinstance(m, pyo.ConcreteModel):
        raise ModelError("lower_level must return the ConcreteModel that it builds.")
    for name, is_used, feature in (
        ("classes", case.classes, "vehicle classes"),
        ("turns", case.network.open_turns, "turns (network.turns = false ignores them)"),
        ("route_entropy", case.routes.is_logit, "logit routes"),
        ("conical_links", case.network.conical.any(), "links with a conical delay"),
    ):
        if is_used and not hasattr(m, name):
            raise formulation.outdated("lower_level", f"this case's {feature}")
    return m

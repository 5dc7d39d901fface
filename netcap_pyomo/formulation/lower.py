"""The live lower-level Pyomo model, amended, with its variables sorted by their roles."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import pyomo.environ as pyo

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
from netcap_pyomo.formulation.time_unit import in_time_units
from netcap_pyomo.nlp.components import bounds_to_constraints, building, stored_in
from netcap_pyomo.nlp.integrals import derive_integrals, integrands
from netcap_pyomo.nlp.program import refuse_unsupported
from netcap_pyomo.nlp.terms import in_logarithms, linear_terms, summands, variables_in


class LowerModel:
    """The model over some paths. Its variables are in the order of the flow system.

    The fixed ones are the `inputs`, and the free ones are the `loads`, `choices` and `extras`.
    The `balances` are those of the choice sets, the pairs and the loads. The `side_rows` are all
    other constraints, but for those that close a choice or a link. With logit routes, the `routed`
    variables and their rows add up the paths of each pair that has several.
    """

    def __init__(
        self,
        formulation: Formulation,
        case: Case,
        paths: Sequence[Route],
        guarded: bool = False,
        lenient: bool = False,
    ) -> None:
        """If `lenient`, an amendment that fails is passed over."""
        self.case, self.routes = case, paths
        with building():
            self.model = m = formulation.replacement("lower_level")(case, paths)
            if not isinstance(m, pyo.ConcreteModel):
                raise ModelError("lower_level must return the ConcreteModel that it builds.")
            _require_features(m, case, formulation)
            guard = Guard(m, formulation, "lower") if guarded else None
            if guard and (stock := formulation.replaced("lower_level")):
                guard.compare_with(stock.call("lower_level", case, []))
            is_stock = are_bundled(formulation.lower_files[:1])
            built = {row: row.expr for row in m.component_data_objects(pyo.Constraint) if is_stock}
            entropies = stored_in(m.component("route_entropy") or {})
            formulation.amend("amend_lower", m, case, lenient)
            amended = stored_in(m.component("route_entropy") or {})
            self.amended_entropies = {w for w, own in entropies.items() if amended[w] is not own}
            self._find_inputs()
            refuse_unsupported(m)
            (self.objective,) = m.component_data_objects(pyo.Objective, active=True)
            self.unreached = guard.unreached(integrands(m)) if guard else {}
            self._find_flows(len(paths))
            edited = [k for k, row in enumerate(self.balances) if built.get(row) is not row.expr]
            self.has_own_balances = bool(edited) and not are_bundled(formulation.lower_files)
            """Whether a user's file wrote a balance, so that nothing is known of its form."""
            self._sort_unknowns(edited)
            self.input_values = np.array([v.value for v in self.inputs], dtype=float)
            """The values that the model files give the inputs."""
            self._reopen_facilities()
            if guard and not are_bundled(formulation.lower_files):
                self.unreached |= car_only_notices(m, self.objective)
            self.integrands = derive_integrals(m)
            self.objective_unit = in_time_units(m, self.objective, self.integrands)
            """What the objective was divided by, to be in units of time."""

    @property
    def responses(self) -> list[Any]:
        return [*self.loads, *self.choices, *self.extras]

    def require_link_terms(self) -> None:
        """Outside the balances, shortest paths may show only through the loads."""
        path_flows = set(map(id, self.path_flows))
        costs = (cost for cost, _ in self.integrands.values())
        for root in () if self.case.routes.is_logit else (*self.side_rows, self.objective, *costs):
            if path_flows.intersection(map(id, variables_in(root.expr))):
                raise ModelError(
                    f"{root.name} uses m.path_flow. Paths are generated as the solve goes on, and "
                    "shortest paths can price only what is written in loads and trips. Logit "
                    "routes (routes.dispersion) can take terms in paths."
                )
        for row in (row for row in self.side_rows if not variables_in(row.body)):
            raise ModelError(
                f"{row.name} holds nothing that travellers choose. Move it to amend_upper."
            )

    def _variables(self, name: str, indices: Sequence[Any]) -> list[Any]:
        return entries(self.model, pyo.Var, name, indices)

    def _find_inputs(self) -> None:
        case = self.case
        production = self._variables("production", case.origins)
        multiplier = self._variables("multiplier", [None])
        sizes = size_variables(self.model, case)
        self.inputs = [*production, *self._variables("price", case.zones.ids), *sizes, *multiplier]
        for entry in (v for v in self.inputs if not v.fixed):
            raise ModelError(
                f"{entry.name} cannot be freed at this level. Free it in amend_upper instead."
            )
        for entry, usual in (*((o, 0) for o in production), (multiplier[0], 1)):
            if entry.value != usual:
                raise ModelError(
                    f"{entry.name} is given to the lower level, so a value set there would be "
                    "ignored. Set it in amend_upper, or in the case."
                )
        require_valid_sizes(self.model, case)

    def _reopen_facilities(self) -> None:
        """Put the case's sizes in place of sizes of 0, by which the costs would divide.

        The model is read with everything open. What is closed is decided for each solve.
        """
        variables = size_variables(self.model, self.case)
        for variable, size in zip(variables, sizes_in_case(self.case).tolist(), strict=True):
            if variable.value == 0:
                variable.set_value(size, skip_validation=True)

    def _find_flows(self, paths: int) -> None:
        case, pairs = self.case, self.case.travellers.ids
        names = [vehicles.name for vehicles in case.classes]
        self.choice_sets = list(case.travellers.shares)
        loads = [(kind.load, kind.balance, kind.ids(case)) for kind in FACILITIES]
        loads += [(f"class_{x}", f"class_{y}", [*product(ids, names)]) for x, y, ids in loads[:2]]
        self.loads = [v for name, _, ids in loads for v in self._variables(name, ids)]
        self.path_flows = self._variables("path_flow", range(paths))
        self.choices = self._variables("trips", pairs)
        several = list(self.model.component("routed") or ()) if case.routes.is_logit else []
        self.routed = self._variables("routed", several)
        self.routed_rows = entries(self.model, pyo.Constraint, "routed_balance", several)
        rows: list[Any] = [("production_balance", self.choice_sets), ("pair_balance", pairs)]
        rows += [(name, ids) for _, name, ids in loads]
        self.balances = [
            r for name, ids in rows for r in entries(self.model, pyo.Constraint, name, ids)
        ]

    def _sort_unknowns(self, edited: list[int]) -> None:
        m = self.model
        known = set(
            map(id, (*self.inputs, *self.loads, *self.path_flows, *self.routed, *self.choices))
        )
        added = [v for v in m.component_data_objects(pyo.Var) if id(v) not in known]
        owners = self._find_choices(added)
        modes = self.choices[len(self.case.travellers.ids) :]
        self.unreached |= count_other_modes(m, modes, [self.balances[owners[id(v)]] for v in modes])
        self.inputs += [v for v in added if v.fixed and id(v) not in owners]
        for entry in (v for v in self.inputs if v.value is None):
            raise ModelError(f"{entry.name} is fixed without a value. Give it one, as in fix(0).")
        closed = self._close([*self.loads, *self.choices])
        self.is_closed, self.is_open = closed[: len(self.loads)], ~closed[len(self.loads) :]
        """By load, whether it is held at 0; and by choice, whether it is not."""
        flows = [*self.loads, *self.choices, *self.path_flows, *self.routed]
        for entry in (v for v in flows if v.fixed):
            raise ModelError(
                f"{entry.name} cannot be fixed at this level, other than at 0 to close it. Add a "
                "constraint instead."
            )
        free = [v for v in added if not v.fixed and id(v) not in owners]
        roles = {"load": self.loads, "path": self.path_flows, "extra": free, "routed": self.routed}
        role = {id(v): name for name, variables in roles.items() if edited for v in variables}
        lifted = [v for row in edited for v in self._restate(row, role, owners)]

        # A flow's lower bound of 0 holds by construction, and needs no multiplier.
        bounded = [v for v in flows if v.bounds != (0, None)]
        for entry in (v for v in bounded if (v.lb or 0) <= 0):
            entry.domain, entry.lb = pyo.Reals, None
        rows = [*self._other_rows(), *(self.balances[row] for row in edited)]
        used = self._used(rows) if free else set()
        self.extras = [v for v in free if id(v) in used] + lifted
        bounds_to_constraints(m, [*bounded, *self.extras])
        for entry in bounded:
            entry.domain = pyo.NonNegativeReals
        self.side_rows = self._other_rows()

    def _find_choices(self, added: list[Any]) -> dict[int, int]:
        """Return each choice's set, by its id: the first production balance that it takes from.

        An added variable is a choice if the objective takes its logarithm, as a logit's does.
        """
        trips, candidates = set(map(id, self.choices)), set(map(id, added))
        owners: dict[int, int] = {}
        for number, row in enumerate(self.balances[: len(self.choice_sets)]):
            terms = [(factor, id(term)) for factor, term in summands(row.body) if factor]
            side = sum(factor for factor, key in terms if key in trips)
            for key in (key for factor, key in terms if factor * side > 0):
                owners.setdefault(key, number)
        logarithmic = in_logarithms(self.objective.expr) if candidates & owners.keys() else set()
        chosen = logarithmic & owners.keys()
        self.choices += [v for v in added if id(v) in chosen and not (v.fixed and v.value)]
        for entry in (v for v in self.choices if id(v) not in owners):
            raise ModelError(
                f"{entry.name} takes no part of any production. Keep it in production_balance, "
                "times a positive number at most; to close it, fix it at 0."
            )
        self.set_of = np.array([owners[id(v)] for v in self.choices], dtype=np.int64)
        return {id(v): owners[id(v)] for v in self.choices}

    def _restate(self, number: int, role: dict[int, str], owners: dict[int, int]) -> list[Any]:
        """Put an edited balance into the form of the flow system, and return any extra it needs.

        Terms that the form has no place for, such as a load in a production balance or a product
        of variables, become one extra, which a side row ties to them. And where an extra can take
        from a demand or a load, a side row keeps that from going below 0.
        """
        m, row, sets = self.model, self.balances[number], len(self.choice_sets)
        if not row.equality:
            raise ModelError(f"{row.name} must be an equation. Add a variable for its slack.")
        load = number - sets - len(self.case.travellers.ids)
        kept, odd, has_extras, paths = [], [], False, 0.0
        for factor, term in [*summands(row.body), (-row.ub, None)]:
            kind = role.get(id(term))
            is_foreign = kind == "routed" or (
                number < sets and owners.get(id(term), number) != number
            )
            if term is None:
                kept.append((factor, 1.0))
            elif not term.is_variable_type() or is_foreign or (kind == "load" and load < 0):
                odd += [factor * term] * bool(factor)
            else:
                kept.append((factor, term))
                has_extras |= kind == "extra"
                paths = factor if kind == "path" else paths
        lifted = []
        if odd:
            if m.component("term_of") is None:
                m.term_of, m.term_in = pyo.Var(pyo.Any, dense=False), pyo.Constraint(pyo.Any)
            lifted = [m.term_of[row.name]]
            lifted[0].value, m.term_in[row.name] = 0.0, lifted[0] == sum(odd)
            kept.append((1.0, lifted[0]))
        # Pyomo swaps the sides of some equations by their types, and so by the number of paths.
        own = sum(x for x, term in kept if term is self.loads[load]) if load >= 0 else paths
        kept = [(factor if own >= 0 else -factor, term) for factor, term in kept]
        if odd or own < 0:
            row.set_value(sum(factor * term for factor, term in kept) == 0)
        if has_extras and number >= sets:
            if m.component("not_negative") is None:
                m.not_negative = pyo.Constraint(pyo.Any)
            rest = sum(factor * term for factor, term in kept if role.get(id(term)) != "path")
            m.not_negative[row.name] = (self.loads[load] if load >= 0 else -rest) >= 0
        return lifted

    def _other_rows(self) -> list[Any]:
        balances = set(map(id, (*self.balances, *self.routed_rows)))
        rows = self.model.component_data_objects(pyo.Constraint, active=True)
        return [row for row in rows if id(row) not in balances]

    def _used(self, rows: list[Any]) -> set[int]:
        costs = [cost for cost, _ in integrands(self.model).values()]
        roots = self.objective.expr, *costs, *(row.body for row in rows)
        return {id(v) for root in roots for v in variables_in(root)}

    def _close(self, flows: list[Any]) -> np.ndarray:
        """By flow: whether it is fixed at 0, or a bound or a row leaves it no room. It is freed."""
        closed = {id(v) for v in flows if (v.value == 0 if v.fixed else v.ub == 0)}
        known = set(map(id, flows))
        for row in self._other_rows():
            terms, constant = linear_terms(row.body) or ({}, 0.0)
            signs = {coefficient > 0 for coefficient in terms.values()}
            closes = len(signs) == 1 and constant == (row.ub if True in signs else row.lb)
            if closes and terms.keys() <= known:
                closed |= terms.keys()
                row.deactivate()
        for entry in (v for v in flows if id(v) in closed):
            if (entry.lb or 0) > 0:
                raise ModelError(f"{entry.name} is closed, and also bounded above 0.")
            entry.unfix()
            entry.setub(None)
        return np.array([id(v) in closed for v in flows])


def _require_features(m: Any, case: Case, formulation: Formulation) -> None:
    """A model file that predates something in the case would drop it without a word."""
    for name, is_used, what in (
        ("classes", case.classes, "vehicle classes"),
        ("turns", case.network.open_turns, "turns (network.turns = false ignores them)"),
        ("route_entropy", case.routes.is_logit, "logit routes"),
        ("conical_links", case.network.conical.any(), "links with a conical delay"),
    ):
        if is_used and not hasattr(m, name):
            raise formulation.outdated("lower_level", f"this case's {what}")

"""The lower level's Lagrangian, differentiated symbolically for the single-level form."""

from collections import defaultdict
from math import isclose, log
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp
from pyomo.common.collections import ComponentMap
from pyomo.core.expr import replace_expressions

from netcap_pyomo.case import Label
from netcap_pyomo.formulation.costs import NO_LOAD
from netcap_pyomo.formulation.lower import LowerModel
from netcap_pyomo.formulation.system import FlowSystem
from netcap_pyomo.nlp.evaluation import number, temporary_values
from netcap_pyomo.nlp.optimality import linear_sums, sides_of, symbolic_slopes
from netcap_pyomo.nlp.terms import additive_terms, variables_in


class Alternative(NamedTuple):
    """A choice other than a pair's trips, with the index of its production balance."""

    origin: Label
    trips: Any


class Lagrangian:
    """It is made while productions, prices and the like are still fixed, so they count as data.

    `on_paths` holds the paths' columns of the flow system: what each loads, and then its pair.
    """

    def __init__(
        self,
        lower: LowerModel,
        system: FlowSystem,
        on_paths: sp.csc_array,
        units: tuple[float, float],
    ) -> None:
        self._lower, self._system, self._on_paths = lower, system, on_paths
        self.flow_unit, self.time_unit = units
        self.loads, self.choice_sets, pairs = lower.loads, lower.choice_sets, system.commodities.ids
        self.added_limits = [limit for row in lower.side_rows for limit in sides_of(row)]
        self.added_variables = lower.extras
        opened = np.flatnonzero(system.is_open).tolist()
        self.open_pairs = [pairs[k] for k in opened if k < len(pairs)]
        self.alternatives = [
            Alternative(self.choice_sets[system.set_of[k]], lower.choices[k])
            for k in opened[len(self.open_pairs) :]
        ]
        self.has_logit_routes = lower.case.routes.is_logit
        self.was_charged = False
        """Whether the MPEC has asked for `charges`, as it must if a balance is edited."""
        self._choice = {id(lower.choices[k]): k for k in opened}
        self._origin = {key: int(system.set_of[k]) for key, k in self._choice.items()}
        for closed in (q for q in lower.choices if id(q) not in self._origin):
            closed.fix(NO_LOAD)

        self._pair_of = {
            id(f): route.pair for f, route in zip(lower.path_flows, lower.routes, strict=True)
        }
        self._pair_of |= {id(total): total.index() for total in lower.routed}
        self._unknowns = [*lower.choices, *lower.extras]
        self._parts: list[tuple[Any, Any]] = []
        for factor, term in additive_terms(lower.objective.expr, lower.integrands):
            if id(term) in lower.integrands:
                cost, variable = lower.integrands[id(term)]
                self._parts.append((variable, factor * cost))
            else:
                self._parts += [(v, factor * slope) for v, slope in symbolic_slopes(term)]
        self._limit_slopes = [symbolic_slopes(limit.excess) for limit in self.added_limits]

    def charges(self, load_cost: list[Any], pair_cost: Any, set_cost: Any) -> ComponentMap:
        """By unknown and by path: its column of the flow system, times the costs.

        That is what it loads and demands, less what it takes from a supply or gives to a demand.
        """
        lower, system, self.was_charged = self._lower, self._system, True
        sets, choices = len(self.choice_sets), np.arange(len(system.size))
        taken = sp.csr_array(
            (1 / system.size, (system.set_of, choices)), system.supply.by_unknowns.shape
        )
        supply = system.supply.by_unknowns - taken
        maps = system.direct_load.by_unknowns, system.demand.by_unknowns, supply
        on_paths = sp.vstack([self._on_paths, sp.csc_array((sets, len(lower.path_flows)))])
        costs = [*load_cost, *(pair_cost[w] for w in system.commodities.ids)]
        costs += [set_cost[key] for key in self.choice_sets]
        sums = linear_sums(sp.hstack([sp.vstack(maps), on_paths]).T.tocsr(), costs)
        return ComponentMap(
            zip([*lower.choices, *lower.extras, *lower.path_flows], sums, strict=True)
        )

    def whole(self, trips: Any, production: Any) -> tuple[Any, Any]:
        """Return an open choice's set, and what the choice would be with all of that supply."""
        lower, supply, own = self._lower, self._system.supply, self._origin[id(trips)]
        inputs = [*production.values(), *lower.inputs[len(production) :]]
        total = float(supply.constant[own])
        for matrix, variables in (supply.by_inputs, inputs), (supply.by_unknowns, self._unknowns):
            row = slice(*matrix.indptr[own : own + 2])
            total += sum(
                x * variables[k]
                for x, k in zip(matrix.data[row].tolist(), matrix.indices[row], strict=True)
            )
        return self.choice_sets[own], float(self._system.size[self._choice[id(trips)]]) * total

    def gradient(
        self, duals: Any, log_share: Any, log_alternative: Any = (), log_route: Any = ()
    ) -> ComponentMap:
        """Return the slopes by variable. Terms like q ln q are written in the logarithms of shares.

        Where that leaves the same multiple of ln o in all of an origin's slopes, it is dropped.
        """
        lower = self._lower
        logs = {id(lower.model.trips[pair]): log_share[pair] for pair in self.open_pairs}
        logs |= {
            id(a.trips): log_alternative[k]
            for k, a in enumerate(self.alternatives)
            if k in log_alternative
        }
        slope = ComponentMap((v, 0) for v in (*lower.responses, *lower.path_flows, *lower.routed))
        routes = {id(f): log_route[r] for r, f in enumerate(lower.path_flows) if r in log_route}
        routes |= dict.fromkeys(map(id, lower.routed), 0.0)
        steep = ComponentMap((q, 0) for q in lower.choices if id(q) in logs)
        shared = ComponentMap(steep.items())
        for variable, part in self._parts:
            if id(variable) in routes:
                slope[variable] += self._in_route_shares(part, routes)
            elif variable not in steep or not self._is_logarithmic(part):
                slope[variable] += part
            elif self._origins_in(part) == {self._origin[id(variable)]}:
                steep[variable] += part
            else:
                shared[variable] += part
        for k, slopes in enumerate(self._limit_slopes):
            for variable, part in slopes:
                slope[variable] += duals[k] * part

        by_origin = defaultdict(list)
        for q in steep:
            by_origin[self._origin[id(q)]].append(q)
        size = self._system.size
        for own, trips in by_origin.items():
            drifts = [
                size[self._choice[id(q)]] * self._drift(steep[q], spread)
                for q in trips
                for spread in (0.0, 0.7)
            ]
            in_shares = all(isclose(d, drifts[0], rel_tol=1e-9, abs_tol=1e-12) for d in drifts)
            # An extra that changes the supply pays the set's true cost, ln o included.
            in_shares &= not self._system.is_elastic[own]
            for q in trips:
                slope[q] += self._written(steep[q], logs, in_shares)
                slope[q] += self._written(shared[q], logs, in_shares=False)
        return slope

    def _in_route_shares(self, part: Any, logs: dict[int, Any]) -> Any:
        """Write a slope that depends only on one pair's route shares in their logarithms.

        It then has a value where the pair has no trips. `logs` is 0 for a pair's total.
        """
        flows, every = variables_in(part), variables_in(part, fixed=True)
        if not flows or len({self._pair_of.get(id(v), id(v)) for v in flows}) > 1:
            return part
        is_path = np.array([not isinstance(logs[id(v)], float) for v in flows])

        def at(log_share: float, total: float = 1.0) -> float:
            with temporary_values(flows, total * np.exp(log_share * is_path)):
                return number(part)

        if not isclose(at(-1.0), at(-1.0, 1e-6), rel_tol=1e-9, abs_tol=1e-14):
            return part
        # A line in a share, or in its logarithm, still has a value where that share underflows.
        is_of_one_path = is_path.sum() == 1 and len(every) == len(flows)
        for form in (lambda log: log, lambda log: pyo.exp(log) - 1) if is_of_one_path else ():
            rise = (at(-1.0) - at(0.0)) / form(-1.0)
            if isclose(at(-9.0), at(0.0) + rise * form(-9.0), abs_tol=1e-12 * abs(rise)):
                return at(0.0) + rise * form(logs[id(flows[int(np.argmax(is_path))])])
        return replace_expressions(part, {id(v): pyo.exp(logs[id(v)]) for v in flows})

    def _origins_in(self, part: Any) -> set[int]:
        return {self._origin[id(v)] for v in variables_in(part) if id(v) in self._origin}

    def _is_logarithmic(self, part: Any) -> bool:
        """Whether it keeps changing as trips go to zero, with their productions or without."""
        if not self._origins_in(part):
            return False
        return any(
            not abs(self._at(part, 1e-60, kept) - self._at(part, 1e-30, kept))
            <= 1e-12 * self.time_unit
            for kept in (None, 1.0)
        )

    def _drift(self, part: Any, spread: float) -> float:
        """Return its change for each unit of ln o at fixed shares, or NaN if that varies."""
        few, some, many = (self._at(part, trips, spread=spread) for trips in (1e-6, 1.0, 1e6))
        is_constant = isclose(many - some, some - few, rel_tol=1e-9, abs_tol=1e-11)
        return (many - some) / log(1e6) if is_constant else np.nan

    def _written(self, part: Any, logs: dict[int, Any], in_shares: bool) -> Any:
        """Return it with q = supply · exp(ℓ), at a supply of 1 if `in_shares`."""
        variables, production = variables_in(part, fixed=True), self._lower.model.production
        trips = [q for q in variables if id(q) in logs]
        sizes = [float(self._system.size[self._choice[id(q)]]) for q in trips]
        if in_shares and len(variables) == len(trips) == 1:
            # Its drift is constant, so it is a ln q + b.
            return self._drift(part, 0.0) * logs[id(trips[0])] + self._at(part, sizes[0])
        swaps: dict[int, Any] = {
            id(v): 1.0 for v in variables if in_shares and v.parent_component() is production
        }
        for q, size in zip(trips, sizes, strict=True):
            swaps[id(q)] = pyo.exp(logs[id(q)]) * (
                size if in_shares else self.whole(q, production)[1]
            )
        return replace_expressions(part, swaps) if swaps else part

    def _at(
        self, part: Any, trips: float, production: float | None = None, spread: float = 0.0
    ) -> float:
        """Evaluate it with all trips near one value, and the productions at that or another."""
        for k, variable in enumerate(variables_in(part, fixed=True)):
            if id(variable) in self._origin:
                variable.set_value(trips * (1 + spread * (k + 1)), skip_validation=True)
            elif variable.parent_component() is self._lower.model.production:
                variable.set_value(production or trips, skip_validation=True)
            elif variable.value is None:
                variable.set_value(1.0, skip_validation=True)
        return number(part)

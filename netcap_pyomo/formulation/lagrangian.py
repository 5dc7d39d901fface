"""Differentiates the lower level's Lagrangian symbolically, for the KKT conditions of the MPEC.

The derivative of q ln q has no value where the trips q are 0, as they are from most origins at the
optimum. So such terms are rewritten with q = (the origin's trips) · exp(ℓ), where ℓ is the
logarithm of the choice's share, which has a value there too.
"""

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

_SAME = 1e-9
"""Values that differ by less than this share differ by rounding alone."""
_FEW_TRIPS, _FEWER_TRIPS = 1e-30, 1e-60
"""A term that still changes between these numbers of trips is logarithmic."""
_SCALING = 1e6
"""Trips are scaled down and up by this factor, to see whether a term is linear in their log."""
_UNEVEN = 0.7
"""Trips are also tried at values that differ by this share, in case equal ones are special."""
_LOW_LOG_SHARE = -9.0
"""A line fitted at the log shares 0 and −1 is tested at this one."""


class Alternative(NamedTuple):
    """A choice other than driving to a destination, such as transit: its origin and variable."""

    origin: Label
    """The index of its production balance."""
    trips: Any


class Lagrangian:
    """The derivatives of the lower level's Lagrangian as Pyomo expressions, for models/mpec.py.

    It must be made while productions, prices and the like are still fixed, so that they count as
    data, and it fixes the closed choices of `lower` at almost 0. `on_paths` has a column for each
    path: what it adds to each load, and then −1 for its OD pair. `units` are a typical flow and a
    typical time.
    """

    def __init__(
        self,
        lower: LowerModel,
        system: FlowSystem,
        on_paths: sp.csc_array,
        units: tuple[float, float],
    ) -> None:
        self._lower = lower
        self._system = system
        self._on_paths = on_paths
        self.flow_unit, self.time_unit = units
        self.loads = lower.loads
        self.choice_sets = lower.choice_sets
        self.added_limits = [limit for row in lower.side_rows for limit in sides_of(row)]
        self.added_variables = lower.extras
        self.has_logit_routes = lower.case.routes.is_logit
        self.was_charged = False
        """Whether the MPEC has asked for `charges`, as it must if a balance is edited."""

        pairs = system.commodities.ids
        open_choices = np.flatnonzero(system.is_open).tolist()
        self.open_pairs = [pairs[k] for k in open_choices if k < len(pairs)]
        self.alternatives = [
            Alternative(self.choice_sets[system.set_of[k]], lower.choices[k])
            for k in open_choices[len(self.open_pairs) :]
        ]
        self._position = {id(lower.choices[k]): k for k in open_choices}
        """By the id of an open choice: its position among the choices."""
        self._set_of = {key: int(system.set_of[k]) for key, k in self._position.items()}
        for choice in lower.choices:
            if id(choice) not in self._position:
                choice.fix(NO_LOAD)

        paths = zip(lower.path_flows, lower.routes, strict=True)
        self._pair_of = {id(flow): route.pair for flow, route in paths}
        self._pair_of |= {id(total): total.index() for total in lower.routed}
        self._unknowns = [*lower.choices, *lower.extras]
        self._derivatives: list[tuple[Any, Any]] = []
        """For each term of the objective and each variable in it: that variable, and the slope."""
        for factor, term in additive_terms(lower.objective.expr, lower.integrands):
            if id(term) in lower.integrands:
                cost, variable = lower.integrands[id(term)]
                self._derivatives.append((variable, factor * cost))
            else:
                self._derivatives += [(v, factor * slope) for v, slope in symbolic_slopes(term)]
        self._limit_slopes = [symbolic_slopes(limit.excess) for limit in self.added_limits]

    def charges(self, load_cost: list[Any], pair_cost: Any, set_cost: Any) -> ComponentMap:
        """Return, by variable, what the flow conservation equations add to the Lagrangian's slope.

        The arguments are the multipliers of those equations: for the loads, the OD pairs and the
        origins' productions. The result covers the choices, the path flows and the free variables
        that model files add. The call is noted in `was_charged`.
        """
        self.was_charged = True
        lower = self._lower
        system = self._system
        places = system.set_of, np.arange(len(system.size))
        taken = sp.csr_array((1 / system.size, places), system.supply.by_unknowns.shape)
        supply = system.supply.by_unknowns - taken
        on_unknowns = sp.vstack([system.direct_load.by_unknowns, system.demand.by_unknowns, supply])
        no_supply = sp.csc_array((len(self.choice_sets), len(lower.path_flows)))
        on_paths = sp.vstack([self._on_paths, no_supply])
        costs = [*load_cost, *(pair_cost[pair] for pair in system.commodities.ids)]
        costs += [set_cost[key] for key in self.choice_sets]
        sums = linear_sums(sp.hstack([on_unknowns, on_paths]).T.tocsr(), costs)
        return ComponentMap(zip([*self._unknowns, *lower.path_flows], sums, strict=True))

    def whole(self, trips: Any, production: Any) -> tuple[Any, Any]:
        """Return a choice's origin, and the value of the choice if it took all that origin's trips.

        `trips` is the variable of an open destination or mode choice. The origin is given as the
        index of its production balance, and the value as an expression in the variables
        `production`.
        """
        supply = self._system.supply
        choice_set = self._set_of[id(trips)]
        inputs = [*production.values(), *self._lower.inputs[len(production) :]]
        total = float(supply.constant[choice_set])
        for matrix, variables in (supply.by_inputs, inputs), (supply.by_unknowns, self._unknowns):
            row = slice(*matrix.indptr[choice_set : choice_set + 2])
            terms = zip(matrix.data[row].tolist(), matrix.indices[row], strict=True)
            total += sum(coefficient * variables[k] for coefficient, k in terms)
        return self.choice_sets[choice_set], self._size(trips) * total

    def gradient(
        self, duals: Any, log_share: Any, log_alternative: Any = (), log_route: Any = ()
    ) -> ComponentMap:
        """Return, by variable, the Lagrangian's slope without the flow conservation equations.

        That is the slope of the objective, plus `duals` times those of the constraints that model
        files add. Slopes of terms like q ln q are written in the given variables for logarithms of
        shares: `log_share` by OD pair, `log_alternative` by other mode, and `log_route` by path.
        """
        lower = self._lower
        logs = {id(lower.model.trips[pair]): log_share[pair] for pair in self.open_pairs}
        for k, alternative in enumerate(self.alternatives):
            if k in log_alternative:
                logs[id(alternative.trips)] = log_alternative[k]
        route_logs = {id(f): log_route[r] for r, f in enumerate(lower.path_flows) if r in log_route}
        route_logs |= dict.fromkeys(map(id, lower.routed), 0.0)

        slope = ComponentMap((v, 0) for v in (*lower.responses, *lower.path_flows, *lower.routed))
        # The logarithmic slopes that hold the choices of one set, and those that hold several's.
        within_set = ComponentMap((q, 0) for q in lower.choices if id(q) in logs)
        across_sets = ComponentMap(within_set.items())
        for variable, derivative in self._derivatives:
            if id(variable) in route_logs:
                slope[variable] += self._in_route_shares(derivative, route_logs)
            elif variable not in within_set or not self._is_logarithmic(derivative):
                slope[variable] += derivative
            elif self._sets_in(derivative) == {self._set_of[id(variable)]}:
                within_set[variable] += derivative
            else:
                across_sets[variable] += derivative
        for k, limit_slopes in enumerate(self._limit_slopes):
            for variable, derivative in limit_slopes:
                slope[variable] += duals[k] * derivative

        by_set = defaultdict(list)
        for q in within_set:
            by_set[self._set_of[id(q)]].append(q)
        for choice_set, choices in by_set.items():
            # An extra that changes the supply pays the set's true cost, ln(supply) included.
            is_elastic = self._system.is_elastic[choice_set]
            drops_supply = self._supply_cancels(choices, within_set) and not is_elastic
            for q in choices:
                slope[q] += self._in_log_shares(within_set[q], logs, drops_supply)
                slope[q] += self._in_log_shares(across_sets[q], logs, drops_supply=False)
        return slope

    def _size(self, choice: Any) -> float:
        """Return the value that a choice's variable takes per unit of production, usually 1."""
        return float(self._system.size[self._position[id(choice)]])

    def _supply_cancels(self, choices: list[Any], slopes: ComponentMap) -> bool:
        """Tell whether an origin's total trips drop out of the comparison of its `choices`.

        They do if the objective's `slopes` by those choices all hold the same multiple of the
        total's logarithm. That term then only shifts the origin's multiplier, and can be left out.
        """
        multiples = [
            self._size(q) * self._slope_by_log_supply(slopes[q], unevenness)
            for q in choices
            for unevenness in (0.0, _UNEVEN)
        ]
        return all(isclose(x, multiples[0], rel_tol=_SAME, abs_tol=1e-12) for x in multiples)

    def _in_route_shares(self, expression: Any, logs: dict[int, Any]) -> Any:
        """Rewrite an expression in one OD pair's path flows in the logarithms of their shares.

        It then has a value where the pair has no trips. `logs` holds those logarithms by the id of
        a path's flow, and 0 for a pair's total. An expression that holds other free variables, or
        depends on more than the shares, is returned as it is.
        """
        flows = variables_in(expression)
        if len({self._pair_of.get(id(v), id(v)) for v in flows}) != 1:
            return expression
        is_path = np.array([not isinstance(logs[id(v)], float) for v in flows])

        def at(log_share: float, total: float = 1.0) -> float:
            """Evaluate the expression with each path at a share of the pair's `total` trips."""
            with temporary_values(flows, total * np.exp(log_share * is_path)):
                return number(expression)

        if not isclose(at(-1.0), at(-1.0, 1 / _SCALING), rel_tol=_SAME, abs_tol=1e-14):
            return expression
        has_no_inputs = len(variables_in(expression, fixed=True)) == len(flows)
        if is_path.sum() == 1 and has_no_inputs:
            # A line in a share, or in its logarithm, still has a value where the share underflows.
            log_share = logs[id(flows[int(np.argmax(is_path))])]
            for form in (lambda log: log, lambda log: pyo.exp(log) - 1):
                slope = (at(-1.0) - at(0.0)) / form(-1.0)
                predicted = at(0.0) + slope * form(_LOW_LOG_SHARE)
                if isclose(at(_LOW_LOG_SHARE), predicted, abs_tol=1e-12 * abs(slope)):
                    return at(0.0) + slope * form(log_share)
        return replace_expressions(expression, {id(v): pyo.exp(logs[id(v)]) for v in flows})

    def _sets_in(self, expression: Any) -> set[int]:
        """Return the numbers of the origins whose destination or mode variables an expression has.

        Alternatives that nobody may choose are ignored. Each origin, by vehicle class if any, is
        numbered by the position of its production balance.
        """
        return {self._set_of[id(v)] for v in variables_in(expression) if id(v) in self._set_of}

    def _is_logarithmic(self, expression: Any) -> bool:
        """Tell whether an expression diverges as the trips in it go to 0, as a logarithm does.

        It is evaluated at tiny trips, with the productions tiny too and with them at 1. The
        variables are left at those trial values.
        """
        if not self._sets_in(expression):
            return False
        for production in (None, 1.0):
            fewer = self._evaluate(expression, _FEWER_TRIPS, production)
            few = self._evaluate(expression, _FEW_TRIPS, production)
            if not abs(fewer - few) <= 1e-12 * self.time_unit:
                return True
        return False

    def _slope_by_log_supply(self, expression: Any, unevenness: float) -> float:
        """Return an expression's slope by ln(t) when its trips and productions are all scaled by t.

        Returns NaN if that slope is not constant. With an `unevenness` of 0 the choices are tried
        at equal trips, and otherwise at trips that differ by that share.
        """
        few, some, many = (
            self._evaluate(expression, trips, unevenness=unevenness)
            for trips in (1 / _SCALING, 1.0, _SCALING)
        )
        is_constant = isclose(many - some, some - few, rel_tol=_SAME, abs_tol=1e-11)
        return (many - some) / log(_SCALING) if is_constant else np.nan

    def _in_log_shares(self, expression: Any, logs: dict[int, Any], drops_supply: bool) -> Any:
        """Replace each choice in an expression by its origin's total trips times exp(log share).

        `logs` holds the log shares by the choice's id. If `drops_supply`, the totals are known to
        cancel out, and they and the productions are taken as 1.
        """
        variables = variables_in(expression, fixed=True)
        production = self._lower.model.production
        choices = [q for q in variables if id(q) in logs]
        if drops_supply and len(variables) == len(choices) == 1:
            # Its slope by ln q is constant, so it is a · ln q + b.
            (q,) = choices
            slope = self._slope_by_log_supply(expression, 0.0)
            return slope * logs[id(q)] + self._evaluate(expression, self._size(q))
        substitutes: dict[int, Any] = {}
        if drops_supply:
            substitutes = {id(v): 1.0 for v in variables if v.parent_component() is production}
        for q in choices:
            supply = self._size(q) if drops_supply else self.whole(q, production)[1]
            substitutes[id(q)] = pyo.exp(logs[id(q)]) * supply
        return replace_expressions(expression, substitutes) if substitutes else expression

    def _evaluate(
        self,
        expression: Any,
        trips: float,
        production: float | None = None,
        unevenness: float = 0.0,
    ) -> float:
        """Evaluate an expression with every choice at `trips`, and the productions at `production`.

        By default the productions are at `trips` too. With an `unevenness`, each choice is larger
        than the one before by that share of `trips`. The variables keep these values.
        """
        for k, variable in enumerate(variables_in(expression, fixed=True)):
            if id(variable) in self._set_of:
                variable.set_value(trips * (1 + unevenness * (k + 1)), skip_validation=True)
            elif variable.parent_component() is self._lower.model.production:
                variable.set_value(production or trips, skip_validation=True)
            elif variable.value is None:
                variable.set_value(1.0, skip_validation=True)
        return number(expression)

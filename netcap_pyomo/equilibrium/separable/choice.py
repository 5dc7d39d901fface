"""The logit model of the choices, such as destinations, at given costs of travel.

A choice that is made by q trips costs (ln q) / θ + k, plus the cost of its travel. At the optimum
all choices of a set cost the same, which gives the logit formula. Newton's method takes over where
that has no closed form: if θ differs within a set, or if k depends on q.
"""

import numpy as np

from netcap_pyomo.arrays import Bools, Floats, softmax, totals
from netcap_pyomo.equilibrium.state import UndefinedError
from netcap_pyomo.formulation.costs import ChoiceCosts
from netcap_pyomo.formulation.system import FlowSystem

_LEAST_SHARE = 1e-200
"""No open choice's share falls below this, so that its logarithm has a value."""
_SAME_DISPERSION = 1e-10
"""Dispersions that differ by less than this share are equal."""
_NEWTON_TOLERANCE = 1e-10
_MOST_NEWTON_STEPS = 50


class ChoiceModel:
    """Computes the logit shares of destinations and modes, from the costs of travel.

    A *choice* is one such alternative, and its *set* is those that compete for the same trips, as
    from one origin. `is_included` marks the choices to compute, and `choices` lists their
    positions. `supply` gives every choice the trips that its set distributes.

    In the methods, `pair_cost` is by O-D pair, `load_cost` by link, zone and turn, and `shares`
    covers all choices, included or not.
    """

    def __init__(
        self, system: FlowSystem, is_included: Bools, costs: ChoiceCosts, supply: Floats
    ) -> None:
        self._system = system
        self._costs = costs
        self._supply = supply
        self.choices = np.flatnonzero(is_included)
        self._set_of = system.set_of[self.choices]
        self._inverse_dispersion = costs.inverse_dispersion[self.choices]
        one_by_set = np.zeros(len(system.can_supply))
        one_by_set[self._set_of] = self._inverse_dispersion
        self._has_mixed_dispersions = not np.allclose(
            self._inverse_dispersion, one_by_set[self._set_of], rtol=_SAME_DISPERSION, atol=0
        )

    def logit_shares(self, pair_cost: Floats, load_cost: Floats, shares: Floats) -> Floats:
        """Return the logit shares of the destinations or modes in `self.choices`, at these costs.

        `pair_cost` is by O-D pair, and `load_cost` by link, zone and turn. A cost that depends on
        how many make a choice is taken at `shares`, the present shares of all choices.
        """
        return self._logit(pair_cost, load_cost, self._direct_cost(shares))[0]

    def optimal_shares(self, pair_cost: Floats, load_cost: Floats, shares: Floats) -> Floats:
        """Return a copy of `shares`, with those in `self.choices` optimal at fixed travel costs.

        `pair_cost` is by O-D pair, and `load_cost` by link, zone and turn. It applies the logit
        formula, and then Newton steps if a destination's or mode's own cost depends on its use.
        """
        system, costs, choices = self._system, self._costs, self.choices
        shares = shares.copy()
        if not len(choices):
            return shares
        shares[choices] = self.logit_shares(pair_cost, load_cost, shares)
        if not len(costs.non_logit):
            return shares
        travel_cost = system.size * system.travel_cost(pair_cost, load_cost)
        for _ in range(_MOST_NEWTON_STEPS):
            amount = self._supply * shares
            before = shares[choices]
            entropy_cost = costs.inverse_dispersion * np.log(amount)
            full_cost = (entropy_cost + costs.constant(amount) + travel_cost)[choices]
            weight = costs.inverse_curvature(amount)[choices]
            mean_cost = self._set_totals(weight * full_cost) / self._set_totals(weight)
            logs = np.log(before) + weight / amount[choices] * (mean_cost - full_cost)
            shares[choices] = np.maximum(softmax(logs, self._set_of, np.True_), _LEAST_SHARE)
            if np.abs(shares[choices] - before).max() < _NEWTON_TOLERANCE:
                break
        return shares

    def require_convex(self, shares: Floats) -> None:
        """Raise UndefinedError if a destination's or mode's marginal cost falls with its use.

        That cost includes the entropy term. It is tested at these shares, on available choices.
        """
        if not len(self._costs.non_logit):
            return
        inverse_curvature = self._costs.inverse_curvature(self._supply * shares)
        concave = np.flatnonzero(~(inverse_curvature >= 0) & self._system.is_open)
        if len(concave):
            raise UndefinedError.not_convex(self._system.unknowns.name_at(int(concave[0])))

    def _set_totals(self, values: Floats) -> Floats:
        """Return, for each of `self.choices`, the sum of `values` over its origin's choices."""
        return totals(self._set_of, values)[self._set_of]

    def _direct_cost(self, shares: Floats) -> Floats:
        """Return the cost of each destination or mode in `self.choices`, less entropy and travel.

        `shares` covers all choices, and matters only where that cost depends on use.
        """
        amount = self._supply * shares if len(self._costs.non_logit) else shares
        return self._costs.constant(amount)[self.choices]

    def _logit(
        self, pair_cost: Floats, load_cost: Floats, direct_cost: Floats
    ) -> tuple[Floats, Floats | float]:
        """Return the logit shares of the destinations or modes in `self.choices`, floored above 0.

        It also returns how much the floor raised each share's logarithm, or 0.0 if it raised none.
        A choice costs its `direct_cost`, plus its travel at `pair_cost` by O-D pair and `load_cost`
        by link, zone and turn.
        """
        travel_cost = self._system.size * self._system.travel_cost(pair_cost, load_cost)
        logs = -(direct_cost + travel_cost[self.choices]) / self._inverse_dispersion
        if self._has_mixed_dispersions:
            logs = self._logs_that_meet_supply(logs)
        shares = softmax(logs, self._set_of, np.True_)
        if shares.min(initial=1) >= _LEAST_SHARE:
            return shares, 0.0
        true_logs = logs - self._set_totals(shares * logs)
        raised_by = np.where(shares < _LEAST_SHARE, np.log(_LEAST_SHARE) - true_logs, 0.0)
        return np.maximum(shares, _LEAST_SHARE), raised_by

    def _logs_that_meet_supply(self, logs: Floats) -> Floats:
        """Return the choices' log-trips `logs`, shifted so that each origin's trips sum rightly.

        Each falls by its own logit dispersion times a cost common to its origin, which Newton's
        method finds so that the trips add up to the origin's production. With one dispersion for
        all, normalising the shares would do.
        """
        supply = self._supply[self.choices]
        for _ in range(_MOST_NEWTON_STEPS):
            shares = softmax(logs, self._set_of, np.True_)
            log_excess = logs - np.log(np.maximum(shares, _LEAST_SHARE) * supply)
            log_excess = self._set_totals(shares * log_excess)
            mean_dispersion = self._set_totals(shares * (1 / self._inverse_dispersion))
            logs = logs - log_excess / mean_dispersion / self._inverse_dispersion
            if np.abs(log_excess).max() < _NEWTON_TOLERANCE:
                break
        return logs

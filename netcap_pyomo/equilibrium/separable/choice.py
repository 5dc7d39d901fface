"""The logit model of the choices, such as destinations, at given costs of travel."""

import numpy as np

from netcap_pyomo.arrays import Bools, Floats, softmax, totals
from netcap_pyomo.equilibrium.state import UndefinedError
from netcap_pyomo.formulation.costs import ChoiceCosts
from netcap_pyomo.formulation.system import FlowSystem

_LEAST_SHARE = 1e-200
_SAME_SPREAD = 1e-10
_MOST_STEPS = 50


class ChoiceModel:
    """The logit of some whole choice sets, which are given as their open choices.

    `supply` and `shares` are by choice, of all sets.
    """

    def __init__(self, system: FlowSystem, which: Bools, own: ChoiceCosts, supply: Floats) -> None:
        self._system, self._own, self._supply = system, own, supply
        self.choices = choices = np.flatnonzero(which)
        self._pairs = np.flatnonzero(abs(system.demand.by_unknowns) @ (1.0 * which))
        self._set, self._spread = system.set_of[choices], own.inverse_dispersion[choices]
        usual = np.zeros(len(system.can_supply))
        usual[self._set] = self._spread
        self._is_mixed = not np.allclose(self._spread, usual[self._set], _SAME_SPREAD, 0)

    def logit(self, pair_cost: Floats, cost: Floats, shares: Floats) -> Floats:
        """Return the shares of these choices at the costs of all pairs and loads."""
        return self._logit(pair_cost, cost, self._constant(shares))[0]

    def settled(self, pair_cost: Floats, cost: Floats, shares: Floats) -> Floats:
        """Return all shares, with these choices at the optimum for those costs of travel.

        A crowded choice's own cost depends on its share, so Newton's method finds that.
        """
        system, own, choices, shares = self._system, self._own, self.choices, shares.copy()
        if len(choices):
            shares[choices] = self.logit(pair_cost, cost, shares)
        for _ in range(_MOST_STEPS if len(own.non_logit) and len(choices) else 0):
            amount, before = self._supply * shares, shares[choices]
            travel = system.size * system.travel_cost(pair_cost, cost)
            whole = (own.inverse_dispersion * np.log(amount) + own.constant(amount) + travel)[
                choices
            ]
            give = own.inverse_curvature(amount)[choices]
            mean = (totals(self._set, give * whole) / totals(self._set, give))[self._set]
            logs = np.log(before) + give / amount[choices] * (mean - whole)
            shares[choices] = np.maximum(softmax(logs, self._set, np.True_), _LEAST_SHARE)
            if np.abs(shares[choices] - before).max() < _SAME_SPREAD:
                break
        return shares

    def require_convex(self, shares: Floats) -> None:
        if len(self._own.non_logit):
            give = self._own.inverse_curvature(self._supply * shares)
            for bent in np.flatnonzero(~(give >= 0) & self._system.is_open).tolist():
                raise UndefinedError.not_convex(self._system.unknowns.name_at(bent))

    def _constant(self, shares: Floats) -> Floats:
        amount = self._supply * shares if len(self._own.non_logit) else shares
        return self._own.constant(amount)[self.choices]

    def _logit(
        self, pair_cost: Floats, cost: Floats, constant: Floats
    ) -> tuple[Floats, Floats | float]:
        """Return the shares, and how much the logarithm of each was raised to keep it above 0."""
        travel = self._system.size * self._system.travel_cost(pair_cost, cost)
        logs = -(constant + travel[self.choices]) / self._spread
        shares = softmax(logs, self._set, np.True_)
        # With several dispersions in one set, Newton's method finds the cost that they all meet.
        for _ in range(_MOST_STEPS * self._is_mixed):
            surplus = logs - np.log(np.maximum(shares, _LEAST_SHARE) * self._supply[self.choices])
            surplus, give = (
                totals(self._set, shares * x)[self._set] for x in (surplus, 1 / self._spread)
            )
            logs = logs - surplus / give / self._spread
            shares = softmax(logs, self._set, np.True_)
            if np.abs(surplus).max() < _SAME_SPREAD:
                break
        if shares.min(initial=1) >= _LEAST_SHARE:
            return shares, 0.0
        best = totals(self._set, shares * logs)[self._set]
        raised = np.where(shares < _LEAST_SHARE, np.log(_LEAST_SHARE) - (logs - best), 0.0)
        return np.maximum(shares, _LEAST_SHARE), raised

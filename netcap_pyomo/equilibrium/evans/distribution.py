"""Evans's step: with path shares held, move the variable trips towards their logit shares."""

import numpy as np

from netcap_pyomo.arrays import Bools, Floats, Ints, softmax, totals
from netcap_pyomo.case import Case
from netcap_pyomo.equilibrium.evans.pricing import load_paths, mean_costs
from netcap_pyomo.equilibrium.paths import PathSet
from netcap_pyomo.formulation.separable import ChoiceCosts, LoadCosts

_LEAST_SHARE = 1e-200


def loads(case: Case, paths: PathSet, demand: Floats) -> Floats:
    """Link flows, then arrivals."""
    flow = np.zeros(len(case.network.links))
    load_paths(paths.arrays, demand, flow)
    return np.concatenate([flow, np.bincount(case.demand.destination, demand, len(case.zones.ids))])


class Distribution:
    """Destination choice for some whole origins, given as their open choices.

    `production` and `shares` are by choice, of all origins.
    """

    def __init__(
        self, case: Case, origin_of: Ints, which: Bools, own: ChoiceCosts, production: Floats
    ) -> None:
        self._case, self._own, self._production = case, own, production
        self.choices = choices = np.flatnonzero(which)
        self._pairs = choices[choices < len(case.demand.trips)]
        self._parking = len(case.network.links) + case.demand.destination[self._pairs].astype(
            np.int64
        )
        self._origin, self._spread = origin_of[choices], own.spread[choices]

    def logit(self, pair_cost: Floats, cost: Floats, shares: Floats) -> Floats:
        """The shares of these choices at the costs of all pairs and loads."""
        return self._logit(pair_cost[self._pairs], cost, self._constant(shares))[0]

    def _constant(self, shares: Floats) -> Floats:
        trips = self._production * shares if len(self._own.crowded) else shares
        return self._own.constant(trips)[self.choices]

    def _logit(
        self, pair_cost: Floats, cost: Floats, constant: Floats
    ) -> tuple[Floats, Floats | float]:
        """The shares, and how much the logarithm of each was raised to keep it above 0."""
        total = constant.copy()
        total[: len(pair_cost)] += pair_cost + cost[self._parking]
        logs = -total / self._spread
        shares = softmax(logs, self._origin, np.True_)
        if shares.min(initial=1) >= _LEAST_SHARE:
            return shares, 0.0
        best = totals(self._origin, shares * logs)[self._origin]
        raised = np.where(shares < _LEAST_SHARE, np.log(_LEAST_SHARE) - (logs - best), 0.0)
        return np.maximum(shares, _LEAST_SHARE), raised

    def step(self, paths: PathSet, costs: LoadCosts, shares: Floats, load: Floats) -> float:
        """Update `shares` and `load` in place, and return the error in shares that there was."""
        choices, cost, constant = self.choices, costs.at(load), self._constant(shares)
        wanted, raised = self._logit(mean_costs(paths.arrays, self._pairs, cost), cost, constant)
        present, trips = shares[choices], np.zeros(len(shares))
        change = wanted - present
        trips[choices] = moved = self._production[choices] * change
        direction = loads(self._case, paths, trips[: len(self._case.demand.trips)])

        # The slope of the objective along the step, written in differences so that it keeps its
        # digits near the solution. It rises from below 0 to at least 0 over [0, 1].
        def slope(step: float) -> tuple[float, float]:
            there = np.maximum(load + step * direction, 0)
            share = (1 - step) * present + step * wanted
            value = direction @ (costs.at(there) - cost)
            value += moved @ (self._spread * (np.log(share / wanted) + raised))
            curvature = direction**2 @ costs.slope(there) + moved @ (self._spread * change / share)
            if len(self._own.crowded):
                shares[choices] = share
                crowding = moved @ (self._constant(shares) - constant)
                value, curvature = value + crowding, curvature + crowding / step
            return float(value), float(curvature)

        low, high, step = 0.0, 1.0, 0.9
        for _ in range(40):
            value, curvature = slope(step)
            low, high = (step, high) if value < 0 else (low, step)
            if not curvature > 0:
                break
            guess = step - value / curvature
            step, last = guess if low < guess <= high else (low + high) / 2, step
            if abs(step - last) < 0.02 * step:
                break
        shares[choices] = (1 - step) * present + step * wanted
        np.maximum(load + step * direction, 0, out=load)
        return float(np.abs(change).max())

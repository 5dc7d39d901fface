"""Evans's step: with path shares held, move the choices towards their logit shares."""

import numpy as np

from netcap_pyomo.arrays import Floats
from netcap_pyomo.equilibrium.evans.pricing import load_paths, mean_costs
from netcap_pyomo.equilibrium.separable.choice import ChoiceModel
from netcap_pyomo.formulation.costs import LoadCosts
from netcap_pyomo.formulation.paths import PathSet
from netcap_pyomo.formulation.system import FlowSystem

_STEP_TOLERANCE = 0.02
"""The line search ends when its step changes by less than this share."""


def routed(system: FlowSystem, paths: PathSet, demand: Floats) -> Floats:
    """Return the loads that a demand makes along its paths."""
    on_arcs = np.zeros(system.arc_load.shape[1])
    load_paths(paths.arrays, demand, on_arcs)
    return system.arc_load @ on_arcs


class Distribution(ChoiceModel):
    """A logit with Evans's step towards it."""

    def step(self, paths: PathSet, costs: LoadCosts, shares: Floats, load: Floats) -> float:
        """Update `shares` and `load` in place, and return the error in shares that there was."""
        system, choices = self._system, self.choices
        cost, constant = costs.at(load), self._constant(shares)
        pair_cost = mean_costs(paths.arrays, self._pairs, system.arc_cost @ cost)
        wanted, raised = self._logit(pair_cost, cost, constant)
        present, unknowns = shares[choices], np.zeros(len(shares))
        change = wanted - present
        unknowns[choices] = moved = self._supply[choices] * change
        unknowns *= system.size
        direction = routed(system, paths, system.demand.by_unknowns @ unknowns)
        direction += system.direct_load.by_unknowns @ unknowns

        # The slope of the objective along the step, written in differences so that it keeps its
        # digits near the solution. It rises from below 0 to at least 0 over [0, 1].
        def slope(step: float) -> tuple[float, float]:
            there = np.maximum(load + step * direction, 0)
            share = (1 - step) * present + step * wanted
            value = direction @ (costs.at(there) - cost)
            value += moved @ (self._spread * (np.log(share / wanted) + raised))
            curvature = direction**2 @ costs.slope(there) + moved @ (self._spread * change / share)
            if len(self._own.non_logit):
                trial_shares = shares.copy()
                trial_shares[choices] = share
                crowding = moved @ (self._constant(trial_shares) - constant)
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
            if abs(step - last) < _STEP_TOLERANCE * step:
                break
        shares[choices] = (1 - step) * present + step * wanted
        np.maximum(load + step * direction, 0, out=load)
        return float(np.abs(change).max())

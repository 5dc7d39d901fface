"""Trip distribution by Evans's step, which is a partial linearisation.

With the travel costs frozen, the best choices are the logit shares. The step moves towards those at
fixed path shares, as far as a line search on the true objective finds best.
"""

import numpy as np

from netcap_pyomo.arrays import Bools, Floats
from netcap_pyomo.equilibrium.evans.pricing import load_paths, mean_costs
from netcap_pyomo.equilibrium.separable.choice import ChoiceModel
from netcap_pyomo.formulation.costs import ChoiceCosts, LoadCosts
from netcap_pyomo.formulation.paths import PathSet
from netcap_pyomo.formulation.system import FlowSystem

_FIRST_STEP = 0.9
_STEP_TOLERANCE = 0.02
"""The line search ends when its step changes by less than this share."""
_MOST_ITERATIONS = 40


def routed_loads(system: FlowSystem, paths: PathSet, demand: Floats) -> Floats:
    """Return the link and turn flows of an O-D demand that is split among paths by their shares.

    The vector has an entry for every load of `system`, and leaves out what does not come along
    paths, such as a zone's arrivals.
    """
    arc_flow = np.zeros(system.arc_load.shape[1])
    load_paths(paths.arrays, demand, arc_flow)
    return system.arc_load @ arc_flow


class Distribution(ChoiceModel):
    """The destination-choice half of Evans's algorithm: a logit model, and a step towards it.

    `is_included` marks the destination or mode choices that it moves. `supply` gives each choice
    the trips that its origin distributes.
    """

    def __init__(
        self, system: FlowSystem, is_included: Bools, costs: ChoiceCosts, supply: Floats
    ) -> None:
        super().__init__(system, is_included, costs, supply)
        self._pairs = np.flatnonzero(abs(system.demand.by_unknowns) @ is_included.astype(float))
        """The O-D pairs whose demand these choices change."""

    def evans_step(self, paths: PathSet, costs: LoadCosts, shares: Floats, load: Floats) -> float:
        """Move destination and mode shares towards the logit at present costs, by a line search.

        The shares of `paths` stay fixed. It updates the choices' `shares` and the link, zone and
        turn flows `load` in place, and returns the largest error in a share before the step.
        """
        system, choices = self._system, self.choices
        cost = costs.at(load)
        direct_cost = self._direct_cost(shares)
        pair_cost = mean_costs(paths.arrays, self._pairs, system.arc_cost @ cost)
        target, log_floor = self._logit(pair_cost, cost, direct_cost)
        present = shares[choices]
        share_change = target - present
        trips_change = self._supply[choices] * share_change
        unknowns_change = np.zeros(len(shares))
        unknowns_change[choices] = trips_change
        unknowns_change *= system.size
        load_change = routed_loads(system, paths, system.demand.by_unknowns @ unknowns_change)
        load_change += system.direct_load.by_unknowns @ unknowns_change

        def derivatives(step: float) -> tuple[float, float]:
            """Return the objective's slope and curvature, this fraction of the way to the logit.

            The slope rises from below 0 to at least 0 over [0, 1]. It is written in differences, so
            that it keeps its digits near the solution.
            """
            there = np.maximum(load + step * load_change, 0)
            share = (1 - step) * present + step * target
            entropy_cost = self._inverse_dispersion * (np.log(share / target) + log_floor)
            slope = load_change @ (costs.at(there) - cost) + trips_change @ entropy_cost
            curvature = load_change**2 @ costs.slope(there)
            curvature += trips_change @ (self._inverse_dispersion * share_change / share)
            if len(self._costs.non_logit):
                trial_shares = shares.copy()
                trial_shares[choices] = share
                direct_rise = trips_change @ (self._direct_cost(trial_shares) - direct_cost)
                slope += direct_rise
                curvature += direct_rise / step
            return float(slope), float(curvature)

        # Newton's method for the zero of the slope, safeguarded by bisection.
        low, high = 0.0, 1.0
        step = _FIRST_STEP
        for _ in range(_MOST_ITERATIONS):
            slope, curvature = derivatives(step)
            if slope < 0:
                low = step
            else:
                high = step
            if not curvature > 0:
                break
            last_step = step
            step -= slope / curvature
            if not low < step <= high:
                step = (low + high) / 2
            if abs(step - last_step) < _STEP_TOLERANCE * step:
                break
        shares[choices] = (1 - step) * present + step * target
        np.maximum(load + step * load_change, 0, out=load)
        return float(np.abs(share_change).max())

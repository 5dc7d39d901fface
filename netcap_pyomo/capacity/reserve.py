"""Finds the reserve capacity: the largest multiple of the fixed trips that meets every limit."""

import numpy as np
import pyomo.environ as pyo

from netcap_pyomo.arrays import Bools
from netcap_pyomo.capacity.bilevel import Trial
from netcap_pyomo.capacity.interface import FEASIBLE
from netcap_pyomo.equilibrium.state import UndefinedError
from netcap_pyomo.errors import OverloadedError, UnboundedError
from netcap_pyomo.formulation.upper_model import UpperModel
from netcap_pyomo.nlp.terms import linear_terms, variables_in

RESERVE_OBJECTIVE = "_reserve"
_LOOK_BEYOND = (1.02, 1.05, 1.1, 1.2, 1.35, 1.5, 2.0)
"""These multiples of a root are tried, in case a larger multiplier fits again."""
_HOPELESS_EXCESS = 0.5
"""No larger multiple is tried once a limit is broken by this share."""
_PRECISION = 1e-10
_LEAST_MULTIPLIER, _MOST_MULTIPLIER = 1e-12, 1e15
_OVERSHOOT = 0.05
"""A step towards a bracket goes this share past the multiplier that is guessed to fill a limit."""
_MOST_GROWTH = 20
"""One such step raises the multiplier by at most this factor."""
_LEAST_UTILIZATION = 1e-3
_ALLOWED_EXCESS = FEASIBLE / 100


def multiply_fixed_trips(upper: UpperModel) -> None:
    """Edit an upper-level model in place, so that it maximises a multiplier on the fixed trips.

    All productions of variable trips are bounded to 0. Rules on variable trips alone are switched
    off with a notice, and so is an objective that the user has edited.
    """
    m = upper.model
    system = upper.statement.system
    system.require_multiplier("The reserve capacity")
    choices = len(system.set_of)
    choice_names = (n for n in system.unknowns.names if system.unknowns.span(n).start < choices)
    variable_trips = {"production", *choice_names}
    for row in m.component_data_objects(pyo.Constraint, active=True):
        shared_names = {upper.name_below(v) for v in variables_in(row.body)} - {None}
        if shared_names and shared_names <= variable_trips:
            row.deactivate()
            upper.notices.append(
                f"The reserve capacity has no variable trips, so {row.parent_component().name} "
                "does not apply."
            )
    for objective in m.component_data_objects(pyo.Objective, active=True):
        terms, _ = linear_terms(objective.expr) or ({}, 0.0)
        if terms != {id(o): 1.0 for o in m.production.values()}:
            upper.notices.append(
                f"The reserve capacity maximises the multiplier, not the edited {objective.name}."
            )
        objective.deactivate()
    for production in m.production.values():
        production.unfix()
        production.bounds = 0, 0
        production.value = 0
    multiplier = upper.variable("multiplier", None)
    multiplier.unfix()
    multiplier.setlb(0)
    trips = multiplier * float(system.fixed_trips.sum())
    m.add_component(RESERVE_OBJECTIVE, pyo.Objective(expr=trips, sense=pyo.maximize))


class ReserveSearch:
    """Finds the largest multiplier on the fixed trips that meets the limits, by Brent's method.

    It seeks a root of the largest relative violation of a limit. Utilization need not rise with the
    multiplier, so it then tries some larger multipliers, and goes on from any that fits.
    """

    def __init__(self, today: Trial, limits: Bools | None = None) -> None:
        """Start from `today`, the equilibrium of the fixed trips at a multiplier of 1.

        `limits` marks the limits that count, which by default are all that depend on traffic.
        """
        self._problem = today.problem
        self._last = today
        upper = today.problem.upper
        on_traffic = upper.on_response if limits is None else limits
        self.limits = on_traffic & upper.is_ceiling
        self._minimums = on_traffic & ~upper.is_ceiling
        self._excess_at = {1.0: self._max_excess(today)}
        self.best = today if self._excess_at[1.0] <= 0 else None
        """The trial with the largest multiplier that has been found to fit."""

    def run(self) -> Trial:
        """Return the trial at the largest multiplier found to meet the limits.

        Raises UnboundedError if every multiplier fits, and OverloadedError if none does.
        """
        from scipy.optimize import brentq  # slow to import, and most runs never come here

        low, high = self._bracket(1.0)
        while True:
            brentq(self._excess, low, high, xtol=1e-300, rtol=_PRECISION)
            assert self.best is not None
            root = self.best.equilibrium.inputs.multiplier
            for factor in _LOOK_BEYOND:
                if not 0 < self._excess(root * factor) < _HOPELESS_EXCESS:
                    break
            if self.best.equilibrium.inputs.multiplier == root:
                self._require_minimums(self.best)
                return self.best
            low, high = self._bracket(root * factor)

    def _require_minimums(self, best: Trial) -> None:
        """Raise OverloadedError if a trial has less traffic than some rule asks for."""
        is_broken = self._minimums & (best.excess > FEASIBLE)
        if is_broken.any():
            name = self._problem.upper.describe(int(np.argmax(is_broken)))
            raise OverloadedError(
                f"The most fixed trips that fit are too few for {name}. Relax it."
            )

    def _bracket(self, start: float) -> tuple[float, float]:
        """Return a lower and a higher multiplier, of which just one fits, searching from `start`.

        Each step supposes that utilization grows in proportion to the multiplier. Raises
        UnboundedError if even a huge multiplier fits, and OverloadedError if not even a tiny one
        does.
        """
        multiplier = start
        fits = self._excess(start) <= 0
        while _LEAST_MULTIPLIER < multiplier < _MOST_MULTIPLIER:
            to_limit = 1 / max(1 + self._excess(multiplier), _LEAST_UTILIZATION)
            last = multiplier
            if fits:
                multiplier *= min((1 + _OVERSHOOT) * to_limit, _MOST_GROWTH)
            else:
                multiplier *= (1 - _OVERSHOOT) * to_limit
            if (self._excess(multiplier) <= 0) != fits:
                return min(last, multiplier), max(last, multiplier)
        if fits:
            raise UnboundedError(
                "Nothing bounds the reserve capacity: the fixed trips use no link or car park "
                "that has a limit. Give links a capacity, or set parking.spaces."
            )
        worst = int(np.argmax(np.where(self.limits, self._last.excess, -np.inf)))
        raise OverloadedError(
            f"{self._problem.upper.describe(worst)} is broken even with no trips. Relax it."
        )

    def _excess(self, multiplier: float) -> float:
        """Return the largest relative violation of a limit at a multiplier; at most 0 if it fits.

        Results are cached. The trial becomes `best` if it fits, and its multiplier is the largest
        that has. A multiplier too large to have an equilibrium gives 1.
        """
        if multiplier in self._excess_at:
            return self._excess_at[multiplier]
        control = self._problem.control
        control.check()
        control.report(f"reserve capacity: trying a multiplier of {multiplier:.6g}")
        try:
            self._last = self._problem.fixed_only(multiplier, self._last)
        except UndefinedError:
            # Past the pole of an edited cost there is no equilibrium, and so no fit.
            if multiplier < max(self._excess_at):
                raise
            excess = 1.0
        else:
            excess = self._max_excess(self._last)
        self._excess_at[multiplier] = excess
        is_largest = self.best is None or multiplier > self.best.equilibrium.inputs.multiplier
        if excess <= 0 and is_largest:
            self.best = self._last
        return excess

    def _max_excess(self, trial: Trial) -> float:
        """Return the largest relative violation of a limit that counts, less a tiny allowance."""
        return float(trial.excess[self.limits].max(initial=-1.0)) - _ALLOWED_EXCESS

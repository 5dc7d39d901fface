"""Reserve capacity: the largest multiple of the fixed trips that meets every limit."""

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
_HOPELESS_EXCESS = 0.5


def multiply_fixed_trips(upper: UpperModel) -> None:
    """Amend the upper level: no variable trips, and the multiple of the fixed ones to maximise."""
    m, system = upper.model, upper.statement.system
    system.require_multiplier("The reserve capacity")
    names, choices = system.unknowns.names, len(system.set_of)
    chosen = {"production", *(n for n in names if system.unknowns.span(n).start < choices)}
    for row in m.component_data_objects(pyo.Constraint, active=True):
        below = {upper.name_below(v) for v in variables_in(row.body)} - {None}
        if below and below <= chosen:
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
        production.bounds, production.value = (0, 0), 0
    multiplier = upper.variable("multiplier", None)
    multiplier.unfix()
    multiplier.setlb(0)
    trips = multiplier * float(system.fixed_trips.sum())
    m.add_component(RESERVE_OBJECTIVE, pyo.Objective(expr=trips, sense=pyo.maximize))


class ReserveSearch:
    """A root of the worst excess. Utilization is not monotone, so it then looks past that root."""

    def __init__(self, today: Trial, limits: Bools | None = None) -> None:
        self._problem, self._last = today.problem, today
        upper = today.problem.upper
        on_traffic = upper.on_response if limits is None else limits
        self.limits, self._floors = on_traffic & upper.is_ceiling, on_traffic & ~upper.is_ceiling
        self._known = {1.0: self._worst(today)}
        self.best = today if self._known[1.0] <= 0 else None

    def run(self) -> Trial:
        from scipy.optimize import brentq  # slow to import, and most runs never come here

        low, high = self._bracket(1.0)
        while True:
            brentq(self._excess, low, high, xtol=1e-300, rtol=1e-10)
            assert self.best is not None
            root = self.best.equilibrium.inputs.multiplier
            for factor in _LOOK_BEYOND:
                if not 0 < self._excess(root * factor) < _HOPELESS_EXCESS:
                    break
            if self.best.equilibrium.inputs.multiplier == root:
                return self._above_floors(self.best)
            low, high = self._bracket(root * factor)

    def _above_floors(self, best: Trial) -> Trial:
        if (broken := self._floors & (best.excess > FEASIBLE)).any():
            name = self._problem.upper.describe(int(np.argmax(broken)))
            raise OverloadedError(
                f"The most fixed trips that fit are too few for {name}. Relax it."
            )
        return best

    def _bracket(self, start: float) -> tuple[float, float]:
        """Multiples just below and above a limit. Utilization grows about in proportion."""
        now, fits = start, self._excess(start) <= 0
        while 1e-12 < now < 1e15:
            guess = 1 / max(1 + self._excess(now), 1e-3)
            last, now = now, now * (min(1.05 * guess, 20) if fits else 0.95 * guess)
            if (self._excess(now) <= 0) != fits:
                return min(last, now), max(last, now)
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
        if multiplier not in self._known:
            control = self._problem.control
            control.check()
            control.report(f"reserve capacity: trying a multiplier of {multiplier:.6g}")
            try:
                self._last = self._problem.fixed_only(multiplier, self._last)
            except UndefinedError:
                # Past the pole of an edited cost there is no equilibrium, and so no fit.
                if multiplier < max(self._known):
                    raise
                self._known[multiplier] = 1.0
                return 1.0
            self._known[multiplier] = excess = self._worst(self._last)
            beats = self.best is None or multiplier > self.best.equilibrium.inputs.multiplier
            if excess <= 0 and beats:
                self.best = self._last
        return self._known[multiplier]

    def _worst(self, trial: Trial) -> float:
        return float(trial.excess[self.limits].max(initial=-1.0)) - FEASIBLE / 100

"""The solver of logit routes on large networks: Newton's method on x = loading(costs(x))."""

from dataclasses import replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from netcap_pyomo.arrays import Floats
from netcap_pyomo.control import Control
from netcap_pyomo.equilibrium import state
from netcap_pyomo.equilibrium.dial.bushes import Bushes, LogitLoading, Neighbourhood, Splits
from netcap_pyomo.equilibrium.kernel import all_cores
from netcap_pyomo.equilibrium.separable.choice import ChoiceModel
from netcap_pyomo.equilibrium.separable.sensitivity import (
    ClosedFormSensitivity,
    Giving,
    Preconditioner,
)
from netcap_pyomo.equilibrium.state import Equilibrium, UndefinedError
from netcap_pyomo.errors import SolverError
from netcap_pyomo.formulation.inputs import Inputs
from netcap_pyomo.formulation.statement import Statement
from netcap_pyomo.formulation.system import LEAST_SUPPLY
from netcap_pyomo.profiles import Profile

_MOST_STEPS, _MOST_CUTS, _MOST_PRODUCTS = 300, 40, 200
_ROUGH = 0.03
"""Far from the solution, a Newton step is solved for to this share."""
_OVERSHOOT = 0.5
"""A step is too long if the objective then rises at this share of the rate at which it fell."""
_ROUNDING = 1e-9
"""A gap below this that Newton steps no longer halve is rounding, which a large μ magnifies."""


class _Demand:
    """What one solve is given: the costs, the supplies, and the trips and loads that are fixed."""

    def __init__(self, statement: Statement, bushes: Bushes, inputs: Inputs) -> None:
        self.statement, self.bushes, system = statement, bushes, statement.system
        self.costs = statement.costs.load_costs(inputs)
        self.own = statement.costs.choice_costs(inputs)
        self.supply = np.maximum(system.supply.given(inputs), 0)
        some = np.maximum(self.supply, LEAST_SUPPLY * system.flow_scale)[system.set_of]
        self.whole = self.supply[system.set_of] * system.size
        self.choosing = ChoiceModel(system, system.is_open & (self.whole > 0), self.own, some)
        self.idle = ChoiceModel(system, system.is_open & (self.whole == 0), self.own, some)
        self.trips, self.load = system.demand.given(inputs), system.direct_load.given(inputs)


class _Guess:
    """Some loads, and what travellers would do at their costs."""

    def __init__(self, given: _Demand, load: Floats, shares: Floats) -> None:
        system, self._given, self.load = given.statement.system, given, load
        self.cost = given.costs.at(load)
        state.priced_arcs(given.statement, self.cost)
        self.splits = given.bushes.splits(self.cost)
        self.shares = given.choosing.settled(self.splits.logsum, self.cost, shares)
        self.unknowns = given.whole * self.shares
        self._carried = self.splits.carried(given.trips + system.demand.by_unknowns @ self.unknowns)
        self.loaded = self._carried[0] + given.load + system.direct_load.by_unknowns @ self.unknowns
        self.excess = load - self.loaded

    @cached_property
    def gap(self) -> float:
        """The share by which the loads differ from those that their costs bring about."""
        return float(np.abs(self.excess).sum() / (np.abs(self.loaded).sum() or 1.0))

    def direction(self, error: float, strong: Preconditioner | None) -> Floats:
        """Return Newton's step d. In y = √H d it solves (I + √H M √H) y = −√H · excess."""
        given, loading = self._given, LogitLoading(self.splits, *self._carried)
        giving = Giving(loading.choices, given.own, given.supply, self.shares)
        root = given.costs.slope(self.load) ** 0.5

        def lost(y: Floats) -> Floats:
            return loading.feedback(*giving.sorted, (root * y)[:, None])[:, 0]

        def damped(y: Floats) -> Floats:
            guess = y / (1 + strength)
            if strong:
                guess[strong[0]] = y[strong[0]] - strong[1] @ y[strong[0]]
            return guess

        shape, strength = (len(root),) * 2, 0.3 * root**2 * loading.switching
        y, _ = cg(
            LinearOperator(shape, lambda y: y + root * lost(y), dtype=float),
            -root * self.excess,
            rtol=error,
            maxiter=_MOST_PRODUCTS,
            M=LinearOperator(shape, damped, dtype=float),
        )
        return np.where(strength > error, y / root, -self.excess - lost(y))


class LogitSolver:
    """It needs a model whose `costs` have no obstacle."""

    name = "Newton's method on a link-based logit loading"

    def __init__(self, statement: Statement, profile: Profile, control: Control) -> None:
        self.statement, self.profile, self._control = statement, profile, control
        self._threads, spread = (
            profile.lower.threads or all_cores(),
            statement.costs.inverse_route_dispersion,
        )
        self._bushes = Bushes(statement.system, statement.routes, spread, self._threads)
        self._preconditioners: WeakKeyDictionary[Neighbourhood, Preconditioner] = (
            WeakKeyDictionary()
        )

    def solve(
        self, inputs: Inputs, start: Equilibrium | None = None, gap: float | None = None
    ) -> Equilibrium:
        statement, system = self.statement, self.statement.system
        state.require_supply(statement, inputs)
        self._control.counts["lower_level_solves"] += 1
        known = start.paths.neighbourhood if start and isinstance(start.paths, Splits) else None
        with self._control.phase("lower_level"), np.errstate(all="ignore"):
            given = _Demand(statement, self._bushes, inputs)
            if start is None:
                state.require_logit(system, given.own.inverse_dispersion)
                at = _Guess(given, np.zeros(system.loads.size), system.is_open.astype(float))
            else:
                at = _Guess(given, np.maximum(start.load, 0), start.shares)
            at = self._newton(given, at, gap or self.profile.lower.gap, inputs, known)
            shares = given.idle.settled(at.splits.logsum, at.cost, at.shares)
            given.choosing.require_convex(shares)
        load = np.where(at.loaded < 0, at.loaded, at.load)
        known = known if known and known.contains(load) else Neighbourhood(load)
        splits = replace(at.splits, neighbourhood=known)
        parts = splits, load, at.cost, shares, at.unknowns, splits.logsum
        return state.require_positive(Equilibrium(system, inputs, *parts, at.gap, 0.0))

    def sensitivity(self, equilibrium: Equilibrium) -> ClosedFormSensitivity:
        splits = equilibrium.paths
        assert isinstance(splits, Splits) and splits.neighbourhood
        loading = LogitLoading(splits, *splits.carried(equilibrium.demand))
        threads = self._threads * (len(self._bushes.chunks) > 1)
        known = self._preconditioners.get(splits.neighbourhood)
        found = ClosedFormSensitivity(loading, self.statement.costs, equilibrium, threads, known)
        self._preconditioners[splits.neighbourhood] = found.preconditioner
        return found

    def _newton(
        self, given: _Demand, at: _Guess, goal: float, inputs: Inputs, known: Neighbourhood | None
    ) -> _Guess:
        control = self._control
        for _ in range(_MOST_STEPS):
            if at.gap <= goal:
                break
            control.check()
            control.counts["newton_steps"] += 1
            error = np.clip(max(10 * at.gap, 0.1 * goal / at.gap), 1e-4, _ROUGH)
            strong = self._preconditioners.get(known) if known and known.contains(at.load) else None
            at, before = _searched(given, at, at.direction(error, strong)), at
            if at is before or _ROUNDING > at.gap > 0.5 * before.gap:
                break
        state.require_rising(self.statement, inputs, at.load)
        if (at.loaded < 0).any() or at.gap <= max(goal, _ROUNDING):
            return at
        raise SolverError(
            f"The logit loading stalled at a relative gap of {at.gap:.1e}, short of {goal:g}. "
            "With a very large routes.dispersion the routes switch too sharply: lower it, or "
            "leave it out for shortest paths."
        )


def _searched(given: _Demand, at: _Guess, direction: Floats) -> _Guess:
    """Shorten the step until it is not too long.

    The excess is the gradient of a convex function of the costs, so its product with the change in
    costs is that function's slope along the step.
    """
    length = 1.0
    for _ in range(_MOST_CUTS):
        try:
            there = _Guess(given, np.maximum(at.load + length * direction, 0), at.shares)
        except UndefinedError:
            if length < 1e-6:
                raise
            length /= 4
            continue
        fall, rise = ((there.cost - at.cost) @ own.excess for own in (at, there))
        if there.gap < 0.5 * at.gap or (fall <= 0 and rise <= -_OVERSHOOT * fall):
            return there
        length *= np.clip(np.nan_to_num(fall / (fall - rise)), 0.25, 0.7) ** 0.5
    return at

"""Solve the lower level by column generation on IPOPT, and refine it by Newton's method."""

from dataclasses import replace

import numpy as np

from netcap_pyomo.arrays import softmax
from netcap_pyomo.control import Control
from netcap_pyomo.equilibrium.acceptance import (
    require_destinations,
    require_logit,
    require_nonnegative,
    require_rising,
)
from netcap_pyomo.equilibrium.convex import diagnosis
from netcap_pyomo.equilibrium.convex.compiled import CompiledLower
from netcap_pyomo.equilibrium.convex.condensed_kkt import KktCache
from netcap_pyomo.equilibrium.convex.newton import newton_step
from netcap_pyomo.equilibrium.convex.point import Point
from netcap_pyomo.equilibrium.convex.pricing import PricedPoint, price
from netcap_pyomo.equilibrium.convex.restricted import RestrictedMaster
from netcap_pyomo.equilibrium.convex.sensitivity import KktSensitivity
from netcap_pyomo.equilibrium.state import Equilibrium, Sensitivity
from netcap_pyomo.errors import SolverError
from netcap_pyomo.formulation.inputs import Inputs
from netcap_pyomo.formulation.paths import PathSet
from netcap_pyomo.formulation.shortest import ShortestPaths
from netcap_pyomo.formulation.statement import Statement
from netcap_pyomo.nlp.backends import open_backend
from netcap_pyomo.nlp.problem import warm_start
from netcap_pyomo.profiles import Profile

_IPOPT_GAP = 1e-5
"""The relative gap at which Newton steps take over from IPOPT."""
_WARM_START_GAP = 1e-3
"""Below this relative gap, IPOPT's next round starts from the duals of the last."""
_MOST_ROUNDS = 60
"""Of column generation."""
_MOST_IPOPT_ITERATIONS = 500
_MOST_WARM_STEPS = 20
"""Newton steps from a nearby equilibrium, before IPOPT is called."""
_MOST_REFINING_STEPS = 60
"""Newton steps from IPOPT's answer."""
_NEAR_ZERO_SHARE = 1e-30
"""At this share, the curvature of an entropy term outweighs that of any other."""


class PyomoSolver:
    """Solve any convex lower level by IPOPT with column generation, refined by Newton's method.

    From a nearby equilibrium, Newton steps alone nearly always converge. So they are tried first,
    unless the profile says otherwise. A point is accepted on its residuals against true shortest
    paths, and never on IPOPT's status.
    """

    POINT = Point
    """The class of the iterates."""

    def __init__(self, statement: Statement, profile: Profile, control: Control) -> None:
        self.statement = statement
        self.profile = profile
        self._settings = profile.lower
        self._control = control
        self._kkt_cache = KktCache()
        with control.phase("load"):
            self._backend = open_backend(**dict(profile.nlp))
        self.name = self._backend.name
        with control.phase("build"):
            self.compiled, self._first_paths = self._compile()
            with np.errstate(all="ignore"):
                self._require_logit(self._starting_point(None, statement.inputs()))

    def _compile(self) -> tuple[CompiledLower, PathSet]:
        """Compile the model, and return it with the free-flow shortest paths for cold starts."""
        lower = CompiledLower(self.statement)
        shortest = ShortestPaths(lower.system.commodities, lower.free_flow_cost)
        return lower, shortest.paths(np.arange(len(shortest.cost)))

    def _require_logit(self, cold_start: Point) -> None:
        """Raise ModelError if an available destination or mode lacks a logit's entropy term.

        The terms are read from the objective's curvature at `cold_start`, with its shares made
        tiny.
        """
        near_zero = replace(cold_start, shares=_NEAR_ZERO_SHARE * cold_start.shares)
        require_logit(cold_start.lower.system, near_zero.inverse_dispersion)

    def solve(
        self, inputs: Inputs, start: Equilibrium | None = None, gap: float | None = None
    ) -> Equilibrium:
        """Return the equilibrium at these inputs, warm from `start` if that is given.

        `gap` is the relative gap to reach, by default the profile's. Raises SolverError if it is
        not reached, and UndefinedError if the model has no valid equilibrium at these inputs.
        """
        gap = gap or self._settings.gap
        require_destinations(self.statement, inputs)
        self._control.counts["lower_level_solves"] += 1
        with self._control.phase("lower_level"), np.errstate(all="ignore"):
            point = self._starting_point(start, inputs)
            priced = None
            if start is None:
                self._kkt_cache = KktCache()  # A cold solve must not depend on earlier ones.
            elif self._settings.newton_first:
                priced = self._solve_by_newton(point, gap, _MOST_WARM_STEPS)
            if priced is None or not priced.is_converged(gap):
                point = self._solve_by_ipopt(point, warm=start is not None)
                priced = self._solve_by_newton(point, gap, _MOST_REFINING_STEPS)
            if priced is None or not priced.is_converged(gap):
                raise diagnosis.why_unsolved(point, priced, gap)
            diagnosis.require_convex(priced.point)
            found = _as_equilibrium(priced, inputs, self._final_paths(priced.point))
            require_rising(self.statement, inputs, found.load)
            return found

    def sensitivity(self, equilibrium: Equilibrium) -> Sensitivity:
        """Return an operator for the Jacobian of the flows, trips and O-D costs by the inputs."""
        point = self._starting_point(equilibrium, equilibrium.inputs)
        return KktSensitivity(point, equilibrium, self._kkt_cache)

    def _starting_point(self, start: Equilibrium | None, inputs: Inputs) -> Point:
        """Return an iterate at these inputs, with the paths, shares and duals of `start`.

        Without a `start`, destinations get equal shares, on the paths found when the model was
        compiled. Productions and capacities of 0 are made tiny, so that all terms have values.
        """
        lower, system = self.compiled, self.compiled.system
        inputs = system.with_stand_ins(inputs)
        if start:
            extras = start.unknowns[len(start.shares) :]
            return self.POINT(lower, inputs, start.path_set, start.shares, extras, start.duals)
        equal_shares = softmax(np.zeros(len(system.set_of)), system.set_of, system.is_open)
        extras = lower.initial[lower.variables[lower.extras]]
        duals = np.zeros(len(lower.side_rows))
        return self.POINT(lower, inputs, self._first_paths, equal_shares, extras, duals)

    def _solve_by_ipopt(self, point: Point, warm: bool) -> Point:
        """Return a rough equilibrium, found by column generation from `point`.

        Each round solves over the known paths with IPOPT, and then adds each O-D pair's shortest
        path if it is new. `warm` gives the first round starting duals. The last iterate is returned
        even if the rounds run out or its costs are not finite.
        """
        for _ in range(_MOST_ROUNDS):
            point = self._solve_restricted(point, warm)
            if not point.is_finite:
                break
            priced = price(point, keep_unused=True)
            self._control.report(f"equilibrium: relative gap {priced.relative_gap:.1e}")
            if priced.relative_gap <= _IPOPT_GAP or not priced.found_paths:
                break
            point = priced.point
            warm = priced.relative_gap < _WARM_START_GAP
        return point

    def _solve_restricted(self, point: Point, warm: bool) -> Point:
        """Solve the lower level over the point's known paths with IPOPT, and return the new point.

        `warm` gives IPOPT starting duals, and if it then fails it is run again without. A failure
        from cold raises SolverError, but a stall is accepted. If nothing is free to move, `point`
        is returned.
        """
        control = self._control
        master = RestrictedMaster(point, warm)
        problem = master.problem
        if not problem.free.any():
            return point
        tuning = {"mu_strategy": "adaptive"} if problem.duals is None else warm_start()
        options = {**tuning, "max_iter": _MOST_IPOPT_ITERATIONS}
        solution = self._backend.solve(problem, options, lambda: control.stop_reason)
        control.counts["nlp_solves"] += 1
        control.counts["nlp_iterations"] += solution.iterations
        control.check()
        if solution.outcome in ("solved", "stalled"):
            return master.point_at(solution)
        if problem.duals is not None:
            control.counts["cold_retries"] += 1
            return self._solve_restricted(point, warm=False)
        diagnosis.require_finite(point)
        diagnosis.require_convex(point)
        raise SolverError(
            f"{self.name} did not solve the lower level: {solution.message}. Check [nlp.options] "
            "in the profile and any edits to the model; print_level = 5 shows the solver's log."
        )

    def _solve_by_newton(
        self, point: Point | None, gap: float, most_steps: int
    ) -> PricedPoint | None:
        """Take Newton steps, adding cheaper paths before each, until the gap is met or they fail.

        It takes at most `most_steps`. Returns the last iterate whose gap was measured, converged or
        not, or None if `point` is None or has costs that are not finite.
        """
        priced = None
        for steps_taken in range(most_steps):
            if point is None or not point.is_finite:
                break
            self._control.check()
            priced = self._price(point)
            if priced.is_converged(gap):
                break
            self._control.counts["newton_steps"] += 1
            point = self._newton_step(priced.point, steps_taken)
        return priced

    def _price(self, point: Point) -> PricedPoint:
        """Measure a point's distance from equilibrium, add shorter paths, and drop unused ones."""
        return price(point)

    def _newton_step(self, point: Point, steps_taken: int) -> Point | None:
        """Return the point after one Newton step over its known paths, or None if that fails.

        `steps_taken` counts the earlier steps of this solve.
        """
        return newton_step(point, steps_taken, self._kkt_cache)

    def _final_paths(self, point: Point) -> PathSet:
        """Return the paths to store with a converged point: those with a share above 0."""
        return point.paths.take(np.flatnonzero(point.paths.share > 0))


def _as_equilibrium(priced: PricedPoint, inputs: Inputs, paths: PathSet) -> Equilibrium:
    """Convert a converged iterate into an `Equilibrium` at the true inputs.

    The iterate gives every origin at least a trace of trips, for the logarithms. That is removed
    here. `paths` are the ones to store. Raises UndefinedError if a flow or a demand is negative.
    """
    point, system = priced.point, priced.point.lower.system
    supply = np.maximum(system.supply.at(inputs, point.unknowns), 0)[system.set_of]
    unknowns = np.append(supply * point.shares * system.size, point.extras)
    found = Equilibrium(
        system=system,
        inputs=inputs,
        paths=paths,
        load=point.loads(inputs, unknowns),
        cost=point.gradient[point.lower.loads],
        shares=point.shares,
        unknowns=unknowns,
        pair_cost=priced.pair_cost,
        relative_gap=priced.relative_gap,
        logit_residual=priced.choice_residuals.logit,
        duals=point.duals,
    )
    require_nonnegative(found)
    return found

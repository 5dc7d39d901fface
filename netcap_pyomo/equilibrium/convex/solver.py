"""The lower-level solver that runs the Pyomo model."""

from dataclasses import replace

import numpy as np

from netcap_pyomo.arrays import softmax
from netcap_pyomo.control import Control
from netcap_pyomo.equilibrium.convex import diagnosis
from netcap_pyomo.equilibrium.convex.compiled import CompiledLower
from netcap_pyomo.equilibrium.convex.condensed_kkt import Factorisations
from netcap_pyomo.equilibrium.convex.newton import newton_step
from netcap_pyomo.equilibrium.convex.point import Point
from netcap_pyomo.equilibrium.convex.pricing import Priced
from netcap_pyomo.equilibrium.convex.restricted import Restricted
from netcap_pyomo.equilibrium.convex.sensitivity import KktSensitivity
from netcap_pyomo.equilibrium.state import (
    Equilibrium,
    Sensitivity,
    require_logit,
    require_positive,
    require_rising,
    require_supply,
)
from netcap_pyomo.errors import SolverError
from netcap_pyomo.formulation.inputs import Inputs
from netcap_pyomo.formulation.paths import PathSet
from netcap_pyomo.formulation.shortest import ShortestPaths
from netcap_pyomo.formulation.statement import Statement
from netcap_pyomo.nlp.backends import open_backend
from netcap_pyomo.nlp.problem import warm_start
from netcap_pyomo.profiles import Profile

_IPOPT_GAP = 1e-5
"""The gap from which Newton steps take over."""
_MAX_ROUNDS = 60
_WARM_STEPS = 20
_REFINING_STEPS = 60


class PyomoSolver:
    """IPOPT with path generation, refined by Newton steps on the same model's KKT system.

    From a nearby equilibrium Newton steps alone nearly always arrive, so they are tried first
    unless the profile says otherwise. Either way, only our own residuals accept a point.
    """

    POINT = Point

    def __init__(self, statement: Statement, profile: Profile, control: Control) -> None:
        self.statement, self.profile = statement, profile
        self._settings, self._control = profile.lower, control
        self._known = Factorisations()
        with control.phase("load"):
            self._backend = open_backend(**dict(profile.nlp))
        self.name = self._backend.name
        with control.phase("build"):
            self.compiled, self._first_paths = self._compile()
            with np.errstate(all="ignore"):
                self._require_logit(self._point(None, statement.inputs()))

    def _compile(self) -> tuple[CompiledLower, PathSet]:
        """Also return the paths that a cold solve starts from."""
        lower = CompiledLower(self.statement)
        shortest = ShortestPaths(lower.system.commodities, lower.free_flow_cost)
        return lower, shortest.paths(np.arange(len(shortest.cost)))

    def _require_logit(self, even: Point) -> None:
        require_logit(even.lower.system, replace(even, shares=1e-30 * even.shares).spread)

    def solve(
        self, inputs: Inputs, start: Equilibrium | None = None, gap: float | None = None
    ) -> Equilibrium:
        gap = gap or self._settings.gap
        require_supply(self.statement, inputs)
        self._control.counts["lower_level_solves"] += 1
        with self._control.phase("lower_level"), np.errstate(all="ignore"):
            point = self._point(start, inputs)
            priced, self._known = None, self._known if start else Factorisations()
            if start is not None and self._settings.newton_first:
                priced = self._refine(point, gap, _WARM_STEPS)
            if priced is None or not priced.meets(gap):
                point = self._by_ipopt(point, warm=start is not None)
                priced = self._refine(point, gap, _REFINING_STEPS)
            if priced is None or not priced.meets(gap):
                raise diagnosis.why_unsolved(point, priced, gap)
            diagnosis.require_convex(priced.point)
            found = _equilibrium(priced, inputs, self._accepted(priced.point))
            require_rising(self.statement, inputs, found.load)
            return found

    def sensitivity(self, equilibrium: Equilibrium) -> Sensitivity:
        return KktSensitivity(
            self._point(equilibrium, equilibrium.inputs), equilibrium, self._known
        )

    def _point(self, start: Equilibrium | None, inputs: Inputs) -> Point:
        lower, system = self.compiled, self.compiled.system
        inputs = system.with_stand_ins(inputs)
        if start:
            extras = start.unknowns[len(start.shares) :]
            return self.POINT(lower, inputs, start.path_set, start.shares, extras, start.duals)
        even = softmax(np.zeros(len(system.set_of)), system.set_of, system.is_open)
        extras = lower.initial[lower.variables[lower.extras]]
        return self.POINT(
            lower, inputs, self._first_paths, even, extras, np.zeros(len(lower.side_rows))
        )

    def _by_ipopt(self, point: Point, warm: bool) -> Point:
        """Solve over the known paths, add every cheaper path, and repeat."""
        for _ in range(_MAX_ROUNDS):
            point = self._solve_restricted(point, warm)
            if not point.is_finite:
                break
            priced = Priced(point, keep_unused=True)
            self._control.report(f"equilibrium: relative gap {priced.relative_gap:.1e}")
            if priced.relative_gap <= _IPOPT_GAP or not priced.found_paths:
                break
            point, warm = priced.point, priced.relative_gap < 1e-3
        return point

    def _solve_restricted(self, point: Point, warm: bool) -> Point:
        control, restricted = self._control, Restricted(point, warm)
        problem = restricted.problem
        if not problem.free.any():
            return point
        tuning = {"mu_strategy": "adaptive"} if problem.duals is None else warm_start()
        solution = self._backend.solve(
            problem, {**tuning, "max_iter": 500}, lambda: control.stop_reason
        )
        control.counts["nlp_solves"] += 1
        control.counts["nlp_iterations"] += solution.iterations
        control.check()
        if solution.outcome in ("solved", "stalled"):
            return restricted.read(solution)
        if problem.duals is not None:
            control.counts["cold_retries"] += 1
            return self._solve_restricted(point, warm=False)
        diagnosis.require_finite(point)
        diagnosis.require_convex(point)
        raise SolverError(
            f"{self.name} did not solve the lower level: {solution.message}. Check [nlp.options] "
            "in the profile and any edits to the model; print_level = 5 shows the solver's log."
        )

    def _refine(self, point: Point | None, gap: float, steps: int) -> Priced | None:
        priced = None
        for number in range(steps):
            if point is None or not point.is_finite:
                break
            self._control.check()
            priced = self._priced(point)
            if priced.meets(gap):
                break
            self._control.counts["newton_steps"] += 1
            point = self._step(priced.point, number)
        return priced

    def _priced(self, point: Point) -> Priced:
        return Priced(point)

    def _step(self, point: Point, number: int) -> Point | None:
        return newton_step(point, number, self._known)

    def _accepted(self, point: Point) -> PathSet:
        """Return the paths that the equilibrium keeps."""
        return point.paths.take(np.flatnonzero(point.paths.share > 0))


def _equilibrium(priced: Priced, inputs: Inputs, paths: PathSet) -> Equilibrium:
    """Return the point without the stand-in supply of sets that have none."""
    point, system = priced.point, priced.point.lower.system
    supply = np.maximum(system.supply.at(inputs, point.unknowns), 0)[system.set_of]
    unknowns = np.append(supply * point.shares * system.size, point.extras)
    found = Equilibrium(
        system=system,
        inputs=inputs,
        paths=paths,
        load=point.loads(inputs, unknowns),
        cost=point.marginal[point.lower.loads],
        shares=point.shares,
        unknowns=unknowns,
        pair_cost=priced.pair_cost,
        relative_gap=priced.relative_gap,
        logit_residual=priced.logit_residual,
        duals=point.duals,
    )
    return require_positive(found)

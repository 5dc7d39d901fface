"""The linear model of an optimum, from which its prices come."""

from dataclasses import replace

import numpy as np

from netcap_pyomo.arrays import Floats, Ints
from netcap_pyomo.capacity.bilevel import FEASIBLE, OBJECTIVE, Trial
from netcap_pyomo.capacity.sab.lp import LpSolver, Tangents
from netcap_pyomo.errors import SolverError

_RADIUS = 1e-5
_KINK = 1e-3
"""Slopes that differ by more than this share over one radius lie on two sides of a kink."""


class LocalModel:
    """The LP in a small box around the optimum, with its slopes by every input."""

    def __init__(self, at: Trial, limits: Ints) -> None:
        self._at, self._limits, problem = at, limits, at.problem
        self._lp = LpSolver(problem.formulation, problem.profile.lp)
        self.input_slopes = at.input_slopes(limits)
        self.tangents = Tangents(limits, at.excess[limits], at.slopes(limits))
        self.objective_slopes = at.input_slopes(np.array([OBJECTIVE]))[0]
        self._reach = _RADIUS * problem.upper.scale
        self._base: Floats | None = None

    def solve(self, shift: Floats | float = 0.0) -> tuple[Floats, Floats]:
        at, rows = self._at, self.tangents
        # What is on its limit to within the search's tolerance counts as exactly on it.
        excess = np.where(rows.excess > -10 * FEASIBLE, 0.0, rows.excess) + shift
        down, up = at.step_bounds(self._reach)
        penalty = 1e4 * at.objective_scale
        with at.problem.control.phase("lp"):
            return self._lp.maximise(at.gradient, down, up, replace(rows, excess=excess), penalty)

    def find_kink(self) -> bool:
        """If the LP's step crosses a kink and breaks a limit, keep steps on this side of it.

        Across a kink the slopes of all limits change by multiples of one vector, its normal.
        """
        at, (step, _) = self._at, self.solve()
        upper, limits = at.problem.upper, self._limits
        if at.gradient @ step <= 1e-6 * np.abs(at.gradient) @ self._reach:
            return False
        try:
            there = at.problem.evaluate(upper.clipped(at.decision + step), at)
        except SolverError:
            return False
        if (there.excess <= np.maximum(at.excess, 0) + 1e-9)[limits].all():
            return False

        def by_decisions(slopes: Floats) -> Floats:
            return slopes @ upper.decision_inputs * upper.scale

        own, known = np.split(self.input_slopes, [len(limits)])
        change = there.input_slopes(limits) - own
        change -= by_decisions(change) @ np.linalg.pinv(by_decisions(known)) @ known
        mixes, sizes, _ = np.linalg.svd(by_decisions(change), full_matrices=False)
        if sizes[0] <= _KINK * np.abs(by_decisions(own)).max():
            return False
        normal = mixes[:, :1].T @ change / sizes[0]
        normal *= np.sign(by_decisions(normal) @ (step / upper.scale))
        number = np.array([len(at.excess) + len(known)])
        self.tangents += Tangents(number, np.zeros(1), by_decisions(normal) / upper.scale)
        self.input_slopes = np.vstack([self.input_slopes, normal])
        return True

    @property
    def has_unique_prices(self) -> bool:
        """Not if more limits bind than there are independent ways to move."""
        (down, up), upper = self._at.step_bounds(self._reach), self._at.problem.upper
        inside = np.minimum(-down, up) >= self._reach
        slopes = (self.tangents.slopes * upper.scale)[: len(self._limits), inside]
        return bool(slopes.size and np.linalg.matrix_rank(slopes, rtol=1e-8) == len(self._limits))

    def gain_from(self, columns: list[int]) -> float:
        """The LP's gain per unit added to each of those inputs. Unlike a dual, it is one-sided."""
        if self._base is None:
            self._base = self.solve()[0]
        slopes = self.input_slopes[:, columns].sum(1)
        added = 1e-4 * _RADIUS / max(np.abs(slopes).max(), 1e-300)
        gained = self._at.gradient @ (self.solve(added * slopes)[0] - self._base) / added
        return float(np.round(gained + self.objective_slopes[columns].sum(), 9)) + 0.0

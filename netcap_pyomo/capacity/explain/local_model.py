"""The linear program that stands for the upper level close to an optimum.

Its duals are the shadow prices. Parametric analysis of it tells how the optimum moves, and what it
gains, when an input of the lower level is raised a little.
"""

from dataclasses import replace

import numpy as np

from netcap_pyomo.arrays import Floats, Ints
from netcap_pyomo.capacity.bilevel import Trial
from netcap_pyomo.capacity.interface import FEASIBLE, OBJECTIVE
from netcap_pyomo.capacity.sab.lp import LpSolver, Tangents
from netcap_pyomo.errors import SolverError

_RADIUS = 1e-5
"""The half-width of the box around the optimum, in units of each decision's scale."""
_KINK = 1e-3
"""Slopes that differ by more than this share over one radius lie on two sides of a kink."""
_STEP_FACTORS = (1, 10, 100)
"""A kink is looked for at these multiples of the LP's step."""
_UNNOTICED_TOLERANCES = 10
"""A search can miss a gain of so many times its tolerance, since its last radius may be small."""
_PENALTY = 1e4
"""The LP's charge for a unit of excess, in units of the objective's scale."""


class LocalModel:
    """The upper level as an LP in a small box around the optimum `at`, for sensitivity analysis.

    `tangents` has a row for each of the binding `limits`, and then one for each kink found, where
    the slopes jump. `input_slopes` has the same rows, with a column for each input of the lower
    level, and `objective_slopes` is the objective's row of that kind.
    """

    def __init__(self, at: Trial, limits: Ints) -> None:
        self.at = at
        self.limits = limits
        self.input_slopes = at.input_slopes(limits)
        self.tangents = Tangents(limits, at.excess[limits], at.slopes(limits))
        self.objective_slopes = at.input_slopes(np.array([OBJECTIVE]))[0]
        self._lp = LpSolver(at.problem.formulation, at.problem.profile.lp)
        self._reach = _RADIUS * at.problem.upper.scale
        self._unshifted_step: Floats | None = None

    def solve(self, shift: Floats | float = 0.0) -> tuple[Floats, Floats]:
        """Solve the LP around the optimum, and return its best step and the duals of its rows.

        `shift` tightens each row by that share of its limit.
        """
        at = self.at
        # A limit that is met to within the search's tolerance counts as met exactly.
        is_on_limit = self.tangents.excess > -10 * FEASIBLE
        excess = np.where(is_on_limit, 0.0, self.tangents.excess) + shift
        rows = replace(self.tangents, excess=excess)
        down, up = at.step_bounds(self._reach)
        with at.problem.control.phase("lp"):
            return self._lp.maximise(at.gradient, down, up, rows, _PENALTY * at.objective_scale)

    def add_kink(self) -> bool:
        """Look for a kink (a jump in slopes) by the optimum, and keep the LP on this side of it.

        There is one if the LP's step breaks a limit at the true equilibrium, and the slopes there
        differ from those here. Across a kink the slopes of all limits change by multiples of one
        vector, its normal, which becomes a new row. Returns whether a row was added.
        """
        at = self.at
        upper = at.problem.upper
        step, _ = self.solve()
        if at.gradient @ step <= 1e-6 * np.abs(at.gradient) @ self._reach:
            return False
        there = self._first_point_over_a_limit(step)
        if there is None:
            return False

        def by_decisions(slopes: Floats) -> Floats:
            return slopes @ upper.decision_inputs * upper.scale

        slopes_here, known_normals = np.split(self.input_slopes, [len(self.limits)])
        change = there.input_slopes(self.limits) - slopes_here
        change -= by_decisions(change) @ np.linalg.pinv(by_decisions(known_normals)) @ known_normals
        mixtures, singular_values, _ = np.linalg.svd(by_decisions(change), full_matrices=False)
        if singular_values[0] <= _KINK * np.abs(by_decisions(slopes_here)).max():
            return False
        normal = mixtures[:, :1].T @ change / singular_values[0]
        normal *= np.sign(by_decisions(normal) @ (step / upper.scale))
        row_number = np.array([len(at.excess) + len(known_normals)])
        self.tangents += Tangents(row_number, np.zeros(1), by_decisions(normal) / upper.scale)
        self.input_slopes = np.vstack([self.input_slopes, normal])
        return True

    def _first_point_over_a_limit(self, step: Floats) -> Trial | None:
        """Go along a step from the optimum until a binding limit is broken, and return that point.

        A search may end short of a kink by whatever gains less than its tolerance. So the step is
        made tenfold longer while it gains no more than that. Returns None if no limit breaks, or
        if the equilibrium cannot be solved.
        """
        at = self.at
        problem = at.problem
        unnoticed_gain = _UNNOTICED_TOLERANCES * problem.plan.tolerance * at.objective_scale
        for factor in _STEP_FACTORS:
            try:
                there = problem.evaluate(problem.upper.clipped(at.decision + factor * step), at)
            except SolverError:
                return None
            if (there.excess > np.maximum(at.excess, 0) + 1e-9)[self.limits].any():
                return there
            if there.objective - at.objective > unnoticed_gain:
                return None
        return None

    @property
    def has_unique_prices(self) -> bool:
        """Whether the shadow prices are unique: the binding limits have independent gradients.

        Only the decisions that are clear of their bounds count.
        """
        down, up = self.at.step_bounds(self._reach)
        is_free = np.minimum(-down, up) >= self._reach
        scaled = self.tangents.slopes * self.at.problem.upper.scale
        gradients = scaled[: len(self.limits), is_free]
        if not gradients.size:
            return False
        singular_values = np.linalg.svd(gradients, compute_uv=False)
        rank = np.count_nonzero(singular_values > 1e-8 * singular_values[0])
        return bool(rank == len(self.limits))

    def optimum_slopes(self, inputs: list[int]) -> Floats:
        """Return how the optimal decisions move per unit added to each of those inputs.

        `inputs` are positions among the lower level's inputs, such as capacities, and all rise
        together. The result is a one-sided derivative for each decision.
        """
        if self._unshifted_step is None:
            self._unshifted_step = self.solve()[0]
        slopes = self.input_slopes[:, inputs].sum(1)
        added = 1e-4 * _RADIUS / max(np.abs(slopes).max(), 1e-300)
        return (self.solve(added * slopes)[0] - self._unshifted_step) / added

    def gain_from(self, inputs: list[int]) -> float:
        """Return the optimal objective's gain when all these lower-level inputs rise by one unit.

        `inputs` are their positions. This is a one-sided derivative, so unlike a dual it is also
        right at a degenerate optimum.
        """
        through_decisions = self.at.gradient @ self.optimum_slopes(inputs)
        gain = through_decisions + self.objective_slopes[inputs].sum()
        return float(np.round(gain, 9)) + 0.0  # Adding 0 turns −0 into 0.

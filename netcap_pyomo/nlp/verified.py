"""Rigorous bounds on the variables of a linear program, which hold whatever HiGHS gets wrong.

For the objective c·x, the rows Ax and any multipliers y, c·x = y·Ax + (c − Aᵀy)·x. The ranges of
the rows and the variables bound both terms (Neumaier and Shcherbina). HiGHS only proposes y. Good
multipliers give the LP's optimum, and bad ones a weak bound. Optimisation-based bound tightening is
built on that.
"""

from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from threading import Lock
from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp

from netcap_pyomo.arrays import Floats, Ints, totals
from netcap_pyomo.nlp.linear import Matrices, compiled, open_highs

ROUNDING = 1e-12
"""Every computed bound is moved outwards by this share of the terms that it came from."""
UNDERFLOW = 1e-100
"""It is also moved by this amount, because a result that underflows is wrong by all of its size.

What is lost is below 1e-307, and stays far below this amount even times the largest variable.
"""
_SMALLEST = 1e-8
"""A scaled coefficient below this moves into its row's range."""
_DISTINCT = 1e3
"""A row is left out unless its terms can vary by this many times their rounding error."""
_WIDE = 1e3
"""A variable whose range is this many times the typical value is scaled by that value instead."""
_ENDLESS = 1e9
"""HiGHS is given no upper bound for a scaled variable whose range is wider than this."""
_WARM_SIMPLEX = {"solver": "simplex", "simplex_strategy": 4}
"""The primal simplex: after a change of objective, the last optimum is still feasible."""
_INTERIOR_POINT = {"solver": "ipm", "presolve": "on"}
_DUAL_SIMPLEX = {"solver": "simplex", "simplex_strategy": 1, "presolve": "off"}
_ROWS_FOR_IPM = 1000
_PIVOTS_PER_SLICE = 3000
_REACHED = 0.02
"""A bound is not worth an LP if some optimum came within this share of the range from it."""
_ROWS_FOR_A_THREAD = 500
_STATUS = highspy.HighsModelStatus
Stop = Callable[[], object]
"""A function that returns something true once the work is to end."""


def rounding_margin(terms: Floats | float, rounding: Floats | float = ROUNDING) -> Floats:
    """Bound the floating-point error of a result that was computed from terms of the given size.

    That is the relative error `rounding` times |terms|, plus a tiny amount for underflow. Every
    rigorous bound and row is moved outwards by this.
    """
    return np.asarray(rounding * np.abs(terms) + UNDERFLOW)


class ScaledLp:
    """The constraints of a linear Pyomo model, scaled for deriving rigorous bounds.

    They read row_low ≤ matrix · s ≤ row_high and 0 ≤ s ≤ width, where the model's variables are low
    + unit · s. The variables in `first` take the first columns. Rows that the bounds imply, or that
    contain an unbounded variable, are left out.

    A variable's unit is its range, or `typical` if its range is far wider than that. `rounding` is
    the relative error of the model's coefficients and bounds.
    """

    def __init__(
        self, model: Any, first: list[Any], typical: float, rounding: float = ROUNDING
    ) -> None:
        _, low, high, matrix, row_low, row_high = compiled(model, first)[0]
        self.bounded = bounded = np.isfinite(low) & np.isfinite(high)
        self.low = np.where(bounded, np.minimum(low, high), 0)
        high = np.where(bounded, high, 0)
        span = high - self.low
        self.unit = np.where(span > _WIDE * typical, typical, span)
        self.width = np.divide(span, self.unit, out=np.zeros_like(span), where=span > 0)

        entries = (matrix * self.unit).tocoo()
        shift = matrix @ self.low
        row = entries.row
        count = len(shift)
        size = np.zeros(count)
        np.maximum.at(size, row, np.abs(entries.data))
        small = np.abs(entries.data) <= _SMALLEST * size[row]
        # Each term lies between `falls` and `rises`. Tiny terms move into their row's range.
        extremes = entries.data * self.width[entries.col]
        falls = np.fmin(extremes, 0)
        rises = np.fmax(extremes, 0)
        row_low = row_low - shift - totals(row, small * rises, count)
        row_high = row_high - shift - totals(row, small * falls, count)
        # A side of a row that the variables' bounds imply is dropped.
        row_low[row_low <= totals(row, ~small * falls, count)] = -np.inf
        row_high[row_high >= totals(row, ~small * rises, count)] = np.inf

        miss = rounding_margin(abs(matrix) @ (np.abs(self.low) + span), rounding)
        needed = (np.isfinite(row_low) | np.isfinite(row_high)) & (abs(matrix) @ ~bounded == 0)
        kept = np.flatnonzero(
            needed & (size > _DISTINCT * rounding_margin(abs(matrix) @ np.abs(self.low)))
        )
        entries.data[small] = 0.0
        self.matrix = sp.csr_array(entries.tocsr()[kept] / size[kept, None])
        self.matrix.eliminate_zeros()
        self.transposed = self.matrix.T.tocsr()
        self.row_low, self.row_high = row_low[kept] / size[kept], row_high[kept] / size[kept]
        self.rounding = miss[kept] / size[kept]
        """By row: how far a true point may miss it, through the rounding of its coefficients."""

    @np.errstate(all="ignore")
    def most(self, gain: Floats, duals: Floats) -> tuple[float, Floats]:
        """Return a rigorous upper bound on the LP's maximum of gain · (the scaled variables).

        It holds by weak duality for any row multipliers `duals`, and allows for rounding. Also
        returns the reduced costs, gain − matrixᵀ · duals.
        """
        side = np.where(duals > 0, self.row_high, self.row_low)
        valid = np.isfinite(side) & np.isfinite(duals)
        duals = np.where(valid, duals, 0.0)
        side = np.where(valid, side, 0.0)
        reduced = gain - self.transposed @ duals
        terms = np.concatenate([duals * side, np.maximum(reduced, 0) * self.width])
        error = (np.abs(duals) * self.rounding).sum() + rounding_margin(np.abs(terms).sum())
        return float(terms.sum() + error), reduced

    @np.errstate(all="ignore")
    def implied(self, column: int, sign: float, duals: Floats) -> tuple[Floats, Floats]:
        """Return rigorous lower and upper bounds on all the LP's scaled variables, from one solve.

        `duals` come from maximising (`sign` 1) or minimising (−1) variable number `column`, which
        is bounded by weak duality. The others are bounded by their reduced costs: a variable can
        leave its best bound only until the objective has lost its whole range.
        """
        width = self.width
        gain = np.zeros(len(width))
        gain[column] = sign
        most, reduced = self.most(gain, duals)
        least = -width[column] if sign < 0 else 0.0
        spare = max(most - least, 0.0)
        reach = np.fmin(width, spare / np.abs(reduced) + rounding_margin(width))
        low = np.where(reduced > 0, width - reach, 0.0)
        high = np.where(reduced < 0, reach, width)
        if sign > 0:
            high[column] = np.fmin(high[column], most)
        else:
            low[column] = np.fmax(low[column], -most)
        return low, high

    def values(self, scaled: Floats, otherwise: float = np.nan) -> Floats:
        """Convert scaled variables to the model's units, with `otherwise` for unbounded ones."""
        return np.where(self.bounded, self.low + self.unit * scaled, otherwise)


class BoundSolver:
    """A HiGHS instance that minimises or maximises one variable of an LP after another.

    Each solve starts from the last basis, and the first from that of `warm_from`, if given. A solve
    ends early once `is_stopped()` is true. `work` counts the LPs and the pivots.
    """

    def __init__(
        self, lp: ScaledLp, is_stopped: Stop, warm_from: "BoundSolver | None" = None
    ) -> None:
        self.program = lp
        self._is_stopped = is_stopped
        self.work: Counter[str] = Counter()
        zero = 0 * lp.width
        width = np.where(lp.width > _ENDLESS, np.inf, lp.width)
        matrices = Matrices(zero, zero, width, lp.transposed.T, lp.row_low, lp.row_high)
        self._is_warm: bool = bool(warm_from and warm_from._is_warm)
        basis = warm_from._highs.getBasis() if warm_from and self._is_warm else None
        self._highs: Any = open_highs(matrices, {"ipm_iteration_limit": 200}, basis)
        self._highs.cbIpmInterrupt += lambda event: is_stopped() and event.interrupt()

    def maximise(self, column: int, sign: float) -> tuple[Floats, Floats, Floats | None]:
        """Maximise (`sign` 1) or minimise (−1) variable number `column`, to prove bounds.

        Returns rigorous lower and upper bounds on all the LP's scaled variables, and the optimal
        point that HiGHS found, or None. The bounds cross if the LP is proven infeasible, and are
        the original ones if HiGHS fails or is stopped.
        """
        highs = self._highs
        width = self.program.width
        gain = np.zeros(len(width))
        gain[column] = sign
        highs.changeColsCost(len(gain), np.arange(len(gain), dtype=np.int32), -gain)
        self.work["bound_lps"] += 1
        methods: list[dict[str, Any]] = []
        if self._is_warm:
            methods.append(_WARM_SIMPLEX)
        if len(self.program.row_low) > _ROWS_FOR_IPM:
            methods.append(_INTERIOR_POINT)
        methods.append(_DUAL_SIMPLEX)
        for options in methods:
            status = self._run(options)
            self._is_warm = status == _STATUS.kOptimal
            if status == _STATUS.kOptimal:
                solution = highs.getSolution()
                low, high = self.program.implied(column, sign, -np.array(solution.row_dual))
                return low, high, np.array(solution.col_value)
            if (
                status == _STATUS.kInfeasible
                and options is _DUAL_SIMPLEX
                and self._is_proven_infeasible()
            ):
                return width + 1, 0 * width, None
            if self._is_stopped():
                break
        else:
            self.work["failed_bound_lps"] += 1
        return 0 * width, width, None

    def _run(self, options: dict[str, Any]) -> Any:
        """Run HiGHS on the loaded LP with the given options, and return its model status.

        The simplex method runs in slices, so that a stop is noticed, and with a limit on its
        pivots, because it can cycle.
        """
        highs = self._highs
        rows = len(self.program.row_low)
        if options is not _WARM_SIMPLEX:
            highs.clearSolver()
        for name, setting in {**options, "simplex_iteration_limit": _PIVOTS_PER_SLICE}.items():
            highs.setOptionValue(name, setting)
        pivots_per_row = 1 if options is _WARM_SIMPLEX else 5
        for _ in range(1 + pivots_per_row * rows // _PIVOTS_PER_SLICE):
            highs.run()
            pivots = (
                rows // 2 if options is _INTERIOR_POINT else highs.getInfo().simplex_iteration_count
            )
            self.work["bound_pivots"] += max(pivots, 0)
            is_over = (
                highs.getModelStatus() != _STATUS.kIterationLimit or options is _INTERIOR_POINT
            )
            if is_over or self._is_stopped():
                break
        return highs.getModelStatus()

    def _is_proven_infeasible(self) -> bool:
        """Tell whether HiGHS's dual ray is a rigorous Farkas certificate of infeasibility."""
        _, found, ray = self._highs.getDualRay()
        nothing = 0 * self.program.width
        return bool(found) and any(
            self.program.most(nothing, sign * np.array(ray))[0] < 0 for sign in (-1, 1)
        )


class BoundTightener:
    """Optimisation-based bound tightening: narrows the ranges of an LP's variables by solving it.

    `low` and `high` hold the proven bounds on the scaled variables of `lp`. On creation it
    maximises variable number `column`. It ends early once `is_stopped()` is true, and counts the
    LPs and the pivots in `work`.
    """

    def __init__(self, lp: ScaledLp, column: int, is_stopped: Stop, work: Counter[str]) -> None:
        self.lp = lp
        self._is_stopped = is_stopped
        self._work = work
        self.low, self.high = 0 * lp.width, lp.width.copy()
        self._seen = np.array([lp.width, 0 * lp.width])
        """The lowest and the highest value of each variable in any optimum."""
        self._lock = Lock()
        self._solver = BoundSolver(lp, is_stopped)
        self.optimum = self._tighten_end(self._solver, 2 * column + 1)
        """The first optimum, if the solver found it. Nothing is proven of it."""

    def tighten(self, ends: Ints, most: int, threads: int) -> Ints:
        """Tighten up to `most` of the bounds in `ends`, by one LP each, on up to so many threads.

        End 2k is the lower bound of variable k, and 2k + 1 its upper bound. Earlier ends have
        priority. One that an optimum has already come close to needs no LP, and does not count.

        Returns the ends that were selected, even if a stop left some untried. There are none if the
        first LP, solved on creation, found no optimum.
        """
        if self.optimum is None:
            return ends[:0]
        ends = ends[self.lp.bounded[ends // 2]]
        chosen = ends[np.cumsum(self._distance(ends, self._seen) > _REACHED) <= most]
        waiting = chosen.tolist()
        threads = min(threads, 1 + len(self.lp.row_low) // _ROWS_FOR_A_THREAD)
        others = [BoundSolver(self.lp, self._is_stopped, self._solver) for _ in range(threads - 1)]
        with ThreadPoolExecutor(threads) as pool:
            try:
                list(
                    pool.map(lambda one: self._work_through(one, waiting), [self._solver, *others])
                )
            finally:
                waiting.clear()
        return chosen

    def _work_through(self, solver: BoundSolver, waiting: list[int]) -> None:
        """Take variable bounds from the list `waiting`, which threads share, and tighten each.

        The next is always the bound nearest to this solver's last optimum, which takes the fewest
        pivots. Bounds that some optimum has nearly reached are dropped. It ends when none is left,
        on a stop, or when the LP is proven infeasible.
        """
        point = self.optimum
        while not self._is_stopped() and (self.low <= self.high).all():
            with self._lock:
                ends = np.array(waiting, dtype=int)
                ends = ends[self._distance(ends, self._seen) > _REACHED]
                waiting[:] = ends
                if not waiting:
                    return
                end = waiting.pop(int(self._distance(ends, np.array([point, point])).argmin()))
            found = self._tighten_end(solver, end)
            point = point if found is None else found

    def _distance(self, ends: Ints, values: Floats) -> Floats:
        """Return how far inside each bound in `ends` the corresponding value lies.

        `values` has a row to compare with lower bounds and a row for upper bounds. End 2k is the
        lower bound of variable k, and 2k + 1 its upper bound.
        """
        value = values[ends % 2, ends // 2]
        return np.where(ends % 2, self.high[ends // 2] - value, value - self.low[ends // 2])

    def _tighten_end(self, solver: BoundSolver, end: int) -> Floats | None:
        """Solve the LP for one bound of one variable, and keep all the bounds that this proves.

        End 2k is the lower bound of variable k, and 2k + 1 its upper bound. Returns the LP's
        optimum, or None if it was not found.
        """
        low, high, point = solver.maximise(end // 2, 1 if end % 2 else -1)
        with self._lock:
            np.fmax(self.low, low, out=self.low)
            np.fmin(self.high, high, out=self.high)
            if point is not None:
                np.minimum(self._seen[0], point, out=self._seen[0])
                np.maximum(self._seen[1], point, out=self._seen[1])
            self._work.update(solver.work)
            solver.work.clear()
        return point

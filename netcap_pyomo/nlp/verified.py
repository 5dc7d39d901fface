"""Bounds on the variables of a linear Pyomo model that hold whatever HiGHS gets wrong.

For any multipliers y, c·x = y·Ax + (c − Aᵀy)·x, and the ranges of the rows and the variables bound
both terms (Neumaier and Shcherbina). HiGHS only proposes y. Good multipliers give the LP's optimum,
and bad ones a weak bound.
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
"""A row is left out unless its terms can vary by this many times the doubt about them."""
_WIDE, _ENDLESS = 1e3, 1e9
"""Beyond these widths a variable is far wider than typical, and HiGHS is told of no end."""
_WARM = {"solver": "simplex", "simplex_strategy": 4}
"""The primal simplex: after a change of objective, the last optimum is still feasible."""
_COLD = {"solver": "ipm", "presolve": "on"}
_PLAIN = {"solver": "simplex", "simplex_strategy": 1, "presolve": "off"}
_ROWS_FOR_IPM, _SLICE = 1000, 3000
_REACHED = 0.02
"""An end is not worth an LP if some optimum came within this share of the interval."""
_ROWS_FOR_A_THREAD = 500
_STATUS = highspy.HighsModelStatus
Stop = Callable[[], object]
"""It returns something true once the work is to end."""


def rounding_margin(terms: Floats | float, rounding: Floats | float = ROUNDING) -> Floats:
    """Return how far a result may be from the truth, if it was computed from terms of that size.

    Every bound and every row is moved outwards by this. Overflow needs no allowance and no warning:
    it ends in an infinity or a NaN, and such a bound or row is left out.
    """
    return np.asarray(rounding * np.abs(terms) + UNDERFLOW)


class ScaledLp:
    """row_low ≤ matrix · s ≤ row_high and 0 ≤ s ≤ width, where the variables are low + unit · s.

    The variables in `first` come first. Rows that the bounds imply, or that hold an unbounded
    variable, are left out. `typical` is the unit of any variable that is far wider than that.
    `rounding` is the relative error of the model's coefficients and bounds.
    """

    def __init__(
        self, model: Any, first: list[Any], typical: float, rounding: float = ROUNDING
    ) -> None:
        _, low, high, matrix, row_low, row_high = compiled(model, first)[0]
        self.bounded = bounded = np.isfinite(low) & np.isfinite(high)
        self.low, high = np.where(bounded, np.minimum(low, high), 0), np.where(bounded, high, 0)
        span = high - self.low
        self.unit = np.where(span > _WIDE * typical, typical, span)
        self.width = np.divide(span, self.unit, out=np.zeros_like(span), where=span > 0)

        entries, shift = (matrix * self.unit).tocoo(), matrix @ self.low
        row, count = entries.row, len(shift)
        size = np.zeros(count)
        np.maximum.at(size, row, np.abs(entries.data))
        small = np.abs(entries.data) <= _SMALLEST * size[row]
        falls, rises = (f(entries.data * self.width[entries.col], 0) for f in (np.fmin, np.fmax))
        row_low = row_low - shift - totals(row, small * rises, count)
        row_high = row_high - shift - totals(row, small * falls, count)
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
        """Return a true bound on gain · s, and the reduced gains."""
        side = np.where(duals > 0, self.row_high, self.row_low)
        valid = np.isfinite(side) & np.isfinite(duals)
        duals, side = np.where(valid, duals, 0.0), np.where(valid, side, 0.0)
        reduced = gain - self.transposed @ duals
        terms = np.concatenate([duals * side, np.maximum(reduced, 0) * self.width])
        error = (np.abs(duals) * self.rounding).sum() + rounding_margin(np.abs(terms).sum())
        return float(terms.sum() + error), reduced

    @np.errstate(all="ignore")
    def implied(self, column: int, sign: float, duals: Floats) -> tuple[Floats, Floats]:
        """Return true bounds on every s, from multipliers proposed for max sign · s[column].

        A variable can leave its best end only until it has lost what the objective can spare.
        """
        width, gain = self.width, np.zeros(len(self.width))
        gain[column] = sign
        most, reduced = self.most(gain, duals)
        spare = max(most + (sign < 0) * width[column], 0.0)
        reach = np.fmin(width, spare / np.abs(reduced) + rounding_margin(width))
        low, high = np.where(reduced > 0, width - reach, 0.0), np.where(reduced < 0, reach, width)
        if sign > 0:
            high[column] = np.fmin(high[column], most)
        else:
            low[column] = np.fmax(low[column], -most)
        return low, high

    def values(self, scaled: Floats, otherwise: float = np.nan) -> Floats:
        """Return the model's variables, with `otherwise` for the unbounded ones."""
        return np.where(self.bounded, self.low + self.unit * scaled, otherwise)


class Pusher:
    """One persistent HiGHS, which goes from objective to objective on its last basis."""

    def __init__(self, lp: ScaledLp, is_stopped: Stop, like: "Pusher | None" = None) -> None:
        self.program, self._is_stopped = lp, is_stopped
        self.work: Counter[str] = Counter()
        zero, width = 0 * lp.width, np.where(lp.width > _ENDLESS, np.inf, lp.width)
        matrices = Matrices(zero, zero, width, lp.transposed.T, lp.row_low, lp.row_high)
        self._is_warm: bool = bool(like and like._is_warm)
        basis = like._highs.getBasis() if like and self._is_warm else None
        self._highs: Any = open_highs(matrices, {"ipm_iteration_limit": 200}, basis)
        self._highs.cbIpmInterrupt += lambda event: is_stopped() and event.interrupt()

    def push(self, column: int, sign: float) -> tuple[Floats, Floats, Floats | None]:
        """Maximise sign · s[column], and return true bounds on s and the solver's own optimum.

        The bounds cross if there is provably no point, and stay as they were if the solver fails.
        """
        highs, width = self._highs, self.program.width
        gain = np.zeros(len(width))
        gain[column] = sign
        highs.changeColsCost(len(gain), np.arange(len(gain), dtype=np.int32), -gain)
        self.work["bound_lps"] += 1
        is_large = len(self.program.row_low) > _ROWS_FOR_IPM
        for options in [_WARM] * self._is_warm + [_COLD] * is_large + [_PLAIN]:
            status = self._run(options)
            self._is_warm = status == _STATUS.kOptimal
            if status == _STATUS.kOptimal:
                solution = highs.getSolution()
                low, high = self.program.implied(column, sign, -np.array(solution.row_dual))
                return low, high, np.array(solution.col_value)
            if status == _STATUS.kInfeasible and options is _PLAIN and self._is_refuted():
                return width + 1, 0 * width, None
            if self._is_stopped():
                break
        else:
            self.work["failed_bound_lps"] += 1
        return 0 * width, width, None

    def _run(self, options: dict[str, Any]) -> Any:
        """It runs in slices, to see a stop, and with a limit, because the simplex can cycle."""
        highs, rows = self._highs, len(self.program.row_low)
        if options is not _WARM:
            highs.clearSolver()
        for name, setting in {**options, "simplex_iteration_limit": _SLICE}.items():
            highs.setOptionValue(name, setting)
        for _ in range(1 + (1 if options is _WARM else 5) * rows // _SLICE):
            highs.run()
            pivots = rows // 2 if options is _COLD else highs.getInfo().simplex_iteration_count
            self.work["bound_pivots"] += max(pivots, 0)
            is_over = highs.getModelStatus() != _STATUS.kIterationLimit or options is _COLD
            if is_over or self._is_stopped():
                break
        return highs.getModelStatus()

    def _is_refuted(self) -> bool:
        """Tell whether the solver's ray shows that not even 0 · s can reach 0."""
        _, found, ray = self._highs.getDualRay()
        nothing = 0 * self.program.width
        return bool(found) and any(
            self.program.most(nothing, sign * np.array(ray))[0] < 0 for sign in (-1, 1)
        )


class BoundTightener:
    """What pushing variables to their ends has proven so far: `low` ≤ s ≤ `high`.

    It starts by maximising one column, and adds its LPs and pivots to `work`.
    """

    def __init__(self, lp: ScaledLp, column: int, is_stopped: Stop, work: Counter[str]) -> None:
        self.lp, self._is_stopped, self._work = lp, is_stopped, work
        self.low, self.high = 0 * lp.width, lp.width.copy()
        self._seen = np.array([lp.width, 0 * lp.width])
        """The lowest and the highest value of each variable in any optimum."""
        self._lock, self._pusher = Lock(), Pusher(lp, is_stopped)
        self.optimum = self._push(self._pusher, 2 * column + 1)
        """The first optimum, if the solver found it. Nothing is proven of it."""

    def tighten(self, ends: Ints, most: int, threads: int) -> Ints:
        """Push up to `most` of those ends, the first ones first, and return those dealt with.

        End 2k is the low end of variable k, and 2k + 1 its high end.
        """
        if self.optimum is None:
            return ends[:0]
        ends = ends[self.lp.bounded[ends // 2]]
        chosen = ends[np.cumsum(self._distance(ends, self._seen) > _REACHED) <= most]
        waiting = chosen.tolist()
        threads = min(threads, 1 + len(self.lp.row_low) // _ROWS_FOR_A_THREAD)
        others = [Pusher(self.lp, self._is_stopped, self._pusher) for _ in range(threads - 1)]
        with ThreadPoolExecutor(threads) as pool:
            try:
                list(pool.map(lambda one: self._push_each(one, waiting), [self._pusher, *others]))
            finally:
                waiting.clear()
        return chosen

    def _push_each(self, pusher: Pusher, waiting: list[int]) -> None:
        """The next end is always the one nearest to the last optimum, which takes fewest pivots."""
        point = self.optimum
        while not self._is_stopped() and (self.low <= self.high).all():
            with self._lock:
                ends = np.array(waiting, dtype=int)
                waiting[:] = ends = ends[self._distance(ends, self._seen) > _REACHED]
                if not waiting:
                    return
                end = waiting.pop(int(self._distance(ends, np.array([point, point])).argmin()))
            found = self._push(pusher, end)
            point = point if found is None else found

    def _distance(self, ends: Ints, values: Floats) -> Floats:
        value = values[ends % 2, ends // 2]
        return np.where(ends % 2, self.high[ends // 2] - value, value - self.low[ends // 2])

    def _push(self, pusher: Pusher, end: int) -> Floats | None:
        low, high, point = pusher.push(end // 2, 1 if end % 2 else -1)
        with self._lock:
            np.fmax(self.low, low, out=self.low)
            np.fmin(self.high, high, out=self.high)
            if point is not None:
                np.minimum(self._seen[0], point, out=self._seen[0])
                np.maximum(self._seen[1], point, out=self._seen[1])
            self._work.update(pusher.work)
            pusher.work.clear()
        return point

"""Scale SAB's linear program, build it from models/capacity_lp.py, and solve it."""

from collections import defaultdict
from dataclasses import dataclass
from functools import lru_cache
from itertools import count
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC

from netcap_pyomo.arrays import Floats, Ints
from netcap_pyomo.errors import ModelError
from netcap_pyomo.formulation import Formulation, Tangent
from netcap_pyomo.formulation.files import ModelFile
from netcap_pyomo.nlp.linear import LinearSolver, with_block
from netcap_pyomo.profiles import LpSettings

_TINY_SLOPE = 1e-9
"""A slope below this share of the largest in its row is rounding."""


@dataclass(frozen=True, eq=False)
class Tangents:
    """Rows of the LP, excess + slopes · step ≤ 0. Each is a linearisation of one limit.

    `limits` has the number of each row's limit, `excess` its relative violation before the step,
    and `slopes` is rows × decisions. A limit may have several rows. `+` joins two sets of rows, and
    an index selects some.
    """

    limits: Ints
    excess: Floats
    slopes: Floats

    def __add__(self, other: "Tangents") -> "Tangents":
        return Tangents(
            np.concatenate([self.limits, other.limits]),
            np.concatenate([self.excess, other.excess]),
            np.concatenate([self.slopes, other.slopes]),
        )

    def __getitem__(self, which: Any) -> "Tangents":
        return Tangents(self.limits[which], self.excess[which], self.slopes[which])


class LpSolver:
    """Builds SAB's linear programs from the Pyomo model file, and solves one after another.

    Pyomo is slow to take dense rows. So if the model file puts each tangent's slopes into its own
    row and nowhere else, the LP is built without them, and HiGHS gets them as one block. HiGHS
    starts each from the basis of the last.
    """

    def __init__(self, formulation: Formulation, settings: LpSettings) -> None:
        self._build = formulation.replacement("linear_program")
        self._solver = LinearSolver(settings.solver, settings.options)
        file = formulation.defining("linear_program")[-1]
        self._takes_block = settings.solver == "highs" and _takes_block(file)

    def maximise(
        self,
        gain: Floats,
        lower: Floats,
        upper: Floats,
        tangents: Tangents,
        penalty: Floats | float,
        least_slope: float = 0.0,
    ) -> tuple[Floats, Floats]:
        """Solve the LP: maximise gain · step, less `penalty` times each row's violation.

        The step lies between `lower` and `upper`, and `tangents` are the linearised limits.
        `penalty` is one number, or one for each limit. Slopes below the share `least_slope` of
        their row's largest are dropped. Returns the step, and each row's dual in gain per unit of
        violation.
        """
        # Scale the steps and the gains to about 1, and the rows to at most that.
        reach = np.maximum(upper, -lower)
        step_unit = np.where(reach > 0, reach, 1.0)
        lower = lower / step_unit
        upper = upper / step_unit
        gain = gain * reach
        gain_unit = np.abs(gain).max(initial=0) or 1.0
        slopes = tangents.slopes * reach
        highest_excess = tangents.excess + np.maximum(slopes * lower, slopes * upper).sum(1)
        rows = np.flatnonzero(highest_excess > 0)
        excess_unit = min(1.0, np.abs(slopes[rows]).max(initial=0)) or 1.0
        slopes = slopes[rows] / excess_unit
        largest = np.abs(slopes).max(1, initial=0, keepdims=True)
        slopes[np.abs(slopes) < max(_TINY_SLOPE, least_slope) * largest] = 0.0

        duals = np.zeros(len(tangents.limits))
        if not len(rows) and not (gain * (upper - lower)).any():
            return 0 * reach, duals

        # The model file's LP has one penalty, so a dearer limit is stated in smaller units.
        limits = tangents.limits[rows]
        lowest_penalty = float(np.min(penalty)) if np.size(penalty) else 1.0
        weight = np.ones(len(rows))
        if isinstance(penalty, np.ndarray):
            weight = penalty[limits] / lowest_penalty
        excess = weight * tangents.excess[rows] / excess_unit
        scaled = Tangents(limits, excess, weight[:, None] * slopes)
        scaled_penalty = lowest_penalty * excess_unit / gain_unit
        bounds = list(zip(lower.tolist(), upper.tolist(), strict=True))
        with PauseGC():
            stated = _for_model_file(scaled, with_slopes=not self._takes_block)
            model = self._build((gain / gain_unit).tolist(), bounds, stated, scaled_penalty)
            step, scaled_duals = self._solve(model, scaled)

        duals[rows] = weight * scaled_duals
        # The LP may leave a decision that has no slope at either bound, but it should stay put.
        step[(np.abs(gain) <= _TINY_SLOPE * gain_unit) & ~slopes.any(0)] = 0.0
        return reach * np.clip(step, lower, upper), duals * gain_unit / excess_unit

    def _solve(self, model: Any, tangents: Tangents) -> tuple[Floats, Floats]:
        """Solve the Pyomo LP built for `tangents`, and return its step and those rows' duals."""
        if self._takes_block:
            # Rows are named so that a limit's n-th tangent inherits its place in the last basis.
            numbers: defaultdict[int, count[int]] = defaultdict(count)
            names = [(limit, next(numbers[limit])) for limit in tangents.limits.tolist()]
            block = tangents.slopes
            return self._solver.solve_with_block(model, model.step, model.tangent, block, names)
        by_row = self._solver.solve(model)
        step = np.array([variable.value or 0.0 for variable in model.step.values()])
        return step, np.array([by_row.get(row, 0.0) for row in model.tangent.values()])


def _for_model_file(tangents: Tangents, with_slopes: bool) -> list[Tangent]:
    """Convert linearised limits to the sparse `Tangent` tuples from which the Pyomo LP is built.

    Unless `with_slopes`, each has only its limit's number and its constant, and no coefficients.
    """
    stated = []
    for limit, excess, row in zip(tangents.limits, tangents.excess, tangents.slopes, strict=True):
        decisions = np.flatnonzero(row).tolist() if with_slopes else []
        stated.append(Tangent(int(limit), float(excess), decisions, row[decisions].tolist()))
    return stated


@lru_cache(maxsize=4)
def _takes_block(file: ModelFile) -> bool:
    """Tell whether a model file's LP stays the same if its slopes bypass Pyomo, as one matrix.

    A small example is built with the slopes, and again with them added afterwards, and the two
    programs are compared. The answer is False if either cannot be built.
    """
    slopes = np.random.default_rng(0).uniform(-3, 3, (3, 2))
    tangents = Tangents(np.array([0, 1, 1]), np.array([0.5, -0.2, 0.1]), slopes)
    programs = []
    for with_slopes, block in ((True, np.zeros_like(slopes)), (False, slopes)):
        try:
            stated = _for_model_file(tangents, with_slopes)
            model = file.call("linear_program", [1.0, 0.5], [(-1, 1), (0, 2)], stated, 9.0)
            programs.append(with_block(model, model.step, model.tangent, block)[0])
        except (ModelError, LookupError, AttributeError, ValueError):
            return False
    dense = [program._replace(matrix=program.matrix.toarray()) for program in programs]
    return all(map(np.array_equal, *dense))

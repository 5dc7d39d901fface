"""Solves the Pyomo LP of models/capacity_lp.py for arrays of slopes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC

from netcap_pyomo.arrays import Floats, Ints
from netcap_pyomo.formulation import Formulation, Tangent
from netcap_pyomo.nlp.linear import LinearSolver
from netcap_pyomo.profiles import LpSettings

_TINY_SLOPE = 1e-9


@dataclass(frozen=True, eq=False)
class Tangents:
    """Rows excess + slopes · step ≤ 0, each standing for one of the limits."""

    limits: Ints
    excess: Floats
    slopes: Floats

    def __add__(self, other: "Tangents") -> "Tangents":
        return Tangents(
            *(np.concatenate(pair) for pair in zip(self._parts, other._parts, strict=True))
        )

    def __getitem__(self, which: Any) -> "Tangents":
        return Tangents(*(part[which] for part in self._parts))

    @property
    def _parts(self) -> tuple[Any, ...]:
        return self.limits, self.excess, self.slopes


class LpSolver:
    def __init__(self, formulation: Formulation, settings: LpSettings) -> None:
        self._build = formulation.replacement("linear_program")
        self._solver = LinearSolver(settings.solver, settings.options)

    def maximise(
        self, gain: Floats, lower: Floats, upper: Floats, tangents: Tangents, penalty: float
    ) -> tuple[Floats, Floats]:
        """The best step, and each tangent's dual in gain per unit of excess.

        The program is scaled so that steps and gains are about 1. Tangents that no step within
        the bounds can reach, and slopes too small to matter, are left out.
        """
        reach = np.maximum(np.maximum(upper, -lower), 1e-300)
        slopes, gain = tangents.slopes * reach, gain * reach
        lower, upper = lower / reach, upper / reach
        highest = tangents.excess + np.maximum(slopes * lower, slopes * upper).sum(1)
        rows = np.flatnonzero(highest > 0)
        gain_unit = np.abs(gain).max(initial=0) or 1.0
        unit = min(1.0, np.abs(slopes[rows]).max(initial=0)) or 1.0
        kept = []
        for row, slope in zip(rows.tolist(), slopes[rows] / unit, strict=True):
            decisions = np.flatnonzero(np.abs(slope) > _TINY_SLOPE)
            limit, excess = int(tangents.limits[row]), float(tangents.excess[row] / unit)
            kept.append(Tangent(limit, excess, decisions.tolist(), slope[decisions].tolist()))

        duals = np.zeros(len(tangents.limits))
        if not kept and not (gain * (upper - lower)).any():
            return 0 * reach, duals
        bounds = list(zip(lower.tolist(), upper.tolist(), strict=True))
        with PauseGC():
            model = self._build(
                (gain / gain_unit).tolist(), bounds, kept, penalty * unit / gain_unit
            )
            by_row = self._solver.solve(model)
        step = np.array([variable.value or 0.0 for variable in model.step.values()])
        duals[rows] = [by_row.get(row, 0.0) for row in model.tangent.values()]
        return reach * np.clip(step, lower, upper), duals * gain_unit / unit

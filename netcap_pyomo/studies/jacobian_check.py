"""The Jacobians against finite differences of true equilibria."""

import numpy as np
import scipy.sparse as sp

from netcap_pyomo.arrays import Floats
from netcap_pyomo.capacity.bilevel import Trial
from netcap_pyomo.equilibrium import Equilibrium, LowerLevel
from netcap_pyomo.errors import SolverError
from netcap_pyomo.formulation.structure import PAIR_COST

TOLERANCE = 1e-4
_POINTS, _DIRECTIONS = 2, 3
_STEPS = (1e-4, 1e-5, 1e-6, 1e-7)
_GAP = 1e-14


def jacobian_error(at: Trial) -> float:
    """The worst error over some random directions, relative to the largest entry of each.

    An optimum often lies on a kink, where there is no derivative. So the check is made at random
    points below it, at which the origins that produce nothing still do.
    """
    problem, upper, random = at.problem, at.problem.upper, np.random.default_rng(0)
    lower, worst = problem.lower, 0.0
    responses = lower.statement.responses
    # Costs and flows have different units, so each is judged against its own largest entry.
    parts = slice(responses.span(PAIR_COST).start), responses.span(PAIR_COST)
    every = sp.eye_array(responses.size, format="csr")
    for _ in range(_POINTS):
        problem.control.report("checking the Jacobians by finite differences")
        shrink = np.where(upper.is_production, random.uniform(0.6, 0.95, len(at.decision)), 1.0)
        base = lower.solve(upper.inputs(at.decision * shrink), at.equilibrium, _GAP)
        sensitivity = lower.sensitivity(base)
        for _ in range(_DIRECTIONS):
            weights = random.exponential(size=len(at.decision)) * upper.scale
            direction = upper.decision_inputs @ (weights * (upper.upper > upper.lower))
            column = sensitivity.product(every, sp.csc_array(direction[:, None]))[:, 0]
            # SAB uses the Jacobian by rows as well as by columns, so the two must agree.
            mix = random.random((1, len(column)))
            by_rows = sensitivity.product(
                sp.csr_array(mix), sp.eye_array(len(direction), format="csc")
            )
            mismatch = abs(by_rows[0] @ direction - mix[0] @ column) / (
                mix[0] @ np.abs(column) or 1.0
            )
            if not np.isfinite(mismatch):
                return np.nan
            sizes = np.empty(len(column))
            for part in parts:
                sizes[part] = max(
                    np.abs(column[part]).max(), 1e-2 * np.abs(base.response[part]).max(), 1e-300
                )
            worst = max(worst, mismatch, _least_error(lower, base, direction, column, sizes))
    return float(worst)


def _least_error(
    lower: LowerLevel, base: Equilibrium, direction: Floats, column: Floats, sizes: Floats
) -> float:
    """One-sided second-order differences. Long steps cross kinks and short ones drown in noise."""

    def change(step: float) -> Floats:
        inputs = base.inputs.with_vector(base.inputs.vector + step * direction)
        return lower.solve(inputs, base, _GAP).response - base.response

    least = np.inf
    for step in _STEPS:
        try:
            difference = (4 * change(step) - change(2 * step)) / (2 * step)
        except SolverError:
            continue
        least = min(least, float((np.abs(difference - column) / sizes).max()))
        if least <= 1e-3 * TOLERANCE:
            break
    return least

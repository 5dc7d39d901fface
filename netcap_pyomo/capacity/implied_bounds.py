"""Tightens the bounds of variables by linear constraints (feasibility-based bound tightening)."""

import numpy as np

from netcap_pyomo.arrays import Floats

_MOST_ROUNDS = 10
"""Each round carries a bound through one more constraint of a chain."""


def tightened(low: Floats, high: Floats, rows: Floats, room: Floats) -> tuple[Floats, Floats]:
    """Return bounds on x that follow from low ≤ x ≤ high and rows · x ≤ room."""
    row, column = np.nonzero(rows)
    coefficient = rows[row, column]
    is_ceiling = coefficient > 0
    for _ in range(_MOST_ROUNDS):
        least_term = coefficient * np.where(is_ceiling, low[column], high[column])
        is_unbounded = np.isinf(least_term)
        least_term[is_unbounded] = 0.0
        least_of_others = np.bincount(row, least_term)[row] - least_term
        others_are_bounded = np.bincount(row, is_unbounded)[row] == is_unbounded
        bound = (room[row] - least_of_others) / coefficient

        new_low, new_high = low.copy(), high.copy()
        ceilings = others_are_bounded & is_ceiling
        floors = others_are_bounded & ~is_ceiling
        np.minimum.at(new_high, column[ceilings], bound[ceilings])
        np.maximum.at(new_low, column[floors], bound[floors])
        if np.array_equal(new_low, low) and np.array_equal(new_high, high):
            break
        low, high = new_low, new_high
    return low, high

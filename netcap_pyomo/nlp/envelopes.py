"""Linear under- and overestimators of a monotone function, from its values on a grid.

Between two grid points a monotone function stays between their two values. So a line that clears
the corners of that staircase clears the function, whether or not the function is convex or smooth.
"""

from typing import NamedTuple

import numpy as np

from netcap_pyomo.arrays import Floats

CELLS = 256
"""The number of intervals in the grid on which callers sample a function."""
_DEPTH = 2
"""How many times an interval may be split, to add a line on each part."""
_WORTHWHILE = 0.02
"""An interval is split only if the function dips below its chord by this share of its range."""


class Line(NamedTuple):
    """The straight line y = intercept + slope · x."""

    intercept: float
    slope: float


class Envelope(NamedTuple):
    """Lines that lie below a function on a whole interval, and lines that lie above it."""

    below: list[Line]
    above: list[Line]


def envelope(x: Floats, y: Floats) -> Envelope:
    """Find lines below and above a monotone function, given its values y on an ascending grid x.

    There are no lines if the function is constant or not finite, since its bounds then say all.
    """
    if not (np.isfinite(y).all() and y[0] != y[-1]):
        return Envelope([], [])
    above = [Line(-line.intercept, -line.slope) for line in _lines_below(x, -y)]
    return Envelope(_lines_below(x, y), above)


def _lines_below(x: Floats, y: Floats) -> list[Line]:
    """Find lines that lie below a monotone function with the values y on an ascending grid x.

    The first is the chord, moved down until it clears the function. Where the function dips well
    below the chord, the interval is split at the deepest point, and each part gets such a line too.
    """
    floor = np.minimum(y[:-1], y[1:])
    lines = []
    spans = [(0, len(x) - 1, _DEPTH)]
    for first, last, depth in spans:
        if x[last] > x[first]:
            slope = (y[last] - y[first]) / (x[last] - x[first])
            clearance = floor - slope * (x[1:] if slope > 0 else x[:-1])
            lines.append(Line(float(clearance.min()), float(slope)))
            less_chord = (y - slope * x)[first : last + 1]
            if depth and less_chord[0] - less_chord.min() > _WORTHWHILE * abs(y[-1] - y[0]):
                lowest = first + int(less_chord.argmin())
                spans += [(first, lowest, depth - 1), (lowest, last, depth - 1)]
    return lines


def under_integral(x: Floats, y: Floats, count: int) -> list[Line]:
    """Find `count` lines below the integral of y − y[0] from x[0], for an increasing y on a grid x.

    The integral is convex. The lines are its tangents at evenly spaced grid points, lowered to pass
    through its lower Riemann sums. There are none if y is constant or not finite.
    """
    if not (np.isfinite([x, y]).all() and y[-1] > y[0] and x[-1] > x[0]):
        return []
    rise = y - y[0]
    area = np.concatenate([[0.0], np.cumsum(rise[:-1] * np.diff(x))])
    samples = np.linspace(0, len(x) - 1, count + 1).astype(int)[1:]
    slopes = rise[samples]
    intercepts = area[samples] - slopes * x[samples]
    return list(map(Line, intercepts.tolist(), slopes.tolist()))

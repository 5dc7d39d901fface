"""The model's KKT system at a point, with the linear balances substituted out."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lu_factor, lu_solve

from netcap_pyomo.arrays import Floats, Ints
from netcap_pyomo.equilibrium.convex.point import Point


class Directions:
    """The ways in which a point can move, as columns over the program's vector z.

    They are: the trips of coupled choices (with path shares held), the added variables, and the
    given shifts of flow between paths.
    """

    def __init__(self, point: Point, shifts: sp.csc_array) -> None:
        lower = point.lower
        size = len(point.z)
        self.choices = np.flatnonzero(point.coupled)
        self.matrix = sp.hstack(
            [
                trip_directions(point, self.choices),
                placed(lower.extras, size),
                placed(lower.flow, size) @ shifts,
            ],
            format="csr",
        )
        moved = np.flatnonzero(np.diff(self.matrix.indptr))
        basis = self.matrix[moved]
        self.hessian: Floats = basis.T @ (point.hessian[moved][:, moved] @ basis).toarray()
        origins, self.origin = np.unique(lower.origin_of[self.choices], return_inverse=True)
        self.origin_count = len(origins)


class KktSystem:
    """A factorisation over the first `count` directions, the productions and some added rows.

        [ H  Aᵀ  Jᵀ ]      A keeps each origin's production.
        [ A  0   0  ]      J holds the added rows.
        [ J  0   −δ ]      δ keeps dependent rows from making it singular.

    It is scaled to a unit diagonal, which makes trips of any size, however small, alike.
    """

    def __init__(
        self, directions: Directions, count: int, side: Floats, softness: Floats, floor: Floats
    ) -> None:
        origins, choices = directions.origin_count, np.arange(len(directions.choices))
        self.size = size = count + origins + len(side)
        self.side = slice(count + origins, size)
        matrix = np.zeros((size, size), order="F")
        matrix[:count, :count] = directions.hessian[:count, :count]
        matrix[range(count), range(count)] += floor
        matrix[count + directions.origin, choices] = 1.0
        matrix[self.side, :count] = side[:, :count]
        matrix[:count, count:] = matrix[count:, :count].T
        matrix[self.side, self.side] = -np.diag(softness)

        primal = np.abs(matrix.diagonal()[:count]) ** -0.5
        weight = ((matrix[count:, :count] * primal) ** 2).sum(1) - matrix.diagonal()[count:]
        self._scale = scale = np.concatenate([primal, weight**-0.5])
        matrix *= scale
        matrix *= scale[:, None]
        self._factors = lu_factor(matrix, overwrite_a=True, check_finite=False) if size else None

    def solve(self, right: Floats) -> Floats:
        if self._factors is None:
            return right
        scale = self._scale[:, None]
        return scale * lu_solve(self._factors, scale * right, check_finite=False)


def side_softness(point: Point, rows: Ints, relative: float) -> Floats:
    """δ for added rows: a dual of one typical trip's cost yields by `relative` of the row."""
    return relative * point.side_scale[rows] * side_slope(point)[rows] / point.time_scale


def side_slope(point: Point) -> Floats:
    """By added row: its largest coefficient on a variable of the lower level."""
    slopes = abs(point.side_jacobian[:, point.lower.response])
    return np.maximum(slopes.max(1).toarray().ravel(), 1e-30)


def curvature_floor(point: Point, directions: Directions, count: int) -> Floats:
    """An added variable may have no curvature of its own; it gets a trace of it."""
    floor = np.zeros(count)
    first = len(directions.choices)
    floor[first : first + len(point.extras)] = 1e-13 * point.time_scale / point.lower.flow_scale
    return floor


def trip_directions(point: Point, choices: Ints) -> sp.csc_array:
    """The change in z from one more trip in each of those choices, which are in order."""
    lower, size = point.lower, len(point.z)
    pairs = choices[choices < lower.pairs]
    travel = sp.csc_array(
        placed(lower.flow, size) @ point.paths.usage(pairs, len(lower.flow))
        + placed(lower.arrivals[lower.case.demand.destination[pairs]], size)
    )
    travel.resize((size, len(choices)))
    return sp.csc_array(travel + placed(lower.choices[choices], size))


def placed(positions: Ints, size: int) -> sp.csc_array:
    """Unit columns with their ones at `positions`."""
    count = len(positions)
    return sp.csc_array((np.ones(count), positions, np.arange(count + 1)), shape=(size, count))

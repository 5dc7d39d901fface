"""Choose which designs to solve next: by a linear forecast, corrected by a Gaussian process.

A design is a value for each integer decision, and a yes or no for each project. The forecast comes
from the Jacobians at the best one. Alone it would mislead, since a closed link has no slope, and
two projects may only help together. So the designs solved so far correct it, as in Bayesian
optimisation with an upper confidence bound.
"""

from collections.abc import Sequence

import numpy as np

from netcap_pyomo.arrays import Floats
from netcap_pyomo.capacity.bilevel import Trial
from netcap_pyomo.capacity.interface import OBJECTIVE
from netcap_pyomo.io.projects import Project
from netcap_pyomo.nlp.linear import maximise

_MOST_LIMITS = 300
"""The forecast's LP has rows for so many of the fullest limits."""
_MOST_SOLVES = 25
_PENALTY = 10.0
"""The forecast's LP pays this many times the objective's scale for a unit of excess."""
_NOISE = 1e-3
"""The variance that the Gaussian process allows in each solved design's value."""


class Forecast:
    """Predicts how much other designs would gain, by linearising at `at`, the optimum of `design`.

    A design has the integer decisions, and then 1 or 0 for each of `projects`. It enters the LP
    through the right side, and by its direct effect on the objective. The LP's variables are the
    scaled steps in the decisions, and last the violation of the limits that cannot be avoided.
    """

    def __init__(self, at: Trial, design: Floats, projects: Sequence[Project]) -> None:
        upper = at.problem.upper
        limits = np.flatnonzero(~upper.exempt & ~upper.on_design)
        limits = limits[np.argsort(-at.excess[limits])[:_MOST_LIMITS]]
        rows = np.append(limits, OBJECTIVE)
        by_projects = at.input_slopes(rows) @ _added_inputs(at, projects)
        slopes = at.slopes(rows)
        down, up = at.step_bounds(at.scale) / at.scale

        self._design = design
        self._objective_scale = at.objective_scale
        self._slack = -at.excess[limits]
        self._by_design = np.c_[slopes[:, upper.is_integer], by_projects]
        self._matrix = np.c_[slopes[:OBJECTIVE] * at.scale, -np.ones(len(limits))]
        self._gains = np.r_[slopes[OBJECTIVE] * at.scale / at.objective_scale, -_PENALTY]
        self._bounds = np.r_[down, 0], np.r_[up, np.inf]

    def __call__(self, designs: Floats) -> Floats:
        """Return the predicted gain in the objective for each row of `designs`.

        It is the LP's optimal value for the most promising few, and an upper bound on that for the
        others. That value is concave in the design, so the duals of one solve bound it for all.
        """
        changes = (designs - self._design) @ self._by_design.T
        slacks = self._slack - changes[:, :OBJECTIVE]
        direct_gain = changes[:, OBJECTIVE]
        if not len(self._matrix):
            return direct_gain
        bound = np.full(len(designs), np.inf)
        is_unsolved = np.ones(len(designs), dtype=bool)
        for _ in range(min(_MOST_SOLVES, len(designs))):
            k = np.argmax(np.where(is_unsolved, direct_gain + bound, -np.inf))
            step, prices = maximise(self._gains, *self._bounds, self._matrix, slacks[k])
            tangent = self._gains @ step + (slacks - slacks[k]) @ prices
            bound = np.minimum(bound, self._objective_scale * tangent)
            is_unsolved[k] = False
        return direct_gain + np.nan_to_num(bound, posinf=0)


def _added_inputs(at: Trial, projects: Sequence[Project]) -> Floats:
    """Return the capacity and spaces that projects add, as lower-level inputs × projects."""
    layout = at.equilibrium.inputs.layout
    added = np.zeros((layout.size, len(projects)))
    for column, project in enumerate(projects):
        for (name, index), amount in project.added:
            if index in layout.positions(name):
                added[layout.positions(name)[index], column] += amount
    return added


def best_forecast(forecast: Floats, solved: int, count: int) -> list[int]:
    """Return the `count` rows with the highest forecast, leaving out the first `solved` rows."""
    return (solved + np.argsort(-forecast[solved:], kind="stable")[:count]).tolist()


def most_promising(designs: Floats, forecast: Floats, values: Floats, count: int) -> list[int]:
    """Choose up to `count` unsolved rows of `designs` to solve next, and return their row numbers.

    The first rows are solved already, with the objectives `values`. `forecast` is a predicted gain
    for every row, and the first choice has the best. The others have the highest mean plus standard
    deviation in a Gaussian process that corrects the forecast by the values. Each choice lowers the
    variance near it, which spreads the rest.
    """
    from scipy.spatial.distance import cdist  # Most runs need not wait for this import.

    solved = len(values)
    width = designs.shape[1]
    values = values - values.max()
    unit = values.std() or forecast.std() or 1.0
    forecast = forecast / unit
    features = np.c_[np.ones(len(designs)), forecast / 2, designs / width**0.5]
    features[:, 2:] -= features[:solved, 2:].mean(0)

    def covariance(rows: list[int]) -> Floats:
        """Return the prior covariance of all designs with some: exponential plus linear kernels."""
        nearness = np.exp(-2 * cdist(designs, designs[rows], "cityblock") / width)
        return nearness + features @ features[rows].T

    chosen = list(range(solved))
    with_solved = covariance(chosen)
    weights = np.linalg.solve(with_solved[:solved] + _NOISE * np.eye(solved), with_solved.T).T
    mean = forecast / 2 + weights @ (values / unit - forecast[:solved] / 2)
    variance = 1 + (features**2).sum(1) - (weights * with_solved).sum(1)
    for number in range(min(count, len(designs) - solved)):
        score = mean + np.sqrt(np.maximum(variance, 0)) if number else forecast.copy()
        score[chosen] = -np.inf
        row = int(np.argmax(score))
        chosen.append(row)
        with_row = covariance([row])[:, 0] - weights @ with_solved[row]
        variance -= with_row**2 / (with_row[row] + _NOISE)
    return chosen[solved:]

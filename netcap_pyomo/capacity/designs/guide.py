"""Which designs to solve next: what the Jacobians forecast, corrected by the designs solved so far.

Slopes alone would mislead. A closed link has none, and two projects may only help together.
"""

from collections.abc import Sequence

import numpy as np

from netcap_pyomo.arrays import Floats
from netcap_pyomo.capacity.bilevel import OBJECTIVE, Trial
from netcap_pyomo.io.projects import Project
from netcap_pyomo.nlp.linear import maximise

_WATCHED, _PROGRAMS = 300, 25
_PENALTY = 10.0
"""A forecast pays this many times the objective's worth for a unit of excess."""
_NOISE = 1e-3


class Forecast:
    """SAB's linear program at one design's optimum, with the design as its right side."""

    def __init__(self, at: Trial, design: Floats, projects: Sequence[Project]) -> None:
        upper, layout = at.problem.upper, at.equilibrium.inputs.layout
        limits = np.flatnonzero(~upper.exempt & ~upper.on_design)
        limits = np.append(limits[np.argsort(-at.excess[limits])[:_WATCHED]], OBJECTIVE)
        added = np.zeros((layout.size, len(projects)))
        for k, project in enumerate(projects):
            for (name, index), amount in project.added:
                if index in layout.positions(name):
                    added[layout.positions(name)[index], k] += amount
        by_projects, slopes = at.input_slopes(limits) @ added, at.slopes(limits)
        self._by_design = np.c_[slopes[:, upper.is_integer], by_projects]
        # The last variable is the excess that cannot be avoided.
        self._slopes = np.c_[slopes * at.scale, -np.ones(len(limits))]
        self._slopes[OBJECTIVE] = np.r_[
            self._slopes[OBJECTIVE, :-1] / at.objective_scale, -_PENALTY
        ]
        down, up = at.step_bounds(at.scale) / at.scale
        self._bounds = np.r_[down, 0], np.r_[up, np.inf]
        self._design, self._worth, self._room = design, at.objective_scale, -at.excess[limits[:-1]]

    def __call__(self, designs: Floats) -> Floats:
        """Return each design's gain. It is exact for the best few, and too high for the others.

        The program's value is concave in the design, so the prices of one solve bound them all.
        """
        changes = (designs - self._design) @ self._by_design.T
        rooms, direct = self._room - changes[:, :OBJECTIVE], changes[:, OBJECTIVE]
        gain, rows = self._slopes[OBJECTIVE], self._slopes[:OBJECTIVE]
        bound, unsolved = np.full(len(designs), np.inf), np.ones(len(designs), dtype=bool)
        for _ in range(min(_PROGRAMS, len(designs)) if len(rows) else 0):
            k = np.argmax(np.where(unsolved, direct + bound, -np.inf))
            step, prices = maximise(gain, *self._bounds, rows, rooms[k])
            bound = np.minimum(bound, self._worth * (gain @ step + (rooms - rooms[k]) @ prices))
            unsolved[k] = False
        return direct + np.nan_to_num(bound, posinf=0)


def most_promising(designs: Floats, forecast: Floats, values: Floats, count: int) -> list[int]:
    """Return the rows to solve next. The first rows are solved already, and have those `values`.

    The first is the forecast's best. For the others, a Gaussian process learns how far to trust the
    forecast, what each decision adds beyond it, and how the decisions interact. Each choice lowers
    the uncertainty near it, which spreads the rest.
    """
    from scipy.spatial.distance import cdist  # Most runs need not wait for this import.

    known, values = len(values), values - values.max()
    unit = values.std() or forecast.std() or 1.0
    forecast, width = forecast / unit, designs.shape[1]
    features = np.c_[np.ones(len(designs)), forecast / 2, designs / width**0.5]
    features[:, 2:] -= features[:known, 2:].mean(0)

    def covariance(rows: list[int]) -> Floats:
        nearness = np.exp(-2 * cdist(designs, designs[rows], "cityblock") / width)
        return nearness + features @ features[rows].T

    chosen = list(range(known))
    across = covariance(chosen)
    weights = np.linalg.solve(across[:known] + _NOISE * np.eye(known), across.T).T
    mean = forecast / 2 + weights @ (values / unit - forecast[:known] / 2)
    variance = 1 + (features**2).sum(1) - (weights * across).sum(1)
    for number in range(min(count, len(designs) - known)):
        hope = mean + np.sqrt(np.maximum(variance, 0)) if number else forecast.copy()
        hope[chosen] = -np.inf
        chosen.append(k := int(np.argmax(hope)))
        shared = covariance([k])[:, 0] - weights @ across[k]
        variance -= shared**2 / (shared[k] + _NOISE)
    return chosen[known:]

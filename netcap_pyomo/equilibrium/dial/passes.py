"""Dial's passes over the steps of a route set, forwards for costs and backwards for flows.

A step's split is its share of the trips that reach its head. No pass forms exp(−μ · cost) of a
whole route, so nothing underflows, whatever the dispersion.
"""

import numpy as np

from netcap_pyomo.arrays import Floats, Ints
from netcap_pyomo.equilibrium.kernel import kernel
from netcap_pyomo.equilibrium.separable.loading import Rows

Steps = tuple[Ints, Ints, Ints, Ints]
"""Where each tree's points start, where the steps into each point start, and by step its tail and
its row of the costs."""
Bundles = tuple[Ints, Ints, Ints]
"""Where each bundle's trees start, where its choice sets start in the next array, and those sets.

A bundle is a run of trees that holds every commodity of its choice sets. It is usually one tree."""


@kernel
def split(
    steps: Steps, trees: Ints, spread: Floats, cost: Floats, splits: Floats, logsum: Floats
) -> None:
    """Fill in the splits and the logsums of those trees."""
    point_start, step_start, tail, row = steps
    for tree in trees:
        logsum[point_start[tree]], rate = 0.0, 1 / spread[tree]
        for point in range(point_start[tree] + 1, point_start[tree + 1]):
            first, last, least = step_start[point], step_start[point + 1], np.inf
            for step in range(first, last):
                splits[step] = logsum[tail[step]] + cost[row[step]]
                least = min(least, splits[step])
            total = 0.0
            for step in range(first, last):
                splits[step] = (
                    np.exp(rate * (least - splits[step])) if splits[step] > least else 1.0
                )
                total += splits[step]
            for step in range(first, last):
                splits[step] /= total
            logsum[point] = least - spread[tree] * np.log(total) if total > 1 else least


@kernel
def carry(steps: Steps, trees: Ints, splits: Floats, passing: Floats, flow: Floats) -> None:
    """Carry the trips that end at each point back to the roots, and add them to `flow` by row."""
    point_start, step_start, tail, row = steps
    for tree in trees:
        for point in range(point_start[tree + 1] - 1, point_start[tree], -1):
            trips = passing[point]
            for step in range(step_start[point], step_start[point + 1]):
                passing[tail[step]] += splits[step] * trips
                flow[row[step]] += splits[step] * trips


@kernel
def carry_columns(steps: Steps, splits: Floats, columns: Rows, flows: Floats) -> None:
    """Fill in a row of `flows` for each sparse column of trips by point. Most touch one tree."""
    point_start, (start, points, trips) = steps[0], columns
    passing, is_touched = np.zeros(point_start[-1]), np.zeros(len(point_start), np.bool_)
    for column in range(len(flows)):
        for k in range(start[column], start[column + 1]):
            passing[points[k]] += trips[k]
            is_touched[np.searchsorted(point_start, points[k], "right") - 1] = True
        trees = np.flatnonzero(is_touched)
        carry(steps, trees, splits, passing, flows[column])
        for tree in trees:
            passing[point_start[tree] : point_start[tree + 1]], is_touched[tree] = 0.0, False


@kernel
def mean_costs(steps: Steps, splits: Floats, cost: Floats) -> Floats:
    """By point: the mean cost of the routes to it."""
    _, step_start, tail, row = steps
    mean = np.zeros(len(step_start) - 1)
    for point in range(len(mean)):
        for step in range(step_start[point], step_start[point + 1]):
            mean[point] += splits[step] * (mean[tail[step]] + cost[row[step]])
    return mean


@kernel
def feedback(
    steps: Steps,
    bundles: Bundles,
    chosen: Ints,
    routing: tuple[Floats, Floats],
    choosing: tuple[Ints, Rows, Rows, Floats, Floats],
    costs: Floats,
    single: bool | None,
) -> Floats:
    """Return M · costs for the `chosen` bundles: the loads lost to columns of dearer loads.

    `routing` holds the splits, and by point μ times the trips that pass it. `choosing` holds where
    each set's choices start; each choice's demands by point, and its direct loads; and the give
    and weight of each. With `single`, Numba compiles a copy for one column.
    """
    point_start, step_start, tail, row_of = steps
    (tree_start, first_set, sets), (splits, keen) = bundles, routing
    set_start, (end_start, ends, sizes), (load_start, loads, amounts), give, weight = choosing
    width, real = np.uint64(costs.shape[1] if single is None else 1), costs.dtype.type
    result, size = np.zeros(costs.shape, costs.dtype), np.diff(point_start[tree_start]).max()
    along, lost = np.empty((2, size, costs.shape[1]), costs.dtype)
    dearer = np.empty((np.diff(set_start).max(), costs.shape[1]), costs.dtype)
    mean, row = np.empty(costs.shape[1], costs.dtype), np.empty(costs.shape[1], costs.dtype)
    for bundle in chosen:
        root = np.uint64(point_start[tree_start[bundle]])
        count = np.uint64(point_start[tree_start[bundle + 1]]) - root
        for point in range(count):
            for c in range(width):
                row[c] = 0
            for step in range(step_start[root + point], step_start[root + point + np.uint64(1)]):
                before, load, part = tail[step] - root, row_of[step], real(splits[step])
                for c in range(width):
                    row[c] += part * (along[before, c] + costs[load, c])
            for c in range(width):
                along[point, c] = row[c]
        lost[:count] = 0

        for own in sets[first_set[bundle] : first_set[bundle + 1]]:
            first, choices = set_start[own], set_start[own + 1] - set_start[own]
            mean[:], dearer[:choices] = 0, 0
            for choice in range(choices):
                for k in range(load_start[first + choice], load_start[first + choice + 1]):
                    load, part = loads[k], real(amounts[k])
                    for c in range(width):
                        dearer[choice, c] += part * costs[load, c]
                for k in range(end_start[first + choice], end_start[first + choice + 1]):
                    end, part = ends[k] - root, real(sizes[k])
                    for c in range(width):
                        dearer[choice, c] += part * along[end, c]
                part = real(weight[first + choice])
                for c in range(width):
                    mean[c] += part * dearer[choice, c]
            for choice in range(choices):
                part = real(give[first + choice])
                for c in range(width):
                    row[c] = part * (dearer[choice, c] - mean[c])
                for k in range(load_start[first + choice], load_start[first + choice + 1]):
                    load, part = loads[k], real(amounts[k])
                    for c in range(width):
                        result[load, c] += part * row[c]
                for k in range(end_start[first + choice], end_start[first + choice + 1]):
                    end, part = ends[k] - root, real(sizes[k])
                    for c in range(width):
                        lost[end, c] += part * row[c]

        for back in range(count):
            head = count - np.uint64(1) - back
            switch = real(keen[root + head])
            for step in range(step_start[root + head], step_start[root + head + np.uint64(1)]):
                before, load, part = tail[step] - root, row_of[step], real(splits[step])
                for c in range(width):
                    extra = along[before, c] + costs[load, c] - along[head, c]
                    row[c] = part * (lost[head, c] + switch * extra)
                for c in range(width):
                    result[load, c] += row[c]
                for c in range(width):
                    lost[before, c] += row[c]
    return result

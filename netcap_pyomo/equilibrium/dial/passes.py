"""The passes of Dial's algorithm over acyclic networks: forwards for costs, backwards for flows.

Each origin has an acyclic network of routes, called its *bush*, in a `RouteSet`. Its nodes are
called *points*, and are numbered in topological order from the root. Its edges are called *steps*.
A step's *split* is its share of the trips that reach its head.

No pass forms exp(−μ · cost) of a whole route, so nothing underflows, whatever the dispersion.
"""

import numpy as np

from netcap_pyomo.arrays import Floats, Ints
from netcap_pyomo.equilibrium.kernel import kernel
from netcap_pyomo.equilibrium.separable.loading import Rows

Steps = tuple[Ints, Ints, Ints, Ints]
"""All bushes, as (point_start, step_start, tail, row_of).

Bush b has the points `point_start[b]:point_start[b + 1]`. The steps into point p are
`step_start[p]:step_start[p + 1]`. Each step has a `tail` point, and a row in the array of costs."""
Bundles = tuple[Ints, Ints, Ints]
"""Groups of bushes that can be worked on independently, as (bush_start, first_set, sets).

Bundle k has the bushes `bush_start[k]:bush_start[k + 1]`, and they carry all trips of the choice
sets `sets[first_set[k]:first_set[k + 1]]`. A bundle is usually one bush."""
Choices = tuple[Ints, Rows, Rows, Floats, Floats]
"""The sorted choices, as (set_start, demands, direct_loads, inverse_curvature, marginal_share).

The columns of `demands` are the points at which the trips end. See `SortedChoices`."""


@kernel
def forward_pass(
    steps: Steps,
    bushes: Ints,
    inverse_dispersion: Floats,
    cost: Floats,
    splits: Floats,
    logsum: Floats,
) -> None:
    """Run the forward pass of Dial's algorithm on the listed bushes, at the given arc costs.

    A bush is one origin's acyclic network of routes, and `steps` holds the edges of all. It fills
    in `logsum`, the expected least cost to each node, and `splits`, each edge's logit share of the
    trips that reach its head. `inverse_dispersion` is 1 over the logit's dispersion, by bush.
    """
    point_start, step_start, tail, row_of = steps
    for bush in bushes:
        logsum[point_start[bush]] = 0.0
        dispersion = 1 / inverse_dispersion[bush]
        for point in range(point_start[bush] + 1, point_start[bush + 1]):
            first, last = step_start[point], step_start[point + 1]
            # `splits` holds in turn the cost through each step, its weight, and its share.
            least = np.inf
            for step in range(first, last):
                splits[step] = logsum[tail[step]] + cost[row_of[step]]
                least = min(least, splits[step])
            total = 0.0
            for step in range(first, last):
                if splits[step] > least:
                    splits[step] = np.exp(dispersion * (least - splits[step]))
                else:
                    splits[step] = 1.0
                total += splits[step]
            for step in range(first, last):
                splits[step] /= total
            logsum[point] = least - inverse_dispersion[bush] * np.log(total) if total > 1 else least


@kernel
def backward_pass(
    steps: Steps, bushes: Ints, splits: Floats, through: Floats, flow: Floats
) -> None:
    """Run the backward pass of Dial's algorithm, which loads trips onto the listed bushes.

    A bush is one origin's acyclic network of routes, and `steps` holds the edges of all. `splits`
    is each edge's share of the trips that reach its head. `through` comes with the trips that end
    at each node, and leaves with all that reach it. Each edge's flow is added to its arc's entry in
    `flow`.
    """
    point_start, step_start, tail, row_of = steps
    for bush in bushes:
        for point in range(point_start[bush + 1] - 1, point_start[bush], -1):
            trips = through[point]
            for step in range(step_start[point], step_start[point + 1]):
                through[tail[step]] += splits[step] * trips
                flow[row_of[step]] += splits[step] * trips


@kernel
def load_demands(steps: Steps, splits: Floats, demands: Rows, flows: Floats) -> None:
    """Load several sparse demands by Dial's backward pass, and add each to its row of `flows`.

    `steps` holds the edges of every origin's acyclic network of routes, and `splits` each edge's
    share of the trips that reach its head. Each row of `demands` gives the trips that end at some
    nodes. Only the origins that it touches are passed over.
    """
    point_start = steps[0]
    demand_start, points, trips = demands
    through = np.zeros(point_start[-1])
    is_touched = np.zeros(len(point_start), np.bool_)
    for demand in range(len(flows)):
        for k in range(demand_start[demand], demand_start[demand + 1]):
            through[points[k]] += trips[k]
            is_touched[np.searchsorted(point_start, points[k], "right") - 1] = True
        bushes = np.flatnonzero(is_touched)
        backward_pass(steps, bushes, splits, through, flows[demand])
        for bush in bushes:
            through[point_start[bush] : point_start[bush + 1]] = 0.0
            is_touched[bush] = False


@kernel
def mean_costs(steps: Steps, splits: Floats, cost: Floats) -> Floats:
    """Return the mean cost, weighted by use, from each origin to every node of its routes.

    `steps` holds the edges of every origin's acyclic network of routes, and `splits` each edge's
    share of the trips that reach its head. `cost` holds the costs of their arcs.
    """
    _, step_start, tail, row_of = steps
    mean = np.zeros(len(step_start) - 1)
    for point in range(len(mean)):
        for step in range(step_start[point], step_start[point + 1]):
            mean[point] += splits[step] * (mean[tail[step]] + cost[row_of[step]])
    return mean


@kernel
def load_decrease(
    steps: Steps,
    bundles: Bundles,
    selected: Ints,
    splits: Floats,
    switching_rate: Floats,
    choices: Choices,
    costs: Floats,
    one_column: bool | None,
) -> Floats:
    """Return the first-order fall in flows when arc costs rise by each column of `costs`.

    This is the derivative of Dial's loading and of the destination logit `choices` together, for
    the `selected` ones among the `bundles`, which are groups of origins. `steps` holds the edges of
    their routes, and `splits` each edge's share of the trips that reach its head. `switching_rate`
    is, by node, the route logit's dispersion times the trips that reach it.

    `one_column` is True if `costs` has one column, or else None: Numba compiles a copy for each.
    Sums go through a `scratch` row, so that the compiler can vectorise the loops over columns.
    """
    point_start, step_start, tail, row_of = steps
    bush_start, first_set, sets = bundles
    set_start, demands, direct_loads, inverse_curvature, marginal_share = choices
    end_start, ends, trips = demands
    load_start, loads, amounts = direct_loads
    width = np.uint64(costs.shape[1] if one_column is None else 1)
    real = costs.dtype.type
    one = np.uint64(1)  # Numba turns an unsigned number plus a signed one into a float.
    result = np.zeros(costs.shape, costs.dtype)
    most_points = np.diff(point_start[bush_start]).max()
    cost_to, lost = np.empty((2, most_points, costs.shape[1]), costs.dtype)
    choice_cost = np.empty((np.diff(set_start).max(), costs.shape[1]), costs.dtype)
    set_mean = np.empty(costs.shape[1], costs.dtype)
    scratch = np.empty(costs.shape[1], costs.dtype)
    for bundle in selected:
        root = np.uint64(point_start[bush_start[bundle]])
        point_count = np.uint64(point_start[bush_start[bundle + 1]]) - root

        # Forwards: the rise in the mean cost to each point.
        for point in range(point_count):
            for c in range(width):
                scratch[c] = 0
            for step in range(step_start[root + point], step_start[root + point + one]):
                before = tail[step] - root
                row = row_of[step]
                factor = real(splits[step])
                for c in range(width):
                    scratch[c] += factor * (cost_to[before, c] + costs[row, c])
            for c in range(width):
                cost_to[point, c] = scratch[c]

        # The logit of each choice set: the trips that each choice, and so each end point, loses.
        lost[:point_count] = 0
        for choice_set in sets[first_set[bundle] : first_set[bundle + 1]]:
            first = set_start[choice_set]
            choice_count = set_start[choice_set + 1] - first
            set_mean[:] = 0
            choice_cost[:choice_count] = 0
            for choice in range(choice_count):
                for k in range(load_start[first + choice], load_start[first + choice + 1]):
                    load = loads[k]
                    factor = real(amounts[k])
                    for c in range(width):
                        choice_cost[choice, c] += factor * costs[load, c]
                for k in range(end_start[first + choice], end_start[first + choice + 1]):
                    end = ends[k] - root
                    factor = real(trips[k])
                    for c in range(width):
                        choice_cost[choice, c] += factor * cost_to[end, c]
                factor = real(marginal_share[first + choice])
                for c in range(width):
                    set_mean[c] += factor * choice_cost[choice, c]
            for choice in range(choice_count):
                factor = real(inverse_curvature[first + choice])
                for c in range(width):
                    scratch[c] = factor * (choice_cost[choice, c] - set_mean[c])
                for k in range(load_start[first + choice], load_start[first + choice + 1]):
                    load = loads[k]
                    factor = real(amounts[k])
                    for c in range(width):
                        result[load, c] += factor * scratch[c]
                for k in range(end_start[first + choice], end_start[first + choice + 1]):
                    end = ends[k] - root
                    factor = real(trips[k])
                    for c in range(width):
                        lost[end, c] += factor * scratch[c]

        # Backwards: each step loses its share of those trips, and those that switch to other steps.
        for from_last in range(point_count):
            head = point_count - one - from_last
            rate = real(switching_rate[root + head])
            for step in range(step_start[root + head], step_start[root + head + one]):
                before = tail[step] - root
                row = row_of[step]
                factor = real(splits[step])
                for c in range(width):
                    above_mean = cost_to[before, c] + costs[row, c] - cost_to[head, c]
                    scratch[c] = factor * (lost[head, c] + rate * above_mean)
                for c in range(width):
                    result[row, c] += scratch[c]
                for c in range(width):
                    lost[before, c] += scratch[c]
    return result

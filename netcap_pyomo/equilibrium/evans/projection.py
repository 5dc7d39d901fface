"""Gradient projection: with demand held, shift flow to each pair's cheapest known path."""

import numpy as np

from netcap_pyomo.arrays import Floats, Ints
from netcap_pyomo.equilibrium.evans.fits import COST, SLOPE, add
from netcap_pyomo.equilibrium.evans.kernel import kernel
from netcap_pyomo.equilibrium.evans.pricing import Paths

Choices = tuple[Ints, Ints, Ints, Ints, Ints]
"""The pairs that have several paths; their first path; where their paths start in the next
array; where each path's links start in the next; and the links, less those that all share."""

_FOCUSED_SWEEPS = 6


@kernel
def find_choices(paths: Paths, link_count: int) -> Choices:
    pair_start, link_start, links, _ = paths
    size, path_count, entries = 0, 0, 0
    for pair in range(len(pair_start) - 1):
        first, last = pair_start[pair], pair_start[pair + 1]
        if last - first > 1:
            size, path_count = size + 1, path_count + last - first
            entries += link_start[last] - link_start[first]
    pairs, first_path = np.empty(size, np.int64), np.empty(size, np.int64)
    choice_start, own_start = np.zeros(size + 1, np.int64), np.zeros(path_count + 1, np.int64)
    own, users = np.empty(entries + 1, np.uint32), np.zeros(link_count, np.int32)
    size, path_count, entries = 0, 0, 0
    for pair in range(len(pair_start) - 1):
        first, last = pair_start[pair], pair_start[pair + 1]
        if last - first < 2:
            continue
        for k in range(link_start[first], link_start[last]):
            users[links[k]] += 1
        for path in range(first, last):
            for k in range(link_start[path], link_start[path + 1]):
                own[entries] = links[k]
                entries += users[links[k]] < last - first
            path_count += 1
            own_start[path_count] = entries
        for k in range(link_start[first], link_start[last]):
            users[links[k]] = 0
        pairs[size], first_path[size], choice_start[size + 1] = pair, first, path_count
        size += 1
    return pairs, first_path, choice_start, own_start, own


@kernel
def _shift(
    state: Floats, dear: Ints, cheap: Ints, marks: Ints, nested: bool, flow: float
) -> tuple[float, float]:
    """Move up to `flow` from one path to another; return what moved and the cost difference.

    The step is the cost difference over the summed slopes of the links that the two do not share.
    """
    if nested:
        for link in dear:
            marks[link] += 1
        for link in cheap:
            marks[link] += 1
    difference, slope = 0.0, 0.0
    for link in dear:
        if marks[link] < 2:
            difference, slope = difference + state[link, COST], slope + state[link, SLOPE]
    for link in cheap:
        if marks[link] < 2:
            difference, slope = difference - state[link, COST], slope + state[link, SLOPE]
    moved = 0.0
    if difference > 0:
        step = flow if slope * flow <= difference else difference / slope
        for _ in range(30):
            after = 0.0
            for link in dear:
                if marks[link] < 2:
                    after += add(state, link, -step)
            for link in cheap:
                if marks[link] < 2:
                    after -= add(state, link, step)
            moved += step
            # A slope taken on a nearly empty link can overshoot by far; then go back half way.
            if after > -0.9 * difference - 1e-14 * state[cheap[0], COST]:
                break
            step = -moved / 2
    if nested:
        for link in dear:
            marks[link] = 0
        for link in cheap:
            marks[link] = 0
    return moved, max(difference, 0.0)


@kernel
def _equalise(
    choices: Choices,
    row: int,
    share: Floats,
    demand: Floats,
    state: Floats,
    marks: Ints,
) -> float:
    """One pass over one pair's paths. Returns the excess cost that it had."""
    pairs, first_path, choice_start, own_start, own = choices
    first, last, trips = choice_start[row], choice_start[row + 1], demand[pairs[row]]
    offset = first_path[row] - first
    best, least = first, np.inf
    for path in range(first, last):
        cost = 0.0
        for k in range(own_start[path], own_start[path + 1]):
            cost += state[own[k], COST]
        if cost < least:
            best, least = path, cost
    excess = 0.0
    for path in range(first, last):
        flow = share[offset + path] * trips
        if path != best and flow > 0:
            dear = own[own_start[path] : own_start[path + 1]]
            cheap = own[own_start[best] : own_start[best + 1]]
            moved, difference = _shift(state, dear, cheap, marks, last - first > 2, flow)
            part = share[offset + path] if moved >= flow else moved / trips
            share[offset + path] -= part
            share[offset + best] += part
            excess += flow * difference
    return excess


@kernel
def project(
    choices: Choices,
    share: Floats,
    demand: Floats,
    state: Floats,
    goal: float,
    sweeps: int,
) -> float:
    """Sweep until the excess cost over known paths is within `goal`, and return it.

    After each full sweep, the pairs that were furthest from equilibrium get a few more.
    """
    marks = np.zeros(len(state), np.int32)
    count = len(choices[0])
    excess, focus = np.empty(count), np.empty(count, np.int64)
    total = 0.0
    for _ in range(sweeps):
        total = 0.0
        for row in range(count):
            excess[row] = _equalise(choices, row, share, demand, state, marks)
            total += excess[row]
        if total <= goal:
            break
        size = 0
        for row in range(count):
            focus[size] = row
            size += excess[row] > 0.1 * total / count
        for _ in range(_FOCUSED_SWEEPS):
            kept = 0
            for k in range(size):
                focus[kept] = focus[k]
                kept += _equalise(choices, focus[k], share, demand, state, marks) > 0
            size = kept
    return total

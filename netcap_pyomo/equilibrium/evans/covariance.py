"""Products with the map B from choices to loads, over the trees that each origin's paths form.

Paths from one origin share their first links, so a tree has far fewer branches than its paths have
links.
"""

import numpy as np

from netcap_pyomo.arrays import Floats, Ints
from netcap_pyomo.equilibrium.evans.kernel import kernel
from netcap_pyomo.equilibrium.evans.pricing import Paths

Trees = tuple[Ints, Ints, Ints, Ints]
"""Where each origin's branches start; each branch's parent and its link; each path's last branch.

Parents and last branches count from their origin's root, which is 0 and has no link."""


@kernel
def grow_trees(paths: Paths, origin_start: Ints, link_count: int) -> Trees:
    pair_start, link_start, links, _ = paths
    size = len(links) + len(origin_start)
    parent, link_of, twin = (
        np.empty(size, np.int32),
        np.empty(size, np.int32),
        np.empty(size, np.int32),
    )
    start, last = np.zeros(len(origin_start), np.int64), np.empty(len(link_start) - 1, np.int32)
    latest, count = np.full(link_count, -1, np.int32), 0
    for origin in range(len(origin_start) - 1):
        root, count = count, count + 1
        parent[root], link_of[root] = 0, 0
        for path in range(pair_start[origin_start[origin]], pair_start[origin_start[origin + 1]]):
            at = 0
            for link in links[link_start[path] : link_start[path + 1]]:
                branch = latest[link]
                while branch > root and parent[branch] != at:
                    branch = twin[branch]
                if branch <= root:
                    branch, count = count, count + 1
                    parent[branch], link_of[branch], twin[branch] = at, link, latest[link]
                    latest[link] = branch
                at = branch - root
            last[path] = at
        start[origin + 1] = count
    unsigned = parent[:count].astype(np.uint32), link_of[:count].astype(np.uint32)
    return start, unsigned[0], unsigned[1], last.view(np.uint32)


@kernel
def branch_shares(trees: Trees, paths: Paths, origin_start: Ints, weight: Floats) -> Floats:
    """By branch: the sum of the pairs' `weight` that passes along it."""
    start, parent, _, last = trees
    pair_start, _, _, share = paths
    passing = np.zeros(len(parent))
    for origin in range(len(origin_start) - 1):
        root = start[origin]
        for pair in range(origin_start[origin], origin_start[origin + 1]):
            for path in range(pair_start[pair], pair_start[pair + 1]):
                passing[root + last[path]] += share[path] * weight[pair]
        for branch in range(start[origin + 1] - 1, root, -1):
            passing[root + parent[branch]] += passing[branch]
        passing[root] = 0.0
    return passing


@kernel
def feedback(
    trees: Trees,
    paths: Paths,
    origin_start: Ints,
    origins: Ints,
    parking: Ints,
    give: Floats,
    weight: Floats,
    costs: Floats,
) -> Floats:
    """The loads lost to columns of dearer loads: B (diag(give) − give · weightᵀ) Bᵀ · costs.

    A scratch row stands between two rows of one array, so that each loop is vectorised.
    """
    start, parent, link_of, last = trees
    pair_start, _, _, share = paths
    width, real = np.uint64(costs.shape[1]), costs.dtype.type
    result = np.zeros(costs.shape, costs.dtype)
    along = np.empty((np.diff(start).max(), costs.shape[1]), costs.dtype)
    dearer = np.empty((np.diff(origin_start).max(), costs.shape[1]), costs.dtype)
    mean, row = np.empty(costs.shape[1], costs.dtype), np.empty(costs.shape[1], costs.dtype)
    for origin in origins:
        root, size = start[origin], start[origin + 1] - start[origin]
        first, pairs = origin_start[origin], origin_start[origin + 1] - origin_start[origin]
        along[0], mean[:] = 0, 0
        for branch in range(1, size):
            before, link = parent[root + branch], link_of[root + branch]
            for c in range(width):
                row[c] = along[before, c] + costs[link, c]
            for c in range(width):
                along[branch, c] = row[c]
        for k in range(pairs):
            zone, part = parking[first + k], real(weight[first + k])
            for c in range(width):
                dearer[k, c] = costs[zone, c]
            for path in range(pair_start[first + k], pair_start[first + k + 1]):
                end, used = last[path], real(share[path])
                for c in range(width):
                    dearer[k, c] += used * along[end, c]
            for c in range(width):
                mean[c] += part * dearer[k, c]
        along[:size] = 0
        for k in range(pairs):
            zone, part = parking[first + k], real(give[first + k])
            for c in range(width):
                row[c] = part * (dearer[k, c] - mean[c])
                result[zone, c] += row[c]
            for path in range(pair_start[first + k], pair_start[first + k + 1]):
                end, used = last[path], real(share[path])
                for c in range(width):
                    along[end, c] += used * row[c]
        for branch in range(size - 1, 0, -1):
            before, link = parent[root + branch], link_of[root + branch]
            for c in range(width):
                row[c] = along[branch, c]
                result[link, c] += row[c]
            for c in range(width):
                along[before, c] += row[c]
    return result

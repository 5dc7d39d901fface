"""Lists every loop-free path of a small network, by depth-first search.

A path passes no node twice, or on a network with turns no link twice. It ends where it first
reaches its destination. The number of paths grows exponentially with the network, so a search that
does not end soon is first sized by Knuth's random-probe estimate of a backtracking tree.
"""

from itertools import pairwise
from random import Random
from typing import NamedTuple

from netcap_pyomo.arrays import Ints
from netcap_pyomo.errors import InputError
from netcap_pyomo.formulation.commodities import Commodities

_STEPS_PER_PATH = 20
"""The search may take so many steps for each path that it may list."""
_SAMPLE_STEPS = 20_000
"""After so many steps the size of the search is estimated, by as many steps of random probes."""
_SAFETY_FACTOR = 1e3
"""An estimate must exceed its limit this many times before it ends the search. The estimate is
unbiased, so by Markov's inequality it hardly ever refuses a set that could be listed."""
_LARGEST_WEIGHT = 1e100
"""A probe's weight stops growing here, so that it cannot overflow."""


def list_all_paths(roads: Commodities, node_after: Ints, most: int) -> list[list[tuple[int, ...]]]:
    """List every loop-free path of each commodity (one OD pair and class), as tuples of arcs.

    `node_after` holds the node at the head of each link. Raises InputError if there are more than
    `most` paths in all, or if the search for them would take too many steps.
    """
    trees = _search_trees(roads, node_after)
    paths: list[list[tuple[int, ...]]] = [[] for _ in roads.ids]
    most_steps = _STEPS_PER_PATH * most
    steps = 0
    found = 0
    for tree in trees:
        waiting = [tree.root]
        while waiting:
            walk = waiting.pop()
            commodity = tree.commodity_served_by(walk)
            if commodity is not None:
                paths[commodity].append(walk.arcs())
                found += 1
            waiting += tree.extensions(walk)
            steps += 1
            if found > most or steps > most_steps:
                raise _too_large(max(_estimate(trees).paths, found), most)
            if steps == _SAMPLE_STEPS:
                refuse_hopeless_search(roads, node_after, most)
    return paths


def refuse_hopeless_search(roads: Commodities, node_after: Ints, most: int) -> None:
    """Raise InputError if a quick random sample shows far more loop-free paths than `most`.

    A search that would take far too many steps is refused too. `node_after` holds the node at the
    head of each link.
    """
    size = _estimate(_search_trees(roads, node_after))
    if max(size.paths, size.steps / _STEPS_PER_PATH) > _SAFETY_FACTOR * most:
        raise _too_large(size.paths, most)


def _too_large(paths: float, most: int) -> InputError:
    """Return the error that says that the network's loop-free paths cannot all be listed.

    It blames their estimated number, `paths`, if that exceeds `most`, and else the search's length.
    """
    if paths > most:
        reason = f"It has an estimated {paths:.2g} paths or more, and the most is {most:,}."
    else:
        reason = f"The search for its paths needs over {_STEPS_PER_PATH * most:,} steps."
    return InputError(
        f'routes.set = "all" is too large to list here. {reason} Set routes.set = "efficient", '
        "which needs no list."
    )


class _Adjacency(NamedTuple):
    """The road graph as Python lists, which a search reads much faster than arrays."""

    leaving: list[list[tuple[int, int]]]
    """By vertex: each edge that leaves it, with that edge's head."""
    through: list[bool]
    """By vertex: whether a path may pass through it."""
    is_open: list[bool]
    """By arc."""
    node_after: list[int]
    """By link: the node at its head."""

    @classmethod
    def of(cls, roads: Commodities, node_after: Ints) -> "_Adjacency":
        """Convert the road graph to adjacency lists. `node_after` holds each link's head node."""
        graph = roads.graph
        leaving: list[list[tuple[int, int]]] = [[] for _ in graph.through]
        for edge, (tail, head) in enumerate(zip(graph.tail, graph.head, strict=True)):
            leaving[tail].append((edge, int(head)))
        is_open = roads.is_open.ravel().tolist()
        return cls(leaving, graph.through.tolist(), is_open, node_after.tolist())


class _Walk(NamedTuple):
    """A partial path from a source, stored as its last arc and the walk before that arc."""

    previous: "_Walk | None"
    arc: int
    vertex: int
    """Where it ends."""
    nodes: int
    """A bit for each node that it has reached."""
    links: int
    """A bit for each link that it has taken."""
    is_first_visit: bool
    """Whether it had not reached its last node before."""

    def arcs(self) -> tuple[int, ...]:
        """Return the arcs of the walk, in order of travel."""
        backwards = []
        walk = self
        while walk.previous is not None:
            backwards.append(walk.arc)
            walk = walk.previous
        return tuple(reversed(backwards))


class _SearchTree:
    """The tree of loop-free partial paths from one origin, which a depth-first search explores.

    It serves the commodities (OD pairs) that start there and share the same open arcs.
    """

    def __init__(self, roads: Commodities, commodities: range, network: _Adjacency) -> None:
        """Start the search at the source of these commodities, with a walk of no arcs."""
        source = int(roads.source[commodities.start])
        self.root = _Walk(None, -1, source, 1 << source, 0, False)
        self._network = network
        self._first_arc = int(roads.layer[commodities.start]) * roads.edges
        self._has_turns = roads.edges > roads.graph.links
        self._commodity_at = {int(roads.sink[k]): k for k in commodities}
        self._sinks = sum(1 << sink for sink in self._commodity_at)

    def commodity_served_by(self, walk: _Walk) -> int | None:
        """Return the commodity whose destination this walk has just first reached, or else None."""
        return self._commodity_at.get(walk.vertex) if walk.is_first_visit else None

    def extensions(self, walk: _Walk) -> list[_Walk]:
        """Return the walks that add one edge to this walk, and may still become a path."""
        leaving, through, is_open, node_after = self._network
        if walk.previous is not None and not through[walk.vertex]:
            return []
        has_sinks_left = self._sinks & ~walk.nodes != 0
        longer = []
        for edge, head in leaving[walk.vertex]:
            arc = self._first_arc + edge
            if not is_open[arc]:
                continue
            if edge >= len(node_after):  # A move within a junction.
                longer.append(_Walk(walk, arc, head, walk.nodes, walk.links, walk.is_first_visit))
            elif has_sinks_left:
                node = 1 << node_after[edge]
                link = 1 << edge
                is_new = not walk.nodes & node
                if is_new or (self._has_turns and not walk.links & link):
                    nodes = walk.nodes | node
                    longer.append(_Walk(walk, arc, head, nodes, walk.links | link, is_new))
        return longer


def _search_trees(roads: Commodities, node_after: Ints) -> list[_SearchTree]:
    """Set up a path search for each group of commodities with the same origin and open arcs.

    `node_after` holds the node at the head of each link.
    """
    network = _Adjacency.of(roads, node_after)
    spans = pairwise(roads.tree_start.tolist())
    return [_SearchTree(roads, range(first, last), network) for first, last in spans]


class _SearchSize(NamedTuple):
    """How many steps a whole search takes, and how many paths it finds."""

    steps: float
    paths: float


def _estimate(trees: list[_SearchTree]) -> _SearchSize:
    """Estimate how many steps the search for all paths takes, and how many paths it finds.

    This is Knuth's method, with a fixed seed: a random descent of a search tree stands for as many
    walks as the product of the numbers of branches that it chose among.
    """
    random = Random(0)
    probes = 0
    taken = 0
    steps = 0.0
    paths = 0.0
    while taken < _SAMPLE_STEPS:
        tree = random.choice(trees)
        probes += 1
        weight = float(len(trees))
        choices = [tree.root]
        while choices:
            walk = random.choice(choices)
            weight = min(weight * len(choices), _LARGEST_WEIGHT)
            taken += 1
            steps += weight
            if tree.commodity_served_by(walk) is not None:
                paths += weight
            choices = tree.extensions(walk)
    return _SearchSize(steps / probes, paths / probes)

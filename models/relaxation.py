"""A linear relaxation of both levels: every equilibrium in a box of intervals satisfies it.

    max Σ e + Σ_i o_i   s.t.  the upper level's linear rules, conservation of flow,
                              and envelopes of the logit and of Wardrop's conditions

So its optimum is an upper bound on the capacity. It is the LP of the spatial branch and bound in
`certify`, which narrows the box and builds it again. Products are enclosed by McCormick's
envelopes, and functions of one load by lines. The costs come from the lower level and the rules
from the upper level, so edits there carry through. A row added here must hold at every equilibrium
in the box, or the proof is false.

Everything is indexed by position in the flow system: load k, choice w, node n, edge a and tree i. A
tree is the trips of one origin and class. An edge is a link, or a step through a junction, and
`m.weights` says what it adds to each load. Two factors of the logit have names:

    discount γ_k = exp(−θ (t_k − t_k,low))      what a rise in a load's cost leaves of a logit
    weight reach h_in = z exp(−θ (π_in − π_in,low))    a tree's scale z, discounted along its way to
    node n

Keep the variables of `declare_quantities`, and give every variable its bounds: a row with an
unbounded variable is left out. docs/proofs.md has the derivation.
"""

from collections.abc import Iterator
from itertools import pairwise
from math import exp, isfinite
from typing import Any

import numpy as np
import pyomo.environ as pyo

from netcap_pyomo import Region

Factor = tuple[int, float]
"""A load and a rate θ, which stand for the discount exp(−θ (t − t_low)) of its cost t."""
LARGEST_EXPONENT = 10
"""A row that lets a reach grow by a larger exponent than this is of no use to an LP."""


def relaxation(region: Region) -> pyo.ConcreteModel:
    """Build the linear program whose optimum bounds the capacity within one region's box."""
    m = pyo.ConcreteModel("relaxation")
    m.region, m.data, m.is_small = region, region.data, region.is_small
    declare_sets(m)
    declare_quantities(m)
    m.objective = pyo.Objective(expr=m.total[0], sense=pyo.maximize)
    add_rows(m, upper_rules, production_balance, node_balance, load_balance)
    if m.data.cost is not None:
        declare_logit(m)
        add_rows(m, reach_along_links, destination_choice, zone_arrivals, discount_envelope)
        if m.is_small or m.data.rules[:, m.data.place["pair_cost"]].nnz:
            declare_costs(m)
            add_rows(m, cost_envelope, least_costs)
        if m.is_small:
            declare_spending(m)
            add_rows(m, area_envelope, spending_envelope, no_duality_gap)
    return m


def add_rows(m: Any, *families: Any) -> None:
    """Add each generator of constraints to the model, as a ConstraintList of the same name."""
    for family in families:
        m.add_component(family.__name__, pyo.ConstraintList(rule=family))


def entries(matrix: Any) -> list[list[tuple[int, float]]]:
    """List the (column, weight) entries of each row of a sparse matrix."""
    found = list(zip(matrix.indices.tolist(), matrix.data.tolist(), strict=True))
    return [found[start:end] for start, end in pairwise(matrix.indptr.tolist())]


def linear(m: Any, matrix: Any) -> list[Any]:
    """Turn each row of a matrix in `m.data` into a linear expression in the quantities."""
    return [sum(weight * m.quantities[k] for k, weight in row) for row in entries(matrix)]


# The upper level, and conservation


def upper_rules(m: Any) -> Iterator[Any]:
    """The upper level's linear limits, each widened by the tolerance of a verified answer."""
    yield from (excess <= 0 for excess in linear(m, m.data.rules))


def production_balance(m: Any) -> Iterator[Any]:
    """Every trip makes a choice:   Σ_w q_w = o_i for each choice set,   and total = Σ e + Σ o"""
    yield from (difference == 0 for difference in linear(m, m.data.balances))


def node_balance(m: Any) -> Iterator[Any]:
    """Conservation: a tree's flow into a node, less its flow out, is its demand that ends there."""
    ending: dict[tuple[int, int], Any] = {}
    for end, demand in zip(m.end, m.demand, strict=True):
        ending[end] = ending.get(end, 0.0) + demand
    for (i, n), entering in m.entering.items():
        onward = sum(m.flow[i, a] for a in m.leaving.get((i, n), ()))
        yield sum(m.flow[i, a] for a in entering) - onward == ending.get((i, n), 0.0)


def load_balance(m: Any) -> Iterator[Any]:
    """Each load is its direct part, such as a zone's arrivals, plus the flows Σ_ia W_ka y_ia."""
    loads = list(m.direct_load)
    for (i, a), flow in m.flow.items():
        for k, weight in m.weights[i, a]:
            loads[k] = loads[k] + weight * flow
    yield from (m.loading[k] == load for k, load in enumerate(loads))


# The logit, as a product along the shortest path


def declare_logit(m: Any) -> None:
    """Declare the variables that write each logit weight as a product along the shortest path.

    They are each load's discount γ = exp(−θ (t − t_low)), and each tree's reach at a node,
    h_in = z exp(−θ (π_in − π_in,low)), where π_in is the least cost to that node.
    """
    region = m.region
    logit = m.data.logit
    ends = set(m.end)
    m.theta = logit.rate.tolist()
    m.set_of = m.data.trees.choice_set.tolist()
    low, high = (scale[m.set_of] for scale in region.box["scale"])
    nodes = [(i, n) for i, n in m.entering if isfinite(high[i]) and (m.is_small or (i, n) in ends)]
    m.reach = pyo.Var(
        [(i, n) for i, n in nodes if m.theta[i]],
        bounds=lambda m, i, n: (low[i] * exp(m.theta[i] * (m.near[i][n] - m.far[i][n])), high[i]),
    )
    m.discount = pyo.Var(
        pyo.Any, dense=False, bounds=lambda _, *factor: (region.discount(*factor)[-1], 1.0)
    )
    m.partial, m.partial_product = pyo.VarList(), pyo.ConstraintList()

    # A logit choice is its share, times `m.rest`, times the discount in `m.last` if it has one.
    m.rest, m.last = {}, {}
    commodities, loads = entries(logit.commodities), entries(logit.loads)
    for w in np.flatnonzero(region.logit).tolist():
        s = int(m.data.system.set_of[w])
        start = reach(m, *m.end[commodities[w][0][0]]) if commodities[w] else m.scale[s]
        discounts = factors(m, loads[w], logit.dispersion[s])
        m.rest[w] = times(m, start, discounts[:-1])
        m.last[w] = discounts[-1:]


def reach(m: Any, i: int, n: int) -> Any:
    """Return the variable for tree i's logit weight at node n, or None if the LP has none there."""
    if n == m.source[i]:
        return m.scale[m.set_of[i]]
    return m.reach[i, n] if (i, n) in m.reach else None  # noqa: SIM401 (a Var has no get)


def factors(m: Any, weights: list[tuple[int, float]], theta: float) -> list[Factor]:
    """List the discount factors for a weighted sum of loads' costs, as (load, θ · weight).

    Loads whose costs are constant in the box need none. Rates are rounded, so that equal ones
    match.
    """
    return [(k, float(f"{theta * weight:.14g}")) for k, weight in weights if m.varies[k]]


def product(m: Any, h: Any, factors: list[Factor]) -> tuple[list[Any], list[Any]]:
    """Return linear expressions below and above the product of h and some discounts γ.

    They are McCormick's envelopes. For the roads of a large network, only γ's bounds are used.
    """
    if not factors:
        return [h], [h]
    h = times(m, h, factors[:-1])
    gamma = m.discount[factors[-1]]
    low, high = h.bounds
    floor = float(gamma.lb)
    if floor == 1 or (factors[-1][0] in m.roads and not m.is_small):
        return [floor * h], [h]
    below = [floor * h + low * (gamma - floor), h + high * (gamma - 1)]
    above = [h + low * (gamma - 1), floor * h + high * (gamma - floor)]
    return below, above


def times(m: Any, h: Any, factors: list[Factor]) -> Any:
    """Return a variable for the product of h and some discounts, within McCormick's envelopes."""
    for factor in factors:
        below, above = product(m, h, [factor])
        bounds = h.lb * m.discount[factor].lb, h.ub
        h = m.partial.add()
        h.bounds = bounds
        for row in (*(h >= plane for plane in below), *(h <= plane for plane in above)):
            m.partial_product.add(row)
    return h


def between(y: Any, x: Any, lines: Any) -> Iterator[Any]:
    """Yield the rows that keep y between the lower and the upper lines in x of an envelope."""
    yield from (y >= intercept + slope * x for intercept, slope in lines.below)
    yield from (y <= intercept + slope * x for intercept, slope in lines.above)


def discount_envelope(m: Any) -> Iterator[Any]:
    """Each discount γ = exp(−θ (t − t_low)) lies between lines in its load."""
    for (k, theta), gamma in m.discount.items():
        if m.is_small or k not in m.roads:
            yield from between(gamma, m.loading[k], m.region.discount_lines(k, theta))


def reach_along_links(m: Any) -> Iterator[Any]:
    """A tree's logit weight h passes along each edge, discounted by that edge's cost:

    h_head ≥ h_tail γ_a exp(−θ · detour at the low costs), with equality on a shortest path
    """
    cheap = m.data.arc_costs(m.region.costs[:, 0]).tolist()
    for (i, n), h in m.reach.items():
        theta = m.theta[i]
        near = m.near[i]
        entering = m.entering[i, n]
        scale = m.scale[m.set_of[i]]
        inner = [a for a in entering if reach(m, i, m.tail[a]) is not None]
        if len(inner) < len(entering):
            yield h >= exp(theta * (near[n] - m.far[i][n])) * scale
        for a in inner:
            before = reach(m, i, m.tail[a])
            step = near[n] - near[m.tail[a]]
            exponent = theta * (step - m.rise[i][a])
            below, above = product(m, before, factors(m, m.weights[i, a], theta))
            detour = exp(theta * (step - cheap[m.layer[i]][a]))
            yield from (h >= detour * plane for plane in below)
            if (i, a) in m.tight:
                yield from (h <= detour * plane for plane in above)
            elif exponent < LARGEST_EXPONENT:
                yield h <= exp(exponent) * before
        if len(entering) > 1 or not inner:
            yield h <= scale


def destination_choice(m: Any) -> Iterator[Any]:
    """The logit:   q_ij = share_ij · h_ij · γ_j,   and q_w = share_w · z for an alternative"""
    for w, rest in m.rest.items():
        share = float(m.region.share[w])
        below, above = product(m, rest, m.last[w])
        yield from (m.trips[w] >= share * plane for plane in below)
        yield from (m.trips[w] <= share * plane for plane in above)


def zone_arrivals(m: Any) -> Iterator[Any]:
    """Tie all origins' trips to a zone to one parking cost, with no product of variables:

    Σ_i share_ij h_ij = Σ_i q_ij / γ_j, which depends on D_j alone if the origins share one θ

    It holds for a load that only choices add to, if its discount is the last factor of them all.
    """
    feeding = entries(m.data.direct_load[:, m.data.place["trips"]])
    is_open = m.data.system.is_open
    variables = np.diff(m.data.direct_load[:, :-1].indptr)
    for k in (k for k in m.loads if k not in m.roads and variables[k] == len(feeding[k])):
        choices = [(w, weight) for w, weight in feeding[k] if is_open[w]]
        last = {m.last[w][0] if m.last.get(w) else None for w, _ in choices}
        factor = last.pop() if len(last) == 1 else None
        if factor and factor[0] == k:
            drawn = sum(weight * float(m.region.share[w]) * m.rest[w] for w, weight in choices)
            yield from between(drawn, m.loading[k], m.region.undiscounted_lines(*factor))


# Wardrop's conditions


def declare_costs(m: Any) -> None:
    """Declare the cost t_k of each road load, and the least cost π_in to node n in tree i."""
    m.cost = pyo.Var(list(m.roads), bounds=lambda m, k: tuple(m.region.costs[k, [0, -1]]))
    m.potential = pyo.Var(list(m.entering), bounds=lambda m, i, n: (m.near[i][n], m.far[i][n]))


def potential(m: Any, i: int, n: int) -> Any:
    """Return the least cost from tree i's source to node n: a variable, or 0 at the source."""
    return 0.0 if n == m.source[i] else m.potential[i, n]


def cost_envelope(m: Any) -> Iterator[Any]:
    """The cost t_k of each road load lies between lines in that load x_k."""
    for k in m.roads:
        yield from between(m.cost[k], m.loading[k], m.region.cost_lines(k))


def least_costs(m: Any) -> Iterator[Any]:
    """Bellman's conditions make the node potentials π the least costs:

    π_head ≤ π_tail + Σ_k W_ka t_k, with equality on a shortest path;   u_ij = π_ij
    """
    for (i, n), entering in m.entering.items():
        for a in entering:
            rise = m.potential[i, n] - potential(m, i, m.tail[a])
            cost = sum(weight * m.cost[k] for k, weight in m.weights[i, a])
            yield rise == cost if (i, a) in m.tight else rise <= cost
    for w, end in enumerate(m.end):
        yield m.pair_cost[w] == potential(m, *end)


def declare_spending(m: Any) -> None:
    """Declare the variables that stand for the products in the total cost of travel.

    `spending` is (d − d_low)(u − u_low), for each demand or direct load d and its cost u. `under`
    is the area ∫ (t − t_low) dx under a road's cost curve, and `beside` is ∫ (x − x_low) dt beside
    it.
    """

    def rectangle(width: float, height: float) -> tuple[float, float]:
        """Return the bounds of an area within a rectangle, taking 0 × ∞ as 0."""
        return 0.0, width and height and width * height

    box, data = m.region.box, m.data
    demands, direct = (box.range_of(rows).T.tolist() for rows in (data.demand, data.direct_load))
    m.payers = [(d, *demands[w], m.pair_cost[w]) for w, d in enumerate(m.demand)]
    m.payers += [(m.direct_load[k], *direct[k], m.cost[k]) for k in m.roads]
    most = [
        rectangle(high - low, np.inf if u.ub is None else u.ub - u.lb)
        for _, low, high, u in m.payers
    ]
    m.spending = pyo.Var(range(len(most)), bounds=lambda _, p: most[p])
    widths, heights = np.ptp(m.region.loads, axis=1), np.ptp(m.region.costs, axis=1)
    m.under = pyo.Var(list(m.roads), bounds=lambda _, k: rectangle(widths[k], heights[k]))
    m.beside = pyo.Var(list(m.roads), bounds=lambda _, k: rectangle(widths[k], heights[k]))


def area_envelope(m: Any) -> Iterator[Any]:
    """The areas under and beside each cost curve are convex, and so lie above their tangents."""
    for k in m.roads:
        under, beside = m.region.area_lines(k)
        yield from (m.under[k] >= start + slope * m.loading[k] for start, slope in under)
        yield from (m.beside[k] >= start + slope * m.cost[k] for start, slope in beside)


def spending_envelope(m: Any) -> Iterator[Any]:
    """McCormick's upper envelope of (d − d_low)(u − u_low), for each demand d that can vary."""
    for p, (d, low, high, u) in enumerate(m.payers):
        if not pyo.is_constant(d) and u.has_ub() and isfinite(high):
            yield m.spending[p] <= (u.ub - u.lb) * (d - low)
            yield m.spending[p] <= (high - low) * (u - u.lb)


def no_duality_gap(m: Any) -> Iterator[Any]:
    """At a user equilibrium, travel costs no more in all than it would on shortest paths:

    Σ_k (x_k − direct load) t_k ≤ Σ_ij d_ij u_ij, over the roads' loads

    The two areas add up to (x_k − x_low)(t_k − t_low), which makes Σ x t convex.
    """
    paid = 0.0
    for k in m.roads:
        least = float(m.region.loads[k, 0])
        t = m.cost[k]
        paid += m.under[k] + m.beside[k] + t.lb * (m.loading[k] - least) + least * t
    yield paid <= sum(
        d * u if pyo.is_constant(d) else m.spending[p] + u.lb * (d - low) + low * u
        for p, (d, low, _, u) in enumerate(m.payers)
    )


# Sets and data


def declare_quantities(m: Any) -> None:
    """Declare a variable for each quantity of the box, and for the flow y_ia of tree i on edge a.

    The quantities are loading x, production o, trips q, pair_cost u, added, total and scale z.
    """
    box, data = m.region.box, m.data
    for name in data.place:
        bounds = dict(enumerate(zip(*(ends.tolist() for ends in box[name]), strict=True)))
        m.add_component(name, pyo.Var(range(len(bounds)), bounds=bounds))
    m.quantities = [*(x for name in data.place for x in m.component(name).values()), 1.0]
    m.demand, m.direct_load = linear(m, data.demand), linear(m, data.direct_load)
    sent = (data.trees.members @ box.range_of(data.demand)[1])[:, None]
    room = box.range_of(data.most_flow)[1].reshape(-1, len(m.tail))[m.layer]
    most = np.where(box.dearer, 0.0, np.maximum(np.minimum(sent, room), 0))
    m.flow = pyo.Var(list(m.weights), bounds=lambda _, i, a: (0, most[i, a]))


def declare_sets(m: Any) -> None:
    """Put on the model each tree's graph: the edges that may be on its shortest paths.

    `m.tight` holds those that surely are. `m.near` and `m.far` bound the least cost to each node.
    """
    data, trees, routes = m.data, m.data.trees, m.region.routes
    m.loads, m.roads = range(data.system.loads.size), dict.fromkeys(data.roads.tolist())
    m.tail, m.source, m.layer = trees.tail.tolist(), trees.source.tolist(), trees.layer.tolist()
    m.near, m.far, m.rise = routes.low.tolist(), routes.high.tolist(), routes.rise.tolist()
    m.varies = (m.region.costs[:, -1] > m.region.costs[:, 0]).tolist()
    m.end = list(zip(trees.of.tolist(), trees.sink.tolist(), strict=True))
    m.entering, m.leaving, m.weights = {}, {}, {}
    by_arc = entries(data.system.arc_cost.tocsr())
    for i, a in np.argwhere(routes.usable).tolist():
        m.entering.setdefault((i, int(trees.head[a])), []).append(a)
        m.leaving.setdefault((i, m.tail[a]), []).append(a)
        m.weights[i, a] = by_arc[m.layer[i] * len(m.tail) + a]
    box = m.region.box
    m.tight = set()
    for (i, _), entering in m.entering.items():
        candidates = [a for a in entering if not box.dearer[i, a]]
        m.tight |= {(i, a) for a in candidates if box.tight[i, a] or len(candidates) == 1}

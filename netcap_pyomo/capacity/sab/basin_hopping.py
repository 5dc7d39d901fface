"""Basin hopping: jump away from a local optimum, search locally again, and keep the better point.

Most jumps are random, from a fixed seed, so that a run stays repeatable. Others aim at decisions
that the traffic model suggests.
"""

from collections.abc import Callable, Iterator
from itertools import cycle, islice
from typing import Any, NamedTuple

import numpy as np

from netcap_pyomo.arrays import Bools, Floats
from netcap_pyomo.capacity.interface import OBJECTIVE, Point
from netcap_pyomo.capacity.plan import SearchPlan
from netcap_pyomo.capacity.sab.trust_region import climb
from netcap_pyomo.capacity.search import AnySearch

_MOST_EXCESS = 10.0
"""A jump that breaks a limit by more than this is shortened."""
_HEAVY_TRAFFIC = 4.0
_NEARLY_BINDING = 0.01
_FLAT = 1e-6
"""A decision has no slope if its whole scale moves no limit, nor the objective, by this share."""


class Suggestions(NamedTuple):
    """Two functions that each take the best point, and return decisions that are worth jumping to.

    They use the traffic model, which basin hopping itself cannot see.
    """

    relaxation: Callable[[Any], Floats]
    """The optimum of a linear relaxation of the bilevel problem."""
    marginal_cost_policy: Callable[[Any], Floats]
    """The policy that makes travellers pay for what they cost the objective."""


class _Jump(NamedTuple):
    """One move of basin hopping: where to jump, and the settings of the local search from there.

    `target` takes the best point and a random generator, and returns the decisions to jump to.
    """

    target: Callable[[Point, np.random.Generator], Floats]
    plan: SearchPlan


def hop(search: AnySearch, plan: SearchPlan, suggestions: Suggestions) -> None:
    """Try to improve a search's best point by basin hopping: a few jumps, each followed by SAB.

    `plan` says how many jumps are made, and `suggestions` supplies the targets that are not random.
    Better points are kept in `search`. Nothing is done if it has no feasible point or is "stopped".
    """
    random = np.random.default_rng(0)
    jumps = _jumps(search, plan, suggestions)
    while search.best and search.status != "stopped":
        best = search.best
        jump = next(jumps, None)
        if jump is None:
            return
        start = _evaluate_jump(search, best, jump.target(best, random))
        if start:
            search.record(start, best, accepted=True)
            climb(search, start, jump.plan, incumbent=best)


def _evaluate_jump(search: AnySearch, best: Point, target: Floats) -> Point | None:
    """Evaluate the decisions `target`, clipped to their bounds, and offer the point to the search.

    If that breaks a limit by more than `_MOST_EXCESS`, a point part of the way from `best` is
    returned instead. Returns None if the target is `best` itself, or if the point cannot be
    evaluated.
    """
    target = search.problem.upper.clipped(target)
    if np.array_equal(target, best.decision):
        return None
    start = search.attempt(target, best)
    if start and start.max_excess > _MOST_EXCESS:
        shortened = (start.decision - best.decision) * _MOST_EXCESS / start.max_excess
        return search.attempt(best.decision + shortened, best)
    return start


def _jumps(search: AnySearch, plan: SearchPlan, suggestions: Suggestions) -> Iterator[_Jump]:
    """Yield the jumps of basin hopping in order, or none if the plan allows no random jumps.

    First come those to the linear relaxation's optimum, on a small problem, and then random changes
    of the demands. If prices, tolls or capacities are decided, jumps that explore those come last.
    """
    count = plan.random_jumps(steps_per_climb=len(search.history))
    if not count:
        return
    # After an aimed jump, a long first step would leave behind the slopes that it was made for.
    aimed = plan.for_restart()
    if plan.jumps_to_relaxation:
        yield from _jumps_to_relaxation(search, suggestions.relaxation(search.best), aimed)
    of_demands = [
        _Jump(target, plan) for target in (_raise_demands, _halve_origins, _blend_demands)
    ]
    yield from islice(cycle(of_demands), count)
    if search.problem.upper.is_policy.any():
        yield _Jump(lambda best, _: suggestions.marginal_cost_policy(best), aimed)
        of_policies = [
            _Jump(_heavy_traffic, aimed),
            _Jump(_redraw_flat_policies, plan),
            _Jump(_redraw_policies, plan),
        ]
        yield from islice(cycle(of_policies), count)


def _jumps_to_relaxation(search: AnySearch, relaxed: Floats, plan: SearchPlan) -> Iterator[_Jump]:
    """Yield a jump to `relaxed`, the optimal decisions of a linear relaxation, and maybe one more.

    The second goes halfway there from the best point. It is made if `relaxed` still has more than
    twice that point's productions, since a better optimum may lie between two ranges of demand that
    overload the network. `plan` is for the local search after each jump.
    """
    yield _Jump(lambda *_: relaxed, plan)
    assert search.best is not None
    is_production = search.problem.upper.is_production
    if relaxed @ is_production > 2 * search.best.decision @ is_production:
        yield _Jump(lambda best, _: (best.decision + relaxed) / 2, plan)


def _random_demands(best: Point, random: np.random.Generator) -> Floats:
    """Draw a random number for every decision, from an exponential distribution.

    Its mean is that of the demand decisions (productions and any demand multiplier) at `best`.
    """
    demands = best.decision[best.problem.upper.is_demand]
    return random.exponential(demands.mean() if len(demands) else 0.0, len(best.decision))


def _with_demands(best: Point, demands: Floats) -> Floats:
    """Return the decisions of `best`, with the productions and any demand multiplier replaced.

    `demands` has an entry for every decision, of which only those entries are used.
    """
    return np.where(best.problem.upper.is_demand, demands, best.decision)


def _raise_demands(best: Point, random: np.random.Generator) -> Floats:
    """Return the decisions of `best` with each demand 30% higher, plus a random amount."""
    return _with_demands(best, 1.3 * best.decision + 0.3 * _random_demands(best, random))


def _halve_origins(best: Point, random: np.random.Generator) -> Floats:
    """Return the decisions of `best` with the trips of a random half of the origins set to 0."""
    draws = _random_demands(best, random)
    return _with_demands(best, np.where(draws < np.median(draws), best.decision, 0.0))


def _blend_demands(best: Point, random: np.random.Generator) -> Floats:
    """Return the best decisions with each demand moved halfway to a random one."""
    return _with_demands(best, (best.decision + _random_demands(best, random)) / 2)


def _heavy_traffic(best: Point, _: np.random.Generator) -> Floats:
    """Return the decisions of `best` with four times the demands, if some policy has no effect.

    A policy is a decided price, toll or capacity. A toll has no slope while nobody has a choice of
    route, and heavy traffic gives them one. If every policy has a slope, the decisions are
    unchanged.
    """
    if _is_flat_policy(best).any():
        return _with_demands(best, _HEAVY_TRAFFIC * best.decision)
    return best.decision


def _redraw_flat_policies(best: Point, random: np.random.Generator) -> Floats:
    """Return the decisions of `best`, with a random move in each policy that has no effect there.

    A policy is a decided price, toll or capacity. It has no effect if neither the objective nor a
    nearly binding limit has a slope by it.
    """
    return np.where(_is_flat_policy(best), _redraw_policies(best, random), best.decision)


def _redraw_policies(best: Point, random: np.random.Generator) -> Floats:
    """Return the decisions of `best` with every decided price, toll or capacity moved at random.

    Each move is uniform, within the decision's bounds and three times its typical magnitude.
    """
    upper = best.problem.upper
    reach = np.where(upper.is_policy, 3 * upper.scale, 0.0)
    return best.decision + random.uniform(*best.step_bounds(reach))


def _is_flat_policy(best: Point) -> Bools:
    """Mark the decided prices, tolls and capacities that have no first-order effect at a point.

    By such a decision, the objective and every limit within 1% of binding have next to no slope.
    """
    upper = best.problem.upper
    rows = np.append(np.flatnonzero(best.excess > -_NEARLY_BINDING), OBJECTIVE)
    slopes = best.slopes(rows) * upper.scale
    slopes[OBJECTIVE] /= best.objective_scale
    return upper.is_policy & (np.abs(slopes).max(0) < _FLAT)

"""Long jumps away from a local optimum, in case SAB then climbs to a better one."""

from collections.abc import Callable, Iterator
from itertools import cycle, islice

import numpy as np

from netcap_pyomo.arrays import Bools, Floats
from netcap_pyomo.capacity.bilevel import OBJECTIVE, Trial
from netcap_pyomo.capacity.sab.marginal_cost import marginal_cost_policy
from netcap_pyomo.capacity.sab.radius import FIRST_RADIUS, WIDE_RADIUS
from netcap_pyomo.capacity.sab.trust_region import Sab
from netcap_pyomo.capacity.search import Search

Jump = Callable[[Trial, np.random.Generator], Floats]
"""It gives the decisions to land on, from the best point so far."""

_TOO_FAR = 10.0
"""A landing that exceeds a limit by more than this is pulled back towards the optimum."""
_MOST_JUMPS, _BUDGET = 3, 100_000_000
"""Each jump costs a whole climb. The budget for them is in steps × origins × links."""
_SMOOTH_BUDGET = 1_000_000
"""With logit routes there is seldom a second optimum, so less is spent on looking for one."""
_SMALL = 1_000
"""Up to this many origins × links, the first relaxation takes no longer than a climb."""
_FLOOD = 4.0
_FLAT = 1e-6
"""A decision has no slope if its whole scale moves no limit, nor the objective, by this share."""


def try_escapes(search: Search) -> Search:
    """The jumps are always the same for the same optimum, so a run stays repeatable."""
    random, jumps = np.random.default_rng(0), _jumps(search)
    while (best := search.best) and search.status != "stopped" and (jump := next(jumps, None)):
        landing = best.problem.upper.clipped(jump(best, random))
        start = None if np.array_equal(landing, best.decision) else search.attempt(landing, best)
        if start and start.max_excess > _TOO_FAR:
            pulled_in = (
                best.decision + (start.decision - best.decision) * _TOO_FAR / start.max_excess
            )
            start = search.attempt(pulled_in, best)
        if start:
            search.record(start, best, accepted=True)
            # A long first step would leave behind the slopes that an aimed jump is made for.
            is_random = jump in _OF_DEMANDS or jump in (_redraw_flat, _redraw)
            Sab(search, start, FIRST_RADIUS if is_random else WIDE_RADIUS, rival=best).run()
    return search


def _jumps(search: Search) -> Iterator[Jump]:
    problem = search.problem
    if (count := problem.profile.sab.escapes) is None:
        budget = _SMOOTH_BUDGET if problem.is_smooth else _BUDGET
        count = min(_MOST_JUMPS, budget // (len(search.history) * problem.size))
    if count and problem.size <= _SMALL:
        yield from _towards_relaxation(search)
    yield from islice(cycle(_OF_DEMANDS), count)
    if count and problem.upper.is_policy.any():
        yield lambda best, _: marginal_cost_policy(search, best)
        yield from islice(cycle((_flood, _redraw_flat, _redraw)), count)


def _fresh(best: Trial, random: np.random.Generator) -> Floats:
    """Random demands, as large on average as the best ones."""
    demands = best.decision[best.problem.upper.is_demand]
    return random.exponential(demands.mean() if len(demands) else 0.0, len(best.decision))


def _with_demands(best: Trial, demands: Floats) -> Floats:
    return np.where(best.problem.upper.is_demand, demands, best.decision)


def _overfill(best: Trial, random: np.random.Generator) -> Floats:
    return _with_demands(best, 1.3 * best.decision + 0.3 * _fresh(best, random))


def _thin_out(best: Trial, random: np.random.Generator) -> Floats:
    fresh = _fresh(best, random)
    return _with_demands(best, best.decision * (fresh < np.median(fresh)))


def _blend(best: Trial, random: np.random.Generator) -> Floats:
    return _with_demands(best, (best.decision + _fresh(best, random)) / 2)


_OF_DEMANDS = (_overfill, _thin_out, _blend)


def _towards_relaxation(search: Search) -> Iterator[Jump]:
    """The relaxation sees all equilibria at once, also those beyond a stretch of overload.

    If it is still far off after the jump to it, there may be such a stretch on both sides.
    """
    from netcap_pyomo.capacity.bound.first import relaxed_decision

    assert search.best is not None
    far, is_production = relaxed_decision(search.best), search.problem.upper.is_production
    yield lambda *_: far
    if far @ is_production > 2 * search.best.decision @ is_production:
        yield lambda best, _: (best.decision + far) / 2


def _flood(best: Trial, _: np.random.Generator) -> Floats:
    """A toll has no slope while nobody has a choice of route. Heavy traffic gives them one."""
    return _with_demands(best, _FLOOD * best.decision) if _flat(best).any() else best.decision


def _redraw_flat(best: Trial, random: np.random.Generator) -> Floats:
    return np.where(_flat(best), _redraw(best, random), best.decision)


def _redraw(best: Trial, random: np.random.Generator) -> Floats:
    """Every policy anywhere within its bounds, and within a few times its scale."""
    upper = best.problem.upper
    return best.decision + random.uniform(*best.step_bounds(3 * upper.scale * upper.is_policy))


def _flat(best: Trial) -> Bools:
    """By decision: whether it is a policy that no slope would ever move."""
    upper = best.problem.upper
    slopes = best.slopes(np.append(np.flatnonzero(best.excess > -0.01), OBJECTIVE)) * upper.scale
    slopes[OBJECTIVE] /= best.objective_scale
    return upper.is_policy & (np.abs(slopes).max(0) < _FLAT)

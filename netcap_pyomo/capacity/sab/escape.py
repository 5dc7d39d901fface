"""Long jumps away from a local optimum, in case SAB then climbs to a better one."""

from itertools import cycle, islice

import numpy as np

from netcap_pyomo.arrays import Floats
from netcap_pyomo.capacity.sab.trust_region import Sab
from netcap_pyomo.capacity.search import Search

_TOO_FAR = 10.0
_MOST_JUMPS, _BUDGET = 3, 100_000_000
"""Each jump costs a whole climb. The budget for them is in steps × origins × links."""


def try_escapes(search: Search) -> Search:
    """The jumps are always the same for the same optimum, so a run stays repeatable."""
    problem, random = search.problem, np.random.default_rng(0)
    is_production = problem.upper.is_production

    def overfill(best: Floats, fresh: Floats) -> Floats:
        return 1.3 * best + 0.3 * fresh

    def thin_out(best: Floats, fresh: Floats) -> Floats:
        return best * (fresh < np.median(fresh))

    def blend(best: Floats, fresh: Floats) -> Floats:
        return (best + fresh) / 2

    if (jumps := problem.profile.sab.escapes) is None:
        jumps = min(_MOST_JUMPS, _BUDGET // (len(search.history) * problem.size))
    for jump in islice(cycle((overfill, thin_out, blend)), jumps):
        best = search.best
        if best is None or search.status == "stopped":
            break
        typical = best.decision[is_production].mean() if is_production.any() else 0.0
        landing = jump(best.decision, random.exponential(typical, len(best.decision)))
        start = search.attempt(np.where(is_production, landing, best.decision), best)
        if start and start.worst > _TOO_FAR:
            pulled_in = best.decision + (start.decision - best.decision) * _TOO_FAR / start.worst
            start = search.attempt(pulled_in, best)
        if start:
            search.record(start, best, accepted=True)
            Sab(search, start, rival=best).run()
    return search

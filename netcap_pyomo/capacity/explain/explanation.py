"""Put together what is reported about an optimum: its verification, bottlenecks and growth check.

The growth check tests whether the limits also hold at smaller shares of the optimum's trips.
"""

from dataclasses import dataclass, replace

from netcap_pyomo.capacity.bilevel import Trial
from netcap_pyomo.capacity.checks.verify import verified
from netcap_pyomo.capacity.explain.bottlenecks import (
    Bottleneck,
    find_bottlenecks,
    linearise_optimum,
)
from netcap_pyomo.capacity.explain.growth import Growth, check_growth
from netcap_pyomo.capacity.explain.marginal_gains import (
    Resolved,
    adopt_better_optimum,
    announce_surprises,
    resolve_gains,
)
from netcap_pyomo.capacity.search import Search


@dataclass(frozen=True)
class Explanation:
    """A search's best point, solved again from cold, with the limits that bind there.

    `has_unique_prices` is False if their shadow prices are degenerate. `growth` tells whether the
    limits also hold at smaller shares of the point's trips.
    """

    best: Trial
    bottlenecks: list[Bottleneck]
    has_unique_prices: bool
    growth: Growth


def explain(search: Search, rechecks: int, may_improve: bool) -> Explanation:
    """Verify a search's best point, price its bottlenecks, and check that fewer trips fit too.

    The gains of `rechecks` bottlenecks are confirmed by solving again. If that shows a better
    optimum and `may_improve` is set, the search moves there, and that optimum is explained.
    """
    explanation, resolved = _explain_best(search, rechecks)
    if may_improve:
        with search.problem.control.timed():
            has_moved = adopt_better_optimum(search, resolved)
        if has_moved:
            explanation, resolved = _explain_best(search, rechecks)
    announce_surprises(explanation.best, resolved)
    if rechecks > 0 and explanation.bottlenecks and search.status != "stopped":
        _announce_if_rough(search)
    gains = {each.bottleneck.limit: each.gain for each in resolved}
    bottlenecks = [
        replace(each, resolved_gain=gains.get(each.limit, each.resolved_gain))
        for each in explanation.bottlenecks
    ]
    return replace(explanation, bottlenecks=bottlenecks)


def _explain_best(search: Search, rechecks: int) -> tuple[Explanation, list[Resolved]]:
    """Verify the search's best point, price its bottlenecks, and check that fewer trips fit too.

    Also returns the results of solving again with each of up to `rechecks` bottlenecks slightly
    larger. There are none if the search was stopped, or its optimum is not known closely.
    """
    assert search.best is not None
    control = search.problem.control
    has_finished = search.status != "stopped"
    with control.finishing():
        best = verified(search.best)
        model = linearise_optimum(best, with_kinks=has_finished)
        bottlenecks = find_bottlenecks(model, one_sided=has_finished) if model else []
    resolved = []
    with control.timed():
        growth = check_growth(best)
        if model and has_finished and search.is_exact:
            resolved = resolve_gains(model, bottlenecks, max(rechecks, 0))
    has_unique_prices = model.has_unique_prices if model else True
    return Explanation(best, bottlenecks, has_unique_prices, growth), resolved


def _announce_if_rough(search: Search) -> None:
    """Give a notice if the optimum is not known closely enough for its gains to be checked."""
    if not search.is_exact:
        search.problem.control.notice(
            "The gains and shadow prices are rough: the optimum is not known closely enough "
            "to check them by solving again. Try a real project as a scenario."
        )

"""Find what a bottleneck gains from being 10% larger, by solving the whole problem again."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import pyomo.environ as pyo

from netcap_pyomo.arrays import Floats
from netcap_pyomo.capacity.bilevel import Bilevel, Trial
from netcap_pyomo.capacity.checks.fixed_demand import overload_by_fixed_demand
from netcap_pyomo.capacity.methods import local_search
from netcap_pyomo.capacity.sab.trust_region import climb
from netcap_pyomo.capacity.search import Search
from netcap_pyomo.errors import SolverError, StoppedError
from netcap_pyomo.formulation.upper_model import Amendment, UpperModel
from netcap_pyomo.nlp.pieces import at
from netcap_pyomo.nlp.terms import variables_in

PROJECT = 0.1
"""The share by which a facility is enlarged to stand for a real project."""
_FEWEST_STEPS = 4
_TRIES_PER_GAIN = 3
"""At most this many groups of limits are enlarged for each gain that is asked for."""
RESOLUTION = 5e-6
"""A gain below this share of the objective would drown in the search's tolerance."""


def project_gains(
    best: Trial, forecasts: dict[tuple[int, ...], float], count: int, is_capped: bool
) -> dict[tuple[int, ...], float]:
    """Find what groups of facilities gain when they are made 10% larger, by solving again.

    `forecasts` maps each group, a tuple of limit numbers, to its predicted gain over the optimum
    `best`. Those above 0 are tried, highest first, until `count` have gained or three times as many
    are tried. The result has each group whose search converged. Its gain is 0 if it is a loss, is
    within the search's error, or if today's trips would then cause an overload.

    If `is_capped`, each group gets one run of SAB, and all share an allowance of equilibria.
    Otherwise each gets a whole search. A solver failure or the time limit ends the work early.
    """
    problem = best.problem
    control = problem.control
    plan = problem.plan
    spent = control.counts["lower_level_solves"]
    end = spent + max(plan.project_share * spent, plan.project_equilibria)
    promising = [group for group, forecast in forecasts.items() if forecast > 0]
    promising.sort(key=lambda group: -forecasts[group])
    found: dict[tuple[int, ...], float] = {}
    for group in promising[: _TRIES_PER_GAIN * count]:
        steps = int(end - control.counts["lower_level_solves"])
        if sum(gain > 0 for gain in found.values()) == count:
            break
        if is_capped and steps < _FEWEST_STEPS:
            break
        control.report(f"solving again with a 10% larger {problem.upper.describe(group[0])}")
        expected_gain = forecasts[group] / best.objective_scale
        try:
            search, start = enlarged(best, group, PROJECT)
            if is_capped:
                climb(search, start, plan.for_project(steps, expected_gain))
            else:
                search = local_search(start, thorough=True)
            if search.best and search.status == "converged":
                found[group] = _usable_gain(best, search.best)
        except (SolverError, StoppedError):
            break
    return found


def _usable_gain(before: Trial, after: Trial) -> float:
    """Return the rise in the objective from the optimum `before` an enlargement to that `after` it.

    It is 0 if it is negative or negligible, or if today's trips alone overload the network after
    the change but not before.
    """
    gain = after.objective - before.objective
    if gain <= RESOLUTION * before.objective_scale:
        return 0.0
    if overload_by_fixed_demand(after) and not overload_by_fixed_demand(before):
        return 0.0
    return gain


def limits_after_projects(best: Trial, limits: Sequence[int]) -> Floats:
    """Return the right side of every limit, once the facilities of `limits` are 10% larger."""
    problem, decision = _enlarged_problem(best, limits, PROJECT)
    return problem.upper.sizes(problem.upper.point(decision))


def enlarged(best: Trial, limits: Sequence[int], share: float) -> tuple[Search, Trial]:
    """Set up a new search on the problem with the facilities of `limits` larger by `share`.

    Returns the search, which has not run yet, and a start for it: the decisions of `best`,
    evaluated in the enlarged problem.
    """
    problem, decision = _enlarged_problem(best, limits, share)
    search = Search(problem)
    return search, search.evaluate(decision, best)


def _enlarged_problem(best: Trial, limits: Sequence[int], share: float) -> tuple[Bilevel, Floats]:
    """Return the problem with the facilities of `limits` larger by `share`, and decisions for it.

    The decisions are those of `best`, with any decided size among those facilities enlarged too.
    """
    upper = best.problem.upper
    inputs = best.equilibrium.inputs
    decision = best.decision
    amendments = list(upper.amendments)
    for position in upper.size_of[list(limits)].tolist():
        added = share * float(inputs.vector[position])
        amendments.append(Amendment(partial(_enlarge, *inputs.layout.entry_at(position), added)))
        decision = decision + added * (upper.input_of == position)
    named = upper.named(decision)
    problem = best.problem.under(amendments).pinned({n: named[n] for n in upper.design})
    return problem, problem.upper.decide(named=named)


def _enlarge(name: str, index: Any, added: float, upper: UpperModel) -> None:
    """Raise the capacity or spaces `name[index]` by `added`, in an upper-level Pyomo model.

    If that size is a decision, the addition comes on top of it. Its bounds then move up, and the
    objective and the rules that do not depend on traffic see the size without the addition.
    """
    m = upper.model
    size = m.component(name)[index]
    size.set_value(size.value + added, skip_validation=True)
    size.bounds = tuple(None if bound is None else bound + added for bound in size.bounds)
    if size.fixed:
        return
    for rule in m.component_data_objects((pyo.Constraint, pyo.Objective), active=True):
        variables = variables_in(rule.expr)
        is_limit = rule.ctype is pyo.Constraint and any(map(upper.is_response, variables))
        if not is_limit and any(v is size for v in variables):
            rule.set_value(at(rule.expr, size, size - added))

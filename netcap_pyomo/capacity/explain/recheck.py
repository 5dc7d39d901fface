"""Find what a bottleneck gains from being 10% larger, by solving the whole problem again."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import pyomo.environ as pyo

from netcap_pyomo.capacity.bilevel import Trial
from netcap_pyomo.capacity.methods import local_search
from netcap_pyomo.capacity.sab.trust_region import Sab
from netcap_pyomo.capacity.search import Search
from netcap_pyomo.errors import SolverError, StoppedError
from netcap_pyomo.formulation.upper_model import Amendment, UpperModel
from netcap_pyomo.nlp.pieces import at
from netcap_pyomo.nlp.terms import variables_in

PROJECT = 0.1
_ALLOWANCE, _LEAST_ALLOWANCE = 0.15, 40
"""Projects may take this share of the run's equilibria so far, or on a small network this many."""
_SMALL, _FEWEST_STEPS = 10_000, 4
_PRECISION = 3e-3
"""A climb ends when its next step promises less than this share of the marginal figure."""
RESOLUTION = 5e-6
"""A gain below this share of the objective would drown in the search's tolerance."""


def project_gains(
    best: Trial, gains: dict[tuple[int, ...], float], count: int, is_capped: bool
) -> dict[tuple[int, ...], float]:
    """Return the gains from making the most promising groups of limits 10% larger.

    If it `is_capped`, each gets one climb, and it ends where its allowance of equilibria does. The
    clock has no say, so a run stays repeatable. Otherwise each gets a whole search.
    """
    problem, sizes = best.problem, best.equilibrium.inputs.vector[best.problem.upper.size_of]
    control, found = problem.control, {}
    spent = control.counts["lower_level_solves"]
    end = spent + max(_ALLOWANCE * spent, _LEAST_ALLOWANCE * (problem.size <= _SMALL))
    promises = {g: gain * PROJECT * sizes[list(g)].sum() for g, gain in gains.items() if gain > 0}
    for group in sorted(promises, key=lambda group: -promises[group])[:count]:
        steps = int(end - control.counts["lower_level_solves"])
        if is_capped and steps < _FEWEST_STEPS:
            break
        control.report(f"solving again with a 10% larger {problem.upper.describe(group[0])}")
        capped = {
            "max_iterations": steps,
            "tolerance": _PRECISION * promises[group] / best.objective_scale,
        }
        try:
            search, start = enlarged(best, group, PROJECT)
            if is_capped:
                Sab(search, start, lands=False).run(problem.profile.sab.model_copy(update=capped))
            else:
                search = local_search(start, escape=True)
        except (SolverError, StoppedError):
            break
        if not search.best or search.status != "converged":
            break
        found[group] = search.best.objective - best.objective
    return found


def enlarged(best: Trial, limits: Sequence[int], share: float) -> tuple[Search, Trial]:
    """Return a search with those facilities larger by a share, and `best` as its start."""
    upper, inputs = best.problem.upper, best.equilibrium.inputs
    decision, amendments = best.decision, list(upper.amendments)
    for position in upper.size_of[list(limits)].tolist():
        added = share * float(inputs.vector[position])
        amendments.append(Amendment(partial(_enlarge, *inputs.layout.entry_at(position), added)))
        decision = decision + added * (upper.input_of == position)
    named = upper.named(decision)
    search = Search(best.problem.under(amendments).pinned({n: named[n] for n in upper.design}))
    return search, search.evaluate(search.problem.upper.decide(named=named), best)


def _enlarge(name: str, index: Any, added: float, upper: UpperModel) -> None:
    """On a decision it comes on top: its bounds and the rules that hold no traffic move along."""
    m = upper.model
    size = m.component(name)[index]
    size.set_value(size.value + added, skip_validation=True)
    size.bounds = tuple(None if bound is None else bound + added for bound in size.bounds)
    rules = m.component_data_objects((pyo.Constraint, pyo.Objective), active=True)
    for rule in () if size.fixed else rules:
        variables = variables_in(rule.expr)
        is_limit = rule.ctype is pyo.Constraint and any(map(upper.is_response, variables))
        if not is_limit and any(v is size for v in variables):
            rule.set_value(at(rule.expr, size, size - added))

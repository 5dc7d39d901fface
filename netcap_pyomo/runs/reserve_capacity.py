"""Runs `reserve`: finds the largest multiple of today's trips that the network can carry."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from netcap_pyomo.capacity.bilevel import Trial
from netcap_pyomo.capacity.checks.verify import verified
from netcap_pyomo.capacity.explain.bottlenecks import Bottleneck, binding_limits
from netcap_pyomo.capacity.methods import local_search
from netcap_pyomo.capacity.overload import todays_traffic
from netcap_pyomo.capacity.reserve import ReserveSearch, multiply_fixed_trips
from netcap_pyomo.capacity.search import Search
from netcap_pyomo.capacity.start import given_decisions
from netcap_pyomo.control import Control, Progress
from netcap_pyomo.errors import InputError, OverloadedError, StoppedError, UnboundedError
from netcap_pyomo.formulation import ModelSource
from netcap_pyomo.formulation.upper_model import Amendment
from netcap_pyomo.results import Result
from netcap_pyomo.runs.limits import describe_point, saved_case
from netcap_pyomo.runs.network_capacity import open_problem, require_feasible
from netcap_pyomo.runs.setup import CaseSource, Setup, SolverSource

_RANKED_DECIMALS = 7
"""Limits whose excesses agree to so many decimals are listed in the order of the case."""


def reserve(
    case: CaseSource,
    *,
    solver: SolverSource = None,
    model: ModelSource = None,
    time_limit: float | None = None,
    progress: Progress | None = None,
) -> Result:
    """Find the reserve capacity: the largest multiple of the fixed trips that meets every limit.

    The fixed trips are today's, and none are added. Any decisions that a model file frees, such as
    tolls, are optimised with the multiple. The arguments are those of `solve`.
    """
    setup = Setup.of(case, solver, model)
    with Control(time_limit, progress) as control:
        return run_reserve(setup, control)


def run_reserve(setup: Setup, control: Control) -> Result:
    """Find and verify the largest multiple of a loaded case's fixed trips that meets every limit.

    `control` is the caller's time limit and progress report. Raises InputError if there are no
    fixed trips.
    """
    problem = open_problem(setup, control, False, Amendment(multiply_fixed_trips))
    upper = problem.upper
    today = todays_traffic(problem, refuse_overload=False)
    if not today.equilibrium.fixed_trips.any():
        raise InputError(
            "The reserve capacity is a multiple of the fixed trips, and there are none. "
            "Set demand.scale above 0."
        )
    if upper.is_demand.all():
        search = _by_multiplier(today)
    else:
        search = _with_decisions(
            problem.evaluate(upper.decide(named=given_decisions(problem)), today)
        )
    assert search.best is not None
    with control.finishing():
        best = verified(search.best)
    limits = binding_limits(best)
    limits = limits[upper.on_response[limits]]
    fullest_first = np.argsort(-best.excess[limits].round(_RANKED_DECIMALS), kind="stable")
    binding = [Bottleneck(limit) for limit in limits[fullest_first].tolist()]
    facts, tables = describe_point(best, binding, priced=False)
    found = {
        "multiplier": best.equilibrium.inputs.multiplier,
        "capacity": best.equilibrium.total_trips,
        "stop_reason": search.reason,
    }
    saved = replace(saved_case(best), start=setup.case.start)
    return setup.result(
        "reserve", search.status, control, found | facts, tables, saved, problem.plan
    )


def _by_multiplier(today: Trial) -> Search:
    """Search for the largest feasible multiplier of the fixed trips, with all else as in `today`.

    This is a root search in one variable. If it is stopped, the best multiplier so far is kept, or
    StoppedError is raised if none was feasible yet.
    """
    root = ReserveSearch(today)
    search = Search(today.problem).end("converged")
    try:
        with today.problem.control.timed():
            root.run()
    except StoppedError as stop:
        if root.best is None:
            raise
        search.end("stopped", str(stop))
    search.best = root.best
    return search


def _with_decisions(start: Trial) -> Search:
    """Maximise the multiplier of the fixed trips together with a model's other decisions.

    The local search starts from the largest multiplier that the decisions of `start` allow, if
    there is one. Raises an error if it finds no feasible point.
    """
    with suppress(OverloadedError, UnboundedError):
        start = _by_multiplier(start).best or start
    with start.problem.control.timed():
        search = local_search(start, thorough=True)
    if search.best is None:
        require_feasible(search)
    return search

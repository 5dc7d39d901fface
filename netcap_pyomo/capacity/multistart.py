"""Looks for better local optima by seeded multi-start, with the local searches run in parallel.

Odd starts are independent random points. Even starts are random perturbations of the best point
so far, as in basin hopping.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from netcap_pyomo.arrays import Floats
from netcap_pyomo.capacity.bilevel import Bilevel, Trial
from netcap_pyomo.capacity.methods import local_search
from netcap_pyomo.capacity.search import Iteration, Search
from netcap_pyomo.capacity.start import inside
from netcap_pyomo.control import Control
from netcap_pyomo.errors import NetcapError, SolverError
from netcap_pyomo.parallel import JobContext, Workers

_STARTS_PER_BATCH = 8
"""Starts run in batches of a fixed size, so the answer does not depend on the number of workers."""
_LOG10_RADIUS_RANGE = (-1, 0.5)
"""Each start's first trust-region radius is drawn log-uniformly from this range."""
_LEAST_IMPROVEMENT = 1e-7
"""A start replaces the best one only if it gains more than this share of the objective's scale."""

# A fresh point gives trips to a random share of the origins, and to all of them together a random
# share of the best point's trips.
_FRESH_ORIGIN_SHARE = (0.2, 1.0)
_FRESH_TRIP_SHARE = (0.3, 1.0)
# A perturbation switches a random share of the origins on or off, and scales each production by a
# log-normal factor.
_SWITCHED_ORIGIN_SHARE = (0.1, 0.5)
_PRODUCTION_LOG_DEVIATION = 0.2
_POLICY_DEVIATION = {"fresh": 2.0, "perturbed": 0.5}
"""The standard deviation of the noise on prices and other inputs, in units of their scale."""


class Start(NamedTuple):
    """One row of the table of starts: how a local search began, and where it ended."""

    start: int
    kind: str
    capacity: float
    status: str
    iterations: int
    upper_objective: float = np.nan


class _Job(NamedTuple):
    """One local search for a worker: how to build the problem, its first point and its radius."""

    recipe: Callable[[Control], Bilevel]
    decision: Floats
    radius: float


class _Answer(NamedTuple):
    """The best feasible point of a worker's local search, and how that search ended."""

    decision: Floats
    objective: float
    capacity: float
    status: str
    reason: str
    is_exact: bool
    history: list[Iteration]


def multistart(
    first: Search, count: int, seed: int, workers: Workers
) -> tuple[Search, list[Start]]:
    """Run local searches from random points until there are `count`, the given first included.

    `first` is the search already made. Returns the best search, and a table row for each start. The
    time limit or Ctrl-C ends it early.
    """
    problem = first.problem
    random = np.random.default_rng(seed)
    table = _StartTable(first, count)
    best = first
    for offset in range(1, count, _STARTS_PER_BATCH):
        centre = best.best or best.closest
        assert centre is not None
        recipe = problem.recipe()
        jobs = []
        for number in range(offset, min(offset + _STARTS_PER_BATCH, count)):
            decision = _random_decision(centre, _kind_of_start(number), random)
            radius = 10 ** random.uniform(*_LOG10_RADIUS_RANGE)
            jobs.append(_Job(recipe, decision, radius))
        batch = workers.run(_search, jobs, problem.control, on_answer=partial(table.add, offset))
        answers = [answer for answer in batch.answers.values() if isinstance(answer, _Answer)]
        best = _best_search(best, answers)
        if batch.stop:
            best.end("stopped", str(batch.stop))
            break
    return best, sorted(table.rows)


class _StartTable:
    """Collects a row for each local search as it ends, and reports the progress to the user.

    It begins with the row of the search `first`. `count` is the number of starts planned in all.
    """

    def __init__(self, first: Search, count: int) -> None:
        self._problem = first.problem
        self._count = count
        self._optima: list[tuple[float, float]] = []
        """The objective and the capacity of each search that found a feasible point."""
        objective = capacity = np.nan
        if first.best:
            objective = first.best.objective
            capacity = first.best.equilibrium.total_trips
            self._optima.append((objective, capacity))
        stated = first.problem.upper.stated(objective)
        self.rows = [Start(0, "first", capacity, first.status, len(first.history) - 1, stated)]

    def add(self, offset: int, position: int, answer: _Answer | NetcapError) -> None:
        """Add the row of start number `offset + position`, from its answer or its error."""
        control = self._problem.control
        upper = self._problem.upper
        number = offset + position
        kind = _kind_of_start(number)
        if isinstance(answer, NetcapError):
            control.notice(f"Start {number} gave no answer. {answer}")
            self.rows.append(Start(number, kind, np.nan, answer.status, 0))
        else:
            steps = len(answer.history) - 1
            stated = upper.stated(answer.objective)
            self.rows.append(Start(number, kind, answer.capacity, answer.status, steps, stated))
            self._optima.append((answer.objective, answer.capacity))
        line = f"{len(self.rows)} of {self._count} starts"
        if self._optima:
            line += f": the best has {upper.in_words(*max(self._optima))}"
        control.report(line)


def _kind_of_start(number: int) -> str:
    """Return "fresh" for an odd start, a new random point, or "perturbed" for one near the best."""
    return "fresh" if number % 2 else "perturbed"


def _best_search(incumbent: Search, answers: list[_Answer]) -> Search:
    """Return the best of the workers' answers as a search, or the incumbent if none beats it.

    An answer counts only if its point is still feasible when it is solved again in this process.
    """
    problem = incumbent.problem
    to_beat = -np.inf
    if incumbent.best:
        to_beat = incumbent.best.objective + _LEAST_IMPROVEMENT * incumbent.best.objective_scale
    for answer in sorted(answers, key=lambda answer: -answer.objective):
        if answer.objective <= to_beat:
            break
        search = Search(
            problem, is_exact=answer.is_exact, history=answer.history, bound=incumbent.bound
        )
        search.end(answer.status, answer.reason)
        with problem.control.finishing():
            search.attempt(answer.decision, None)
        if search.best:
            return search
    return incumbent


def _random_decision(centre: Trial, kind: str, random: np.random.Generator) -> Floats:
    """Draw random decisions within the bounds, as a start for a local search.

    The `kind` "fresh" draws new productions for a random set of origins. "perturbed" rescales those
    of `centre`, and switches some origins on or off. Both add noise to the prices and other inputs
    of `centre`.
    """
    upper = centre.problem.upper
    best = centre.decision
    size = len(best)
    mean_production = best[upper.is_production].mean() or upper.flow_scale
    if kind == "fresh":
        origin_share = random.uniform(*_FRESH_ORIGIN_SHARE)
        production = random.exponential(mean_production / origin_share, size)
        production *= random.random(size) < origin_share
        production *= random.uniform(*_FRESH_TRIP_SHARE)
    else:
        is_switched = random.random(size) < random.uniform(*_SWITCHED_ORIGIN_SHARE)
        switched = np.where(best > 0, 0.0, random.exponential(2 * mean_production, size))
        production = np.where(is_switched, switched, best)
        production *= random.lognormal(0, _PRODUCTION_LOG_DEVIATION, size)
    noise = upper.scale * random.normal(0, _POLICY_DEVIATION[kind], size)
    policy = np.where(upper.input_of >= 0, best + noise, best)
    return upper.clipped(np.where(upper.is_production, production, policy))


def _search(job: _Job, context: JobContext) -> _Answer:
    """Run one start's local search on a problem built afresh, and return its best point.

    Raises SolverError if it finds no feasible point.
    """
    problem = job.recipe(context.control)
    plan = problem.plan.with_radius(job.radius * problem.plan.radius)
    search = local_search(inside(problem.evaluate(job.decision)), plan, one_of_several=True)
    if search.best is None:
        raise SolverError("Its search found no point that meets every limit.")
    best = search.best
    total = best.equilibrium.total_trips
    return _Answer(
        best.decision,
        best.objective,
        total,
        search.status,
        search.reason,
        search.is_exact,
        search.history,
    )

"""Seeded multi-start: fresh points and perturbations of the best, in parallel."""

from collections.abc import Callable
from dataclasses import dataclass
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

# Starts run in waves of a fixed size, so the answer does not depend on the number of workers.
_WAVE = 8


class Start(NamedTuple):
    start: int
    kind: str
    capacity: float
    status: str
    iterations: int
    upper_objective: float = np.nan


@dataclass(frozen=True)
class _Job:
    recipe: Callable[[Control], Bilevel]
    decision: Floats
    radius: float


class _Answer(NamedTuple):
    decision: Floats
    objective: float
    capacity: float
    status: str
    reason: str
    history: list[Iteration]


def multistart(
    first: Search, count: int, seed: int, workers: Workers
) -> tuple[Search, list[Start]]:
    """Go on from a first search to `count` in all. Returns the best search, and a row for each."""
    problem, best, random = first.problem, first, np.random.default_rng(seed)
    control, upper = problem.control, problem.upper
    capacity = first.best.equilibrium.total_trips if first.best else np.nan
    objective = first.best.objective if first.best else np.nan
    steps, reached = len(first.history) - 1, [(objective, capacity)] * bool(first.best)
    starts = [Start(0, "first", capacity, first.status, steps, upper.stated(objective))]

    def record(wave: int, position: int, answer: _Answer | NetcapError) -> None:
        number = wave + position
        if isinstance(answer, NetcapError):
            control.notice(f"Start {number} gave no answer. {answer}")
            starts.append(Start(number, _kind(number), np.nan, answer.status, 0))
        else:
            steps = len(answer.history) - 1
            row = answer.capacity, answer.status, steps, upper.stated(answer.objective)
            starts.append(Start(number, _kind(number), *row))
            reached.append((answer.objective, answer.capacity))
        top = f": the best has {upper.in_words(*max(reached))}" if reached else ""
        control.report(f"{len(starts)} of {count} starts{top}")

    for wave in range(1, count, _WAVE):
        centre = best.best or best.closest
        assert centre is not None
        recipe = problem.recipe()
        jobs = [
            _Job(recipe, _draw(centre, _kind(number), random), 10 ** random.uniform(-1, 0.5))
            for number in range(wave, min(wave + _WAVE, count))
        ]
        batch = workers.run(_run, jobs, control, on_answer=partial(record, wave))
        best = _better(best, [one for one in batch.answers.values() if isinstance(one, _Answer)])
        if batch.stop:
            best.end("stopped", str(batch.stop))
            break
    return best, sorted(starts)


def _kind(number: int) -> str:
    return "fresh" if number % 2 else "perturbed"


def _better(best: Search, answers: list[_Answer]) -> Search:
    problem = best.problem
    for answer in sorted(answers, key=lambda answer: -answer.objective):
        if best.best and answer.objective <= best.best.objective + 1e-7 * best.best.objective_scale:
            break
        search = Search(problem, history=answer.history, bound=best.bound)
        search.end(answer.status, answer.reason)
        with problem.control.finishing():
            search.attempt(answer.decision, None)
        if search.best:
            return search
    return best


def _draw(centre: Trial, kind: str, random: np.random.Generator) -> Floats:
    upper, best = centre.problem.upper, centre.decision
    size, is_production = len(best), upper.is_production
    typical = best[is_production].mean() or upper.flow_scale
    if kind == "fresh":
        density = random.uniform(0.2, 1.0)
        production = random.exponential(typical / density, size) * (random.random(size) < density)
        production, spread = production * random.uniform(0.3, 1.0), 2.0
    else:
        changed = random.random(size) < random.uniform(0.1, 0.5)
        swapped = np.where(best > 0, 0.0, random.exponential(2 * typical, size))
        production, spread = np.where(changed, swapped, best) * random.lognormal(0, 0.2, size), 0.5
    policy = (upper.input_of >= 0) * upper.scale * random.normal(0, spread, size)
    return upper.clipped(np.where(is_production, production, best + policy))


def _run(job: _Job, context: JobContext) -> _Answer:
    problem = job.recipe(context.control)
    search = local_search(inside(problem.evaluate(job.decision)), job.radius, edges=True)
    if search.best is None:
        raise SolverError("It found no way back inside the limits.")
    best = search.best
    total = best.equilibrium.total_trips
    return _Answer(
        best.decision, best.objective, total, search.status, search.reason, search.history
    )

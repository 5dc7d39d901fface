"""The `solve` run: open a case's bilevel problem, and search for its capacity."""

from dataclasses import dataclass

import numpy as np

from netcap_pyomo.capacity.bilevel import Bilevel, Trial
from netcap_pyomo.capacity.closures import try_closures
from netcap_pyomo.capacity.designs.choice import Choice
from netcap_pyomo.capacity.methods import local_search
from netcap_pyomo.capacity.multistart import Start, multistart
from netcap_pyomo.capacity.overload import overloaded
from netcap_pyomo.capacity.search import Search
from netcap_pyomo.capacity.start import first_points
from netcap_pyomo.case.asked import recording
from netcap_pyomo.case.traffic import require_growing_classes
from netcap_pyomo.control import Control, Progress
from netcap_pyomo.errors import InputError, OverloadedError, StoppedError
from netcap_pyomo.formulation import ModelSource
from netcap_pyomo.formulation.upper_model import Amendment
from netcap_pyomo.parallel import Workers
from netcap_pyomo.results import Result
from netcap_pyomo.runs.conclusion import RECHECKS, conclude
from netcap_pyomo.runs.setup import CaseSource, Setup, SolverSource

_FINISHING_SHARE = 0.1
"""The share of a time limit that a search leaves for checking and explaining its answer."""


@dataclass(frozen=True)
class Starts:
    """The settings of a multi-start search: how many starts, their random seed, and where to run.

    `workers` is a number of local processes, and `scheduler` the address of a Dask scheduler.
    """

    count: int = 1
    seed: int = 0
    workers: int | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        """Raise InputError for fewer than one start, or a negative seed."""
        if self.count < 1 or self.seed < 0:
            raise InputError("There must be at least one start, and the seed cannot be negative.")


def solve(
    case: CaseSource,
    *,
    solver: SolverSource = None,
    model: ModelSource = None,
    starts: int = 1,
    seed: int = 0,
    time_limit: float | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    recheck: int = RECHECKS,
    progress: Progress | None = None,
) -> Result:
    """Find a network's capacity: the most trips that meet every limit, as a checked local optimum.

    `solver` names a solver profile, and `model` any files that edit the model. The search runs from
    `starts` points, drawn with `seed`, on `workers` processes or a Dask `scheduler`.

    The `recheck` most valuable bottlenecks are enlarged in turn and solved again. Above its
    default, their `project_gain` (from 10% more capacity) is found however long that takes. After
    `time_limit` seconds or Ctrl-C, the best feasible point comes back as "stopped".
    """
    setup = Setup.of(case, solver, model)
    with Control(time_limit, progress) as control:
        return run_solve(setup, control, Starts(starts, seed, workers, scheduler), recheck)


def run_solve(setup: Setup, control: Control, starts: Starts, recheck: int = RECHECKS) -> Result:
    """Search for the capacity of a loaded case, and return the verified result, as `solve` does.

    `control` is the caller's time limit and progress report. `starts` says how many starts to make
    and where. Up to `recheck` bottlenecks are enlarged and solved again, to confirm their gains.
    """
    unused_hook = "linear_program" if setup.profile.method == "mpec" else "single_level"
    setup.announce_unused(control, unused_hook)
    points = first_points(open_problem(setup.seeded(starts.seed), control, True, integers=True))
    choice = Choice.if_needed(points[-1])
    search, rows = search_from(points, starts, choice=choice)
    setup = setup.noting(starts=starts.count, seed=starts.seed)
    return conclude(setup, search, rows, recheck=recheck, choice=choice)


def open_problem(
    setup: Setup,
    control: Control,
    with_variable_trips: bool = False,
    *amendments: Amendment,
    integers: bool = False,
) -> Bilevel:
    """Build the bilevel problem of a loaded case, and pass on the warnings about its inputs.

    `amendments` are the calling command's own changes to the upper level, made before or after the
    model files run. With `with_variable_trips`, InputError is raised unless trips can be added: the
    case needs a dispersion for destination choice, and each origin that may grow needs a vehicle
    class that grows. Integer decisions are refused unless `integers` is set.
    """
    setup.announce(control)
    if with_variable_trips:
        setup.require_dispersion()
        require_growing_classes(setup.case)
    with recording() as asked:
        problem = Bilevel(setup.case, setup.formulation, setup.profile, control, amendments)
    if not integers:
        problem.upper.refuse_integers("this command")
    setup.announce_unread(control, problem.lower.statement, asked)
    for notice in problem.upper.notices:
        control.notice(notice)
    return problem


def search_from(
    points: list[Trial], starts: Starts, spare: float | None = None, choice: Choice | None = None
) -> tuple[Search, list[Start]]:
    """Search for the capacity from the last of the `points`; the others are fallback answers.

    Returns the best search, and a row for each start if there are several. `choice` is a search
    over projects and integer decisions: it runs first, and further starts keep its best design.
    `spare` is the seconds of the time limit to leave unused, by default a tenth. Raises an error if
    no feasible point is found.
    """
    problem = points[-1].problem
    control = problem.control
    if spare is None:
        spare = _FINISHING_SHARE * control.time_limit if control.time_limit < np.inf else 0.0
    with control.timed(spare), Workers(starts.workers, starts.scheduler) as workers:
        if choice:
            search = choice.search(workers, starts.seed)
        else:
            search = local_search(points[-1], thorough=True, one_of_several=starts.count > 1)
        if not problem.profile.file and not choice:
            for point in points[:-1]:
                search.offer(point)
        rows: list[Start] = []
        if starts.count > 1:
            search, rows = multistart(search, starts.count, starts.seed, workers)
        try_closures(search)
    require_feasible(search)
    control.counts["search_equilibria"] = control.counts["lower_level_solves"]
    return search, rows


def require_feasible(search: Search) -> None:
    """Raise an error that gives the cause and the remedy, if a search has no feasible point."""
    if search.best:
        return
    if search.status == "stopped" and search.reason != "iteration limit":
        raise StoppedError(search.reason)
    assert search.closest is not None
    today = search.problem.fixed_only()
    if len(today.broken):
        raise overloaded(today)
    worst = search.problem.upper.describe(int(np.argmax(search.closest.excess)))
    is_reserve = search.problem.upper.is_input("multiplier").any()
    more = "" if is_reserve else ", or search from more points with `netcap solve --starts N`"
    raise OverloadedError(
        f"No productions were found that meet every limit; the nearest point breaks {worst} by "
        f"{search.closest.max_excess:.2%}. Relax the added rules{more}."
    )

"""Choose the best design: by enumeration if there are few, and otherwise by a guided local search.

A design is a value for each integer decision, and a yes or no for each project. The local search
looks at the neighbours of the best few designs, and solves those that guide.py finds most
promising. The best designs are then searched thoroughly.
"""

from collections.abc import Iterable, Sequence
from itertools import compress

import numpy as np

from netcap_pyomo.arrays import Floats
from netcap_pyomo.capacity.bilevel import Trial
from netcap_pyomo.capacity.designs.guide import Forecast, best_forecast, most_promising
from netcap_pyomo.capacity.designs.solving import DesignJob, Outcome, solve_design
from netcap_pyomo.capacity.designs.space import Design, Space, open_design, within_rules
from netcap_pyomo.capacity.methods import local_search
from netcap_pyomo.capacity.search import Search
from netcap_pyomo.errors import (
    InputError,
    NetcapError,
    OverloadedError,
    SolverError,
    StoppedError,
    UnboundedError,
)
from netcap_pyomo.io.projects import Project
from netcap_pyomo.parallel import Shared, Workers

_FINALISTS = 3
"""So many of the best designs get a thorough search at the end."""
_CENTRES = 4
"""The candidates of each round are the neighbours of so many of the best designs."""
_MOST_POOL_ENTRIES = 2_000_000
"""No further design's neighbours are added once candidates × discrete decisions reaches this."""
_WIDE_RANGE = 8
"""An integer decision with this range or more is first treated as continuous."""
_LEAST_PATIENCE = 16
"""The search goes on for at least so many designs after its last improvement."""
_EQUAL = 1e-6
"""Of designs whose objectives differ by less than this share, the cheapest is the best."""


class Choice:
    """The search for the best design: values of the integer decisions, and which projects to build.

    The projects may cost at most `budget`. `today` is the problem of `start`, with nothing built.
    `every` has a row for each allowed design, or is None if there are too many to try. `tried` and
    `failed` hold the results so far. The batches of designs do not depend on the number of workers,
    so neither does the answer.
    """

    def __init__(self, start: Trial, projects: Sequence[Project], budget: float) -> None:
        self.today = start.problem
        self.projects = projects
        upper = self.today.upper
        profile = self.today.profile
        if profile.method != "sab":
            upper.refuse_integers(f"the method of '{profile.name}'")
            raise InputError(f"Only SAB chooses among projects, and '{profile.name}' cannot.")
        self.space = Space(upper, projects, budget)
        self._start = start
        self._plan = self.today.plan
        self._most = self._plan.design_budget(len(self.space.low), not upper.is_settled)
        self._batch_size = int(np.clip(self._most // 8, 2, 8) // 2 * 2)
        self.every = self.space.listed(self._most)
        self._are_few = self.every is not None and self._plan.is_thorough_for_all(len(self.every))
        self.tried: dict[Design, Outcome] = {}
        self.failed: dict[Design, NetcapError] = {}
        self._searched_thoroughly: set[Design] = set()

    @classmethod
    def if_needed(
        cls, start: Trial, projects: Sequence[Project] = (), budget: float = 0.0
    ) -> "Choice | None":
        """Set up a search over designs, or return None if there is no project and no integer."""
        is_needed = projects or start.problem.upper.is_integer.any()
        return cls(start, projects, budget) if is_needed else None

    @property
    def ranked(self) -> list[Design]:
        """The designs tried, the best first. Those with no feasible point come last.

        Of designs that are about equally good, the cheapest is put first.
        """
        tried = self.tried
        order = sorted(tried, key=lambda design: (tried[design].excess, -tried[design].objective))
        if not order:
            return []
        highest = tried[order[0]].objective
        least = highest - _EQUAL * abs(highest)
        as_good = [d for d in order if not tried[d].excess and tried[d].objective >= least]
        best = min(as_good, key=lambda design: self.space.costs @ design, default=order[0])
        order.remove(best)
        return [best, *order]

    def built(self, design: Design) -> list[Project]:
        """Return the projects that a design builds."""
        return list(compress(self.projects, design[len(design) - len(self.projects) :]))

    def left_out(self, design: Design) -> list[Design]:
        """Return the designs that differ from this one by leaving out one of its projects."""
        positions = range(len(design) - len(self.projects), len(design))
        return [(*design[:k], 0.0, *design[k + 1 :]) for k in positions if design[k]]

    def search(self, workers: Workers, seed: int) -> Search:
        """Search for the best design, and return the `Search` that holds that design's optimum.

        Its problem has the design's projects built and its integers fixed. `seed` drives the
        sampling of designs. If the run is cut short, the best so far is returned. Raises an error
        if no design tried has a feasible point.
        """
        today = self.today
        self._shared = Shared(today.recipe(), today)
        self._workers = workers
        if self._plan.solves_designs_in_process:
            self._workers = workers.for_quick_jobs()
        stop = None
        try:
            self._solve_first_designs()
            self._explore(np.random.default_rng(seed))
            while waiting := [d for d in self._finalists() if d not in self._searched_thoroughly]:
                self._solve(waiting, is_thorough=True)
        except StoppedError as stopped:
            stop = stopped
        except SolverError as error:
            today.control.notice(f"The search ended early, and its best design is kept. {error}")
        if not self._feasible():
            raise stop or self._no_design_error()

        best = self.ranked[0]
        outcome = self.tried[best]
        with today.control.finishing():
            at = outcome.trial(open_design(today, self.projects, best, anew=True), today)
        search = Search(at.problem, at, at, *outcome.ending, history=outcome.history)
        return search.end("stopped", str(stop)) if stop else search

    def _solve_first_designs(self) -> None:
        """Solve the first design: no projects, and the start's integers, rounded to meet the rules.

        If the designs are too many to list and an integer has a wide range, the rounded optimum of
        the continuous relaxation is solved too. Raises OverloadedError if no whole numbers meet the
        rules.
        """
        today = self.today
        start = self._start
        upper = today.upper
        searches = [Search(today, start if start.is_feasible else None, start)]
        if self.every is None and self.space.scale.max() >= _WIDE_RANGE:
            searches.append(local_search(start))
        for search in searches:
            self._first = Outcome.of(search, today)
            rounded = within_rules(upper, upper.decide(named=self._first.decisions))
            if rounded is None:
                raise OverloadedError("No whole numbers meet the rules of the model files.")
            design = (*rounded[upper.is_integer].tolist(), *[0.0] * len(self.projects))
            if search.best and np.array_equal(rounded, start.decision) and not self.tried:
                # A search that is stopped at once then still has the start as its answer.
                search.record(start, start, accepted=True)
                self.tried[design] = self._first
            self._solve([design], near=self._first)

    def _explore(self, random: np.random.Generator) -> None:
        """Solve batch after batch of untried designs, the most promising first.

        If all designs are listed, it solves them all. Otherwise it ends when it has solved as many
        as it may, has no untried neighbours left, or has long found nothing better.
        """
        is_enumerating = self.every is not None
        patience = max(self._most // 3, _LEAST_PATIENCE)
        best = None
        forecast = None
        count_at_best = 0
        while True:
            count = len(self.tried) + len(self.failed)
            if count >= self._most and not is_enumerating:
                return
            ranked = self.ranked
            candidates = self._candidates(ranked, random)
            if ranked and ranked[0] != best:
                best = ranked[0]
                forecast = None
                count_at_best = count
            if not len(candidates) or (count > count_at_best + patience and not is_enumerating):
                return
            if best is None or self._are_few:
                chosen = candidates[: self._batch_size]
            else:
                forecast = forecast or self._forecast(best)
                wanted = int(np.clip(self._most - count, 1, self._batch_size))
                chosen = self._most_promising(ranked, candidates, forecast, wanted)
            self._solve(map(tuple, chosen.tolist()))

    def _candidates(self, ranked: list[Design], random: np.random.Generator) -> Floats:
        """Return the untried designs that may be solved next, as rows in lexicographic order.

        They come from all allowed designs if those are listed, and otherwise from random
        neighbourhoods of the first few `ranked`, which are the tried designs with the best first.
        """
        pool = self.every
        if pool is None:
            best, *others = (ranked or list(self.failed))[:_CENTRES]
            pool = self.space.around(best, random)
            for centre in others:
                if pool.size < _MOST_POOL_ENTRIES:
                    pool = np.vstack([pool, self.space.around(centre, random)])
        pool = np.unique(pool + 0.0, axis=0)  # Adding 0 turns −0 into 0.
        known = {(np.array(design) + 0.0).tobytes() for design in (*self.tried, *self.failed)}
        return pool[[row.tobytes() not in known for row in pool]]

    def _most_promising(
        self, ranked: list[Design], candidates: Floats, forecast: Forecast, count: int
    ) -> Floats:
        """Return the `count` candidates that are most likely to beat the ranked designs.

        `ranked` are the designs already solved. The linear `forecast` of gains decides, corrected
        by a Gaussian process of their results if the plan has a surrogate.
        """
        designs = np.vstack([ranked, candidates])
        gains = forecast(designs)
        if self._plan.devices.surrogate:
            rows = most_promising(designs / self.space.scale, gains, self._values(ranked), count)
        else:
            rows = best_forecast(gains, len(ranked), count)
        return designs[rows]

    def _forecast(self, design: Design) -> Forecast:
        """Return the linear forecast of other designs' gains, from the optimum of a tried one."""
        problem = open_design(self.today, self.projects, design)
        at = self.tried[design].trial(problem, self.today)
        return Forecast(at, np.array(design), self.projects)

    def _values(self, designs: list[Design]) -> Floats:
        """Return a value for each of these tried designs, for the surrogate model to fit.

        It is the objective if the design is feasible. Otherwise it is below all the feasible ones,
        and the lower the more the design breaks its limits.
        """
        objective = np.array([self.tried[design].objective for design in designs])
        excess = np.array([self.tried[design].excess for design in designs])
        feasible = np.zeros(1) if excess.all() else objective[excess == 0]
        below = feasible.min() - (feasible.std() or 1.0) * excess / (excess.max() or 1.0)
        return np.where(excess > 0, below, objective)

    def _feasible(self) -> list[Design]:
        """Return the tried designs that have a feasible point, the best first."""
        return [design for design in self.ranked if not self.tried[design].excess]

    def _finalists(self) -> list[Design]:
        """Return the designs that deserve a thorough search, or none if no design is feasible.

        They are the best few, and the best one without each of its projects in turn.
        """
        feasible = self._feasible()
        if not feasible:
            return []
        return list(dict.fromkeys(feasible[:_FINALISTS] + self.left_out(feasible[0])))

    def _warm_start(self, design: Design) -> Outcome:
        """Return the outcome to start a design's search from: that of the nearest design tried.

        Of equally near ones it takes the best. If none has been tried, it is the run's starting
        point.
        """
        if not self.tried:
            return self._first
        ranked = self.ranked
        distance = np.abs((np.array(ranked) - design) / self.space.scale).sum(1)
        return self.tried[ranked[np.argmin(distance)]]

    def _solve(
        self, designs: Iterable[Design], is_thorough: bool = False, near: Outcome | None = None
    ) -> None:
        """Optimise the continuous decisions of each design on the workers, and record the results.

        Each starts from the outcome `near`, or else from that of the nearest design tried. It gets
        a full search with basin hopping if `is_thorough`, or if there are few designs in all, and
        otherwise one rough run of SAB. Raises StoppedError if the run is cut short.
        """
        control = self.today.control
        designs = list(designs)
        is_thorough = is_thorough or self._are_few
        if is_thorough:
            self._searched_thoroughly.update(designs)
        jobs = [
            DesignJob(design, self.projects, near or self._warm_start(design), is_thorough)
            for design in designs
        ]
        batch = self._workers.run(solve_design, jobs, control, shared=self._shared)
        for position, answer in batch.answers.items():
            self._keep(designs[position], answer)
        batch.raise_if_stopped()
        if feasible := self._feasible():
            best = self.tried[feasible[0]]
            words = self.today.upper.in_words(best.objective, best.capacity)
            control.report(f"{len(self.tried)} designs: the best has {words}")

    def _keep(self, design: Design, answer: Outcome | NetcapError) -> None:
        """Record a design's outcome in `tried`, unless it has a better, or its error in `failed`.

        An UnboundedError is raised instead. An error is ignored if it only says that the run was
        stopped, or if the design already has an outcome.
        """
        known = self.tried.get(design)
        if isinstance(answer, UnboundedError):
            raise answer
        if isinstance(answer, Outcome):
            if known is None or _replaces(answer, known):
                self.tried[design] = answer
                self.failed.pop(design, None)
        elif known is None and not isinstance(answer, StoppedError):
            self.failed[design] = answer

    def _no_design_error(self) -> NetcapError:
        """Make the error for a search in which no design had a feasible point."""
        errors = [error for error in self.failed.values() if not isinstance(error, OverloadedError)]
        if errors and not self.tried:
            return SolverError(f"No design could be solved. {errors[0]}")
        count = len(self.tried) + len(self.failed)
        excess = [outcome.excess for outcome in self.tried.values()]
        nearest = f"; the nearest breaks one by {min(excess):.2%}" if excess else ""
        if overloads := [outcome.overload for outcome in self.tried.values() if outcome.overload]:
            nearest = f"; in one of them, {overloads[0]}"
        return OverloadedError(
            f"None of the {count:,} designs tried meets every limit{nearest}. Allow a larger "
            'budget, relax the rules, or set limits.overloaded = "hold".'
        )


def _replaces(new: Outcome, known: Outcome) -> bool:
    """Tell whether a new outcome of a design should take the place of the known one.

    The one that breaks the limits less wins. If they are level in that, the new one wins unless its
    objective is clearly worse, or, if its search was cut short, only if it is clearly better.
    """
    if new.excess != known.excess:
        return new.excess < known.excess
    margin = _EQUAL * abs(new.objective)
    return new.objective >= known.objective + (margin if new.is_stopped else -margin)

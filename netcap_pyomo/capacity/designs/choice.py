"""The best design: of all where they are few, and otherwise of those that a search tries."""

from collections.abc import Iterable, Sequence
from itertools import compress

import numpy as np

from netcap_pyomo.arrays import Floats
from netcap_pyomo.capacity.bilevel import Trial
from netcap_pyomo.capacity.designs.guide import Forecast, most_promising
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

_USUAL_DESIGNS, _USUAL_SIZE, _FEWEST, _MOST = 120, 2_000, 16, 256
"""So many designs are solved at that size in origins × links, and fewer on a larger network."""
_TINY = 200
"""Up to this size a design is solved sooner than a process starts."""
_THOROUGH = 100_000
"""Up to this many designs × size, every design is searched as thoroughly as the finalists."""
_FINALISTS, _ELITE, _WIDE = 3, 4, 8
_EQUAL = 1e-6
"""Of designs whose objectives differ by less than this share, the cheapest is the best."""


class Choice:
    """The designs tried so far. They run in waves, whose size does not depend on the workers."""

    def __init__(self, start: Trial, projects: Sequence[Project], budget: float) -> None:
        self.today, self.projects, self._start = start.problem, projects, start
        upper, size = self.today.upper, self.today.size
        if (profile := self.today.profile).method != "sab":
            upper.refuse_integers(f"the method of '{profile.name}'")
            raise InputError(f"Only SAB chooses among projects, and '{profile.name}' cannot.")
        self.space = Space(upper, projects, budget)
        most = np.clip(_USUAL_DESIGNS * (_USUAL_SIZE / size) ** 0.3, _FEWEST, _MOST)
        most *= max(1, len(self.space.low) / 10) * (3 if upper.is_settled else 1)
        self._most = profile.sab.max_designs or int(most)
        self._wave = int(np.clip(self._most // 8, 2, 8) // 2 * 2)
        self.every = self.space.listed(self._most)
        self._are_few = self.every is not None and len(self.every) * size <= _THOROUGH
        self.tried: dict[Design, Outcome] = {}
        self.failed: dict[Design, NetcapError] = {}
        self._thorough: set[Design] = set()

    @classmethod
    def if_needed(
        cls, start: Trial, projects: Sequence[Project] = (), budget: float = 0.0
    ) -> "Choice | None":
        is_needed = projects or start.problem.upper.is_integer.any()
        return cls(start, projects, budget) if is_needed else None

    @property
    def ranked(self) -> list[Design]:
        """The best comes first, and last come those with no feasible point."""
        tried = self.tried
        order = sorted(tried, key=lambda design: (tried[design].excess, -tried[design].objective))
        least = tried[order[0]].objective - _EQUAL * abs(tried[order[0]].objective)
        equal = (d for d in order if not tried[d].excess and tried[d].objective >= least)
        best = min(equal, key=lambda design: self.space.costs @ design, default=order[0])
        return sorted(order, key=lambda design: design != best)

    def built(self, design: Design) -> list[Project]:
        return list(compress(self.projects, design[len(design) - len(self.projects) :]))

    def left_out(self, design: Design) -> list[Design]:
        """Return the design without each of its projects in turn."""
        own = range(len(design) - len(self.projects), len(design))
        return [(*design[:k], 0.0, *design[k + 1 :]) for k in own if design[k]]

    def search(self, workers: Workers, seed: int) -> Search:
        """Return the search of the best design, as a problem of the case with its projects."""
        today, control = self.today, self.today.control
        stop = None
        self._shared = Shared(today.recipe(), today)
        self._workers = workers.for_quick_jobs() if today.size <= _TINY else workers
        try:
            self._begin()
            self._explore(np.random.default_rng(seed))
            while waiting := [d for d in self._finalists() if d not in self._thorough]:
                self._solve(waiting, is_thorough=True)
        except StoppedError as stopped:
            stop = stopped
        except SolverError as error:
            control.notice(f"The search ended early, and its best design is kept. {error}")
        if not self.tried or (found := self.tried[best := self.ranked[0]]).excess:
            raise stop or self._none_fits()
        with control.finishing():
            at = found.trial(open_design(today, self.projects, best, anew=True), today)
        search = Search(at.problem, at, at, *found.ending, history=found.history)
        return search.end("stopped", str(stop)) if stop else search

    def _begin(self) -> None:
        """Start from today's design. Integers of a wide range also start from real values."""
        today, start, upper = self.today, self._start, self.today.upper
        searches = [Search(today, start if start.is_feasible else None, start)]
        if self.every is None and self.space.scale.max() >= _WIDE:
            searches.append(local_search(start))
        for search in searches:
            self._first = Outcome.of(search, today)
            near = within_rules(upper, upper.decide(named=self._first.decisions))
            if near is None:
                raise OverloadedError("No whole numbers meet the rules of the model files.")
            design = (*near[upper.is_integer].tolist(), *[0.0] * len(self.projects))
            if search.best and np.array_equal(near, start.decision) and not self.tried:
                search.record(start, start, accepted=True)
                self.tried[design] = self._first
            self._solve([design], near=self._first)

    def _explore(self, random: np.random.Generator) -> None:
        """Go on until all designs are tried, or enough of them, or many in vain."""
        centre, forecast, improved = None, None, 0
        while (count := len(self.tried) + len(self.failed)) < self._most or self.every is not None:
            ranked = self.ranked if self.tried else []
            pools = (self.space.around(d, random) for d in (ranked or [*self.failed])[:_ELITE])
            pool = np.vstack([*pools]) if self.every is None else self.every
            new = sorted(set(map(tuple, pool.tolist())) - self.tried.keys() - self.failed.keys())
            if ranked and ranked[0] != centre:
                centre, forecast, improved = ranked[0], None, count
            if not new or (self.every is None and count > improved + max(self._most // 3, _FEWEST)):
                return
            if centre is None or self._are_few:
                self._solve(new[: self._wave])
                continue
            designs = np.array(ranked + new)
            forecast = forecast or self._forecast(centre)
            wanted, values = int(np.clip(self._most - count, 1, self._wave)), self._values(ranked)
            rows = most_promising(designs / self.space.scale, forecast(designs), values, wanted)
            self._solve([new[k - len(ranked)] for k in rows])

    def _forecast(self, design: Design) -> Forecast:
        problem = open_design(self.today, self.projects, design)
        at = self.tried[design].trial(problem, self.today)
        return Forecast(at, np.array(design), self.projects)

    def _values(self, designs: list[Design]) -> Floats:
        """A design with no feasible point counts below all others, by its excess."""
        outcomes = [self.tried[design] for design in designs]
        objective, excess = np.array([(one.objective, one.excess) for one in outcomes]).T
        fit = objective[excess == 0] if not excess.all() else np.zeros(1)
        below = fit.min() - (fit.std() or 1.0) * excess / (excess.max() or 1.0)
        return np.where(excess > 0, below, objective)

    def _finalists(self) -> list[Design]:
        ranked = [d for d in self.ranked if not self.tried[d].excess] if self.tried else []
        return ranked and list(dict.fromkeys(ranked[:_FINALISTS] + self.left_out(ranked[0])))

    def _nearest(self, design: Design) -> Outcome:
        """Of the designs that are equally near, the best."""
        if not self.tried:
            return self._first
        ranked = self.ranked
        distance = np.abs((np.array(ranked) - design) / self.space.scale).sum(1)
        return self.tried[ranked[np.argmin(distance)]]

    def _solve(
        self, designs: Iterable[Design], is_thorough: bool = False, near: Outcome | None = None
    ) -> None:
        control, upper, designs = self.today.control, self.today.upper, list(designs)
        is_thorough |= self._are_few
        jobs = [DesignJob(d, self.projects, near or self._nearest(d), is_thorough) for d in designs]
        self._thorough.update(designs * is_thorough)
        batch = self._workers.run(solve_design, jobs, control, shared=self._shared)
        for k, answer in batch.answers.items():
            self._keep(designs[k], answer)
        batch.raise_if_stopped()
        if self.tried and not (best := self.tried[self.ranked[0]]).excess:
            control.report(f"{len(self.tried)} designs: the best has {upper.in_words(*best[:2])}")

    def _keep(self, design: Design, answer: Outcome | NetcapError) -> None:
        known = self.tried.get(design)
        if isinstance(answer, UnboundedError):
            raise answer
        if isinstance(answer, Outcome):
            slack = _EQUAL * abs(answer.objective) * (-1 if answer.is_stopped else 1)
            least = known.objective - slack if known else -np.inf
            if not known or (answer.excess, least) <= (known.excess, answer.objective):
                self.tried[design] = answer
                self.failed.pop(design, None)
        elif not known and not isinstance(answer, StoppedError):
            self.failed[design] = answer

    def _none_fits(self) -> NetcapError:
        errors = [error for error in self.failed.values() if not isinstance(error, OverloadedError)]
        if errors and not self.tried:
            return SolverError(f"No design could be solved. {errors[0]}")
        count = len(self.tried) + len(self.failed)
        excess = [outcome.excess for outcome in self.tried.values()]
        nearest = f"; the nearest breaks one by {min(excess):.2%}" if excess else ""
        if overloads := [outcome.overload for outcome in self.tried.values() if outcome.overload]:
            nearest = f"; in one that fits more trips, {overloads[0]}"
        return OverloadedError(
            f"None of the {count:,} designs tried meets every limit{nearest}. Allow a larger "
            'budget, relax the rules, or set limits.overloaded = "hold".'
        )

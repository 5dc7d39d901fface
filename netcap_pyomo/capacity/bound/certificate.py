"""Both bounds on the capacity, brought together: a proof from above, and searches from below."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo

from netcap_pyomo.arrays import Floats
from netcap_pyomo.capacity.bilevel import Trial
from netcap_pyomo.capacity.bound.box import Box
from netcap_pyomo.capacity.bound.first import open_proof, suggested
from netcap_pyomo.capacity.bound.instance import HORIZON
from netcap_pyomo.capacity.interface import VERIFIED
from netcap_pyomo.capacity.search import Search
from netcap_pyomo.errors import ModelError, StoppedError
from netcap_pyomo.formulation.upper_model import Amendment, UpperModel

_PATIENCE, _LEAST_PROGRESS = 500_000, 0.02
"""The bound no longer moves if that many pivots take less than that share off the gap."""
_REAL_GAIN = 1e-7
"""A search has found a better point if it carries this share more."""
_SEARCH_SHARE = 0.15
"""Searches may take this share of the time that the proof has had."""
_NEAR = 1e-4
"""The loads and productions of an equilibrium are known to this share of all its trips."""

LocalSearch = Callable[[Trial, Floats], Search | None]
"""Searches for a local optimum from a vector of decisions, given a solved point to warm-start from.
Returns None if it finds no feasible point."""


class Bounds(NamedTuple):
    seconds: float
    capacity: float
    upper_bound: float
    boxes: int
    lps: int


class Certificate:
    """It goes on from a search until the bound is within `gap`, stops moving, or is stopped."""

    def __init__(self, search: Search, gap: float, threads: int, local_search: LocalSearch) -> None:
        problem, best = search.problem, search.best
        assert best is not None
        self.search = search
        """The one that found the best point."""
        self.history: list[Bounds] = []
        self._control, self._gap, self._searching = problem.control, gap, 0.0
        self._local_search = local_search
        self._proof = open_proof(problem, threads)
        self.relaxed = list(self._proof.instance.relaxed)
        self._most = best
        """The feasible point with the most trips: the answer, unless the objective is edited."""
        if problem.upper.per_trip is None or problem.upper.is_input("multiplier").any():
            problem = problem.amended(Amendment(_maximise_trips))
            decision = problem.upper.decide(named=best.problem.upper.named(best.decision))
            self._most = Trial(problem, decision, best.equilibrium)
            self.relaxed.append("the objective is edited, and the bound is on trips")
            self._control.notice(
                "The upper bound is on the number of trips. It proves nothing of the edited "
                "objective, whose best point may carry fewer."
            )
        self._is_on_trips = problem is search.problem

    def run(self) -> str:
        """Return why it ended, or nothing if the gap was reached."""
        try:
            self._record()
            self._close()
            reason = "no progress" if self._proof.boxes else "edited objective"
        except StoppedError as stop:
            reason = str(stop)
        self._record()
        if failures := self._control.counts["failed_bound_lps"]:
            self._control.notice(f"HiGHS failed on {failures} LPs. The bound holds without them.")
        return "" if self._proof.bound <= (1 + self._gap) * self.history[-1].capacity else reason

    def _close(self) -> None:
        """The searches thin out as the steps go on, so that they take a small share of the time."""
        proof, control = self._proof, self._control
        control.check()
        with control.phase("bound"):
            self._require_admitted(self._most)
            proof.relax()
        steps, next_start = 0, 0.0
        mark = self._work, self._distance
        while proof.boxes:
            self._record()
            control.check()
            is_stuck = proof.is_final or self._work > mark[0] + _PATIENCE
            may_search = self._searching <= _SEARCH_SHARE * control.phases["bound"]
            if proof.productions is not None and (is_stuck or (steps >= next_start and may_search)):
                self._search()
                next_start = 2 + 1.5 * steps
            if self._distance < (1 - _LEAST_PROGRESS) * mark[1]:
                mark = self._work, self._distance
            elif proof.is_final or (is_stuck and control.time_limit == np.inf):
                return
            elif is_stuck:
                mark = self._work, self._distance
            if proof.boxes and not proof.is_final:
                with control.phase("bound"):
                    proof.step()
            steps += 1

    def _require_admitted(self, point: Trial) -> None:
        """A relaxation that rules out a known equilibrium is wrong, and would prove anything."""
        at = point.equilibrium
        near, box = _NEAR * at.total_trips, Box.around_all(self._proof.instance)
        for name, value in (("loading", at.load), ("production", at.inputs["production"])):
            box = box.within(name, value - near, value + near)
        if not self._proof.admits(box.within("total", (1 - VERIFIED) * at.total_trips)):
            raise ModelError(
                f"The relaxation rules out a feasible point with {at.total_trips:,.2f} trips, so "
                "it proves nothing. Every row of `relaxation` must hold at every equilibrium; if "
                "you have not edited it, report this defect."
            )

    @property
    def _work(self) -> int:
        """The work so far, in pivots. Building a small relaxation takes as long as a thousand."""
        counts = self._control.counts
        return counts["bound_pivots"] + 1000 * counts["relaxations"]

    @property
    def _distance(self) -> float:
        return self._proof.bound - self._most.equilibrium.total_trips

    def _search(self) -> None:
        control, started = self._control, self._control.seconds
        control.counts["starts_from_relaxations"] += 1
        with control.quietly():
            search = self._local_search(self._most, suggested(self._proof, self._most))
        self._searching += control.seconds - started
        enough = (1 + _REAL_GAIN) * self._most.equilibrium.total_trips
        if search and search.best and search.best.equilibrium.total_trips > enough:
            self._require_admitted(search.best)
            self._most, self.search = search.best, search if self._is_on_trips else self.search
            self._record()

    def _record(self) -> None:
        proof, control, best = self._proof, self._control, self.search.best
        assert best is not None
        proof.raise_floor((1 + self._gap * (1 - VERIFIED)) * self._most.equilibrium.total_trips)
        capacity, bound = best.equilibrium.total_trips, proof.bound
        bound = bound if bound < HORIZON else np.inf
        lps = control.counts["bound_lps"]
        self.history.append(Bounds(control.solving_seconds, capacity, bound, proof.boxes, lps))
        above = f"{bound:,.1f}, gap {bound / (capacity or 1) - 1:.3%}"
        control.report(
            f"capacity {capacity:,.1f}, upper bound {above if bound < np.inf else 'not yet known'}"
        )


def _maximise_trips(upper: UpperModel) -> None:
    m = upper.model
    fixed = float(upper.statement.system.fixed_trips.sum()) * upper.variable("multiplier", None)
    for objective in m.component_data_objects(pyo.Objective, active=True):
        objective.set_value(fixed + sum(m.production.values()))
        objective.sense = pyo.maximize

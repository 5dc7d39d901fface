"""Closes the gap between the best known capacity and a proven upper bound, for `certify`.

Spatial branch and bound lowers the upper bound. From time to time a local search starts from the
optimum of a relaxation, which may raise the best known capacity.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo

from netcap_pyomo.arrays import Floats
from netcap_pyomo.capacity.bilevel import Trial
from netcap_pyomo.capacity.bound.box import Box
from netcap_pyomo.capacity.bound.first import open_proof, suggested_decision
from netcap_pyomo.capacity.bound.instance import HORIZON
from netcap_pyomo.capacity.interface import VERIFIED
from netcap_pyomo.capacity.search import Search
from netcap_pyomo.errors import ModelError, StoppedError
from netcap_pyomo.formulation.upper_model import Amendment, UpperModel

_PATIENCE = 500_000
_LEAST_PROGRESS = 0.02
"""The bound has stalled if `_PATIENCE` simplex pivots take less than this share off the gap."""
_PIVOTS_PER_RELAXATION = 1000
"""Building a small relaxation takes about as long as this many pivots."""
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
    """The lower and upper bounds on the capacity at one moment of a proof, and the work so far."""

    seconds: float
    capacity: float
    upper_bound: float
    boxes: int
    lps: int


class Certificate:
    """Proves how far the answer of a finished local search can be from the global optimum.

    It lowers an upper bound until that is within the share `gap` of the best known capacity, stops
    falling, or is interrupted. `local_search` is used to look for better points on the way.
    `threads` is the number of threads for the LPs.
    """

    def __init__(self, search: Search, gap: float, threads: int, local_search: LocalSearch) -> None:
        problem = search.problem
        best = search.best
        assert best is not None
        self.search = search
        """The search that found the best point."""
        self.history: list[Bounds] = []
        self._control = problem.control
        self._gap = gap
        self._search_seconds = 0.0
        self._local_search = local_search
        self._proof = open_proof(problem, threads)
        self.relaxed = list(self._proof.instance.relaxed)
        """What the bound leaves out, in words."""
        self._incumbent = best
        """The feasible point with the most trips: the answer, unless the objective is edited."""
        if problem.upper.per_trip is None or problem.upper.is_input("multiplier").any():
            problem = problem.amended(Amendment(_maximise_trips))
            decision = problem.upper.decide(named=best.problem.upper.named(best.decision))
            self._incumbent = Trial(problem, decision, best.equilibrium)
            self.relaxed.append("the objective is edited, and the bound is on trips")
            self._control.notice(
                "The upper bound is on the number of trips. It says nothing about the edited "
                "objective, whose optimum may have fewer trips."
            )
        self._objective_is_trips = problem is search.problem

    def run(self) -> str:
        """Run the branch and bound. Return "" if it reached the target gap, or why it stopped."""
        try:
            self._record()
            self._close_gap()
            reason = "no progress" if self._proof.boxes else "edited objective"
        except StoppedError as stop:
            reason = str(stop)
        self._record()
        failures = self._control.counts["failed_bound_lps"]
        if failures:
            self._control.notice(f"HiGHS failed on {failures} LPs. The bound holds without them.")
        return "" if self._proof.bound <= (1 + self._gap) * self.history[-1].capacity else reason

    def _close_gap(self) -> None:
        """Alternate steps of branch and bound with local searches, until no box is left open.

        Searches get rarer as the steps go on, so that they take a small share of the time. It also
        returns once the bound cannot fall, or has stalled in a run that has no time limit.
        """
        proof = self._proof
        control = self._control
        control.check()
        with control.phase("bound"):
            self._require_admitted(self._incumbent)
            proof.relax()
        steps = 0
        next_search_step = 0.0
        work_at_progress = self._work
        gap_at_progress = self._absolute_gap
        while proof.boxes:
            self._record()
            control.check()
            is_stalled = proof.is_final or self._work > work_at_progress + _PATIENCE
            has_time = self._search_seconds <= _SEARCH_SHARE * control.phases["bound"]
            is_search_due = is_stalled or (steps >= next_search_step and has_time)
            if proof.productions is not None and is_search_due:
                self._search_from_relaxation()
                next_search_step = 2 + 1.5 * steps
            has_progressed = self._absolute_gap < (1 - _LEAST_PROGRESS) * gap_at_progress
            is_hopeless = proof.is_final or (is_stalled and control.time_limit == np.inf)
            if is_hopeless and not has_progressed:
                return
            if has_progressed or is_stalled:
                work_at_progress = self._work
                gap_at_progress = self._absolute_gap
            if proof.boxes and not proof.is_final:
                with control.phase("bound"):
                    proof.step()
            steps += 1

    def _require_admitted(self, point: Trial) -> None:
        """Raise ModelError if the relaxation rules out a point that is known to be feasible.

        Such a relaxation is wrong, and its bound could be false. The test is whether a small box
        around the point's loads and productions is proven empty.
        """
        at = point.equilibrium
        near = _NEAR * at.total_trips
        box = Box.around_all(self._proof.instance)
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
        """The effort that the proof has taken so far, counted in simplex pivots."""
        counts = self._control.counts
        return counts["bound_pivots"] + _PIVOTS_PER_RELAXATION * counts["relaxations"]

    @property
    def _absolute_gap(self) -> float:
        """The number of trips by which the upper bound exceeds the best known feasible point."""
        return self._proof.bound - self._incumbent.equilibrium.total_trips

    def _search_from_relaxation(self) -> None:
        """Run a local search from the latest relaxation's optimum, and keep any better point."""
        control = self._control
        started = control.seconds
        control.counts["starts_from_relaxations"] += 1
        with control.quietly():
            search = self._local_search(
                self._incumbent, suggested_decision(self._proof, self._incumbent)
            )
        self._search_seconds += control.seconds - started
        enough = (1 + _REAL_GAIN) * self._incumbent.equilibrium.total_trips
        if search and search.best and search.best.equilibrium.total_trips > enough:
            self._require_admitted(search.best)
            self._incumbent = search.best
            if self._objective_is_trips:
                self.search = search
            self._record()

    def _record(self) -> None:
        """Log and show the present bounds, and update the level at which boxes are pruned.

        That level is the best known trips plus the target gap.
        """
        proof = self._proof
        control = self._control
        best = self.search.best
        assert best is not None
        proof.raise_floor(
            (1 + self._gap * (1 - VERIFIED)) * self._incumbent.equilibrium.total_trips
        )
        capacity = best.equilibrium.total_trips
        bound = proof.bound if proof.bound < HORIZON else np.inf
        lps = control.counts["bound_lps"]
        self.history.append(Bounds(control.solving_seconds, capacity, bound, proof.boxes, lps))
        above = f"{bound:,.1f}, gap {bound / (capacity or 1) - 1:.3%}"
        control.report(
            f"capacity {capacity:,.1f}, upper bound {above if bound < np.inf else 'not yet known'}"
        )


def _maximise_trips(upper: UpperModel) -> None:
    """Replace the objective of an upper-level model by the total of fixed and variable trips."""
    m = upper.model
    fixed = float(upper.statement.system.fixed_trips.sum()) * upper.variable("multiplier", None)
    for objective in m.component_data_objects(pyo.Objective, active=True):
        objective.set_value(fixed + sum(m.production.values()))
        objective.sense = pyo.maximize

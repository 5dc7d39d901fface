"""Finds a local optimum of the MPEC by Scholtes's relaxation, with column generation for the paths.

A *stage* is one solve by IPOPT, with the complementarity conditions relaxed by some ε. A *round* is
a run of stages over one set of paths, with ε falling tenfold each time. The smoothed and the
penalty forms follow the same schedule.

Over too few paths the MPEC's solution is no equilibrium. So after each stage the true equilibrium
at its decisions is solved, and only that can become the answer. A new round starts from it:

- if a path that the MPEC lacks is cheaper at the MPEC's costs. That path is added, with those of
  the true equilibrium;
- if IPOPT could not finish the stage;
- at an optimum, with the paths added that tie with the shortest, for as long as that gains.

Logit routes are all known from the start, and need no column generation.
"""

from typing import NamedTuple

import numpy as np

from netcap_pyomo.arrays import Floats
from netcap_pyomo.capacity.bilevel import Trial
from netcap_pyomo.capacity.mpec.paths import cheaper_paths, with_tied_paths
from netcap_pyomo.capacity.mpec.single_level import RelaxedMpec
from netcap_pyomo.capacity.search import Search
from netcap_pyomo.equilibrium.path_model import with_paths
from netcap_pyomo.errors import SolverError
from netcap_pyomo.formulation.paths import PathSet
from netcap_pyomo.nlp.backends import open_backend
from netcap_pyomo.nlp.problem import Options, Solution, warm_start

_RESTART_RELAXATION = 1e-6
"""A later round starts at no smaller ε, since IPOPT is very slow there without multipliers. A local
search starts at this ε too, which keeps it near its start."""
_FURTHER_TIGHTENING = 1e-3
"""While a limit is still broken, ε may fall to this share of the profile's last one."""
_FINEST_ACCURACY = 1e-8
_COLD_ITERATIONS = 250
_WARM_ITERATIONS = 100
_LARGEST_WARM_PUSH = 1e-6
_MOST_FAILURES = 4
"""The search stalls when more stages than this have been left unfinished by IPOPT."""
_INTERIOR_STEP = 1e-2
"""As a share of its scale: what each production gains if the MPEC is undefined at the start."""
_SAME_OBJECTIVE = 2e-5
"""Objectives that differ by less than this share of their scale count as equal."""
_RETREATS = (0.0, 1e-8, 1e-6, 1e-4, 1e-2)
"""The shares by which productions are cut in turn, until the lower level has a solution."""
_SLIGHT_EXCESS = 2e-3
_CUTS_PER_EXCESS = (1.5, 5, 20)
"""A slightly infeasible point's productions are cut in turn by these multiples of its excess."""


def run_mpec(search: Search, at: Trial, local: bool = False) -> Search:
    """Search for a local optimum of the MPEC from the point `at`, and record it in `search`.

    It takes no steps by SAB or by the Jacobians, so it is an independent check on them. A `local`
    search starts with a tight relaxation, which keeps it near `at`. Raises SolverError if the case
    has too many O-D pairs.
    """
    problem = search.problem
    pairs = len(at.equilibrium.system.path_size)
    most = problem.profile.lower.max_pairs
    if pairs > most:
        raise SolverError(
            f"{problem.case.name} is too large for the MPEC, with {pairs:,} O-D pairs "
            f"(lower.max_pairs = {most:,}). `--solver sab-evans` runs SAB at this size."
        )
    return _RelaxationMethod(search, at, local).run()


class _RoundEnd(NamedTuple):
    """How a round of ever tighter relaxations of the MPEC ended."""

    solution: Solution
    """IPOPT's result for the last stage."""
    missing: PathSet | None
    """The cheaper paths that the MPEC lacked there. It is None with logit routes."""
    is_converged: bool
    """Whether a feasible point is as good as the relaxed optimum, at the last ε."""
    was_warm: bool
    """Whether the last stage started from the multipliers of the one before."""


class _RelaxationMethod:
    """One local search on the MPEC, by relaxing complementarity by a falling ε and adding paths.

    It keeps the present point, paths and ε, and records its results in `search`. A `local` one
    begins with a small ε, which keeps it near `start`.
    """

    def __init__(self, search: Search, start: Trial, local: bool) -> None:
        problem = search.problem
        self._search = search
        self._settings = problem.profile.mpec
        self._backend = open_backend(**dict(problem.profile.nlp))
        self._at = start
        """The true equilibrium at the latest decisions."""
        self._paths = with_paths(problem.lower.statement, start.equilibrium).path_set
        self._restart_relaxation = min(self._settings.first_relaxation, _RESTART_RELAXATION)
        self._relaxation = self._restart_relaxation if local else self._settings.first_relaxation
        self._objective_at_restart = -np.inf
        """The objective after the last stage whose ε was as large as that of a restart."""
        self._objective_to_beat: float | None = None
        """Set when tied paths have been added: the next stage must beat it, or the search ends."""

    def run(self) -> Search:
        """Solve the MPEC in rounds until no paths are left to add, and return the ended search.

        Each round tightens the relaxation over one set of paths. The status is "converged", or
        "stalled" if no feasible point matches the relaxed optimum or IPOPT keeps failing, or
        "stopped" at the profile's `max_rounds`.
        """
        search = self._search
        failures = 0
        for _ in range(self._settings.max_rounds):
            end = self._run_round()
            if end is None:
                return search
            if end.is_converged or (end.solution.outcome == "solved" and not end.missing):
                search.end("converged" if end.is_converged else "stalled")
                if not self._add_tied_paths():
                    return search
            elif not end.missing:
                failures += 1
                if failures > _MOST_FAILURES:
                    return self._end_as_stalled(end.solution)
                if not end.was_warm:  # The same cold start would fail again at the same ε.
                    self._relaxation /= 3
            self._relaxation = max(self._relaxation, self._restart_relaxation)
            if end.missing is not None:
                self._paths = self._paths.union(end.missing).union(self._at.equilibrium.path_set)
        return search.end("stopped", "iteration limit")

    def _run_round(self) -> _RoundEnd | None:
        """Solve the MPEC over the present paths, cutting the relaxation tenfold after each solve.

        The true equilibrium at each solution is offered to the search. The round ends at
        `last_relaxation`, or up to 1,000 times tighter while that equilibrium breaks a limit. It
        ends sooner if IPOPT does not finish or a cheaper path is missing. Returns None if the round
        was begun only to try paths that tie with the shortest, and its first solve gains nothing.
        """
        search = self._search
        last_relaxation = 1.01 * self._settings.last_relaxation  # Division by 10 is inexact.
        mpec = self._build()
        duals = None
        is_converged = False
        while True:
            solution = self._solve_stage(mpec, duals)
            at = self._at = true_equilibrium(search, mpec.decision, self._at)
            is_solved = solution.outcome == "solved"
            missing = None
            if not search.problem.is_smooth:
                missing = cheaper_paths(at.equilibrium.system, mpec.cost, self._paths)
            if self._objective_to_beat is not None:
                if not (is_solved and _is_above(at, self._objective_to_beat)):
                    return None
                self._objective_to_beat = None
            if missing or not is_solved:
                break

            if self._relaxation > 0.99 * self._restart_relaxation:
                self._objective_at_restart = at.objective
            best_feasible = search.best.objective if search.best else -np.inf
            is_last = mpec.is_exact or self._relaxation <= last_relaxation
            is_converged = is_last and not _is_above(at, best_feasible)
            # On nearly flat links even the last relaxation can leave a limit slightly broken.
            finest = last_relaxation if at.is_feasible else last_relaxation * _FURTHER_TIGHTENING
            if mpec.is_exact or self._relaxation <= finest:
                break
            self._relaxation /= 10
            duals = solution.duals
        return _RoundEnd(solution, missing, is_converged, was_warm=duals is not None)

    def _build(self) -> RelaxedMpec:
        """Build the relaxed MPEC over the present paths, with the present point as its start.

        If the MPEC is undefined there, the present point first moves to slightly higher
        productions.
        """
        problem = self._search.problem
        with problem.control.phase("build"):
            mpec = RelaxedMpec(self._at, self._paths, self._settings.form)
            if mpec.is_defined:
                return mpec
            # A logarithm of the trips of several origins has no value where none of them produces.
            step = _INTERIOR_STEP * problem.upper.scale * problem.upper.is_production
            self._at = problem.evaluate(problem.upper.clipped(self._at.decision + step), self._at)
            return RelaxedMpec(self._at, self._paths, self._settings.form)

    def _solve_stage(self, mpec: RelaxedMpec, duals: Floats | None) -> Solution:
        """Solve the MPEC once by IPOPT at the present relaxation, and keep the solution in `mpec`.

        `duals` are the multipliers of the last solve, for a warm start. Raises SolverError if IPOPT
        fails outright; a solve that is merely unfinished is returned.
        """
        control = self._search.problem.control
        control.report("MPEC" if mpec.is_exact else f"MPEC at relaxation {self._relaxation:.0e}")
        options = _ipopt_options(self._relaxation, mpec, is_warm=duals is not None)
        with control.phase("mpec"):
            problem = mpec.problem(self._relaxation, duals)
            solution = self._backend.solve(problem, options, lambda: control.stop_reason)
        control.counts["nlp_solves"] += 1
        control.counts["nlp_iterations"] += solution.iterations
        control.check()
        if solution.outcome == "failed":
            raise SolverError(
                f"{self._backend.name} failed on the MPEC: {solution.message}. The capacity may "
                "be unlimited; `--solver auto` says so if it is."
            )
        mpec.store(solution.values)
        return solution

    def _add_tied_paths(self) -> bool:
        """Add the paths that tie with the shortest at the best point; tell whether any were new.

        It also sets the objective that the next solve must beat for the search to go on. With logit
        routes it does nothing, and returns False.
        """
        if self._search.problem.is_smooth:
            return False
        best = (self._search.best or self._at).equilibrium
        count = len(self._paths)
        self._paths = with_tied_paths(best.system, best.arc_cost, self._paths)
        self._objective_to_beat = self._objective_at_restart
        return len(self._paths) > count

    def _end_as_stalled(self, solution: Solution) -> Search:
        """End as "stalled" a search in which IPOPT keeps failing, with a notice of its message.

        Raises SolverError instead if no feasible point with any variable trips has been found.
        """
        search = self._search
        message = f"{self._backend.name} did not finish the MPEC: {solution.message}."
        if search.best is None or not search.best.equilibrium.inputs.production.any():
            other = "mpec-ipopt" if self._settings.form == "penalty" else "mpec-penalty"
            raise SolverError(f"{message} Try the profile {other}, or check [nlp.options].")
        search.problem.control.notice(message)
        return search.end("stalled")


def _is_above(at: Trial, objective: float) -> bool:
    """Tell whether a point's objective exceeds a value by more than the MPEC's accuracy."""
    return at.objective - objective > _SAME_OBJECTIVE * at.objective_scale


def true_equilibrium(search: Search, decision: Floats, near: Trial) -> Trial:
    """Solve the lower level at decisions that the MPEC proposes, and offer the point to the search.

    The MPEC may end just beyond the decisions at which the lower level has a solution. Productions
    are then cut by growing shares, and SolverError is raised if none helps. `near` is the warm
    start.
    """
    is_production = search.problem.upper.is_production
    earlier_failures = search.failures
    for cut in _RETREATS:
        if trial := search.attempt(decision * (1 - cut * is_production), near):
            search.record(trial, near, accepted=True)
            _offer_fewer_trips(search, trial)
            return trial
    if search.failure and search.failures > earlier_failures:
        raise search.failure
    raise SolverError(
        "The objective or a limit has no value or no slope at the MPEC's answer. Bound its "
        "variables away from where it is undefined."
    )


def _offer_fewer_trips(search: Search, at: Trial) -> None:
    """If a point breaks a limit only slightly, look for a feasible one with a few trips less.

    A relaxed MPEC leaves such a violation. All productions are cut by a few growing shares, and the
    search keeps a feasible point if it is its best.
    """
    if at.is_feasible or not at.max_excess < _SLIGHT_EXCESS:
        return
    is_production = search.problem.upper.is_production
    for multiple in _CUTS_PER_EXCESS:
        trial = search.attempt(at.decision * (1 - multiple * at.max_excess * is_production), at)
        if trial and trial.is_feasible:
            return


def _ipopt_options(relaxation: float, mpec: RelaxedMpec, is_warm: bool) -> Options:
    """Return IPOPT's options for one solve of the relaxed MPEC.

    `is_warm` says that it starts from an earlier solve's multipliers. The barrier parameter falls
    with the `relaxation`, and the solve ends on the central path. With a smaller one, the iterates
    would follow the curved complementarity bounds in tiny steps. The scaled objective grows with
    the number of O-D pairs, and so the barrier parameter does too.
    """
    pairs = len(mpec.model.pairs)
    accuracy = _FINEST_ACCURACY if mpec.is_exact else relaxation
    barrier = pairs * max(accuracy, _FINEST_ACCURACY) / 3
    start = {"max_iter": _COLD_ITERATIONS, "bound_push": relaxation, "bound_frac": relaxation}
    if is_warm:
        start = {**warm_start(min(relaxation, _LARGEST_WARM_PUSH)), "max_iter": _WARM_ITERATIONS}
    return {
        **start,
        "mu_init": barrier if is_warm else max(10 * pairs * relaxation, barrier),
        "mu_target": barrier,
        "tol": 10 * barrier,
        "compl_inf_tol": 2 * barrier,
        "constr_viol_tol": accuracy,
        # The model is scaled already.
        "dual_inf_tol": 1e10,
        "nlp_scaling_method": "none",
    }

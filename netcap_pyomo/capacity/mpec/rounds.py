"""Solves the MPEC by relaxation, generating paths as it goes."""

import numpy as np

from netcap_pyomo.arrays import Floats
from netcap_pyomo.capacity.bilevel import Trial
from netcap_pyomo.capacity.mpec.paths import cheaper_paths, with_tied_paths
from netcap_pyomo.capacity.mpec.single_level import RelaxedMpec
from netcap_pyomo.capacity.search import Search
from netcap_pyomo.equilibrium.path_model import with_paths
from netcap_pyomo.errors import SolverError
from netcap_pyomo.nlp.backends import open_backend
from netcap_pyomo.nlp.problem import Backend, Options, Solution, warm_start

_LOCAL_RELAXATION = 1e-6
_FURTHER_TIGHTENING, _FINEST = 1e-3, 1e-8
_COLD_ITERATIONS, _WARM_ITERATIONS = 250, 100
_MOST_FAILURES = 4
_INSIDE = 1e-2
_CLOSE = 2e-5
"""A feasible point this near to the relaxed optimum, as a share of it, counts as that optimum."""


def run_mpec(search: Search, at: Trial, local: bool = False) -> Search:
    """From `at`, with no help from SAB or the Jacobians. `local` stays near the start.

    Over too few paths the MPEC's answer is no equilibrium. So whenever a path is cheaper at the
    MPEC's own costs, it is added with those of the true equilibrium, and a new round starts from
    that equilibrium. So does one after a stage that IPOPT could not finish. At an optimum the
    paths that tie are added too, until that gains nothing. Logit routes are all known at once.
    """
    problem = search.problem
    system, settings, control = at.equilibrium.system, problem.profile.mpec, problem.control
    if (pairs := len(system.path_size)) > (most := problem.profile.lower.max_pairs):
        raise SolverError(
            f"{problem.case.name} is too large for the MPEC, with {pairs:,} O-D pairs "
            f"(lower.max_pairs = {most:,}). `--solver sab-evans` runs SAB at this size."
        )
    backend = open_backend(**dict(problem.profile.nlp))
    paths = with_paths(problem.lower.statement, at.equilibrium).path_set
    relaxation, last = settings.first_relaxation, 1.01 * settings.last_relaxation
    restart = min(relaxation, _LOCAL_RELAXATION)
    relaxation = restart if local else relaxation
    failures, at_restart, to_beat = 0, -np.inf, None

    def exceeds(value: float, other: float) -> bool:
        return value - other > _CLOSE * at.objective_scale

    for _ in range(settings.max_rounds):
        with control.phase("build"):
            mpec = RelaxedMpec(at, paths, settings.form)
            if not mpec.is_defined:  # a logarithm of the trips of several origins needs some
                least = _INSIDE * problem.upper.scale * problem.upper.is_production
                at = problem.evaluate(problem.upper.clipped(at.decision + least), at)
                mpec = RelaxedMpec(at, paths, settings.form)
        duals, close = None, False
        while True:
            solution = _solve_stage(search, backend, mpec, relaxation, duals)
            at = true_equilibrium(search, mpec.decision, at)
            missing = None if problem.is_smooth else cheaper_paths(system, mpec.cost, paths)
            sound = solution.outcome == "solved" and not missing
            if to_beat is not None:
                if solution.outcome != "solved" or not exceeds(at.objective, to_beat):
                    return search
                to_beat = None
            if not sound:
                break
            at_restart = at.objective if relaxation > 0.99 * restart else at_restart
            feasible = search.best.objective if search.best else -np.inf
            close = (mpec.is_exact or relaxation <= last) and not exceeds(at.objective, feasible)
            # On nearly flat links even the last relaxation can leave a limit slightly broken.
            if mpec.is_exact or relaxation <= last * (1 if at.is_feasible else _FURTHER_TIGHTENING):
                break
            relaxation, duals = relaxation / 10, solution.duals

        if sound or close:
            search.end("converged" if close else "stalled")
            if problem.is_smooth:
                return search
            near = search.best or at
            known, to_beat = len(paths), at_restart
            if len(paths := with_tied_paths(system, near.equilibrium.arc_cost, paths)) == known:
                return search
        elif not missing:
            failures += 1
            if failures > _MOST_FAILURES:
                return _stalled(search, backend, solution)
            relaxation /= 1 if duals is not None else 3
        # A start without duals is very slow at a small relaxation.
        relaxation = max(relaxation, restart)
        if missing is not None:
            paths = paths.union(missing).union(at.equilibrium.path_set)
    return search.end("stopped", "iteration limit")


def true_equilibrium(search: Search, decision: Floats, near: Trial) -> Trial:
    """The MPEC may end a trace beyond the last decision at which the lower level has a solution."""
    productions = search.problem.upper.is_production
    for cut in (0.0, 1e-8, 1e-6, 1e-4, 1e-2):
        if trial := search.attempt(decision * (1 - cut * productions), near):
            search.record(trial, near, accepted=True)
            _back_off(search, trial)
            return trial
    assert search.failure is not None
    raise search.failure


def _stalled(search: Search, backend: Backend, solution: Solution) -> Search:
    message = f"{backend.name} did not finish the MPEC: {solution.message}."
    if search.best is None or not search.best.equilibrium.inputs.production.any():
        other = "mpec-ipopt" if search.problem.profile.mpec.form == "penalty" else "mpec-penalty"
        raise SolverError(f"{message} Try the profile {other}, or check [nlp.options].")
    search.problem.control.notice(message)
    return search.end("stalled")


def _solve_stage(
    search: Search, backend: Backend, mpec: RelaxedMpec, relaxation: float, duals: Floats | None
) -> Solution:
    control = search.problem.control
    control.report("MPEC" if mpec.is_exact else f"MPEC at relaxation {relaxation:.0e}")
    tuning = _tuning(relaxation, mpec, is_warm=duals is not None)
    with control.phase("mpec"):
        problem = mpec.problem(relaxation, duals)
        solution = backend.solve(problem, tuning, lambda: control.stop_reason)
    control.counts["nlp_solves"] += 1
    control.counts["nlp_iterations"] += solution.iterations
    control.check()
    if solution.outcome == "failed":
        raise SolverError(
            f"{backend.name} failed on the MPEC: {solution.message}. "
            "SAB tells whether anything bounds the capacity."
        )
    mpec.keep(solution.values)
    return solution


def _tuning(relaxation: float, mpec: RelaxedMpec, is_warm: bool) -> Options:
    """IPOPT's barrier falls with the relaxation, and a stage ends on its central path.

    Below that, the iterates would hug the curved bounds on the products, and steps would be tiny.
    The scaled objective grows with the number of pairs, and so the barrier does.
    """
    pairs, accuracy = len(mpec.model.pairs), _FINEST if mpec.is_exact else relaxation
    barrier = pairs * max(accuracy, _FINEST) / 3
    start = {"max_iter": _COLD_ITERATIONS, "bound_push": relaxation, "bound_frac": relaxation}
    if is_warm:
        start = {**warm_start(min(relaxation, 1e-6)), "max_iter": _WARM_ITERATIONS}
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


def _back_off(search: Search, at: Trial) -> None:
    """What is left of the relaxation can break a limit slightly; try slightly fewer trips."""
    productions = search.problem.upper.is_production
    for cut in (1.5, 5, 20) if not at.is_feasible and at.max_excess < 2e-3 else ():
        trial = search.attempt(at.decision * (1 - cut * at.max_excess * productions), at)
        if trial and trial.is_feasible:
            return

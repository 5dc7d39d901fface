"""Runs the search method in a user's Python file within the time limit, and checks its answer.

The method only proposes points. We record the best feasible one, and test it for local optimality.
"""

import ctypes
import sys
import threading
from contextlib import redirect_stdout
from contextvars import copy_context
from copy import deepcopy

import numpy as np

from netcap_pyomo.capacity.bilevel import Trial
from netcap_pyomo.capacity.checks.optimality import find_ascent
from netcap_pyomo.capacity.public import Problem
from netcap_pyomo.capacity.search import Search
from netcap_pyomo.errors import NetcapError, SolverError

_POLL_SECONDS = 0.05
_EXACT_GAIN_SHARE = 2e-7
"""With more than this share of the objective left to gain, the bottlenecks' gains are rough."""


def run_method_file(search: Search, start: Trial) -> Search:
    """Run the profile's method file from a starting point, and return the finished search.

    The answer is the best feasible point that the method evaluated. It has "converged" if our own
    probes find no better point nearby, and has otherwise "stalled". A probe is never the answer.

    If the method fails after improving on the start, the search is "stopped". If it fails sooner,
    or finds no feasible point, an error is raised.
    """
    control = search.problem.control

    def record_trial(trial: Trial, before: Trial) -> None:
        """Offer the search a point that the method evaluated, and log the step from `before`."""
        search.record(search.offer(trial), before, accepted=search.best is trial)

    failure = _call_method(search, Problem(start, record_trial))
    best = search.best
    if failure:
        if best is None or (start.is_feasible and best.objective <= start.objective):
            failure.status = SolverError.status
            raise failure
        control.notice(f"The method failed, and its best point is kept. {failure}")
        return search.end("stopped", str(failure).splitlines()[0])
    if best is None:
        raise _no_feasible_point_error(search.problem.profile.method, search.closest)
    probes = Search(search.problem)
    if find_ascent(probes, best):
        search.is_exact = False
        return search.end("stalled")
    search.is_exact = find_ascent(probes, best, _EXACT_GAIN_SHARE) is None
    return search.end("converged")


def _call_method(search: Search, problem: Problem) -> NetcapError | None:
    """Call the user's `search` function on `problem`, and return its NetcapError, or else None.

    Any other exception is raised. It runs in a thread, so that the time limit or Ctrl-C can raise
    StoppedError even if it hangs. What it prints goes to stderr, and `problem` is closed
    afterwards.
    """
    profile = search.problem.profile
    control = search.problem.control
    failures: list[BaseException] = []

    def work() -> None:
        assert profile.file is not None
        try:
            profile.file.run("search", problem, {"seed": 0, **deepcopy(profile.options)})
        except BaseException as error:
            failures.append(error)

    # A copy of the context shares the run lock, so that the method may start runs of its own.
    thread = threading.Thread(target=copy_context().run, args=(work,), daemon=True)
    with redirect_stdout(sys.stderr):
        thread.start()
        try:
            while thread.is_alive() and not control.stop_reason:
                thread.join(_POLL_SECONDS)
        finally:
            problem._close()
            if thread.is_alive() and thread.ident:  # A busy loop would slow all later work.
                target = ctypes.c_ulong(thread.ident)
                ctypes.pythonapi.PyThreadState_SetAsyncExc(target, ctypes.py_object(SystemExit))
    control.check()
    if not failures:
        return None
    if isinstance(failures[0], NetcapError):
        return failures[0]
    raise failures[0]


def _no_feasible_point_error(name: str, closest: Trial | None) -> SolverError:
    """Return the error for the method `name`, which found no feasible point.

    It names the worst limit at `closest`, the least infeasible point, which is None if the method
    evaluated nothing.
    """
    if closest is None:
        return SolverError(
            f"{name} evaluated no point. The answer is the best feasible x that `search` gives to "
            "problem.evaluate(x), and not what it returns."
        )
    limit = closest.problem.upper.describe(int(np.argmax(closest.excess)))
    return SolverError(
        f"{name} evaluated no feasible point; the nearest breaks {limit} by "
        f"{100 * closest.max_excess:.3g}%. Tighten its tolerance, or aim a little inside the "
        "limits."
    )

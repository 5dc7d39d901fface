"""A search by a user's method file, which cannot outlast the time limit or vouch for its answer."""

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
_EXACT = 2e-7
"""With more than this share of the objective left to gain, the bottlenecks' gains are rough."""


def run_method_file(search: Search, start: Trial) -> Search:
    """The answer is the best feasible point that the method evaluated, and no probe of ours."""
    name, control = search.problem.profile.method, search.problem.control

    def keep(trial: Trial, before: Trial) -> None:
        search.record(search.offer(trial), before, accepted=search.best is trial)

    failure, best = _call(search, Problem(start, keep)), search.best
    if failure:
        if best is None or (start.is_feasible and best.objective <= start.objective):
            failure.status = SolverError.status
            raise failure
        control.notice(f"The method failed, and its best point is kept. {failure}")
        return search.end("stopped", str(failure).splitlines()[0])
    if best is None:
        raise _nothing_feasible(name, search.closest)
    probes = Search(search.problem)
    if find_ascent(probes, best):
        search.is_exact = False
        return search.end("stalled")
    search.is_exact = find_ascent(probes, best, _EXACT) is None
    return search.end("converged")


def _call(search: Search, problem: Problem) -> NetcapError | None:
    """Return the method's error, if any. It runs in a thread, which is left behind if it hangs."""
    profile, control = search.problem.profile, search.problem.control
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
    for failure in failures:
        if not isinstance(failure, NetcapError):
            raise failure
        return failure
    return None


def _nothing_feasible(name: str, closest: Trial | None) -> SolverError:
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

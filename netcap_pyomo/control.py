"""What steers a running solve from outside: the time limit, Ctrl-C, progress and the clock."""

import logging
import math
import signal
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from netcap_pyomo.errors import InputError, StoppedError
from netcap_pyomo.run_lock import RUN_LOCK

log = logging.getLogger("netcap_pyomo")

Progress = Callable[[str], None]
"""Called with one line on how far a run has got."""
_HAND_IN_SHARE = 0.2
"""Jobs stop this share of the spare time before their caller does, so that their answers arrive."""


def check_time_limit(seconds: float | None) -> None:
    """Raise InputError unless a time limit is None, or a number of seconds that is 0 or more."""
    if seconds is not None and not seconds >= 0:
        raise InputError(f"The time limit must be a number of seconds, not {seconds}.")


class Control:
    """One run's deadline, interrupt flag, notices, work counts and time by phase."""

    def __init__(self, time_limit: float | None = None, progress: Progress | None = None) -> None:
        check_time_limit(time_limit)
        self.started = time.perf_counter()
        self.time_limit = math.inf if time_limit is None else time_limit
        self._interrupt = threading.Event()
        self.phases: dict[str, float] = defaultdict(float)
        self.counts: Counter[str] = Counter()
        self.notices: list[str] = []
        self.on_exit = ExitStack()
        self._progress = progress
        self._deadline = math.inf
        self._interruptible = True
        self._nested = [0.0]

    def __enter__(self) -> "Control":
        """Wait for the runs of other threads, start the clock, and take over Ctrl-C.

        From here the first Ctrl-C is a request to stop, and a second one aborts.
        """
        self.on_exit.enter_context(RUN_LOCK.acquired())
        self.started = time.perf_counter()
        if threading.current_thread() is not threading.main_thread():
            return self
        before = signal.getsignal(signal.SIGINT)
        if isinstance(outer := getattr(before, "__self__", None), Control):
            self._interrupt = outer._interrupt
        elif before is not None:
            signal.signal(signal.SIGINT, self._on_sigint)
            self.on_exit.callback(signal.signal, signal.SIGINT, before)
        return self

    def _on_sigint(self, *_: object) -> None:
        if self.interrupted:
            raise KeyboardInterrupt
        self._interrupt.set()

    def __exit__(self, *_: object) -> None:
        self.on_exit.close()

    def part(self, time_limit: float) -> "Control":
        """A clock of its own for one part of the run. Ctrl-C and notices are shared."""
        part = Control(max(time_limit, 0.0), self._progress)
        part._interrupt, part.notices, part.on_exit = self._interrupt, self.notices, self.on_exit
        return part

    @property
    def interrupted(self) -> bool:
        return self._interrupt.is_set()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    @property
    def solving_seconds(self) -> float:
        """Without the time spent importing solvers and compiling kernels."""
        return self.seconds - self.phases.get("load", 0.0)

    @property
    def remaining(self) -> float:
        return self.time_limit - self.seconds

    @property
    def seconds_for_jobs(self) -> float:
        """How long jobs on workers may run from now, to answer within the `timed` block."""
        if self._deadline == math.inf:
            return math.inf
        spare = self.time_limit - self._deadline
        return self._deadline - self.seconds - _HAND_IN_SHARE * spare

    @property
    def stop_reason(self) -> str | None:
        """Why the work in hand should stop now, if it should."""
        if self.interrupted and self._interruptible:
            return "interrupted"
        return "time limit" if self.seconds > self._deadline else None

    def check(self) -> None:
        if reason := self.stop_reason:
            raise StoppedError(reason)

    @contextmanager
    def timed(self, spare: float = 0.0) -> Iterator[None]:
        """Work that ends `spare` seconds before the time limit. Other work runs to its end."""
        before, self._deadline = self._deadline, self.time_limit - spare
        try:
            yield
        finally:
            self._deadline = before

    @contextmanager
    def finishing(self) -> Iterator[None]:
        """Work that goes on after the time limit and after one Ctrl-C."""
        before = self._deadline, self._interruptible
        self._deadline, self._interruptible = math.inf, False
        try:
            yield
        finally:
            self._deadline, self._interruptible = before

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Book the time spent here, less that of phases inside it, under `name`."""
        start = time.perf_counter()
        self._nested.append(0.0)
        try:
            yield
        finally:
            spent = time.perf_counter() - start
            self.phases[name] += spent - self._nested.pop()
            self._nested[-1] += spent

    @contextmanager
    def quietly(self) -> Iterator[None]:
        """Work that leaves the last line of progress standing."""
        before, self._progress = self._progress, None
        try:
            yield
        finally:
            self._progress = before

    def report(self, line: str) -> None:
        if self._progress:
            self._progress(line)

    def notice(self, text: str) -> None:
        """Log something that the user should know, once, and keep it for the result."""
        if text not in self.notices:
            self.notices.append(text)
            log.warning("%s", text)

"""Connects a running solve to its user: the time limit, Ctrl-C, progress, notices and timings.

Stopping is cooperative. Solvers call `Control.check` between steps, and it raises StoppedError.
"""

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
    """Tells the solvers of one run when to stop, and gathers their notices, counts and timings.

    A run happens inside `with Control(...)`. The time limit applies only within `timed` blocks.
    Whatever is pushed on `on_exit` is undone when the run ends.
    """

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
        self._nested = [0.0]  # The seconds of the inner phases, for each phase that is open.

    def __enter__(self) -> "Control":
        """Wait for the runs of other threads, start the clock, and take over Ctrl-C.

        From here the first Ctrl-C is a request to stop, and a second one aborts.
        """
        self.on_exit.enter_context(RUN_LOCK.acquired())
        self.started = time.perf_counter()
        if threading.current_thread() is not threading.main_thread():
            return self
        before = signal.getsignal(signal.SIGINT)
        outer = getattr(before, "__self__", None)
        if isinstance(outer, Control):  # A run inside another shares that one's Ctrl-C.
            self._interrupt = outer._interrupt
        elif before is not None:
            signal.signal(signal.SIGINT, self._on_sigint)
            self.on_exit.callback(signal.signal, signal.SIGINT, before)
        return self

    def _on_sigint(self, *_: object) -> None:
        """Handle Ctrl-C: the first asks the run to stop, and the second aborts it."""
        if self.interrupted:
            raise KeyboardInterrupt
        self._interrupt.set()

    def __exit__(self, *_: object) -> None:
        self.on_exit.close()

    def part(self, time_limit: float) -> "Control":
        """Return a Control for one part of this run, with a separate clock and time limit.

        The two share Ctrl-C, the notices and the clean-up.
        """
        part = Control(max(time_limit, 0.0), self._progress)
        part._interrupt = self._interrupt
        part.notices = self.notices
        part.on_exit = self.on_exit
        return part

    @property
    def interrupted(self) -> bool:
        return self._interrupt.is_set()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    @property
    def solving_seconds(self) -> float:
        """The seconds since the run began, less those spent on imports and on compiling."""
        return self.seconds - self.phases.get("load", 0.0)

    @property
    def remaining(self) -> float:
        """The seconds left until the time limit."""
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
        """Raise StoppedError if the time limit or Ctrl-C says that the work should stop."""
        if reason := self.stop_reason:
            raise StoppedError(reason)

    @contextmanager
    def timed(self, spare: float = 0.0) -> Iterator[None]:
        """Enforce the time limit within the block, `spare` seconds early."""
        before = self._deadline
        self._deadline = self.time_limit - spare
        try:
            yield
        finally:
            self._deadline = before

    @contextmanager
    def finishing(self) -> Iterator[None]:
        """Ignore the time limit and a first Ctrl-C within the block, to finish an answer."""
        deadline = self._deadline
        was_interruptible = self._interruptible
        self._deadline = math.inf
        self._interruptible = False
        try:
            yield
        finally:
            self._deadline = deadline
            self._interruptible = was_interruptible

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Add the seconds that the block takes to `phases[name]`, less those of inner phases."""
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
        """Report no progress within the block, so that the last line stays on show."""
        before = self._progress
        self._progress = None
        try:
            yield
        finally:
            self._progress = before

    def report(self, line: str) -> None:
        """Show the user one line on how far the run has got."""
        if self._progress:
            self._progress(line)

    def notice(self, text: str) -> None:
        """Log something that the user should know, once, and keep it for the result."""
        if text not in self.notices:
            self.notices.append(text)
            log.warning("%s", text)

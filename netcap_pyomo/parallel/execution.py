"""How one job is executed, wherever it runs: its time limit, its shared model and its errors."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple
from uuid import uuid4

from netcap_pyomo.control import Control
from netcap_pyomo.errors import NetcapError, SolverError
from netcap_pyomo.parallel.messages import decode, encode
from netcap_pyomo.run_lock import RUN_LOCK


@dataclass(frozen=True)
class Shared:
    """A model that many jobs need and that is slow to build, so each worker builds it only once.

    `build` is sent to the workers. Jobs that run in the calling process use `local` instead.
    """

    build: Callable[[Control], Any]
    local: Any
    key: str = field(default_factory=lambda: uuid4().hex)

    @cached_property
    def encoded_build(self) -> bytes:
        """`build` as bytes. It may hold a whole case, so it is pickled once for all the jobs."""
        return encode(self.build)


class JobContext(NamedTuple):
    """What a job is given besides its input: a clock that stops it in time, and a shared model."""

    control: Control
    shared: Any


Work = Callable[[Any, JobContext], Any]
"""The function that computes a job's answer from its input."""


class Request(NamedTuple):
    """One job as it is sent to a worker. `deadline` is on the clock of `time.time`."""

    work: Work
    job: Any
    deadline: float
    shared_key: str | None = None
    shared_build: bytes = b""


def execute(work: Work, job: Any, deadline: float, shared: Any) -> Any:
    """Run one job in this process, and return its answer, or its error as a NetcapError."""
    try:
        with _clock_until(deadline) as control, control.timed():
            return work(job, JobContext(control, shared))
    except Exception as error:  # A defect in one job must not lose the others.
        return _as_netcap_error(error)


class Worker:
    """Answers the requests that reach a worker process, and keeps the last shared model built."""

    def __init__(self) -> None:
        self._shared_key: str | None = None
        self._shared: Any = None
        self._shared_control = Control()

    def answer(self, message: bytes) -> bytes:
        """Run an encoded `Request`, and return the encoded answer or NetcapError."""
        with RUN_LOCK.acquired():
            try:
                request: Request = decode(message)
                shared = self._shared_model(request)
                return encode(execute(request.work, request.job, request.deadline, shared))
            except Exception as error:
                return encode(_as_netcap_error(error))

    def _shared_model(self, request: Request) -> Any:
        """Return the shared model that a request names, and build it unless it is the last one."""
        if request.shared_key != self._shared_key:
            self._shared_control.on_exit.close()
            self._shared_key = None
            self._shared = None
            if request.shared_key is not None:
                control = self._shared_control = _clock_until(request.deadline)
                control.on_exit.enter_context(control.timed())
                self._shared = decode(request.shared_build)(control)
                self._shared_key = request.shared_key
        return self._shared


def _clock_until(deadline: float) -> Control:
    """Return a Control whose time limit ends at a moment on the clock of `time.time`."""
    return Control(max(deadline - time.time(), 0.0))


def _as_netcap_error(error: Exception) -> NetcapError:
    if isinstance(error, NetcapError):
        return error
    return SolverError(f"Unexpected {type(error).__name__}: {error}")

"""Lets one run at a time work in a process, so that the library can be called from several threads.

Pyomo and CasADi are not thread-safe. A run also changes things that belong to the whole process
and restores them afterwards, such as `sys.stdout` and the number of BLAS threads.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class RunLock:
    """A re-entrant lock whose owner is a context (see `contextvars`), and not a thread.

    A run can therefore share the lock with a helper thread, by starting that thread in a copy of
    the run's context.
    """

    def __init__(self) -> None:
        self._ticket: ContextVar[object] = ContextVar("run_ticket", default=False)
        self.reset()

    def reset(self) -> None:
        """Make the lock free. A forked process needs this, since it lacks the owning thread."""
        self._lock = threading.Lock()
        self._owner: object = None

    @contextmanager
    def acquired(self) -> Iterator[None]:
        """Wait until no other run is working, and keep the others out during the block."""
        if self._owner is self._ticket.get():
            yield
            return
        ticket = object()
        self._acquire(ticket)
        token = self._ticket.set(ticket)
        try:
            yield
        finally:
            self._ticket.reset(token)
            self._release(ticket)

    @contextmanager
    def released(self) -> Iterator[None]:
        """Let other runs work during the block, and take the lock back afterwards."""
        ticket = self._ticket.get()
        was_owner = self._release(ticket)
        try:
            yield
        finally:
            if was_owner:
                self._acquire(ticket)

    def _acquire(self, ticket: object) -> None:
        self._lock.acquire()
        self._owner = ticket

    def _release(self, ticket: object) -> bool:
        """Free the lock if it belongs to this ticket, and return whether it did."""
        if self._owner is not ticket:
            return False
        self._owner = None
        self._lock.release()
        return True


RUN_LOCK = RunLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=RUN_LOCK.reset)

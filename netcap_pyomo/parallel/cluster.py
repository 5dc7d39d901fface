"""The workers of a Dask cluster, with a watch for the loss of its scheduler or of every worker."""

import asyncio
import logging
import time
from concurrent.futures import CancelledError, Future
from contextlib import suppress
from typing import Any, NoReturn

from netcap_pyomo.control import Control
from netcap_pyomo.errors import InputError, SolverError, StoppedError
from netcap_pyomo.parallel.execution import Worker

_CONNECT_SECONDS = 10
_FIRST_WORKER_SECONDS = 60
_NO_WORKER_SECONDS = 30.0
"""How long to wait for a new worker after the last one has gone."""
_COUNT_EVERY_SECONDS = 1.0
_REPLY_SECONDS = 2.0
_JOBS_PER_THREAD = 2
"""Enough jobs are submitted to keep the workers busy, without filling the scheduler's memory."""
_DASK_LOGGERS = ("distributed.batched", "distributed.client")
"""These log a traceback when the scheduler is lost, which we report in words instead."""


class Cluster:
    """A connection to the Dask scheduler at an address, which offers its workers as a pool."""

    def __init__(self, address: str) -> None:
        self._address = address
        self._client = _connect(address)
        self._threads = 1
        self._next_count = 0.0
        self._without_workers_since: float | None = None
        self._submitted: set[Future[bytes]] = set()
        for name in _DASK_LOGGERS:
            logging.getLogger(name).addFilter(self._is_worth_logging)

    def _is_worth_logging(self, record: logging.LogRecord) -> bool:
        """Let a record of Dask's pass, unless it comes from losing or closing the connection."""
        error = record.exc_info[1] if record.exc_info else None
        is_connection_error = isinstance(error, OSError)
        return not is_connection_error and self._client.status == "running"

    @property
    def capacity(self) -> int:
        """The number of jobs to keep submitted at one time."""
        return _JOBS_PER_THREAD * max(self._threads, 1)

    def submit(self, message: bytes) -> Future[bytes]:
        """Hand an encoded request to the scheduler, and return its future answer."""
        try:
            task = self._client.submit(_answer_on_dask_worker, message, pure=False)
            future = asyncio.run_coroutine_threadsafe(_fetch(task), self._client.loop.asyncio_loop)
        except Exception:  # Dask has no one class of error for a client without a scheduler.
            if self._client.status == "running":
                raise
            future = Future()
            future.cancel()
        self._submitted.add(future)
        return future

    def release(self, future: Future[bytes]) -> None:
        """Forget a job, and withdraw it from the scheduler if it has not ended."""
        self._submitted.discard(future)
        future.cancel()

    def check(self, control: Control) -> None:
        """Raise StoppedError if the scheduler is lost, or if it has long been without a worker."""
        if self._client.status != "running" or any(map(_is_cut_off, self._submitted)):
            _stop(control, "scheduler lost", f"The Dask scheduler at {self._address} was lost.")
        now = time.monotonic()
        if now >= self._next_count:
            self._count_threads()
        if self._threads:
            self._without_workers_since = None
        elif self._without_workers_since is None:
            self._without_workers_since = now
            control.notice(
                f"The Dask scheduler at {self._address} has no worker left. Waiting "
                f"{_NO_WORKER_SECONDS:g} s for one: start it with `dask worker {self._address}`."
            )
        elif now - self._without_workers_since > _NO_WORKER_SECONDS:
            _stop(control, "workers lost", f"No Dask worker came back to {self._address}.")

    def _count_threads(self) -> None:
        """Ask the scheduler how many worker threads it has. Without a reply, the count stands."""
        with suppress(Exception):  # A lost scheduler shows in the client's status.
            self._threads = sum(self._client.nthreads(callback_timeout=_REPLY_SECONDS).values())
        self._next_count = time.monotonic() + _COUNT_EVERY_SECONDS

    def close(self) -> None:
        """Disconnect from the scheduler."""
        try:
            self._client.close()
        finally:
            for name in _DASK_LOGGERS:
                logging.getLogger(name).removeFilter(self._is_worth_logging)


async def _fetch(task: Any) -> bytes:
    """Wait on the Dask client's event loop for a task to end, and return the task's result."""
    return bytes(await task)


def _is_cut_off(future: Future[bytes]) -> bool:
    """Whether a job's answer will never come, because the connection to the scheduler broke."""
    if future.cancelled():
        return True
    return future.done() and isinstance(future.exception(), CancelledError | OSError)


def _stop(control: Control, reason: str, notice: str) -> NoReturn:
    """Tell the user why the jobs cannot go on, and raise StoppedError with the short reason."""
    control.notice(notice)
    raise StoppedError(reason)


def _answer_on_dask_worker(message: bytes) -> bytes:
    """Run an encoded request on a Dask worker, which keeps our `Worker` between its jobs."""
    from distributed import get_worker

    worker: Worker = vars(get_worker()).setdefault("netcap_worker", Worker())
    return worker.answer(message)


def _connect(address: str) -> Any:
    """Return a Dask client of the scheduler at an address, once that has a worker."""
    try:
        from distributed import Client
    except ImportError:
        raise SolverError(
            '--scheduler needs Dask. Run `pip install ".[dask]"` in the checkout.'
        ) from None
    client = None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        client.wait_for_workers(1, timeout=_FIRST_WORKER_SECONDS)
    except (OSError, ValueError, TimeoutError) as error:
        if client is not None:
            client.close()
        raise InputError(
            f"No Dask scheduler with a worker answers at {address} ({error}). Start "
            "`dask scheduler` and `dask worker ADDRESS`, or leave --scheduler out."
        ) from None
    return client

"""Hands a batch of jobs to the workers, and collects the answers until all are in or it stops."""

import time
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import closing, nullcontext
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

from netcap_pyomo.control import Control
from netcap_pyomo.errors import InputError, SolverError, StoppedError
from netcap_pyomo.parallel.cluster import Cluster
from netcap_pyomo.parallel.execution import Request, Shared, Work, execute
from netcap_pyomo.parallel.messages import decode, encode
from netcap_pyomo.run_lock import RUN_LOCK

if TYPE_CHECKING:
    from netcap_pyomo.parallel.processes import LocalProcesses

_POLL_SECONDS = 0.1


class Batch(NamedTuple):
    """What became of a list of jobs: the answers that arrived, and why it stopped, if it did.

    `answers` holds each job's answer or NetcapError by the job's position in the list, and in that
    order, so that nothing depends on which worker was quicker.
    """

    answers: dict[int, Any]
    stop: StoppedError | None

    def raise_if_stopped(self) -> None:
        if self.stop:
            raise self.stop


class Workers:
    """The places where jobs run: this process, `count` local processes, or a Dask cluster.

    By default there is a process for each core. A job that fails, kills its process or runs longer
    than `timeout` seconds is answered by an error, and the others go on. Jobs and answers are
    pickled, so workers need none of the caller's files.
    """

    def __init__(
        self, count: int | None = None, scheduler: str | None = None, timeout: float | None = None
    ) -> None:
        if count is not None and count < 1:
            raise InputError(f"The number of workers must be at least 1, not {count}.")
        self._requested_count = count
        self._timeout = timeout
        self._pool: Cluster | LocalProcesses | None = Cluster(scheduler) if scheduler else None

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool:
            self._pool.close()

    @property
    def _is_cluster(self) -> bool:
        return isinstance(self._pool, Cluster)

    @cached_property
    def _count(self) -> int:
        return self._requested_count or _usable_cores()

    def for_quick_jobs(self) -> "Workers":
        """Return the workers for jobs that take less time than starting a process does.

        That is this process alone, unless the user asked for a number of workers or a cluster.
        """
        return self if self._requested_count or self._is_cluster else Workers(1)

    def run(
        self,
        work: Work,
        jobs: Sequence[Any],
        control: Control,
        *,
        shared: Shared | None = None,
        on_answer: Callable[[int, Any], None] | None = None,
    ) -> Batch:
        """Compute `work(job, context)` for each job, in parallel where there are several workers.

        `on_answer` is called with each job's position and answer as they arrive, to show progress
        or to save them. Ctrl-C, the time limit of `control` or a lost cluster ends the batch early
        with the answers so far. The jobs' own clocks run out a little before that time limit.
        """
        deadline = time.time() + control.seconds_for_jobs
        is_serial = not self._is_cluster and (len(jobs) <= 1 or self._count == 1)
        if is_serial and not self._timeout:
            arrivals = _run_here(work, jobs, control, deadline, shared)
        else:
            arrivals = self._run_in_pool(work, jobs, control, deadline, shared)
        answers = {}
        stop = None
        try:
            with closing(arrivals):
                for number, answer in arrivals:
                    answers[number] = answer
                    if on_answer:
                        on_answer(number, answer)
            control.check()
            if time.time() > deadline:
                raise StoppedError("time limit")
        except StoppedError as error:
            stop = error
        return Batch(dict(sorted(answers.items())), stop)

    def _run_in_pool(
        self,
        work: Work,
        jobs: Sequence[Any],
        control: Control,
        deadline: float,
        shared: Shared | None,
    ) -> Generator[tuple[int, Any], None, None]:
        """Run jobs on other processes, and yield each one's position and answer as it ends."""
        pool = self._opened_pool()
        waiting = deque(enumerate(jobs))
        running: dict[Future[bytes], tuple[int, float]] = {}
        try:
            while waiting or running:
                control.check()
                pool.check(control)
                while waiting and len(running) < pool.capacity:
                    number, job = waiting.popleft()
                    future = pool.submit(_encode_request(work, job, deadline, shared))
                    running[future] = number, time.monotonic()
                # The workers of a cluster may be threads of this very process.
                with RUN_LOCK.released() if self._is_cluster else nullcontext():
                    wait(running, timeout=_POLL_SECONDS, return_when=FIRST_COMPLETED)
                yield from self._collect(pool, running, control)
        finally:
            for future in running:
                pool.release(future)

    def _opened_pool(self) -> "Cluster | LocalProcesses":
        """Return the cluster, or else the pool of local processes, which is made on first use."""
        if self._pool is None:
            from netcap_pyomo.parallel.processes import LocalProcesses

            self._pool = LocalProcesses(self._count, _usable_cores())
        return self._pool

    def _collect(
        self,
        pool: "Cluster | LocalProcesses",
        running: dict[Future[bytes], tuple[int, float]],
        control: Control,
    ) -> Iterator[tuple[int, Any]]:
        """Take the jobs that have ended or timed out from `running`, and yield their answers."""
        for future, (number, started) in list(running.items()):
            if future.cancelled():
                continue  # The scheduler is lost, as the pool's next check will say.
            if future.done():
                if future.exception():
                    pool.check(control)  # It is not the job's fault if the cluster is lost.
                answer = _decode_answer(future)
            elif self._timeout and time.monotonic() - started > self._timeout:
                answer = SolverError(
                    f"It gave no answer within {self._timeout:g} s, and was ended."
                )
                answer.status = "timed out"
            else:
                continue
            del running[future]
            pool.release(future)
            yield number, answer


def _run_here(
    work: Work, jobs: Sequence[Any], control: Control, deadline: float, shared: Shared | None
) -> Generator[tuple[int, Any], None, None]:
    """Run jobs one after another in this process, and yield each one's position and answer."""
    for number, job in enumerate(jobs):
        control.check()
        yield number, execute(work, job, deadline, shared.local if shared else None)


def _encode_request(work: Work, job: Any, deadline: float, shared: Shared | None) -> bytes:
    """Pickle a job for a worker, or raise InputError if a user's function cannot be pickled."""
    try:
        if shared:
            return encode(Request(work, job, deadline, shared.key, shared.encoded_build))
        return encode(Request(work, job, deadline))
    except Exception as error:  # Pickling runs the objects' own code, which can raise anything.
        raise InputError(
            f"The model cannot be sent to other processes ({error}). Give it as a file, or use "
            "one worker and no scheduler."
        ) from None


def _decode_answer(future: Future[bytes]) -> Any:
    """Return the answer of a job that has ended, or a SolverError if its worker died."""
    if failure := future.exception():
        cause = str(failure).partition("\n")[0]
        return SolverError(f"Its worker process died: {cause}")
    try:
        return decode(future.result())
    except Exception as error:
        return SolverError(
            f"Its answer cannot be read ({type(error).__name__}: {error}). Install the same "
            "versions of netcap_pyomo and its libraries on every worker."
        )


def _usable_cores() -> int:
    """Count the cores that this process may use, allowing for a container's quota."""
    import loky  # Most runs start no process, and need not wait for this import.

    return int(loky.cpu_count())

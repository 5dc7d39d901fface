"""Worker processes on this machine, each of which takes jobs and returns answers through pipes.

The processes share nothing but those pipes with the caller. So one can be killed at any moment
without harming another, and without leaving a semaphore behind as a `multiprocessing` pool does.
"""

import logging
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import psutil

from netcap_pyomo.control import Control, log
from netcap_pyomo.parallel.execution import Worker
from netcap_pyomo.parallel.messages import receive, send

_PROGRAM = f"import sys; sys.path[:] = sys.argv[2:]; from {__name__} import serve; serve()"
"""What a worker process runs. Its arguments are the caller's process id and import path."""
_READY = b"netcap worker ready\n"
"""A worker's output before this line, as from a site's start-up script, is not an answer."""
_EXIT_SECONDS = 5.0
_WATCH_SECONDS = 0.5


class LocalProcesses:
    """A pool of up to `count` worker processes, started as needed, that share `cores` evenly."""

    def __init__(self, count: int, cores: int) -> None:
        self.capacity = count
        threads = {"NUMBA_NUM_THREADS": str(max(1, cores // count)), "OPENBLAS_NUM_THREADS": "1"}
        self._environment = dict(os.environ)
        for name, share in threads.items():
            self._environment[name] = os.environ.get(name) or share
        self._messengers = ThreadPoolExecutor(count)
        self._idle: list[_Process] = []
        self._busy: dict[Future[bytes], _Process] = {}

    def submit(self, message: bytes) -> Future[bytes]:
        """Hand an encoded request to an idle or a new process, and return its future answer."""
        process = self._idle.pop() if self._idle else _Process(self._environment)
        future = self._messengers.submit(process.exchange, message)
        self._busy[future] = process
        return future

    def release(self, future: Future[bytes]) -> None:
        """Keep a job's process for the next job if it answered, and kill it otherwise."""
        process = self._busy.pop(future)
        if future.done() and not future.exception():
            self._idle.append(process)
        else:
            process.kill()

    def check(self, control: Control) -> None:
        """Do nothing: unlike a cluster, a local pool cannot be lost as a whole."""

    def close(self) -> None:
        """End every process: busy ones at once, and idle ones after they have tidied up."""
        for process in self._busy.values():
            process.kill()
        for process in self._idle:
            process.ask_to_exit()
        for process in self._idle:
            process.wait_for_exit()
        self._messengers.shutdown(wait=False)


class _Process:
    """The caller's handle on one worker process.

    The process starts in a process group of its own, so that the terminal's Ctrl-C never reaches
    it, not even while it is importing.
    """

    def __init__(self, environment: dict[str, str]) -> None:
        own_group: dict[str, Any] = {"process_group": 0}
        if sys.platform == "win32":
            own_group = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
        self._popen: Any = subprocess.Popen(
            [sys.executable, "-c", _PROGRAM, str(os.getpid()), *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=environment,
            **own_group,
        )
        self._is_ready = False

    def exchange(self, message: bytes) -> bytes:
        """Send a request and wait for its answer. Raises ChildProcessError if the worker dies."""
        try:
            if not self._is_ready:
                self._is_ready = any(line.endswith(_READY) for line in self._popen.stdout)
            send(self._popen.stdin, message)
            return receive(self._popen.stdout)
        except (EOFError, OSError, ValueError):
            self.ask_to_exit()
            self.wait_for_exit()
            raise ChildProcessError(
                f"it ended with exit code {self._popen.returncode}. If memory ran out, use fewer "
                "workers."
            ) from None

    def kill(self) -> None:
        """End the process at once, with any solver programs that it has started."""
        if self._popen.poll() is None:
            with suppress(psutil.Error):
                descendants = psutil.Process(self._popen.pid).children(recursive=True)
                self._popen.kill()
                for descendant in descendants:
                    with suppress(psutil.Error):
                        descendant.kill()
            self._popen.kill()
        self._popen.wait()

    def ask_to_exit(self) -> None:
        """Close the pipe of requests, which an idle worker takes as the signal to exit."""
        with suppress(OSError):
            self._popen.stdin.close()

    def wait_for_exit(self) -> None:
        """Wait a few seconds for the process to exit, and kill it if it does not."""
        try:
            self._popen.wait(_EXIT_SECONDS)
        except subprocess.TimeoutExpired:
            self.kill()
        self._popen.stdout.close()


def serve() -> None:
    """Be a worker process: answer requests from standard input until the caller closes it."""
    requests = os.fdopen(os.dup(0), "rb")
    answers = os.fdopen(os.dup(1), "wb")
    # From here, model files and solvers that read or print cannot disturb the two pipes.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    log.setLevel(logging.ERROR)  # The caller reports the notices.
    threading.Thread(target=_exit_with_caller, args=(int(sys.argv[1]),), daemon=True).start()
    worker = Worker()
    with suppress(EOFError, BrokenPipeError), requests, answers:
        answers.write(_READY)
        answers.flush()
        while True:
            send(answers, worker.answer(receive(requests)))


def _exit_with_caller(caller: int) -> None:
    """Wait until the process with this id has ended, and then end this process too."""
    with suppress(psutil.NoSuchProcess):
        while psutil.Process(caller).status() != psutil.STATUS_ZOMBIE:
            time.sleep(_WATCH_SECONDS)
    os._exit(1)

"""Find the executable of an external solver, and run it as a subprocess that can be stopped."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from netcap_pyomo.errors import SolverSetupError

_INSTALL = {
    "ipopt": 'To get it, run `pip install ".[idaes]"` in the checkout and then '
    "`idaes get-extensions`, or `conda install -c conda-forge ipopt`. ",
    "pounce": "To get it, run `pip install pounce-solver`. ",
}
_VERSION_SECONDS = 30
_POLL_SECONDS = 0.02
_MOST_CHARACTERS = 800


class FinishedRun(NamedTuple):
    """The exit code of an external program, and all that it printed."""

    code: int | None
    """None if the program was stopped."""
    log: str

    @property
    def description(self) -> str:
        """Describe how a program ended for an error message, by its exit code and its output.

        Of a long output the start and the end are kept, since programs give the cause at either.
        """
        text = "\n".join(filter(str.strip, self.log.splitlines()))
        if not text:
            return f"it ended with code {self.code}, and wrote nothing"
        if len(text) > 2 * _MOST_CHARACTERS:
            text = f"{text[:_MOST_CHARACTERS]}\n[...]\n{text[-_MOST_CHARACTERS:]}"
        return f"it ended with code {self.code}, and wrote:\n{text}"


def find_executable(name: str) -> str:
    """Return the absolute path of a solver's program, or raise SolverSetupError if there is none.

    It looks on PATH, beside this Python, and where `idaes get-extensions` installs.
    """
    folders = [os.environ.get("PATH", ""), str(Path(sys.executable).parent)]
    if data := os.environ.get("IDAES_DATA"):
        folders.append(str(Path(data, "bin")))
    folders.append(str(Path.home() / ".idaes" / "bin"))
    if local := os.environ.get("LOCALAPPDATA"):
        folders.append(str(Path(local, "idaes", "bin")))
    if found := shutil.which(name, path=os.pathsep.join(folders)):
        return str(Path(found).absolute())
    raise SolverSetupError(
        f"No '{name}' executable is on PATH or in IDAES's folder. "
        f"{_INSTALL.get(Path(name).stem, '')}To use another, set nlp.executable in a profile."
    )


def reported_name(path: str) -> str:
    """Ask a solver's program for its name and version, by running it with `-v`.

    That name need not be the name of its file. Raises SolverSetupError if the program does not run.
    """
    deadline = time.monotonic() + _VERSION_SECONDS
    finished = run([path, "-v"], lambda: time.monotonic() > deadline)
    if finished.code is None:
        raise _does_not_run(path, f"it gave no version within {_VERSION_SECONDS} s")
    if finished.code:
        raise _does_not_run(path, finished.description)
    lines = finished.log.strip().splitlines()
    return f"{lines[0] if lines else Path(path).name} (executable)"


def run(
    command: list[str], stop: Callable[[], object], cwd: str | None = None, show: bool = False
) -> FinishedRun:
    """Run a command until it ends or `stop` returns true, and return its exit code and output.

    If it is stopped, it is killed and the code is None. With `show`, the output is also printed as
    it comes. Ctrl-C reaches the program only through `stop`. Raises SolverSetupError if it cannot
    start.
    """
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        path = Path(folder, "log")
        log = ""
        with path.open("wb") as writer, path.open(errors="replace") as reader:
            try:
                process = subprocess.Popen(
                    command,
                    cwd=cwd,
                    stdin=subprocess.DEVNULL,
                    stdout=writer,
                    stderr=writer,
                    start_new_session=True,
                )
            except OSError as error:
                raise _does_not_run(command[0], str(error)) from None
            try:
                while True:
                    with suppress(subprocess.TimeoutExpired):
                        process.wait(_POLL_SECONDS)
                    more = reader.read()
                    log += more
                    if show:
                        print(more, end="", flush=True)
                    if process.returncode is not None or stop():
                        return FinishedRun(process.returncode, log)
            finally:
                process.kill()
                process.wait()


def _does_not_run(path: str, cause: str) -> SolverSetupError:
    """Make the error for a solver's program that exists but cannot be run."""
    return SolverSetupError(
        f"{path} does not run: {cause}\nInstall any library that it lacks, or reinstall it. "
        "To use another, set nlp.executable in a profile."
    )

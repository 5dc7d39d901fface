"""What all commands share: showing progress and notices, saving, and errors as exit codes."""

import ctypes
import json
import logging
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import typer
from rich.console import Console
from rich.text import Text

from netcap_pyomo.cli.startup import import_pyomo_lightly
from netcap_pyomo.control import Progress, log
from netcap_pyomo.errors import NetcapError, StoppedError

if TYPE_CHECKING:
    from netcap_pyomo.case import Case
    from netcap_pyomo.results import Result

_EXIT_STOPPED = StoppedError.exit_code
_EXIT_NO_AGREEMENT = 5


@dataclass(frozen=True)
class Output:
    """Runs a command's work, and prints and saves the result as --out, --json and --quiet ask."""

    folder: Path | None = None
    as_json: bool = False
    quiet: bool = False

    def run(self, work: Callable[[Progress | None], "Result"]) -> None:
        """Do a command's work, print and save its result, and exit with the matching code."""
        with self.session() as progress:
            import_pyomo_lightly()
            result = work(progress)
        from netcap_pyomo.cli.printing import print_result

        try:
            if self.as_json:
                typer.echo(result.to_json())
            else:
                print_result(result, self.folder)
        finally:  # A reader that stops early, as `head` does, must not cost the result.
            self._save(result)
        if self.folder and not self.as_json:
            page = self.folder / "report.html"
            advice = f"; open {page}" if page.exists() else ""
            typer.echo(f"Saved in {self.folder}{advice}")
        if result.status == "stopped":
            raise typer.Exit(_EXIT_STOPPED)
        if result.summary.get("verdict", "agree") != "agree":
            raise typer.Exit(_EXIT_NO_AGREEMENT)

    def _save(self, result: "Result") -> None:
        """Save the result in the --out folder, if one was given."""
        if self.folder:
            with Output(quiet=self.quiet).session() as progress:
                from netcap_pyomo.report import save_result

                if progress:
                    progress(f"writing {self.folder}")
                save_result(result, self.folder)

    def case(
        self, name: str, assignments: list[str] | None, *also_read: str | Path | None
    ) -> "Case":
        """Load a case with its --set overrides, and check before solving that --out is usable.

        `also_read` names further input files, which the results must not replace.
        """
        from netcap_pyomo.io import load_case, parse_overrides
        from netcap_pyomo.results.folder import check_target

        case = load_case(name, parse_overrides(assignments or ()))
        if self.folder:
            check_target(self.folder, [*case.inputs, *(str(path) for path in also_read if path)])
        return case

    @contextmanager
    def session(self) -> Iterator[Progress | None]:
        """Show notices and progress on standard error, and turn our errors into exit codes.

        Yields the function that shows a line of progress, or None if none is to be shown.
        """
        console = Console(stderr=True, highlight=False)
        handler = _Notices(None if self.quiet else console)
        live = console.status("starting") if console.is_terminal and not self.quiet else None
        log.addHandler(handler)
        log.propagate = False
        try:
            with _stdout_to_stderr(), live or nullcontext():
                yield (lambda line: live.update(Text(line))) if live else None
        except (NetcapError, KeyboardInterrupt, MemoryError) as caught:
            error = _as_netcap_error(caught)
            typer.echo(f"Error: {error}", err=True)
            if self.as_json:
                facts = {"format": 1, "status": error.status, "seconds": None, "error": str(error)}
                typer.echo(json.dumps({**facts, **error.details}, indent=2))
            raise typer.Exit(error.exit_code) from None
        finally:
            log.removeHandler(handler)
            log.propagate = True


def _as_netcap_error(error: BaseException) -> NetcapError:
    """Return the error to show the user for one of ours, for Ctrl-C, or for a lack of memory."""
    if isinstance(error, StoppedError | KeyboardInterrupt):
        return StoppedError(f"Stopped ({str(error) or 'interrupted'}) before there was an answer.")
    if isinstance(error, NetcapError):
        return error
    return NetcapError(
        "Out of memory. Close other programs, or use fewer zones. Evans's algorithm needs far less "
        "than IPOPT; docs/solvers.md says which models it takes."
    )


class _Notices(logging.Handler):
    """A log handler that prints each distinct message once as a notice, if it has a console."""

    def __init__(self, console: Console | None) -> None:
        super().__init__()
        self._console = console
        self._seen: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage()
        if self._console and text not in self._seen:
            self._seen.add(text)
            self._console.print(Text.assemble(("Notice: ", "yellow"), text), soft_wrap=True)


@contextmanager
def _stdout_to_stderr() -> Iterator[None]:
    """Send standard output to standard error within the block, even that of solvers in C.

    Standard output is reserved for the result.
    """
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        with suppress(OSError, TypeError):
            ctypes.CDLL(None).fflush(None)
        os.dup2(saved, 1)
        os.close(saved)

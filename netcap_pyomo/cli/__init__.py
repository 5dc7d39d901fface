"""The `netcap` command: parse, call the library, print. Solvers load only when they are used."""

import atexit
import gc
import sys

import typer

from netcap_pyomo import __version__
from netcap_pyomo.cli import solving, studying, tools
from netcap_pyomo.cli.options import Version

app = typer.Typer(
    name="netcap",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


@app.callback(invoke_without_command=True)
def netcap(version: Version = False) -> None:
    """How many trips can a city's roads and parking carry? Start with `netcap solve town`."""
    if version:
        typer.echo(f"netcap_pyomo {__version__}")
        raise typer.Exit


for _command in (
    *(solving.solve, solving.certify, solving.assign, solving.reserve, solving.optimize),
    *(studying.validate, studying.compare, studying.scenarios),
    *(tools.report, tools.export, tools.init, tools.examples, tools.doctor),
):
    app.command()(_command)


def main() -> None:
    """Run the `netcap` command with the arguments of this process."""
    # The libraries make many long-lived objects; collecting them takes a fifth of a short run.
    gc.set_threshold(1_000_000, 10, 10)
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    app()

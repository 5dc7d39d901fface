"""The commands that start a case, write files, and list what is installed."""

import json as json_text
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option, echo

import netcap_pyomo as netcap
from netcap_pyomo.cli import options as o
from netcap_pyomo.cli.session import Output
from netcap_pyomo.examples import EXAMPLES, INSTANCES, STUDIES
from netcap_pyomo.resources import SOLVERS, VARIANTS


def report(
    folder: Annotated[Path, Argument(metavar="DIR", help="A folder that --out wrote.")],
) -> None:
    """Write report.html from a result folder."""
    with Output().session():
        page = netcap.write_report(folder)
    echo(f"Wrote {page}")


def export(
    case: o.CaseName,
    out: Annotated[
        Path | None, Option("--out", "-o", metavar="FILE", help="Ends in .nl, .lp or .gms.")
    ] = None,
    level: Annotated[
        str | None, Option(help="lower, upper, lp or mpec (default: lp for .lp, else lower).")
    ] = None,
    paths: Annotated[
        str | None,
        Option(help="The paths that the MPEC holds: all or used (default: all, if they are few)."),
    ] = None,
    productions: o.Productions = None,
    solver: o.Solver = None,
    model: o.Model = None,
    set_: o.Set = None,
) -> None:
    """Write a Pyomo model for another solver, at the equilibrium of the given productions."""
    output = Output()
    path = out or Path(f"{level or 'lower'}.{'lp' if level == 'lp' else 'nl'}")
    with output.session():
        loaded = output.case(case, set_)
        netcap.export(loaded, path, level, productions, solver=solver, model=model, paths=paths)
    echo(f"Wrote {path}")


def init(
    folder: Annotated[Path, Argument(metavar="DIR", help="Where the new case goes.")],
    network: Annotated[
        str | None, Option(metavar="FILE", help="A TNTP file, link table or GMNS folder.")
    ] = None,
    demand: Annotated[
        list[str] | None,
        Option(metavar="FILE", help="TNTP trips, a table or OMX. Repeat it for each class."),
    ] = None,
    nodes: Annotated[str | None, Option(metavar="FILE", help="Coordinates, for the map.")] = None,
    set_: o.Set = None,
) -> None:
    """Create a case folder, with copies of the model files and profiles to edit."""
    with Output().session() as progress:
        from netcap_pyomo.io import parse_overrides
        from netcap_pyomo.runs.scaffold import start_case

        given = {"network.path": network, "network.nodes": nodes}
        advice = start_case(folder, given, demand or [], parse_overrides(set_ or ()), progress)
    echo("\n".join(advice))


def examples(json: o.Json = False) -> None:
    """List the bundled cases, studies, model variants and solver profiles."""
    import tomllib

    listing = {
        "cases": EXAMPLES,
        "suite": {
            name: path.read_text("utf-8").partition("\n")[0].strip("# .")
            for name, path in INSTANCES.items()
        },
        "studies": STUDIES,
        "variants": {
            path.stem: path.read_text("utf-8").partition("\n")[0].strip('".')
            for path in sorted(VARIANTS.glob("*.py"))
        },
        "profiles": {
            path.stem: tomllib.loads(path.read_text("utf-8")).get("description", "")
            for path in sorted(SOLVERS.glob("*.toml"))
        },
    }
    if json:
        echo(json_text.dumps({"format": 1, "status": "done", **listing}, indent=2))
        return
    usages = ["solve NAME", "compare suite", "scenarios NAME"]
    usages += ["solve CASE --model NAME", "solve CASE --solver NAME"]
    for (kind, entries), usage in zip(listing.items(), usages, strict=True):
        echo(f"{kind.capitalize()} (netcap {usage})")
        echo("".join(f"  {name:<28}{text}\n" for name, text in entries.items()))


def doctor(json: o.Json = False) -> None:
    """Try a tiny solve with every profile, and say how to get the missing solvers."""
    with Output(as_json=json).session() as progress:
        from netcap_pyomo.runs.doctor import check_profiles

        checks = check_profiles(progress)
    if json:
        rows = [check._asdict() for check in checks]
        echo(json_text.dumps({"format": 1, "status": "done", "profiles": rows}, indent=2))
    else:
        for check in checks:
            echo(f"{'ok' if check.works else 'not ready':<11}{check.profile:<24}{check.detail}")
    if not checks[0].works:
        raise Exit(netcap.SolverError.exit_code)

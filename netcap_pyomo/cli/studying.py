"""The commands that make several runs."""

from typing import Annotated

from typer import Argument, Option

import netcap_pyomo as netcap
from netcap_pyomo.cli import options as o
from netcap_pyomo.cli.session import Output
from netcap_pyomo.control import Progress
from netcap_pyomo.examples import with_suite


def validate(
    case: o.CaseName,
    solver: Annotated[
        str | None, Option(metavar="PROFILE", help="The profile of the main search (SAB).")
    ] = None,
    mpec_solver: Annotated[
        str, Option(metavar="PROFILE", help="The profile for the MPEC.")
    ] = "mpec-ipopt",
    model: o.Model = None,
    set_: o.Set = None,
    time_limit: o.TimeLimit = None,
    out: o.Out = None,
    json: o.Json = False,
    quiet: o.Quiet = False,
) -> None:
    """Check the capacity by a second method (the MPEC), finite differences and a bound."""
    output = Output(out, json, quiet)
    output.run(
        lambda progress: netcap.validate(
            output.case(case, set_, solver, mpec_solver, *model or ()),
            solver=solver,
            mpec_solver=mpec_solver,
            model=model,
            time_limit=time_limit,
            progress=progress,
        )
    )


def compare(
    cases: Annotated[
        list[str], Argument(metavar="CASE...", help="Case files, bundled examples, or `suite`.")
    ],
    solver: Annotated[
        list[str] | None,
        Option(
            metavar="PROFILE",
            help="A profile to compare. Repeatable (default: sab-ipopt, sab-evans, mpec-ipopt).",
        ),
    ] = None,
    repeats: Annotated[int, Option(metavar="N", help="Runs of each case and profile.")] = 1,
    model: o.Model = None,
    set_: o.Set = None,
    time_limit: Annotated[float, Option(metavar="S", help="Seconds for each run.")] = 600.0,
    workers: Annotated[int, Option(metavar="N", help="How many runs to make at a time.")] = 1,
    scheduler: o.Scheduler = None,
    out: o.ResumedOut = None,
    json: o.Json = False,
    quiet: o.Quiet = False,
) -> None:
    """Run several solver profiles or method files side by side."""
    output = Output(out, json, quiet)
    output.run(
        lambda progress: netcap.compare(
            [output.case(case, set_, *solver or (), *model or ()) for case in with_suite(cases)],
            solver,
            repeats=repeats,
            model=model,
            time_limit=time_limit,
            out=out,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
        )
    )


def scenarios(
    study: Annotated[str, Argument(metavar="STUDY", help="A study file, or a bundled study.")],
    solver: o.Solver = None,
    set_: o.Set = None,
    time_limit: Annotated[
        float | None, Option(metavar="S", help="Seconds for each run (default: the study's).")
    ] = None,
    workers: o.WorkerCount = None,
    scheduler: o.Scheduler = None,
    out: o.ResumedOut = None,
    json: o.Json = False,
    quiet: o.Quiet = False,
) -> None:
    """Solve the variations of a case that a study file lists, and compare them."""

    def work(progress: Progress | None) -> "netcap.Result":
        from netcap_pyomo.io import parse_overrides

        return netcap.scenarios(
            study,
            out=out,
            overrides=parse_overrides(set_ or ()),
            solver=solver,
            time_limit=time_limit,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
        )

    Output(out, json, quiet).run(work)

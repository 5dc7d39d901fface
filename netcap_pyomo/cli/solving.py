"""The commands that make one run."""

from typing import Annotated

from typer import Option

import netcap_pyomo as netcap
from netcap_pyomo.cli import options as o
from netcap_pyomo.cli.session import Output


def solve(
    case: o.CaseName,
    solver: o.Solver = None,
    model: o.Model = None,
    set_: o.Set = None,
    starts: o.Starts = 1,
    seed: o.Seed = 0,
    time_limit: o.TimeLimit = None,
    recheck: Annotated[
        int,
        Option(
            metavar="N", help="Check the N largest gains by enlarging each limit and solving again."
        ),
    ] = 3,
    workers: o.WorkerCount = None,
    scheduler: o.Scheduler = None,
    out: o.Out = None,
    json: o.Json = False,
    quiet: o.Quiet = False,
) -> None:
    """Find the capacity, and the links and car parks that limit it."""
    output = Output(out, json, quiet)
    output.run(
        lambda progress: netcap.solve(
            output.case(case, set_, solver, *model or ()),
            solver=solver,
            model=model,
            starts=starts,
            seed=seed,
            time_limit=time_limit,
            recheck=recheck,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
        )
    )


def certify(
    case: o.CaseName,
    gap: Annotated[
        float,
        Option(metavar="G", help="Stop when the upper bound is within this share of the capacity."),
    ] = 1e-4,
    solver: o.Solver = None,
    model: o.Model = None,
    set_: o.Set = None,
    starts: o.Starts = 1,
    seed: o.Seed = 0,
    time_limit: Annotated[
        float | None, Option(metavar="S", help="Stop after S seconds with the bound so far.")
    ] = None,
    workers: Annotated[
        int | None, Option(metavar="N", help="The cores to use (default: all).")
    ] = None,
    out: o.Out = None,
    json: o.Json = False,
    quiet: o.Quiet = False,
) -> None:
    """Find the capacity, and prove an upper bound on it."""
    output = Output(out, json, quiet)
    output.run(
        lambda progress: netcap.certify(
            output.case(case, set_, solver, *model or ()),
            gap=gap,
            solver=solver,
            model=model,
            starts=starts,
            seed=seed,
            time_limit=time_limit,
            workers=workers,
            progress=progress,
        )
    )


def assign(
    case: o.CaseName,
    productions: o.Productions = None,
    gap: Annotated[
        float | None, Option(metavar="G", help="The relative gap to reach (default 1e-12).")
    ] = None,
    solver: o.Solver = None,
    model: o.Model = None,
    set_: o.Set = None,
    time_limit: Annotated[
        float | None, Option(metavar="S", help="Give up after S seconds.")
    ] = None,
    out: o.Out = None,
    json: o.Json = False,
    quiet: o.Quiet = False,
) -> None:
    """Find the traffic equilibrium of today's trips, and of any added ones."""
    output = Output(out, json, quiet)
    output.run(
        lambda progress: netcap.assign(
            output.case(case, set_, productions, solver, *model or ()),
            productions,
            gap=gap,
            solver=solver,
            model=model,
            time_limit=time_limit,
            progress=progress,
        )
    )


def reserve(
    case: o.CaseName,
    solver: o.Solver = None,
    model: o.Model = None,
    set_: o.Set = None,
    time_limit: o.TimeLimit = None,
    out: o.Out = None,
    json: o.Json = False,
    quiet: o.Quiet = False,
) -> None:
    """Find the largest multiple of today's trips that meets every limit."""
    output = Output(out, json, quiet)
    output.run(
        lambda progress: netcap.reserve(
            output.case(case, set_, solver, *model or ()),
            solver=solver,
            model=model,
            time_limit=time_limit,
            progress=progress,
        )
    )


def optimize(
    case: o.CaseName,
    price_range: Annotated[
        tuple[float, float] | None,
        Option(metavar="LOW HIGH", help="Choose parking prices in this range."),
    ] = None,
    extra_spaces: Annotated[
        float | None, Option(metavar="N", help="Add up to N parking spaces in total.")
    ] = None,
    zone: Annotated[
        list[str] | None, Option(metavar="ID", help="Change only this zone's parking. Repeatable.")
    ] = None,
    projects: Annotated[
        str | None,
        Option(metavar="TABLE", help="The projects to choose from: a table, or an example's name."),
    ] = None,
    budget: Annotated[
        float | None, Option(metavar="B", help="The most that the projects may cost.")
    ] = None,
    solver: o.Solver = None,
    model: o.Model = None,
    set_: o.Set = None,
    starts: o.Starts = 1,
    seed: o.Seed = 0,
    time_limit: o.TimeLimit = None,
    workers: o.WorkerCount = None,
    scheduler: o.Scheduler = None,
    out: o.Out = None,
    json: o.Json = False,
    quiet: o.Quiet = False,
) -> None:
    """Find the parking prices, extra spaces or projects that carry the most trips."""
    output = Output(out, json, quiet)
    output.run(
        lambda progress: netcap.optimize(
            output.case(case, set_, solver, *model or ()),
            price_range=price_range,
            extra_spaces=extra_spaces,
            zones=zone,
            projects=projects,
            budget=budget,
            solver=solver,
            model=model,
            starts=starts,
            seed=seed,
            time_limit=time_limit,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
        )
    )

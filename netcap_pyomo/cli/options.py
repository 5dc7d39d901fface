"""The arguments that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

CaseName = Annotated[
    str, Argument(metavar="CASE", help="A case file, or the name of a bundled example.")
]
Solver = Annotated[
    str | None,
    Option(
        metavar="PROFILE",
        help="auto (default), another profile from `netcap examples`, or a .toml or .py file.",
    ),
]
Model = Annotated[
    list[str] | None,
    Option(
        metavar="FILE", help="A model file (Python, which is run) or a bundled variant. Repeatable."
    ),
]
Set = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Override a key of the case file. Repeatable."),
]
Productions = Annotated[
    Path | None, Option(metavar="TABLE", help="Trips added at each origin zone (default: none).")
]
Starts = Annotated[int, Option(metavar="N", help="Search from N starting points; keep the best.")]
Seed = Annotated[int, Option(metavar="N", help="The seed of the random starting points.")]
TimeLimit = Annotated[
    float | None, Option(metavar="S", help="Stop after S seconds with the best feasible point.")
]
WorkerCount = Annotated[
    int | None, Option("--workers", metavar="N", help="Worker processes (default: one per core).")
]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Run on the Dask cluster at this address.")
]
Out = Annotated[
    Path | None, Option(metavar="DIR", help="Write the tables, a record and report.html here.")
]
ResumedOut = Annotated[
    Path | None,
    Option(metavar="DIR", help="Save each run here as it ends, and reuse the runs already here."),
]
Json = Annotated[bool, Option("--json", help="Print one JSON object and nothing else.")]
Quiet = Annotated[bool, Option("--quiet", "-q", help="Print no progress and no notices.")]
Version = Annotated[bool, Option("--version", help="Print the version.", is_eager=True)]

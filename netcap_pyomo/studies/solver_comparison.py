"""Compares solver profiles on a set of cases, and ranks them against the best known answers."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import product
from pathlib import Path

from netcap_pyomo.capacity.interface import VERIFIED
from netcap_pyomo.case import Case
from netcap_pyomo.control import Control, Progress
from netcap_pyomo.errors import InputError
from netcap_pyomo.examples import with_suite
from netcap_pyomo.formulation import ModelSource
from netcap_pyomo.parallel import Workers
from netcap_pyomo.profiles import load_profile
from netcap_pyomo.results import Result
from netcap_pyomo.results.folder import check_target
from netcap_pyomo.runs.network_capacity import Starts
from netcap_pyomo.runs.setup import CaseSource, Setup, SolverSource
from netcap_pyomo.studies.collection import Outcome, outcome_row, study_result
from netcap_pyomo.studies.jobs import Job, run_jobs
from netcap_pyomo.studies.ranking import Row, add_gaps, add_ratios, ranking, recorded_best

DEFAULT_SOLVERS = ("sab-ipopt", "sab-evans", "mpec-ipopt")
_COLUMNS = ("capacity", "peak_utilization", "relative_gap", "iterations", "lower_level_solver")
_PHASES = ("build", "lower_level", "sensitivity", "lp", "mpec")
_GRACE_FACTOR = 1.2
_GRACE_SECONDS = 20.0
"""A local run is killed after its time limit times that factor, plus these seconds."""


def compare(
    cases: CaseSource | Iterable[CaseSource],
    solvers: Iterable[SolverSource] | None = None,
    *,
    repeats: int = 1,
    model: ModelSource = None,
    time_limit: float = 600.0,
    out: str | Path | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Result:
    """Solve each case with each solver profile, and compare the answers, work and times.

    A solver that is missing, fails or hangs is a row of the comparison.
    `time_limit` is for each run. A local one that has not stopped soon after it is ended. Runs go
    one at a time unless there are more `workers`, so that their times compare. With `out`, each
    run is saved under it as it ends, and a later call resumes from there.
    """
    if repeats < 1 or not time_limit >= 0:
        raise InputError("There must be at least one repeat, and a time limit of 0 or more.")
    sources = with_suite([cases] if isinstance(cases, Case | str | Path) else cases)
    named = [solvers] if isinstance(solvers, str | Path) else list(solvers or DEFAULT_SOLVERS)
    loaded = [load_profile(name) for name in named]
    setups = [Setup.of(source, None, model).noting(*named) for source in sources]
    profiles = dict(zip(_distinct([profile.name for profile in loaded]), loaded, strict=True))
    bases = dict(zip(_distinct([base.case.name for base in setups]), setups, strict=True))
    jobs = {}
    labels = {}
    for repeat, case, solver in product(range(1, repeats + 1), bases, profiles):
        name = f"{case} / {solver}" + (f" / {repeat}" if repeats > 1 else "")
        setup = replace(bases[case], profile=profiles[solver])
        jobs[name] = Job(setup, "solve", Starts(seed=repeat - 1), time_limit, recheck=0)
        labels[name] = {"case": case, "solver": solver, "repeat": repeat}
    inputs = {file: digest for job in jobs.values() for file, digest in job.setup.inputs.items()}
    folder = None if out is None else Path(out)
    if folder:
        check_target(folder, inputs, ("summary.json", "comparison.csv", "report.html"))

    timeout = None if scheduler else _GRACE_FACTOR * time_limit + _GRACE_SECONDS
    with Control(progress=progress) as control:
        with Workers(1 if workers is None else workers, scheduler, timeout) as pool:
            outcomes, reused = run_jobs(jobs, folder, pool, control)
        rows = [_row(name, run, labels[name]) for name, run in outcomes.items()]
        for case, base in bases.items():
            case_rows = [row for row in rows if row["case"] == case]
            add_gaps(case_rows, recorded_best(base))
            for repeat in range(1, repeats + 1):
                add_ratios([row for row in case_rows if row["repeat"] == repeat])
        more = {"reused": reused, "ranking": ranking(rows)}
        return study_result("compare", "Solver comparison", control, rows, outcomes, inputs, **more)


def _distinct(names: list[str]) -> list[str]:
    """Make the names unique, by adding its position in the list to each one that is repeated."""
    return [f"{name} ({k + 1})" if name in names[:k] else name for k, name in enumerate(names)]


def _row(name: str, run: Outcome, labels: Row) -> Row:
    """Return one run's row of the solver comparison, with its feasibility, work and times."""
    row = {**outcome_row(name, run, _COLUMNS), **labels, "feasible": False}
    if isinstance(run, Result):
        row["feasible"] = run.peak_utilization <= 1 + VERIFIED
        row["error"] = run.stop_reason
        row |= {f"seconds_{phase}": run.seconds_by_phase.get(phase, 0.0) for phase in _PHASES}
        row |= {key: run.work.get(key, 0) for key in ("lower_level_solves", "nlp_iterations")}
        row["equilibria"] = run.work["search_equilibria"]
    return row

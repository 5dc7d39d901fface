"""Runs the scenarios and sweeps of a study file, and compares each with the first."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from netcap_pyomo.case.overrides import flatten
from netcap_pyomo.control import Control, Progress, check_time_limit
from netcap_pyomo.errors import InputError
from netcap_pyomo.io import load_case
from netcap_pyomo.parallel import Workers
from netcap_pyomo.results import Result
from netcap_pyomo.results.folder import check_target
from netcap_pyomo.runs.network_capacity import Starts, open_problem
from netcap_pyomo.runs.setup import Setup, SolverSource, hashes
from netcap_pyomo.studies.collection import outcome_row, study_result
from netcap_pyomo.studies.jobs import Job, run_jobs
from netcap_pyomo.studies.policy import policy_of
from netcap_pyomo.studies.study_file import Plan, read_study

_COLUMNS = ("capacity", "fixed_trips", "variable_trips", "multiplier", "peak_utilization")


def scenarios(
    study: str | Path,
    *,
    out: str | Path | None = None,
    overrides: Mapping[str, Any] | None = None,
    solver: SolverSource = None,
    time_limit: float | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Result:
    """Run a study file or a bundled study. A run that fails is a row of the comparison.

    With `out`, each run is saved under it as it ends, and a later call resumes from there.
    `overrides` change the base case, and `solver` replaces the study's profiles.
    `time_limit` is the seconds for each run, and replaces the study's.
    """
    check_time_limit(time_limit)
    name, path, plans = read_study(study)
    folder = None if out is None else Path(out)
    with Control(progress=progress) as control:
        jobs: dict[str, Job] = {}
        refused: dict[str, InputError] = {}
        for plan in plans:
            try:
                jobs[plan.name] = _job(plan, path.parent, overrides or {}, solver, time_limit)
            except InputError as error:
                refused[plan.name] = error
                control.notice(f"'{plan.name}' cannot run. {error}")
        if not jobs or (plans[0].shares_baseline and plans[0].name not in jobs):
            raise refused[plans[0].name]
        if plans[0].shares_baseline:
            jobs = _with_first_baseline(jobs, control)
        inputs = hashes(path)
        inputs |= {
            file: digest for job in jobs.values() for file, digest in job.setup.inputs.items()
        }
        if folder:
            check_target(folder, inputs, ("summary.json", "comparison.csv", "report.html"))
        with Workers(workers, scheduler) as pool:
            ended, reused = run_jobs(jobs, folder, pool, control)
        ordered = {plan.name: refused.get(plan.name) or ended[plan.name] for plan in plans}
        rows = [
            {**outcome_row(plan.name, ordered[plan.name], _COLUMNS), **plan.labels}
            for plan in plans
        ]
        for row in rows:
            is_known = _are_solved(rows[0], row) and rows[0]["capacity"]
            row["change"] = row["capacity"] / rows[0]["capacity"] - 1 if is_known else float("nan")
        _add_objective_changes(rows, jobs)
        return study_result("scenarios", name, control, rows, ordered, inputs, reused=reused)


def _are_solved(*rows: dict[str, Any]) -> bool:
    """Tell whether these runs all converged. Otherwise their difference may be unfinished work."""
    return all(row["status"] == "converged" for row in rows)


def _add_objective_changes(rows: list[dict[str, Any]], jobs: Mapping[str, Job]) -> None:
    """Add to each row the relative change of an edited objective from that of the first row.

    Only runs with the same model files as the first get one, since other objectives may differ.
    """
    first = rows[0].get("upper_objective", 0.0)
    texts = {name: [f.source for f in job.setup.formulation.edits] for name, job in jobs.items()}
    for row in rows:
        if not first or "upper_objective" not in row:
            continue
        if _are_solved(rows[0], row) and texts[row["name"]] == texts[rows[0]["name"]]:
            row["objective_change"] = (row["upper_objective"] - first) / abs(first)


def _job(
    plan: Plan,
    folder: Path,
    overrides: Mapping[str, Any],
    solver: SolverSource,
    time_limit: float | None,
) -> Job:
    """Load the case and the models of one planned run, and return it as a job for a worker.

    `folder` is the study file's. `overrides`, `solver` and `time_limit` are the caller's changes.
    """
    settings = plan.settings

    def located(name: str) -> Any:
        """Return the path of a file beside the study, or else the name of something bundled."""
        return folder / name if (folder / name).exists() or Path(name).suffix else name

    layers = [plan.overrides[0], overrides, *plan.overrides[1:]]
    changes: dict[str, Any] = {}
    for layer in layers:
        for key, value in flatten(layer, folder).items():
            table = changes
            for part in key[:-1]:
                table = table.setdefault(part, {})
            table[key[-1]] = value
    case = load_case(located(settings.case or ""), changes)
    profile = solver or (located(settings.solver) if settings.solver else None)
    setup = Setup.of(case, profile, [located(name) for name in settings.model])
    starts = Starts(settings.starts or 1, settings.seed or 0, workers=1)
    policy = policy_of(settings.price_range, settings.extra_spaces, settings.zones)
    if time_limit is None:
        time_limit = settings.time_limit
    return Job(setup, settings.command or "solve", starts, time_limit, policy)


def _with_first_baseline(jobs: dict[str, Job], control: Control) -> dict[str, Job]:
    """Return the jobs with the first one's present traffic set as "today" in all the later ones.

    A job whose case sets limits.today is left as it is.
    """
    first, *later = jobs
    today = open_problem(jobs[first].setup, control, integers=True).baselines.as_data()
    shared = dict(jobs)
    for name in later:
        setup = jobs[name].setup
        if setup.case.today is not None:
            continue
        measured = replace(setup, case=replace(setup.case, today=today))
        shared[name] = replace(jobs[name], setup=measured)
    return shared

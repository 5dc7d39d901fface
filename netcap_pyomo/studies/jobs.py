"""Makes a study resumable: each run is saved as it ends, and reused while its inputs stand."""

import hashlib
import json
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from uuid import uuid4

from netcap_pyomo.control import Control
from netcap_pyomo.errors import InputError, NetcapError, StoppedError
from netcap_pyomo.formulation.cache import are_bundled
from netcap_pyomo.nlp.terms import fingerprint
from netcap_pyomo.parallel import JobContext, Workers
from netcap_pyomo.resources import code_hash
from netcap_pyomo.results import Result, load_result
from netcap_pyomo.results.folder import run_folder, write_result
from netcap_pyomo.runs.conclusion import RECHECKS
from netcap_pyomo.runs.network_capacity import Starts, open_problem, run_solve
from netcap_pyomo.runs.reserve_capacity import run_reserve
from netcap_pyomo.runs.setup import Setup, versions
from netcap_pyomo.studies.collection import Outcome
from netcap_pyomo.studies.optimization import run_optimize
from netcap_pyomo.studies.policy import Policy


@dataclass(frozen=True, eq=False)
class Job:
    """One run of a study, with all that a worker needs to make it."""

    setup: Setup
    command: str
    starts: Starts
    time_limit: float | None
    policy: Policy | None = None
    recheck: int = RECHECKS
    model_fingerprint: str = ""
    """A hash of the Pyomo models as built. It is set only if a user's file took part."""

    @cached_property
    def key(self) -> str:
        """A hash of all that decides the answer: data, model files, settings and our own code."""
        facts = [self.setup.reproduction(), self.command, repr(self.starts), self.time_limit]
        facts += [repr(self.policy), self.recheck, versions(), code_hash(), self.model_fingerprint]
        return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()


def run_jobs(
    jobs: dict[str, Job], folder: Path | None, pool: Workers, control: Control
) -> tuple[dict[str, Outcome], int]:
    """Run a study's jobs on the workers, but reuse those whose results are saved in the folder.

    Returns each job's outcome by name, and the number reused. If the study is stopped, the jobs
    that have not ended have the outcome None.
    """
    outcomes: dict[str, Outcome] = {}
    reused = 0
    try:
        if folder:
            jobs = _with_fingerprints(jobs, pool, control)
            for name, job in jobs.items():
                if saved := _saved_run(folder, name, job):
                    outcomes[name] = saved
            reused = len(outcomes)
        waiting = [name for name in jobs if name not in outcomes]
        control.report(f"{len(outcomes)} of {len(jobs)} runs done")

        def record(position: int, outcome: Result | NetcapError) -> None:
            name = waiting[position]
            if isinstance(outcome, Result):
                outcome = _save_run(outcome, name, jobs[name], folder, control)
            else:
                control.notice(f"'{name}' gave no answer. {outcome}")
            outcomes[name] = outcome
            control.report(f"{len(outcomes)} of {len(jobs)} runs done")

        batch = pool.run(_run, [jobs[name] for name in waiting], control, on_answer=record)
        batch.raise_if_stopped()
    except StoppedError as stop:
        if folder:
            advice = f"To resume, run it again with --out {folder}: finished runs are reused."
        else:
            advice = "With --out DIR each run is saved as it ends, and a study can resume."
        control.notice(
            f"The study stopped ({stop}) after {len(outcomes)} of {len(jobs)} runs. {advice}"
        )
    return {name: outcomes.get(name) for name in jobs}, reused


def _with_fingerprints(jobs: dict[str, Job], pool: Workers, control: Control) -> dict[str, Job]:
    """Return the jobs with a hash of the built model added to each that has a user's model file.

    Such a file may read other data, so its text alone does not show that a saved run is current.
    """
    edited = [name for name, job in jobs.items() if not are_bundled(job.setup.formulation.files)]
    marked = dict(jobs)
    batch = pool.run(_fingerprint, [jobs[name].setup for name in edited], control)
    batch.raise_if_stopped()
    for k, found in batch.answers.items():
        # A model that cannot be built matches no saved run.
        digest = found if isinstance(found, str) else uuid4().hex
        marked[edited[k]] = replace(jobs[edited[k]], model_fingerprint=digest)
    return marked


def _fingerprint(setup: Setup, _: JobContext) -> str:
    """Build the Pyomo models of both levels, and return a hash of their content."""
    with Control() as control:
        problem = open_problem(setup, control, integers=True)
        return fingerprint(problem.lower.statement.live.model) + fingerprint(problem.upper.model)


def _run(job: Job, _: JobContext) -> Result:
    """Run one job's command (solve, reserve or optimize) within the job's time limit."""
    with Control(job.time_limit) as control:
        if job.command == "reserve":
            return run_reserve(job.setup, control)
        if job.command == "optimize":
            assert job.policy is not None
            return run_optimize(job.setup, control, job.starts, job.policy)
        return run_solve(job.setup, control, job.starts, job.recheck)


def _save_run(run: Result, name: str, job: Job, folder: Path | None, control: Control) -> Result:
    """Mark a finished run with its job's key, save it if there is a folder, and return it.

    A run that Ctrl-C cut short is returned as it is, so that a resumed study will not reuse it.
    """
    if run.stop_reason == "interrupted":
        return run
    run = replace(run, record={**run.record, "key": job.key})
    if folder:
        try:
            write_result(run, folder / run_folder(name, job.key), {})
        except InputError as error:
            control.notice(
                f"'{name}' is in the comparison, but its own folder could not be saved. {error}"
            )
    return run


def _saved_run(folder: Path, name: str, job: Job) -> Result | None:
    """Load the saved result of a job, or return None if it is missing, edited or out of date."""
    try:
        run = load_result(folder / run_folder(name, job.key), unchanged=True)
    except InputError:
        return None
    return run if run.record.get("key") == job.key else None

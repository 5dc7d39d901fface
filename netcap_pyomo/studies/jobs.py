"""Runs named jobs in parallel, saving each as it ends and reusing those already saved."""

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
from netcap_pyomo.runs.network_capacity import RECHECKS, Starts, open_problem, run_solve
from netcap_pyomo.runs.reserve_capacity import run_reserve
from netcap_pyomo.runs.setup import Setup, versions
from netcap_pyomo.studies.collection import Outcome
from netcap_pyomo.studies.optimization import run_optimize
from netcap_pyomo.studies.policy import Policy


@dataclass(frozen=True, eq=False)
class Job:
    setup: Setup
    command: str
    starts: Starts
    time_limit: float | None
    policy: Policy | None = None
    recheck: int = RECHECKS
    models: str = ""
    """The fingerprint of the Pyomo models as built, where a user's file may have read anything."""

    @cached_property
    def key(self) -> str:
        """A hash of all that decides the answer: data, model files, settings and our own code."""
        facts = [self.setup.reproduction(), self.command, repr(self.starts), self.time_limit]
        facts += [repr(self.policy), self.recheck, versions(), code_hash(), self.models]
        return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()


def run_jobs(
    jobs: dict[str, Job], folder: Path | None, pool: Workers, control: Control
) -> tuple[dict[str, Outcome], int]:
    """Return each job's outcome, and how many of them were found saved in the folder."""
    outcomes: dict[str, Outcome] = {}
    reused = 0
    try:
        if folder:
            jobs = _with_fingerprints(jobs, pool, control)
            outcomes = {n: run for n, job in jobs.items() if (run := _saved(folder, n, job))}
            reused = len(outcomes)
        waiting = [name for name in jobs if name not in outcomes]
        control.report(f"{len(outcomes)} of {len(jobs)} runs done")

        def record(position: int, outcome: Result | NetcapError) -> None:
            name = waiting[position]
            if isinstance(outcome, Result):
                outcome = _keep(outcome, name, jobs[name], folder, control)
            else:
                control.notice(f"'{name}' gave no answer. {outcome}")
            outcomes[name] = outcome
            control.report(f"{len(outcomes)} of {len(jobs)} runs done")

        batch = pool.run(_run, [jobs[name] for name in waiting], control, on_answer=record)
        batch.raise_if_stopped()
    except StoppedError as stop:
        control.notice(
            f"The study stopped ({stop}) after {len(outcomes)} of {len(jobs)} runs. "
            + (
                f"To resume, run it again with --out {folder}: finished runs are reused."
                if folder
                else "With --out DIR each run is saved as it ends, and a study can resume."
            )
        )
    return {name: outcomes.get(name) for name in jobs}, reused


def _with_fingerprints(jobs: dict[str, Job], pool: Workers, control: Control) -> dict[str, Job]:
    """A user's file may read data of its own, so its text does not say what model it builds."""
    edited = [name for name, job in jobs.items() if not are_bundled(job.setup.formulation.files)]
    marked = dict(jobs)
    batch = pool.run(_fingerprint, [jobs[name].setup for name in edited], control)
    batch.raise_if_stopped()
    for k, found in batch.answers.items():
        # A model that cannot be built matches no saved run.
        models = found if isinstance(found, str) else uuid4().hex
        marked[edited[k]] = replace(jobs[edited[k]], models=models)
    return marked


def _fingerprint(setup: Setup, _: JobContext) -> str:
    with Control() as control:
        problem = open_problem(setup, control, integers=True)
        return fingerprint(problem.lower.statement.live.model) + fingerprint(problem.upper.model)


def _run(job: Job, _: JobContext) -> Result:
    with Control(job.time_limit) as control:
        if job.command == "reserve":
            return run_reserve(job.setup, control)
        if job.command == "optimize":
            assert job.policy is not None
            return run_optimize(job.setup, control, job.starts, job.policy)
        return run_solve(job.setup, control, job.starts, job.recheck)


def _keep(run: Result, name: str, job: Job, folder: Path | None, control: Control) -> Result:
    """A run that was interrupted is not the answer to its inputs, so it gets no key."""
    if run.stop_reason == "interrupted":
        return run
    run = replace(run, record={**run.record, "key": job.key})
    if folder:
        try:
            write_result(run, folder / run_folder(name, job.key), {})
        except InputError as error:
            control.notice(f"'{name}' is in the comparison, but was not saved on its own. {error}")
    return run


def _saved(folder: Path, name: str, job: Job) -> Result | None:
    try:
        run = load_result(folder / run_folder(name, job.key), unchanged=True)
    except InputError:
        return None
    return run if run.record.get("key") == job.key else None

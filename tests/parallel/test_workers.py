"""The one way to run jobs: in this process, on local processes, and on Dask."""

import logging
import os
import pathlib
import signal
import subprocess
import sys
import threading
import time
from dataclasses import replace

import psutil
import pytest

import netcap_pyomo as netcap
from netcap_pyomo.control import Control
from netcap_pyomo.parallel import Shared, Workers
from netcap_pyomo.parallel import cluster as dask_pool
from netcap_pyomo.runs.network_capacity import Starts
from netcap_pyomo.runs.setup import Setup
from netcap_pyomo.studies.jobs import Job, run_jobs


@pytest.mark.parametrize("count", [1, 2])
def test_answers_come_in_the_order_of_the_jobs_and_a_failure_costs_only_its_own(count):
    with Workers(count) as workers:
        batch = workers.run(lambda job, _: print("noise") or 6 // job, [3, 0, 2, 1], Control())
    failure = batch.answers.pop(1)
    assert list(batch.answers.items()) == [(0, 2), (2, 3), (3, 6)]
    assert isinstance(failure, netcap.SolverError) and "ZeroDivisionError" in str(failure)
    assert batch.stop is None


def test_a_worker_that_dies_is_replaced():
    with Workers(2) as workers:
        batch = workers.run(lambda job, _: job or os._exit(3), [0, 0, 5], Control())
    assert "exit code 3" in str(batch.answers[0])
    assert batch.answers[2] == 5


def test_each_worker_builds_a_shared_model_once_for_all_batches():
    def work(job, context):
        context.shared.append(job)
        return os.getpid(), len(context.shared)

    shared = Shared(lambda control: [], local=None)
    with Workers(2) as workers:
        batches = [workers.run(work, range(4), Control(), shared=shared) for _ in range(2)]
        other = workers.run(work, range(2), Control(), shared=Shared(shared.build, local=None))
    answers = [answer for batch in batches for answer in batch.answers.values()]
    assert len(set(answers)) == 8
    assert sum(uses == 1 for _, uses in answers) == 2
    assert [uses for _, uses in other.answers.values()] == [1, 1]


def test_jobs_stop_before_their_caller_and_a_stopped_batch_keeps_its_answers():
    def work(job, context):
        if job == "stop":
            signal.raise_signal(signal.SIGINT)
        return context.control.time_limit

    with Control(1000) as control, control.timed(100):
        batch = Workers(1).run(work, ["go", "stop", "never"], control)
    assert list(batch.answers) == [0, 1]
    assert 0 < batch.answers[0] <= 880
    assert str(batch.stop) == "interrupted"


def test_a_model_that_cannot_be_pickled_is_refused_with_a_remedy():
    lock = threading.Lock()
    with Workers(2) as workers, pytest.raises(netcap.InputError, match="Give it as a file"):
        workers.run(lambda job, _: lock, [1, 2], Control())


class PathOnWindows(pathlib.PureWindowsPath):
    """Pickles as the Path of a Windows client does."""

    def __reduce__(self):
        return pathlib.WindowsPath, (str(self),)


@pytest.mark.skipif(os.name == "nt", reason="the workers must be on another system")
def test_a_job_from_a_windows_client_runs_here():
    setup = Setup.of("six-node", None, "equity")
    [edit] = setup.formulation.edits
    path = PathOnWindows(r"C:\Users\me\equity.py")
    formulation = replace(setup.formulation, edits=(replace(edit, path=path),))
    setup = replace(setup, formulation=formulation, case=replace(setup.case, model_files=(path,)))
    job = Job(setup, "solve", Starts(), None, recheck=0)
    with Workers(1, timeout=600) as workers:
        outcomes, _ = run_jobs({"one": job}, None, workers, Control())
    assert outcomes["one"].status == "converged"
    assert str(path) in outcomes["one"].record["model_files"]
    assert "inputs/model_1_equity.py" in outcomes["one"]._inputs()


STOPPED_AT_ONCE = """
import time
from netcap_pyomo.control import Control
from netcap_pyomo.parallel import Workers

with Control() as control, Workers(2) as workers:
    print(workers.run(lambda job, _: time.sleep(600), [1, 2, 3], control).stop)
"""


@pytest.mark.skipif(os.name == "nt", reason="it signals a process group, as a Unix terminal does")
def test_ctrl_c_while_workers_start_prints_nothing_and_leaves_no_process(tmp_path):
    """Each worker's start-up is slowed down, so that Ctrl-C is sure to come during it."""
    (tmp_path / "sitecustomize.py").write_text(
        "import os, pathlib, time\n"
        "if os.environ.get('NUMBA_NUM_THREADS') and '_tracker' not in str(os.sys.orig_argv):\n"
        "    pathlib.Path(__file__).with_name('starting').touch()\n"
        "    time.sleep(600)\n"
    )
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path])}
    environment.pop("NUMBA_NUM_THREADS", None)
    with subprocess.Popen(
        [sys.executable, "-c", STOPPED_AT_ONCE],
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as caller:
        while not (tmp_path / "starting").exists() and caller.poll() is None:
            time.sleep(0.02)
        children = psutil.Process(caller.pid).children()
        os.killpg(caller.pid, signal.SIGINT)
        assert caller.communicate(timeout=120) == ("interrupted\n", "")
    assert children and not any(child.is_running() for child in children)


def test_losing_the_last_dask_worker_is_announced_and_stops_the_batch(cluster, monkeypatch):
    scheduler, _, processes = cluster
    monkeypatch.setattr(dask_pool, "_NO_WORKER_SECONDS", 1.0)

    def lose_them(*_):
        for process in processes:
            process.kill()

    with Control() as control, Workers(scheduler=scheduler) as workers:
        sleeps = [0, 600, 600]
        batch = workers.run(lambda job, _: time.sleep(job), sleeps, control, on_answer=lose_them)
    assert (list(batch.answers), str(batch.stop)) == ([0], "workers lost")
    assert f"{scheduler} has no worker left" in control.notices[0]


def test_dask_workers_may_be_threads_of_the_calling_process():
    from distributed import LocalCluster

    with (
        LocalCluster(n_workers=2, processes=False, dashboard_address=None) as threads,
        Control() as control,
        Workers(scheduler=threads.scheduler_address) as workers,
    ):
        assert workers.run(lambda job, _: -job, [1, 2], control).answers == {0: -1, 1: -2}


def test_a_lost_scheduler_stops_the_batch_without_a_traceback(cluster, caplog, monkeypatch):
    scheduler, process, _ = cluster
    monkeypatch.setattr(logging.getLogger("distributed"), "propagate", True)

    def lose_it(*_):
        process.kill()
        process.wait()

    with Control() as control, Workers(scheduler=scheduler) as workers:
        batch = workers.run(lambda job, _: job, range(50), control, on_answer=lose_it)
    assert str(batch.stop) == "scheduler lost"
    assert all(answer == job for job, answer in batch.answers.items())
    assert "Traceback" not in caplog.text

"""The library may be called from several threads. Their runs take turns."""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import netcap_pyomo as netcap


def test_runs_in_two_threads_never_overlap_and_leave_stdout_alone():
    inside, overlaps, stdout = [], [], sys.stdout
    both_inside = threading.Barrier(2)

    def amend_lower(m, case):
        inside.append(m)
        try:
            both_inside.wait(timeout=1)
            overlaps.append(len(inside))
        except threading.BrokenBarrierError:
            pass
        inside.pop()

    with ThreadPoolExecutor(2) as threads:
        runs = [
            threads.submit(netcap.solve, "six-node", model=amend_lower, recheck=0) for _ in range(2)
        ]
    assert sys.stdout is stdout
    assert not overlaps
    assert [run.result().capacity for run in runs] == pytest.approx([206.5516] * 2, abs=1e-3)


def test_a_method_file_may_start_a_run_of_its_own(tmp_path):
    method = tmp_path / "nested.py"
    method.write_text(
        "import netcap_pyomo as netcap\n"
        "def search(problem, options):\n"
        "    netcap.assign('six-node')\n"
        "    problem.evaluate([10, 10])\n"
    )
    assert netcap.solve("six-node", solver=method, recheck=0, time_limit=300).variable_trips == 20

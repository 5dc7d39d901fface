import logging
import shutil
import subprocess
import sys
import time

import psutil
import pytest
from references import SIX_NODE, VARIANTS

import netcap_pyomo as netcap
from netcap_pyomo.examples import example_path

STUDY = """
case = "case.toml"

[[scenario]]
name = "today"

[[scenario]]
name = "slower"
model = "slower.py"

[[sweep]]
vary.parking.zones.3.price = [3, 5, 6]
vary."demand.dispersion" = [0.3, 0.6]
"""
SLOWER = "def amend_lower(m, case):\n    m.free_flow_time[1] = 11\n"
ANSWER = ["name", "status", "capacity", "binding_links", "binding_parking"]


def make_study(folder):
    shutil.copytree(example_path("six-node").parent, folder / "study")
    (folder / "study" / "slower.py").write_text(SLOWER)
    (folder / "study" / "study.toml").write_text(STUDY)
    return folder / "study" / "study.toml"


@pytest.fixture
def study(tmp_path):
    return make_study(tmp_path)


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    return netcap.scenarios(make_study(tmp_path_factory.mktemp("serial")), workers=1).comparison


@pytest.mark.slow
def test_the_papers_six_node_experiments():
    scenarios = netcap.scenarios("paper-scenarios", workers=1).comparison
    assert scenarios.capacity.tolist() == pytest.approx([v for _, v in SIX_NODE.values()], abs=0.01)
    assert scenarios.binding_links[1] == "1, 5, 6"
    models = netcap.scenarios("paper-models", workers=1).comparison
    expected = [206.5516, 137.5, VARIANTS["no_destination_cost"], VARIANTS["no_fixed_demand"]]
    assert models.capacity.tolist() == pytest.approx(expected, abs=0.01)


@pytest.mark.slow
def test_the_sioux_falls_strategies_rank_as_in_the_paper(shared):
    table = netcap.scenarios("paper-sioux-falls", solver="sab-evans", workers=1).comparison
    assert table.capacity.is_monotonic_increasing
    assert set(table.status) == {"converged"}


@pytest.mark.slow
def test_a_sweep_is_the_grid_of_its_values(serial):
    assert len(serial) == 8
    last = netcap.load_case("six-node", {"parking.zones.3.price": 6, "demand.dispersion": 0.6})
    assert serial.capacity.iloc[-1] == netcap.solve(last).capacity
    assert serial["parking.zones.3.price"].iloc[-1] == 6


@pytest.mark.slow
def test_local_processes_give_the_same_results(study, serial):
    assert netcap.scenarios(study, workers=2).comparison[ANSWER].equals(serial[ANSWER])


@pytest.mark.slow
def test_dask_workers_give_the_same_results_without_the_clients_files(
    study, serial, cluster, monkeypatch
):
    scheduler, *_ = cluster
    monkeypatch.chdir(study.parent)

    def take_the_files_away(_):
        for name in ("links.csv", "slower.py"):
            (study.parent / name).unlink(missing_ok=True)

    result = netcap.scenarios("study.toml", scheduler=scheduler, progress=take_the_files_away)
    assert result.comparison[ANSWER].equals(serial[ANSWER])
    spread = [
        netcap.solve("six-node", starts=4, **place).starts
        for place in ({"scheduler": scheduler}, {"workers": 1})
    ]
    assert spread[0] == spread[1]
    chosen = netcap.optimize("six-node", projects="six-node", budget=3, scheduler=scheduler)
    assert (chosen.projects, chosen.design_search["tried"]) == (["garage at 4"], 4)


@pytest.mark.slow
def test_a_lost_scheduler_leaves_the_rows_so_far_and_the_way_to_resume(
    study, serial, cluster, tmp_path, caplog, monkeypatch
):
    (scheduler, process, _), out = cluster, tmp_path / "out"
    monkeypatch.setattr(logging.getLogger("distributed"), "propagate", True)

    def lose_it(line):
        if line.startswith("1 of"):
            process.kill()

    result = netcap.scenarios(study, out=out, scheduler=scheduler, progress=lose_it)
    assert result.status == "stopped"
    assert "Traceback" not in caplog.text
    assert set(result.comparison.status) == {"converged", "not run"}
    assert f"{scheduler} was lost" in result.notices[0]
    assert f"To resume, run it again with --out {out}" in result.notices[1]
    netcap.save_result(result, out)
    resumed = netcap.scenarios(study, out=out, workers=1)
    assert resumed.reused == result.finished
    assert resumed.comparison[ANSWER].equals(serial[ANSWER])


def test_a_scheduler_lost_before_the_further_starts_leaves_the_first(cluster):
    scheduler, process, _ = cluster

    def lose_it(line):
        if line.startswith("iteration"):
            process.kill()
            process.wait()

    result = netcap.solve("six-node", starts=4, scheduler=scheduler, progress=lose_it)
    assert (result.status, result.stop_reason) == ("stopped", "scheduler lost")
    assert result.capacity == pytest.approx(206.5516, abs=1e-4)


def test_a_run_whose_saved_case_was_edited_is_solved_and_not_overwritten(study, tmp_path):
    study.write_text(STUDY.partition("[[sweep]]")[0])
    netcap.scenarios(study, out=tmp_path / "out", workers=1)
    [case] = (tmp_path / "out").glob("runs/today*/case.toml")
    case.write_text(mine := case.read_text() + "# mine\n")
    again = netcap.scenarios(study, out=tmp_path / "out", workers=1)
    netcap.save_result(again, tmp_path / "out")
    assert (again.status, again.reused, case.read_text()) == ("done", 1, mine)
    assert "has been edited" in again.notices[0]


@pytest.mark.slow
def test_a_killed_study_resumes_with_the_same_results(study, serial, tmp_path):
    out = tmp_path / "out"
    command = [
        sys.executable,
        "-m",
        "netcap_pyomo",
        "scenarios",
        study,
        "--out",
        out,
        "--workers",
        "2",
    ]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        while len(list(out.glob("runs/*/record.json"))) < 2 and process.poll() is None:
            time.sleep(0.02)
        workers = psutil.Process(process.pid).children(recursive=True)
        process.kill()
    _, alive = psutil.wait_procs(workers, timeout=20)
    assert not [worker for worker in alive if worker.status() != psutil.STATUS_ZOMBIE]
    resumed = netcap.scenarios(study, out=out, workers=1)
    assert resumed.reused >= 2
    assert resumed.comparison[ANSWER].equals(serial[ANSWER])


@pytest.mark.slow
def test_changed_inputs_are_never_served_from_old_results(study, tmp_path):
    def reused():
        return netcap.scenarios(study, out=tmp_path / "out", workers=1).reused

    study.write_text(STUDY.partition("[[sweep]]")[0])
    assert [reused(), reused()] == [0, 2]
    (study.parent / "slower.py").write_text(SLOWER.replace("11", "12"))
    assert reused() == 1
    links = study.parent / "links.csv"
    links.write_text(links.read_text().replace("1,1,3,100", "1,1,3,101"))
    assert reused() == 0
    for summary in (tmp_path / "out").glob("runs/today*/summary.json"):
        summary.write_text(summary.read_text().replace('"capacity": 2', '"capacity": 9'))
    assert reused() == 1


@pytest.mark.slow
def test_runs_that_fail_or_kill_their_process_lose_nothing_else(study):
    (study.parent / "slower.py").write_text(
        "import os\ndef amend_lower(m, case):\n    os._exit(3)\n"
    )
    more = '[[scenario]]\nname = "full"\nset."demand.scale" = 9\n'
    more += '[[scenario]]\nname = "typo"\nset."demand.scal" = 1\n'
    study.write_text(STUDY.partition("[[sweep]]")[0] + more + '[[scenario]]\nname = "last"\n')
    result = netcap.scenarios(study, workers=2)
    assert result.status == "partial"
    assert result.comparison.status.tolist() == [
        "converged",
        "solver failed",
        "overloaded",
        "bad input",
        "converged",
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('case = "six-node"', "has no runs"),
        ('[[scenario]]\nname = "a"', "has no case"),
        ('case = "six-node"\n[[scenario]]\nname = "a"\nmodle = "x"', "Did you mean 'model'"),
        (
            'case = "six-node"\n[[scenario]]\nname = "a"\n[[scenario]]\nname = "a"',
            "two runs are named",
        ),
        ('case = "six-node"\n[[sweep]]\nvary."demand.scale" = 2', "must be a list"),
        ('case = "six-node"\n[[scenario]]\nname = "a"\nextra_spaces = 5', "optimize"),
    ],
)
def test_a_bad_study_is_refused(tmp_path, text, message):
    (tmp_path / "study.toml").write_text(text)
    with pytest.raises(netcap.InputError, match=message):
        netcap.scenarios(tmp_path / "study.toml")

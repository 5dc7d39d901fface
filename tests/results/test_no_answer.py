"""A run with no answer never replaces a result that has one."""

import os
import signal
import tempfile

import pytest
from typer.testing import CliRunner

import netcap_pyomo as netcap
from netcap_pyomo.cli import app
from netcap_pyomo.remembering import remembered
from netcap_pyomo.results.folder import check_target, write_result

STUDY = 'case = "six-node"\n[[scenario]]\nname = "a"\n[[scenario]]\nname = "b"\nseed = 1\n'


@pytest.fixture(scope="module")
def finished():
    return netcap.solve("six-node", recheck=0)


@pytest.fixture
def out(finished, tmp_path, monkeypatch):
    """A folder that holds a finished result, beside a study file."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "study.toml").write_text(STUDY)
    write_result(finished, tmp_path / "out", {})
    return tmp_path / "out"


def assert_kept(out, finished):
    kept = netcap.load_result(out, unchanged=True)
    assert (kept.status, kept.capacity) == ("converged", finished.capacity)


@pytest.mark.parametrize(
    "command",
    [
        "solve six-node",
        "solve six-node --solver mpec-ipopt",
        "solve six-node --solver slsqp",
        "certify six-node",
        "assign six-node",
        "reserve six-node",
        "optimize six-node --extra-spaces 5",
        "optimize six-node --projects six-node --budget 3",
        "validate six-node",
        "scenarios study.toml --workers 1",
        pytest.param("compare six-node --solver auto", marks=pytest.mark.slow),
    ],
)
def test_no_time_at_all_leaves_the_finished_result(command, out, finished):
    done = CliRunner().invoke(app, [*command.split(), "--time-limit", "0", "--out", str(out)])
    assert done.exit_code == 4, done.output
    assert "Saved in" not in done.output
    assert_kept(out, finished)


@pytest.mark.parametrize("runs_done", [0, 1])
def test_an_interrupted_study_keeps_the_earlier_result_and_its_own_runs(out, finished, runs_done):
    def interrupt(line):
        if line.startswith(f"{runs_done} of"):
            signal.raise_signal(signal.SIGINT)

    study = netcap.scenarios("study.toml", workers=1, progress=interrupt)
    with pytest.raises(netcap.InputError, match="keeps its earlier result"):
        write_result(study, out, {})
    assert_kept(out, finished)
    assert len(list(out.glob("runs/*/record.json"))) == runs_done


def test_a_study_whose_runs_all_fail_keeps_the_earlier_result(out, finished):
    study = netcap.scenarios("study.toml", workers=1, overrides={"demand.scale": 9})
    with pytest.raises(netcap.InputError, match="keeps its earlier result") as refusal:
        write_result(study, out, {})
    assert refusal.value.exit_code == 2
    assert_kept(out, finished)


def test_a_stopped_run_is_saved_if_it_has_an_answer_or_replaces_none(out, profile_file):
    nothing = netcap.solve("six-node", time_limit=0)
    for _ in range(2):
        write_result(nothing, out.with_name("new"), {})
    something = netcap.solve("six-node", solver=profile_file("[sab]\nmax_iterations = 1"))
    write_result(something, out, {})
    assert netcap.load_result(out).status == "stopped"
    with pytest.raises(netcap.InputError, match="keeps its earlier result"):
        write_result(nothing, out, {})


def test_the_time_limit_of_scenarios_replaces_that_of_the_study(out):
    out.with_name("study.toml").write_text("time_limit = 0\n" + STUDY)
    assert netcap.scenarios("study.toml", workers=1, time_limit=600).status == "done"
    with pytest.raises(netcap.InputError, match="time limit"):
        netcap.scenarios("study.toml", time_limit=-1)


class WindowsOs:
    """The `os` module as `tempfile` sees it on Windows, where every folder looks writable."""

    name = "nt"

    def __getattr__(self, name):
        return getattr(os, name)


def test_a_folder_without_write_permission_is_refused_at_once_on_windows(tmp_path, monkeypatch):
    attempts = []

    def refuse(path, *_, **__):
        attempts.append(path)
        raise PermissionError(13, "Access is denied")

    monkeypatch.setenv("NETCAP_CACHE", str(tmp_path))
    with monkeypatch.context() as windows:
        windows.setattr(tempfile, "_os", WindowsOs())
        windows.setattr(tempfile, "TMP_MAX", 100)
        windows.setattr(os, "open", refuse)
        with pytest.raises(netcap.InputError, match="Access is denied"):
            check_target(tmp_path / "out", [])
        assert remembered("key", b"", lambda: 7) == 7
    assert len(attempts) == 1

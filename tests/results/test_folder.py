import csv
import errno
import json
import os
from contextlib import contextmanager
from dataclasses import replace
from itertools import count
from pathlib import Path

import pandas as pd
import pytest

import netcap_pyomo as netcap
from netcap_pyomo.results.folder import check_target, write_result

FORMAT_1 = Path(__file__).with_name("format_1")


@pytest.fixture(scope="module")
def result():
    return netcap.solve("six-node")


@pytest.fixture(scope="module")
def other():
    return netcap.assign("six-node")


def contents(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def test_awkward_ids_come_back_as_given(tmp_path):
    ids = ["=1+1", "007", 12, 'a,b"c', "Zürich"]
    links = pd.DataFrame({"from": ids[:-1], "to": ids[1:], "capacity": 50, "free_flow_time": 1})
    case = netcap.build_case(
        links, {(ids[0], ids[4]): 5, (ids[1], ids[2]): 5}, settings={"demand.dispersion": 1}
    )
    result = netcap.solve(case)
    write_result(result, tmp_path, {})
    loaded = netcap.load_result(tmp_path)
    assert loaded.productions == result.productions
    assert json.loads(loaded.to_json()) == json.loads(result.to_json())
    for name, table in result.tables.items():
        pd.testing.assert_frame_equal(loaded.tables[name], table)
    assert "\n'=1+1," in (tmp_path / "zones.csv").read_text("utf-8")
    assert netcap.assign(
        tmp_path / "case.toml", tmp_path / "zones.csv"
    ).peak_utilization == pytest.approx(1)


def test_the_saved_case_carries_its_model_files(tmp_path):
    case = netcap.load_case("six-node", {"model.parameters.phi": 0.8})
    result = netcap.solve(case, model="paper_search_time")
    write_result(result, tmp_path, {})
    assert (
        netcap.solve(tmp_path, solver=tmp_path / "inputs" / "profile.toml").capacity
        == result.capacity
    )
    record = json.loads((tmp_path / "record.json").read_text("utf-8"))
    assert record["case"]["model"]["parameters"] == {"phi": 0.8}
    assert {Path(name).name for name in record["inputs"]} >= {"links.csv", "paper_search_time.py"}
    assert "pyomo" in record["versions"]


def test_a_new_result_replaces_the_old_one_and_nothing_else(result, other, tmp_path):
    write_result(result, tmp_path, {})
    (tmp_path / "notes.txt").write_text("mine")
    write_result(other, tmp_path, {})
    assert not (tmp_path / "iterations.csv").exists()
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_a_file_that_no_run_wrote_is_never_replaced(result, tmp_path):
    (tmp_path / "links.csv").write_text("mine")
    with pytest.raises(netcap.InputError, match="was not written by netcap"):
        write_result(result, tmp_path, {})
    assert contents(tmp_path) == {Path("links.csv"): b"mine"}


def test_an_input_is_never_replaced(result, tmp_path):
    write_result(result, tmp_path, {})
    with pytest.raises(netcap.InputError, match="is an input"):
        write_result(netcap.assign(tmp_path), tmp_path, {})


def test_a_full_disk_leaves_the_earlier_result(result, other, tmp_path, monkeypatch):
    write_result(result, tmp_path, {})
    before, calls = contents(tmp_path), iter(range(99))

    def fsync(_):
        if next(calls) == 3:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(netcap.InputError, match="No space left"):
        write_result(other, tmp_path, {})
    assert contents(tmp_path) == before


def test_a_crash_while_files_move_is_finished_by_the_next_reader(
    result, other, tmp_path, monkeypatch
):
    write_result(result, tmp_path, {})
    move, calls = Path.replace, iter(range(99))

    def crash(source, target):
        if next(calls) == 4:
            raise KeyboardInterrupt
        return move(source, target)

    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(Path, "replace", crash)
        write_result(other, tmp_path, {})
    assert netcap.load_result(tmp_path, unchanged=True).command == "assign"


@contextmanager
def locked(path, *, readable=True, early=False):
    """As Windows treats a file that Excel has open. Unless `early`, it opens after the checks."""

    def refusing(call):
        def refuse(*paths, **options):
            if path in map(Path, paths) and (early or len(paths) == 1 or paths[0] != paths[1]):
                raise PermissionError(errno.EACCES, "The file is used by another process")
            return call(*paths, **options)

        return refuse

    with pytest.MonkeyPatch.context() as patched:
        for name in ("replace", "rename", "unlink"):
            patched.setattr(os, name, refusing(getattr(os, name)))
        if not readable:
            patched.setattr(Path, "read_bytes", refusing(Path.read_bytes))
        yield


@pytest.mark.parametrize("readable", [True, False])
@pytest.mark.parametrize("name", ["links.csv", "zones.csv", "iterations.csv", "record.json"])
def test_a_locked_file_is_named_and_leaves_the_earlier_result(
    result, other, tmp_path, name, readable
):
    write_result(result, tmp_path, {})
    before = contents(tmp_path)
    with locked(tmp_path / name, readable=readable):
        for _ in range(2):
            with pytest.raises(netcap.InputError, match=f"Cannot replace .*{name}.*close it"):
                write_result(other, tmp_path, {})
    assert contents(tmp_path) == before
    write_result(other, tmp_path, {})
    assert netcap.load_result(tmp_path, unchanged=True).command == "assign"


def test_a_locked_file_is_found_before_the_solve_and_does_not_hinder_a_report(result, tmp_path):
    write_result(result, tmp_path, {})
    with locked(tmp_path / "links.csv", early=True):
        with pytest.raises(netcap.InputError, match=r"Cannot replace .*links\.csv"):
            check_target(tmp_path, ())
        assert netcap.write_report(tmp_path).exists()


def test_a_crash_at_any_move_leaves_a_whole_result_though_a_file_is_locked(result, other, tmp_path):
    for step in count():
        folder, calls = tmp_path / str(step), count()
        write_result(result, folder, {})
        before = contents(folder)

        def crash(source, target, step=step, calls=calls):
            if next(calls) == step:
                raise KeyboardInterrupt
            os.replace(source, target)  # noqa: PTH105

        with locked(folder / "zones.csv"):
            errors = (KeyboardInterrupt, netcap.InputError)
            with pytest.MonkeyPatch.context() as patched, pytest.raises(errors) as ending:
                patched.setattr(Path, "replace", crash)
                write_result(other, folder, {})
            assert netcap.load_result(folder).command == "solve"
        assert contents(folder) == before
        if ending.type is netcap.InputError:
            break
    assert step > 8


def test_a_folder_that_the_first_release_left_half_written_is_finished(result, other, tmp_path):
    write_result(result, tmp_path, {})
    write_result(other, tmp_path / ".netcap-commit", {})
    with locked(tmp_path / "od.csv"), pytest.raises(netcap.InputError, match=r"od\.csv.*half"):
        netcap.load_result(tmp_path)
    assert netcap.load_result(tmp_path, unchanged=True).command == "assign"


@pytest.mark.parametrize("name", ["case.toml", "inputs/parking.csv", "runs/part/case.toml"])
def test_an_edited_case_is_never_replaced_or_deleted(result, other, tmp_path, name):
    write_result(replace(result, runs={"part": result}), tmp_path, {})
    with (tmp_path / name).open("a") as file:
        file.write("# mine\n")
    before = contents(tmp_path)
    with pytest.raises(netcap.InputError, match=f"{name} has been edited"):
        write_result(other, tmp_path, {})
    assert contents(tmp_path) == before
    assert netcap.write_report(tmp_path).exists()
    (tmp_path / name).unlink()
    write_result(other, tmp_path, {})


def test_a_table_that_a_spreadsheet_saved_again_is_replaced(result, other, tmp_path):
    write_result(result, tmp_path, {})
    links = tmp_path / "links.csv"
    links.write_bytes(links.read_bytes().replace(b"\n", b"\r\n"))
    write_result(other, tmp_path, {})
    assert netcap.load_result(tmp_path, unchanged=True).command == "assign"


@pytest.mark.parametrize("separator", ",;\t")
def test_no_spreadsheet_finds_a_formula_whatever_it_splits_on(tmp_path, separator):
    ids = ["x;=2+2", 'y;"=2+2"', "z,; @a", "w\t=1", "v\n=1"]
    links = pd.DataFrame({"from": ids[:-1], "to": ids[1:], "capacity": 50, "free_flow_time": 1})
    result = netcap.assign(netcap.build_case(links, {(ids[0], ids[4]): 5}))
    write_result(replace(result, _columns={**result._columns, "more": {"a": [ids]}}), tmp_path, {})
    for path in tmp_path.rglob("*.csv"):
        with path.open(encoding="utf-8", newline="") as file:
            cells = [cell.strip() for row in csv.reader(file, delimiter=separator) for cell in row]
        assert not [cell for cell in cells if cell.startswith(("=", "@"))], path.name
    assert netcap.load_result(tmp_path).links["from"].tolist() == result.links["from"].tolist()
    assert netcap.load_case(tmp_path).network.nodes == tuple(result.nodes.node)
    assert ids[0] in set(result.nodes.node)


def test_a_folder_that_is_damaged_or_too_new_is_explained(result, tmp_path):
    write_result(result, tmp_path, {})
    (tmp_path / "od.csv").unlink()
    with pytest.raises(netcap.InputError, match=r"not a whole result folder.*od\.csv"):
        netcap.load_result(tmp_path)
    (tmp_path / "record.json").write_text('{"format": 2}')
    with pytest.raises(netcap.InputError, match="Upgrade"):
        netcap.load_result(tmp_path)


def test_a_folder_of_format_1_opens_whole():
    """The folder was written by the first release. Never regenerate it."""
    saved = netcap.load_result(FORMAT_1, unchanged=True)
    assert saved.capacity == pytest.approx(206.5516, abs=0.01)
    assert saved.links.binding.sum() == 2
    assert "map" in netcap.figures(saved)
    again = netcap.solve(
        FORMAT_1,
        model=FORMAT_1 / "inputs" / "stock_ctdta.py",
        solver=FORMAT_1 / "inputs" / "profile.toml",
    )
    assert again.capacity == pytest.approx(saved.capacity)


def test_an_assignment_records_its_productions_and_options(tmp_path):
    table = tmp_path / "given.csv"
    table.write_text("zone,production\n1,40\n")
    result = netcap.assign("six-node", table, gap=1e-6)
    write_result(result, tmp_path / "out", {})
    assert str(table) in result.record["inputs"]
    assert result.record["options"] == {"gap": 1e-6}
    again = netcap.assign(tmp_path / "out", tmp_path / "out" / "inputs" / "productions.csv")
    assert again.variable_trips == 40


def test_runs_with_long_or_similar_names_stay_apart(result, other, tmp_path):
    runs = {"x" * 60 + "a": result, "x" * 60 + "b": other}
    write_result(replace(result, runs=runs), tmp_path, {})
    assert [run.command for run in netcap.load_result(tmp_path).runs.values()] == [
        "solve",
        "assign",
    ]


def test_a_profile_counts_as_an_input(result, tmp_path):
    write_result(result, tmp_path, {})
    with pytest.raises(netcap.InputError, match=r"profile\.toml is an input"):
        write_result(
            netcap.assign("six-node", solver=tmp_path / "inputs" / "profile.toml"), tmp_path, {}
        )

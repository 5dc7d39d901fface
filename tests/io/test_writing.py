from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from netcap_pyomo.io import build_case, case_files, load_case
from netcap_pyomo.io.spreadsheet import guard, unguard
from netcap_pyomo.tables.cells import to_label


def copy_of(case, folder):
    folder.mkdir(exist_ok=True)
    for name, text in case_files(case).items():
        (folder / name).write_text(text, encoding="utf-8")
    return load_case(folder)


def test_a_tntp_case_with_a_closed_link_and_intrazonal_trips(tntp, tmp_path, content):
    case = tntp.edit("net.tntp", "\t150\t", "\t0\t").load({"demand.destinations": "all"})
    assert [link.position for link in case.network.closed] == [4]
    assert content(copy_of(case, tmp_path / "copy")) == content(case)


def test_zones_that_are_not_their_nodes(gmns, tmp_path, content):
    case = gmns.edit("node.csv", "n2,,1,0", "n2,,,\nn7,30,5,5").load()
    assert case.zones.ids == (10, 20, 30)
    assert content(copy_of(case, tmp_path / "copy")) == content(case)


def test_replaced_arrays_and_model_files_are_saved(six, tmp_path, content):
    six.write("edit.py", "first = 1\n").write("other/edit.py", "second = 2\n")
    model = {"files": ["edit.py", "conical_delay", "other/edit.py"], "parameters": {"phi": 0.5}}
    case = six.load({"model": model, "parking.zones.3.price": 1})
    zones = replace(case.zones, price=np.array([0, 0, 1 / 3, 1.125]))
    case = replace(case, zones=zones, start=np.array([0.1 + 0.2, 7, 0, 0]))
    copy = copy_of(case, tmp_path / "copy")
    assert content(copy) == content(case)
    assert (copy.start.tolist(), copy.parameters) == (case.start.tolist(), {"phi": 0.5})
    first, variant, second = copy.model_files
    assert (first.parent, variant) == (tmp_path / "copy", Path("conical_delay"))
    assert (first.read_text(), second.read_text()) == ("first = 1\n", "second = 2\n")


AWKWARD = st.text("a1 ,;\"'=+-@.é\t#", min_size=1, max_size=5).filter(to_label)


@settings(max_examples=150)
@given(AWKWARD, AWKWARD, st.floats(1e-9, 1e12))
def test_awkward_ids_and_numbers_read_back(tmp_path_factory, content, zone, note, number):
    links = {"from": [zone, 77], "to": [77, 88], "capacity": number, "free_flow_time": 1.125}
    case = build_case(
        links | {"id": [zone, 55], "note": [note, None]},
        {(zone, 88): number, (77, 88): 1},
        parking={"zone": [zone], "price": [number], "note": [note]},
    )
    assert content(copy_of(case, tmp_path_factory.mktemp("copy"))) == content(case)


@pytest.mark.parametrize("text", ["=1+1", "+a", "-a", "@a", "\ta", "\ra", "'a", "'=a"])
def test_risky_text_is_guarded(text):
    assert guard(text) == "'" + text
    assert unguard(guard(text)) == text


def test_other_values_are_left_alone():
    assert [guard(value) for value in (-1, -0.5, "a=b", None)] == [-1, -0.5, "a=b", None]
    assert unguard("'s-Hertogenbosch") == "'s-Hertogenbosch"


@given(st.text("a1 ,;\"'=+-@\t\r\n", max_size=8))
def test_any_text_comes_back_from_its_guard(text):
    assert unguard(guard(text)) == text

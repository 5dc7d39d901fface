import pickle
from dataclasses import replace

import numpy as np
import pytest
from pydantic import BaseModel, ConfigDict, ValidationError

from netcap_pyomo.case.settings import explain
from netcap_pyomo.errors import InputError
from netcap_pyomo.io import build_case


@pytest.fixture
def case():
    links = {"from": ["a", "a", "b.1"], "to": ["b.1", "c", "c"], "capacity": 10}
    return build_case(
        links | {"free_flow_time": [5, 9, 6], "Grade (%)": [1.5, None, 2]},
        {("a", "b.1"): 3, ("a", "c"): 4},
        parking={"zone": ["c"], "price": [2], "jobs": [700]},
        settings={"demand.dispersion": 0.2, "model.parameters.phi": 1},
    )


def test_a_zone_key_outranks_the_table_which_outranks_the_default(case):
    changed = pickle.loads(pickle.dumps(case)).with_overrides({"parking.price": 1})
    assert changed.zones.price.tolist() == [1, 1, 2]
    changed = changed.with_overrides({"parking.zones.c.price": 7, "parking.zones.b.1.price": 5})
    assert changed.zones.price.tolist() == [1, 5, 7]
    assert changed.with_overrides({"parking.zones.c": None}).zones.price.tolist() == [1, 5, 2]
    assert case.zones.price.tolist() == [0, 0, 2]


def test_overrides_keep_what_they_do_not_name(case):
    case = replace(case, zones=replace(case.zones, price=np.array([7.0, 8, 9])), name="Mine")
    changed = case.with_overrides({"parking.zones.a.price": 1, "model.parameters.k": {3: 4}})
    assert (changed.name, changed.zones.price.tolist()) == ("Mine", [1, 8, 9])
    assert changed.parameters == {"phi": 1, "k": {3: 4}}


def test_all_destinations_can_be_opened_and_closed_again(case):
    opened = case.with_overrides({"demand.destinations": "all"})
    assert opened.demand.origin.tolist() == [0, 0, 1]
    assert opened.demand.trips.tolist() == [3, 4, 0]
    observed = {"demand.destinations": "observed"}
    assert opened.with_overrides(observed).demand.trips.tolist() == [3, 4]
    with pytest.raises(InputError, match=r"start has trips from zone b\.1"):
        replace(opened, start=np.array([0, 1.0, 0])).with_overrides(observed)


def test_an_input_file_cannot_be_overridden_later(case):
    with pytest.raises(InputError, match="load_case"):
        case.with_overrides({"network.path": "other.csv"})


@pytest.mark.parametrize(
    ("dispersion", "words"), [(60, "all-or-nothing"), (1e-4, "almost uniform"), (0.2, "")]
)
def test_a_dispersion_in_the_wrong_unit(case, dispersion, words):
    notices = case.with_overrides({"demand.dispersion": dispersion}).notices
    assert [words in notice for notice in notices] == [True] * bool(words)


def test_columns_for_model_files(case):
    assert case.link_column("grade", 0) == {1: 1.5, 2: 0, 3: 2}
    assert case.link_column("capacity") == {1: 10, 2: 10, 3: 10}
    assert case.zone_column("jobs", None) == {"a": None, "b.1": None, "c": 700}
    assert case.zone_column("shops", 1) == {"a": 1, "b.1": 1, "c": 1}
    with pytest.raises(InputError, match="empty for link 2"):
        case.link_column("grade")
    with pytest.raises(InputError, match=r"no column 'job'\. Did you mean 'jobs'"):
        case.zone_column("job")


def test_explain_serves_any_model():
    class Run(BaseModel):
        model_config = ConfigDict(extra="forbid")
        repeats: int

    class Study(BaseModel):
        runs: list[Run]

    with pytest.raises(ValidationError) as raised:
        Study(runs=[{"repeat": 2}])
    message = str(explain(raised.value, Study, "study.toml"))
    assert "study.toml: unknown key 'runs.0.repeat'. Did you mean 'repeats'?" in message
    assert "'runs.0.repeats' is missing" in message

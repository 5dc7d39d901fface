"""Restating a case must change neither its capacity nor its verdict.

Each seed makes a small network with a random mix of features. No right answer is needed: the case
is solved as it is, and again after each change that leaves its meaning alone.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import netcap_pyomo as netcap
from netcap_pyomo.io import case_files

QUICK_SEEDS = (1, 2)
"""Between them they have classes, turns, logit routes, four variants and both solvers."""
SLOW_SEEDS = [seed for seed in range(16) if seed not in QUICK_SEEDS]
NODES = 6
VARIANTS = (
    *("transit", "park_and_ride", "attractiveness", "cruising"),
    *("conical_delay", "paper_search_time", "equity", "trip_time_limit"),
)


@dataclass(frozen=True, eq=False)
class Study:
    """The tables and settings of a case, and the solver that it is given to."""

    links: pd.DataFrame
    demand: pd.DataFrame
    parking: pd.DataFrame
    turns: pd.DataFrame
    classes: dict
    settings: dict
    solver: str

    def case(self):
        return netcap.build_case(
            self.links,
            self.demand,
            parking=self.parking,
            turns=self.turns if len(self.turns) else None,
            settings={**self.settings, "classes": self.classes},
        )


class Outcome(NamedTuple):
    verdict: str
    """The result's status, or the name of the error that ended the run."""
    capacity: float


def outcome(case, solver):
    try:
        result = netcap.solve(case, solver=solver, recheck=0, workers=1)
    except (netcap.OverloadedError, netcap.UnboundedError) as error:
        return Outcome(type(error).__name__, 0.0)
    return Outcome(result.status, result.capacity)


def every_turn(links):
    moves = links.merge(links, left_on="to", right_on="from")
    turns = pd.DataFrame({"from_link": moves.id_x, "to_link": moves.id_y})
    return turns.assign(penalty=0.0, capacity=np.inf, banned=False)


def random_links(random):
    """A ring that is open to all keeps every pair reachable. Chords give other routes."""
    ends = [(k, k % NODES + 1) for k in range(1, NODES + 1)]
    ends += [tuple(random.choice(NODES, 2, replace=False) + 1) for _ in range(6)]
    size = len(ends)
    return pd.DataFrame(ends, columns=["from", "to"]).assign(
        id=range(1, size + 1),
        capacity=random.uniform(100, 400, size),
        free_flow_time=random.uniform(1, 6, size),
        b=random.uniform(0.2, 1, size),
        power=random.choice([1, 2, 4], size),
        length=random.uniform(0.5, 3, size),
        toll=random.choice([0, 0, 2.0], size),
    )


def random_turns(random, links):
    turns = every_turn(links).sample(frac=0.4, random_state=random)
    is_off_the_ring = turns[["from_link", "to_link"]].max(axis=1) > NODES
    return turns.assign(
        penalty=random.uniform(0.1, 2, len(turns)),
        capacity=random.choice([np.inf, 150.0], len(turns)),
        banned=is_off_the_ring & (random.random(len(turns)) < 0.3),
    )


def random_study(seed):
    random = np.random.default_rng(seed)
    links = random_links(random)
    zones = (random.choice(NODES, 4, replace=False) + 1).tolist()
    pairs = [(i, j) for i in zones[:2] for j in zones[1:] if i != j]
    demand = pd.DataFrame(pairs, columns=["origin", "destination"])
    demand["trips"] = random.uniform(3, 20, len(pairs)) * random.choice([1, 1, 6])
    parking = pd.DataFrame({"zone": zones}).assign(
        spaces=random.choice([250, 500, np.inf], 4),
        price=random.uniform(0, 4, 4),
        search_time=random.uniform(0.5, 3, 4),
        rate=random.uniform(0.6, 1, 4),
    )
    settings = {
        "demand.dispersion": random.uniform(0.1, 0.5),
        "demand.value_of_time": random.uniform(0.5, 2),
        "network.toll_weight": 0.5,
        "network.distance_weight": 0.1,
        "limits.overloaded": str(random.choice(["error", "hold", "hold", "exempt"])),
        "model.files": [name for name in VARIANTS if random.random() < 0.25],
    }
    if "transit" in settings["model.files"]:
        demand["transit_time"] = random.uniform(8, 16, len(pairs))
    if "park_and_ride" in settings["model.files"]:
        parking["ride_from"] = pd.Series([None, None, None, zones[2]], dtype=object)
        parking["ride_time"] = [None, None, None, 2.0]
    if "cruising" in settings["model.files"]:
        settings["model.parameters.cruising"] = 0.1
    if random.random() < 0.3:
        settings["limits.max_growth"] = random.uniform(0.5, 5)

    turns = random_turns(random, links)
    if random.random() < 0.5:
        turns = turns.head(0)
    if random.random() < 0.5:
        settings["routes.dispersion"] = random.uniform(0.5, 2)
    classes = {}
    if random.random() < 0.5:
        classes["car"] = {"share": 0.8}
        classes["truck"] = {
            "share": 0.2,
            "pce": 2.5,
            "parks": bool(random.random() < 0.5),
            "grows": bool(random.random() < 0.5),
            "toll_weight": 0.2,
        }
    solver = str(random.choice(["sab-ipopt", "sab-evans"]))
    return Study(links, demand, parking, turns, classes, settings, solver)


def times(table, **factors):
    """Return the table with those of the named columns that it has multiplied."""
    return table.assign(**{name: table[name] * k for name, k in factors.items() if name in table})


# Each restatement returns a case, and the factor by which that multiplies the capacity.


def split_a_class(study, random, folder):
    classes = dict(study.classes) or {"all": {"share": 1.0}}
    name = str(random.choice(list(classes)))
    whole = classes.pop(name)
    part = random.uniform(0.2, 0.8)
    classes["first"] = {**whole, "share": part * whole["share"]}
    classes["second"] = {**whole, "share": (1 - part) * whole["share"]}
    return replace(study, classes=classes).case(), 1.0


def list_turns_at_no_penalty(study, random, folder):
    free = every_turn(study.links).sample(frac=random.choice([0.3, 1]), random_state=random)
    turns = pd.concat([study.turns, free]).drop_duplicates(["from_link", "to_link"])
    return replace(study, turns=turns).case(), 1.0


def scale_all_sizes(study, random, folder):
    factor = float(random.choice([1e-2, 7, 1e3]))
    scaled = replace(
        study,
        links=times(study.links, capacity=factor),
        demand=times(study.demand, trips=factor),
        parking=times(study.parking, spaces=factor),
        turns=times(study.turns, capacity=factor),
    )
    return scaled.case(), factor


def change_units(study, random, folder):
    """Time, money and length each get another unit."""
    time = float(random.choice([1 / 60, 60]))
    money = float(random.choice([0.01, 100]))
    length = 1000.0
    factors = {
        "demand.dispersion": 1 / time,
        "routes.dispersion": 1 / time,
        "demand.value_of_time": money / time,
        "network.toll_weight": time / money,
        "network.distance_weight": time / length,
    }
    settings = dict(study.settings)
    for key in factors.keys() & settings.keys():
        settings[key] *= factors[key]
    classes = {name: dict(vehicles) for name, vehicles in study.classes.items()}
    if classes:
        classes["truck"]["toll_weight"] *= time / money
    changed = replace(
        study,
        links=times(study.links, free_flow_time=time, toll=money, length=length),
        demand=times(study.demand, transit_time=time),
        parking=times(study.parking, search_time=time, ride_time=time, price=money),
        turns=times(study.turns, penalty=time),
        classes=classes,
        settings=settings,
    )
    return changed.case(), 1.0


def save_and_load(study, random, folder):
    for name, text in case_files(study.case()).items():
        (folder / name).write_text(text, "utf-8")
    return netcap.load_case(folder), 1.0


RESTATEMENTS = (
    split_a_class,
    list_turns_at_no_penalty,
    scale_all_sizes,
    change_units,
    save_and_load,
)


@cache
def original(seed):
    study = random_study(seed)
    return study, outcome(study.case(), study.solver)


@pytest.mark.parametrize("restate", RESTATEMENTS)
@pytest.mark.parametrize(
    "seed", [*QUICK_SEEDS, *(pytest.param(seed, marks=pytest.mark.slow) for seed in SLOW_SEEDS)]
)
def test_a_restated_case_has_the_same_capacity_and_verdict(seed, restate, tmp_path):
    study, before = original(seed)
    case, factor = restate(study, np.random.default_rng(seed), tmp_path)
    after = outcome(case, study.solver)
    assert after.verdict == before.verdict
    assert after.capacity / factor == pytest.approx(before.capacity, rel=1e-5)


# Faults that such cases have shown.


@pytest.mark.parametrize("solver", ["sab-ipopt", "sab-evans"])
def test_cruising_classes_pay_the_tolls_of_the_links_that_they_pass(solver):
    """Cruising on the tolled link makes zone B dearer by half of its time and of its toll."""
    links = pd.DataFrame({"from": "A", "to": ["B", "C"], "toll": [2, 0], "cruising": [0.5, 0]})
    links = links.assign(capacity=500.0, b=0, free_flow_time=[2, 4])
    settings = {"demand.dispersion": 0.5, "network.toll_weight": 1}
    to_b = 100 / (1 + np.exp(0.5 * 2))
    for classes in {}, {"first": {"share": 0.4}, "second": {"share": 0.6}}:
        demand = {("A", "B"): 10, ("A", "C"): 10}
        case = netcap.build_case(links, demand, settings={**settings, "classes": classes})
        result = netcap.assign(case, {"A": 100}, model="cruising", solver=solver)
        assert list(result.links.flow) == pytest.approx([1.5 * (10 + to_b), 110 - to_b])


def test_an_empty_network_with_conical_delays_is_solved_on_ipopt():
    case = netcap.load_case("six-node", {"demand.scale": 0})
    empty, stock = (
        netcap.assign(case, model=model, solver="sab-ipopt") for model in ("conical_delay", None)
    )
    assert list(empty.od.time) == pytest.approx(list(stock.od.time))

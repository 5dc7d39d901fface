"""No true equilibrium within the limits is ever cut off, whatever the model or the LP solver."""

import highspy
import numpy as np
import pytest
from random_cases import random_case

import netcap_pyomo as netcap
from netcap_pyomo.capacity.bound import region
from netcap_pyomo.capacity.bound.adapter import instance_of
from netcap_pyomo.capacity.bound.box import Box
from netcap_pyomo.capacity.bound.proof import Proof
from netcap_pyomo.capacity.bound.tightening import Relaxed
from netcap_pyomo.capacity.methods import local_search
from netcap_pyomo.capacity.start import first_points
from netcap_pyomo.control import Control
from netcap_pyomo.runs.network_capacity import open_problem
from netcap_pyomo.runs.setup import Setup

BY_ORIGIN = """
    def amend_lower(m, case):
        for k, (i, j) in enumerate(m.pairs):
            m.entropy[i, j] = m.entropy[i, j].expr * (1 + m.origins.ord(i) / 2)
            m.objective.expr += k % 3 * m.trips[i, j]
        for a in list(m.links)[::3]:
            over = m.saturation[a] - 0.4
            m.link_time[a] = m.link_time[a].expr + 2 * (over + abs(over))
            m.link_balance[a] = m.flow[a] == 40 + sum(m.path_flow[r] for r in m.paths_through[a])
"""
HELD = {"demand.scale": 6, "limits.overloaded": "hold", "limits.max_growth": 0.8}
EDITS = [
    (1, None, {}),
    (6, None, {}),
    (7, "conical_delay", {}),
    (0, "paper_search_time", {}),
    (3, "equity", {"model.parameters.min_share": 0.03}),
    (4, "transit", {"model.parameters.transit_time": 12}),
    (5, "trip_time_limit", {"model.parameters.time_ratio": 1.4}),
    (9, BY_ORIGIN, {}),
    (10, None, HELD),
]


def opened(case, model=None):
    problem = open_problem(Setup.of(case, "sab-evans", model), Control(), True)
    start = first_points(problem)[-1]
    return start, instance_of(start), problem.formulation.replacement("relaxation")


def on_the_limits(start, random, rays):
    """The last feasible point that bisection finds along each of many rays."""
    problem, found = start.problem, []
    for _ in range(rays):
        ray = random.dirichlet(np.full(len(start.decision), 0.5))
        low, high, last = 0.0, 6000.0, None
        for _ in range(11):
            try:
                trial = problem.evaluate((low + high) / 2 * ray, last)
            except netcap.SolverError:
                trial = None
            if trial and trial.is_feasible:
                low, last = (low + high) / 2, trial
            else:
                high = (low + high) / 2
        found += [last] * bool(last)
    return found


def quantities(trial):
    at = trial.equilibrium
    return {
        "loading": at.load,
        "production": at.inputs["production"],
        "trips": np.concatenate([at.trips, at.added]),
        "pair_cost": at.pair_cost,
        "total": at.total_trips,
    }


def holds(box, trial):
    slack = 1e-8 * trial.equilibrium.total_trips
    return all(
        np.all((box[name][0] - slack <= value) & (value <= box[name][1] + slack))
        for name, value in quantities(trial).items()
    )


@pytest.mark.parametrize(
    ("seed", "model", "settings"), EDITS, ids=[f"seed {seed}" for seed, *_ in EDITS]
)
@pytest.mark.slow
def test_no_feasible_point_is_lost(seed, model, settings, model_file, monkeypatch):
    case, random = random_case(seed, 6).with_overrides(settings), np.random.default_rng(seed)
    start, instance, build = opened(case, model_file(model) if model == BY_ORIGIN else model)
    assert instance.relaxed == ()
    points = on_the_limits(start, random, 18)
    points += [local_search(point).best for point in points[:3]]  # further starts
    trips = np.array([point.equilibrium.total_trips for point in points])

    for few_flows in (region._FEW_FLOWS, 0):  # the rows of a small network, and of a large one
        monkeypatch.setattr(region, "_FEW_FLOWS", few_flows)
        proof = Proof(instance, build, Control())
        proof.raise_floor(floor := np.quantile(trips, 0.7) * (1 - 1e-6))
        proof.relax()
        for _ in range(7):
            proof.step()
        assert trips.max() <= proof.bound
        for point in (point for point, total in zip(points, trips, strict=True) if total > floor):
            assert any(holds(node.box, point) for node in proof._open)

        # In a narrow box every envelope is nearly exact, so a wrong row has nowhere to hide.
        for point, width in zip(points[-3:], (1e-1, 1e-2, 1e-4), strict=True):
            load, box = point.equilibrium.load, Box.around_all(instance)
            below, above = width * load.max() * random.uniform(0.1, 1, (2, len(load)))
            narrow = region.region_of(box.within("loading", load - below, load + above))
            relaxed = Relaxed(narrow, build, Control())
            relaxed.tighten(np.arange(2 * instance.place["production"].stop), 100, 1)
            assert holds(relaxed.box, point)


def test_a_point_just_over_its_limits_is_within_the_bound():
    case = netcap.load_case("six-node", {"parking.zones.3.price": 8})
    assert 240 * (1 + 1e-6) <= netcap.certify(case, gap=2e-6).upper_bound <= 240 * (1 + 2.1e-6)


def _noisy(right):
    random = np.random.default_rng(0)

    def solution(self):
        found = right(self)
        found.row_dual = np.array(found.row_dual) * random.normal(1, 0.1, len(found.row_dual))
        return found

    return solution


@pytest.mark.parametrize(
    ("method", "fault"),
    [
        ("getModelStatus", lambda _: lambda _: highspy.HighsModelStatus.kSolveError),
        ("getModelStatus", lambda _: lambda _: highspy.HighsModelStatus.kInfeasible),
        ("getSolution", _noisy),
    ],
    ids=["failure", "false infeasibility", "wrong duals"],
)
def test_a_faulty_lp_solver_weakens_the_bound_and_no_more(monkeypatch, method, fault):
    _, instance, build = opened(netcap.load_case("six-node"))
    monkeypatch.setattr(highspy.Highs, method, fault(getattr(highspy.Highs, method)))
    proof = Proof(instance, build, Control())
    proof.raise_floor(200.0)
    proof.relax()
    first = proof.bound
    for _ in range(10):
        proof.step()
    assert 206.5516 <= proof.bound <= first < np.inf

"""With logit routes, a better corner past a shallow dip is reached along an edge."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import netcap_pyomo as netcap
from netcap_pyomo.capacity.bilevel import Bilevel
from netcap_pyomo.capacity.methods import local_search
from netcap_pyomo.capacity.sab.edges import level_edges
from netcap_pyomo.capacity.sab.subproblem import Subproblem
from netcap_pyomo.control import Control
from netcap_pyomo.runs.setup import Setup


def amend_upper(m, case):
    """The sum of trips is 100 at B = 0, dips to 99.98 at B = 2, and rises to 116.8 at B = 60."""
    a, b = m.production["A"], m.production["B"]
    b.setub(60)
    m.curved = pyo.Constraint(expr=a + 1.02 * b - 0.005 * b**2 <= 100)


@pytest.fixture
def problem():
    ends = {"from": ["A", "B"], "to": "C"}
    links = pd.DataFrame(ends).assign(capacity=1000, free_flow_time=5)
    demand = pd.DataFrame({"origin": ["A", "B"], "destination": "C", "trips": 50})
    settings = {"demand.dispersion": 1, "routes.dispersion": 1}
    setup = Setup.of(netcap.build_case(links, demand, settings=settings), None, amend_upper)
    with Control() as control:
        yield Bilevel(setup.case, setup.formulation, setup.profile, control, ())


@pytest.mark.parametrize(("edges", "trips"), [(False, [100, 0]), (True, [56.8, 60])])
def test_an_edge_leads_past_the_dip_at_which_a_climb_ends(problem, edges, trips):
    search = local_search(problem.evaluate(np.array([100.0, 0])), one_of_several=edges)
    assert search.status == "converged"
    assert search.best.decision == pytest.approx(trips, abs=1e-4)


@pytest.mark.parametrize("inside", [0, 1e-3])
def test_a_point_just_inside_its_corner_has_the_edges_of_that_corner(problem, inside):
    at = problem.evaluate(np.array([100.0 - 2 * inside, inside]))
    corner = Subproblem(problem, problem.plan).ascent_step(at, 1e-3 * at.scale)
    [(_, tilted)] = level_edges(at, corner, 50)
    assert tilted[1] / tilted[0] > 1.02

"""SAB's linear program, and a whole climb on a real network."""

import numpy as np
import pytest

import netcap_pyomo as netcap
from netcap_pyomo.capacity.sab.lp import LpSolver, Tangents
from netcap_pyomo.runs.setup import Setup


@pytest.mark.parametrize(
    ("penalties", "step", "prices"), [([0.5, 9.0], 0.75, [0.5, 0.25]), ([9.0, 0.1], 0.25, [1, 0])]
)
def test_each_limit_has_its_own_penalty(penalties, step, prices):
    setup = Setup.of("six-node", None, None)
    tangents = Tangents(np.arange(2), np.array([-0.25, -1.5]), np.array([[1.0], [2.0]]))
    found = LpSolver(setup.formulation, setup.profile.lp).maximise(
        np.ones(1), np.zeros(1), np.ones(1), tangents, np.array(penalties)
    )
    assert found[0] == pytest.approx([step])
    assert found[1] == pytest.approx(prices)


def test_a_broken_limit_that_no_decision_can_mend_is_priced_at_its_penalty():
    setup = Setup.of("six-node", None, None)
    tangents = Tangents(np.zeros(1, dtype=int), np.array([0.5]), np.array([[1.0]]))
    step, prices = LpSolver(setup.formulation, setup.profile.lp).maximise(
        np.ones(1), np.zeros(1), np.zeros(1), tangents, 9.0
    )
    assert (step, prices) == ([0], pytest.approx([9]))


def test_an_impatient_search_still_ends_on_its_limits(shared, profile_file):
    impatient = profile_file('[lower]\nsolver = "evans"\n[sab]\npatience = 1\nescapes = 0')
    result = netcap.solve(shared / "cases" / "sioux-falls.toml", solver=impatient, recheck=0)
    assert result.status == "converged"
    assert result.peak_utilization == pytest.approx(1, abs=1e-6)
    assert result.capacity > 0.99 * 203_082.7

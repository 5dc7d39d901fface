"""Every fixed variable has its true slopes, and wrong slopes never end in "converged"."""

from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from random_cases import random_case, random_productions

import netcap_pyomo as netcap
from netcap_pyomo.control import Control
from netcap_pyomo.equilibrium import open_lower_level
from netcap_pyomo.equilibrium.convex.sensitivity import KktSensitivity
from netcap_pyomo.equilibrium.separable.sensitivity import ClosedFormSensitivity
from netcap_pyomo.runs.setup import Setup

FAULTS = Path(__file__).parents[1] / "faults"
SOLVERS = ("sab-ipopt", "sab-evans")


def amend_lower(m, case):
    """A fixed variable in each place that can hold one."""
    names = ("green", "fee", "crowding", "spread")
    m.knob = netcap.fixed_variable(names, [0.8, 1.5, 0.01, 1.2])
    a, (i, j) = m.links.first(), m.pairs.first()
    m.saturation[a] = m.flow[a] / (m.capacity[a] * m.knob["green"])
    m.objective.expr += m.knob["fee"] * m.trips[i, j] + m.knob["crowding"] * m.trips[i, j] ** 2
    for other in m.destinations_of[i]:
        m.entropy[i, other] = m.entropy[i, other].expr * m.knob["spread"]


@pytest.mark.parametrize("solver", SOLVERS)
@settings(max_examples=4)
@given(seed=st.integers(0, 1000))
def test_every_response_follows_every_fixed_variable(solver, seed):
    case = random_case(seed, 7).with_overrides({"demand.scale": 5})
    setup = Setup.of(case, solver, [amend_lower, "link_tolls"])
    production = np.array([*random_productions(case, seed).values()])
    production[0] += 100
    with Control() as control:
        lower = open_lower_level(setup.case, setup.formulation, setup.profile, control)
        inputs = lower.statement.inputs().with_values(production=production, charge=0.1)
        base = lower.solve(inputs, gap=1e-15)
        every = sp.eye_array(len(base.response), format="csr")
        for name in inputs.layout.names:
            direction, span = np.zeros(inputs.layout.size), inputs.layout.span(name)
            size = np.nan_to_num(np.maximum(inputs[name], 1), posinf=0)
            direction[span] = size * np.random.default_rng(seed).random(len(size))
            near, far = (
                lower.solve(inputs.with_vector(inputs.vector + step * direction), base, 1e-15)
                for step in (1e-5, 2e-5)
            )
            expected = (4 * near.response - far.response - 3 * base.response) / 2e-5
            found = lower.sensitivity(base).product(every, sp.csc_array(direction[:, None]))[:, 0]
            assert np.abs(found - expected).max() < 1e-4 * max(np.abs(expected).max(), 1), name


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_multiplier_scales_an_uncongested_network(solver):
    slopes = netcap.jacobians("six-node", by="multiplier", solver=solver)
    assert slopes["flow"].iloc[:, 0].tolist() == pytest.approx(netcap.assign("six-node").links.flow)
    assert slopes["arrivals"].iloc[:, 0].tolist() == pytest.approx([0, 0, 70, 40])


@pytest.mark.parametrize("solver", [*SOLVERS, "mpec-ipopt"])
def test_wong_and_yangs_signals_carry_what_brute_force_gives(solver):
    result = netcap.reserve(FAULTS / "literature" / "wong-yang", solver=solver)
    assert (result.status, result.multiplier) == ("converged", pytest.approx(1.689183, abs=1e-5))


@pytest.mark.parametrize("solver", [*SOLVERS, "mpec-ipopt"])
def test_the_multiplier_is_a_decision_like_any_other(solver):
    result = netcap.solve("six-node", model=FAULTS / "edits" / "multiplier_above.py", solver=solver)
    assert result.capacity == pytest.approx(213.862, abs=1e-3)
    assert 110 * result.decisions["multiplier"] == pytest.approx(result.fixed_trips)


@pytest.mark.parametrize("factor", [0, 0.9, 1.1])
@pytest.mark.parametrize("broken", ["multiplier", "green"])
@pytest.mark.parametrize(
    ("solver", "kind"), [("sab-ipopt", KktSensitivity), ("sab-evans", ClosedFormSensitivity)]
)
@pytest.mark.slow
def test_a_broken_column_is_not_converged(monkeypatch, solver, kind, broken, factor):
    right, case = kind.product, netcap.load_case(FAULTS / "literature" / "wong-yang")
    setup = Setup.of(case, solver, None)
    inputs = open_lower_level(case, setup.formulation, setup.profile, Control()).statement.inputs()
    scale = np.ones(inputs.layout.size)
    scale[inputs.layout.span(broken)] = factor

    def wrong(self, weights, changes, *rest):
        return right(self, weights, sp.csc_array(sp.diags_array(scale) @ changes), *rest)

    assert netcap.reserve(case, solver=solver).status == "converged"
    monkeypatch.setattr(kind, "product", wrong)
    assert netcap.reserve(case, solver=solver).status == "stalled"


@pytest.mark.parametrize("factor", [0, 0.9, 1.1])
def test_a_broken_jacobian_is_not_converged(monkeypatch, factor):
    right = KktSensitivity.product
    monkeypatch.setattr(KktSensitivity, "product", lambda *given: factor * right(*given))
    result = netcap.solve("six-node", recheck=0)
    assert result.status == "stalled"
    assert result.peak_utilization <= 1 + 1e-6

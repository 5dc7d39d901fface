"""Using an equilibrium or a baseline changes nothing about it."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp

import netcap_pyomo as netcap
from netcap_pyomo.capacity.bilevel import Bilevel
from netcap_pyomo.control import Control
from netcap_pyomo.equilibrium import open_lower_level
from netcap_pyomo.runs.setup import Setup


def contents(equilibrium):
    routing = {name: part for name, part in vars(equilibrium.paths).items() if name != "bushes"}
    fields = {
        name: routing[name] for name in equilibrium.paths.__dataclass_fields__ & routing.keys()
    }
    arrays = equilibrium.response, equilibrium.cost, equilibrium.shares, equilibrium.inputs.vector
    return pickle.dumps((sorted(fields.items()), arrays))


@pytest.mark.parametrize("solver", ["sab-ipopt", "sab-evans"])
@pytest.mark.parametrize("settings", [{}, {"routes.dispersion": 1.0}])
def test_slopes_and_warm_starts_leave_an_equilibrium_as_it_was(solver, settings):
    setup = Setup.of(netcap.load_case("six-node", settings), solver, None)
    production = np.full(len(setup.case.zones.ids), 40.0)
    with Control() as control:
        lower = open_lower_level(setup.case, setup.formulation, setup.profile, control)
        equilibrium = lower.solve(lower.statement.inputs(production))
        before = contents(equilibrium)
        weights = sp.eye_array(len(equilibrium.response), format="csr")
        changes = sp.eye_array(len(equilibrium.inputs.vector), 2, format="csc")
        lower.sensitivity(equilibrium).product(weights, changes)
        lower.solve(lower.statement.inputs(1.5 * production), equilibrium)
    assert contents(equilibrium) == before


@pytest.mark.parametrize(
    ("settings", "model", "uses_today"),
    [
        ({}, None, False),
        ({"limits.overloaded": "hold"}, None, True),
        ({"model.parameters.time_reference": "free_flow"}, "trip_time_limit", False),
        ({"model.parameters.time_reference": "today"}, "trip_time_limit", True),
    ],
)
def test_the_model_alone_says_whether_it_is_measured_from_today(settings, model, uses_today):
    setup = Setup.of(netcap.load_case("six-node", settings), None, model)
    with Control() as control:
        problem = Bilevel(setup.case, setup.formulation, setup.profile, control)
        problem.baselines.today()
    assert problem.upper.uses_today == uses_today

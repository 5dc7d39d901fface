"""The equilibria that limits are measured from: today's traffic, and the empty network."""

from functools import cached_property

import numpy as np

from netcap_pyomo.case.data import Today
from netcap_pyomo.equilibrium.state import Equilibrium, LowerLevel
from netcap_pyomo.formulation.inputs import State
from netcap_pyomo.formulation.system import PAIR_COST

_RESPONSE_OF_FIELD = {
    "flow": "flow",
    "arrivals": "arrivals",
    "turn_flow": "turn_flow",
    "pair_cost": PAIR_COST,
}
"""For each field of `Today`, its name among the responses."""


class Baselines:
    """The reference equilibria that limits can be measured from: today's traffic, and free flow.

    The solver `lower` finds each when it is first asked for, with prices, tolls and all other
    decisions at the model's own values.
    """

    def __init__(self, lower: LowerLevel) -> None:
        self._lower = lower
        self._statement = lower.statement

    @cached_property
    def fixed_only(self) -> Equilibrium:
        """The equilibrium of the case's fixed trips alone, with no variable trips added."""
        return self._lower.solve(self._statement.inputs())

    def today(self) -> State:
        """Return today's traffic, as its inputs and its vector of flows, trips and O-D costs.

        That is the equilibrium of the fixed trips alone, except that any flows or costs that the
        case gives in `limits.today` replace the computed ones.
        """
        return self._today

    def free_flow(self) -> State:
        """Return the empty network's inputs, and its vector of flows, trips and O-D costs.

        Raises ModelError if the model's demand multiplier cannot take all fixed trips away.
        """
        return self._free_flow

    @cached_property
    def _today(self) -> State:
        """The inputs and outputs of the fixed trips' equilibrium, overlaid by `limits.today`."""
        response = self.fixed_only.response
        given = self._statement.case.today
        if given:
            for field, name in _RESPONSE_OF_FIELD.items():
                positions = self._statement.system.responses.positions(name)
                values = getattr(given, field)
                for index in positions.keys() & values.keys():
                    response[positions[index]] = values[index]
        return self.fixed_only.inputs, response

    @cached_property
    def _free_flow(self) -> State:
        """The inputs and outputs of the equilibrium at a demand multiplier of 0."""
        self._statement.system.require_multiplier("m.free_flow")
        empty = self._lower.solve(self._statement.inputs().with_values(multiplier=0.0))
        return empty.inputs, empty.response

    def as_data(self) -> Today:
        """Return today's flows and costs keyed by id, for another case to be measured from."""
        system = self._statement.system
        _, response = self._today
        loads = system.loads.size
        values = np.append(np.maximum(response[:loads], 0), response[loads:]).tolist()
        fields = {}
        for field, name in _RESPONSE_OF_FIELD.items():
            positions = system.responses.positions(name)
            fields[field] = {index: values[position] for index, position in positions.items()}
        return Today(**fields)

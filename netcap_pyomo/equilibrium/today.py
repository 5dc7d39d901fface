"""The equilibria that limits are measured from: today's traffic, and the empty network."""

from functools import cached_property

import numpy as np

from netcap_pyomo.case.data import Today
from netcap_pyomo.equilibrium.state import Equilibrium, LowerLevel
from netcap_pyomo.formulation.inputs import State
from netcap_pyomo.formulation.system import PAIR_COST


class Baselines:
    """Each is solved when it is first asked for, with no decision changed."""

    def __init__(self, lower: LowerLevel) -> None:
        self._lower, self._statement = lower, lower.statement

    @cached_property
    def fixed_only(self) -> Equilibrium:
        return self._lower.solve(self._statement.inputs())

    def today(self) -> State:
        return self._today

    def free_flow(self) -> State:
        return self._free_flow

    @cached_property
    def _today(self) -> State:
        """`limits.today` overrides the case's own traffic, where it has the same ids."""
        response, given = self.fixed_only.response, self._statement.case.today
        for field, name in _FIELDS.items() if given else ():
            positions = self._statement.system.responses.positions(name)
            for index in positions.keys() & getattr(given, field).keys():
                response[positions[index]] = getattr(given, field)[index]
        return self.fixed_only.inputs, response

    @cached_property
    def _free_flow(self) -> State:
        self._statement.system.require_multiplier("m.free_flow")
        empty = self._lower.solve(self._statement.inputs().with_values(multiplier=0.0))
        return empty.inputs, empty.response

    def as_data(self) -> Today:
        """Today's traffic by id, for another case to be measured from."""
        layout, loads = self._statement.system.responses, self._statement.system.loads.size
        response = np.append(np.maximum(self._today[1][:loads], 0), self._today[1][loads:]).tolist()
        by_id = {field: layout.positions(name).items() for field, name in _FIELDS.items()}
        return Today(**{field: {i: response[k] for i, k in own} for field, own in by_id.items()})


_FIELDS = {"flow": "flow", "arrivals": "arrivals", "turn_flow": "turn_flow", "pair_cost": PAIR_COST}

"""The network loading over the paths of a user equilibrium, linearised for its sensitivities."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from netcap_pyomo.arrays import Floats
from netcap_pyomo.equilibrium.detours import used_detours
from netcap_pyomo.equilibrium.evans import path_trees
from netcap_pyomo.equilibrium.separable.loading import SortedChoices, SortedResponse
from netcap_pyomo.equilibrium.state import Equilibrium


class PathLoading:
    """The linear map from trips to link, zone and turn flows at a user equilibrium's path shares.

    Sensitivity analysis uses it as a `Loading`. Changes of route are not in the map: `detours`
    lists the possible shifts between used paths.
    """

    def __init__(self, choices: SortedChoices, equilibrium: Equilibrium) -> None:
        self.choices = choices
        self.detours = used_detours(equilibrium)
        self.route_sensitivity = np.zeros_like(equilibrium.load)
        self._paths = equilibrium.path_set
        self._trees = path_trees.build_trees(
            self._paths.arrays, choices.set_start, choices.demands, choices.row_of
        )

    @cached_property
    def _usage(self) -> sp.csc_array:
        """The link and turn flows that one trip of each O-D pair causes, with a column by pair."""
        arc_load = self.choices.system.arc_load
        return arc_load @ self._paths.usage(arc_load.shape[1])

    def loads_of(self, demand: Any) -> Any:
        """Return the link and turn flows of each column of O-D demands, at fixed path shares."""
        return self._usage @ demand

    def pair_costs_of(self, cost: Floats) -> Floats:
        """Return each O-D pair's mean path cost, for each column of link, zone and turn costs."""
        return self._usage.T @ cost

    def loads_by_set(self, amount: Floats) -> sp.csc_array:
        """Return the link, zone and turn flows that each origin's trips cause, a column for each.

        `amount` is the trips of each destination or mode choice, and route shares stay fixed. A
        column sums one set of choices that compete for the same trips.
        """
        choices = self.choices
        sorted_amount = amount[choices.order]
        branch_start, _, row_of, _ = self._trees
        shape = choices.row_count, len(branch_start) - 1
        flows = path_trees.branch_flows(self._trees, choices.set_start, sorted_amount)
        routed = sp.csc_array((flows, row_of, branch_start), shape)
        load_start, loads, per_trip = choices.direct_loads
        entries = per_trip * np.repeat(sorted_amount, np.diff(load_start))
        direct = sp.csc_array((entries, loads, load_start[choices.set_start]), shape)
        return choices.to_loads(routed + direct)

    def load_decrease(self, response: SortedResponse, cost: Floats) -> Floats:
        """Return the first-order fall in link, zone and turn flows when their costs rise.

        Each column of `cost` is one such rise. Destination and mode choices respond, by the logit
        derivatives in `response`, and path shares stay fixed.
        """
        choices = self.choices
        by_row = path_trees.load_decrease(
            self._trees,
            choices.direct_loads,
            choices.set_start,
            response.sets,
            response.inverse_curvature,
            response.marginal_share,
            choices.to_rows(cost),
        )
        return choices.to_loads(by_row)

"""The map from choices to loads over the paths of a user equilibrium."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from netcap_pyomo.arrays import Floats, Ints
from netcap_pyomo.equilibrium.detours import used_detours
from netcap_pyomo.equilibrium.evans import path_trees
from netcap_pyomo.equilibrium.separable.loading import SortedChoices
from netcap_pyomo.equilibrium.state import Equilibrium


class PathLoading:
    """The loading over the paths of a user equilibrium, with their shares held."""

    def __init__(self, choices: SortedChoices, equilibrium: Equilibrium) -> None:
        self.choices, self._paths = choices, equilibrium.path_set
        self.detours, self.switching = used_detours(equilibrium), 0 * equilibrium.load
        self._trees = path_trees.grow_trees(
            self._paths.arrays, choices.set_start, choices.demands, choices.row_of
        )

    @cached_property
    def _usage(self) -> sp.csc_array:
        weights = self.choices.system.arc_load
        return weights @ self._paths.usage(weights.shape[1])

    def loads_of(self, demand: Any) -> Any:
        return self._usage @ demand

    def costs_of(self, cost: Floats) -> Floats:
        return self._usage.T @ cost

    def by_set(self, amount: Floats) -> sp.csc_array:
        choices, (start, _, rows, _) = self.choices, self._trees
        own, (first, loads, entries) = amount[choices.order], choices.direct
        shape = sum(choices.further.shape), len(start) - 1
        passing = path_trees.branch_flows(self._trees, choices.set_start, own)
        direct = entries * np.repeat(own, np.diff(first)), loads, first[choices.set_start]
        return choices.to_loads(
            sp.csc_array((passing, rows, start), shape) + sp.csc_array(direct, shape)
        )

    def feedback(self, sets: Ints, give: Floats, weight: Floats, cost: Floats) -> Floats:
        choices = self.choices
        parts = self._trees, choices.direct, choices.set_start, sets, give, weight
        return choices.to_loads(path_trees.feedback(*parts, choices.to_rows(cost)))

"""The map B from choices to loads over one equilibrium's routes, in the forms that slopes need."""

from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from netcap_pyomo.arrays import Floats, Ints, starts_of
from netcap_pyomo.formulation.system import FlowSystem

Rows = tuple[Ints, Ints, Floats]
"""A sparse matrix with a row for each choice: where each starts, its columns, and its entries."""


class SortedChoices:
    """The choices that load anything, by set, as the kernels take them. One serves a whole run.

    The kernels have a row for each load, and a further row for each arc that is not just one load.
    """

    def __init__(self, system: FlowSystem) -> None:
        self.system, weights = system, system.arc_load
        demands, direct = (
            sp.csr_array(part.columns * system.size[:, None])
            for part in (system.demand, system.direct_load)
        )
        loading = np.flatnonzero(np.diff(demands.indptr) + np.diff(direct.indptr))
        self.order = loading[np.argsort(system.set_of[loading], kind="stable")]
        self.set_start = starts_of(
            np.bincount(system.set_of[loading], minlength=len(system.can_supply))
        )
        self.demands, self.direct = as_rows(demands[self.order]), as_rows(direct[self.order])
        first = np.minimum(weights.indptr[:-1], weights.nnz - 1)
        is_load = (np.diff(weights.indptr) == 1) & (weights.data[first] == 1)
        further = weights.shape[0] + np.cumsum(~is_load) - 1
        self.row_of = np.where(is_load, weights.indices[first], further).astype(np.uint32)
        self.further = weights[:, ~is_load]
        """Loads × the further rows."""

    def to_rows(self, cost: Floats) -> Floats:
        """Turn the costs of the loads into those of the kernels' rows."""
        if not self.further.shape[1]:
            return cost
        return np.concatenate([cost, self.further.T @ cost], dtype=cost.dtype)

    def to_loads(self, rows: Floats) -> Floats:
        """Turn an array, dense or sparse, with the kernels' rows into one with the loads' alone."""
        loads, further = self.further.shape
        return rows[:loads] + self.further @ rows[loads:] if further else rows


class Loading(Protocol):
    """What the sensitivities know of a route choice. Columns may be dense or sparse."""

    choices: SortedChoices
    detours: sp.csc_array
    """Loads × the shifts between paths that keep them equally short."""
    switching: Floats
    """By load: about the most that it loses to other routes by a logit, for a unit of cost."""

    def loads_of(self, demand: Any) -> Any:
        """Return what columns of demands load along their routes."""

    def costs_of(self, cost: Floats) -> Floats:
        """Return the commodities' mean costs, for columns of the costs of loads."""

    def by_set(self, amount: Floats) -> sp.csc_array:
        """Return loads × sets: what each set's choices load, if they take those amounts."""

    def feedback(self, sets: Ints, give: Floats, weight: Floats, cost: Floats) -> Floats:
        """Return M · cost, with choices in those sets. Arrays by choice are in their `order`."""


def as_rows(matrix: sp.csr_array | sp.csc_array) -> Rows:
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.uint32), matrix.data

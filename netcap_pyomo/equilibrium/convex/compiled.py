"""The lower-level Pyomo model, compiled once, and the patterns of its derivatives."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from netcap_pyomo.arrays import Floats, Ints, totals
from netcap_pyomo.errors import ModelError
from netcap_pyomo.formulation.lower import LowerModel
from netcap_pyomo.formulation.paths import PathSet
from netcap_pyomo.formulation.statement import Statement
from netcap_pyomo.nlp.program import Program


class CompiledLower:
    """The solver works on a vector of the loads, the unknowns and the inputs, in that order.

    `variables` holds their positions in the program. Paths are not among them: any path is a
    column of the balances, so nothing is compiled again when one is found. Only logit routes are
    `listed` in the model, and their `path_flows` and `routed` sums then end the vector.

    A choice is `loose` if it is tied to the others of its set only by their supply, and to all
    else only by what it loads. It then follows the costs in closed form. The `core` is all else.
    """

    def __init__(self, statement: Statement, listed: LowerModel | None = None) -> None:
        live, self.statement, self.system = listed or statement.live, statement, statement.system
        self.program = program = Program(live.model, live.integrands)
        self.initial = program.read()
        self.initial[program.positions(live.path_flows)] = 0.0
        flows = live.path_flows if listed else []
        self.variables = program.positions([*live.responses, *live.inputs, *flows, *live.routed])
        self.balances, self.side_rows = program.rows(live.balances), program.rows(live.side_rows)
        self.side_names = [row.name for row in live.side_rows]
        loads, choices, responses = len(live.loads), len(live.choices), len(live.responses)
        self.loads, self.unknowns = slice(loads), slice(loads, responses)
        self.choices, self.extras = slice(loads, loads + choices), slice(loads + choices, responses)
        given = responses + len(live.inputs)
        self.responses, self.inputs = slice(responses), slice(responses, given)
        self.path_flows, self.routed = (
            slice(given, given + len(flows)),
            slice(given + len(flows), None),
        )
        number = self.system.responses.positions("trips")
        self.branching = np.array([number[v.index()] - loads for v in live.routed], dtype=np.int64)
        """The commodity of each of the `routed` variables."""
        self._equations = np.append(self.balances, program.rows(live.routed_rows))
        closed = loads + np.flatnonzero(~self.system.is_open)
        self.free = np.delete(np.arange(len(self.variables)), np.r_[closed, self.inputs])
        self.unit = np.append(self.system.size, np.ones(len(live.extras)))
        """By unknown: how much of it one step makes. A choice steps in units of its supply."""
        self._refuse_curved_equations()

        numbered = program.hessian.shaped(np.arange(1.0, program.hessian.size + 1)).tocsr()
        self._whole = numbered[self.variables][:, self.variables].sorted_indices()
        coupling = self._whole[self.responses, self.responses]
        is_tied = np.diff(coupling.indptr) > (coupling.diagonal() != 0)
        if len(self.side_rows):
            is_tied |= program.pattern[self.side_rows].sum(0)[self.variables[:responses]] > 0
        set_of = self.system.set_of
        tied_sets = totals(set_of, is_tied[self.choices], len(self.system.can_supply)) > 0
        tied_sets |= self.system.is_elastic
        self.is_loose = self.system.is_open & ~tied_sets[set_of]
        self.tied = np.flatnonzero(
            np.append(self.system.is_open & ~self.is_loose, self.unit[choices:])
        )
        """The unknowns of the core."""
        self.core = np.concatenate([np.arange(loads), loads + self.tied])
        self._core = self._whole[self.core][:, self.core].sorted_indices()
        self.members = sp.csr_array(
            (np.ones(choices), (set_of, np.arange(choices))), (len(tied_sets), choices)
        )
        """Choice sets × choices."""

    def hessian(self, entries: Floats, core: bool = False) -> sp.csr_array:
        """Arrange the entries of the program's Hessian over the solver's vector, or its core."""
        numbered = self._core if core else self._whole
        placed = entries[numbered.data.astype(np.int64) - 1], numbered.indices, numbered.indptr
        return sp.csr_array(placed, numbered.shape)

    @cached_property
    def equations(self) -> sp.csr_array:
        """The balances and the sums of routes, over the solver's vector."""
        return self.program.linear[self._equations][:, self.variables]

    @cached_property
    def coupled_groups(self) -> list[Ints]:
        """The positions in the core of each group of variables that share terms."""
        _, group = connected_components(self._core, directed=False)
        return [np.flatnonzero(group == k) for k in np.flatnonzero(np.bincount(group) > 1)]

    @cached_property
    def free_flow_cost(self) -> Floats:
        """By arc: its cost on the empty network, or 0 if it has none there."""
        z = self.initial.copy()
        z[self.variables[self.loads]] = 0.0
        cost = np.nan_to_num(self.program.gradient(z)[self.variables[self.loads]], posinf=0)
        return np.maximum(self.system.arc_cost @ cost, 0)

    def columns(self, paths: PathSet) -> sp.csc_array:
        """Return how each path enters the program's rows."""
        system = self.system
        pairs = placed(paths.pair, len(system.path_size))
        arcs = paths.incidence(system.arc_load.shape[1]) * system.path_size[paths.pair]
        in_balances = system.path_terms @ sp.vstack([pairs, arcs], format="csc")
        return placed(self.balances, len(self.program.constraints)) @ in_balances

    def by_set(self, by_choice: Floats) -> Floats:
        """For each choice, return the sum over those of its set."""
        return totals(self.system.set_of, by_choice)[self.system.set_of]

    def _refuse_curved_equations(self) -> None:
        program, unknown = self.program, self.variables[self.free]
        equations = program.is_nonlinear & (program.row_lower == program.row_upper)
        for row in np.flatnonzero(equations):
            z = np.random.default_rng(0).uniform(1, 2, len(self.initial))
            bends = program.hessian.matrix(z, 0.0, np.arange(len(equations)) == row).tocsr()
            if np.nansum(np.abs(bends[unknown][:, unknown].data)):
                raise ModelError(
                    f"{program.constraints[row].name} is a nonlinear equation, so the lower level "
                    "is not convex. Write it as an inequality, or as an Expression."
                )


def placed(positions: Any, size: int) -> sp.csc_array:
    """Return unit columns with their ones at `positions`."""
    count = len(positions)
    return sp.csc_array((np.ones(count), positions, np.arange(count + 1)), shape=(size, count))

"""The lower-level Pyomo model, compiled once, and the sparsity patterns of its derivatives."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from netcap_pyomo.arrays import Bools, Floats, Ints, totals
from netcap_pyomo.errors import ModelError
from netcap_pyomo.formulation.lower import LowerModel
from netcap_pyomo.formulation.paths import PathSet
from netcap_pyomo.formulation.statement import Statement
from netcap_pyomo.nlp.program import Program


class CompiledLower:
    """The lower-level model as a compiled nonlinear program, with an index of its variables.

    The solver works on one vector, whose parts are the slices of these names:

        loads | choices | extras | inputs | path_flows | routed

    `loads` are the link, zone and turn flows, `choices` the trips by destination or mode, and
    `extras` any free variables that a model file adds. `unknowns` spans the choices and the extras,
    and `responses` the loads too. `variables` maps the vector to positions in the `program`.

    With shortest-path routes the last two parts are empty: a path is only a column of the balance
    equations, so nothing is compiled again when one is found. With logit routes, `listed` is the
    model over all routes. The vector then ends with their flows, and with the total flow of each
    pair that has several.

    `balances` are the program's rows of flow conservation, and `side_rows` those of the side
    constraints, which a model file adds.

    A choice `is_eliminated` from the KKT system if it meets other variables only in the balances,
    and so does every choice that competes for the same trips. It then follows the costs in closed
    form. The loads and the other unknowns are `retained`.
    """

    def __init__(self, statement: Statement, listed: LowerModel | None = None) -> None:
        self.statement = statement
        self.system = statement.system
        model = listed or statement.live
        self.program = program = Program(model.model, model.integrands)
        self.initial = program.read()
        """The model's own starting values, in the order of the program."""
        self.initial[program.positions(model.path_flows)] = 0.0
        path_flows = model.path_flows if listed else []
        self.variables = program.positions(
            [*model.responses, *model.inputs, *path_flows, *model.routed]
        )
        self.balances = program.rows(model.balances)
        self.side_rows = program.rows(model.side_rows)
        self.side_names = [row.name for row in model.side_rows]
        self._equation_rows = np.append(self.balances, program.rows(model.routed_rows))

        loads_end = len(model.loads)
        choices_end = loads_end + len(model.choices)
        responses_end = len(model.responses)
        inputs_end = responses_end + len(model.inputs)
        path_flows_end = inputs_end + len(path_flows)
        self.loads = slice(loads_end)
        self.choices = slice(loads_end, choices_end)
        self.extras = slice(choices_end, responses_end)
        self.unknowns = slice(loads_end, responses_end)
        self.responses = slice(responses_end)
        self.inputs = slice(responses_end, inputs_end)
        self.path_flows = slice(inputs_end, path_flows_end)
        self.routed = slice(path_flows_end, None)

        position_of = self.system.responses.positions("trips")
        self.routed_pairs = np.array(
            [position_of[total.index()] - loads_end for total in model.routed], dtype=np.int64
        )
        """The commodity of each of the `routed` variables."""
        closed = loads_end + np.flatnonzero(~self.system.is_open)
        self.free = np.delete(np.arange(len(self.variables)), np.r_[closed, self.inputs])
        """The positions in the vector of all but the inputs and the closed choices."""
        self.unit = np.append(self.system.size, np.ones(len(model.extras)))
        """By unknown: its size in the solver's units, which for a choice are units of supply."""
        self._refuse_nonlinear_equations()

        # In the two patterns, each entry holds its own number in the program's Hessian, from 1.
        numbered = program.hessian.shaped(np.arange(1.0, program.hessian.size + 1)).tocsr()
        self._hessian_pattern = numbered[self.variables][:, self.variables].sorted_indices()
        set_of = self.system.set_of
        is_set_coupled = self._coupled_sets()
        self.is_eliminated = self.system.is_open & ~is_set_coupled[set_of]
        is_retained_choice = self.system.is_open & ~self.is_eliminated
        self.retained_unknowns = np.flatnonzero(
            np.append(is_retained_choice, np.ones(len(model.extras), dtype=bool))
        )
        self.retained = np.concatenate([np.arange(loads_end), loads_end + self.retained_unknowns])
        retained_rows = self._hessian_pattern[self.retained]
        self._retained_pattern = retained_rows[:, self.retained].sorted_indices()
        choices = len(set_of)
        self.set_members = sp.csr_array(
            (np.ones(choices), (set_of, np.arange(choices))), (len(is_set_coupled), choices)
        )
        """Choice sets × choices, with a 1 where the choice belongs to the set."""

    def _coupled_sets(self) -> Bools:
        """Return, for each origin's set of logit choices, whether it has no closed-form response.

        That is so if one of them is in a cross term of the objective or in a constraint that a
        model file adds, or if the set's total trips depend on a variable (elastic demand).
        """
        pattern = self._hessian_pattern[self.responses, self.responses]
        is_coupled = np.diff(pattern.indptr) > (pattern.diagonal() != 0)
        if len(self.side_rows):
            in_side_rows = self.program.pattern[self.side_rows].sum(0)
            is_coupled |= in_side_rows[self.variables[self.responses]] > 0
        sets = len(self.system.can_supply)
        has_coupled_choice = totals(self.system.set_of, is_coupled[self.choices], sets) > 0
        return has_coupled_choice | self.system.is_elastic

    def hessian(self, entries: Floats, retained_only: bool = False) -> sp.csr_array:
        """Arrange the compiled program's Hessian `entries` as a sparse matrix in solver order.

        With `retained_only`, it covers only the variables that stay in the condensed KKT system:
        the flows, and the unknowns that are not substituted out.
        """
        pattern = self._retained_pattern if retained_only else self._hessian_pattern
        values = entries[pattern.data.astype(np.int64) - 1]
        return sp.csr_array((values, pattern.indices, pattern.indptr), pattern.shape)

    @cached_property
    def equations(self) -> sp.csr_array:
        """The matrix of the flow-conservation equations, with a column for each solver variable."""
        return self.program.linear[self._equation_rows][:, self.variables]

    @cached_property
    def coupled_groups(self) -> list[Ints]:
        """The groups of two or more variables that cross terms of the Hessian join.

        Each is a diagonal block of it, given as positions in `retained`: the variables that stay in
        the condensed KKT system.
        """
        _, group = connected_components(self._retained_pattern, directed=False)
        return [np.flatnonzero(group == k) for k in np.flatnonzero(np.bincount(group) > 1)]

    @cached_property
    def free_flow_cost(self) -> Floats:
        """The cost of each arc on the empty network, or 0 where that is negative or undefined."""
        loads = self.variables[self.loads]
        empty = self.initial.copy()
        empty[loads] = 0.0
        cost = np.nan_to_num(self.program.gradient(empty)[loads], posinf=0)
        return np.maximum(self.system.arc_cost @ cost, 0)

    def path_columns(self, paths: PathSet) -> sp.csc_array:
        """Return the coefficients of each path's flow in the constraints, as rows × paths."""
        system = self.system
        pairs = unit_columns(paths.pair, len(system.path_size))
        arcs = paths.incidence(system.arc_load.shape[1]) * system.path_size[paths.pair]
        in_balances = system.path_terms @ sp.vstack([pairs, arcs], format="csc")
        return unit_columns(self.balances, len(self.program.constraints)) @ in_balances

    def set_totals(self, by_choice: Floats) -> Floats:
        """Return, for each destination or mode choice, the sum over its origin's choices."""
        return totals(self.system.set_of, by_choice)[self.system.set_of]

    def _refuse_nonlinear_equations(self) -> None:
        """Raise ModelError if an equality constraint is nonlinear in the free variables.

        Such a program is not convex. The test is the constraint's Hessian at one random point.
        """
        program = self.program
        free = self.variables[self.free]
        is_suspect = program.is_nonlinear & (program.row_lower == program.row_upper)
        for row in np.flatnonzero(is_suspect):
            anywhere = np.random.default_rng(0).uniform(1, 2, len(self.initial))
            only_this_row = np.arange(len(is_suspect)) == row
            hessian = program.hessian.matrix(anywhere, 0.0, only_this_row).tocsr()
            if np.nansum(np.abs(hessian[free][:, free].data)):
                raise ModelError(
                    f"{program.constraints[row].name} is a nonlinear equation, so the lower level "
                    "is not convex. Write it as an inequality, or as an Expression."
                )


def unit_columns(positions: Any, size: int) -> sp.csc_array:
    """Return the columns of the `size` × `size` identity matrix that `positions` names."""
    count = len(positions)
    return sp.csc_array((np.ones(count), positions, np.arange(count + 1)), shape=(size, count))

"""The lower-level Pyomo model, compiled, with its traffic variables and balances located."""

import numpy as np
import scipy.sparse as sp

from netcap_pyomo.arrays import Floats, totals
from netcap_pyomo.equilibrium.paths import PathSet
from netcap_pyomo.errors import ModelError
from netcap_pyomo.formulation.reading import uses_path_flows
from netcap_pyomo.formulation.statement import Statement
from netcap_pyomo.formulation.structure import flow_scale
from netcap_pyomo.nlp.program import Program


class CompiledLower:
    """Positions in the program's vector z and in its rows, by role.

    The model is built once. Any path is a column of its balances, so nothing is compiled again.
    `extras` and `side_rows` are the variables and constraints that a model file has added.
    """

    def __init__(self, statement: Statement) -> None:
        self.case, self.structure, live = statement.case, statement.structure, statement.live
        self.flow_scale = flow_scale(self.case)
        self.model = live.model
        self.program = program = Program(live.model, live.integrands)
        self.initial = program.read()
        self.origin_of, self.is_open = self.structure.origin_of, self.structure.is_open

        links, self.pairs = len(self.case.network.links), len(self.case.demand.trips)
        self.inputs, self.loads = program.positions(live.inputs), program.positions(live.loads)
        self.flow, self.arrivals = np.split(self.loads, [links])
        self.choices, self.extras = program.positions(live.choices), program.positions(live.extras)
        self.response = program.positions(live.responses)
        self.path_flow = program.positions(live.path_flows)

        rows = {name: program.rows(balances) for name, balances in live.balances.items()}
        self.link_rows, self.arrival_rows = rows["link"], rows["arrival"]
        self.pair_rows, self.production_rows = rows["pair"], rows["production"]
        self.side_rows = program.rows(live.side_rows)
        self.side_names = [row.name for row in live.side_rows]
        self.sign = np.ones(len(program.constraints))
        """By row: what turns a balance into the form `own variable − the rest = background`."""
        first = self.choices[np.unique(self.origin_of, return_index=True)[1]]
        owners = {"link": self.flow, "arrival": self.arrivals, "pair": self.path_flow}
        for name, own in {**owners, "production": first}.items():
            self.sign[rows[name]] = np.sign(program.linear[rows[name], own])
        self._refuse_what_cannot_be_solved()

    def columns(self, paths: PathSet) -> sp.csc_array:
        """How each path enters the program's rows."""
        incidence = paths.incidence(len(self.flow)).tocoo()
        rows = np.concatenate([self.link_rows[incidence.row], self.pair_rows[paths.pair]])
        which = np.concatenate([incidence.col, np.arange(len(paths))])
        entries = np.concatenate([-incidence.data, np.ones(len(paths))]) * self.sign[rows]
        return sp.csc_array((entries, (rows, which)), shape=(len(self.sign), len(paths)))

    def by_origin(self, by_choice: Floats) -> Floats:
        """For each choice, the sum over its origin's."""
        return totals(self.origin_of, by_choice)[self.origin_of]

    def _refuse_what_cannot_be_solved(self) -> None:
        program = self.program
        if program.in_objective[self.path_flow].any():
            raise uses_path_flows(program.objective_component.name)
        equations = program.is_curved & (program.row_lower == program.row_upper)
        for row in np.flatnonzero(equations):
            z = np.random.default_rng(0).uniform(1, 2, len(self.initial))
            bends = program.hessian.matrix(z, 0.0, np.arange(len(equations)) == row).tocsr()
            if np.nansum(np.abs(bends[self.response][:, self.response].data)):
                raise ModelError(
                    f"{program.constraints[row].name} is a nonlinear equation, so the lower level "
                    "is not convex. Write it as an inequality, or as an Expression."
                )

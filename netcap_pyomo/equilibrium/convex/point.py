"""A point that meets the balances by construction, and what the compiled model says there."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from netcap_pyomo.arrays import Bools, Floats, softmax
from netcap_pyomo.equilibrium.convex.compiled import CompiledLower
from netcap_pyomo.formulation.inputs import Inputs
from netcap_pyomo.formulation.paths import PathSet
from netcap_pyomo.formulation.system import LEAST_SUPPLY

NEGLIGIBLE = 1e-14
"""In units of the flow scale, this is too few trips to change any digit of a cost."""
_BY_PATH = ("paths", "path_flow", "path_cost", "mean_cost")
LEAST_SHARE = 1e-80
_SLIGHT = 1e-2
"""In units of the flow scale, a load below this is compared as if it were this large."""
_LEAST_LOAD = 1e-12
"""In units of the flow scale. A power below 1 is infinitely steep at 0, so slopes step off it."""


@dataclass(frozen=True, eq=False)
class Point:
    """The shares of choices and of paths, the extras, and the duals of the side rows."""

    lower: CompiledLower
    inputs: Inputs
    """With `FlowSystem.with_stand_ins`."""
    paths: PathSet
    shares: Floats
    extras: Floats
    duals: Floats

    def over(self, paths: PathSet) -> "Point":
        """Return the point over other paths that carry the same flows, and so keep its values."""
        other = replace(self, paths=paths)
        vars(other).update({k: v for k, v in vars(self).items() if k not in _BY_PATH})
        return other

    @cached_property
    def supply(self) -> Floats:
        """By choice: that of its set."""
        system = self.lower.system
        supply = system.supply.at(self.inputs, np.append(self.shares, self.extras))
        return np.maximum(supply, LEAST_SUPPLY * system.flow_scale)[system.set_of]

    @cached_property
    def amount(self) -> Floats:
        """By choice: its part of the supply. A closed one has a trace, for its logarithm."""
        return self.supply * np.maximum(self.shares, LEAST_SHARE)

    @cached_property
    def unknowns(self) -> Floats:
        return self.lower.unit * np.append(self.amount, self.extras)

    @cached_property
    def demand(self) -> Floats:
        return self.lower.system.demand.at(self.inputs, self.unknowns)

    @cached_property
    def travelled(self) -> Bools:
        """By pair: whether it has enough trips for its choice of path to matter."""
        return self.demand > NEGLIGIBLE * self.lower.system.flow_scale

    @cached_property
    def path_flow(self) -> Floats:
        return self.paths.share * self.demand[self.paths.pair]

    def loads(self, inputs: Inputs, unknowns: Floats) -> Floats:
        """Return the loads that those make, over this point's paths."""
        system = self.lower.system
        on_arcs = self.paths.on_arcs(system.demand.at(inputs, unknowns), system.arc_load.shape[1])
        return system.arc_load @ on_arcs + system.direct_load.at(inputs, unknowns)

    def route_values(self) -> Floats:
        """Return those of the program's variables for routes, which shortest paths do not have."""
        return np.empty(0)

    def rerouted(self, change: Floats) -> PathSet:
        """Return the paths after a change in their shares."""
        return self.paths.with_shares(np.maximum(self.paths.share + change, 0))

    @cached_property
    def vector(self) -> Floats:
        load = np.maximum(self.loads(self.inputs, self.unknowns), 0)
        return np.concatenate([load, self.unknowns, self.inputs.vector, self.route_values()])

    @cached_property
    def z(self) -> Floats:
        """The same in the order of the program."""
        z = self.lower.initial.copy()
        z[self.lower.variables] = self.vector
        return z

    @cached_property
    def objective(self) -> float:
        return float(self.lower.program.objective(self.z)[0])

    @cached_property
    def side_values(self) -> Floats:
        rows = self.lower.side_rows
        return self.lower.program.body(self.z)[rows] if len(rows) else np.empty(0)

    @cached_property
    def side_excess(self) -> Floats:
        """By side row: how far it is broken."""
        program, rows, values = self.lower.program, self.lower.side_rows, self.side_values
        return np.abs(values - np.clip(values, program.row_lower[rows], program.row_upper[rows]))

    @cached_property
    def side_jacobian(self) -> sp.csr_array:
        return self.lower.program.jacobian(self.z)[self.lower.side_rows][:, self.lower.variables]

    @cached_property
    def side_slope(self) -> Floats:
        """By side row: its largest coefficient on a response."""
        slopes = abs(self.side_jacobian[:, self.lower.free])
        return np.maximum(slopes.max(1).toarray().ravel(), 1e-30)

    @cached_property
    def side_scale(self) -> Floats:
        """By side row: the size of its terms."""
        lower, size = self.lower, np.zeros(len(self.vector))
        size[lower.loads] = np.maximum(self.vector[lower.loads], 1e-6 * lower.system.flow_scale)
        size[lower.choices] = self.supply * lower.system.size
        size[lower.inputs.stop :] = np.maximum(self.route_values(), 1e-6 * lower.system.flow_scale)
        size[lower.extras] = np.maximum(np.abs(self.extras), 1.0)
        return np.maximum(abs(self.side_jacobian) @ size, 1e-100)

    @cached_property
    def marginal(self) -> Floats:
        """This gradient of the objective and the side rows holds the costs that travellers see.

        Unlike the duals of the balances, it is also defined on links that nobody uses.
        """
        gradient = self.lower.program.gradient(self.z)[self.lower.variables]
        return gradient + self.side_jacobian.T @ self.duals if len(self.duals) else gradient

    @cached_property
    def is_finite(self) -> bool:
        slopes = self.marginal[self.lower.responses]
        return bool(np.isfinite(self.objective) and np.isfinite(slopes).all())

    @cached_property
    def arc_cost(self) -> Floats:
        return self.lower.system.arc_cost @ self.marginal[self.lower.loads]

    @cached_property
    def path_cost(self) -> Floats:
        return self.paths.sums(self.arc_cost)

    @cached_property
    def mean_cost(self) -> Floats:
        """By pair, over its paths."""
        return np.add.reduceat(self.paths.share * self.path_cost, self.paths.pair_start[:-1])

    @cached_property
    def time_scale(self) -> float:
        return float(np.abs(self.mean_cost).mean()) or 1.0

    @cached_property
    def hessian_entries(self) -> Floats:
        """They are the Lagrangian's. One by an unlimited capacity is 0 · inf, and counts as 0."""
        lower, loads = self.lower, self.lower.variables[self.lower.loads]
        z, duals = self.z.copy(), np.zeros(len(lower.program.constraints))
        z[loads] = np.maximum(z[loads], _LEAST_LOAD * lower.system.flow_scale)
        duals[lower.side_rows] = self.duals
        entries = lower.program.hessian(z, 1.0, duals)
        return np.where(np.isfinite(entries), entries, 0.0)

    @cached_property
    def hessian(self) -> sp.csr_array:
        return self.lower.hessian(self.hessian_entries)

    def distance(self, other: "Point") -> float:
        """Return the share by which the loads, the choices or the inputs differ there, at most."""
        lower, mine, theirs = self.lower, self.vector, other.vector
        size = np.abs(mine) + _SLIGHT * lower.system.flow_scale
        size[lower.choices], size[lower.inputs] = self.supply, np.abs(mine[lower.inputs]) + 1e-300
        differ = mine != theirs
        return float((np.abs(mine[differ] - theirs[differ]) / size[differ]).max(initial=0))

    def step_costs(self, pair_cost: Floats) -> Floats:
        """By unknown: what one step of it adds to the Lagrangian, with every supply kept.

        So a choice's cost is less the mean of its set, and an extra pays for what it supplies.
        """
        lower, system = self.lower, self.lower.system
        cost = system.travel_cost(pair_cost, self.marginal[lower.loads])
        cost = lower.unit * (cost + self.marginal[lower.unknowns])
        mean = lower.members @ (self.shares * cost[: len(self.shares)])
        cost[: len(self.shares)] -= mean[system.set_of]
        return cost + system.supply.columns @ mean if len(self.extras) else cost

    @cached_property
    def spread(self) -> Floats:
        """By choice: 1 / θ for a term q (ln q − 1) / θ."""
        system, curvature = self.lower.system, self.hessian.diagonal()[self.lower.choices]
        return np.where(system.is_open, self.amount * system.size**2 * curvature, np.inf)

    def logit(self, pair_cost: Floats) -> Floats:
        """Return the shares that these costs call for. For q (ln q − 1) / θ this is exact."""
        return self.tilted(-self.step_costs(pair_cost)[: len(self.shares)] / self.spread)

    def tilted(self, change: Floats) -> Floats:
        """Return the shares after a change in their logarithms."""
        logs = np.log(np.maximum(self.shares, LEAST_SHARE)) + change
        return softmax(logs, self.lower.system.set_of, self.lower.system.is_open)

    @cached_property
    def is_idle(self) -> Bools:
        """By choice: whether its share follows from the costs, and has no effect on them."""
        return self.lower.is_loose & (self.supply <= NEGLIGIBLE * self.lower.system.flow_scale)

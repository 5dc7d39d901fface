"""An iterate of the convex solver, with the model's values and derivatives there."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from netcap_pyomo.arrays import Bools, Floats, softmax
from netcap_pyomo.equilibrium.convex.compiled import CompiledLower
from netcap_pyomo.formulation.inputs import Inputs
from netcap_pyomo.formulation.paths import PathSet
from netcap_pyomo.formulation.system import LEAST_SUPPLY

LEAST_SHARE = 1e-80
"""It stands for a share of 0, whose logarithm has no value."""
_NEGLIGIBLE = 1e-14
"""In units of the flow scale, this is too few trips to change any digit of a cost."""
_SMALL_LOAD = 1e-2
"""In units of the flow scale, a load below this is compared as if it were this large."""
_LEAST_TERM = 1e-6
"""In units of the flow scale, the least that a flow counts for in the size of a constraint."""
_LEAST_LOAD = 1e-12
"""In units of the flow scale. A power below 1 has no slope at 0, so it is taken here."""
_INDEXED_BY_PATH = ("paths", "path_flow", "path_cost", "mean_cost")
"""The attributes of a point that go out of date when its list of paths changes."""


@dataclass(frozen=True, eq=False)
class Point:
    """One iterate of the lower level, given as shares so that it conserves flow by construction.

    Flows, costs and derivatives follow from the fields. Each is computed when it is first read.
    """

    lower: CompiledLower
    inputs: Inputs
    """With tiny stand-ins for inputs of 0, from `FlowSystem.with_stand_ins`."""
    paths: PathSet
    """The known paths, each with its share of its pair's trips."""
    shares: Floats
    """By choice: its share of its set's supply."""
    extras: Floats
    """The values of the free variables that a model file has added."""
    duals: Floats
    """By side constraint: its Lagrange multiplier."""

    def with_equivalent_paths(self, paths: PathSet) -> "Point":
        """Return this point over another list of paths that carries the same link flows.

        The loads, costs and derivatives that were already computed are reused.
        """
        other = replace(self, paths=paths)
        still_true = {k: v for k, v in vars(self).items() if k not in _INDEXED_BY_PATH}
        vars(other).update(still_true)
        return other

    @cached_property
    def supply(self) -> Floats:
        """For each destination or mode choice, the trips that its origin sends, kept above 0."""
        system = self.lower.system
        supply = system.supply.at(self.inputs, np.append(self.shares, self.extras))
        return np.maximum(supply, LEAST_SUPPLY * system.flow_scale)[system.set_of]

    @cached_property
    def amount(self) -> Floats:
        """The trips that make each destination or mode choice, kept above 0 for the logarithm."""
        return self.supply * np.maximum(self.shares, LEAST_SHARE)

    @cached_property
    def unknowns(self) -> Floats:
        """The values of the destination and mode variables, then of any that a model file adds."""
        return self.lower.unit * np.append(self.amount, self.extras)

    @cached_property
    def demand(self) -> Floats:
        """The trips of each O-D pair that need a route."""
        return self.lower.system.demand.at(self.inputs, self.unknowns)

    @cached_property
    def has_trips(self) -> Bools:
        """Whether each O-D pair has enough trips for its choice of path to affect any cost."""
        return self.demand > _NEGLIGIBLE * self.lower.system.flow_scale

    @cached_property
    def path_flow(self) -> Floats:
        """The flow on each known path: its share times its O-D pair's demand."""
        return self.paths.share * self.demand[self.paths.pair]

    def loads(self, inputs: Inputs, unknowns: Floats) -> Floats:
        """Return the link, zone and turn flows at this point's path shares, for other trips.

        `unknowns` holds the trips of each destination or mode choice, and then any variables that a
        model file adds. With `inputs`, they give the demand.
        """
        system = self.lower.system
        demand = system.demand.at(inputs, unknowns)
        on_arcs = self.paths.on_arcs(demand, system.arc_load.shape[1])
        return system.arc_load @ on_arcs + system.direct_load.at(inputs, unknowns)

    def route_values(self) -> Floats:
        """Return the values of the program's route variables: none, with shortest-path routes."""
        return np.empty(0)

    def paths_after(self, change: Floats) -> PathSet:
        """Return the paths with `change` added to their shares, cut off at 0 and renormalised."""
        return self.paths.with_shares(np.maximum(self.paths.share + change, 0))

    def shares_after(self, log_change: Floats) -> Floats:
        """Return the destination and mode shares with `log_change` added to their logarithms.

        They are renormalised to sum to 1 over each origin's available choices.
        """
        logs = np.log(np.maximum(self.shares, LEAST_SHARE)) + log_change
        return softmax(logs, self.lower.system.set_of, self.lower.system.is_open)

    @cached_property
    def vector(self) -> Floats:
        """The values of all variables, in the solver's order.

        That is the link, zone and turn flows, the choices' trips, any variables that a model file
        adds, the inputs, and any logit route flows.
        """
        load = np.maximum(self.loads(self.inputs, self.unknowns), 0)
        return np.concatenate([load, self.unknowns, self.inputs.vector, self.route_values()])

    @cached_property
    def program_vector(self) -> Floats:
        """The values of all variables in the order of the compiled program."""
        values = self.lower.initial.copy()
        values[self.lower.variables] = self.vector
        return values

    @cached_property
    def objective(self) -> float:
        """The value of the lower level's objective at this point."""
        return float(self.lower.program.objective(self.program_vector)[0])

    @cached_property
    def side_values(self) -> Floats:
        """The value of the body of each constraint that a model file has added."""
        rows = self.lower.side_rows
        return self.lower.program.body(self.program_vector)[rows] if len(rows) else np.empty(0)

    @cached_property
    def side_violation(self) -> Floats:
        """How far each constraint added by a model file is outside its bounds, or 0 if it holds."""
        program, rows = self.lower.program, self.lower.side_rows
        allowed = np.clip(self.side_values, program.row_lower[rows], program.row_upper[rows])
        return np.abs(self.side_values - allowed)

    @cached_property
    def side_jacobian(self) -> sp.csr_array:
        """The Jacobian of the constraints added by a model file, with a column per variable."""
        jacobian = self.lower.program.jacobian(self.program_vector)
        return jacobian[self.lower.side_rows][:, self.lower.variables]

    @cached_property
    def side_slope(self) -> Floats:
        """For each constraint added by a model file, its largest absolute derivative.

        Only variables that are solved for count, and the result is kept just above 0.
        """
        slopes = abs(self.side_jacobian[:, self.lower.free])
        return np.maximum(slopes.max(1).toarray().ravel(), 1e-30)

    @cached_property
    def side_scale(self) -> Floats:
        """The size of each constraint added by a model file, against which violations are judged.

        It is the sum, over the variables, of the absolute derivative times the variable's size.
        """
        lower = self.lower
        least = _LEAST_TERM * lower.system.flow_scale
        size = np.zeros(len(self.vector))
        size[lower.loads] = np.maximum(self.vector[lower.loads], least)
        size[lower.choices] = self.supply * lower.system.size
        size[lower.extras] = np.maximum(np.abs(self.extras), 1.0)
        size[lower.inputs.stop :] = np.maximum(self.route_values(), least)
        return np.maximum(abs(self.side_jacobian) @ size, 1e-100)

    @cached_property
    def gradient(self) -> Floats:
        """The Lagrangian's gradient: of the objective, plus duals × a model file's constraints.

        Flow conservation is left out, so its entries for the link, zone and turn flows are the
        costs that travellers see. Unlike the duals of flow conservation, these are also defined on
        links that nobody uses.
        """
        gradient = self.lower.program.gradient(self.program_vector)[self.lower.variables]
        return gradient + self.side_jacobian.T @ self.duals if len(self.duals) else gradient

    @cached_property
    def is_finite(self) -> bool:
        """Whether the objective and its gradient have finite values at this point."""
        slopes = self.gradient[self.lower.responses]
        return bool(np.isfinite(self.objective) and np.isfinite(slopes).all())

    @cached_property
    def arc_cost(self) -> Floats:
        """The cost that travellers see on each arc of the road graph, at this point."""
        return self.lower.system.arc_cost @ self.gradient[self.lower.loads]

    @cached_property
    def path_cost(self) -> Floats:
        """The cost of each known path: the sum of its arcs' costs."""
        return self.paths.sums(self.arc_cost)

    @cached_property
    def mean_cost(self) -> Floats:
        """The mean cost of each O-D pair's paths, weighted by their shares."""
        return np.add.reduceat(self.paths.share * self.path_cost, self.paths.pair_start[:-1])

    @cached_property
    def time_scale(self) -> float:
        """The typical cost of a trip, which makes tolerances independent of the unit of cost."""
        return float(np.abs(self.mean_cost).mean()) or 1.0

    @cached_property
    def hessian_entries(self) -> Floats:
        """The nonzero entries of the Lagrangian's Hessian, in the compiled program's order.

        Flows of 0 are first raised slightly. An entry that is not finite counts as 0, as for a
        derivative by an unlimited capacity, which is 0 · inf.
        """
        lower = self.lower
        loads = lower.variables[lower.loads]
        values = self.program_vector.copy()
        values[loads] = np.maximum(values[loads], _LEAST_LOAD * lower.system.flow_scale)
        duals = np.zeros(len(lower.program.constraints))
        duals[lower.side_rows] = self.duals
        entries = lower.program.hessian(values, 1.0, duals)
        return np.where(np.isfinite(entries), entries, 0.0)

    @cached_property
    def hessian(self) -> sp.csr_array:
        """The sparse Hessian of the Lagrangian, with rows and columns ordered as `vector`."""
        return self.lower.hessian(self.hessian_entries)

    def distance(self, other: "Point") -> float:
        """Return the largest relative difference between this point's variables and another's."""
        lower, here, there = self.lower, self.vector, other.vector
        size = np.abs(here) + _SMALL_LOAD * lower.system.flow_scale
        size[lower.choices] = self.supply
        size[lower.inputs] = np.abs(here[lower.inputs]) + 1e-300
        differ = here != there
        return float((np.abs(here[differ] - there[differ]) / size[differ]).max(initial=0))

    def reduced_costs(self, pair_cost: Floats) -> Floats:
        """Return the reduced gradient by each destination or mode choice, then each added variable.

        It is what one more unit adds to the Lagrangian while flow stays conserved, at the O-D costs
        `pair_cost`, and is 0 at an equilibrium. So a choice's cost is taken relative to its
        origin's mean, and a variable that a model file adds also pays for the trips that it
        generates.
        """
        lower, system = self.lower, self.lower.system
        choices = len(self.shares)
        travel_cost = system.travel_cost(pair_cost, self.gradient[lower.loads])
        cost = lower.unit * (travel_cost + self.gradient[lower.unknowns])
        set_mean = lower.set_members @ (self.shares * cost[:choices])
        cost[:choices] -= set_mean[system.set_of]
        return cost + system.supply.columns @ set_mean if len(self.extras) else cost

    @cached_property
    def inverse_dispersion(self) -> Floats:
        """For each destination or mode choice, 1 over its logit's dispersion θ.

        It is read from the objective's curvature, and is infinite for an unavailable choice.
        """
        system = self.lower.system
        curvature = self.hessian.diagonal()[self.lower.choices]
        return np.where(system.is_open, self.amount * system.size**2 * curvature, np.inf)

    def logit_shares(self, pair_cost: Floats) -> Floats:
        """Return the destination and mode shares that the logit gives at these O-D travel costs.

        This is exact if a choice's term in the objective is the usual entropy, and is one Newton
        step from the present shares for any other.
        """
        reduced_cost = self.reduced_costs(pair_cost)[: len(self.shares)]
        return self.shares_after(-reduced_cost / self.inverse_dispersion)

    @cached_property
    def is_idle(self) -> Bools:
        """Whether each destination or mode choice is one whose share affects no cost.

        Its origin then sends next to no trips, and no cross term, added constraint or elastic
        demand ties that origin's choices to other variables.
        """
        has_no_supply = self.supply <= _NEGLIGIBLE * self.lower.system.flow_scale
        return self.lower.is_eliminated & has_no_supply

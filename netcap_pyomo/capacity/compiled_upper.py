"""Compiles the upper-level Pyomo model into arrays and functions that a search can evaluate."""

from collections.abc import Callable, Collection, Mapping, Sequence
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.repn import generate_standard_repn

from netcap_pyomo.arrays import Bools, Floats, Ints
from netcap_pyomo.capacity.implied_bounds import tightened
from netcap_pyomo.equilibrium.state import Equilibrium
from netcap_pyomo.errors import ModelError
from netcap_pyomo.formulation.contract import sizes_in_case
from netcap_pyomo.formulation.facilities import FACILITIES
from netcap_pyomo.formulation.inputs import Inputs, State
from netcap_pyomo.formulation.statement import Statement
from netcap_pyomo.formulation.upper_model import Amendment, UpperModel
from netcap_pyomo.nlp.program import Program
from netcap_pyomo.tables.findings import listing

_NO_ROOM = 1e-9
"""A limit's right side counts as 0 if it is below this share of the limit's typical change."""
_ROUNDING = 1e-12
_SMALL_MOVE = 1e-3
"""The objective's scale is at least its change when a decision moves by this share of its scale."""
_LEAST_OBJECTIVE_SCALE = 1e-12
_ADDED_SCALE = 10
"""In units of the flow scale: the scale of a decision that only the upper level has."""


class UpperLevel:
    """The upper level as a nonlinear program: decisions with bounds, an objective, and limits.

    The *decisions* are the model's free variables, other than the responses that the lower level
    determines. A *limit* is one side of a constraint. Its *excess* is the amount by which it is
    broken, as a share of its right side, and its *utilization* is 1 plus that.

    An array is by decision, by limit, or by variable. A point `z` is of the last kind: it holds
    every variable of the Pyomo model, fixed or free.
    """

    def __init__(
        self,
        statement: Statement,
        states: Mapping[str, Callable[[], State]],
        amendments: Sequence[Amendment] = (),
    ) -> None:
        """Build the upper-level Pyomo model for the lower level `statement`, and compile it.

        `states` gives by name the reference equilibria, such as today's, that model files may read.
        `amendments` are further edits to the model.
        """
        self.statement = statement
        """The lower level, with the facilities closed that no decision can open."""
        self.case = statement.case
        self.flow_scale = statement.system.flow_scale
        self.amendments = tuple(amendments)
        self.base_inputs = statement.inputs()
        self._states = states
        built = UpperModel(statement, states, amendments)
        self.model = built.model
        self.notices = [*built.lower_notices, *built.notices]
        self.uses_today = built.uses_today
        """Whether a limit or the objective is measured from today's traffic."""
        self.program = Program(built.model, built.piecewise, integers=True)
        self._initial = self.program.read()
        self.design: Mapping[str, float] = {}
        """The values at which the integer decisions are pinned, by name."""
        self._sizes: tuple[Floats, Floats] | None = None
        """The last point without traffic for which `sizes` was worked out, and the result."""
        self._linear_partials: tuple[Floats, Any] | None = None
        """The last gradient with its partials, which linear limits leave the same at any point."""

        self._find_shared_variables(built)
        self._find_decisions(built)
        self._find_sizes()
        self.scale = self._decision_scale()
        """By decision: how far it must move to matter."""
        self._find_limits(built)
        self._find_facilities()
        self._stated_bounds = self.low.copy(), self.high.copy()
        self._close_for_good()

    # Setting up

    def _find_shared_variables(self, built: UpperModel) -> None:
        """Record which upper-level variables are the lower level's inputs or its outputs."""
        self._to_inputs = self._selection(built.inputs, len(self.base_inputs.vector))
        self._to_response = self._selection(built.responses, self.statement.system.responses.size)
        self._input_of = _selected_columns(self._to_inputs)
        """By variable: its position among the lower level's inputs, or −1."""
        self.response_of = _selected_columns(self._to_response)
        """By variable: its position among the lower level's responses, or −1."""
        self._is_response = self.response_of >= 0

    def _selection(self, shared: list[tuple[Any, int]], size: int) -> sp.csr_array:
        """Return the 0/1 matrix that maps the model's variables to a lower-level vector's entries.

        `shared` pairs each variable with its position in that vector, whose length is `size`.
        """
        places = self.program.positions([v for v, _ in shared]), [k for _, k in shared]
        return sp.csr_array((np.ones(len(shared)), places), (len(self.program.variables), size))

    def _find_decisions(self, built: UpperModel) -> None:
        """Record the decisions, with their names, bounds and kinds.

        They are the free variables that the equilibrium does not determine, and that appear in the
        objective, in a constraint or among the lower level's inputs.
        """
        program = self.program
        has_effect = program.in_objective | (program.pattern.sum(0) > 0) | (self._input_of >= 0)
        self.decisions = np.flatnonzero(~program.fixed & ~self._is_response & has_effect)
        """By decision: its position among the variables."""
        variables = [program.variables[k] for k in self.decisions]
        self.names = [built.names.get(id(v)) or v.name for v in variables]
        self.is_integer = np.array([v.is_integer() for v in variables], dtype=bool)
        low = program.lower[self.decisions]
        high = program.upper[self.decisions]
        self.low = np.where(self.is_integer, np.ceil(low), low)
        self.high = np.where(self.is_integer, np.floor(high), high)
        self.input_of = self._input_of[self.decisions]
        """By decision: its position among the lower level's inputs, or −1."""
        self.decision_inputs = sp.csc_array(self._to_inputs[self.decisions].T)
        """The same as a 0/1 matrix, inputs × decisions."""
        self.is_production = self.is_input("production")
        self.is_demand = self.is_production | self.is_input("multiplier")
        """By decision: whether it sets how many travel, as a production or the multiplier does."""

    def _find_sizes(self) -> None:
        """Record which variables are road capacities or parking spaces, and bound them by 0."""
        span = self.base_inputs.size_span
        is_size = (span.start <= self._input_of) & (self._input_of < span.stop)
        variables = np.flatnonzero(is_size)
        self._size_variables = variables[np.argsort(self._input_of[variables])]
        """By facility: the position of its size among the variables."""
        least = np.full(len(self._initial), -np.inf)
        least[self._size_variables] = self.base_inputs.least_sizes
        self._closed_up_to = least[self.decisions]
        """By decision: the value up to which it counts as a size of 0."""
        self.is_size = is_size[self.decisions]
        """By decision: whether it is a link's or a turn's capacity, or a number of spaces."""
        self.low[self.is_size] = np.maximum(self.low[self.is_size], 0)

    def _decision_scale(self) -> Floats:
        """Return a typical magnitude for each decision, by which its steps are measured.

        A production's is the flow scale, a capacity's or car park's is its size, and a price's is
        the amount that changes a logit's exponent by 1. For others it comes from their bounds or
        initial values.
        """
        case = self.case
        base = self.base_inputs
        logit_unit = case.demand.value_of_time / case.usual_dispersion
        by_input = base.with_vector(np.full(len(base.vector), np.nan)).with_values(
            production=self.flow_scale,
            price=logit_unit / np.where(case.zones.duration > 0, case.zones.duration, 1.0),
        )
        sizes = base.vector[base.size_span]
        by_input.vector[base.size_span] = np.where(base.has_zero_size, sizes_in_case(case), sizes)

        first = np.abs(self._initial[self.decisions])
        width = self.high - self.low
        width[width == 0] = np.inf
        if_unbounded = np.where(first > 0, first, logit_unit)
        if_added_input = np.where(np.isfinite(width), width, if_unbounded)
        if_not_input = np.minimum(width, np.maximum(first, _ADDED_SCALE * self.flow_scale))
        scale = np.where(self.input_of >= 0, by_input.vector[self.input_of], if_not_input)
        return np.where(np.isnan(scale), if_added_input, scale)

    def _find_limits(self, built: UpperModel) -> None:
        """Record each finite side of each constraint as a limit, the upper sides first.

        For each it notes its right side, and whether it involves traffic, decisions, or only
        integer decisions.
        """
        program = self.program
        ceilings = np.flatnonzero(np.isfinite(program.row_upper))
        floors = np.flatnonzero(np.isfinite(program.row_lower))
        self.rows = np.concatenate([ceilings, floors])
        """By limit: the position of its constraint."""
        self._sign = np.concatenate([np.ones(len(ceilings)), -np.ones(len(floors))])
        self._bound = np.concatenate([program.row_upper[ceilings], program.row_lower[floors]])
        self.exempt = np.zeros(len(self.rows), dtype=bool)
        constraints = [program.constraints[k] for k in self.rows]
        self.floor = np.array([built.floors.get(id(row), 0.0) for row in constraints])
        """By limit: the load that it is held at, or 0."""

        all_open = self._initial.copy()
        starts_closed = self.closes(all_open[self.decisions])
        all_open[self.decisions[starts_closed]] = self.scale[starts_closed]
        self.size = self.sizes(self._with_least_sizes(all_open))
        """By limit: its right side at the first point, of which its excess is a share."""

        pattern = program.pattern[self.rows]
        self.on_response = pattern @ self._is_response.astype(float) > 0
        self.on_decisions = pattern[:, self.decisions].sum(1) > 0
        on_continuous = pattern[:, self.decisions[~self.is_integer]].sum(1) > 0
        self.on_design = self.on_decisions & ~self.on_response & ~on_continuous
        """By limit: whether it holds integer decisions and nothing else, as a budget does."""

    def _find_facilities(self) -> None:
        """Match each limit with the link, turn or car park whose load it bounds, if any."""
        self.kind = np.full(len(self.rows), "rule", dtype=object)
        """By limit: the kind of its facility, or "rule" if it has none."""
        self.load_of = np.full(len(self.rows), -1)
        """By limit: the position of its facility's load, or −1."""
        self.size_of = np.full(len(self.rows), -1)
        """By limit: the position of its facility's size among the inputs, or −1."""
        loads = self.statement.system.loads
        facilities = {id(self.model.component(kind.limit)): kind for kind in FACILITIES}
        for limit, row in enumerate(self.program.constraints[k] for k in self.rows):
            facility = facilities.get(id(row.parent_component()))
            if facility and row.index() in loads.positions(facility.load):
                self.kind[limit] = facility.kind
                self.load_of[limit] = loads.positions(facility.load)[row.index()]
                self.size_of[limit] = self.base_inputs.layout.positions(facility.size)[row.index()]
        self.physical = self.load_of >= 0

    def _close_for_good(self) -> None:
        """Close the facilities whose size is 0 for every decision that the bounds and rules allow.

        That is so if the size is fixed at 0, or if a rule ties it to a fixed integer. This changes
        the bounds and the lower level's `statement`. An origin that is left without a destination
        has its production fixed at its lower bound.
        """
        is_closed = self.closes(self.implied_bounds()[1]) & self.closes(self.low)
        self.low[is_closed] = 0.0
        self.high[is_closed] = 0.0
        self.statement = self.statement.closing(self.inputs(self.high).has_zero_size)
        productions = np.flatnonzero(self.is_production)
        stranded = productions[~self.statement.system.can_produce[self.input_of[productions]]]
        self.high[stranded] = self.low[stranded]

    # Copies

    def build(self) -> UpperModel:
        """Build a fresh upper-level Pyomo model, without exempt limits and closed facilities.

        Their constraints are deactivated, and a decided size that can only be 0 is fixed there.
        """
        built = UpperModel(self.statement, self._states, self.amendments)
        is_closed = np.isin(self.load_of, self.statement.system.closed_loads)
        for limit in np.flatnonzero(self.exempt | is_closed):
            built.model.find_component(self.program.constraints[self.rows[limit]]).deactivate()
        for k in self.decisions[self.closes(self.high)]:
            built.model.find_component(self.program.variables[k]).fix(0)
        return built

    @property
    def exempted(self) -> set[str]:
        """The names of the limits that are exempt, and so are not enforced."""
        return {self.describe(limit) for limit in np.flatnonzero(self.exempt).tolist()}

    def exempting(self, names: Collection[str]) -> "UpperLevel":
        """Return a copy that drops the named limits of links, turns and car parks, and no more."""
        other = copy(self)
        other.exempt = np.zeros(len(self.rows), dtype=bool)
        if names:
            for limit in np.flatnonzero(self.physical).tolist():
                other.exempt[limit] = self.describe(limit) in names
        return other

    def pinned(self, design: Mapping[str, float]) -> "UpperLevel":
        """Return a copy in which both bounds of each decision named in `design` are its value.

        All other decisions get back the bounds that the model states. Facilities whose size can
        then only be 0 are closed.
        """
        other = copy(self)
        other.design = design
        values = np.array([design.get(name, np.nan) for name in self.names])
        other.low, other.high = np.where(np.isnan(values), self._stated_bounds, values)
        other._close_for_good()
        return other

    # Decisions

    @property
    def is_settled(self) -> bool:
        """Whether the bounds leave no continuous decision any room, so no search is needed."""
        return bool((self.low == self.high)[~self.is_integer].all())

    def refuse_integers(self, who: str) -> None:
        """Raise ModelError if any decision is an integer. `who` names what cannot take those."""
        names = [self.names[k] for k in np.flatnonzero(self.is_integer)]
        if names:
            raise ModelError(
                f"The model has integer decisions ({listing(names)}), which {who} cannot take. "
                "Use `solve` or `optimize` with SAB, or fix their values in amend_upper."
            )

    def closes(self, decision: Floats) -> Bools:
        """Mark the decisions that set a capacity or spaces to 0, and so close a facility."""
        return decision <= self._closed_up_to

    def refuse_closed_decisions(self, decision: Floats, who: str) -> None:
        """Raise ModelError if a facility's size is 0 in `decision`, although it is free to vary.

        Closing a facility is a jump, which a smooth program cannot hold. `who` names the method.
        """
        closed = np.flatnonzero(self.closes(decision) & (self.low < self.high))
        if len(closed):
            raise ModelError(
                f"{listing([self.names[k] for k in closed])} can be 0, which closes a link or a "
                f"car park, and {who} cannot decide whether one is open. Fix the size at 0, bound "
                "it above 0, or use SAB."
            )

    def linear_rules(self) -> tuple[Floats, Floats]:
        """Return (A, b) of the linear limits that involve no traffic, as A · decisions ≤ b."""
        limits = np.flatnonzero(~self.on_response & ~self.program.is_nonlinear[self.rows])
        rows = self.program.linear[self.rows[limits]][:, self.decisions].toarray()
        rows *= self._sign[limits, None]
        return rows, -self._overshoot(self.point(np.zeros(len(self.decisions))))[limits]

    def implied_bounds(self) -> tuple[Floats, Floats]:
        """Return the decisions' bounds, tightened by the linear rules that involve no traffic.

        They are tightened only if some decision is a capacity or a number of spaces.
        """
        if not self.is_size.any():
            return self.low, self.high
        return tightened(self.low, self.high, *self.linear_rules())

    def clipped(self, decision: Floats) -> Floats:
        """Return the nearest decisions that are within their bounds."""
        return np.clip(decision, self.low, self.high)

    def is_input(self, name: str) -> Bools:
        """Tell for each decision whether it is an entry of the lower level's input `name`."""
        return np.isin(self.input_of, list(self.base_inputs.layout.positions(name).values()))

    @property
    def is_policy(self) -> Bools:
        """For each decision, whether it can move and acts on travellers, as a toll or size does."""
        return (self.input_of >= 0) & ~self.is_demand & (self.low < self.high)

    def decide(self, inputs: Inputs | None = None, named: Mapping[str, float] = {}) -> Floats:
        """Return a vector of decisions, clipped to their bounds.

        Each value comes from `named`, by the decision's name, or else from the lower-level
        `inputs`, or else is the variable's initial value in the model.
        """
        values = self._initial[self.decisions]
        if inputs is not None:
            values = np.where(self.input_of >= 0, inputs.vector[self.input_of], values)
        given = [named.get(name, value) for name, value in zip(self.names, values, strict=True)]
        return self.clipped(np.array(given))

    def named(self, decision: Floats) -> dict[str, float]:
        """Return a vector of decisions as a dictionary by their names."""
        return dict(zip(self.names, decision.tolist(), strict=True))

    def inputs(self, decision: Floats) -> Inputs:
        """Return the inputs of the lower level that a vector of decisions gives."""
        z = self._initial.copy()
        z[self.decisions] = decision
        is_input = self._input_of >= 0
        vector = self.base_inputs.vector.copy()
        vector[self._input_of[is_input]] = z[is_input]
        return self.base_inputs.with_vector(vector)

    def point(self, decision: Floats, equilibrium: Equilibrium | None = None) -> Floats:
        """Return the values of all the model's variables, for decisions and their equilibrium.

        Without an equilibrium, the flows and costs that it would determine are 0. A capacity or
        number of spaces of 0 is replaced by a tiny one.
        """
        response = equilibrium.response[self.response_of] if equilibrium else 0.0
        z = np.where(self._is_response, response, self._initial)
        z[self.decisions] = decision
        return self._with_least_sizes(z)

    def _with_least_sizes(self, z: Floats) -> Floats:
        """Copy the variables' values, with each capacity or spaces of 0 made tiny to divide by."""
        z = z.copy()
        z[self._size_variables] = np.maximum(z[self._size_variables], self.base_inputs.least_sizes)
        return z

    def _without_traffic(self, z: Floats) -> Floats:
        """Copy the variables' values, with productions and the equilibrium's outputs set to 0."""
        empty = np.where(self._is_response, 0.0, z)
        empty[self.decisions[self.is_production]] = 0.0
        return empty

    # The objective

    def objective(self, z: Floats) -> float:
        """Return the objective at the variables' values `z`, signed so that larger is better."""
        return -float(self.program.objective(z)[0])

    @cached_property
    def per_trip(self) -> float | None:
        """The weight w if the objective is w times the sum of all productions, plus a constant.

        w is above 0, in the sign that is maximised. It is None for any other objective. With a
        weight other than 1 the optimum is still the capacity, but the objective's unit is not a
        trip.
        """
        form = generate_standard_repn(self.program.objective_component.expr, quadratic=False)
        productions = {id(self.program.variables[k]) for k in self.decisions[self.is_production]}
        weights = {-self.program.sign * weight for weight in form.linear_coefs}
        is_a_sum = form.is_linear() and set(map(id, form.linear_vars)) == productions
        return min(weights) if is_a_sum and len(weights) == 1 and min(weights) > 0 else None

    @property
    def edited_objective(self) -> str | None:
        """The sense of a user's own objective, "maximised" or "minimised"; None for the usual one.

        The usual one maximises the sum of all productions, each with a weight of 1, plus any
        constant. A multiple of that sum counts as the user's own.
        """
        if self.per_trip == 1:
            return None
        return "minimised" if self.program.sign > 0 else "maximised"

    def stated(self, objective: float) -> float:
        """Convert a value of the maximised objective to the sign that the model file gives it."""
        return -self.program.sign * objective + 0.0  # Adding 0 turns −0 into 0.

    def score(self, objective: float, trips: float) -> float:
        """Return the number that reports a point: `trips`, unless the objective is a user's own.

        It is then `objective`, converted from the maximised sign to the model file's.
        """
        return self.stated(objective) if self.edited_objective else trips

    def in_words(self, objective: float, trips: float) -> str:
        """Describe a point for a message, as "12.50 trips" or as "an objective of 3.2".

        The first form is for the usual objective, total trips, and the second for any other.
        """
        score = self.score(objective, trips)
        return f"an objective of {score:,.7g}" if self.edited_objective else f"{score:,.2f} trips"

    def objective_scale(self, z: Floats) -> float:
        """Return the objective's typical magnitude at the variables' values `z`, for tolerances.

        It is above 0, and a constant term in the objective does not change it.
        """
        slopes = np.abs(self.program.gradient(z))
        is_free = ~self.program.fixed
        magnitudes = (
            abs(self.objective(z) - self.objective(self._without_traffic(z))),
            slopes[is_free] @ np.abs(z[is_free]),
            _SMALL_MOVE * (slopes[self.decisions] * self.scale).max(),
        )
        return max([_LEAST_OBJECTIVE_SCALE, *(float(x) for x in magnitudes if np.isfinite(x))])

    # Limits

    def excess(self, z: Floats) -> Floats:
        """Return each limit's relative violation at the variables' values `z`; below 0 if slack.

        It is a share of the limit's right side at the model's initial values. An exempt limit has
        −inf, and that of a closed facility −1.
        """
        return np.where(self.exempt, -np.inf, self._relative_overshoot(z, self.size))

    def utilization(self, z: Floats) -> Floats:
        """Return each limit's left side over its right side at the variables' values `z`.

        Exempt limits are included, and a closed facility has 0. In general it is 1 plus the
        relative violation, so above 1 means broken for a lower bound too.
        """
        return 1 + self._relative_overshoot(z, self.sizes(z))

    def is_held(self, z: Floats) -> Bools:
        """Mark the limits that are raised to today's load, because their real size is below that.

        `z` holds the variables' values, and so any decided sizes. A closed facility is never
        marked.
        """
        return (self.sizes(z) <= (1 + _ROUNDING) * self.floor) & ~self._is_closed(z)

    @property
    def is_ceiling(self) -> Bools:
        """For each limit, whether it is met with no traffic, unlike a rule that sets a minimum."""
        return ~(self._overshoot(self._without_traffic(self._initial)) > 0)

    def sizes(self, z: Floats) -> Floats:
        """Return each limit's right side, taken as the absolute slack that it has with no traffic.

        `z` holds the variables' values, and so any decided capacities. Where the slack is 0, the
        result is instead the limit's largest change by a typical move in one variable, or else 1.
        """
        empty = self._without_traffic(z)
        if self._sizes and np.array_equal(empty, self._sizes[0]):
            return self._sizes[1]
        typical = np.where(self._is_response, self.flow_scale, 0.0)
        typical[self.decisions] = np.minimum(self.scale, self.flow_scale)
        room = np.nan_to_num(np.abs(self._overshoot(empty)), posinf=0)
        changes = abs(self.program.jacobian(empty + typical)[self.rows]) * typical
        change = np.nan_to_num(changes.max(1).toarray().ravel(), posinf=0) if len(room) else room
        without_room = np.where(change > 0, change, 1.0)
        sizes = np.where(room > _NO_ROOM * change, room, without_room)
        self._sizes = empty, sizes
        return sizes

    def partials(self, z: Floats) -> tuple[sp.csr_array, sp.csr_array, sp.csr_array]:
        """Return the partial derivatives of the limits' relative violations and of the objective.

        They are taken at the variables' values `z`. The three matrices are by the decisions, by the
        lower level's inputs and by its responses. Each has a row for each limit, and a last row for
        the maximised objective.
        """
        gradient = self.program.gradient(z)
        if self._linear_partials and np.array_equal(gradient, self._linear_partials[0]):
            return self._linear_partials[1]
        limits = self.program.jacobian(z)[self.rows] * (self._sign / self.size)[:, None]
        rows = sp.vstack([limits, sp.csr_array(-gradient[None])], format="csr")
        found = rows[:, self.decisions], rows @ self._to_inputs, rows @ self._to_response
        self._linear_partials = None if self.program.is_nonlinear.any() else (gradient, found)
        return found

    def describe(self, limit: int) -> str:
        """Return a limit's name for users: that of its facility, or else of its constraint."""
        if self.physical[limit]:
            return self.statement.describe(self.load_of[limit])
        return str(self.program.constraints[self.rows[limit]].name)

    def _overshoot(self, z: Floats) -> Floats:
        """Return each limit's absolute violation at the variables' values; below 0 if slack."""
        program = self.program
        body = program.body(z)
        closed = self._size_variables[self._has_zero_size(z)]
        if len(closed):
            # A linear rule needs no stand-in for a size of 0, and can be met exactly without it.
            exact = z.copy()
            exact[closed] = 0.0
            body = np.where(program.is_nonlinear, body, program.linear @ exact + program.constant)
        return self._sign * (body[self.rows] - self._bound)

    def _relative_overshoot(self, z: Floats, size: Floats) -> Floats:
        """Return each limit's violation at the variables' values `z`, divided by its `size`.

        It is below 0 for a limit with room, and −1 for that of a closed facility.
        """
        return np.where(self._is_closed(z), -1.0, self._overshoot(z) / size)

    def _has_zero_size(self, z: Floats) -> Bools:
        """Mark the links, car parks and turns whose size is 0 at the variables' values `z`."""
        return z[self._size_variables] <= self.base_inputs.least_sizes

    def _is_closed(self, z: Floats) -> Bools:
        """Mark the limits of facilities whose size is 0 at the variables' values `z`."""
        return self.physical & self._has_zero_size(z)[self.load_of]


def _selected_columns(selection: sp.csr_array) -> Ints:
    """Return the column of the one entry in each row of a 0/1 matrix, or −1 for an empty row."""
    columns = np.full(selection.shape[0], -1)
    columns[np.diff(selection.indptr) > 0] = selection.indices
    return columns

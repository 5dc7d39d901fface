"""The upper-level Pyomo model, compiled: decisions, an objective, and limits on responses."""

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
"""A limit has no right side to speak of if that is below this share of its typical change."""


class UpperLevel:
    """A limit is one side of a constraint. Its excess is its utilization less 1.

    That is the amount by which it is broken, over the size of its right side. The decisions are
    the free variables other than responses: inputs of the lower level, and any that were added.
    """

    def __init__(
        self,
        statement: Statement,
        states: Mapping[str, Callable[[], State]],
        amendments: Sequence[Amendment] = (),
    ) -> None:
        self.statement, self.case = statement, statement.case
        self.flow_scale = statement.system.flow_scale
        self._states, self.amendments = states, tuple(amendments)
        self.base_inputs = statement.inputs()
        built = UpperModel(statement, states, amendments)
        self.model, self.notices = built.model, [*built.lower_notices, *built.notices]
        self.uses_today = built.uses_today
        """Whether a limit or the objective is measured from today's traffic."""
        self.program = program = Program(built.model, built.piecewise, integers=True)
        self._initial = program.read()
        self._to_inputs = self._selection(built.inputs, len(self.base_inputs.vector))
        self._to_response = self._selection(built.responses, statement.system.responses.size)
        self._input_of = self._positions(self._to_inputs)
        self.response_of = self._positions(self._to_response)
        """By variable: its position among the lower level's responses, or −1."""
        self._is_response = self.response_of >= 0

        acts = program.in_objective | (program.pattern.sum(0) > 0) | (self._input_of >= 0)
        self.decisions = np.flatnonzero(~program.fixed & ~self._is_response & acts)
        variables = [program.variables[k] for k in self.decisions]
        self.names = [built.names.get(id(v)) or v.name for v in variables]
        self.low, self.high = program.lower[self.decisions], program.upper[self.decisions]
        self.is_integer = whole = np.array([v.is_integer() for v in variables], dtype=bool)
        self.low[whole], self.high[whole] = np.ceil(self.low[whole]), np.floor(self.high[whole])
        self.design: Mapping[str, float] = {}
        """The values at which the integer decisions are pinned, by name."""
        self.input_of = self._input_of[self.decisions]
        """By decision: its position among the lower level's inputs, or −1."""
        self.decision_inputs = sp.csc_array(self._to_inputs[self.decisions].T)
        """Inputs × decisions."""
        self.is_production = self.is_input("production")
        self.is_demand = self.is_production | self.is_input("multiplier")
        """By decision: whether it sets how many travel, as a production or the multiplier does."""
        self._find_sizes()
        self.scale = self._decision_scale()

        above, below = map(np.flatnonzero, np.isfinite([program.row_upper, program.row_lower]))
        self.rows = np.concatenate([above, below])
        self._sign = np.concatenate([np.ones(len(above)), -np.ones(len(below))])
        self._bound = np.concatenate([program.row_upper[above], program.row_lower[below]])
        self._sizes: tuple[Floats, Floats] | None = None
        first = self._initial.copy()
        opened = self.is_size & (first[self.decisions] <= self._least_decision)
        first[self.decisions[opened]] = self.scale[opened]
        self.size = self.sizes(self._with_least_sizes(first))
        self.kind = np.full(len(self.rows), "rule", dtype=object)
        """By limit: the kind of its facility, or "rule" if it has none."""
        self.load_of, self.size_of = np.full((2, len(self.rows)), -1)
        """By limit: the positions of its facility's load, and of its size among the inputs."""
        self._find_facilities()
        self.physical = self.load_of >= 0
        self.floor = np.array(
            [built.floors.get(id(program.constraints[k]), 0.0) for k in self.rows]
        )
        """By limit: the load that it is held at, or 0."""
        pattern = program.pattern[self.rows]
        self.on_response = pattern @ self._is_response.astype(float) > 0
        self.on_decisions = pattern[:, self.decisions].sum(1) > 0
        on_others = self.on_response | (pattern[:, self.decisions[~whole]].sum(1) > 0)
        self.on_design = self.on_decisions & ~on_others
        """By limit: whether it holds integer decisions and nothing else, as a budget does."""
        self.exempt = np.zeros(len(self.rows), dtype=bool)
        self._linear_partials: tuple[Floats, Any] | None = None
        """The last gradient with its partials, which linear limits leave the same at any point."""
        self._stated_bounds = self.low.copy(), self.high.copy()
        self._close_for_good()

    def _find_sizes(self) -> None:
        """Find the variables that are sizes of facilities, and bound decided sizes below by 0."""
        span, least_sizes = self.base_inputs.size_span, self.base_inputs.least_sizes
        is_size = (span.start <= self._input_of) & (self._input_of < span.stop)
        variables = np.flatnonzero(is_size)
        self._size_variables = variables[np.argsort(self._input_of[variables])]
        """By facility: the position of its size among the model's variables."""
        least = np.full(len(self._initial), -np.inf)
        least[self._size_variables] = least_sizes
        self._least_decision = least[self.decisions]
        self.is_size = is_size[self.decisions]
        """By decision: whether it is a link's or a turn's capacity, or a number of spaces."""
        self.low[self.is_size] = np.maximum(self.low[self.is_size], 0)

    def _close_for_good(self) -> None:
        """Close the facilities whose size is 0 for every decision that the bounds and rules allow.

        That is so if the size is fixed at 0, or if a rule ties it to an integer that is pinned.
        """
        is_closed = self.closes(self.implied_bounds()[1]) & self.closes(self.low)
        self.low[is_closed] = self.high[is_closed] = 0.0
        self.statement = self.statement.closing(self.inputs(self.high).has_zero_size)
        origins = self.input_of[self.is_production]
        cannot_produce = self.is_production.copy()
        cannot_produce[self.is_production] = ~self.statement.system.can_produce[origins]
        self.high[cannot_produce] = self.low[cannot_produce]

    def closes(self, decision: Floats) -> Bools:
        """By decision: whether it is the size of a facility, and is 0, which closes that."""
        return decision <= self._least_decision

    def implied_bounds(self) -> tuple[Floats, Floats]:
        """Return the decisions' bounds, tightened by the linear rules if any decision is a size."""
        if not self.is_size.any():
            return self.low, self.high
        return tightened(self.low, self.high, *self.linear_rules())

    def refuse_closed_decisions(self, decision: Floats, who: str) -> None:
        """Refuse values at which a size that is free to vary is 0, for a method that cannot go on.

        Closing a facility is a jump, which a smooth program cannot hold.
        """
        closed = np.flatnonzero(self.closes(decision) & (self.low < self.high))
        if len(closed):
            raise ModelError(
                f"{listing([self.names[k] for k in closed])} can be 0, which closes a link or a "
                f"car park, and {who} cannot decide whether one is open. Fix the size at 0, bound "
                "it above 0, or use SAB."
            )

    def build(self) -> UpperModel:
        """A fresh copy of the Pyomo model, with the exempt limits inactive."""
        built = UpperModel(self.statement, self._states, self.amendments)
        is_closed = np.isin(self.load_of, self.statement.system.closed_loads)
        for limit in np.flatnonzero(self.exempt | is_closed):
            built.model.find_component(self.program.constraints[self.rows[limit]]).deactivate()
        for k in self.decisions[self.closes(self.high)]:
            built.model.find_component(self.program.variables[k]).fix(0)
        return built

    @property
    def exempted(self) -> set[str]:
        return {self.describe(limit) for limit in np.flatnonzero(self.exempt).tolist()}

    def exempting(self, names: Collection[str]) -> "UpperLevel":
        """Return a copy without those limits of links and car parks."""
        other, limits = copy(self), range(len(self.rows) * bool(names))
        other.exempt = self.physical & np.isin(
            np.arange(len(self.rows)), [k for k in limits if self.describe(k) in names]
        )
        return other

    def pinned(self, design: Mapping[str, float]) -> "UpperLevel":
        """Return a copy in which those decisions have no room to move."""
        other, values = copy(self), np.array([design.get(name, np.nan) for name in self.names])
        other.low, other.high = np.where(np.isnan(values), self._stated_bounds, values)
        other._close_for_good()
        other.design = design
        return other

    @property
    def is_settled(self) -> bool:
        """Whether a design leaves nothing to decide."""
        return bool((self.low == self.high)[~self.is_integer].all())

    def refuse_integers(self, who: str) -> None:
        if names := [name for name, own in zip(self.names, self.is_integer, strict=True) if own]:
            raise ModelError(
                f"The model has integer decisions ({listing(names)}), which {who} cannot take. "
                "Use `solve` or `optimize` with SAB, or fix their values in amend_upper."
            )

    def linear_rules(self) -> tuple[Floats, Floats]:
        """Return the linear limits that hold no traffic, as rows · decisions ≤ room."""
        own = np.flatnonzero(~self.on_response & ~self.program.is_nonlinear[self.rows])
        rows = self.program.linear[self.rows[own]][:, self.decisions].toarray()
        rows *= self._sign[own, None]
        return rows, -self._overshoot(self.point(np.zeros(len(self.decisions))))[own]

    def clipped(self, decision: Floats) -> Floats:
        return np.clip(decision, self.low, self.high)

    def is_input(self, name: str) -> Bools:
        """By decision: whether it is an entry of that input of the lower level."""
        return np.isin(self.input_of, list(self.base_inputs.layout.positions(name).values()))

    @property
    def is_policy(self) -> Bools:
        """By decision: whether it can move and acts on travellers, as a toll or a capacity does."""
        return (self.input_of >= 0) & ~self.is_demand & (self.low < self.high)

    def decide(self, inputs: Inputs | None = None, named: Mapping[str, float] = {}) -> Floats:
        """The decisions nearest to values by name, else to those inputs, else to its own."""
        own = self._initial[self.decisions]
        if inputs is not None:
            own = np.where(self.input_of >= 0, inputs.vector[self.input_of], own)
        given = [named.get(name, value) for name, value in zip(self.names, own, strict=True)]
        return self.clipped(np.array(given))

    def named(self, decision: Floats) -> dict[str, float]:
        return dict(zip(self.names, decision.tolist(), strict=True))

    def inputs(self, decision: Floats) -> Inputs:
        z, vector = self._initial.copy(), self.base_inputs.vector.copy()
        z[self.decisions], shared = decision, self._input_of >= 0
        vector[self._input_of[shared]] = z[shared]
        return self.base_inputs.with_vector(vector)

    def point(self, decision: Floats, equilibrium: Equilibrium | None = None) -> Floats:
        """The values of all the model's variables. Without an equilibrium there is no traffic."""
        response = equilibrium.response[self.response_of] if equilibrium else 0.0
        z = np.where(self._is_response, response, self._initial)
        z[self.decisions] = decision
        return self._with_least_sizes(z)

    def _with_least_sizes(self, z: Floats) -> Floats:
        """Return a point with tiny sizes in place of sizes of 0, which a rule may divide by."""
        z, sizes = z.copy(), self._size_variables
        z[sizes] = np.maximum(z[sizes], self.base_inputs.least_sizes)
        return z

    def _relative_overshoot(self, z: Floats, size: Floats) -> Floats:
        """By limit: its overshoot over `size`, or −1 if its facility is closed and so empty."""
        return np.where(self._is_closed(z), -1.0, self._overshoot(z) / size)

    def _is_closed(self, z: Floats) -> Bools:
        """By limit: whether it is that of a facility whose size is 0 at this point."""
        has_zero_size = z[self._size_variables] <= self.base_inputs.least_sizes
        return self.physical & has_zero_size[self.load_of]

    def objective(self, z: Floats) -> float:
        """To be maximised."""
        return -float(self.program.objective(z)[0])

    @cached_property
    def per_trip(self) -> float | None:
        """What any trip adds to `objective`, if that counts trips but for a factor and a constant.

        With a factor other than 1 its optimum is still the capacity, but its unit is not a trip.
        """
        form = generate_standard_repn(self.program.objective_component.expr, quadratic=False)
        productions = {id(self.program.variables[k]) for k in self.decisions[self.is_production]}
        weights = {-self.program.sign * weight for weight in form.linear_coefs}
        is_a_sum = form.is_linear() and set(map(id, form.linear_vars)) == productions
        return min(weights) if is_a_sum and len(weights) == 1 and min(weights) > 0 else None

    @property
    def edited_objective(self) -> str | None:
        """It is "maximised" or "minimised", or None if the objective is in trips."""
        if self.per_trip == 1:
            return None
        return "minimised" if self.program.sign > 0 else "maximised"

    def stated(self, objective: float) -> float:
        """A value of `objective` with the sign that the model file gives it."""
        return -self.program.sign * objective + 0.0

    def score(self, objective: float, trips: float) -> float:
        """The number by which a point is reported: its trips, or else the edited objective."""
        return self.stated(objective) if self.edited_objective else trips

    def in_words(self, objective: float, trips: float) -> str:
        score = self.score(objective, trips)
        return f"an objective of {score:,.7g}" if self.edited_objective else f"{score:,.2f} trips"

    def objective_scale(self, z: Floats) -> float:
        """The size against which a gain in the objective counts as small. No constant is in it."""
        slopes, free = np.abs(self.program.gradient(z)), ~self.program.fixed
        sizes = (
            abs(self.objective(z) - self.objective(self._empty(z))),
            slopes[free] @ np.abs(z[free]),
            1e-3 * (slopes[self.decisions] * self.scale).max(),
        )
        return max([1e-12, *(float(size) for size in sizes if np.isfinite(size))])

    def excess(self, z: Floats) -> Floats:
        """By limit; −inf for an exempt one."""
        return np.where(self.exempt, -np.inf, self._relative_overshoot(z, self.size))

    def utilization(self, z: Floats) -> Floats:
        """By limit, exempt or not, against its right side at this point."""
        return 1 + self._relative_overshoot(z, self.sizes(z))

    def is_held(self, z: Floats) -> Bools:
        """By limit: whether today's load sets it, and not the size of its link or car park."""
        return (self.sizes(z) <= (1 + 1e-12) * self.floor) & ~self._is_closed(z)

    def partials(self, z: Floats) -> tuple[sp.csr_array, sp.csr_array, sp.csr_array]:
        """Of every excess and, in the last row, the objective: by decisions, inputs, responses."""
        gradient, known = self.program.gradient(z), self._linear_partials
        if known and np.array_equal(gradient, known[0]):
            return known[1]
        limits = self.program.jacobian(z)[self.rows] * (self._sign / self.size)[:, None]
        rows = sp.vstack([limits, sp.csr_array(-gradient[None])], format="csr")
        found = rows[:, self.decisions], rows @ self._to_inputs, rows @ self._to_response
        self._linear_partials = None if self.program.is_nonlinear.any() else (gradient, found)
        return found

    def describe(self, limit: int) -> str:
        if self.physical[limit]:
            return self.statement.describe(self.load_of[limit])
        return str(self.program.constraints[self.rows[limit]].name)

    def _overshoot(self, z: Floats) -> Floats:
        program, body = self.program, self.program.body(z)
        closed = self._size_variables[z[self._size_variables] <= self.base_inputs.least_sizes]
        if len(closed):
            # A linear rule needs no stand-in for a size of 0, and can be met exactly without it.
            exact = z.copy()
            exact[closed] = 0.0
            body = np.where(program.is_nonlinear, body, program.linear @ exact + program.constant)
        return self._sign * (body[self.rows] - self._bound)

    @property
    def is_ceiling(self) -> Bools:
        """By limit: whether it holds with no traffic, unlike a rule that asks for a minimum."""
        return ~(self._overshoot(self._empty(self._initial)) > 0)

    def _empty(self, z: Floats) -> Floats:
        empty = np.where(self._is_response, 0.0, z)
        empty[self.decisions[self.is_production]] = 0.0
        return empty

    def sizes(self, z: Floats) -> Floats:
        """A limit's room with no traffic; failing that, its change over typical values."""
        empty = self._empty(z)
        if self._sizes and np.array_equal(empty, self._sizes[0]):
            return self._sizes[1]
        typical = np.where(self._is_response, self.flow_scale, 0.0)
        typical[self.decisions] = np.minimum(self.scale, self.flow_scale)
        room = np.nan_to_num(np.abs(self._overshoot(empty)), posinf=0)
        slope = abs(self.program.jacobian(empty + typical)[self.rows]) * typical
        change = np.nan_to_num(slope.max(1).toarray().ravel(), posinf=0) if len(room) else room
        sizes = np.where(room > _NO_ROOM * change, room, np.where(change > 0, change, 1.0))
        self._sizes = empty, sizes
        return sizes

    def _decision_scale(self) -> Floats:
        """How far each decision must move to matter."""
        case, base = self.case, self.base_inputs
        logit_unit = case.demand.value_of_time / case.usual_dispersion
        known = base.with_vector(np.full(len(base.vector), np.nan)).with_values(
            production=self.flow_scale,
            price=logit_unit / np.where(case.zones.duration > 0, case.zones.duration, 1.0),
        )
        sizes = base.vector[base.size_span]
        known.vector[base.size_span] = np.where(base.has_zero_size, sizes_in_case(case), sizes)
        first, width = np.abs(self._initial[self.decisions]), self.high - self.low
        width[width == 0] = np.inf
        below = np.where(np.isfinite(width), width, np.where(first > 0, first, logit_unit))
        above = np.minimum(width, np.maximum(first, 10 * self.flow_scale))
        scale = np.where(self.input_of >= 0, known.vector[self.input_of], above)
        return np.where(np.isnan(scale), below, scale)

    def _selection(self, shared: list[tuple[Any, int]], size: int) -> sp.csr_array:
        """The model's variables × the entries of a vector of the lower level."""
        places = self.program.positions([v for v, _ in shared]), [k for _, k in shared]
        return sp.csr_array((np.ones(len(shared)), places), (len(self.program.variables), size))

    @staticmethod
    def _positions(selection: sp.csr_array) -> Ints:
        positions = np.full(selection.shape[0], -1)
        positions[np.diff(selection.indptr) > 0] = selection.indices
        return positions

    def _find_facilities(self) -> None:
        loads, inputs = self.statement.system.loads, self.base_inputs.layout
        kinds = {id(self.model.component(kind.limit)): kind for kind in FACILITIES}
        for limit, row in enumerate(self.program.constraints[k] for k in self.rows):
            own = kinds.get(id(row.parent_component()))
            if own and (load := loads.positions(own.load).get(row.index())) is not None:
                self.kind[limit], self.load_of[limit] = own.kind, load
                self.size_of[limit] = inputs.positions(own.size)[row.index()]

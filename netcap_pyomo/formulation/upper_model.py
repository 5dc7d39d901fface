"""Builds the upper-level Pyomo model, and matches its variables with the lower level's."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from math import inf
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import replace_expressions

from netcap_pyomo.errors import ModelError
from netcap_pyomo.formulation.contract import require_valid_sizes
from netcap_pyomo.formulation.guard import Guard
from netcap_pyomo.formulation.headroom import hold_limits, limit_growth
from netcap_pyomo.formulation.inputs import State
from netcap_pyomo.formulation.responses import Reader, value_in
from netcap_pyomo.formulation.statement import Statement
from netcap_pyomo.formulation.system import PAIR_COST
from netcap_pyomo.nlp.components import bounds_to_constraints, building, fixed_variable
from netcap_pyomo.nlp.integrals import derive_integrals, integrands
from netcap_pyomo.nlp.program import refuse_unsupported
from netcap_pyomo.tables.findings import listing

_LEAST_COST = "least_pair_cost"


class Amendment(NamedTuple):
    """A change that a command, and not a user's model file, makes to the upper-level model.

    `before` is called before the model files build on it, and `after` once they all have run.
    """

    after: Callable[["UpperModel"], None] | None = None
    before: Callable[["UpperModel"], None] | None = None


class _Model(pyo.ConcreteModel):
    """A Pyomo model that also has the attributes `response`, `today` and `free_flow`.

    These read the lower level, unless a model file has used their names for something else.
    """

    def __getattr__(self, name: str) -> Any:
        """Return the lower level's view `name`, such as `response`, or else defer to Pyomo."""
        reader = self.__dict__.get("_readers", {}).get(name)
        return super().__getattr__(name) if reader is None else reader

    def add_component(self, name: str, value: Any) -> None:
        """Add a component, first renaming an older one of that name to `upper_<name>` if allowed.

        That is allowed only inside `UpperModel.making_room`.
        """
        earlier = self.__dict__.get("_earlier", {}).pop(name, None)
        if earlier is not None:
            self.del_component(earlier)
            super().add_component(f"upper_{name}", earlier)
        super().add_component(name, value)

    def __setattr__(self, name: str, value: Any) -> None:
        """Set an attribute, first renaming an older component of that name to `upper_<name>`.

        The renaming happens only inside `UpperModel.making_room`.
        """
        if name in self.__dict__.get("_earlier", ()):
            self.add_component(name, value)
        else:
            super().__setattr__(name, value)


class UpperModel:
    """The upper-level Pyomo model, with the variables that it shares with the lower level.

    A variable is shared if both levels have its name. It is then an input of the lower level (such
    as a price), or a response (such as a flow). `inputs` and `responses` pair these variables with
    their positions in the lower level's vectors. No equation in this model determines a response.
    """

    def __init__(
        self,
        statement: Statement,
        states: Mapping[str, Callable[[], State]],
        amendments: Sequence[Amendment] = (),
    ) -> None:
        """Build the upper-level model from the model files, and link it to the lower level.

        `states` gives, by name, functions that return the equilibria that a file may read, such as
        `m.today`. `amendments` are the calling command's own changes, run before and after the
        files.
        """
        self.statement = statement
        case = statement.case
        formulation = statement.formulation
        self._stand_ins: dict[tuple[str, Any], Any] = {}
        """By name and index: what stands for a lower-level variable that no file has declared."""
        self.piecewise: set[int] = set()
        """The ids of the expressions that may be defined piecewise."""
        with building():
            self.model = m = self._skeleton(states)
            given = dict(m.component_map(pyo.Var))
            for before in filter(None, (amendment.before for amendment in amendments)):
                before(self)
            handed_over = set(m.component_map())
            formulation.replacement("upper_level")(m, case)
            has_turn_limits = np.isfinite(statement.system.inputs["turn_capacity"]).any()
            if has_turn_limits and case.network.open_turns and not hasattr(m, "turn_limit"):
                raise formulation.outdated("upper_level", "the capacities of this case's turns")
            guard = Guard(m, formulation, "upper", handed_over)
            formulation.amend("amend_upper", m, case)
            for name, variable in given.items():
                if m.component(name) is not variable:
                    raise ModelError(
                        f"The upper level is handed m.{name}, and must not replace it."
                    )
            self._merge_stand_ins()
            shared = {id(variable) for variable, *_ in self._shared()}
            self.notices = list(guard.unreached(integrands(m), shared).values())
            for after in filter(None, (amendment.after for amendment in amendments)):
                after(self)
            refuse_unsupported(m, integers=True)
            limit_growth(m, statement)
            self._share_variables()
            self.notices += self._name_clashes()
            self.floors = self._hold(states["today"]) if case.limits.overloaded == "hold" else {}
            """By the id of a held limit's constraint: the load that it always allows."""
            self.piecewise |= derive_integrals(m).keys()

    @contextmanager
    def making_room(self) -> Iterator[None]:
        """Within this context, a new component may take the name of one that the model has.

        The earlier one is renamed, with the prefix `upper_`. So the MPEC can declare any name.
        """
        self.model._earlier = {
            c.local_name: c for c in self.model.component_objects(descend_into=False)
        }
        try:
            yield
        finally:
            del self.model._earlier

    def _skeleton(self, states: Mapping[str, Callable[[], State]]) -> Any:
        """Return a new model with the standard sets and variables, for the model files to build on.

        It has no constraint or objective. It can read the lower level as `m.response`, and each
        equilibrium in `states` as numbers under its name, such as `m.today`.
        """
        statement = self.statement
        case = statement.case
        inputs = statement.system.inputs
        m = _Model(case.name)
        m.links = pyo.Set(initialize=case.network.links)
        m.zones = pyo.Set(initialize=case.zones.ids)
        m.origins = pyo.Set(initialize=case.origins)
        m.pairs = pyo.Set(initialize=case.travellers.ids)
        if case.classes:
            m.classes = pyo.Set(initialize=[vehicles.name for vehicles in case.classes])
        if case.network.open_turns:
            m.turns = pyo.Set(initialize=list(case.network.open_turns))
            m.turn_capacity = fixed_variable(m.turns, inputs["turn_capacity"])
            m.turn_flow = pyo.Var(m.turns, initialize=0.0)
        m.production = pyo.Var(m.origins, within=pyo.NonNegativeReals, initialize=0.0)
        m.price = fixed_variable(m.zones, inputs["price"])
        m.spaces = fixed_variable(m.zones, inputs["spaces"])
        m.capacity = fixed_variable(m.links, inputs["capacity"])
        m.flow = pyo.Var(m.links, initialize=0.0)
        m.arrivals = pyo.Var(m.zones, initialize=0.0)
        m.trips = pyo.Var(m.pairs, initialize=0.0, dense=False)
        m._response = pyo.Block()
        m._readers = {"response": Reader(statement, self.variable, self.expression)}
        for name, state in states.items():
            value = partial(value_in, statement, state)
            m._readers[name] = Reader(statement, value, lambda found, _: pyo.value(found))
        return m

    def variable(self, name: str, index: Any) -> Any:
        """Return the upper level's variable for the lower level's `name[index]`, made if needed."""
        if (declared := self._declared(name, index)) is not None:
            return declared
        if (name, index) not in self._stand_ins:
            stand_in = self._new_entry(pyo.Var, name, index)
            self._stand_ins[name, index] = stand_in
            inputs = self.statement.system.inputs
            position = inputs.layout.positions(name).get(index)
            stand_in.value = 0.0 if position is None else float(inputs.vector[position])
            stand_in.fixed = position is not None
        return self._stand_ins[name, index]

    def expression(self, expression: Any, like: Any) -> Any:
        """Store `expression` in the model as a named expression, and return that.

        It takes the name and index of the component entry `like`, in a hidden block, and is marked
        as allowed to be piecewise.
        """
        entry = self._new_entry(pyo.Expression, like.parent_component().name, like.index())
        entry.set_value(expression)
        self.piecewise.add(id(entry))
        return entry

    def _new_entry(self, kind: Any, name: str, index: Any) -> Any:
        """Return `name[index]` in the hidden block of lower-level quantities, made if it is new.

        `kind` is `pyo.Var` or `pyo.Expression`.
        """
        block = self.model._response
        name = name.replace(PAIR_COST, _LEAST_COST)
        if block.component(name) is None:
            options = {"dense": False} if kind is pyo.Var else {}
            block.add_component(name, kind() if index is None else kind(pyo.Any, **options))
        component = block.component(name)
        if kind is pyo.Expression and index not in component:
            component[index] = 0.0
        return component[index]

    def _declared(self, name: str, index: Any) -> Any:
        """Return the variable `name[index]` if the upper-level model declares it, or else None."""
        is_plain = "." not in name or name == PAIR_COST
        component = self.model.component(name) if is_plain else self.model.find_component(name)
        if component is None or component.ctype is not pyo.Var:
            return None
        return component[index] if index in component.index_set() else None

    def _merge_stand_ins(self) -> None:
        """Replace placeholders for lower-level variables by those that a file has since declared.

        A file that reads an undeclared variable through `m.response` gets a placeholder. If the
        variable is declared afterwards, all expressions are rewritten to use that one.
        """
        found = {key: self._declared(*key) for key in self._stand_ins}
        late = {key: declared for key, declared in found.items() if declared is not None}
        if not late:
            return
        swaps = {id(self._stand_ins[key]): declared for key, declared in late.items()}
        kinds = pyo.Expression, pyo.Constraint, pyo.Objective
        for entry in self.model.component_data_objects(kinds):
            entry.set_value(replace_expressions(entry.expr, swaps, remove_named_expressions=False))
        for key in late:
            self._stand_ins.pop(key).fix()

    def _shared(self) -> Iterator[tuple[Any, str, Any]]:
        """Yield each variable that is also the lower level's, with its name and index there."""
        kinds = self.statement.outline.kinds
        for component in self.model.component_objects(pyo.Var):
            if kinds.get(name := component.name) == "Var":
                yield from ((variable, name, index) for index, variable in component.items())
        yield from ((stand_in, *key) for key, stand_in in self._stand_ins.items())

    def name_below(self, variable: Any) -> str | None:
        """Return the lower level's name for a variable of this model, or None if it has none."""
        component = variable.parent_component()
        if component.parent_block() is self.model._response:
            return str(component.local_name).replace(_LEAST_COST, PAIR_COST)
        return component.name if self.statement.outline.kinds.get(component.name) == "Var" else None

    def is_response(self, variable: Any) -> bool:
        """Tell whether an upper-level variable is one that the lower level determines."""
        name = self.name_below(variable)
        inputs = self.statement.system.inputs.layout
        return name is not None and variable.index() not in inputs.positions(name)

    def _share_variables(self) -> None:
        """Sort the variables that both levels have into the lower level's `inputs` and `responses`.

        A response is one that the equilibrium determines, and its bounds become constraints. Raises
        ModelError for a fixed or integer response, an unmatched index, or an input out of bounds.
        """
        system = self.statement.system
        outline = self.statement.outline
        m = self.model
        self.inputs: list[tuple[Any, int]] = []
        self.responses: list[tuple[Any, int]] = []
        self.names: dict[int, str] = {}
        """By the id of a shared input: its name in the lower level."""
        idle_bounds = []
        for variable, name, index in self._shared():
            if (position := system.inputs.layout.positions(name).get(index)) is not None:
                if self._share_input(variable, position):
                    idle_bounds.append(variable.name)
            elif (position := system.responses.positions(name).get(index)) is None:
                raise ModelError(
                    f"{variable.name} has the name of a variable of the lower level, which has no "
                    "such entry, or does not determine it. Give both the same index, or rename one."
                )
            elif variable.fixed:
                raise ModelError(
                    f"{variable.name} cannot be fixed at this level. Add a constraint instead."
                )
            elif variable.is_integer():
                raise ModelError(f"{variable.name} is a response, so it cannot be an integer.")
            else:
                self.responses.append((variable, position))
        if idle_bounds:
            self.notices.append(
                f"The bounds on {listing(idle_bounds)} have no effect, because it is fixed. Unfix "
                "it to make it a decision."
            )
        require_valid_sizes(m, self.statement.case)
        shared = {position for _, position in self.inputs}
        for position, (low, high) in enumerate(outline.input_bounds.tolist()):
            if position not in shared:
                name = outline.input_names[position]
                _require_within(name, system.inputs.vector[position], low, high)
        # Traffic is never negative, so that bound would only be a limit that seems to bind.
        traffic = system.loads.size + len(system.set_of)
        for variable, position in self.responses:
            if position < traffic and variable.lb == 0:
                variable.domain = pyo.Reals
                variable.lb = None
        bounds_to_constraints(m, [variable for variable, _ in self.responses])

    def _share_input(self, variable: Any, position: int) -> bool:
        """Register a variable as the lower level's input at `position`, with both levels' bounds.

        A fixed production is unfixed and pinned by equal bounds. Returns True if any other variable
        is fixed and was given bounds here, which have no effect. Raises ModelError if the bounds
        conflict, or exclude a fixed value.
        """
        outline = self.statement.outline
        self.inputs.append((variable, position))
        self.names[id(variable)] = name = outline.input_names[position]
        low, high = outline.input_bounds[position].tolist()
        upper_low, upper_high = variable.bounds
        if upper_low is not None:
            low = max(low, upper_low)
        if upper_high is not None:
            high = min(high, upper_high)
        if variable.value is None:
            variable.set_value(
                float(self.statement.system.inputs.vector[position]), skip_validation=True
            )
        if name in outline.integers and variable.is_continuous():
            variable.domain = pyo.Integers
        is_production = variable.parent_component() is self.model.production
        if variable.fixed:
            _require_within(name, variable.value, low, high)
            if not is_production:
                return bool(upper_low) or upper_high is not None
            # It stays a decision, so that it is not mistaken for today's traffic.
            variable.unfix()
            low = high = variable.value
        if low > high:
            raise ModelError(f"{name} is bounded from {low:g} to {high:g}, so no value fits.")
        variable.bounds = low if low > -inf else None, high if high < inf else None
        return False

    def _hold(self, state: Callable[[], State]) -> dict[int, float]:
        """Raise each link, parking and turn limit to at least (1 + margin) times today's load.

        `state()` is today's equilibrium, and the margin is the case's. Returns that least allowed
        load for each constraint that was changed, by the constraint's id.
        """
        inputs, response = state()
        values = inputs.with_least_sizes().vector
        today = {id(v): values[k] for v, k in self.inputs}
        today |= {id(v): response[k] for v, k in self.responses}
        return hold_limits(
            self.model,
            self.statement.case.limits.margin,
            {id(v) for v, _ in self.responses},
            lambda variable: float(today.get(id(variable), variable.value or 0.0)),
            self.expression,
        )

    def _name_clashes(self) -> Iterator[str]:
        """Yield a warning for each variable or parameter that only seems shared by both levels.

        In the lower level that name belongs to another kind of component, or has other values.
        """
        outline = self.statement.outline
        for component in self.model.component_objects((pyo.Var, pyo.Param)):
            name = component.name
            kind = component.ctype.__name__
            below = outline.kinds.get(name, "Expression" if name == "pair_cost" else kind)
            if below != kind and below in ("Var", "Param", "Expression"):
                yield (
                    f"m.{name} is the upper level's own {kind}, and is not tied to the lower "
                    f"level's {below} of that name, which is m.response.{name}. A decision is a "
                    "Var at both levels, fixed below."
                )
            elif kind == "Param" and (values := outline.parameters.get(name)):
                above = component.extract_values().items()
                differing = [f"{name}[{k}]" for k, x in above if values.get(k, x) != x]
                if differing:
                    yield (
                        f"{listing(differing).replace('[None]', '')} has one value in the lower "
                        f"level and another in the upper. For one value, read m.response.{name}."
                    )

    @property
    def uses_today(self) -> bool:
        """Whether a limit or the objective is measured from today's traffic."""
        holds_limits = self.statement.case.limits.overloaded == "hold"
        return holds_limits or bool(self.model._readers["today"]._read)

    @property
    def lower_notices(self) -> list[str]:
        """The warnings of lower-level edits with no effect, less those that this level reads."""
        read = self.model._readers["response"]._read
        unreached = self.statement.outline.unreached
        return [text for name, text in unreached.items() if name not in read]


def _require_within(name: str, value: float, low: float, high: float) -> None:
    """Raise ModelError if the fixed variable `name` has a value outside its bounds."""
    if not low <= value <= high:
        raise ModelError(
            f"{name} is fixed at {value:g}, outside its bounds of {low:g} to {high:g}. Unfix it in "
            "amend_upper to make it a decision, or change its value."
        )

"""Reads the lower level of one case from the model files, each part when it is first needed.

The files build a Pyomo model. Its equations give the flow conservation matrices, its objective
gives the cost functions, and with logit route choice both give the set of routes. What is in the
disk cache needs no Pyomo at all, so Pyomo and the readers are imported on first use.
"""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from netcap_pyomo.arrays import Bools, Floats
from netcap_pyomo.case import Case
from netcap_pyomo.control import Control
from netcap_pyomo.errors import InputError, ModelError
from netcap_pyomo.formulation.cache import are_bundled, model_key
from netcap_pyomo.formulation.closures import close_facilities
from netcap_pyomo.formulation.commodities import Commodities
from netcap_pyomo.formulation.costs import Costs
from netcap_pyomo.formulation.files import Formulation
from netcap_pyomo.formulation.inputs import Inputs
from netcap_pyomo.formulation.paths import PathSet
from netcap_pyomo.formulation.probe import Probe
from netcap_pyomo.formulation.records import Route
from netcap_pyomo.formulation.route_set import MOST_LISTED, RouteSet, refuse_unlistable_case
from netcap_pyomo.formulation.system import FlowSystem
from netcap_pyomo.remembering import Value, remembered

if TYPE_CHECKING:
    from netcap_pyomo.formulation.lower import LowerModel

NETWORKS_KEPT = 16
"""So many of the latest sets of closures are kept in memory, each with its routes and solver."""
_READINGS_OVER_ROUTES = 2
"""A file that failed on dummy paths has not edited the costs yet, and those decide the routes. So
the first reading over real routes may change them, and call for a second."""


@dataclass(frozen=True, eq=False)
class Outline:
    """A summary of the lower level's Pyomo components as plain data, which can be cached.

    The upper level is built from it, without the lower level's Pyomo model.
    """

    input_names: list[str]
    input_bounds: Floats
    """A row of lower and upper bound for each input."""
    integers: frozenset[str]
    """The names of the inputs that are declared as whole numbers."""
    kinds: Mapping[str, str]
    """Of every component, by name: "Var", "Param", "Expression" and so on."""
    parameters: Mapping[str, Mapping[Any, Any]]
    """The values of the parameters that are no longer than the links and zones, by name."""
    unreached: Mapping[str, str]
    """By component: the notice for an edit that never reaches the lower level's problem."""

    @classmethod
    def of(cls, live: "LowerModel") -> "Outline":
        """Summarise a built lower-level model."""
        bounds = np.array([v.bounds for v in live.inputs], dtype=float)
        components = list(live.model.component_objects())
        kinds = {c.name: c.ctype.__name__ for c in components}
        short = [c for c in components if kinds[c.name] == "Param" and len(c) <= len(live.loads)]
        return cls(
            input_names=[v.name for v in live.inputs],
            input_bounds=np.where(np.isnan(bounds), [-np.inf, np.inf], bounds),
            integers=frozenset(v.name for v in live.inputs if v.is_integer()),
            kinds=kinds,
            parameters={c.name: dict(c.extract_values()) for c in short},
            unreached=live.unreached,
        )


class Statement:
    """The lower level of one case as the model files state it: flow equations, costs and routes.

    The files are read once, and that serves the solver, the upper level and the final check of a
    run. As read, every facility is open; `at` gives the statement for inputs that close some.
    """

    def __init__(self, case: Case, formulation: Formulation, control: Control) -> None:
        self.case = case
        self.formulation = formulation
        self._control = control
        self._live: LowerModel | None = None
        with control.phase("read"):
            self._key = model_key(case, formulation)
            found = self.remember(b"system", self._read)
        self.system, self.outline, self._routes, self._model_paths = found
        self._all_open = self
        self._with_closed = lru_cache(NETWORKS_KEPT)(self._close)

    def at(self, inputs: Inputs) -> "Statement":
        """Return the lower level with the facilities closed whose capacity or spaces are 0 here.

        Raises ModelError if one of those inputs is negative, or if trips are left with no path.
        """
        sizes = inputs.vector[inputs.size_span]
        is_negative = sizes < -inputs.least_sizes
        if is_negative.any():
            load = int(np.argmax(is_negative))
            raise ModelError(
                f"The size of {self.describe(load)} is {sizes[load]:g}, and cannot be negative. "
                "A size of 0 closes it."
            )
        return self.closing(inputs.has_zero_size)

    def closing(self, has_zero_size: Bools) -> "Statement":
        """Return the lower level with the marked facilities closed, and all others open.

        `has_zero_size` is by facility. A zone at which nobody parks needs no spaces, and stays
        open. Raises ModelError if the closures leave some trips with no way to travel.
        """
        loads = np.flatnonzero(has_zero_size).tolist()
        closed = tuple(load for load in loads if self._is_occupied(load))
        return self._with_closed(closed) if closed else self._all_open

    def _is_occupied(self, load: int) -> bool:
        """Tell whether facility number `load` needs room: all do but a zone with parking rate 0."""
        name, index = self.system.loads.entry_at(load)
        return name != "arrivals" or self.outline.parameters.get("rate", {}).get(index) != 0

    def _close(self, loads: tuple[int, ...]) -> "Statement":
        """Return a copy of this lower level with the facilities at the positions `loads` closed.

        It must itself have none closed. Any logit routes are found again on the smaller network.
        """
        other = copy(self)
        other._key = None
        other.system = close_facilities(self.system, np.array(loads), self.describe)
        if self._routes is not None:
            roads = other.system.commodities
            if self.case.routes.set == "all":
                other._routes = RouteSet.every(roads, self.case.network.head, self.routes.free_flow)
            else:
                other._routes = RouteSet.efficient(roads, self.routes.free_flow)
            vars(other).pop("listed", None)
        if self._model_paths is not None:
            from netcap_pyomo.formulation.read_routes import paths_to_build_over

            # A model file may hold terms in the routes themselves, which are now other routes.
            other._model_paths = paths_to_build_over(other.routes, self.live, other.system)
            other._live = None
            vars(other).pop("costs", None)
        return other

    @property
    def _shares_model(self) -> bool:
        """Whether this is a copy with closures that can use the Pyomo model of the original."""
        return self is not self._all_open and self._model_paths is None

    def remember(self, what: bytes, compute: Callable[[], Value]) -> Value:
        """Return `compute()`, through the disk cache under this model's key and the name `what`.

        Nothing is cached for a small case, a user's model, or a network with closures.
        """
        return remembered(self._key, what, compute)

    @property
    def routes(self) -> RouteSet:
        """The set of routes that travellers choose among. Only a case with logit routes has one."""
        assert self._routes is not None
        return self._routes

    @property
    def live(self) -> "LowerModel":
        """The lower-level Pyomo model, built on first use.

        Its paths are dummies of at most two links, which only reveal coefficients. An edited model
        with logit routes has real routes instead, or a sample of them.
        """
        if self._shares_model:
            return self._all_open.live
        if self._live is None:
            if self._model_paths:
                routes = self._model_paths.routes(self.system.commodities)
            else:
                routes = Probe.of(Commodities.of(self.case)).routes
            self._live = self._build(routes)
        return self._live

    def require_listable(self) -> None:
        """Raise InputError if the logit routes are too many to be listed one by one."""
        if self.routes.size > MOST_LISTED:
            raise InputError(
                f"This needs a list of all {self.routes.size:,.3g} efficient paths, and the most "
                f"is {MOST_LISTED:,}. `solve` and `assign` with `--solver sab-evans` need none."
            )

    @cached_property
    def listed(self) -> "LowerModel":
        """The lower-level Pyomo model with a flow variable for every logit route.

        Raises InputError if the routes are too many to list.
        """
        self.require_listable()
        roads = self.system.commodities
        return self.live if self._model_paths else self._build(self.routes.paths().routes(roads))

    @cached_property
    def costs(self) -> Costs:
        """The cost functions of the loads and choices, read from the objective on first use."""
        if self._shares_model:
            return self._all_open.costs

        def read() -> Costs:
            """Compile the cost functions from the Pyomo model's objective, without the cache."""
            from netcap_pyomo.formulation.read_costs import read_costs

            return read_costs(self.live, self.system)

        with self._control.phase("read"):
            return self.remember(b"costs", read)

    def _build(self, paths: list[Route], **options: bool) -> "LowerModel":
        """Build the lower-level Pyomo model over `paths`, passing `options` to `LowerModel`.

        Progress is reported, and the time is booked to the run's "read" phase.
        """
        self._control.report("reading the model")
        with self._control.phase("load"):
            from netcap_pyomo.formulation.lower import LowerModel
        with self._control.phase("read"):
            return LowerModel(self.formulation, self.case, paths, **options)

    def _read(self) -> tuple[FlowSystem, Outline, RouteSet | None, PathSet | None]:
        """Build and keep the Pyomo model, and extract what the solvers need from it.

        Returns its flow equations, a summary of its components, its logit routes or None, and the
        real paths that it was built over. The last is None, since dummy paths suffice, unless the
        model has logit routes and was edited.
        """
        files = self.formulation.lower_files
        is_logit = self.case.routes.is_logit
        needs_real_routes = is_logit and (len(files) > 1 or not are_bundled(files))
        if are_bundled(files):
            refuse_unlistable_case(self.case)
        probe = Probe.of(Commodities.of(self.case))
        live = self._build(probe.routes, guarded=not needs_real_routes, lenient=needs_real_routes)
        from netcap_pyomo.formulation.read_routes import paths_to_build_over, read_route_set
        from netcap_pyomo.formulation.read_system import read_flow_system
        from netcap_pyomo.nlp.components import building

        probed = live
        if live.has_own_balances:
            probe = Probe.of(probe.commodities, thorough=True)
            probed = self._build(probe.routes, lenient=needs_real_routes)
        if not (needs_real_routes or are_bundled(files)):
            probed.require_link_terms()
        model_paths = None
        with building():
            system = read_flow_system(probed, probe, probed)
            routes = read_route_set(live, system) if is_logit else None
            for _ in range(_READINGS_OVER_ROUTES if needs_real_routes else 0):
                assert routes is not None
                paths = paths_to_build_over(routes, live, system)
                if model_paths and np.array_equal(model_paths.arcs, paths.arcs):
                    break
                model_paths = paths
                live = self._build(paths.routes(system.commodities), guarded=True)
                live.require_link_terms()
                system = read_flow_system(live, probe, probed)
                routes = read_route_set(live, system)
        self._live = live
        return system, Outline.of(live), routes, model_paths

    def inputs(
        self, production: Floats | None = None, decisions: Mapping[str, float] = {}
    ) -> Inputs:
        """Return the model's default inputs, with productions (by zone) and decisions set.

        `decisions` are by name, such as "price[3]". A name that is no input is ignored.
        """
        given = self.system.inputs
        vector = given.vector.copy()
        if decisions:
            for position, name in enumerate(self.outline.input_names):
                vector[position] = decisions.get(name, vector[position])
        if production is not None:
            vector[given.layout.span("production")] = production[given.origins]
        return given.with_vector(vector)

    def describe(self, load: int) -> str:
        """Return the name that users know for load number `load`, such as "link 3 (A→B)"."""
        name, index = self.system.loads.entry_at(load)
        network = self.case.network
        if name == "flow":
            return network.describe(load)
        if name == "turn_flow":
            return network.describe_turn(network.open_turns[index])
        return f"parking at zone {index}" if name == "arrivals" else self.system.loads.name_at(load)

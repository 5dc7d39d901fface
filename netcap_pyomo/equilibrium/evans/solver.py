"""The lower-level solver for large networks."""

from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from netcap_pyomo.arrays import Floats, starts_of
from netcap_pyomo.control import Control
from netcap_pyomo.equilibrium import state
from netcap_pyomo.equilibrium.evans.distribution import Distribution, routed
from netcap_pyomo.equilibrium.evans.fits import LOAD, fitted, trusted_share
from netcap_pyomo.equilibrium.evans.joint_shift import shift_jointly
from netcap_pyomo.equilibrium.evans.path_loading import PathLoading
from netcap_pyomo.equilibrium.evans.pricing import load_paths, mean_costs, price_paths
from netcap_pyomo.equilibrium.evans.projection import Rivals, find_rivals, project
from netcap_pyomo.equilibrium.kernel import all_cores, in_threads
from netcap_pyomo.equilibrium.separable.loading import SortedChoices, as_rows
from netcap_pyomo.equilibrium.separable.sensitivity import ClosedFormSensitivity
from netcap_pyomo.equilibrium.state import Equilibrium
from netcap_pyomo.errors import SolverError
from netcap_pyomo.formulation.costs import LoadCosts
from netcap_pyomo.formulation.inputs import Inputs
from netcap_pyomo.formulation.paths import PathSet
from netcap_pyomo.formulation.statement import Statement
from netcap_pyomo.formulation.system import LEAST_SUPPLY
from netcap_pyomo.profiles import Profile

_WORK_PER_CHUNK = 150_000
"""In trees × edges. With less, handing work to a thread costs more than it saves."""
_MAX_CHUNKS = 32
_CRAWL, _STEEP, _PATIENCE = 4, 20, 300
"""After so many iterations that do not halve the distance to the goal: shift all pairs jointly,
allow for rounding in the shares, and give up."""
_SORTING, _SORTED = 1e-2, 1e-8
"""From cold, classes must trade routes with one another. Below the first gap they shift jointly
by rough steps, and below the second by exact ones."""
_LOST = 0.1
"""From this gap up it gives up much sooner, as where trips cannot fit below the poles of costs."""
_INNER = 0.02
"""Between two searches for paths, the errors over the known ones are cut to this share."""


class EvansSolver:
    """It needs a model whose `costs` have no obstacle."""

    name = "Evans with gradient projection"

    def __init__(self, statement: Statement, profile: Profile, control: Control) -> None:
        self.statement, self.profile, self._costs = statement, profile, statement.costs
        self._system, self._control = statement.system, control
        self._threads = profile.lower.threads or all_cores()
        roads, weights = self._system.commodities, self._system.arc_load
        tail, head, through = roads.graph.tail, roads.graph.head, roads.graph.through
        by_tail = np.argsort(tail, kind="stable")
        arrays = starts_of(np.bincount(tail, minlength=len(through))), by_tail, head[by_tail], tail
        self._graph: Any = (*(array.astype(np.uint32) for array in arrays), through.copy())
        self._weights = as_rows(weights)
        self._target, first = roads.sink.astype(np.uint32), roads.tree_start[:-1]
        self._orders = np.empty((len(first), len(through)), dtype=np.uint32)
        self._orders[:, 0], self._reached = roads.source[first], np.ones(len(first), int)
        self._is_large = len(first) * len(by_tail) >= _WORK_PER_CHUNK
        chunks = min(len(first) * len(by_tail) // _WORK_PER_CHUNK + 1, _MAX_CHUNKS)
        cuts = np.linspace(0, len(first), chunks + 1, dtype=int)
        self._chunks = list(
            pairwise(np.union1d(cuts, 1 + np.flatnonzero(np.diff(roads.layer[first]))))
        )
        with control.phase("load"):
            self._load_kernels()

    def solve(
        self, inputs: Inputs, start: Equilibrium | None = None, gap: float | None = None
    ) -> Equilibrium:
        state.require_supply(self.statement, inputs)
        self._control.counts["lower_level_solves"] += 1
        with self._control.phase("lower_level"), np.errstate(all="ignore"):
            return state.require_positive(self._solve(inputs, start, gap or self.profile.lower.gap))

    def sensitivity(self, equilibrium: Equilibrium) -> ClosedFormSensitivity:
        threads = self._threads * self._is_large
        loading = PathLoading(self._sorted_choices, equilibrium)
        return ClosedFormSensitivity(loading, self._costs, equilibrium, threads)

    @cached_property
    def _sorted_choices(self) -> SortedChoices:
        return SortedChoices(self._system)

    def _solve(self, inputs: Inputs, start: Equilibrium | None, goal: float) -> Equilibrium:
        system, control = self._system, self._control
        costs, own = self._costs.load_costs(inputs), self._costs.choice_costs(inputs)
        supply = np.maximum(system.supply.given(inputs), 0)[system.set_of]
        some = np.maximum(supply, LEAST_SUPPLY * system.flow_scale)
        choosing = Distribution(system, system.is_open & (supply > 0), own, some)
        idle = Distribution(system, system.is_open & (supply == 0), own, some)
        given_demand, given_load = system.demand.given(inputs), system.direct_load.given(inputs)
        whole = supply * system.size
        if start:
            paths, shares = start.path_set, start.shares.copy()
        else:
            state.require_logit(system, own.inverse_dispersion)
            paths, shares = self._start(costs, choosing)
        best, crawling, is_exact = np.inf, 0, False
        while True:
            demand = given_demand + system.demand.by_unknowns @ (whole * shares)
            load = given_load + system.direct_load.by_unknowns @ (whole * shares)
            load += routed(system, paths, demand)
            cost = costs.at(load)
            paths, pair_cost, excess, total, worst = self._price(cost, demand, paths)
            gap, error = excess / total if total else 0.0, 0.0
            allowed_error = state.logit_tolerance(goal)
            if len(choosing.choices):
                wanted = choosing.logit(pair_cost, cost, shares)
                error = float(np.abs(wanted - shares[choosing.choices]).max())
                if crawling > _STEEP:
                    # A relative error in costs is multiplied by θ · cost in the shares.
                    mean_cost = float(load @ cost) / (float(demand.sum()) or 1.0)
                    allowed_error *= max(
                        1.0, 0.1 * mean_cost / own.inverse_dispersion[choosing.choices].min()
                    )
            distance = max(gap / goal, error / allowed_error, worst / state.path_tolerance(goal))
            if distance <= 1:
                break
            best, crawling = (distance, 0) if distance < 0.5 * best else (best, crawling + 1)
            if crawling > _STEEP:
                state.require_rising(self.statement, inputs, load)
            if crawling > (_PATIENCE if gap < _LOST else 2 * _STEEP):
                raise SolverError(
                    f"Evans's algorithm stalled at a relative gap of {gap:.1e} and a logit "
                    f"residual of {error:.1e}, short of {goal:g}. Ask for a larger gap."
                )
            control.check()
            control.counts["evans_iterations"] += 1
            if start is None:
                control.report(f"equilibrium: relative gap {gap:.1e}")
            rivals = find_rivals(paths.arrays, self._weights)
            is_sorting = start is None and bool(system.commodities.layer.any()) and gap < _SORTING
            is_exact = is_exact or crawling >= _CRAWL or (is_sorting and gap < _SORTED)
            if is_sorting or is_exact:
                shift_jointly(rivals, self._weights, paths.share, demand, costs, load, is_exact)

            # Work on the known paths until new ones are what is most needed.
            wanted_excess = _INNER * max(gap, 0.01 * error, goal) * total
            if gap <= goal:
                wanted_excess = min(wanted_excess, _INNER * excess)
            wanted_error = max(_INNER * max(error, gap), 0.3 * allowed_error)
            if not len(choosing.choices):
                self._shift(rivals, paths, demand, costs, load, wanted_excess, 20)
            for _ in range(30 if len(choosing.choices) else 0):
                excess = self._shift(rivals, paths, demand, costs, load, wanted_excess, 2)
                error = choosing.step(paths, costs, shares, load)
                demand = given_demand + system.demand.by_unknowns @ (whole * shares)
                if excess <= wanted_excess and error <= wanted_error:
                    break

        state.require_rising(self.statement, inputs, load)
        shares[idle.choices] = idle.logit(pair_cost, cost, shares)
        choosing.require_convex(shares)
        return Equilibrium(
            system, inputs, paths, load, cost, shares, whole * shares, pair_cost, gap, error
        )

    def _load_kernels(self) -> None:
        """Run each kernel on nothing, so that compiling or loading it is timed apart."""
        paths, none, nothing = _no_paths(0).arrays, np.empty(0, np.int64), np.empty(0)
        trees = self._system.commodities.tree_start[:1], self._orders[:0], self._reached[:0]
        cost = np.zeros(self._system.arc_load.shape[1])
        price_paths(self._graph, cost, 0, *trees, self._target, nothing, paths, nothing, 1.0)
        rivals = find_rivals(paths, self._weights)
        project(rivals, self._weights, nothing, nothing, np.empty((0, 8)), 0.0, 0)
        load_paths(paths, nothing, nothing)
        mean_costs(paths, none, nothing)

    def _start(self, costs: LoadCosts, choosing: Distribution) -> tuple[PathSet, Floats]:
        """Return the shortest paths and the logit shares at free flow."""
        self._reached.fill(1)
        pairs, shares = len(self._target), np.zeros(len(self._system.set_of))
        cost = costs.at(np.zeros(len(costs.max_load)))
        paths, pair_cost, *_ = self._price(cost, np.zeros(pairs), _no_paths(pairs))
        shares[choosing.choices] = choosing.logit(pair_cost, cost, shares)
        return paths, shares

    def _price(
        self, cost: Floats, demand: Floats, paths: PathSet
    ) -> tuple[PathSet, Floats, float, float, float]:
        roads, pair_cost = self._system.commodities, np.empty(len(demand))
        arc_cost = np.where(roads.is_open.ravel(), state.priced_arcs(self.statement, cost), np.inf)

        def work(chunk: tuple[int, int]) -> tuple[PathSet, float, float, float]:
            first, last = chunk
            arrays, excess, total, worst = price_paths(
                self._graph,
                arc_cost,
                int(roads.layer[roads.tree_start[first]]) * roads.edges,
                roads.tree_start[first : last + 1],
                self._orders[first:last],
                self._reached[first:last],
                self._target,
                demand,
                paths.arrays,
                pair_cost,
                self._system.flow_scale,
            )
            return PathSet(*arrays), excess, total, worst

        threads = self._threads if self._is_large else 1
        parts, excess, total, worst = zip(*in_threads(threads, work, self._chunks), strict=True)
        return PathSet.chain(parts), pair_cost, sum(excess), sum(total), max(worst)

    def _shift(
        self,
        rivals: Rivals,
        paths: PathSet,
        demand: Floats,
        costs: LoadCosts,
        load: Floats,
        goal: float,
        sweeps: int,
    ) -> float:
        """Project on fresh fits, update the path shares and `load`, and return the excess cost."""
        fits, before = fitted(costs, load), paths.share.copy()
        excess = project(rivals, self._weights, paths.share, demand, fits, goal, sweeps)
        if (kept := trusted_share(costs, fits)) < 1:
            paths.share[:] = before + kept * (paths.share - before)
        load += kept * (fits[:, LOAD] - load)
        return excess if kept == 1 else np.inf


def _no_paths(pairs: int) -> PathSet:
    starts = np.zeros(pairs + 1, np.int64), np.zeros(1, np.int64)
    return PathSet(*starts, np.empty(0, np.int32), np.empty(0))

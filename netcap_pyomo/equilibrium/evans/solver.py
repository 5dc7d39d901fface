"""The lower-level solver for large networks."""

from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from netcap_pyomo.arrays import Floats
from netcap_pyomo.control import Control
from netcap_pyomo.equilibrium.evans.distribution import Distribution, loads
from netcap_pyomo.equilibrium.evans.fits import LOAD, fitted, trusted_share
from netcap_pyomo.equilibrium.evans.kernel import all_cores, in_threads
from netcap_pyomo.equilibrium.evans.pricing import load_paths, mean_costs, price_paths
from netcap_pyomo.equilibrium.evans.projection import Choices, find_choices, project
from netcap_pyomo.equilibrium.paths import PathSet, starts_of
from netcap_pyomo.equilibrium.state import (
    Equilibrium,
    UndefinedError,
    describe_load,
    lacks_entropy,
    logit_tolerance,
    path_tolerance,
    require_open,
)
from netcap_pyomo.errors import ModelError, SolverError
from netcap_pyomo.formulation.layout import Inputs
from netcap_pyomo.formulation.separable import ChoiceCosts, LoadCosts
from netcap_pyomo.formulation.statement import Statement
from netcap_pyomo.profiles import Profile

if TYPE_CHECKING:
    from netcap_pyomo.equilibrium.evans.sensitivity import ClosedFormSensitivity

_WORK_PER_CHUNK = 150_000
"""In origins × links. With less, handing work to a thread costs more than it saves."""
_MAX_CHUNKS = 32
_PATIENCE = 300
_CRAWL = 4


class EvansSolver:
    name = "Evans with gradient projection"

    def __init__(self, statement: Statement, profile: Profile, control: Control) -> None:
        if isinstance(costs := statement.separable, str):
            raise ModelError(
                f"Evans's algorithm cannot take this model, because {costs}. It needs every term "
                "of the objective to hold one flow, arrival or trip variable, and no added "
                "constraints. `--solver sab-ipopt` takes any convex model, on a smaller network."
            )
        self.statement, self.profile, self._costs = statement, profile, costs
        self._case = case = statement.case
        self._control, self._gap = control, profile.lower.gap
        self._threads = profile.lower.threads or all_cores()
        network, demand = case.network, case.demand
        by_tail = np.argsort(network.tail, kind="stable").astype(np.uint32)
        self._graph = (
            starts_of(np.bincount(network.tail, minlength=len(network.nodes))).astype(np.uint32),
            by_tail,
            network.head[by_tail].astype(np.uint32),
            network.tail.astype(np.uint32),
            network.through.copy(),
        )
        origins, counts = np.unique(demand.origin, return_counts=True)
        self._origin_start = starts_of(counts)
        self._target = case.zones.node[demand.destination].astype(np.uint32)
        self._orders = np.empty((len(origins), len(network.nodes)), dtype=np.uint32)
        self._orders[:, 0], self._reached = case.zones.node[origins], np.ones(len(origins), int)
        chunks = min(len(origins) * len(network.links) // _WORK_PER_CHUNK + 1, _MAX_CHUNKS)
        self._chunks = list(
            pairwise(np.unique(np.linspace(0, len(origins), chunks + 1, dtype=int)))
        )
        with control.phase("load"):
            self._load_kernels()

    def solve(
        self, inputs: Inputs, start: Equilibrium | None = None, gap: float | None = None
    ) -> Equilibrium:
        require_open(self.statement, inputs)
        self._control.counts["lower_level_solves"] += 1
        with self._control.phase("lower_level"), np.errstate(all="ignore"):
            return self._solve(inputs, start, gap or self._gap)

    def sensitivity(self, equilibrium: Equilibrium) -> "ClosedFormSensitivity":
        from netcap_pyomo.equilibrium.evans.sensitivity import ClosedFormSensitivity

        return ClosedFormSensitivity(
            self.statement, self._costs, equilibrium, self._threads, is_shared=len(self._chunks) > 1
        )

    def _solve(self, inputs: Inputs, start: Equilibrium | None, goal: float) -> Equilibrium:
        case, control, structure = self._case, self._control, self.statement.structure
        costs, own = self._costs.load_costs(inputs), self._costs.choice_costs(inputs)
        links, pairs = len(case.network.links), len(case.demand.trips)
        fixed = inputs.multiplier * structure.fixed_trips
        production = inputs["production"][structure.origin_of]
        choosing, idle = (
            Distribution(case, structure.origin_of, structure.is_open & which, own, production)
            for which in (production > 0, production == 0)
        )
        if start:
            paths, shares = start.paths, start.shares.copy()
        else:
            paths, shares = self._start(costs, own, choosing)
        best, crawling, jointly = np.inf, 0, False
        while True:
            demand = fixed + production[:pairs] * shares[:pairs]
            load = loads(case, paths, demand) + structure.background
            cost = self._priced(costs, load)
            paths, pair_cost, excess, total, worst = self._price(cost[:links], demand, paths)
            gap, error = excess / total if total else 0.0, 0.0
            if len(choosing.choices):
                wanted = choosing.logit(pair_cost, cost, shares)
                error = float(np.abs(wanted - shares[choosing.choices]).max())
            # A relative error in costs is multiplied by θ · cost in the shares, which can put
            # the usual tolerance out of reach.
            mean_cost = float(load @ cost) / (float(demand.sum()) or 1.0)
            steepness = max(1.0, 0.1 * (case.demand.dispersion or 0.0) * mean_cost)
            allowed_error = logit_tolerance(goal) * (steepness if crawling > 20 else 1.0)
            distance = max(gap / goal, error / allowed_error, worst / path_tolerance(goal))
            if distance <= 1:
                break
            best, crawling = (distance, 0) if distance < 0.5 * best else (best, crawling + 1)
            if crawling > _PATIENCE or (crawling > _CRAWL * 5 and (load > costs.edge).any()):
                self._require_inside(costs, load)
                raise SolverError(
                    f"Evans's algorithm stalled at a relative gap of {gap:.1e} and a logit "
                    f"residual of {error:.1e}, short of {goal:g}. Raise --gap or lower.gap."
                )
            control.check()
            control.counts["evans_iterations"] += 1
            if start is None:
                control.report(f"equilibrium: relative gap {gap:.1e}")
            if jointly := jointly or crawling >= _CRAWL:
                from netcap_pyomo.equilibrium.evans.joint_shift import shift_jointly

                shift_jointly(paths, demand, costs, load)

            # Work on the known paths until new ones are what is most needed.
            wanted_excess = max(0.02 * max(gap, 0.01 * error), 0.02 * goal) * total
            if gap <= goal:
                wanted_excess = min(wanted_excess, 0.02 * excess)
            wanted_error = max(0.02 * max(error, gap), 0.3 * allowed_error)
            choices = find_choices(paths.arrays, links)
            if not len(choosing.choices):
                _shift(choices, paths, demand, costs, load, wanted_excess, 20)
            for _ in range(30 if len(choosing.choices) else 0):
                excess = _shift(choices, paths, demand, costs, load, wanted_excess, 2)
                error = choosing.step(paths, costs, shares, load)
                demand = fixed + production[:pairs] * shares[:pairs]
                if excess <= wanted_excess and error <= wanted_error:
                    break

        self._require_inside(costs, load)
        shares[idle.choices] = idle.logit(pair_cost, cost, shares)
        chosen = production * shares
        if len(own.crowded) and (bent := ~(own.give(chosen) >= 0) & structure.is_open).any():
            raise UndefinedError.not_convex(self._name(len(load) + int(np.argmax(bent))))
        return Equilibrium(
            inputs=inputs,
            paths=paths,
            flow=load[:links],
            link_cost=cost[:links],
            arrivals=load[links:],
            parking_cost=cost[links:],
            fixed_trips=fixed,
            shares=shares,
            trips=chosen[:pairs],
            added=chosen[pairs:],
            pair_cost=pair_cost,
            relative_gap=gap,
            logit_residual=error,
        )

    def _name(self, response: int) -> str:
        return self.statement.responses.name_at(response)

    def _priced(self, costs: LoadCosts, load: Floats) -> Floats:
        """Costs that shortest paths can take."""
        cost, links = costs.at(load), len(self._case.network.links)
        if not np.isfinite(cost).all():
            where = describe_load(self._case, int(np.argmin(np.isfinite(cost))))
            raise UndefinedError.past_edge(f"The cost of {where}")
        if cost[:links].min() < -1e-12 * np.abs(cost).mean():
            raise UndefinedError.negative(self._case, cost[:links])
        cost[:links] = np.maximum(cost[:links], 0)
        return cost

    def _require_inside(self, costs: LoadCosts, load: Floats) -> None:
        if (load > costs.edge).any():
            worst = int(np.argmax(load > costs.edge))
            near, just_past = (
                costs.stated(np.minimum(costs.edge, load) * k)[worst] for k in (1, 1.001)
            )
            if abs(just_past - near) <= 0.1 * abs(near):
                raise UndefinedError.not_convex(self._name(worst))
            raise UndefinedError.past_edge(f"The cost of {describe_load(self._case, worst)}")

    def _require_logit(self, own: ChoiceCosts) -> None:
        """Each origin needs one dispersion, or its shares have no limit as its trips go to 0."""
        structure, first = self.statement.structure, self._costs.loads.size
        choices = np.flatnonzero(structure.is_open)
        spread, origin = own.spread[choices], structure.origin_of[choices]
        if (lacking := ~(spread > 1e-20)).any():
            raise lacks_entropy(self._name(first + choices[np.argmax(lacking)]))
        usual = np.zeros(len(structure.can_produce))
        usual[origin] = spread
        if (odd := np.abs(spread - usual[origin]) > 1e-10 * spread).any():
            raise ModelError(
                f"{self._name(first + choices[np.argmax(odd)])} has another dispersion than the "
                "rest of its origin's trips, which Evans's algorithm cannot take. Use one for each "
                "origin, or `--solver sab-ipopt`."
            )

    def _load_kernels(self) -> None:
        """Run each kernel on nothing, so that compiling or loading it is timed apart."""
        paths, none, nothing = _no_paths(0).arrays, np.empty(0, np.int64), np.empty(0)
        origins = self._origin_start[:1], self._orders[:0], self._reached[:0]
        cost = np.zeros(len(self._case.network.links))
        price_paths(self._graph, cost, *origins, self._target, nothing, paths, nothing, 1.0)
        project(find_choices(paths, 0), nothing, nothing, np.empty((0, 8)), 0.0, 0)
        load_paths(paths, nothing, nothing)
        mean_costs(paths, none, nothing)

    def _start(
        self, costs: LoadCosts, own: ChoiceCosts, choosing: Distribution
    ) -> tuple[PathSet, Floats]:
        """Shortest paths and logit shares at free flow."""
        self._require_logit(own)
        self._reached.fill(1)
        links, pairs = len(self._case.network.links), len(self._case.demand.trips)
        cost, shares = self._priced(costs, np.zeros(len(costs.edge))), np.zeros(len(own.spread))
        paths, pair_cost, *_ = self._price(cost[:links], np.zeros(pairs), _no_paths(pairs))
        shares[choosing.choices] = choosing.logit(pair_cost, cost, shares)
        return paths, shares

    def _price(
        self, cost: Floats, demand: Floats, paths: PathSet
    ) -> tuple[PathSet, Floats, float, float, float]:
        pair_cost = np.empty(len(demand))

        def work(chunk: tuple[int, int]) -> tuple[PathSet, float, float, float]:
            first, last = chunk
            arrays, excess, total, worst = price_paths(
                self._graph,
                cost,
                self._origin_start[first : last + 1],
                self._orders[first:last],
                self._reached[first:last],
                self._target,
                demand,
                paths.arrays,
                pair_cost,
                self._costs.flow_scale,
            )
            return PathSet(*arrays), excess, total, worst

        parts, excess, total, worst = zip(
            *in_threads(self._threads, work, self._chunks), strict=True
        )
        return PathSet.chain(parts), pair_cost, sum(excess), sum(total), max(worst)


def _shift(
    choices: Choices,
    paths: PathSet,
    demand: Floats,
    costs: LoadCosts,
    load: Floats,
    goal: float,
    sweeps: int,
) -> float:
    """Gradient projection on fresh fits. Updates the path shares and `load`; returns the excess."""
    state, before = fitted(costs, load), paths.share.copy()
    excess = project(choices, paths.share, demand, state, goal, sweeps)
    if (kept := trusted_share(costs, state)) < 1:
        paths.share[:] = before + kept * (paths.share - before)
    load += kept * (state[:, LOAD] - load)
    return excess if kept == 1 else np.inf


def _no_paths(pairs: int) -> PathSet:
    starts = np.zeros(pairs + 1, np.int64), np.zeros(1, np.int64)
    return PathSet(*starts, np.empty(0, np.int32), np.empty(0))

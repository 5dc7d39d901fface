"""The lower level by Evans's algorithm, with gradient projection for the routes.

Each iteration generates columns: it finds the shortest paths, adds the new ones, and measures the
relative gap. Over the known paths it then alternates two steps. Gradient projection moves flow
between routes at fixed demand. Evans's step moves the destination choices towards their logit
shares at fixed path shares.
"""

from functools import cached_property

import numpy as np

from netcap_pyomo.arrays import Floats
from netcap_pyomo.control import Control
from netcap_pyomo.equilibrium import acceptance
from netcap_pyomo.equilibrium.evans.distribution import Distribution, routed_loads
from netcap_pyomo.equilibrium.evans.fits import FIT_COLUMNS, LOAD, fit_costs, safe_step_length
from netcap_pyomo.equilibrium.evans.generation import PathGenerator, PricedPaths, no_paths
from netcap_pyomo.equilibrium.evans.joint_shift import shift_jointly
from netcap_pyomo.equilibrium.evans.path_loading import PathLoading
from netcap_pyomo.equilibrium.evans.pricing import load_paths, mean_costs
from netcap_pyomo.equilibrium.evans.projection import (
    Alternatives,
    find_alternatives,
    gradient_projection,
)
from netcap_pyomo.equilibrium.kernel import all_cores
from netcap_pyomo.equilibrium.separable.choice import ChoiceModel
from netcap_pyomo.equilibrium.separable.loading import SortedChoices, as_rows
from netcap_pyomo.equilibrium.separable.sensitivity import ClosedFormSensitivity
from netcap_pyomo.equilibrium.state import Equilibrium
from netcap_pyomo.errors import SolverError
from netcap_pyomo.formulation.inputs import Inputs
from netcap_pyomo.formulation.paths import PathSet
from netcap_pyomo.formulation.statement import Statement
from netcap_pyomo.formulation.system import LEAST_SUPPLY
from netcap_pyomo.profiles import Profile

# An iteration makes progress if it halves the least distance to the goal so far. The next four
# numbers count iterations in a row without progress.
_BEFORE_JOINT_SHIFTS = 4
"""After so many, every iteration also takes an exact Newton step on all pairs together."""
_BEFORE_SUSPECTING_COSTS = 20
"""After so many, it looks for a cost past its pole, and allows for rounding in the shares."""
_BEFORE_GIVING_UP = 300
_BEFORE_GIVING_UP_AT_LARGE_GAP = 40
_LARGE_GAP = 0.1
"""A gap that stays above this is hopeless, as where trips cannot fit below the poles of costs."""

_CLASSES_APPROXIMATE_GAP = 1e-2
_CLASSES_EXACT_GAP = 1e-8
"""From cold, classes must trade routes with one another. Below the first gap they take approximate
joint steps, and below the second exact ones."""

_INNER_REDUCTION = 0.02
"""Between two searches for paths, the errors over the known ones are cut to this share."""
_MOST_INNER_ROUNDS = 30
"""Of gradient projection and Evans's step, between two searches for paths."""
_SWEEPS_PER_ROUND = 2
_SWEEPS_AT_FIXED_DEMAND = 20


class _Problem:
    """The data of one equilibrium problem: its costs, productions and fixed trips at given inputs.

    `active` is the destination and mode logit of the origins that send trips. `idle` is that of the
    others, whose shares affect no cost.
    """

    def __init__(self, statement: Statement, inputs: Inputs) -> None:
        self._system = system = statement.system
        self.load_costs = statement.costs.load_costs(inputs)
        self.choice_costs = costs = statement.costs.choice_costs(inputs)
        supply = np.maximum(system.supply.given(inputs), 0)[system.set_of]
        positive_supply = np.maximum(supply, LEAST_SUPPLY * system.flow_scale)
        self.active = Distribution(system, system.is_open & (supply > 0), costs, positive_supply)
        self.idle = ChoiceModel(system, system.is_open & (supply == 0), costs, positive_supply)
        self.has_choices = bool(len(self.active.choices))
        self.full_amount = supply * system.size
        """By choice: the value of its variable at a share of 1."""
        self._fixed_demand = system.demand.given(inputs)
        self._fixed_load = system.direct_load.given(inputs)

    def demand(self, shares: Floats) -> Floats:
        """Return each O-D pair's fixed plus variable trips, at these destination shares."""
        return self._fixed_demand + self._system.demand.by_unknowns @ (self.full_amount * shares)

    def load(self, shares: Floats, paths: PathSet, demand: Floats) -> Floats:
        """Return the link, zone and turn flows at these destination and mode shares.

        `demand` is the O-D demand at those `shares`, and is split among the `paths`.
        """
        system = self._system
        direct = self._fixed_load + system.direct_load.by_unknowns @ (self.full_amount * shares)
        return direct + routed_loads(system, paths, demand)

    def rounding_factor(self, load: Floats, cost: Floats, demand: Floats) -> float:
        """Return the factor by which to widen the tolerance on shares when the logit is very sharp.

        A logit multiplies a relative error in costs by its dispersion × cost. The factor is a tenth
        of that for the mean trip, `load` · `cost` over all `demand`, and is at least 1.
        """
        mean_cost = float(load @ cost) / (float(demand.sum()) or 1.0)
        least = self.choice_costs.inverse_dispersion[self.active.choices].min()
        return float(max(1.0, 0.1 * mean_cost / least))


class EvansSolver:
    """Solve the lower level by Evans's algorithm, with gradient projection for the routes.

    It suits large networks. The model must be separable: each term of its objective holds one
    variable, and no constraints are added.
    """

    name = "Evans with gradient projection"

    def __init__(self, statement: Statement, profile: Profile, control: Control) -> None:
        self.statement = statement
        self.profile = profile
        self._costs = statement.costs
        self._system = statement.system
        self._control = control
        self._threads = profile.lower.threads or all_cores()
        self._generator = PathGenerator(self._system, self._threads)
        self._arc_loads = as_rows(self._system.arc_load)
        with control.phase("load"):
            self._load_kernels()

    def solve(
        self, inputs: Inputs, start: Equilibrium | None = None, gap: float | None = None
    ) -> Equilibrium:
        """Return the equilibrium at these inputs, warm from `start` if that is given.

        `gap` is the relative gap to reach, by default the profile's. Raises SolverError if it is
        not reached, and UndefinedError if the model has no valid equilibrium at these inputs.
        """
        acceptance.require_destinations(self.statement, inputs)
        self._control.counts["lower_level_solves"] += 1
        with self._control.phase("lower_level"), np.errstate(all="ignore"):
            found = self._iterate(inputs, start, gap or self.profile.lower.gap)
            acceptance.require_nonnegative(found)
            return found

    def sensitivity(self, equilibrium: Equilibrium) -> ClosedFormSensitivity:
        """Return an operator for the Jacobian of the flows, trips and O-D costs by the inputs."""
        threads = self._threads if self._generator.is_large else 0
        loading = PathLoading(self._sorted_choices, equilibrium)
        return ClosedFormSensitivity(loading, self._costs, equilibrium, threads)

    @cached_property
    def _sorted_choices(self) -> SortedChoices:
        """The destination and mode choices, sorted by origin into arrays for the sensitivities."""
        return SortedChoices(self._system)

    def _iterate(self, inputs: Inputs, start: Equilibrium | None, goal: float) -> Equilibrium:
        """Return the equilibrium by Evans's algorithm, to the relative gap `goal`.

        It starts from `start`, or else from free flow. The errors in the logit shares and in the
        worst path must meet their tolerances too. Raises SolverError if it stalls, and ModelError
        if the model has no valid equilibrium.
        """
        system, control = self._system, self._control
        problem = _Problem(self.statement, inputs)
        costs, active = problem.load_costs, problem.active
        if start:
            paths = start.path_set
            shares = start.shares.copy()
        else:
            acceptance.require_logit(system, problem.choice_costs.inverse_dispersion)
            paths, shares = self._free_flow_start(problem)
        is_cold_with_classes = start is None and bool(system.commodities.layer.any())
        least_distance = np.inf
        iterations_without_progress = 0
        shifts_exactly = False

        while True:
            demand = problem.demand(shares)
            load = problem.load(shares, paths, demand)
            cost = costs.at(load)
            priced = self._price(cost, demand, paths)
            paths, gap = priced.paths, priced.relative_gap
            share_error = 0.0
            share_tolerance = acceptance.logit_tolerance(goal)
            if problem.has_choices:
                logit_shares = active.logit_shares(priced.pair_cost, cost, shares)
                share_error = float(np.abs(logit_shares - shares[active.choices]).max())
                if iterations_without_progress > _BEFORE_SUSPECTING_COSTS:
                    share_tolerance *= problem.rounding_factor(load, cost, demand)
            distance = max(
                gap / goal,
                share_error / share_tolerance,
                priced.path_residual / acceptance.path_tolerance(goal),
            )
            if distance <= 1:
                break

            if distance < 0.5 * least_distance:
                least_distance = distance
                iterations_without_progress = 0
            else:
                iterations_without_progress += 1
            if iterations_without_progress > _BEFORE_SUSPECTING_COSTS:
                acceptance.require_rising(self.statement, inputs, load)
            patience = _BEFORE_GIVING_UP if gap < _LARGE_GAP else _BEFORE_GIVING_UP_AT_LARGE_GAP
            if iterations_without_progress > patience:
                raise SolverError(
                    f"Evans's algorithm stalled at a relative gap of {gap:.1e} and a logit "
                    f"residual of {share_error:.1e}, short of {goal:g}. Ask for a larger gap."
                )
            control.check()
            control.counts["evans_iterations"] += 1
            if start is None:
                control.report(f"equilibrium: relative gap {gap:.1e}")

            alternatives = find_alternatives(paths.arrays, self._arc_loads)
            if iterations_without_progress >= _BEFORE_JOINT_SHIFTS:
                shifts_exactly = True
            if is_cold_with_classes and gap < _CLASSES_EXACT_GAP:
                shifts_exactly = True
            if shifts_exactly or (is_cold_with_classes and gap < _CLASSES_APPROXIMATE_GAP):
                shift_jointly(
                    alternatives, self._arc_loads, paths.share, demand, costs, load, shifts_exactly
                )

            # Work on the known paths until new ones are what is most needed.
            excess_goal = _INNER_REDUCTION * max(gap, 0.01 * share_error, goal) * priced.total_cost
            if gap <= goal:
                excess_goal = min(excess_goal, _INNER_REDUCTION * priced.excess_cost)
            share_goal = max(_INNER_REDUCTION * max(share_error, gap), 0.3 * share_tolerance)
            self._solve_restricted(
                problem, alternatives, paths, shares, demand, load, excess_goal, share_goal
            )

        acceptance.require_rising(self.statement, inputs, load)
        shares[problem.idle.choices] = problem.idle.logit_shares(priced.pair_cost, cost, shares)
        active.require_convex(shares)
        return Equilibrium(
            system=system,
            inputs=inputs,
            paths=paths,
            load=load,
            cost=cost,
            shares=shares,
            unknowns=problem.full_amount * shares,
            pair_cost=priced.pair_cost,
            relative_gap=gap,
            logit_residual=share_error,
        )

    def _solve_restricted(
        self,
        problem: _Problem,
        alternatives: Alternatives,
        paths: PathSet,
        shares: Floats,
        demand: Floats,
        load: Floats,
        excess_goal: float,
        share_goal: float,
    ) -> None:
        """Approach the equilibrium over the known paths, by gradient projection and Evans's steps.

        It stops once the flow-weighted cost above the cheapest paths is within `excess_goal` and
        the error in the destination `shares` within `share_goal`, or after a set number of rounds.
        It updates the paths' shares, `shares` and the flows in `load` in place, but not `demand`.
        `alternatives` lists the O-D pairs with several paths.
        """
        if not problem.has_choices:
            sweeps = _SWEEPS_AT_FIXED_DEMAND
            self._shift_routes(problem, alternatives, paths, demand, load, excess_goal, sweeps)
            return
        for _ in range(_MOST_INNER_ROUNDS):
            excess_cost = self._shift_routes(
                problem, alternatives, paths, demand, load, excess_goal, _SWEEPS_PER_ROUND
            )
            share_error = problem.active.evans_step(paths, problem.load_costs, shares, load)
            if excess_cost <= excess_goal and share_error <= share_goal:
                return
            demand = problem.demand(shares)

    def _shift_routes(
        self,
        problem: _Problem,
        alternatives: Alternatives,
        paths: PathSet,
        demand: Floats,
        load: Floats,
        excess_goal: float,
        most_sweeps: int,
    ) -> float:
        """Move flow to cheaper known paths by gradient projection, on polynomial fits of costs.

        It sweeps the O-D pairs in `alternatives` until their flow-weighted cost above the cheapest
        paths is within `excess_goal`, or `most_sweeps` times, and returns that cost. It updates the
        paths' shares and the flows in `load` in place. If the fits prove poor, it keeps only part
        of the move, and returns infinity.
        """
        fits = fit_costs(problem.load_costs, load)
        before = paths.share.copy()
        excess_cost = gradient_projection(
            alternatives, self._arc_loads, paths.share, demand, fits, excess_goal, most_sweeps
        )
        length = safe_step_length(problem.load_costs, fits)
        load += length * (fits[:, LOAD] - load)
        if length < 1:
            paths.share[:] = before + length * (paths.share - before)
            return np.inf
        return excess_cost

    def _free_flow_start(self, problem: _Problem) -> tuple[PathSet, Floats]:
        """Return the shortest paths and destination shares on the empty network, as a cold start.

        It also clears the warm starts of the shortest-path searches.
        """
        system = self._system
        self._generator.forget_warm_starts()
        pairs = len(system.commodities.sink)
        cost = problem.load_costs.at(np.zeros(system.loads.size))
        priced = self._price(cost, np.zeros(pairs), no_paths(pairs))
        shares = np.zeros(len(system.set_of))
        shares[problem.active.choices] = problem.active.logit_shares(priced.pair_cost, cost, shares)
        return priced.paths, shares

    def _price(self, load_cost: Floats, demand: Floats, paths: PathSet) -> PricedPaths:
        """Do one round of column generation: drop unused paths, and add new shortest ones.

        `load_cost` is by link, zone and turn. Returns the new paths, the least O-D costs, and the
        gap of `demand` on the old `paths`. Raises UndefinedError if a cost is negative or not
        finite.
        """
        arc_cost = acceptance.checked_arc_costs(self.statement, load_cost)
        return self._generator.price(arc_cost, demand, paths)

    def _load_kernels(self) -> None:
        """Compile the solver's Numba functions, or load them from disk, by runs on empty arrays.

        That time is then not counted as solving.
        """
        paths = no_paths(0).arrays
        empty = np.empty(0)
        self._generator.load_kernel()
        alternatives = find_alternatives(paths, self._arc_loads)
        fits = np.empty((0, FIT_COLUMNS))
        gradient_projection(alternatives, self._arc_loads, empty, empty, fits, 0.0, 0)
        load_paths(paths, empty, empty)
        mean_costs(paths, np.empty(0, np.int64), empty)

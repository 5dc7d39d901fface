"""Stochastic user equilibrium with logit routes, by an inexact Newton method on Dial's loading.

The loads x solve the fixed point x = loading(costs(x)), where the loading applies the logit of the
destinations and that of the routes. Preconditioned conjugate gradients give each Newton direction,
from products with the loading's Jacobian, and a line search sets the length of the step.
"""

from dataclasses import replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from netcap_pyomo.arrays import Floats
from netcap_pyomo.control import Control
from netcap_pyomo.equilibrium import acceptance
from netcap_pyomo.equilibrium.dial.bushes import Bushes, LogitLoading, Neighbourhood, Splits
from netcap_pyomo.equilibrium.kernel import all_cores
from netcap_pyomo.equilibrium.separable.choice import ChoiceModel
from netcap_pyomo.equilibrium.separable.loading import ChoiceResponse
from netcap_pyomo.equilibrium.separable.sensitivity import ClosedFormSensitivity, Preconditioner
from netcap_pyomo.equilibrium.state import Equilibrium, UndefinedError
from netcap_pyomo.errors import SolverError
from netcap_pyomo.formulation.inputs import Inputs
from netcap_pyomo.formulation.statement import Statement
from netcap_pyomo.formulation.system import LEAST_SUPPLY
from netcap_pyomo.profiles import Profile

_MOST_NEWTON_STEPS = 300
_MOST_BACKTRACKS = 40
_MOST_CG_ITERATIONS = 200
_LOOSEST_CG_TOLERANCE = 0.03
_TIGHTEST_CG_TOLERANCE = 1e-4
_DIAGONAL_SHARE = 0.3
"""The diagonal of the loading's Jacobian is taken to be this share of its rough upper bound."""
_OVERSHOOT = 0.5
"""A step is too long if the objective then rises at this share of the rate at which it fell."""
_SHORTEST_STEP = 1e-6
"""If the costs are undefined even after so short a step, the solver gives up."""
_ROUNDING = 1e-9
"""A gap below this that Newton steps no longer halve is rounding, which a large μ magnifies."""


class _Problem:
    """The data of one equilibrium problem: its costs, productions and fixed trips at given inputs.

    `active` is the destination and mode logit of the origins that send trips. `idle` is that of the
    others, whose shares affect no cost. `bushes` holds each origin's logit routes.
    """

    def __init__(self, statement: Statement, bushes: Bushes, inputs: Inputs) -> None:
        system = statement.system
        self.statement = statement
        self.bushes = bushes
        self.inputs = inputs
        self.load_costs = statement.costs.load_costs(inputs)
        self.choice_costs = statement.costs.choice_costs(inputs)
        self.supply = np.maximum(system.supply.given(inputs), 0)
        """By choice set."""
        self.full_amount = self.supply[system.set_of] * system.size
        """By choice: the value of its variable at a share of 1."""
        positive_supply = np.maximum(self.supply, LEAST_SUPPLY * system.flow_scale)[system.set_of]
        is_active = system.is_open & (self.full_amount > 0)
        is_idle = system.is_open & (self.full_amount == 0)
        self.active = ChoiceModel(system, is_active, self.choice_costs, positive_supply)
        self.idle = ChoiceModel(system, is_idle, self.choice_costs, positive_supply)
        self.fixed_demand = system.demand.given(inputs)
        self.fixed_load = system.direct_load.given(inputs)


class _Iterate:
    """A trial vector of link, zone and turn flows, with the logit choices that its costs cause.

    At an equilibrium the flows of those choices, `resulting_load`, equal the trial `load`. The
    argument `shares` is only a first guess at the destination and mode shares. Making one raises
    UndefinedError if a cost is negative or not finite.
    """

    def __init__(self, problem: _Problem, load: Floats, shares: Floats) -> None:
        system = problem.statement.system
        self._problem = problem
        self.load = load
        self.cost = problem.load_costs.at(load)
        acceptance.checked_arc_costs(problem.statement, self.cost)
        self.splits = problem.bushes.splits_at(self.cost)
        self.shares = problem.active.optimal_shares(self.splits.logsum, self.cost, shares)
        self.unknowns = problem.full_amount * self.shares
        demand = problem.fixed_demand + system.demand.by_unknowns @ self.unknowns
        self._routed_load, self._through = self.splits.load_demand(demand)
        direct_load = system.direct_load.by_unknowns @ self.unknowns
        self.resulting_load = self._routed_load + problem.fixed_load + direct_load
        self.residual = load - self.resulting_load

    @cached_property
    def gap(self) -> float:
        """The relative difference between the trial flows and those that their costs cause."""
        return float(np.abs(self.residual).sum() / (np.abs(self.resulting_load).sum() or 1.0))

    def newton_direction(self, tolerance: float, preconditioner: Preconditioner | None) -> Floats:
        """Return the Newton step in the flows, by conjugate gradients to a relative tolerance.

        The step d solves (I + M H) d = −residual, where H holds the slopes of the costs, and −M is
        the Jacobian of the logit loading by the costs. In y = √H d that system is symmetric.
        Without a `preconditioner`, a diagonal one is used.
        """
        problem = self._problem
        loading = LogitLoading(self.splits, self._routed_load, self._through)
        response = ChoiceResponse(
            loading.choices, problem.choice_costs, problem.supply, self.shares
        )
        root_slope = problem.load_costs.slope(self.load) ** 0.5
        diagonal = _DIAGONAL_SHARE * root_slope**2 * loading.route_sensitivity

        def load_decrease(y: Floats) -> Floats:
            """Return the fall in flows when each cost rises by y times the root of its slope."""
            return loading.load_decrease(response.sorted, (root_slope * y)[:, None])[:, 0]

        def precondition(y: Floats) -> Floats:
            """Apply an approximate inverse: diagonal, but dense where a preconditioner is given."""
            result = y / (1 + diagonal)
            if preconditioner:
                rows, correction = preconditioner
                result[rows] = y[rows] - correction @ y[rows]
            return result

        shape = len(root_slope), len(root_slope)
        y, _ = cg(
            LinearOperator(shape, lambda y: y + root_slope * load_decrease(y), dtype=float),
            -root_slope * self.residual,
            rtol=tolerance,
            maxiter=_MOST_CG_ITERATIONS,
            M=LinearOperator(shape, precondition, dtype=float),
        )
        # Where a cost is nearly flat, dividing by its slope would magnify the error in y.
        return np.where(diagonal > tolerance, y / root_slope, -self.residual - load_decrease(y))


class DialSolver:
    """Solve a lower level with logit routes by Newton's method on Dial's link-based loading.

    It lists no paths, so it suits large networks. The model must be separable: each term of its
    objective holds one variable, and no constraints are added.
    """

    name = "Newton's method on a link-based logit loading"

    def __init__(self, statement: Statement, profile: Profile, control: Control) -> None:
        self.statement = statement
        self.profile = profile
        self._control = control
        self._threads = profile.lower.threads or all_cores()
        inverse_dispersion = statement.costs.inverse_route_dispersion
        self._bushes = Bushes(statement.system, statement.routes, inverse_dispersion, self._threads)
        self._preconditioners = WeakKeyDictionary[Neighbourhood, Preconditioner]()
        """Those that sensitivities have made, kept while an equilibrium has their neighbourhood."""

    def solve(
        self, inputs: Inputs, start: Equilibrium | None = None, gap: float | None = None
    ) -> Equilibrium:
        """Return the equilibrium at these inputs, warm from `start` if that is given.

        `gap` is the relative gap to reach, by default the profile's. Raises SolverError if it is
        not reached, and UndefinedError if the model has no valid equilibrium at these inputs.
        """
        statement, system = self.statement, self.statement.system
        acceptance.require_destinations(statement, inputs)
        self._control.counts["lower_level_solves"] += 1
        neighbourhood = None
        if start and isinstance(start.paths, Splits):
            neighbourhood = start.paths.neighbourhood
        with self._control.phase("lower_level"), np.errstate(all="ignore"):
            problem = _Problem(statement, self._bushes, inputs)
            if start is None:
                acceptance.require_logit(system, problem.choice_costs.inverse_dispersion)
                at = _Iterate(problem, np.zeros(system.loads.size), system.is_open.astype(float))
            else:
                at = _Iterate(problem, np.maximum(start.load, 0), start.shares)
            at = self._solve_by_newton(problem, at, gap or self.profile.lower.gap, neighbourhood)
            shares = problem.idle.optimal_shares(at.splits.logsum, at.cost, at.shares)
            problem.active.require_convex(shares)
        # Iterates are never negative. An edited balance may be, and is then refused below.
        load = np.where(at.resulting_load < 0, at.resulting_load, at.load)
        if neighbourhood is None or not neighbourhood.contains(load):
            neighbourhood = Neighbourhood(load)
        found = Equilibrium(
            system=system,
            inputs=inputs,
            paths=replace(at.splits, neighbourhood=neighbourhood),
            load=load,
            cost=at.cost,
            shares=shares,
            unknowns=at.unknowns,
            pair_cost=at.splits.logsum,
            relative_gap=at.gap,
            logit_residual=0.0,
        )
        acceptance.require_nonnegative(found)
        return found

    def sensitivity(self, equilibrium: Equilibrium) -> ClosedFormSensitivity:
        """Return an operator for the Jacobian of the flows, trips and O-D costs by the inputs.

        It also stores the operator's preconditioner, for later solves and sensitivities nearby.
        """
        splits = equilibrium.paths
        assert isinstance(splits, Splits) and splits.neighbourhood
        loading = LogitLoading(splits, *splits.load_demand(equilibrium.demand))
        threads = self._threads if len(self._bushes.chunks) > 1 else 0
        known = self._preconditioners.get(splits.neighbourhood)
        found = ClosedFormSensitivity(loading, self.statement.costs, equilibrium, threads, known)
        self._preconditioners[splits.neighbourhood] = found.preconditioner
        return found

    def _solve_by_newton(
        self, problem: _Problem, at: _Iterate, goal: float, neighbourhood: Neighbourhood | None
    ) -> _Iterate:
        """Take Newton steps from `at`, and return the iterate whose relative gap is within `goal`.

        It also accepts a gap that is down to rounding, and leaves negative flows for the caller to
        refuse. Any other stall raises SolverError. While the flows stay in `neighbourhood`, the
        preconditioner stored for it is used, if there is one.
        """
        for _ in range(_MOST_NEWTON_STEPS):
            if at.gap <= goal:
                break
            self._control.check()
            self._control.counts["newton_steps"] += 1
            preconditioner = None
            if neighbourhood and neighbourhood.contains(at.load):
                preconditioner = self._preconditioners.get(neighbourhood)
            direction = at.newton_direction(_forcing_term(at.gap, goal), preconditioner)
            before = at
            at = _line_search(problem, before, direction)
            if at is before or _ROUNDING > at.gap > 0.5 * before.gap:
                break
        acceptance.require_rising(self.statement, problem.inputs, at.load)
        is_negative = acceptance.has_negative(at.resulting_load, self.statement.system.flow_scale)
        if is_negative or at.gap <= max(goal, _ROUNDING):
            return at
        raise SolverError(
            f"The logit loading stalled at a relative gap of {at.gap:.1e}, short of {goal:g}. "
            "With a very large routes.dispersion the routes switch too sharply: lower it, or "
            "leave it out for shortest paths."
        )


def _forcing_term(gap: float, goal: float) -> float:
    """Return the relative tolerance to which an inexact Newton step is solved at the present gap.

    It falls with the gap, for fast convergence, but no further than is needed to reach the goal.
    """
    wanted = max(10 * gap, 0.1 * goal / gap)
    return float(np.clip(wanted, _TIGHTEST_CG_TOLERANCE, _LOOSEST_CG_TOLERANCE))


def _line_search(problem: _Problem, at: _Iterate, direction: Floats) -> _Iterate:
    """Backtrack along a Newton direction, and return the first iterate that does not overshoot.

    The residual is the gradient of a convex function of the costs, so its product with the change
    in costs is that function's slope along the step. A step that halves the gap is accepted too. If
    no length will do, it returns `at` itself. Raises UndefinedError if even a tiny step has invalid
    costs.
    """
    length = 1.0
    for _ in range(_MOST_BACKTRACKS):
        try:
            there = _Iterate(problem, np.maximum(at.load + length * direction, 0), at.shares)
        except UndefinedError:
            if length < _SHORTEST_STEP:
                raise
            length /= 4
            continue
        cost_change = there.cost - at.cost
        first_slope = cost_change @ at.residual
        last_slope = cost_change @ there.residual
        is_descent = first_slope <= 0 and last_slope <= -_OVERSHOOT * first_slope
        if is_descent or there.gap < 0.5 * at.gap:
            return there
        secant_root = np.nan_to_num(first_slope / (first_slope - last_slope))
        length *= np.clip(secant_root, 0.25, 0.7) ** 0.5
    return at

"""A point that meets the balances by construction, and what the compiled model says there."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from netcap_pyomo.arrays import Bools, Floats, softmax
from netcap_pyomo.equilibrium.convex.compiled import CompiledLower
from netcap_pyomo.equilibrium.paths import PathSet
from netcap_pyomo.formulation.layout import Inputs
from netcap_pyomo.formulation.separable import LEAST_PRODUCTION

NEGLIGIBLE = 1e-14
"""In units of the flow scale: too few trips to change any digit of a cost."""
_LEAST_SHARE = 1e-80


@dataclass(frozen=True, eq=False)
class Point:
    """Shares by choice, path shares, added variables, and the duals of added constraints."""

    lower: CompiledLower
    inputs: Inputs
    paths: PathSet
    shares: Floats
    extras: Floats
    duals: Floats

    @cached_property
    def production(self) -> Floats:
        """By origin."""
        return np.maximum(self.inputs["production"], LEAST_PRODUCTION * self.lower.flow_scale)

    @cached_property
    def producing(self) -> Bools:
        """By choice: whether its origin's variable trips are enough to affect any cost."""
        return (self.production > NEGLIGIBLE * self.lower.flow_scale)[self.lower.origin_of]

    @cached_property
    def chosen(self) -> Floats:
        """The trips by choice. A closed one has a trace of them, so that its logarithm exists."""
        return self.production[self.lower.origin_of] * np.maximum(self.shares, _LEAST_SHARE)

    @cached_property
    def demand(self) -> Floats:
        fixed = self.lower.structure.fixed_trips
        return self.inputs.multiplier * fixed + self.chosen[: len(fixed)]

    @cached_property
    def travelled(self) -> Bools:
        """By pair: whether it has enough trips for its choice of path to matter."""
        return self.demand > NEGLIGIBLE * self.lower.flow_scale

    @cached_property
    def path_flow(self) -> Floats:
        return self.paths.share * self.demand[self.paths.pair]

    def loads(self, demand: Floats) -> Floats:
        """The link flows and arrivals of a demand by pair."""
        lower, paths = self.lower, self.paths
        on_links = np.repeat(paths.share * demand[paths.pair], np.diff(paths.link_start))
        flow = np.bincount(paths.links, on_links, len(lower.flow))
        arrivals = np.bincount(lower.case.demand.destination, demand, len(lower.arrivals))
        return np.concatenate([flow, arrivals]) + lower.structure.background

    @cached_property
    def z(self) -> Floats:
        lower = self.lower
        z = lower.initial.copy()
        z[lower.response] = np.concatenate([self.loads(self.demand), self.chosen, self.extras])
        z[lower.inputs] = self.inputs.with_values(production=self.production).vector
        z[lower.path_flow] = 0.0
        return z

    @cached_property
    def objective(self) -> float:
        return float(self.lower.program.objective(self.z)[0])

    @cached_property
    def side_values(self) -> Floats:
        rows = self.lower.side_rows
        return self.lower.program.body(self.z)[rows] if len(rows) else np.empty(0)

    @cached_property
    def side_jacobian(self) -> sp.csr_array:
        return self.lower.program.jacobian(self.z)[self.lower.side_rows]

    @cached_property
    def side_scale(self) -> Floats:
        """By added constraint: the size of its terms."""
        lower = self.lower
        size = np.zeros(len(self.z))
        size[lower.response] = np.maximum(self.z[lower.response], 1e-6 * lower.flow_scale)
        size[lower.choices] = self.production[lower.origin_of]
        size[lower.extras] = np.maximum(np.abs(self.extras), 1.0)
        return np.maximum(abs(self.side_jacobian) @ size, 1e-100)

    @cached_property
    def marginal(self) -> Floats:
        """The gradient of the objective and the added constraints: the costs that travellers see.

        On flows it equals the dual of `link_balance`, and it is also defined on unused links.
        """
        gradient = self.lower.program.gradient(self.z)
        return gradient + self.side_jacobian.T @ self.duals if len(self.duals) else gradient

    @cached_property
    def is_finite(self) -> bool:
        slopes = self.marginal[self.lower.response]
        return bool(np.isfinite(self.objective) and np.isfinite(slopes).all())

    @cached_property
    def path_cost(self) -> Floats:
        return self.paths.sums(self.marginal[self.lower.flow])

    @cached_property
    def mean_cost(self) -> Floats:
        """By pair, over its paths."""
        return np.add.reduceat(self.paths.share * self.path_cost, self.paths.pair_start[:-1])

    @cached_property
    def time_scale(self) -> float:
        return float(np.abs(self.mean_cost).mean()) or 1.0

    @cached_property
    def hessian(self) -> sp.csr_array:
        """Of the Lagrangian. A power below 1 is infinitely steep at 0, so step off it."""
        lower = self.lower
        z, duals = self.z.copy(), np.zeros(len(lower.sign))
        z[lower.loads] = np.maximum(z[lower.loads], 1e-12 * lower.flow_scale)
        duals[lower.side_rows] = self.duals
        return lower.program.hessian.matrix(z, 1.0, duals).tocsr()

    def choice_cost(self, pair_cost: Floats) -> Floats:
        """By choice: what one more trip adds to the objective."""
        lower = self.lower
        total = self.marginal[lower.choices]
        total[: lower.pairs] += (
            pair_cost + self.marginal[lower.arrivals][lower.case.demand.destination]
        )
        return total

    def disutility(self, pair_cost: Floats) -> Floats:
        """The same, less its origin's mean."""
        total = self.choice_cost(pair_cost)
        return total - self.lower.by_origin(self.shares * total)

    @cached_property
    def spread(self) -> Floats:
        """By choice: 1 / θ for a term q (ln q − 1) / θ."""
        curvature = self.hessian.diagonal()[self.lower.choices]
        return np.where(self.lower.is_open, self.chosen * curvature, np.inf)

    def logit(self, pair_cost: Floats) -> Floats:
        """The shares that these costs call for. For q (ln q − 1) / θ this is the logit exactly."""
        return self.tilted(-self.disutility(pair_cost) / self.spread)

    def logit_rounding(self, pair_cost: Floats) -> float:
        """The error in shares that rounding the costs alone can cause."""
        lower = self.lower
        cost = pair_cost + np.abs(self.marginal[lower.arrivals])[lower.case.demand.destination]
        return float(min(1e-15 * ((self.shares / self.spread)[: lower.pairs] * cost).max(), 1e-8))

    def tilted(self, change: Floats) -> Floats:
        """The shares after a change in their logarithms."""
        lower = self.lower
        logs = np.log(np.maximum(self.shares, _LEAST_SHARE)) + change
        return softmax(logs, lower.origin_of, lower.is_open)

    @cached_property
    def coupled(self) -> Bools:
        """By choice: whether its share must be solved for together with everything else.

        That of an origin that produces nothing follows from costs alone, unless a model file
        ties its trips together.
        """
        lower = self.lower
        tied = np.diff(self.hessian[lower.choices][:, lower.response].indptr) > 1
        if len(self.duals):
            tied |= lower.program.pattern[lower.side_rows].sum(0)[lower.choices] > 0
        return (self.producing | (lower.by_origin(tied.astype(float)) > 0)) & lower.is_open

"""The paper's restricted sensitivity analysis of a separable model, in closed form.

Let x be the loads, H the slopes of their costs, B the map from choices to x, and N a basis of
detours. A choice loses W = θ q trips per unit of its cost. Ω holds each one's share of its set's W.

    L = W − W Ω Ωᵀ, by set           M = B L Bᵀ        Q = I − N (NᵀHN)⁻¹ NᵀH

Changes ds in the supplies, and direct changes σ in the costs of choices, add the loads
a = B (Ω ds − L σ), to which comes whatever the inputs add to demands and loads. With direct changes
τ in the costs of loads,

    (I + M H Q) z = a − M Qᵀτ        dx = Q z − N (NᵀHN)⁻¹ Nᵀτ        dt = H dx + τ

In y = √H Q z the first system is (I + P K P) y = b, with K = √H M √H and the orthogonal projection
P = √H Q √H⁻¹. That is symmetric and positive definite, and is solved by preconditioned conjugate
gradients.

The map from (a, τ) to (dt, dx) is symmetric, so one routine gives rows and columns alike.
With logit routes there are no detours, and M also holds the trips that switch between routes.
"""

from collections.abc import Callable
from functools import cached_property
from math import ceil
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_solve

from netcap_pyomo.arrays import Floats, Ints
from netcap_pyomo.equilibrium.detours import independent_detours
from netcap_pyomo.equilibrium.kernel import in_threads, kernel
from netcap_pyomo.equilibrium.separable.loading import ChoiceResponse, Loading
from netcap_pyomo.equilibrium.state import Equilibrium
from netcap_pyomo.errors import SolverError
from netcap_pyomo.formulation.costs import Costs

_BLOCK = 64
"""The most right sides that are solved for at once."""
_VECTOR_WIDTH = 16
"""The kernels are quickest if a block has a multiple of this many columns."""
_MOST_PRECONDITIONED = 500
"""The most loads that the preconditioner covers."""
_LARGE_DIAGONAL = 1.0
"""It covers the loads whose estimated diagonal entry of K is above this."""
_NONZERO_DIAGONAL = 1e-6
"""Or above this, if the network is small enough for all loads to fit."""
_TOLERANCE = 1e-9
"""The relative residual at which conjugate gradients stop, unless a larger error is allowed."""
_MOST_ITERATIONS = 500
_SINGLE_PRECISION = 1e-3
"""Where a larger error than this is allowed, single precision serves. It is 1.5 times as quick."""


class Preconditioner(NamedTuple):
    """A preconditioner for conjugate gradients: a dense inverse on the most congested flows.

    It approximates the inverse of the linearised equilibrium equations, and is costly to make. So
    with logit routes, one from a nearby equilibrium is reused.
    """

    rows: Ints
    """The positions of those loads."""
    correction: Floats
    """K (I + P K)⁻¹ on those loads, for K their scaled response to costs and P the projection that
    allows for rerouting. The inverse is I − P times this."""


class ClosedFormSensitivity:
    """The Jacobian of an equilibrium's flows, trips and O-D costs by its inputs, as an operator.

    The model must be separable, with no cross terms or added constraints. `loading` is the
    equilibrium's linearised network loading. Products are solved for by conjugate gradients, with a
    new `preconditioner` unless one is given. A `threads` of 0 says that the network is too small
    for the work to be split.
    """

    def __init__(
        self,
        loading: Loading,
        costs: Costs,
        equilibrium: Equilibrium,
        threads: int,
        preconditioner: Preconditioner | None = None,
    ) -> None:
        inputs = equilibrium.inputs
        self._system = equilibrium.system
        self._loading = loading
        self._threads = threads

        load_costs = costs.load_costs(inputs)
        self._slope = load_costs.slope(equilibrium.load)
        self._root_slope = self._slope[:, None] ** 0.5
        self._load_cost_by_inputs = load_costs.by_inputs(equilibrium.load)

        detours = loading.detours
        detour_hessian = (detours.T @ (detours * self._slope[:, None])).toarray()
        basis, self._cholesky = independent_detours(detour_hessian)
        self._detours = detours[:, basis].tocsr()
        """N: the change in the loads for each independent shift between used paths."""
        self._slope_detours = sp.csr_array(self._detours * self._slope[:, None])
        """H N: the change in the loads' costs for each shift."""
        self._root_detours = sp.csr_array(self._detours * self._root_slope)
        """√H N: each shift's loads, times the square roots of their costs' slopes."""

        choice_costs = costs.choice_costs(inputs)
        supply = self._system.supply.given(inputs)
        self._response = ChoiceResponse(loading.choices, choice_costs, supply, equilibrium.shares)
        self._choice_cost_by_inputs = choice_costs.by_inputs(self._response.amount)
        self._loads_by_supply = loading.loads_by_set(self._response.marginal_share)
        """B Ω, as loads × choice sets: what one more trip from each set loads."""
        self.preconditioner = preconditioner or self._new_preconditioner()

    def product(self, weights: sp.csr_array, changes: sp.csc_array, error: float = 0.0) -> Floats:
        """Return weights · Jacobian · changes: derivatives of the equilibrium, as a dense matrix.

        Each row of `weights` combines the equilibrium's outputs, and each column of `changes` is a
        change in its inputs. It solves once for each column, or by the adjoint method once for each
        row, whichever are fewer. A relative `error` is allowed if that saves time.
        """
        system, loading = self._system, self._loading
        loads = len(self._slope)
        choices_end = loads + len(system.set_of)
        on_loads = weights[:, :loads]
        on_choices = weights[:, loads:choices_end]
        on_pairs = weights[:, choices_end:]
        result = np.zeros((weights.shape[0], changes.shape[1]))

        # The direct effects of the changes, before any congestion responds: a and τ.
        supply_change = system.supply.by_inputs @ changes
        added_load = self._loads_by_supply @ supply_change + system.direct_load.by_inputs @ changes
        added_demand = system.demand.by_inputs @ changes
        if added_demand.nnz:
            added_load += loading.loads_of(added_demand)
        choice_cost_change = self._choice_cost_by_inputs @ changes
        if self._choice_cost_by_inputs.nnz:
            added_load -= self._loads_of_choices(self._choice_decrease(choice_cost_change))
        if on_choices.nnz:
            on_choices = sp.csr_array(on_choices * system.size)
            supplied = self._marginal_shares @ supply_change
            result += (
                on_choices @ (supplied - self._choice_decrease(choice_cost_change))
            ).toarray()
        added_load = added_load.tocsc()
        added_cost = (self._load_cost_by_inputs @ changes).tocsc()

        def add_columns(block: slice) -> None:
            """Add to these columns of `result` the effects that pass through congestion."""
            load, cost = self._solve(
                added_load[:, block].toarray("C"), added_cost[:, block].toarray("C"), error
            )
            result[:, block] += on_loads @ load
            if on_pairs.nnz:
                result[:, block] += on_pairs @ loading.pair_costs_of(cost)
            if on_choices.nnz:
                travel_cost = system.travel_cost(loading.pair_costs_of(cost), cost)
                lost = self._choice_decrease(system.size[:, None] * travel_cost)
                result[:, block] -= on_choices @ lost

        def add_rows(block: slice) -> None:
            """Add the effects through congestion to these rows of the result, by adjoint solves."""
            on_costs = np.zeros((loads, len(result[block])))
            if on_pairs.nnz:
                on_costs += loading.loads_of(on_pairs[block].T).toarray()
            if on_choices.nnz:
                lost = self._choice_decrease(on_choices[block].T)
                on_costs -= self._loads_of_choices(lost).toarray()
            load, cost = self._solve(on_costs, on_loads[block].T.toarray("C"), error)
            result[block] += (added_load.T @ cost + added_cost.T @ load).T

        rows, columns = result.shape
        if rows < columns:
            self._in_blocks(add_rows, rows)
        else:
            self._in_blocks(add_columns, columns)
        return result

    def _in_blocks(self, work: Callable[[slice], None], count: int) -> None:
        """Split range(count) into blocks, and call `work` on each block's slice, in threads.

        The blocks do not depend on the number of threads, and so the results do not either.
        """
        width = _BLOCK
        if self._threads and count:
            half = _VECTOR_WIDTH * ceil(count / (2 * _VECTOR_WIDTH))
            width = min(_BLOCK, half)
        blocks = (slice(first, first + width) for first in range(0, count, width))
        in_threads(self._threads or 1, work, blocks)

    @cached_property
    def _marginal_shares(self) -> sp.csr_array:
        """The matrix, choices × origins, that splits one more trip among destinations and modes."""
        share = self._response.marginal_share
        shape = len(share), len(self._response.set_totals)
        return sp.csr_array((share, self._system.set_of, np.arange(len(share) + 1)), shape)

    def _loads_of_choices(self, amounts: sp.csr_array) -> sp.csr_array:
        """Return the link, zone and turn flows that trips cause at fixed route shares.

        `amounts` has a row for each destination or mode choice, and any number of columns.
        """
        system = self._system
        unknowns = sp.diags_array(system.size) @ amounts
        routed = self._loading.loads_of(system.demand.by_unknowns @ unknowns)
        return routed + system.direct_load.by_unknowns @ unknowns

    def _choice_decrease(self, cost_change: Any) -> Any:
        """Return the trips that each destination or mode loses, to first order, as costs rise.

        `cost_change` has a row for each such choice. Every origin's total stays the same.
        """
        set_mean = (self._marginal_shares != 0) @ (self._marginal_shares.T @ cost_change)
        return sp.diags_array(self._response.inverse_curvature) @ (cost_change - set_mean)

    def _solve(self, added_load: Floats, added_cost: Floats, error: float) -> tuple[Floats, Floats]:
        """Return the first-order equilibrium changes in link, zone and turn flows, and in costs.

        Each column of the arguments is one disturbance: flows and costs that are added directly.
        Both are overwritten with the results, to save time. Conjugate gradients stop at the
        relative `error`, or a tight default, and SolverError is raised if they do not converge.
        """
        root_slope = self._root_slope
        z = added_load
        detour_cost = self._detours.T @ added_cost
        if added_cost.any():
            rerouted_cost = self._subtract_shifts(
                added_cost.copy(), self._slope_detours, detour_cost
            )
            z -= self._load_decrease(rerouted_cost, error)

        # The iterate y is never formed, since z can be updated in its place.
        residual = root_slope * z
        goal = _TOLERANCE**2 * _column_dots(residual, residual) + 1e-60
        self._project(residual)
        goal = np.maximum(goal, error**2 * _column_dots(residual, residual))
        direction = np.zeros_like(z)
        last_norm = np.ones(z.shape[1])
        for _ in range(_MOST_ITERATIONS):
            is_unsolved = _column_dots(residual, residual) > goal
            if not is_unsolved.any():
                self._subtract_shifts(z, self._detours, self._slope_detours.T @ z + detour_cost)
                added_cost += np.multiply(z, self._slope[:, None], out=direction)
                return z, added_cost
            preconditioned = self._precondition(residual)
            norm = np.where(is_unsolved, _column_dots(preconditioned, residual), 0.0)
            direction *= _ratio(norm, last_norm)
            direction += preconditioned
            last_norm = norm
            decrease = self._load_decrease(root_slope * direction, error)
            image = self._project(root_slope * decrease)
            image += direction
            step = _ratio(norm, _column_dots(direction, image))
            z -= np.multiply(decrease, step, out=decrease)
            residual -= np.multiply(image, step, out=image)
        raise SolverError("The sensitivities did not converge. Check the units of the dispersion.")

    def _load_decrease(self, cost: Floats, error: float = 0.0) -> Floats:
        """Return the first-order fall in link, zone and turn flows, through the logit choices.

        Each column of `cost` is a rise in their costs. If the relative `error` allowed is large
        enough, it works in single precision.
        """
        length = np.sqrt(_column_dots(cost, cost)) + 1e-300
        scaled = np.empty(cost.shape, np.float32 if error > _SINGLE_PRECISION else np.float64)
        np.multiply(cost, 1 / length, out=scaled)
        return length * self._loading.load_decrease(self._response.sorted, scaled)

    def _subtract_shifts(
        self, columns: Floats, effect: sp.csr_array, detour_cost: Floats
    ) -> Floats:
        """Add to `columns`, in place, the effect of the rerouting that evens out path costs.

        `detour_cost` is the cost difference along each independent shift of flow between used
        paths. The shifts that cancel it are found, and `effect` gives the change in `columns` per
        unit of each. Returns `columns`.
        """
        if len(self._cholesky):
            shifts = cho_solve((self._cholesky, False), detour_cost, check_finite=False)
            shifts = np.ascontiguousarray(shifts)
            _subtract_product(columns, effect.indptr, effect.indices, effect.data, shifts)
        return columns

    def _project(self, y: Floats) -> Floats:
        """Correct changes in link flows for the rerouting that keeps used paths equal in cost.

        Each column of `y` is a change in flows, each times the square root of its cost's slope. In
        those units the correction is an orthogonal projection. It overwrites `y`, and returns it.
        """
        return self._subtract_shifts(y, self._root_detours, self._root_detours.T @ y)

    def _precondition(self, residual: Floats) -> Floats:
        """Apply the conjugate gradients' preconditioner, an approximate inverse, to a residual."""
        rows, correction = self.preconditioner
        if not len(rows):
            return residual
        corrected = np.zeros_like(residual)
        corrected[rows] = correction @ residual[rows]
        return np.subtract(residual, self._project(corrected), out=corrected)

    def _new_preconditioner(self) -> Preconditioner:
        """Build the preconditioner, by inverting the system densely on the most congested loads.

        The system is the linearised equilibrium, and a load is a link, zone or turn flow. Those
        taken, up to a fixed number, have the largest product of cost slope and sensitivity to cost.
        """
        choice_sensitivity = abs(self._loads_by_supply) @ self._response.set_totals
        diagonal = self._slope * (choice_sensitivity + self._loading.route_sensitivity)
        least = _NONZERO_DIAGONAL if len(diagonal) <= _MOST_PRECONDITIONED else _LARGE_DIAGONAL
        count = min(_MOST_PRECONDITIONED, (diagonal > least).sum())
        rows = np.sort(np.argsort(-diagonal)[:count])
        if not count:
            return Preconditioner(rows, np.empty((0, 0)))
        root_slope = self._slope[rows] ** 0.5
        matrix, projection = np.empty((2, count, count))  # K and P on those rows

        def fill_columns(block: slice) -> None:
            """Fill these columns of the flows' response to costs, and of the projection matrix."""
            units = np.zeros((len(diagonal), len(rows[block])))
            units[rows[block], np.arange(units.shape[1])] = 1.0
            decrease = self._load_decrease(units)[rows]
            matrix[:, block] = decrease * root_slope[block] * root_slope[:, None]
            projection[:, block] = self._project(units)[rows]

        self._in_blocks(fill_columns, count)
        return Preconditioner(rows, np.linalg.solve(np.eye(count) + matrix @ projection, matrix))


@kernel
def _subtract_product(
    result: Floats, row_start: Ints, columns: Ints, values: Floats, dense: Floats
) -> None:
    """Subtract sparse · dense from `result` in place, without a temporary array.

    The sparse matrix is `row_start`, `columns` and `values`, in compressed sparse row form.
    """
    for row in range(len(result)):
        for k in range(row_start[row], row_start[row + 1]):
            value = values[k]
            source = dense[columns[k]]
            target = result[row]
            for c in range(len(target)):
                target[c] -= value * source[c]


def _column_dots(first: Floats, second: Floats) -> Floats:
    """Return the dot product of each column of `first` with the same column of `second`."""
    return np.einsum("ij,ij->j", first, second)


def _ratio(top: Floats, bottom: Floats) -> Floats:
    """Divide entry by entry, giving 0 wherever `bottom` is not positive."""
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)

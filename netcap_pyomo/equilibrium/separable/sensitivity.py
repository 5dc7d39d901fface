"""The paper's restricted sensitivity analysis of a separable model, in closed form.

Let x be the loads, H their slopes, B the map from choices to x, and N a basis of detours. A choice
gives way to its own cost by W = θ q. Ω holds each choice's share of its set's W.

    L = W − W Ω Ωᵀ, by set           M = B L Bᵀ        Q = I − N (NᵀHN)⁻¹ NᵀH

Changes ds in the supplies, and direct changes σ in the costs of choices, add the loads
a = B (Ω ds − L σ), to which comes whatever the inputs add to demands and loads. With direct changes
τ in the costs of loads,

    (I + M H Q) z = a − M Qᵀτ        dx = Q z − N (NᵀHN)⁻¹ Nᵀτ        dt = H dx + τ

The map from (a, τ) to (dt, dx) is symmetric, so one routine gives rows and columns alike.
With logit routes there are no detours, and M also holds the trips that switch between routes.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_solve

from netcap_pyomo.arrays import Floats, Ints, totals
from netcap_pyomo.equilibrium.detours import independent
from netcap_pyomo.equilibrium.kernel import in_threads, kernel
from netcap_pyomo.equilibrium.separable.loading import Loading, SortedChoices
from netcap_pyomo.equilibrium.state import Equilibrium
from netcap_pyomo.errors import SolverError
from netcap_pyomo.formulation.costs import ChoiceCosts, Costs
from netcap_pyomo.formulation.system import LEAST_SUPPLY

_BLOCK = 64
"""How many columns are solved for at once."""
_STRONG_FEEDBACK, _SLIGHT_FEEDBACK, _MOST_STRONG = 1.0, 1e-6, 500
"""Loads with more feedback than the first are factorised densely, or than the second if all fit."""
_TOLERANCE = 1e-9
_SINGLE_PRECISION = 1e-3
"""Where this error is allowed, single precision serves. It is half again as quick."""

Preconditioner = tuple[Ints, Floats]


class Giving:
    """How the choices give way to their costs: W and Ω, at those supplies and shares."""

    def __init__(
        self, choices: SortedChoices, own: ChoiceCosts, supply: Floats, shares: Floats
    ) -> None:
        system, set_of = choices.system, choices.system.set_of
        self.amount = np.maximum(supply, LEAST_SUPPLY * system.flow_scale)[set_of] * shares
        with np.errstate(all="ignore"):
            self.give = np.where(system.is_open, own.inverse_curvature(self.amount), 0.0)
        self.by_set = totals(set_of, self.give, len(supply))
        self.weight = self.give / np.maximum(self.by_set, 1e-300)[set_of]
        self.sorted = (
            np.flatnonzero(supply > 0),
            self.give[choices.order],
            self.weight[choices.order],
        )
        """The first arguments of `Loading.feedback`."""


class ClosedFormSensitivity:
    """Solves by conjugate gradients, with a dense factorisation of the strongest feedback only."""

    def __init__(
        self,
        loading: Loading,
        costs: Costs,
        equilibrium: Equilibrium,
        threads: int,
        preconditioner: Preconditioner | None = None,
    ) -> None:
        """A `threads` of 0 says that the network is too small for work to be shared."""
        self._system = system = equilibrium.system
        self._threads, inputs = threads, equilibrium.inputs
        self._slope = costs.load_costs(inputs).slope(equilibrium.load)
        self._on_loads = costs.load_costs(inputs).by_inputs(equilibrium.load)
        self._root = self._slope[:, None] ** 0.5
        self._loading, detours = loading, loading.detours
        basis, self._factor = independent((detours.T @ (detours * self._slope[:, None])).toarray())
        self._detours = detours[:, basis].tocsr()
        self._stiff_detours = sp.csr_array(self._detours * self._slope[:, None])
        self._root_detours = sp.csr_array(self._detours * self._root)

        own = costs.choice_costs(inputs)
        self._giving = Giving(loading.choices, own, system.supply.given(inputs), equilibrium.shares)
        self._on_choices = own.by_inputs(self._giving.amount)
        self._footprint = loading.by_set(self._giving.weight)
        """B Ω, as loads × sets."""
        self.preconditioner = preconditioner or self._new_preconditioner()

    def product(self, weights: sp.csr_array, changes: sp.csc_array, error: float = 0.0) -> Floats:
        system, size, choices = self._system, len(self._slope), len(self._system.set_of)
        on_loads, on_choices = weights[:, :size], weights[:, size : size + choices]
        on_pairs, supplied = weights[:, size + choices :], system.supply.by_inputs @ changes
        added = self._footprint @ supplied + system.direct_load.by_inputs @ changes
        direct, result = self._on_loads @ changes, np.zeros((weights.shape[0], changes.shape[1]))
        if (demanded := system.demand.by_inputs @ changes).nnz:
            added += self._loading.loads_of(demanded)
        if self._on_choices.nnz:
            added -= self._loads_of(self._logit(self._on_choices @ changes))
        if on_choices.nnz:
            on_choices = sp.csr_array(on_choices * system.size)
            moved = self._spreading @ supplied - self._logit(self._on_choices @ changes)
            result += (on_choices @ moved).toarray()

        def columns(block: slice) -> None:
            load, cost = self._respond(
                added[:, block].toarray("C"), direct[:, block].toarray("C"), error
            )
            result[:, block] += on_loads @ load
            if on_pairs.nnz:
                result[:, block] += on_pairs @ self._loading.costs_of(cost)
            if on_choices.nnz:
                dearer = system.travel_cost(self._loading.costs_of(cost), cost)
                result[:, block] -= on_choices @ self._logit(system.size[:, None] * dearer)

        def rows(block: slice) -> None:
            pulled = np.zeros((size, len(result[block])))
            if on_pairs.nnz:
                pulled += self._loading.loads_of(on_pairs[block].T).toarray()
            if on_choices.nnz:
                pulled -= self._loads_of(self._logit(on_choices[block].T)).toarray()
            load, cost = self._respond(pulled, on_loads[block].T.toarray("C"), error)
            result[block] += (added.T @ cost + direct.T @ load).T

        added, direct = added.tocsc(), direct.tocsc()
        self._in_blocks(rows if len(result) < changes.shape[1] else columns, min(result.shape))
        return result

    def _in_blocks(self, work: Callable[[slice], None], count: int) -> None:
        width = min(_BLOCK, 16 * -(-count // 32)) if self._threads and count else _BLOCK
        in_threads(self._threads or 1, work, (slice(k, k + width) for k in range(0, count, width)))

    @cached_property
    def _spreading(self) -> sp.csr_array:
        """Ω, as choices × sets."""
        weight, set_of = self._giving.weight, self._system.set_of
        shape = len(weight), len(self._giving.by_set)
        return sp.csr_array((weight, set_of, np.arange(len(weight) + 1)), shape)

    def _loads_of(self, amounts: sp.csr_array) -> sp.csr_array:
        """Return B · amounts."""
        system = self._system
        made = sp.diags_array(system.size) @ amounts
        routed = self._loading.loads_of(system.demand.by_unknowns @ made)
        return routed + system.direct_load.by_unknowns @ made

    def _logit(self, dearer: Any) -> Any:
        """Return L · dearer: what each choice loses to a rise in the costs of choices."""
        mean = (self._spreading != 0) @ (self._spreading.T @ dearer)
        return sp.diags_array(self._giving.give) @ (dearer - mean)

    def _respond(self, load: Floats, cost: Floats, error: float) -> tuple[Floats, Floats]:
        """Return dx and dt for columns of a and τ. They overwrite those."""
        root, z, pull = self._root, load, self._detours.T @ cost
        if cost.any():
            z -= self._feedback(self._reroute(cost.copy(), self._stiff_detours, pull), error)

        # In y = √H Q z the system is symmetric and positive definite.
        residual = root * z
        goal = _TOLERANCE**2 * _dot(residual, residual) + 1e-60
        goal = np.maximum(goal, error**2 * _dot(self._project(residual), residual))
        direction, last = np.zeros_like(z), np.ones(z.shape[1])
        for _ in range(500):
            if not (is_open := _dot(residual, residual) > goal).any():
                self._reroute(z, self._detours, self._stiff_detours.T @ z + pull)
                cost += np.multiply(z, self._slope[:, None], out=direction)
                return z, cost
            guess = self._precondition(residual)
            now = _dot(guess, residual) * is_open
            direction *= _ratio(now, last)
            direction += guess
            lost, last = self._feedback(root * direction, error), now
            image = self._project(root * lost)
            image += direction
            step = _ratio(now, _dot(direction, image))
            z -= np.multiply(lost, step, out=lost)
            residual -= np.multiply(image, step, out=image)
        raise SolverError("The sensitivities did not converge. Check the units of the dispersion.")

    def _feedback(self, cost: Floats, error: float = 0.0) -> Floats:
        """Return M · cost."""
        size = np.sqrt(_dot(cost, cost)) + 1e-300
        scaled = np.empty(cost.shape, np.float32 if error > _SINGLE_PRECISION else np.float64)
        np.multiply(cost, 1 / size, out=scaled)
        return size * self._loading.feedback(*self._giving.sorted, scaled)

    def _reroute(self, columns: Floats, detours: sp.csr_array, pull: Floats) -> Floats:
        """Return columns − detours · (NᵀHN)⁻¹ · pull, in place."""
        if len(self._factor):
            shifts = cho_solve((self._factor, False), pull, check_finite=False)
            parts = detours.indptr, detours.indices, detours.data
            _subtract_product(columns, *parts, np.ascontiguousarray(shifts))
        return columns

    def _project(self, y: Floats) -> Floats:
        """Return P y = √H Q √H⁻¹ y, in place."""
        return self._reroute(y, self._root_detours, self._root_detours.T @ y)

    def _precondition(self, residual: Floats) -> Floats:
        """Return (I + P K P)⁻¹ · residual, with K = √H M √H cut down to its strongest rows."""
        rows, damping = self.preconditioner
        if not len(rows):
            return residual
        pushed = np.zeros_like(residual)
        pushed[rows] = damping @ residual[rows]
        return np.subtract(residual, self._project(pushed), out=pushed)

    def _new_preconditioner(self) -> Preconditioner:
        """The rows with the strongest feedback, and K (I + P K)⁻¹ on them.

        It only makes the solves quicker, so without detours that of a near equilibrium may be set.
        """
        strength = self._slope * (
            abs(self._footprint) @ self._giving.by_set + self._loading.switching
        )
        least = _SLIGHT_FEEDBACK if len(strength) <= _MOST_STRONG else _STRONG_FEEDBACK
        count = min(_MOST_STRONG, (strength > least).sum())
        rows = np.sort(np.argsort(-strength)[:count])
        if not count:
            return rows, np.empty((0, 0))
        root, (feedback, projection) = self._slope[rows] ** 0.5, np.empty((2, count, count))

        def columns(block: slice) -> None:
            units = np.zeros((len(strength), len(rows[block])))
            units[rows[block], np.arange(units.shape[1])] = 1.0
            feedback[:, block] = self._feedback(units)[rows] * root[block] * root[:, None]
            projection[:, block] = self._project(units)[rows]

        self._in_blocks(columns, count)
        return rows, np.linalg.solve(np.eye(count) + feedback @ projection, feedback)


@kernel
def _subtract_product(
    columns: Floats, starts: Ints, entries: Ints, values: Floats, dense: Floats
) -> None:
    """A sparse product that needs no array of its own: at a city's size those cost the most."""
    for row in range(len(columns)):
        for k in range(starts[row], starts[row + 1]):
            value, source, target = values[k], dense[entries[k]], columns[row]
            for c in range(len(target)):
                target[c] -= value * source[c]


def _dot(first: Floats, second: Floats) -> Floats:
    return np.einsum("ij,ij->j", first, second)


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)

"""The two levels together: evaluate a decision, and differentiate what follows from it."""

from collections.abc import Callable, Collection, Mapping, Sequence
from copy import copy
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.environ import Var

from netcap_pyomo.arrays import Floats, Ints
from netcap_pyomo.capacity.compiled_upper import UpperLevel
from netcap_pyomo.case import Case
from netcap_pyomo.control import Control
from netcap_pyomo.equilibrium import Equilibrium, Sensitivity, open_lower_level
from netcap_pyomo.equilibrium.today import Baselines
from netcap_pyomo.formulation import Formulation
from netcap_pyomo.formulation.upper_model import Amendment, UpperModel
from netcap_pyomo.nlp.evaluation import set_values
from netcap_pyomo.profiles import Profile, SabSettings

FEASIBLE = 1e-7
"""The excess that the search accepts. It leaves room below the 1e-6 that results promise."""
VERIFIED = 1e-6
OBJECTIVE = -1
"""It stands for the objective where limits are numbered."""
HUGE = 10_000_000
"""Above this `Bilevel.size` a step takes seconds, which the last digits are not worth."""
_GAP_AT_COARSENESS_1 = 1e-5
"""The error in flows grows as the root of the gap."""
_MOST_SLOPES = 30_000_000


class Bilevel:
    """One case under one formulation and profile. Every method sees the problem through this.

    The `exempt` limits go by name. By default they are those that the case's setting calls for.
    """

    def __init__(
        self,
        case: Case,
        formulation: Formulation,
        profile: Profile,
        control: Control,
        amendments: Sequence[Amendment] = (),
        exempt: Collection[str] | None = None,
        design: Mapping[str, float] = {},
    ) -> None:
        self.case, self.formulation, self.control = case, formulation, control
        self.lower = open_lower_level(case, formulation, profile, control)
        self.profile, self.baselines = self.lower.profile, Baselines(self.lower)
        self.upper = self._upper(amendments)
        if exempt is None and case.limits.overloaded == "exempt":
            exempt = set(map(self.upper.describe, self.fixed_only().broken.tolist()))
        self.upper = self.upper.exempting(exempt or ()).pinned(design)

    def recipe(self, case: Case | None = None) -> Callable[[Control], "Bilevel"]:
        """Return what opens it again, also on a worker or for another case."""
        upper = self.upper
        own: dict[str, Any] = {"amendments": upper.amendments, "exempt": upper.exempted}
        return partial(
            Bilevel, case or self.case, self.formulation, self.profile, design=upper.design, **own
        )

    def _upper(self, amendments: Sequence[Amendment]) -> UpperLevel:
        states = {"today": self.baselines.today, "free_flow": self.baselines.free_flow}
        with self.control.phase("build"):
            return UpperLevel(self.lower.statement, states, amendments)

    @property
    def size(self) -> int:
        """Origins × links, with which the work of a step grows."""
        return len(self.case.origins) * len(self.case.network.links)

    @property
    def is_smooth(self) -> bool:
        """Whether the loads are smooth in every decision, as they are with logit routes."""
        return self.case.routes.is_logit

    def amended(self, amendment: Amendment, sab: SabSettings | None = None) -> "Bilevel":
        """Return it with a further amendment of the upper level, and the same exemptions."""
        return self.under([*self.upper.amendments, amendment], sab)

    def under(self, amendments: Sequence[Amendment], sab: SabSettings | None = None) -> "Bilevel":
        other = copy(self)
        if sab:
            other.profile = self.profile.model_copy(update={"method": "sab", "sab": sab})
        other.upper = self._upper(amendments).exempting(self.upper.exempted)
        return other.pinned(self.upper.design)

    def pinned(self, design: Mapping[str, float]) -> "Bilevel":
        """Return it with its integer decisions at those values."""
        other = copy(self)
        other.upper = self.upper.pinned(design)
        return other

    def evaluate(
        self,
        decision: Floats,
        near: "Trial | None" = None,
        inexactness: float = 0.0,
        slope_error: float = 0.0,
    ) -> "Trial":
        """Solve the lower level at a decision within its bounds: warm from `near`, else cold.

        With a `inexactness`, flows and slopes may be off by about that share, which is quicker.
        A `slope_error` allows that of the slopes alone.
        """
        upper, finest = self.upper, self.profile.lower.gap
        assert np.array_equal(decision, upper.clipped(decision)), "a decision is out of its bounds"
        gap = max(finest, _GAP_AT_COARSENESS_1 * inexactness**2)
        equilibrium = self.lower.solve(
            upper.inputs(decision), near.equilibrium if near else None, gap
        )
        return Trial(self, decision, equilibrium, inexactness * (gap > finest), slope_error)

    def fixed_only(self, multiplier: float = 1.0, near: "Trial | None" = None) -> "Trial":
        """Return the equilibrium of μ times the fixed trips and no others, whatever the bounds."""
        upper = self.upper
        decision = near.decision if near else upper.decide(upper.base_inputs)
        decision = np.where(upper.is_demand, multiplier * ~upper.is_production, decision)
        inputs = upper.inputs(decision).with_values(multiplier=multiplier)
        if np.array_equal(inputs.vector, upper.base_inputs.vector):
            return Trial(self, decision, self.baselines.fixed_only)
        return Trial(self, decision, self.lower.solve(inputs, near.equilibrium if near else None))


class Trial:
    """A decision with its true equilibrium. Derivatives are worked out as they are asked for."""

    def __init__(
        self,
        problem: Bilevel,
        decision: Floats,
        equilibrium: Equilibrium,
        inexactness: float = 0.0,
        slope_error: float = 0.0,
    ) -> None:
        self.problem, self.decision, self.equilibrium = problem, decision, equilibrium
        self.inexactness, self._slope_error = inexactness, max(inexactness, slope_error)
        upper = problem.upper
        self.point = upper.point(decision, equilibrium)
        self.objective = upper.objective(self.point)
        self.excess = np.nan_to_num(
            upper.excess(self.point), nan=np.inf, posinf=np.inf, neginf=-np.inf
        )
        self.max_excess = float(self.excess.max(initial=-np.inf))
        self._slopes: dict[int, Floats] = {}
        self._all_slopes: Floats | None = None

    @property
    def is_defined(self) -> bool:
        """Whether the objective and every limit have a value and a slope here."""
        has_values = np.isfinite(self.objective) and self.max_excess < np.inf
        by_decisions, _, by_response = self._partials
        return bool(has_values and np.isfinite(by_decisions.data.sum() + by_response.data.sum()))

    @property
    def is_feasible(self) -> bool:
        return self.max_excess <= FEASIBLE

    @property
    def broken(self) -> Ints:
        """The limits of links and car parks that it breaks, the worst first."""
        broken = np.flatnonzero(self.problem.upper.physical & (self.excess > FEASIBLE))
        return broken[np.argsort(-self.excess[broken], kind="stable")]

    @cached_property
    def objective_scale(self) -> float:
        return self.problem.upper.objective_scale(self.point)

    @property
    def scale(self) -> Floats:
        """Of the decisions. A production that has outgrown the usual one is its own scale."""
        upper = self.problem.upper
        return np.maximum(upper.scale, upper.is_production * self.decision)

    def step_bounds(self, reach: Floats) -> tuple[Floats, Floats]:
        """Return how far down and up each decision can go, within its bounds and that reach."""
        upper = self.problem.upper
        return tuple(np.clip(np.array([upper.low, upper.high]) - self.decision, -reach, reach))

    @property
    def peak_utilization(self) -> float:
        """Over the links and car parks that are not exempt."""
        upper = self.problem.upper
        return float(upper.utilization(self.point)[upper.physical & ~upper.exempt].max(initial=0))

    @cached_property
    def sensitivity(self) -> Sensitivity:
        return self.problem.lower.sensitivity(self.equilibrium)

    @cached_property
    def _partials(self) -> tuple[sp.csr_array, sp.csr_array, sp.csr_array]:
        return self.problem.upper.partials(self.point)

    def slopes(self, limits: Ints) -> Floats:
        """Return those limits' excesses × decisions: total derivatives, through the equilibrium."""
        missing = [k for k in limits.tolist() if k not in self._slopes]
        by_decisions, _, by_response = self._partials
        changes = self.problem.upper.decision_inputs
        # One solve gives a row or a column, and all columns give all rows.
        by_columns = len(self.decision) <= max(1.5 * len(missing), 32) and len(missing) > 1
        if self._all_slopes is None and by_columns and np.prod(by_decisions.shape) < _MOST_SLOPES:
            self._all_slopes = self._through(by_response, changes) + by_decisions
        if self._all_slopes is not None:
            return self._all_slopes[limits]
        if missing:
            rows = self._through(by_response[missing], changes) + by_decisions[missing]
            self._slopes.update(zip(missing, rows, strict=True))
        return np.array([self._slopes[k] for k in limits.tolist()]).reshape(-1, len(self.decision))

    @property
    def gradient(self) -> Floats:
        """Of the objective, by the decisions."""
        return self.slopes(np.array([OBJECTIVE]))[0]

    @property
    def load_gradient(self) -> Floats:
        """Of the objective, by the loads, with all else held."""
        return self._partials[2][[OBJECTIVE]].toarray()[0, : len(self.equilibrium.load)]

    def input_slopes(self, limits: Ints) -> Floats:
        """Return the same by a unit added to each input of the lower level, on top of any decision.

        What holds no traffic, such as a rule that ties a capacity to a green split, or a cost of
        building, sees the decision and not what is added to it.
        """
        upper, (by_decisions, by_inputs, by_response) = self.problem.upper, self._partials
        direct = by_inputs[limits].toarray()
        through = self._through(by_response[limits], sp.eye_array(direct.shape[1], format="csc"))
        rows = through @ upper.decision_inputs + by_decisions[limits]
        self._slopes.update(zip(limits.tolist(), rows, strict=True))
        on_traffic = np.append(upper.on_response, False)[limits]
        decided = upper.input_of[(upper.input_of >= 0) & ~upper.is_demand]
        direct[np.ix_(~on_traffic, decided)] = 0.0
        return direct + through

    def predicted(self, step: Floats) -> Floats:
        """Return the excess of every limit after a step, to first order."""
        if self._all_slopes is not None:
            return self.excess + self._all_slopes[:OBJECTIVE] @ step
        by_decisions, _, by_response = self._partials
        change = sp.csc_array((self.problem.upper.decision_inputs @ step)[:, None])
        return (
            self.excess
            + (by_decisions @ step + self._through(by_response, change)[:, 0])[:OBJECTIVE]
        )

    def fixed_share_slopes(self) -> Floats:
        """Return every limit's slopes, and last the objective's, if nobody's choices changed."""
        by_decisions, _, by_response = self._partials
        slopes, changes = by_decisions.toarray(), self.problem.upper.decision_inputs
        with self.problem.control.phase("sensitivity"):
            for k in range(len(self.decision)):
                change = changes[:, [k]].toarray()[:, 0]
                slopes[:, k] += by_response @ self.equilibrium.held_change(change)
        return slopes

    def upper_model(self) -> UpperModel:
        """Return a fresh upper-level model that holds this point."""
        built = self.problem.upper.build()
        set_values(list(built.model.component_data_objects(Var)), self.point)
        return built

    def release_slopes(self) -> None:
        """Free the memory of the derivatives; they are worked out again if they are needed."""
        vars(self).pop("sensitivity", None)
        self._slopes, self._all_slopes = {}, None

    def _through(self, weights: sp.csr_array, changes: sp.csc_array) -> Floats:
        if not weights.count_nonzero():
            return np.zeros((weights.shape[0], changes.shape[1]))
        with self.problem.control.phase("sensitivity"):
            return self.sensitivity.product(weights, changes, self._slope_error)

"""The two levels together: evaluate decisions at their equilibrium, and differentiate the result.

This is the implicit-function form of the bilevel program. The lower level's responses are functions
of the decisions, and total derivatives follow from its sensitivity analysis by the chain rule.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from copy import copy
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp
from pyomo.environ import Var

from netcap_pyomo.arrays import Floats, Ints
from netcap_pyomo.capacity.compiled_upper import UpperLevel
from netcap_pyomo.capacity.interface import FEASIBLE, OBJECTIVE
from netcap_pyomo.capacity.plan import make_plan
from netcap_pyomo.capacity.unbounded import refuse_runaway
from netcap_pyomo.case import Case
from netcap_pyomo.control import Control
from netcap_pyomo.equilibrium import Equilibrium, Sensitivity, open_lower_level
from netcap_pyomo.equilibrium.today import Baselines
from netcap_pyomo.formulation import Formulation
from netcap_pyomo.formulation.upper_model import Amendment, UpperModel
from netcap_pyomo.nlp.evaluation import set_values
from netcap_pyomo.profiles import Profile

_GAP_AT_INEXACTNESS_1 = 1e-5
"""The relative gap that goes with an inexactness of 1. The error in flows grows as its root."""
_MOST_SLOPES = 30_000_000
"""The whole matrix of limits × decisions is never formed if it has more entries than this."""
_FEW_DECISIONS = 32


class Bilevel:
    """The capacity problem of one case, under one formulation and one solver profile.

    It holds the lower-level solver, the compiled upper level and the search plan. Variants of it,
    with an amended upper level or with fixed integers, share the lower level.

    `amendments` are edits to the upper-level Pyomo model. `exempt` names the limits to leave out;
    by default, those that the fixed trips break if the case's `limits.overloaded` is "exempt".
    `design` fixes integer decisions, by name. `control` keeps the time limit and takes messages.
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
        self.case = case
        self.formulation = formulation
        self.control = control
        self.lower = open_lower_level(case, formulation, profile, control)
        self.profile = self.lower.profile
        self.plan = make_plan(self.profile.sab, self.size, self.is_smooth)
        self.baselines = Baselines(self.lower)
        self.upper = self._compile_upper(amendments)
        if exempt is None and case.limits.overloaded == "exempt":
            exempt = set(map(self.upper.describe, self.fixed_only().broken.tolist()))
        self.upper = self.upper.exempting(exempt or ()).pinned(design)

    def recipe(self, case: Case | None = None) -> Callable[[Control], "Bilevel"]:
        """Return a function from a `Control` to a fresh copy of this problem, or one for `case`.

        Unlike the problem itself, it can be sent to a worker.
        """
        return partial(
            Bilevel,
            case or self.case,
            self.formulation,
            self.profile,
            amendments=self.upper.amendments,
            exempt=self.upper.exempted,
            design=self.upper.design,
        )

    @property
    def size(self) -> int:
        """The number of origins × links, with which the work of a step grows."""
        return len(self.case.origins) * len(self.case.network.links)

    @property
    def is_smooth(self) -> bool:
        """Whether the loads are smooth in every decision, as they are with logit routes."""
        return self.case.routes.is_logit

    def amended(self, amendment: Amendment) -> "Bilevel":
        """Return a copy of the problem with one more edit of its upper-level Pyomo model."""
        return self.under([*self.upper.amendments, amendment])

    def under(self, amendments: Sequence[Amendment]) -> "Bilevel":
        """Return a copy of the problem whose upper-level model has these edits in place of its own.

        The same limits stay switched off, the same decisions stay fixed, and the lower level is
        shared.
        """
        other = copy(self)
        other.upper = self._compile_upper(amendments).exempting(self.upper.exempted)
        return other.pinned(self.upper.design)

    def pinned(self, design: Mapping[str, float]) -> "Bilevel":
        """Return a copy of the problem with the decisions named in `design` fixed at those values.

        They are usually the integer ones. Decisions that an earlier call fixed are freed.
        """
        other = copy(self)
        other.upper = self.upper.pinned(design)
        return other

    def searched_by_sab(self) -> "Bilevel":
        """Return the problem with trust-region SAB as its method, whatever the profile says."""
        other = copy(self)
        other.profile = self.profile.with_trust_region_sab()
        other.plan = make_plan(other.profile.sab, self.size, self.is_smooth)
        return other

    def evaluate(
        self,
        decision: Floats,
        near: "Trial | None" = None,
        inexactness: float = 0.0,
        slope_error: float = 0.0,
    ) -> "Trial":
        """Solve the equilibrium at a vector of decisions, and evaluate the upper level there.

        The decisions must be within their bounds. `near` is a warm start. Flows and slopes may be
        off by about the share `inexactness`, which is quicker. A `slope_error` allows that of the
        slopes alone.
        """
        upper = self.upper
        assert np.array_equal(decision, upper.clipped(decision)), "a decision is out of its bounds"
        gap = _GAP_AT_INEXACTNESS_1 * inexactness**2
        if gap <= self.profile.lower.gap:
            gap = self.profile.lower.gap
            inexactness = 0.0
        start = near.equilibrium if near else None
        equilibrium = self.lower.solve(upper.inputs(decision), start, gap)
        return Trial(self, decision, equilibrium, inexactness, slope_error)

    def fixed_only(self, multiplier: float = 1.0, near: "Trial | None" = None) -> "Trial":
        """Evaluate `multiplier` times the fixed trips with no variable trips, whatever the bounds.

        The other decisions are those of `near`, which is also the warm start, or else the case's
        own values.
        """
        upper = self.upper
        decision = near.decision if near else upper.decide(upper.base_inputs)
        decision = np.where(upper.is_demand, multiplier, decision)
        decision = np.where(upper.is_production, 0.0, decision)
        inputs = upper.inputs(decision).with_values(multiplier=multiplier)
        if np.array_equal(inputs.vector, upper.base_inputs.vector):
            return Trial(self, decision, self.baselines.fixed_only)
        return Trial(self, decision, self.lower.solve(inputs, near.equilibrium if near else None))

    def refuse_unbounded(self, decision: Floats, change: Floats) -> None:
        """Raise UnboundedError if the step `change` still raises an absurdly large demand.

        That is one with no upper bound, whose value in `decision` is far beyond all limits
        together.
        """
        refuse_runaway(self.upper, decision, change)

    def _compile_upper(self, amendments: Sequence[Amendment]) -> UpperLevel:
        """Build the upper-level Pyomo model with those edits, and compile it for evaluation."""
        states = {"today": self.baselines.today, "free_flow": self.baselines.free_flow}
        with self.control.phase("build"):
            return UpperLevel(self.lower.statement, states, amendments)


class Trial:
    """A vector of decisions with its true equilibrium, and the upper level's values there.

    `objective` is to be maximised. `excess` is each limit's relative violation, negative if it has
    room. `point` holds the values of all the upper level's variables. Derivatives are worked out
    when first asked for, and may be off by the share `inexactness` or `slope_error`. It implements
    `Point`, of interface.py.
    """

    def __init__(
        self,
        problem: Bilevel,
        decision: Floats,
        equilibrium: Equilibrium,
        inexactness: float = 0.0,
        slope_error: float = 0.0,
    ) -> None:
        upper = problem.upper
        self.problem = problem
        self.decision = decision
        self.equilibrium = equilibrium
        self.inexactness = inexactness
        self.point = upper.point(decision, equilibrium)
        self.objective = upper.objective(self.point)
        # A limit that has no value counts as infinitely broken.
        excess = upper.excess(self.point)
        self.excess = np.where(np.isnan(excess), np.inf, excess)
        self.max_excess = float(self.excess.max(initial=-np.inf))
        self._slope_error = max(inexactness, slope_error)
        self._rows: dict[int, Floats] = {}
        self._all_rows: Floats | None = None

    @property
    def is_defined(self) -> bool:
        """Whether the objective and every limit have a value and a slope here."""
        has_values = np.isfinite(self.objective) and self.max_excess < np.inf
        by_decisions, _, by_response = self._partials
        return bool(has_values and np.isfinite(by_decisions.data.sum() + by_response.data.sum()))

    @property
    def is_feasible(self) -> bool:
        """Whether every limit is met, to the search's tolerance."""
        return self.max_excess <= FEASIBLE

    @property
    def broken(self) -> Ints:
        """The numbers of the broken limits of links, turns and car parks, the worst first."""
        broken = np.flatnonzero(self.problem.upper.physical & (self.excess > FEASIBLE))
        return broken[np.argsort(-self.excess[broken], kind="stable")]

    @cached_property
    def objective_scale(self) -> float:
        """The objective's typical magnitude here, of which gains and tolerances are shares."""
        return self.problem.upper.objective_scale(self.point)

    @property
    def scale(self) -> Floats:
        """Each decision's typical magnitude, to scale steps. A large production is its own."""
        upper = self.problem.upper
        return np.maximum(upper.scale, np.where(upper.is_production, self.decision, 0.0))

    def step_bounds(self, reach: Floats) -> tuple[Floats, Floats]:
        """Return the lowest and highest step in each decision, within its bounds and `reach`.

        `reach` is the furthest that each decision may move, up or down.
        """
        upper = self.problem.upper
        down = np.clip(upper.low - self.decision, -reach, reach)
        up = np.clip(upper.high - self.decision, -reach, reach)
        return down, up

    @property
    def total_trips(self) -> float:
        """All trips made at this point, fixed and variable."""
        return self.equilibrium.total_trips

    @property
    def productions(self) -> Floats:
        """The variable trips of each origin."""
        return self.equilibrium.inputs["production"]

    @property
    def peak_utilization(self) -> float:
        """The highest load of a link, turn or car park as a share of its limit, unless exempt."""
        upper = self.problem.upper
        return float(upper.utilization(self.point)[upper.physical & ~upper.exempt].max(initial=0))

    @cached_property
    def sensitivity(self) -> Sensitivity:
        """The Jacobian of the equilibrium's responses by the lower level's inputs."""
        return self.problem.lower.sensitivity(self.equilibrium)

    def slopes(self, limits: Ints) -> Floats:
        """Return the total derivatives of those limits' relative violations, as limits × decisions.

        `OBJECTIVE` among the numbers stands for the objective. A linear solve gives one row
        (adjoint mode) or one column (forward mode). So if there are few decisions for the rows
        asked for, the whole matrix is found by columns. Results are cached.
        """
        missing = [limit for limit in limits.tolist() if limit not in self._rows]
        by_decisions, _, by_response = self._partials
        changes = self.problem.upper.decision_inputs
        has_few_columns = len(self.decision) <= max(1.5 * len(missing), _FEW_DECISIONS)
        fits = np.prod(by_decisions.shape) < _MOST_SLOPES
        if self._all_rows is None and len(missing) > 1 and has_few_columns and fits:
            self._all_rows = self._through_equilibrium(by_response, changes) + by_decisions
        if self._all_rows is not None:
            return self._all_rows[limits]
        if missing:
            rows = self._through_equilibrium(by_response[missing], changes) + by_decisions[missing]
            self._rows.update(zip(missing, rows, strict=True))
        wanted = [self._rows[limit] for limit in limits.tolist()]
        return np.array(wanted).reshape(-1, len(self.decision))

    @property
    def gradient(self) -> Floats:
        """The total derivative of the objective by each decision."""
        return self.slopes(np.array([OBJECTIVE]))[0]

    @property
    def load_gradient(self) -> Floats:
        """The partial derivative of the objective by each load of the lower level."""
        _, _, by_response = self._partials
        return by_response[[OBJECTIVE]].toarray()[0, : len(self.equilibrium.load)]

    def input_slopes(self, limits: Ints) -> Floats:
        """Return the total derivatives of those limits' relative violations by lower-level inputs.

        The result is limits × inputs, and `OBJECTIVE` stands for the objective. If an input is a
        decision, the unit is added on top of that decision. A rule or a cost that does not depend
        on traffic, such as a budget, then sees the decision and not the addition.
        """
        upper = self.problem.upper
        by_decisions, by_inputs, by_response = self._partials
        direct = by_inputs[limits].toarray()
        every_input = sp.eye_array(direct.shape[1], format="csc")
        indirect = self._through_equilibrium(by_response[limits], every_input)
        rows = indirect @ upper.decision_inputs + by_decisions[limits]
        self._rows.update(zip(limits.tolist(), rows, strict=True))
        depends_on_traffic = np.append(upper.on_response, False)[limits]
        decided = upper.input_of[(upper.input_of >= 0) & ~upper.is_demand]
        direct[np.ix_(~depends_on_traffic, decided)] = 0.0
        return direct + indirect

    def predicted(self, step: Floats) -> Floats:
        """Return every limit's relative violation after a step in the decisions, to first order."""
        if self._all_rows is not None:
            return self.excess + self._all_rows[:OBJECTIVE] @ step
        by_decisions, _, by_response = self._partials
        change = sp.csc_array((self.problem.upper.decision_inputs @ step)[:, None])
        rise = by_decisions @ step + self._through_equilibrium(by_response, change)[:, 0]
        return self.excess + rise[:OBJECTIVE]

    def fixed_share_slopes(self) -> Floats:
        """Return the derivatives that would hold if all route and destination shares were fixed.

        There is a row for every limit and a last one for the objective, and a column per decision.
        """
        by_decisions, _, by_response = self._partials
        slopes = by_decisions.toarray()
        changes = self.problem.upper.decision_inputs
        with self.problem.control.phase("sensitivity"):
            for k in range(len(self.decision)):
                change = changes[:, [k]].toarray()[:, 0]
                slopes[:, k] += by_response @ self.equilibrium.change_at_fixed_shares(change)
        return slopes

    def upper_model(self) -> UpperModel:
        """Build a fresh upper-level Pyomo model, with its variables set to this point's values."""
        built = self.problem.upper.build()
        set_values(list(built.model.component_data_objects(Var)), self.point)
        return built

    def release_slopes(self) -> None:
        """Free the memory of the derivatives. They are worked out again if they are needed."""
        vars(self).pop("sensitivity", None)
        self._rows = {}
        self._all_rows = None

    @cached_property
    def _partials(self) -> tuple[sp.csr_array, sp.csr_array, sp.csr_array]:
        """The partial derivatives of each limit's relative violation, and last of the objective.

        The three matrices are by the decisions, the lower level's inputs, and its responses.
        """
        return self.problem.upper.partials(self.point)

    def _through_equilibrium(self, weights: sp.csr_array, changes: sp.csc_array) -> Floats:
        """Return weights · J · changes; J is the equilibrium's Jacobian, outputs by inputs."""
        if not weights.count_nonzero():
            return np.zeros((weights.shape[0], changes.shape[1]))
        with self.problem.control.phase("sensitivity"):
            return self.sensitivity.product(weights, changes, self._slope_error)

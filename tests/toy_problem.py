"""A problem given by formulas, with no traffic in it, to show SAB through its interface alone."""

from types import SimpleNamespace

import numpy as np

from netcap_pyomo.capacity.interface import FEASIBLE
from netcap_pyomo.capacity.plan import make_plan
from netcap_pyomo.capacity.sab.trust_region import climb
from netcap_pyomo.capacity.search import SearchState
from netcap_pyomo.control import Control
from netcap_pyomo.runs.setup import Setup
from netcap_pyomo.search_settings import Devices, SabSettings


class ToyProblem:
    """Maximise objective(x) over 0 ≤ x ≤ high, with excess(x) ≤ 0, and only the named devices."""

    def __init__(self, objective, excess, high, *devices, **settings):
        setup = Setup.of("six-node", None, None)
        self.formulation = setup.formulation
        self.profile = setup.profile
        self.control = Control()
        switches = Devices(**dict.fromkeys(devices, True))
        self.plan = make_plan(SabSettings(plain=True, devices=switches, **settings), 10**6, False)
        self.functions = lambda x: np.append(excess(x), objective(x))
        self.points = []
        high = np.array(high, dtype=float)
        every_limit = np.ones(len(excess(high)), dtype=bool)
        every_decision = np.ones(len(high), dtype=bool)
        self.upper = SimpleNamespace(
            low=0 * high,
            high=high,
            scale=np.ones(len(high)),
            is_production=every_decision,
            is_demand=every_decision,
            is_policy=~every_decision,
            physical=every_limit,
            exempt=~every_limit,
            clipped=lambda x: np.clip(x, 0, high),
            stated=float,
            in_words=lambda objective, _: f"{objective}",
        )

    def evaluate(self, decision, near=None, inexactness=0.0, slope_error=0.0):
        point = ToyPoint(self, np.array(decision, dtype=float), inexactness)
        point.slope_error = slope_error
        self.points.append(point)
        return point

    def refuse_unbounded(self, decision, change):
        """Every decision has an upper bound."""

    def climb_from(self, decision):
        search = SearchState(self)
        start = search.offer(self.evaluate(decision))
        search.record(start, start, accepted=True)
        climb(search, start, self.plan)
        return search


class ToyPoint:
    is_defined = True
    objective_scale = 1.0

    def __init__(self, problem, decision, inexactness):
        self.problem = problem
        self.decision = self.productions = decision
        self.inexactness = inexactness
        self.scale = problem.upper.scale
        values = problem.functions(decision)
        self.excess = values[:-1]
        self.objective = self.total_trips = float(values[-1])
        self.max_excess = float(self.excess.max())
        self.peak_utilization = 1 + self.max_excess
        self.is_feasible = self.max_excess <= FEASIBLE
        steps = 1e-7 * np.eye(len(decision))
        rises = [problem.functions(decision + h) - problem.functions(decision - h) for h in steps]
        self._jacobian = np.array(rises).T / 2e-7
        self.gradient = self._jacobian[-1]

    def slopes(self, limits):
        return self._jacobian[limits]

    def predicted(self, step):
        return self.excess + self._jacobian[:-1] @ step

    def step_bounds(self, reach):
        down = np.maximum(-self.decision, -reach)
        return down, np.minimum(self.problem.upper.high - self.decision, reach)

    def release_slopes(self):
        """The slopes are too small to be worth freeing."""

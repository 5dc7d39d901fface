"""Each device of SAB by itself, on problems small enough to work out by hand."""

from itertools import pairwise

import numpy as np
import pytest
from toy_problem import ToyProblem

from netcap_pyomo.capacity.sab.basin_hopping import Suggestions, hop
from netcap_pyomo.capacity.sab.curvature import Curvature, second_order_correction
from netcap_pyomo.capacity.sab.cuts import Cuts
from netcap_pyomo.capacity.sab.merit import Merit
from netcap_pyomo.capacity.sab.plateaus import Plateaus
from netcap_pyomo.capacity.sab.polishing import polish
from netcap_pyomo.capacity.sab.radius import TrustRegion
from netcap_pyomo.capacity.sab.restoration import restore
from netcap_pyomo.capacity.sab.subproblem import Subproblem
from netcap_pyomo.capacity.search import SearchState

FIRST = np.array([0])


def disc(*devices, **settings):
    """Maximise x + 2y in the unit disc. The optimum, √5, is no corner."""
    return ToyProblem(lambda x: x @ [1, 2], lambda x: [x @ x - 1], [5, 5], *devices, **settings)


def kink(*devices):
    """One limit is the larger of two planes, and x + y is highest where they meet, at (1, 1)."""
    planes = np.array([[2, 1], [1, 2]]) / 3
    return ToyProblem(sum, lambda x: [max(planes @ x) - 1], [5, 5], *devices)


def line(excess, *devices, **settings):
    """Maximise x up to 10, under one limit."""
    return ToyProblem(sum, lambda x: [excess(x[0])], [10], *devices, **settings)


def ramp(x):
    """An excess that is flat, rises through 0 at x = 0.3, and is flat again at 0.5."""
    return np.clip(10 * (x - 0.3), -0.5, 0.5)


def tried(problem):
    return [point.decision[0] for point in problem.points[1:]]


def test_the_plain_trust_region_reaches_an_optimum_that_is_no_corner():
    search = disc().climb_from([0.1, 0.1])
    assert search.status == "converged"
    assert search.best.objective == pytest.approx(5**0.5, abs=1e-6)


def test_the_radius_doubles_at_its_edge_and_halves_on_a_rejected_step():
    region = TrustRegion(disc().plan, np.ones(2))
    region.accept(np.array([1.0, 0]), ratio=0.9)
    assert region.reach.tolist() == [2, 2]
    region.accept(np.array([0.5, 0]), ratio=0.9)
    region.accept(np.array([2.0, 0]), ratio=0.3)
    assert region.reach.tolist() == [2, 2]
    region.reject(np.array([0.5, 0]))
    assert region.reach.tolist() == [0.25, 0.25]


def test_move_limits_let_a_steady_decision_outgrow_one_that_reverses():
    region = TrustRegion(disc("move_limits").plan, np.ones(3))
    for step in range(20):
        region.accept(region.reach * [1, (-1) ** step, 0], ratio=0.3)
    assert region.reach == pytest.approx([1.3**19, 0.01, 1])


def test_a_cut_from_across_a_kink_leads_the_next_step_onto_it():
    problem = kink("cuts")
    at = problem.evaluate([1.1, 0.5])
    cuts = Cuts(problem.plan, at.scale)
    cuts.add(problem.evaluate([0.5, 1.5]))
    step = Subproblem(problem, problem.plan).ascent_step(at, np.ones(2), cuts.tangents_at(at))
    assert at.decision + step.change == pytest.approx([1, 1])


def test_cuts_save_evaluations_at_a_kink():
    plain, with_cuts = kink(), kink("cuts")
    plain.climb_from([0.3, 0.1])
    assert with_cuts.climb_from([0.3, 0.1]).best.decision == pytest.approx([1, 1])
    assert len(with_cuts.points) < len(plain.points) / 2


@pytest.mark.parametrize(("devices", "left"), [(["cuts"], 1), (["cuts", "cut_pruning"], 0)])
def test_a_cut_that_rules_out_a_feasible_iterate_is_bent_or_pruned(devices, left):
    problem = line(lambda x: np.sqrt(x) - 1, *devices)
    at = problem.evaluate([0.25])
    cuts = Cuts(problem.plan, at.scale)
    cuts.add(problem.evaluate([9.0]))
    secant = cuts.tangents_at(at)
    assert (secant.excess, secant.slopes[0]) == (pytest.approx(-0.5), pytest.approx(2.5 / 8.75))
    cuts.prune(at)
    assert len(cuts.tangents_at(at).limits) == left


def test_a_cut_that_never_binds_is_dropped():
    problem = kink("cuts")
    at = problem.evaluate([0.5, 1.5])
    cuts = Cuts(problem.plan, at.scale)
    cuts.add(at)
    left = []
    for _ in range(11):
        cuts.drop_idle(np.zeros(1))
        left.append(len(cuts.tangents_at(at).limits))
    assert left == [1] * 10 + [0]


@pytest.mark.parametrize(
    ("devices", "points"), [([], [1, 0.5]), (["bisection"], [1, 0.5, 0.25])], ids=["off", "on"]
)
def test_bisection_looks_for_where_a_flat_load_rose(devices, points):
    problem = line(ramp, "cuts", "excess_cap", *devices, max_iterations=1 if devices else 2)
    problem.climb_from([0.0])
    assert tried(problem) == pytest.approx(points)


@pytest.mark.parametrize(("devices", "slope"), [([], 0), (["plateau_slopes"], 10)])
def test_the_last_steep_slope_stands_in_on_a_plateau(devices, slope):
    problem = line(ramp, *devices)
    plateaus = Plateaus(problem.plan)
    plateaus.tangents(problem.evaluate([0.29]), FIRST)
    assert plateaus.tangents(problem.evaluate([0.6]), FIRST).slopes[0] == pytest.approx(slope)


@pytest.mark.parametrize(("devices", "accepted"), [([], True), (["excess_cap"], False)])
def test_the_cap_rejects_a_step_onto_a_plateau_far_over_a_limit(devices, accepted):
    search = line(ramp, *devices).climb_from([0.0])
    assert search.history[1].accepted == accepted
    assert search.best.objective == pytest.approx(0 if accepted else 0.3, abs=1e-6)


@pytest.mark.parametrize(("devices", "second"), [([], 2), (["undo"], 0.5)])
def test_a_step_is_undone_if_the_prices_at_its_end_show_a_loss(devices, second):
    """Without the undo, the climb goes on from the plateau, and only further onto it."""
    problem = line(ramp, *devices, expand_ratio=2, max_iterations=3)
    problem.climb_from([0.0])
    assert tried(problem)[:2] == pytest.approx([1, second])


@pytest.mark.parametrize(("devices", "charge"), [([], 0), (["penalty_floor"], 0.3 * 0.25)])
def test_the_penalty_floor_charges_a_limit_that_has_no_price(devices, charge):
    problem = ToyProblem(sum, lambda x: [x[0] - 1, x[1] - 5], [9, 9], *devices)
    subproblem = Subproblem(problem, problem.plan)
    step = subproblem.ascent_step(problem.evaluate([0.5, 0]), np.ones(2))
    assert step.prices == pytest.approx([1, 0])
    merit = Merit(problem.plan, step, subproblem.plateaus)
    assert merit(problem.evaluate([1.1, 5.25])) == pytest.approx(6.35 - 1.5 * 0.1 - charge)


@pytest.mark.parametrize(("devices", "change"), [([], -1), (["penalty_steering"], 0)])
def test_a_steered_penalty_does_not_give_up_much_to_mend_little(devices, change):
    """Past x = 2 the limit is broken, and lowering y mends it by a mere 0.01 a unit."""
    problem = ToyProblem(
        sum, lambda x: [x[0] - 1 + 0.01 * x[1] * (x[0] > 2)], [9, 5], "inexact_equilibria", *devices
    )
    subproblem = Subproblem(problem, problem.plan)
    subproblem.ascent_step(problem.evaluate([0.5, 5]), np.ones(2))
    step = subproblem.ascent_step(problem.evaluate([4, 5]), np.ones(2), steer=True)
    assert step.change == pytest.approx([-1, change])


def test_long_steps_are_solved_inexactly_and_the_answer_exactly():
    problem = disc("inexact_equilibria")
    search = problem.climb_from([0.1, 0.1])
    assert problem.points[1].inexactness == 0.1
    assert search.best.inexactness == 0
    assert search.best.objective == pytest.approx(5**0.5, abs=1e-6)


@pytest.mark.parametrize(("devices", "error"), [([], 0), (["inexact_slopes"], 2e-3)])
def test_inexact_slopes_are_asked_of_the_problem(devices, error):
    assert SearchState(disc(*devices)).evaluate([0.1, 0.1], None).slope_error == error


def test_restoration_takes_the_shortest_way_inside_the_limits():
    problem = disc()
    search = SearchState(problem)
    restore(search, Subproblem(problem, problem.plan), problem.evaluate([1.1, 0.6]), radius=1.0)
    assert search.best.decision == pytest.approx([0.8, 0.6], abs=1e-6)


@pytest.mark.parametrize(("devices", "is_early"), [([], False), (["interim_restoration"], True)])
def test_interim_restoration_finds_a_good_feasible_point_early(devices, is_early):
    problem = disc(*devices)
    problem.climb_from([0.5, 0.5])
    early = [point.objective for point in problem.points[:6] if point.is_feasible]
    assert (max(early) > 2) == is_early


def test_the_stall_test_ends_a_climb_that_gains_little():
    full, impatient = disc(), disc("stall_test", patience=2, min_gain=1e-2)
    full.climb_from([0.1, 0.1])
    search = impatient.climb_from([0.1, 0.1])
    assert (search.status, search.is_exact) == ("converged", False)
    assert len(impatient.points) < len(full.points)


def test_settling_loses_less_on_the_way_inside_after_a_stall():
    plain, settled = (
        disc("stall_test", *devices, patience=2, min_gain=1).climb_from([0.5, 0.5]).best.objective
        for devices in ([], ["settling"])
    )
    assert plain < settled < 5**0.5 + 1e-6


def test_polishing_finds_the_last_digits_after_a_stall():
    problem = disc("stall_test", patience=2, min_gain=1.0)
    search = problem.climb_from([0.1, 0.1])
    assert search.best.objective < 5**0.5 - 1e-5
    polish(search, search.best, problem.plan.model_copy(update={"patience": 15}))
    assert search.best.objective == pytest.approx(5**0.5, abs=1e-6)


def test_learnt_curvature_stops_a_step_at_the_top_of_a_parabola():
    problem = ToyProblem(lambda x: -((x[0] - 1) ** 2) / 100, lambda x: [x[0] - 9], [9])
    subproblem = Subproblem(problem, problem.plan)
    before, at = problem.evaluate([0.5]), problem.evaluate([0.7])
    linear = subproblem.ascent_step(at, np.ones(1))
    curvature = Curvature(at.scale)
    curvature.update(before, at, linear)
    assert linear.change == pytest.approx([1])
    step = curvature.quadratic_step(at, linear, subproblem, np.ones(1))
    assert step.change == pytest.approx([0.3], rel=1e-4)


def test_the_second_order_correction_returns_to_a_curved_limit():
    problem = disc()
    at = problem.evaluate([0.8, 0.6])
    step = Subproblem(problem, problem.plan).ascent_step(at, np.full(2, 0.05))
    trial = problem.evaluate(at.decision + step.change)
    corrected = problem.evaluate(second_order_correction(at, step, trial))
    assert abs(corrected.max_excess) < trial.max_excess / 100


@pytest.mark.parametrize(("devices", "second"), [([], 0.5), (["interpolation"], 0.25)])
def test_interpolation_shrinks_the_radius_to_the_top_of_a_parabola(devices, second):
    problem = ToyProblem(lambda x: -((x[0] - 0.25) ** 2), lambda x: [x[0] - 9], [9], *devices)
    problem.climb_from([0.0])
    assert tried(problem)[:2] == pytest.approx([1, second])


@pytest.mark.parametrize(("devices", "top"), [([], 1), (["basin_hopping"], 10)])
def test_basin_hopping_crosses_a_range_that_breaks_a_limit(devices, top):
    problem = line(lambda x: 0.05 - abs(x - 1.05), *devices, radius=0.01, expand_ratio=2)
    search = problem.climb_from([0.95])
    assert search.best.objective == pytest.approx(1)
    hop(search, problem.plan.with_radius(1), Suggestions(None, None))
    assert search.best.objective == pytest.approx(top)


def test_accepted_steps_of_a_feasible_climb_never_lose():
    search = line(lambda x: x / 7 - 1).climb_from([0.0])
    objectives = [row.upper_objective for row in search.history if row.accepted]
    assert objectives == pytest.approx([0, 1, 3, 7])
    assert all(before < after for before, after in pairwise(objectives))

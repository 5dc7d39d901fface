"""Advice is true: gains are measured from solved baselines, and what is advised fits today."""

import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import netcap_pyomo as netcap
from netcap_pyomo.errors import InputError, OverloadedError
from netcap_pyomo.profiles import Profile, SabSettings
from netcap_pyomo.report.page import render_page
from netcap_pyomo.report.page_facts import key_figures
from netcap_pyomo.results.headline import headline

ANSWERS = Path(__file__).parents[1] / "faults" / "answers"
BRAESS = ANSWERS / "overloaded-design"
QUICK = Profile(sab=SabSettings(escapes=0))
ONE_STEP = Profile(sab=SabSettings(escapes=0, max_iterations=1))
HELD = {"demand.dispersion": 0.1, "limits.overloaded": "hold"}


def roads(links, trips, settings):
    columns = ["id", "from", "to", "capacity", "free_flow_time"]
    demand = pd.DataFrame(trips, columns=["origin", "destination", "trips"])
    return netcap.build_case(pd.DataFrame(links, columns=columns), demand, settings=settings)


@pytest.mark.parametrize(
    "options", [{"price_range": (0, 10)}, {"projects": "six-node", "budget": 2}], ids=str
)
def test_no_gain_is_claimed_over_a_baseline_that_was_stopped(options):
    result = netcap.optimize("six-node", solver=ONE_STEP, workers=1, **options)
    assert (result.status, result.base_status) == ("stopped", "stopped")
    assert (result.base_capacity, result.base_objective) == (None, None)
    assert not result.summary.get("project_worth")
    assert "the gain over it is not known" in repr(result)
    assert "Build " not in repr(result)
    assert not any("today's policy" in label for label in key_figures(result))


def test_no_gain_is_claimed_over_a_baseline_that_was_interrupted():
    def interrupt(line):
        if line.startswith("iteration 1:"):
            signal.raise_signal(signal.SIGINT)

    result = netcap.optimize("six-node", extra_spaces=10, solver=QUICK, progress=interrupt)
    assert (result.base_status, result.base_capacity) == ("stopped", None)


@pytest.mark.parametrize("stopped", [0, 1])
def test_scenarios_give_no_change_from_or_of_a_stopped_run(stopped, tmp_path, profile_file):
    profile_file("[sab]\nmax_iterations = 1\n", "short.toml")
    runs = [f'[[scenario]]\nname = "run {k}"\n' for k in range(2)]
    runs[stopped] += 'solver = "short.toml"\n'
    (tmp_path / "study.toml").write_text('case = "six-node"\n' + "".join(runs))
    result = netcap.scenarios(tmp_path / "study.toml", workers=1)
    assert result.comparison.status[stopped] == "stopped"
    assert np.isnan(result.comparison.change[1])
    assert "No change" in repr(result)


def test_spaces_that_the_model_decides_are_refused():
    with pytest.raises(InputError, match=r"model decides the spaces.*spaces\[3\], spaces\[4\]"):
        netcap.optimize(ANSWERS / "decks", extra_spaces=10)


def test_prices_that_the_model_decides_are_refused():
    with pytest.raises(InputError, match="model decides the prices"):
        netcap.optimize("suite/decide-prices", price_range=(4, 5))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"extra_spaces": 5}, {"price_range": (4, 6)}], ids=str)
def test_a_policy_comes_on_top_of_what_the_model_decides(options, model_file, tmp_path):
    model = model_file("""
        def amend_upper(m, case):
            m.deck = pyo.Var(within=pyo.Binary)
            m.built = pyo.Constraint(expr=m.spaces[3] == 100 + 15 * m.deck)
            m.spaces[3].unfix()
    """)
    result = netcap.optimize("six-node", model=model, solver=QUICK, **options)
    assert result.base_capacity == pytest.approx(226.42, abs=0.01)
    assert result.spaces[3] == pytest.approx(115)
    netcap.save_result(result, tmp_path / "saved")
    again = netcap.solve(tmp_path / "saved", solver=QUICK, recheck=0)
    assert result.capacity == pytest.approx(again.capacity, rel=1e-5)


def test_a_project_that_todays_trips_overload_is_not_built():
    result = netcap.optimize(BRAESS, projects=BRAESS / "projects.csv", budget=1, solver=QUICK)
    assert (result.projects, result.capacity) == ([], pytest.approx(300))
    assert result.designs.feasible.tolist() == [True, False]
    assert "Build nothing" in repr(result)
    reason = "today's trips would load link 5 (2→3) to 400.0% of its limit"
    assert f"'scheme' is ruled out: {reason}" in repr(result)
    assert result.designs.note[1] == f"Ruled out: {reason}."


@pytest.mark.parametrize("is_forced", [False, True])
def test_a_yes_or_no_decision_that_todays_trips_overload_is_not_taken(is_forced, model_file):
    """Link 5 is open but slow, and the scheme makes it quick."""
    links = pd.read_csv(BRAESS / "links.csv")
    links.loc[4, "capacity"] = 5
    settings = {"demand.dispersion": 0.5}
    case = netcap.build_case(links, pd.read_csv(BRAESS / "trips.csv"), settings=settings)
    model = model_file(f"""
        def amend_lower(m, case):
            m.scheme = pyo.Var(initialize=0)
            m.scheme.fix()
            m.link_cost[5].expr += 100 * (1 - m.scheme)

        def amend_upper(m, case):
            m.scheme = pyo.Var(within=pyo.Binary, bounds=({int(is_forced)}, 1))
            m.built = pyo.ConstraintList()
            for a in (2, 3):
                m.capacity[a].unfix()
                m.built.add(m.capacity[a] == 150 + 20 * m.scheme)
    """)
    if is_forced:
        with pytest.raises(OverloadedError, match="None of the 1 designs"):
            netcap.solve(case, model=model, solver=QUICK, recheck=0)
        return
    result = netcap.solve(case, model=model, solver=QUICK, recheck=0)
    assert (result.decisions["scheme"], result.capacity) == (0, pytest.approx(300))
    assert "'scheme = 1' is ruled out" in repr(result)


def test_a_held_limit_is_weighed_by_a_real_enlargement():
    """The limit rises from 1.05 × 1,010 to 1.1 × 1,000."""
    result = netcap.solve(ANSWERS / "held-motorway", solver=QUICK)
    gains = [(entry["enlarge"], entry["project_gain"]) for entry in result.fix_first]
    assert gains == [
        ("link motorway (1→2)", pytest.approx(39.5)),
        ("link lane (3→4)", pytest.approx(10)),
    ]
    assert "Enlarge first: link motorway (1→2), for 39.50 trips" in repr(result)
    assert "<li><span>link motorway" in render_page(result)


def test_held_limits_in_series_are_enlarged_together():
    case = roads([("a", 1, 2, 1000, 5), ("b", 2, 3, 1000, 5)], [(1, 3, 1010)], HELD)
    first = netcap.solve(case, solver=QUICK).fix_first[0]
    assert first["enlarge"] == "link a (1→2) and link b (2→3)"
    assert first["project_gain"] == pytest.approx(39.5)


def test_a_limit_held_far_above_its_capacity_is_not_named():
    result = netcap.solve(roads([("a", 1, 2, 1000, 5)], [(1, 2, 1500)], HELD), solver=QUICK)
    assert "Enlarge" not in repr(result)
    assert "What to enlarge first" not in render_page(result)


def test_a_gain_of_nothing_is_not_named():
    """An older result may list one."""
    summary = netcap.solve(ANSWERS / "held-motorway", solver=QUICK, recheck=0).summary
    assert "A held limit rises only after a large addition" in "".join(headline(summary))
    summary["fix_first"] = [{"enlarge": "link 1", "gain": 1.0, "project_gain": -1e-9}]
    assert "Enlarge" not in "".join(headline(summary))


def test_a_held_car_park_is_weighed_by_a_real_enlargement():
    parking = {"parking.zones.2.spaces": 100, "parking.rate": 1}
    case = roads([("a", 1, 2, 1000, 5)], [(1, 2, 101)], HELD | parking)
    (entry,) = netcap.solve(case, solver=QUICK).fix_first
    assert entry["project_gain"] == pytest.approx(110 - 1.05 * 101)


def test_a_project_may_not_take_todays_trips_past_a_held_limit():
    """Link 5 carries nothing today, so holding it gives it no more than its new capacity."""
    case = netcap.load_case(BRAESS, {"limits.overloaded": "hold"})
    result = netcap.optimize(case, projects=BRAESS / "projects.csv", budget=1, solver=QUICK)
    assert result.projects == []


def test_a_price_that_todays_trips_overload_is_not_advised(model_file):
    """A lower price allows more trips, and also opens the short cut that today's would all take."""
    links = pd.read_csv(BRAESS / "links.csv")
    links.loc[4, "capacity"] = 5
    settings = {"demand.dispersion": 0.5, "parking.zones.4.price": 10}
    case = netcap.build_case(links, pd.read_csv(BRAESS / "trips.csv"), settings=settings)
    model = model_file("""
        def amend_lower(m, case):
            m.link_cost[5].expr += m.price[4]

        def amend_upper(m, case):
            m.most = pyo.Constraint(expr=m.production[1] <= 250 - 5 * m.price[4])
    """)
    result = netcap.optimize(case, model=model, price_range=(0, 10), solver=QUICK)
    assert (result.prices[4], result.capacity) == (10, pytest.approx(220))
    assert any("today's trips would load link 5" in notice for notice in result.notices)

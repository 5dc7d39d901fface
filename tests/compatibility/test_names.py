"""The Python API and the keys of every release. A later one may add names and optional parameters.

What stands in a table from the start is from release 0.1.0.
"""

import inspect
from operator import attrgetter
from pathlib import Path

import pytest

import netcap_pyomo as netcap
from netcap_pyomo.case.settings import Settings
from netcap_pyomo.profiles import load_profile

SIGNATURES = {
    "load_case": "source, overrides=None",
    "build_case": "links, demand, *, parking=None, nodes=None, name='case', settings=None",
    "case_from_graph": "graph, demand, *, parking=None, name='case', settings=None",
    "Case.with_overrides": "self, overrides",
    "Case.link_column": "self, name, default=...",
    "Case.zone_column": "self, name, default=...",
    "solve": "case, *, solver=None, model=None, starts=1, seed=0, time_limit=None, workers=None, "
    "scheduler=None, recheck=3, progress=None",
    "assign": "case, productions=None, *, gap=None, solver=None, model=None, time_limit=None, "
    "progress=None",
    "reserve": "case, *, solver=None, model=None, time_limit=None, progress=None",
    "optimize": "case, *, price_range=None, extra_spaces=None, zones=None, solver=None, "
    "model=None, starts=1, seed=0, time_limit=None, workers=None, scheduler=None, progress=None",
    "validate": "case, *, solver=None, mpec_solver='mpec-ipopt', model=None, time_limit=None, "
    "progress=None",
    "compare": "cases, solvers=None, *, repeats=1, model=None, time_limit=600.0, progress=None",
    "scenarios": "study, *, out=None, overrides=None, solver=None, workers=None, scheduler=None, "
    "progress=None",
    "jacobians": "case, productions=None, *, by='production', solver=None, model=None",
    "pyomo_model": "case, level='lower', productions=None, *, solver=None, model=None",
    "export": "case, path, level=None, productions=None, *, solver=None, model=None",
    "Result.to_json": "self",
    "save_result": "result, folder",
    "load_result": "folder, *, unchanged=False",
    "write_report": "folder",
    "figures": "result",
    "links_geojson": "result",
    "integral": "cost, variable",
    "fixed_variable": "index, values",
    "Route": "origin, destination, links",
    "Tangent": "limit, excess, decisions, slopes",
}
ERRORS = {
    "NetcapError": ("NetcapError", 2),
    "InputError": ("NetcapError", 2),
    "ModelError": ("InputError", 2),
    "SolverError": ("NetcapError", 2),
    "OverloadedError": ("NetcapError", 3),
    "UnboundedError": ("NetcapError", 3),
    "StoppedError": ("NetcapError", 4),
}
CASE_FIELDS = {
    "network": "nodes through links tail head capacity free_flow_time b power length toll "
    "toll_weight distance_weight coordinates closed columns flat_cost",
    "zones": "ids node spaces price search_time alpha beta rate duration max_production columns",
    "demand": "origin destination trips scale dispersion value_of_time fixed_trips",
    "limits": "volume_capacity_ratio overloaded",
}
EVERY_RUN = (
    "format command name status seconds notices solver lower_level_solver seconds_by_phase work "
    "peak_utilization relative_gap logit_residual links zones od nodes summary tables record runs"
)
LIMITS = (
    "capacity stop_reason binding_links binding_parking binding_rules exempt_links exempt_parking "
    "bottlenecks"
)
RESULTS = {
    "assign": f"{EVERY_RUN} objective fixed_trips variable_trips",
    "reserve": f"{EVERY_RUN} {LIMITS} multiplier",
    "solve": f"{EVERY_RUN} {LIMITS} fixed_trips variable_trips productions upper_objective method "
    "iterations history fix_first unique_shadow_prices growth_check growth",
}

# Release 0.2.0 added these.
SIGNATURES |= {
    "certify": "case, *, gap=1e-4, solver=None, model=None, starts=1, seed=0, time_limit=None, "
    "workers=None, progress=None",
    "Case.pair_column": "self, name, default=...",
}
REGION = (
    "instance box loads costs routes logit share least_share area_lines cost_lines discount "
    "discount_lines is_small pull_lines"
)
CASE_FIELDS["network"] += " crs"
CASE_FIELDS["zones"] += " max_growth"
CASE_FIELDS["limits"] += " margin"
RESULTS = {
    command: f"{names} model_residual demand_scale unscaled_trips"
    + " decisions" * (command != "assign")
    for command, names in RESULTS.items()
}
RESULTS["certify"] = (
    f"{RESULTS['solve']} upper_bound optimality_gap relaxed search_status search_seconds bounds"
)
RESULTS["validate"] = (
    "verdict explanation relative_difference jacobian_error upper_bound restarts sab mpec "
    "decisions comparison"
)
HELD_WITH_TRANSIT = "held_links held_parking margin person_trips car_trips"
CASE_KEYS = {
    "network": "path sheet nodes toll_weight distance_weight through_zones capacity_per "
    "length_unit speed_unit time_column crs",
    "demand": "path sheet matrix mapping zones scale dispersion value_of_time destinations",
    "parking": "path sheet spaces price search_time alpha beta rate duration zones",
    "limits": "volume_capacity_ratio max_production max_growth overloaded margin today",
    "model": "files parameters decisions",
    "start": "path sheet",
    "files": "encoding decimal",
}

# Release 0.3.0 added these.
SIGNATURES |= {
    "add_beside": "balance, additions",
    "bilevel": "case, solver=None, model=None",
    "Problem.evaluate": "self, x",
    "Case.parameter": "self, name, default=...",
    "Case.turn_column": "self, name, default=...",
}
SIGNATURES["build_case"] += ", turns=None"
SIGNATURES["optimize"] += ", projects=None, budget=None"
SIGNATURES["compare"] += ", out=None, workers=None, scheduler=None"
SIGNATURES["pyomo_model"] += ", paths=None"
SIGNATURES["export"] += ", paths=None"
REGION += " data rounding"
PROBLEM = "decisions limits bounds start scale"
POINT = "objective gradient excess jacobian feasible capacity held_gradient held_jacobian"
CASE_FIELDS["network"] += " turns open_turns conical"
CASE_FIELDS["routes"] = "dispersion set is_logit"
CASE_FIELDS["travellers"] = "ids shares fixed_trips"
CASE_ATTRIBUTES = "classes origins pairs parking_zones usual_dispersion"
RESULTS["assign"] += " peak_load_over_size"
RESULTS["solve"] += " edited_objective"
WITH_PROJECTS = (
    "projects cost budget base_capacity base_objective prices spaces project_worth design_search "
    "designs project_list"
)
CASE_KEYS["network"] += " turns unlisted_turns turn_penalty period_hours"
CASE_KEYS["files"] += " ignore"
CASE_KEYS["routes"] = "dispersion set"
CLASS_KEYS = (
    "path sheet column matrix mapping share pce use parks grows toll_weight distance_weight "
    "value_of_time dispersion"
)
PROFILE_KEYS = {
    "lower": "solver gap newton_first small_pairs small_links max_pairs threads",
    "nlp": "backend solver executable options",
    "lp": "solver options",
    "sab": "step max_step escapes max_iterations max_designs patience min_gain tolerance",
    "mpec": "form first_relaxation last_relaxation max_rounds scip_options",
}
PROFILES = (
    "auto sab-ipopt sab-evans sab-fixed-step sab-ipopt-only sab-ipopt-exe sab-cyipopt sab-pounce "
    "mpec-ipopt mpec-penalty mpec-smoothed mpec-scip slsqp differential-evolution "
    "estimation-assignment"
)


def broken_calls(frozen, function):
    """The parameters that make some call of the frozen signature fail or change its meaning.

    A frozen default of `...` may have any value.
    """
    old = inspect.signature(eval(f"lambda {frozen}: None")).parameters
    new = inspect.signature(function).parameters
    broken = [
        name
        for name, now in new.items()
        if name not in old
        and now.default is now.empty
        and now.kind not in (now.VAR_POSITIONAL, now.VAR_KEYWORD)
    ]
    for place, (name, was) in enumerate(old.items()):
        now = new.get(name)
        if now is None or now.kind not in (was.kind, was.POSITIONAL_OR_KEYWORD):
            broken.append(name)
            continue
        moved = was.kind is not was.KEYWORD_ONLY and list(new).index(name) != place
        optional = now.default is not now.empty
        same = optional if was.default is ... else was.default in (was.empty, now.default)
        if moved or not same:
            broken.append(name)
    return broken


@pytest.mark.parametrize(
    ("function", "broken"),
    [
        (lambda a, b=1, more=0, *, d=0, c=2: None, []),
        (lambda a, more=0, b=1, *, c=2: None, ["b"]),
        (lambda a, *, b=1, c=2: None, ["b"]),
        (lambda a, b=1, *, c=3: None, ["c"]),
        (lambda a, b, *, c=2: None, ["b"]),
        (lambda z, b=1, *, c=2: None, ["z", "a"]),
    ],
)
def test_only_optional_parameters_may_be_added(function, broken):
    assert broken_calls("a, b=1, *, c=2", function) == broken


def test_every_name_is_still_public():
    names = {"Label", "Region", "Point", *ERRORS, *(name.partition(".")[0] for name in SIGNATURES)}
    assert len(names) == 38
    assert names <= set(netcap.__all__)
    assert isinstance(1, netcap.Label) and isinstance("a", netcap.Label)
    assert isinstance(netcap.__version__, str)


@pytest.mark.parametrize("name", SIGNATURES)
def test_every_call_still_fits(name):
    assert broken_calls(SIGNATURES[name], attrgetter(name)(netcap)) == []


@pytest.mark.parametrize("name", ERRORS)
def test_errors_keep_their_base_and_exit_code(name):
    base, code = ERRORS[name]
    error = getattr(netcap, name)("words", fact=1)
    assert isinstance(error, getattr(netcap, base))
    assert (str(error), error.exit_code, error.details) == ("words", code, {"fact": 1})


def test_a_case_keeps_its_fields_and_methods():
    case = netcap.load_case("six-node", {"name": "old", "model.parameters.phi": 0.5})
    assert isinstance(case, netcap.Case)
    assert (case.name, dict(case.parameters), case.notices) == ("old", {"phi": 0.5}, ())
    for part, names in CASE_FIELDS.items():
        assert [name for name in names.split() if not hasattr(getattr(case, part), name)] == []
    assert [name for name in CASE_ATTRIBUTES.split() if not hasattr(case, name)] == []
    assert case.link_column("capacity")[5] == 50
    assert case.parameter("phi", 0, least=0, above=-1, most=1) == 0.5
    assert case.zone_column("absent", default=7) == {1: 7, 2: 7, 3: 7, 4: 7}
    dearer = case.with_overrides({"parking.zones.3.price": 8})
    assert (case.zone_column("price")[3], dearer.zone_column("price")[3]) == (4, 8)


@pytest.mark.parametrize("command", RESULTS)
def test_a_result_keeps_its_attributes(command):
    result = getattr(netcap, command)("six-node")
    assert isinstance(result, netcap.Result)
    assert [name for name in RESULTS[command].split() if not hasattr(result, name)] == []


def test_a_result_keeps_the_keys_of_held_limits_and_of_alternatives():
    settings = {"limits.overloaded": "hold", "model.parameters.transit_time": 15}
    result = netcap.solve(netcap.load_case("six-node", settings), model="transit", recheck=0)
    assert set(HELD_WITH_TRANSIT.split()) <= result.summary.keys()


def test_a_region_keeps_what_a_relaxation_reads():
    assert set(REGION.split()) <= {*dir(netcap.Region), *netcap.Region.__annotations__}


@pytest.mark.parametrize("section", CASE_KEYS)
def test_a_case_file_keeps_its_keys(section):
    assert set(CASE_KEYS[section].split()) <= Settings().model_dump()[section].keys()


def test_a_class_keeps_its_keys():
    classes = Settings.model_validate({"classes": {"car": {}}}).model_dump()["classes"]
    assert set(CLASS_KEYS.split()) <= classes["car"].keys()


@pytest.mark.parametrize("name", PROFILES.split())
def test_a_profile_keeps_its_name_and_its_keys(name):
    profile = load_profile(name).model_dump()
    assert {"format", "name", "description", "method", "options"} <= profile.keys()
    for section, keys in PROFILE_KEYS.items():
        assert set(keys.split()) <= profile[section].keys()


def test_a_problem_and_its_points_keep_what_a_method_reads():
    problem = netcap.bilevel("six-node")
    point = problem.evaluate([50, 30])
    assert isinstance(problem, netcap.Problem) and isinstance(point, netcap.Point)
    assert [name for name in PROBLEM.split() if not hasattr(problem, name)] == []
    assert [name for name in POINT.split() if not hasattr(point, name)] == []


def test_a_result_keeps_the_keys_of_projects():
    projects = Path(__file__).with_name("init_0_3_0") / "projects.csv"
    result = netcap.optimize("six-node", projects=projects, budget=2, workers=1)
    assert [name for name in WITH_PROJECTS.split() if not hasattr(result, name)] == []
    assert {"tried", "complete", "runners_up"} <= result.design_search.keys()

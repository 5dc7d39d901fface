"""The MPEC's forms: with logit routes, smoothed, and solved globally by SCIP."""

import signal
import sys
from pathlib import Path

import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity

import netcap_pyomo as netcap
from netcap_pyomo.capacity.mpec import scip
from netcap_pyomo.results.headline import headline

FAULTS = Path(__file__).parents[1] / "faults"
BRAESS = FAULTS / "answers" / "braess" / "case.toml"
TOGETHER = "suite/logit-trucks-turns"


@pytest.fixture
def by_scip(optional_route):
    optional_route("mpec-scip")
    return lambda case, solver="mpec-scip", **more: netcap.solve(
        case, solver=solver, recheck=0, **more
    )


@pytest.mark.parametrize(
    ("case", "model", "capacity"),
    [
        ("suite/logit-six", None, 204.4350),
        ("suite/logit-six", FAULTS / "edits" / "winding.py", 209.7476),
        (TOGETHER, None, 224.4234),
    ],
)
def test_logit_routes_take_one_solve(case, model, capacity):
    result = netcap.solve(case, solver="mpec-ipopt", model=model, recheck=0)
    assert (result.status, result.summary["iterations"]) == ("converged", 1)
    assert result.capacity == pytest.approx(capacity, abs=1e-4)


@pytest.mark.slow
def test_path_size_logit_agrees_with_sab():
    runs = [("sab-ipopt", "path_size"), ("mpec-ipopt", "path_size"), ("mpec-ipopt", None)]
    sab, mpec, plain = (
        netcap.solve("suite/logit-grid", solver=solver, model=model, recheck=0).capacity
        for solver, model in runs
    )
    assert mpec == pytest.approx(sab, rel=1e-6)
    assert abs(mpec - plain) > 0.1


@pytest.mark.parametrize("solver", ["sab-ipopt", "sab-evans"])
def test_the_logit_mpec_holds_at_an_equilibrium_with_classes(solver):
    m = netcap.pyomo_model(TOGETHER, "mpec", {1: 50, 2: 60}, solver=solver)
    assert not list(m.component_data_objects(Complementarity))
    rows = [row for row in m.component_data_objects(pyo.Constraint, active=True) if row.equality]
    assert max(abs(pyo.value(row.body) - row.ub) for row in rows) < 1e-6


def test_route_shares_may_underflow():
    case = netcap.load_case(TOGETHER, {"routes.dispersion": 1000})
    sab, mpec = (netcap.solve(case, solver=s, recheck=0) for s in ("sab-evans", "mpec-ipopt"))
    assert (mpec.status, mpec.capacity) == ("converged", pytest.approx(sab.capacity, rel=1e-5))


@pytest.mark.parametrize(("level", "suffix"), [("lower", "nl"), ("mpec", "gms"), ("lp", "lp")])
def test_logit_routes_are_exported(tmp_path, level, suffix):
    path = netcap.export(TOGETHER, tmp_path / f"model.{suffix}", level, {1: 50, 2: 60})
    text = "".join(file.read_text() for file in path.parent.iterdir())
    assert ("step" if level == "lp" else "routed") in text


@pytest.mark.slow
def test_sioux_falls_with_logit_routes_is_validated(shared):
    result = netcap.validate(netcap.load_case("sioux-falls", {"routes.dispersion": 1}))
    assert result.verdict == "agree"
    assert result.mpec["capacity"] == pytest.approx(204_639.05, rel=1e-6)


@pytest.mark.parametrize("case", ["six-node", "suite/ring-3"])
def test_the_smoothed_form_agrees_with_scholtes(case):
    smoothed, relaxed = (
        netcap.solve(case, solver=solver, recheck=0) for solver in ("mpec-smoothed", "mpec-ipopt")
    )
    assert smoothed.status == "converged"
    assert smoothed.capacity == pytest.approx(relaxed.capacity, rel=1e-6)


def test_the_mpec_refuses_too_many_pairs_on_any_lower_level(profile_file):
    profile = profile_file('method = "mpec"\n[lower]\nsolver = "evans"\nmax_pairs = 3')
    with pytest.raises(netcap.SolverError, match="too large for the MPEC"):
        netcap.solve("six-node", solver=profile)


@pytest.mark.parametrize(
    "name",
    [
        "trap-braess",
        "paper-1",
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("trap-toll", "grid-tiny-1", "turns", "mode-transit", "class-trucks")
        ),
    ],
)
def test_scip_and_certify_agree(by_scip, name):
    found, proof = by_scip(f"suite/{name}"), netcap.certify(f"suite/{name}", workers=1)
    assert found.status == proof.status == "converged"
    assert found.capacity == pytest.approx(proof.capacity, rel=1e-4)
    assert found.capacity <= found.upper_bound <= (1 + 1e-4) * found.capacity
    assert proof.capacity <= (1 + 1e-6) * found.upper_bound
    assert "local optimum" not in "".join(headline(found.summary))


def test_scip_bounds_a_minimised_objective(by_scip, model_file):
    edit = model_file("""
        def amend_upper(m, case):
            m.objective.sense = pyo.minimize
            m.objective.expr = 1000 - 2 * sum(m.production.values())
    """)
    found = by_scip(BRAESS, model=edit)
    assert (found.status, found.upper_bound) == ("converged", None)
    assert found.upper_objective - 0.1 < found.objective_bound <= found.upper_objective
    assert found.upper_objective == pytest.approx(1000 - 2 * 399)


def test_ctrl_c_keeps_the_point_and_the_bound_of_scip(by_scip):
    def press(line):
        if line.startswith("SCIP at node") and "inf" not in line:
            signal.raise_signal(signal.SIGINT)

    found = by_scip("suite/ring-1", progress=press)
    assert (found.status, found.stop_reason) == ("stopped", "interrupted")
    assert found.capacity == pytest.approx(515.8531, abs=1e-3)
    assert found.upper_bound > found.capacity


def test_a_bound_below_a_verified_point_is_withheld(by_scip, monkeypatch):
    add_bounds = scip._add_bounds

    def too_tight(m, *others):
        add_bounds(m, *others)
        m.production[1].setub(1)

    monkeypatch.setattr(scip, "_add_bounds", too_tight)
    found = by_scip("six-node")
    assert (found.status, found.upper_bound) == ("stalled", None)
    assert "withheld" in found.notices[-1]


def test_validate_withholds_a_bound_of_scip_that_sab_beats(by_scip, monkeypatch):
    add_bounds = scip._add_bounds

    def too_tight(m, *others):
        add_bounds(m, *others)
        m.production[1].setub(4)

    monkeypatch.setattr(scip, "_add_bounds", too_tight)
    result = netcap.validate(BRAESS, mpec_solver="mpec-scip")
    assert (result.verdict, result.mpec["upper_bound"]) == ("one is wrong", None)


def test_the_bound_of_scip_is_true_with_classes(by_scip):
    shares = {"classes.a.share": 0.6, "classes.b.share": 0.4}
    found = by_scip(netcap.load_case("suite/trap-two-braess", shares))
    assert (found.status, found.capacity) == ("converged", pytest.approx(121, abs=1e-3))
    assert found.upper_bound == pytest.approx(121, rel=1e-4)


@pytest.mark.parametrize("name", ["one-class", "two-classes"])
def test_the_bound_of_scip_is_true_beside_a_destination_that_nobody_chooses(by_scip, name):
    """Rounding errors in that destination's trips once ruled out the optimum, or every point."""
    case = FAULTS / "answers" / f"unchosen-{name}"
    found, by_sab = by_scip(case), netcap.solve(case, recheck=0)
    assert found.status == "converged"
    assert found.upper_bound == pytest.approx(by_sab.capacity, rel=1e-4)


def test_what_scip_cannot_take_is_refused(by_scip, profile_file, model_file, monkeypatch):
    with pytest.raises(netcap.InputError, match="too many paths"):
        by_scip("town")
    profile = profile_file('method = "mpec"\n[mpec]\nform = "global"\nscip_options = {gapp = 1}')
    with pytest.raises(netcap.SolverError, match="SCIP refused gapp"):
        by_scip("six-node", profile)
    edit = model_file("""
        def amend_lower(m, case):
            m.link_cost[1].expr += pyo.Expr_if(m.flow[1] >= 50, (m.flow[1] - 50) ** 3, 0)
    """)
    with pytest.raises(netcap.ModelError, match="Expr_if"):
        by_scip("six-node", model=edit)
    monkeypatch.setitem(sys.modules, "pyscipopt", None)
    with pytest.raises(netcap.SolverError, match="pip install pyscipopt"):
        by_scip("six-node")


@pytest.mark.parametrize(("paths", "capacity"), [(None, 400), ("all", 400), ("used", 5)])
def test_scip_finds_the_capacity_in_an_export_of_all_paths(by_scip, tmp_path, paths, capacity):
    from pyscipopt import Model

    model = Model()
    model.hideOutput()
    model.readProblem(str(netcap.export(BRAESS, tmp_path / "mpec.nl", "mpec", paths=paths)))
    model.optimize()
    assert 1 + model.getObjVal() == pytest.approx(capacity, rel=1e-4)


def test_an_export_with_too_many_paths_says_so(caplog):
    with pytest.raises(netcap.InputError, match="too many to list"):
        netcap.pyomo_model("town", "mpec", paths="all")
    netcap.pyomo_model("town", "mpec")
    assert "only those in use" in caplog.text

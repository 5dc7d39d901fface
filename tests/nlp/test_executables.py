"""The route to an `ipopt` program. NETCAP_TEST_IPOPT names a real one to try as well."""

import os
import shlex
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest

import netcap_pyomo as netcap
from netcap_pyomo.nlp.backends import open_backend
from netcap_pyomo.nlp.problem import Problem, warm_start
from netcap_pyomo.nlp.program import Program


def script(path, text):
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)
    return str(path)


@pytest.fixture
def strict(pounce, tmp_path):
    command = [sys.executable, "-IS", str(Path(__file__).with_name("strict_ipopt.py")), pounce]
    return script(tmp_path / "ipopt", f'exec {shlex.join(command)} "$@"')


@pytest.fixture(params=["strict", *filter(None, [os.environ.get("NETCAP_TEST_IPOPT")])])
def ipopt(request):
    return request.getfixturevalue("strict") if request.param == "strict" else request.param


def solve(executable, options=None, solver="ipopt", warm=False, stop=bool):
    """min x⁴ + 2y² with x + y = 2, which is at (1, 1) with the dual −4."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=5.0, bounds=(0, None)), pyo.Var(initialize=0.3)
    m.objective = pyo.Objective(expr=m.x**4 + 2 * m.y**2)
    m.total = pyo.Constraint(expr=m.x + m.y == 2)
    problem = Problem.of(Program(m), np.array([-4.0]) if warm else None)
    backend = open_backend("pyomo", solver, executable, options or {})
    return backend.solve(problem, warm_start() if warm else {}, stop)


def assert_optimal(solution, outcome="solved"):
    assert solution.outcome == outcome
    assert [*solution.values, *solution.duals] == pytest.approx([1, 1, -4], abs=1e-6)


def test_a_warm_start_is_taken(ipopt):
    assert_optimal(solve(ipopt, warm=True))


def test_the_mpec_converges(ipopt, profile_file):
    profile = profile_file(f"method = 'mpec'\n[nlp]\nbackend = 'pyomo'\nexecutable = '{ipopt}'")
    result = netcap.solve("six-node", solver=profile)
    assert (result.status, result.notices) == ("converged", [])
    assert result.capacity == pytest.approx(206.5516, abs=1e-4)
    assert result.bottlenecks.gain[:3].tolist() == pytest.approx([1.572, -0.325, -0.407], abs=1e-3)


def test_sab_makes_no_cold_retries(ipopt, profile_file):
    profile = profile_file(
        "lower.newton_first = false\nsab.escapes = 0\n"
        f"[nlp]\nbackend = 'pyomo'\nexecutable = '{ipopt}'"
    )
    result = netcap.solve("six-node", solver=profile, recheck=0)
    assert result.capacity == pytest.approx(206.5516, abs=1e-4)
    assert "cold_retries" not in result.work
    assert 0 < result.work["nlp_solves"] <= result.work["lower_level_solves"]


def test_cold_retries_are_counted(strict, profile_file, tmp_path):
    never_warm = "grep -qs warm_start *.opt && limit=max_iter=0"
    path = script(tmp_path / "cold", f'{never_warm}\nexec {strict} "$@" $limit')
    profile = profile_file(
        "lower.newton_first = false\nsab.escapes = 0\n"
        f"[nlp]\nbackend = 'pyomo'\nexecutable = '{path}'"
    )
    assert netcap.solve("six-node", solver=profile, recheck=0).work["cold_retries"] > 0


@pytest.mark.parametrize("option", [{"max_itter": 3}, {"mu_strategy": "max_itter"}])
def test_a_rejected_option_is_an_error_in_the_programs_words(ipopt, option):
    with pytest.raises(netcap.SolverError, match=r"(?s)wrote.*max_itter.*\[nlp.options\]") as error:
        solve(ipopt, option, warm=True)
    assert type(error.value).__name__ == "SolverSetupError"


@pytest.mark.parametrize(
    "options",
    [{"max_iter": 1}, {"maxit": 1}, {"OF_max_iter": 1, "halt_on_ampl_error": "yes"}],
)
def test_options_may_be_spelt_as_for_pyomo(ipopt, options):
    solution = solve(ipopt, options)
    assert (solution.outcome, solution.iterations) == ("limit", 1)


@pytest.mark.parametrize("name", ["ipopt.opt", "my own.opt"])
def test_the_users_files_are_in_the_working_folder(ipopt, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path(name).write_text("# short\nmax_iter 1  # very\noutput_file steps.log\n")
    options = {} if name == "ipopt.opt" else {"option_file_name": name}
    assert solve(ipopt, options, warm=True).outcome == "limit"
    assert Path("steps.log").exists()


def test_a_bad_options_file_is_named(strict, tmp_path):
    options = {"option_file_name": str(tmp_path / "mine.opt")}
    with pytest.raises(netcap.SolverError, match=r"Cannot read .*mine\.opt"):
        solve(strict, options)
    (tmp_path / "mine.opt").write_text("max_iter\n")
    with pytest.raises(netcap.SolverError, match=r"mine\.opt has no value"):
        solve(strict, options)


def test_the_temporary_folder_may_have_any_name(ipopt, tmp_path, monkeypatch):
    (folder := tmp_path / "Zoë van Dijk").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    assert solve(ipopt, {"max_iter": 1}).outcome == "limit"


@pytest.mark.parametrize(
    ("ending", "outcome"),
    [
        ("1:Solved To Acceptable Level.", "stalled"),
        ("2:Feasible point for square problem found.", "solved"),
        ("200:Converged to a point of local infeasibility.", "infeasible"),
        ("401:Maximum CPU time exceeded.", "limit"),
        ("500:Search Direction is becoming Too Small.", "stalled"),
        ("501:Restoration Failed!", "stalled"),
        ("502:Error in step computation (regularization becomes too large?)!", "stalled"),
    ],
)
def test_codes_mean_what_they_do_in_process_and_keep_the_point(
    strict, ending, outcome, monkeypatch
):
    monkeypatch.setenv("STRICT_ENDING", ending)
    assert_optimal(solve(strict), outcome)


def test_an_acceptable_point_is_not_solved(ipopt):
    assert solve(ipopt, {"tol": 1e-30, "acceptable_iter": 1}).outcome == "stalled"


def test_code_502_is_a_failure_when_it_stands_for_another_ending(strict, monkeypatch):
    monkeypatch.setenv("STRICT_ENDING", "502:Invalid number in NLP function detected.")
    with pytest.raises(netcap.SolverError, match="Invalid number in NLP function"):
        solve(strict)


def test_a_crash_on_one_problem_is_a_failure_in_the_programs_words(strict, tmp_path):
    once = tmp_path / "crashed"
    crash = f'[ "$1" = -v -o -e {once} ] || {{ touch {once}; echo "MUMPS: no memory"; exit 9; }}'
    solution = solve(script(tmp_path / "crashing", f'{crash}\nexec {strict} "$@"'))
    assert solution.outcome == "failed"
    assert solution.message == "it ended with code 9, and wrote:\nMUMPS: no memory"


@pytest.mark.parametrize("solver", ["ipopt", "bonmin"])
def test_a_missing_library_is_named(tmp_path, solver):
    words = "error while loading shared libraries: libgfortran.so.5"
    broken = script(tmp_path / "broken", f'echo "{words}" >&2; exit 127')
    with pytest.raises(netcap.SolverError, match=f"(?s)does not run.*{words}"):
        open_backend("pyomo", solver, broken, {})


def test_print_level_shows_the_log(ipopt, capfd):
    assert solve(ipopt, {"print_level": 0}).iterations > 0
    assert capfd.readouterr().out == ""
    solve(ipopt, {"print_level": 5})
    assert "Number of Iterations" in capfd.readouterr().out


def test_a_stop_ends_the_program(tmp_path):
    slow, started = script(tmp_path / "slow", '[ "$1" = -v ] || exec sleep 20'), time.monotonic()
    assert solve(slow, stop=lambda: True).outcome == "limit"
    assert time.monotonic() - started < 20


def test_ipopt_v2_gives_its_duals(ipopt):
    assert_optimal(solve(ipopt, solver="ipopt_v2"))


def test_another_solver_runs_through_pyomo(pounce):
    assert_optimal(solve(pounce, solver="bonmin"))
    with pytest.raises(netcap.SolverError, match="not a valid option"):
        solve(pounce, {"max_itter": 3}, solver="bonmin")


def test_another_solver_without_duals_is_refused(pounce, tmp_path):
    zero = "awk '/^Options/ {n = NR} n && NR == n + 9 {$0 = 0} 1' $sol > $sol.new; mv $sol.new $sol"
    text = f'{pounce} "$@"; [ "$1" = -v ] && exit; sol=${{1%.nl}}.sol; {zero}'
    with pytest.raises(netcap.SolverError, match=r"not \[1, 1, -2\]"):
        open_backend("pyomo", "bonmin", script(tmp_path / "primal", text), {})


@pytest.mark.parametrize(
    ("name", "hint", "wrong"),
    [("pounce", "pip install pounce-solver", "idaes get"), ("ipopt", "idaes get", "pounce")],
)
def test_a_missing_program_has_its_own_hint(name, hint, wrong, tmp_path, monkeypatch):
    for variable in ("PATH", "HOME", "IDAES_DATA"):
        monkeypatch.setenv(variable, str(tmp_path))
    monkeypatch.setattr(sys, "executable", str(tmp_path / "python"))
    with pytest.raises(netcap.SolverError, match=hint) as error:
        open_backend("pyomo", "ipopt", name, {})
    assert wrong not in str(error.value)

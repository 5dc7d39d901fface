import sys

import pytest

import netcap_pyomo as netcap
from netcap_pyomo.studies import solver_comparison


def test_a_missing_or_failing_solver_is_a_row(profile_file):
    missing = profile_file('[nlp]\nbackend = "pyomo"\nexecutable = "no-such-ipopt"', "missing.toml")
    failing = profile_file("[nlp.options]\nmax_iter = 0", "failing.toml")
    table = netcap.compare(
        "six-node", [missing, failing, "sab-ipopt", "mpec-ipopt"], repeats=2
    ).comparison
    assert table.feasible.tolist() == [False, False, True, True] * 2
    assert table.capacity.dropna().tolist() == pytest.approx([206.5516] * 4, abs=0.01)
    assert "no-such-ipopt" in table.error[0]
    assert table.seconds_mpec[3] > 0 == table.seconds_mpec[2]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="the stand-in solver is a shell script")
def test_a_solver_that_hangs_is_ended(profile_file, tmp_path, monkeypatch):
    script = tmp_path / "sleepy"
    script.write_text('#!/bin/sh\nif [ "$1" = -v ]; then echo "Sleepy 1.0"; else sleep 600; fi\n')
    script.chmod(0o755)
    hanging = profile_file('[nlp]\nbackend = "pyomo"\nexecutable = "sleepy"')
    monkeypatch.setattr(solver_comparison, "_GRACE_SECONDS", 10.0)
    table = netcap.compare("six-node", [hanging, "sab-ipopt"], time_limit=4).comparison
    assert table.status[0] == "timed out"
    assert table.feasible.tolist() == [False, True]

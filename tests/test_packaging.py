"""The package as users get it: from the README's commands, from a wheel, and from a git URL."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[1]
PIP = [sys.executable, "-m", "pip", "--quiet"]
ALONE = ["--no-deps", "--no-build-isolation"]
EVERY_COMMAND = """
examples
solve town --out result
report result
init mine
assign mine --solver mine/solvers/sab-ipopt.toml --model equity
reserve mine
validate six-node
optimize six-node --extra-spaces 5
export mine
compare six-node --solver sab-evans
scenarios paper-models
doctor
"""


def call(command, folder, **env):
    done = subprocess.run(command, cwd=folder, env=os.environ | env, capture_output=True, text=True)
    assert done.returncode == 0, f"{command}\n{done.stdout}\n{done.stderr}"
    return done.stdout


@pytest.fixture
def checkout(tmp_path, require):
    require(shutil.which("git") and (ROOT / ".git").exists(), "this is not a git checkout")
    copy = tmp_path / "checkout"
    for name in call(
        ["git", "ls-files", "--cached", "--others", "--exclude-standard"], ROOT
    ).splitlines():
        if (ROOT / name).is_file():
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, copy / name)
    return copy


def installed(source, tmp_path):
    """Runs netcap from an installed copy, in a folder away from any checkout."""
    site, elsewhere = tmp_path / "site", tmp_path / "elsewhere"
    elsewhere.mkdir()
    call([*PIP, "install", *ALONE, "--target", site, source], elsewhere)
    assert sorted(path.name for path in site.iterdir() if path.suffix != ".dist-info") == [
        "bin",
        "netcap_pyomo",
    ]
    where = [sys.executable, "-c", "from netcap_pyomo.resources import MODELS; print(MODELS)"]
    assert call(where, elsewhere, PYTHONPATH=str(site)).startswith(str(site))
    return lambda line: call(
        [sys.executable, site / "bin" / "netcap", *line.split()], elsewhere, PYTHONPATH=str(site)
    )


def test_every_command_works_from_a_wheel(checkout, tmp_path):
    call([*PIP, "wheel", *ALONE, "--wheel-dir", tmp_path, "."], checkout)
    netcap = installed(next(tmp_path.glob("*.whl")), tmp_path)
    shutil.rmtree(checkout)
    for line in EVERY_COMMAND.strip().splitlines():
        assert netcap(line)


def test_it_installs_from_a_git_url(checkout, tmp_path):
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
    for arguments in (["init"], ["add", "."], [*identity, "commit", "-m", "All"]):
        call(["git", *arguments], checkout)
    assert "206." in installed(f"git+{checkout.as_uri()}", tmp_path)("solve six-node")


def test_the_readme_sets_up_from_nothing(checkout, require):
    """`make test` is what runs this."""
    require(os.environ.get("NETCAP_TEST_ALL"), "it downloads every dependency; set NETCAP_TEST_ALL")
    for block in re.findall(
        r"```console\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL
    ):
        script = re.sub(r"make test.*", "", block)
        assert "a capacity of 21," in call(
            ["bash", "-ec", script], checkout, VENV=".venv", MAKEFLAGS=""
        )

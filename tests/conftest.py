import os
import shutil
import subprocess
import sys
from importlib.metadata import files
from importlib.util import find_spec
from pathlib import Path
from textwrap import dedent

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

SHARED = Path(__file__).resolve().parents[2] / "shared"
if SHARED.is_dir():
    os.environ.setdefault("NETCAP_DATA", str(SHARED / "networks"))


@pytest.fixture(scope="session")
def require():
    """Skip a test that lacks something optional, with the reason. CI may lack nothing."""

    def check(present, reason):
        if not present:
            (pytest.fail if os.environ.get("NETCAP_TEST_ALL") else pytest.skip)(reason)

    return check


@pytest.fixture(scope="session")
def shared(require):
    """The folder of public networks and reference cases beside the checkout."""
    require(SHARED.is_dir(), "the public data is not in ../shared")
    return SHARED


@pytest.fixture
def model_file(tmp_path):
    """Write a model file, with Pyomo imported on its first line."""

    def write(text, name="edit.py"):
        path = tmp_path / name
        path.write_text("import pyomo.environ as pyo\n" + dedent(text).lstrip("\n"), "utf-8")
        return path

    return write


@pytest.fixture
def profile_file(tmp_path):
    def write(text, name="custom.toml"):
        path = tmp_path / name
        path.write_text(dedent(text), "utf-8")
        return path

    return write


@pytest.fixture(scope="session")
def optional_route(require):
    """The stock profile of that name, if its solver is installed."""

    def check(name):
        if name == "sab-cyipopt":
            require(find_spec("cyipopt"), "cyipopt is not installed")
        if name == "mpec-scip":
            require(find_spec("pyscipopt"), "pyscipopt is not installed")
        if name == "sab-pounce":
            found = shutil.which("pounce") or shutil.which(
                "pounce", path=Path(sys.executable).parent
            )
            require(found, "the pounce executable is not installed")
        return name

    return check


@pytest.fixture(scope="session")
def public_case(shared, tmp_path_factory):
    """A network of ../shared/networks at its full demand."""

    def write(folder, extra=""):
        network, trips = (
            next((shared / "networks" / folder).glob(f"*_{k}.tntp")) for k in ("net", "trips")
        )
        path = tmp_path_factory.mktemp("case") / "case.toml"
        path.write_text(
            f'[network]\npath = "{network.as_posix()}"\n{extra}\n'
            f'[demand]\npath = "{trips.as_posix()}"\n'
        )
        return path

    return write


@pytest.fixture
def pounce(optional_route):
    """The program itself, which starts much sooner than its launcher."""
    optional_route("sab-pounce")
    return next(str(f.locate()) for f in files("pounce-solver") if f.match("pounce/bin/pounce"))


@pytest.fixture
def cluster(tmp_path):
    """The address of a Dask scheduler in an empty folder, its process, and its two workers'."""
    from distributed import Client

    elsewhere, address = tmp_path / "elsewhere", tmp_path / "scheduler.json"
    elsewhere.mkdir()
    dask = [sys.executable, "-m", "dask"]
    common = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    common += ["--scheduler-file", str(address)]
    commands = [[*dask, "scheduler", "--port", "0", *common]]
    commands += [[*dask, "worker", "--nthreads", "1", "--no-nanny", *common]] * 2
    processes = [subprocess.Popen(c, cwd=elsewhere, stderr=subprocess.DEVNULL) for c in commands]
    try:
        with Client(scheduler_file=str(address), timeout=60) as client:
            client.wait_for_workers(2, timeout=60)
            scheduler = client.scheduler.address
        yield scheduler, processes[0], processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()

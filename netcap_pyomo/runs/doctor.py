"""Finds out which solver profiles work on this machine, by solving a small case with each."""

from typing import NamedTuple

from netcap_pyomo.control import Progress
from netcap_pyomo.errors import NetcapError
from netcap_pyomo.nlp.backends import check_duals, open_backend
from netcap_pyomo.profiles import DEFAULT, load_profile, stock_profiles
from netcap_pyomo.runs.network_capacity import solve


class Readiness(NamedTuple):
    """Whether a solver profile works on this machine. `detail` is its answer, or the error."""

    profile: str
    works: bool
    detail: str


def check_profiles(progress: Progress | None = None) -> list[Readiness]:
    """Try every stock solver profile on the six-node example, and report whether each works.

    The default profile comes first.
    """
    checks = []
    for name in dict.fromkeys([DEFAULT, *stock_profiles()]):
        if progress:
            progress(f"trying {name}")
        try:
            profile = load_profile(name)
            if profile.lower.solver == "pyomo":
                check_duals(open_backend(**dict(profile.nlp)))
            sab = profile.sab.model_copy(update={"escapes": 0})
            brief = profile.model_copy(update={"sab": sab, "options": {"generations": 1}})
            result = solve("six-node", solver=brief, recheck=0)
            found = "a method file" if profile.file else f"six-node capacity {result.capacity:.4f}"
            detail = f"{result.lower_level_solver}; {found}"
            checks.append(Readiness(name, True, detail))
        except NetcapError as error:
            checks.append(Readiness(name, False, str(error)))
    return checks

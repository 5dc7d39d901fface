"""Solver profiles: which method, which lower-level solver, which back end, with what options."""

from pathlib import Path
from typing import Any, Literal

from pydantic import Field, PrivateAttr, ValidationError

from netcap_pyomo.case.explain import explain
from netcap_pyomo.errors import InputError, SolverSetupError, did_you_mean
from netcap_pyomo.io import read_toml
from netcap_pyomo.resources import SOLVERS
from netcap_pyomo.scripts.script import Script
from netcap_pyomo.search_settings import SabSettings, Section

DEFAULT = "auto"
METHODS = ("sab", "mpec")
Options = dict[str, bool | int | float | str]


class MethodFile(Script):
    NOUN, HOOKS, MANUAL = "method", ("search",), "docs/methods.md"
    PASSED_ON = (SolverSetupError,)


class LowerSettings(Section):
    solver: Literal["pyomo", "evans", "auto"] = "pyomo"
    gap: float = Field(default=1e-12, gt=0, lt=1)
    newton_first: bool = True
    small_pairs: int = Field(default=600, ge=0)
    small_links: int = Field(default=400, ge=0)
    max_pairs: int = Field(default=12_000, gt=0)
    threads: int = Field(default=0, ge=0)


class NlpSettings(Section):
    backend: Literal["casadi", "cyipopt", "pyomo"] = "casadi"
    solver: str = "ipopt"
    executable: str | None = None
    options: Options = Field(default_factory=dict)


class LpSettings(Section):
    solver: str = "highs"
    options: Options = Field(default_factory=dict)


class MpecSettings(Section):
    form: Literal["scholtes", "smoothed", "penalty", "global"] = "scholtes"
    first_relaxation: float = Field(default=1e-5, gt=0)
    last_relaxation: float = Field(default=1e-8, gt=0)
    max_rounds: int = Field(default=40, gt=0)
    scip_options: Options = Field(default_factory=dict)


class Profile(Section):
    """The keys are explained in docs/solvers.md."""

    format: Literal[1] = 1
    name: str = ""
    description: str = ""
    method: str = "sab"
    lower: LowerSettings = LowerSettings()
    nlp: NlpSettings = NlpSettings()
    lp: LpSettings = LpSettings()
    sab: SabSettings = SabSettings()
    mpec: MpecSettings = MpecSettings()
    options: dict[str, Any] = Field(default_factory=dict)
    _file: MethodFile | None = PrivateAttr(None)

    @property
    def file(self) -> MethodFile | None:
        """The method file, which travels with the profile. `method` is then its name."""
        return self._file if self.method.endswith(".py") else None

    @property
    def is_trust_region_sab(self) -> bool:
        """Whether the method is SAB with a trust region, and not with the paper's fixed step."""
        return self.method == "sab" and self.sab.step == "adaptive"

    def with_trust_region_sab(self) -> "Profile":
        """Return the profile with SAB and its trust region as the method."""
        sab = self.sab.model_copy(update={"step": "adaptive"})
        return self.model_copy(update={"method": "sab", "sab": sab})

    def seeded(self, seed: int) -> "Profile":
        """Return the profile with that seed in its method file's options. 0 changes nothing."""
        options = {**self.options, "seed": seed}
        return self.model_copy(update={"options": options}) if seed and self.file else self

    def with_lower_solver(self, solver: str) -> "Profile":
        """What `auto` comes to. The stock one takes the name of the profile that it equals."""
        stock = {"pyomo": "sab-ipopt", "evans": "sab-evans"}[solver]
        name = stock if self.name == DEFAULT and self.method == "sab" else self.name
        lower = self.lower.model_copy(update={"solver": solver})
        return self.model_copy(update={"name": name, "lower": lower})


def stock_profiles() -> dict[str, Path]:
    return {path.stem: path for path in sorted(SOLVERS.glob("*.toml"))}


def load_profile(solver: str | Path | Profile | None) -> Profile:
    """The profile of a stock name, a profile file or a method file."""
    if isinstance(solver, Profile):
        return solver
    name, stock = str(solver or DEFAULT), stock_profiles()
    path = stock.get(name, Path(name))
    if not path.is_file():
        raise InputError(
            f"There is no solver profile '{name}'.{did_you_mean(name, stock)} "
            f"Give a profile file, a method's .py file, or one of: {', '.join(stock)}."
        )
    is_method = path.suffix == ".py"
    settings = {"method": path.name, "lower": {"solver": "auto"}} if is_method else read_toml(path)
    try:
        profile = _with_method(Profile.model_validate({"name": path.stem, **settings}), path)
    except ValidationError as error:
        raise explain(error, Profile, str(path)) from None
    nlp = profile.nlp
    if nlp.backend != "pyomo" and (nlp.executable or nlp.solver != "ipopt"):
        raise InputError(f'{path}: nlp.solver and nlp.executable need nlp.backend = "pyomo".')
    if nlp.executable and (beside := path.parent / nlp.executable).is_file():
        located = nlp.model_copy(update={"executable": str(beside.resolve())})
        return profile.model_copy(update={"nlp": located})
    return profile


def _with_method(profile: Profile, path: Path) -> Profile:
    """A method file is named by its path from the profile."""
    if profile.method in METHODS:
        if profile.options:
            raise InputError(
                f"{path}: only a method file reads [options]. Did you mean [nlp.options]?"
            )
        return profile
    file = path.parent / profile.method
    if file.suffix != ".py" or not file.is_file():
        raise InputError(
            f"{path}: there is no method '{profile.method}'.{did_you_mean(profile.method, METHODS)}"
            f" Give {', '.join(METHODS)}, or the path of a .py file from the profile's folder."
        )
    named = profile.model_copy(update={"method": file.name})
    named._file = MethodFile.read(file)
    _ = named._file.hooks  # This refuses a file with no `search`, before any work is done.
    return named

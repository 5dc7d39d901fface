"""The study file: a base case, named variations of it, and sweeps."""

from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from netcap_pyomo.case.explain import explain
from netcap_pyomo.errors import InputError, did_you_mean
from netcap_pyomo.examples import STUDIES, study_path
from netcap_pyomo.io import read_toml

_MOST_RUNS = 100_000
Names = Annotated[list[str], BeforeValidator(lambda one: [one] if isinstance(one, str) else one)]


class _Variation(BaseModel):
    """What the study's top level, a scenario and a sweep can all set."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    case: str | None = None
    command: Literal["solve", "reserve", "optimize"] | None = None
    set: dict[str, Any] = {}
    model: Names = []
    solver: str | None = None
    starts: int | None = Field(None, ge=1)
    seed: int | None = Field(None, ge=0)
    time_limit: float | None = Field(None, ge=0)
    price_range: tuple[float, float] | None = None
    extra_spaces: float | None = None
    zones: list[int | str] | None = None


class Scenario(_Variation):
    name: str = Field(min_length=1)
    note: str = ""


class Sweep(_Variation):
    name: str = ""
    vary: dict[str, Any] = Field(min_length=1)


class StudyFile(_Variation):
    format: Literal[1] = 1
    name: str = ""
    baseline: Literal["own", "first"] = "own"
    """Whose fixed trips are "today", for the limits that are measured from it."""
    scenario: list[Scenario] = []
    sweep: list[Sweep] = []


@dataclass(frozen=True)
class Plan:
    """One run. `overrides` are laid over the case in order."""

    name: str
    settings: _Variation
    overrides: tuple[dict[str, Any], ...]
    labels: dict[str, Any]
    """Extra columns of its row in the comparison."""
    shares_baseline: bool


def read_study(source: str | Path) -> tuple[str, Path, list[Plan]]:
    """The study's name, its file and its runs."""
    path = study_path(str(source)) if str(source) in STUDIES else Path(source)
    if not path.is_file():
        raise InputError(
            f"There is no study '{source}'.{did_you_mean(str(source), STUDIES)} "
            f"Give a study file, or one of: {', '.join(STUDIES)}."
        )
    try:
        study = StudyFile.model_validate(read_toml(path))
    except ValidationError as error:
        raise explain(error, StudyFile, str(path)) from None
    plans = [
        _plan(study, one, one.name, {}, {"note": one.note} if one.note else {})
        for one in study.scenario
    ]
    for sweep in study.sweep:
        axes = _axes(sweep.vary, path)
        for values in product(*axes.values()):
            point = dict(zip(axes, values, strict=True))
            name = ", ".join(f"{key}={value}" for key, value in point.items())
            name = f"{sweep.name}: {name}" if sweep.name else name
            plans.append(
                _plan(study, sweep, name, point, {"sweep": sweep.name or ", ".join(axes), **point})
            )
            if len(plans) > _MOST_RUNS:
                raise InputError(f"{path} has over {_MOST_RUNS:,} runs. Sweep fewer values.")
    _check(plans, path)
    return study.name or path.stem, path, plans


def _plan(
    study: StudyFile, own: _Variation, name: str, point: dict[str, Any], labels: dict[str, Any]
) -> Plan:
    shared = _Variation.model_fields.keys()
    merged = {key: getattr(own if key in own.model_fields_set else study, key) for key in shared}
    merged["model"] = [*study.model, *own.model]
    return Plan(
        name, _Variation(**merged), (study.set, own.set, point), labels, study.baseline == "first"
    )


def _axes(vary: dict[str, Any], path: Path, above: str = "") -> dict[str, list[Any]]:
    """TOML reads an unquoted dotted key as nested tables."""
    axes: dict[str, list[Any]] = {}
    for key, values in vary.items():
        if isinstance(values, dict):
            axes |= _axes(values, path, f"{above}{key}.")
        elif isinstance(values, list) and values:
            axes[above + key] = values
        else:
            raise InputError(
                f"{path}: sweep.vary.{above}{key} must be a list of values, such as [1, 2]."
            )
    return axes


def _check(plans: list[Plan], path: Path) -> None:
    if not plans:
        raise InputError(f"{path} has no runs. Add a [[scenario]] or a [[sweep]].")
    seen = set()
    for plan in plans:
        settings = plan.settings
        if plan.name in seen:
            raise InputError(f"{path}: two runs are named '{plan.name}'. Rename one.")
        seen.add(plan.name)
        if settings.case is None:
            raise InputError(f"{path}: '{plan.name}' has no case. Add `case = ...` at the top.")
        has_policy = settings.price_range or settings.extra_spaces is not None or settings.zones
        if has_policy and settings.command != "optimize":
            raise InputError(
                f"{path}: '{plan.name}' sets a policy, so it needs command = \"optimize\"."
            )

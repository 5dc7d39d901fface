"""Loads the stock and the user's model files, and decides which defines each part of the model.

A model file defines hooks, which are functions with agreed names. A replacement hook, such as
`lower_level`, builds a model, and the last file that defines it wins. An amendment hook, such as
`amend_lower`, changes a model, and runs for every file that defines it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any, ClassVar

from netcap_pyomo.case import Case
from netcap_pyomo.errors import ModelError, did_you_mean
from netcap_pyomo.resources import MODELS, VARIANTS
from netcap_pyomo.scripts.script import Script

REPLACEMENTS = ("lower_level", "upper_level", "linear_program", "single_level", "relaxation")
AMENDMENTS = ("amend_lower", "amend_upper")
_NO_BRANCHES = (
    "Python's if, max and min cannot look at a variable. In a cost, write max(0, y) as "
    "(y + abs(y)) / 2, or use pyo.Expr_if(y >= 0, y, 0). Elsewhere, write the smooth "
    "(y + sqrt(y**2 + 1e-4)) / 2, or the epigraph: a new variable z with z >= y and z >= 0."
)
_BY_CLASS = (
    "\nThis case has classes. So a pair is (i, j, k), a production balance is (i, k), and "
    "dispersion, value_of_time and the weights go by class k."
)
_STOCK = ("ctdta.py", "capacity_lp.py", "mpec.py", "relaxation.py")

Model = str | Path | ModuleType | Callable[..., Any]
ModelSource = Model | Sequence[Model] | None
"""Files, names of bundled variants, modules or functions, in the order in which they apply."""


class ModelFile(Script):
    """A Python file, module or function that builds or amends a part of the Pyomo model."""

    NOUN = "model"
    HOOKS = REPLACEMENTS + AMENDMENTS
    MANUAL = "docs/editing-models.md"
    HINTS: ClassVar = {"Cannot convert non-constant Pyomo": _NO_BRANCHES}


@dataclass(frozen=True)
class Formulation:
    """The model files of a run: the `stock` ones, and then the user's `edits`, in order."""

    stock: tuple[ModelFile, ...]
    edits: tuple[ModelFile, ...]

    @property
    def files(self) -> tuple[ModelFile, ...]:
        """All model files, in the order in which they apply."""
        return self.stock + self.edits

    @property
    def lower_files(self) -> list[ModelFile]:
        """The file that builds the lower level, and then those that amend it."""
        return [self.defining("lower_level")[-1], *self.defining("amend_lower")]

    @property
    def effective_edits(self) -> list[ModelFile]:
        """The user's model files that have an effect: all but those that later files override."""
        winners = {self.defining(hook)[-1] for hook in REPLACEMENTS}
        return [file for file in self.edits if file in winners or file.hooks & set(AMENDMENTS)]

    def edited(self, hook: str) -> list[ModelFile]:
        """Return the user's files that define the function `hook`, less copies of stock files."""
        files = [file for file in self.edits if hook in file.hooks]
        return [file for file in files if all(file.code != stock.code for stock in self.stock)]

    def replaced(self, hook: str) -> ModelFile | None:
        """Return the stock file for the function `hook` if a user's edited file overrides it.

        Returns None if the stock function, or an exact copy of its file, is the one in use.
        """
        files = self.defining(hook)
        return files[0] if files[-1] in self.edited(hook) else None

    def defining(self, hook: str) -> list[ModelFile]:
        """Return the model files that define the function `hook`, in order of application."""
        return [file for file in self.files if hook in file.hooks]

    def replacement(self, hook: str) -> Callable[..., Any]:
        """Return the model-building function named `hook`, from the last file that defines it."""
        file = self.defining(hook)[-1]
        return lambda *arguments: file.call(hook, *arguments)

    def outdated(self, hook: str, what: str) -> ModelError:
        """Return the error for a user's old copy of a stock model file that lacks a newer feature.

        The copy is the last file that defines the function `hook`, and `what` names the feature.
        """
        stock, *_, copy = self.defining(hook)
        return ModelError(
            f"{copy.path} knows nothing of {what}. Take it out of model.files, or carry your edits "
            f"over to the models/{stock.path.name} that `netcap init` writes into a new folder."
        )

    def amend(self, hook: str, model: Any, case: Case, lenient: bool = False) -> None:
        """Change a Pyomo model in place by calling the function `hook` of every file that has it.

        `hook` is "amend_lower" or "amend_upper". One that fails raises ModelError, or is passed
        over if `lenient`. One that returns another model is always refused.
        """
        for file in self.defining(hook):
            try:
                returned = file.call(hook, model, case)
            except ModelError as error:
                if lenient:
                    continue
                may_be_bad_index = isinstance(error.__cause__, KeyError | TypeError | ValueError)
                hint = _BY_CLASS if may_be_bad_index and case.classes else ""
                raise ModelError(f"{error}{hint}") from error
            if returned is not None and returned is not model:
                raise ModelError(
                    f"{file.path}: what {hook} returns would be ignored. Change `m` in place."
                )


def load_formulation(case: Case, model: ModelSource = None) -> Formulation:
    """Load a run's model files: the stock ones, then those that the case names, then `model`.

    A file that is named twice counts once. Raises ModelError if two of the case's files, or two of
    `model`, define the same model-building function.
    """
    is_one = isinstance(model, str | Path | ModuleType) or callable(model)
    given: list[Any] = [model] if is_one else list(model or ())  # type: ignore[arg-type]
    stock = tuple(ModelFile.read(MODELS / name) for name in _STOCK)
    edits: dict[tuple[Any, ...], ModelFile] = {}
    for names in (case.model_files, given):
        files = {(f.path, f.source, f.functions): f for f in map(_model_file, names)}
        for hook in REPLACEMENTS:
            rivals = [str(file.path) for file in files.values() if hook in file.hooks]
            if len(rivals) > 1:
                raise ModelError(f"{' and '.join(rivals)} both replace {hook}. Keep one of them.")
        edits |= files
    return Formulation(stock, tuple(edits.values()))


def _model_file(given: Model) -> ModelFile:
    """Load a model file from a path, the name of a bundled variant, a module or a function."""
    if isinstance(given, ModuleType) or callable(given):
        return ModelFile.of(given)
    return ModelFile.read(_locate(Path(given)))


def _locate(name: Path) -> Path:
    """Return the path of the file called `name`, or else of the bundled variant of that name."""
    variants = {path.stem: path for path in sorted(VARIANTS.glob("*.py"))}
    if name.is_file():
        return name.resolve()
    if variant := variants.get(str(name).replace("-", "_")):
        return variant
    raise ModelError(
        f"There is no model file '{name}'.{did_you_mean(name.stem, variants)} "
        f"Give a path, or a bundled variant: {', '.join(variants)}."
    )

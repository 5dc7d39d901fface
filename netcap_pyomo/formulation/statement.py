"""The lower level as the model files state it for one case, read only as far as it is needed."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING

from netcap_pyomo.arrays import Floats
from netcap_pyomo.case import Case
from netcap_pyomo.control import Control
from netcap_pyomo.formulation.cache import Value, model_key, remembered
from netcap_pyomo.formulation.files import Formulation
from netcap_pyomo.formulation.layout import Inputs, Layout
from netcap_pyomo.formulation.separable import Separable
from netcap_pyomo.formulation.structure import PAIR_COST, Structure

if TYPE_CHECKING:
    from netcap_pyomo.formulation.lower import LowerModel


class Statement:
    """Reading a model counts as compiling it. What is in the cache needs no Pyomo at all."""

    def __init__(self, case: Case, formulation: Formulation, control: Control) -> None:
        self.case, self.formulation, self._control = case, formulation, control
        self._live: LowerModel | None = None
        with control.phase("load"):
            self._key = model_key(case, formulation)
            self.structure = self.remember(b"structure", self._read_structure)

    def remember(self, what: bytes, compute: Callable[[], Value]) -> Value:
        """Something that follows from the model alone, and from whatever `what` describes."""
        return remembered(self._key, what, compute)

    @property
    def live(self) -> "LowerModel":
        return self._live or self._build(guarded=False)

    def _build(self, guarded: bool) -> "LowerModel":
        self._control.report("reading the model")
        with self._control.phase("load"):
            from netcap_pyomo.formulation.lower import LowerModel

            self._live = LowerModel(self.formulation, self.case, guarded=guarded)
        return self._live

    def _read_structure(self) -> Structure:
        from netcap_pyomo.formulation.components import building
        from netcap_pyomo.formulation.reading import read_structure

        with building():
            return read_structure(self._build(guarded=True))

    @cached_property
    def separable(self) -> Separable | str:
        """The costs if every term holds one unknown, or else why not."""

        def read() -> Separable | str:
            from netcap_pyomo.formulation.components import building
            from netcap_pyomo.formulation.separation import separate

            with building():
                return separate(self.live, self.structure.inputs)

        with self._control.phase("load"):
            return self.remember(b"costs", read)

    @cached_property
    def responses(self) -> Layout:
        """The entries of `Equilibrium.response`: the rows of a Jacobian."""
        case = self.case
        loads = ("flow", case.network.links), ("arrivals", case.zones.ids)
        return Layout(
            [*loads, ("trips", case.pairs), *self.structure.added, (PAIR_COST, case.pairs)]
        )

    def inputs(
        self, production: Floats | None = None, decisions: Mapping[str, float] = {}
    ) -> Inputs:
        """The model's own values, but for productions by zone and for decisions by name."""
        given = self.structure.inputs
        vector = given.vector.copy()
        for position, name in enumerate(self.structure.input_names if decisions else ()):
            vector[position] = decisions.get(name, vector[position])
        inputs = given.with_vector(vector)
        return (
            inputs
            if production is None
            else inputs.with_values(production=production[given.origins])
        )

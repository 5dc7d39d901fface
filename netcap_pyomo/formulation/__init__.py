"""Model files, the contract between the two levels, and the costs that they state."""

from netcap_pyomo.formulation.files import Formulation, ModelSource, load_formulation
from netcap_pyomo.formulation.records import Route, Tangent

__all__ = ["Formulation", "ModelSource", "Route", "Tangent", "load_formulation"]

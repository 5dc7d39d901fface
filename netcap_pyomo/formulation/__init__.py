"""Turns the Pyomo model files into what the solvers need: flow equations, costs and limits."""

from netcap_pyomo.formulation.files import Formulation, ModelSource, load_formulation
from netcap_pyomo.formulation.records import Route, Tangent

__all__ = ["Formulation", "ModelSource", "Route", "Tangent", "load_formulation"]

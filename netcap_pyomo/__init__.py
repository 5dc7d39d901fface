"""How many trips can a city's roads and parking carry? docs/python-api.md describes these names.

They are the whole public API. Each is imported on first use, so `import netcap_pyomo` is quick.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from netcap_pyomo.resources import VERSION

__version__ = VERSION

_HOMES = {
    "case": ("Case", "Label"),
    "io": ("load_case", "build_case", "case_from_graph"),
    "errors": (
        *("NetcapError", "InputError", "ModelError", "SolverError"),
        *("OverloadedError", "UnboundedError", "StoppedError"),
    ),
    "formulation": ("Route", "Tangent"),
    "formulation.modes": ("trips_by_any_mode",),
    "capacity.bound.region": ("Region",),
    "nlp.components": ("fixed_variable", "add_beside"),
    "nlp.integrals": ("integral",),
    "results": ("Result", "load_result"),
    "runs.assignment": ("assign",),
    "runs.jacobian_tables": ("jacobians",),
    "runs.network_capacity": ("solve",),
    "runs.open_bilevel": ("bilevel",),
    "capacity.public": ("Problem", "Point"),
    "runs.certification": ("certify",),
    "runs.reserve_capacity": ("reserve",),
    "runs.live": ("pyomo_model", "export"),
    "studies.validation": ("validate",),
    "studies.solver_comparison": ("compare",),
    "studies.scenario_runs": ("scenarios",),
    "studies.optimization": ("optimize",),
    "report": ("save_result", "write_report", "figures", "links_geojson"),
}
__all__ = [name for names in _HOMES.values() for name in names]

if TYPE_CHECKING:
    from netcap_pyomo.capacity.bound.region import Region as Region
    from netcap_pyomo.capacity.public import Point as Point
    from netcap_pyomo.capacity.public import Problem as Problem
    from netcap_pyomo.case import Case as Case
    from netcap_pyomo.case import Label as Label
    from netcap_pyomo.errors import InputError as InputError
    from netcap_pyomo.errors import ModelError as ModelError
    from netcap_pyomo.errors import NetcapError as NetcapError
    from netcap_pyomo.errors import OverloadedError as OverloadedError
    from netcap_pyomo.errors import SolverError as SolverError
    from netcap_pyomo.errors import StoppedError as StoppedError
    from netcap_pyomo.errors import UnboundedError as UnboundedError
    from netcap_pyomo.formulation import Route as Route
    from netcap_pyomo.formulation import Tangent as Tangent
    from netcap_pyomo.formulation.modes import trips_by_any_mode as trips_by_any_mode
    from netcap_pyomo.io import build_case as build_case
    from netcap_pyomo.io import case_from_graph as case_from_graph
    from netcap_pyomo.io import load_case as load_case
    from netcap_pyomo.nlp.components import add_beside as add_beside
    from netcap_pyomo.nlp.components import fixed_variable as fixed_variable
    from netcap_pyomo.nlp.integrals import integral as integral
    from netcap_pyomo.report import figures as figures
    from netcap_pyomo.report import links_geojson as links_geojson
    from netcap_pyomo.report import save_result as save_result
    from netcap_pyomo.report import write_report as write_report
    from netcap_pyomo.results import Result as Result
    from netcap_pyomo.results import load_result as load_result
    from netcap_pyomo.runs.assignment import assign as assign
    from netcap_pyomo.runs.certification import certify as certify
    from netcap_pyomo.runs.jacobian_tables import jacobians as jacobians
    from netcap_pyomo.runs.live import export as export
    from netcap_pyomo.runs.live import pyomo_model as pyomo_model
    from netcap_pyomo.runs.network_capacity import solve as solve
    from netcap_pyomo.runs.open_bilevel import bilevel as bilevel
    from netcap_pyomo.runs.reserve_capacity import reserve as reserve
    from netcap_pyomo.studies.optimization import optimize as optimize
    from netcap_pyomo.studies.scenario_runs import scenarios as scenarios
    from netcap_pyomo.studies.solver_comparison import compare as compare
    from netcap_pyomo.studies.validation import validate as validate
else:
    if "pyomo.environ" in sys.modules:
        import_module(f"{__name__}.nlp.factory").register()

    def __getattr__(name: str) -> Any:
        for home, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"{__name__}.{home}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__

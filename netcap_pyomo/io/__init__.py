"""Makes cases from files, data frames and graphs, and gives a case back as files."""

from netcap_pyomo.io.build import build_case, case_from_graph
from netcap_pyomo.io.load import load_case
from netcap_pyomo.io.tables import read_productions
from netcap_pyomo.io.toml import parse_overrides, read_toml
from netcap_pyomo.io.writing import case_files

__all__ = [
    "build_case",
    "case_files",
    "case_from_graph",
    "load_case",
    "parse_overrides",
    "read_productions",
    "read_toml",
]

"""The one reader of tables, for delimited text and for workbooks."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

from netcap_pyomo.arrays import Floats
from netcap_pyomo.case import Case
from netcap_pyomo.errors import InputError
from netcap_pyomo.io.assembly.columns import DEMAND, LINKS, PRODUCTIONS
from netcap_pyomo.io.assembly.directions import to_link_table
from netcap_pyomo.io.assembly.matrix import to_demand_table
from netcap_pyomo.io.assembly.zones import to_productions
from netcap_pyomo.io.delimited import split_text
from netcap_pyomo.io.frames import productions_table
from netcap_pyomo.io.reading import Reading
from netcap_pyomo.io.xlsx import read_sheet
from netcap_pyomo.tables.header import to_table
from netcap_pyomo.tables.schema import Schema
from netcap_pyomo.tables.table import Table

WORKBOOKS = (".xlsx", ".xlsm")
_log = logging.getLogger("netcap_pyomo")


def read_table(path: Path, schema: Schema, reading: Reading, sheet: str | None = None) -> Table:
    if path.suffix.lower() in WORKBOOKS:
        grid = read_sheet(reading.data(path), str(path), schema, sheet)
    elif sheet is not None:
        raise InputError(f"{path} is not a workbook, so has no sheet '{sheet}'. Remove that key.")
    else:
        grid = split_text(reading.text(path), str(path), schema)
    grid.decimal = reading.decimal
    if schema is DEMAND:
        return to_demand_table(grid, reading.findings)
    if schema is LINKS:
        return to_link_table(grid, reading.findings)
    return to_table(grid, schema, reading.findings)


def read_productions(
    source: Any, case: Case, notice: Callable[[str], None] = _log.warning
) -> Floats:
    """Productions by zone position, from a file, a dict or series by zone, or a data frame.

    A zone that is left out produces nothing. `notice` is told of anything that was assumed.
    """
    files = case.settings.get("files", {})
    reading = Reading(encoding=files.get("encoding"), decimal=files.get("decimal"))
    if isinstance(source, str | Path):
        table = read_table(Path(source), PRODUCTIONS, reading)
    else:
        table = productions_table(source, reading.findings)
    productions = to_productions(table, case)
    for text in reading.findings.notices:
        notice(text)
    return productions

"""Puts a result, its page and its figures in a folder."""

import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from netcap_pyomo.report.gallery import charts
from netcap_pyomo.report.geojson import has_coordinates, links_geojson
from netcap_pyomo.report.page import render_page
from netcap_pyomo.results import Result, load_result
from netcap_pyomo.results.folder import add_files, write_result

PAGE = "report.html"
_log = logging.getLogger(__name__)


def save_result(result: Result, folder: str | Path) -> None:
    """Write the result folder. What cannot be drawn is left out, with a warning."""
    extras: dict[str, str | bytes] = {}
    with _optional("links.geojson"):
        if has_coordinates(result):
            links = json.dumps(links_geojson(result), allow_nan=False, separators=(",", ":"))
            extras["links.geojson"] = links + "\n"
    with _optional(PAGE):
        extras[PAGE] = render_page(result)
    if (command := result.summary["command"]) in ("scenarios", "compare"):
        with _optional("the figures"):
            for name, chart in charts(result).items():
                place = "" if (command, name) == ("compare", "convergence") else "figures/"
                extras[f"{place}{name}.png"] = chart.png()
    write_result(result, Path(folder), extras)


def write_report(folder: str | Path) -> Path:
    """Write report.html from the result in a folder, and return its path."""
    folder = Path(folder)
    add_files(folder, {PAGE: render_page(load_result(folder))})
    return folder / PAGE


@contextmanager
def _optional(what: str) -> Iterator[None]:
    """Hours of solving must not be lost to a drawing."""
    try:
        yield
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        _log.warning("Could not make %s (%s). The tables are saved all the same.", what, cause)

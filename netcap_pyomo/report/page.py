"""A result as one HTML page that needs no other file and no network."""

import base64
import hashlib
from importlib.resources import files

from jinja2 import Environment, PackageLoader, StrictUndefined

from netcap_pyomo.report import palette
from netcap_pyomo.report.formats import number, significant
from netcap_pyomo.report.gallery import charts, few_runs, mapped_runs
from netcap_pyomo.report.map_svg import map_view
from netcap_pyomo.report.page_facts import answer, key_figures, provenance
from netcap_pyomo.report.page_tables import listings
from netcap_pyomo.report.table import Table
from netcap_pyomo.results import Result
from netcap_pyomo.results.headline import headline, worth_enlarging

_KINDS = {
    "assign": "Traffic assignment",
    "solve": "Network capacity",
    "certify": "Network capacity, with a proven bound",
    "reserve": "Reserve capacity",
    "optimize": "Parking policy",
    "validate": "Validation: SAB against the MPEC",
    "scenarios": "Study",
    "compare": "Solver comparison",
}


def render_page(result: Result) -> str:
    templates = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters["number"] = number
    templates.filters["significant"] = significant
    templates.globals["palette"] = palette
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    script = (files(__package__) / "templates" / "map.js").read_text("utf-8")
    command, mapped = result.summary["command"], mapped_runs(result)
    return templates.get_template("page.html").render(
        kind=_KINDS[command],
        command=command,
        summary=result.summary,
        sense=result.summary.get("edited_objective"),
        runs_by_objective=Table.of(result, "comparison").measure != "capacity",
        headline=headline(result.summary),
        key_figures=key_figures(result),
        answer=answer(result),
        worth_enlarging=worth_enlarging(answer(result)),
        maps=[map_view(name, run, len(mapped) == 1) for name, run in mapped.items()],
        charts={name: chart.inline_svg() for name, chart in charts(result, False).items()},
        tables=listings(result),
        runs_not_drawn=len(result.runs) - len(few_runs(result)),
        provenance=provenance(result),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )

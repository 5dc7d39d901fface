"""A matplotlib figure in the report's style, which needs neither pyplot nor a display."""

import io
import re
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from matplotlib import rcsetup, style
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from netcap_pyomo.report.formats import short
from netcap_pyomo.report.palette import FAINT, GREY, INK, MUTED, SERIES

_STYLE = {
    "text.parse_math": False,
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans", "Verdana"],
    "text.color": INK,
    "axes.labelcolor": MUTED,
    "axes.edgecolor": GREY,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "axes.prop_cycle": rcsetup.cycler(color=SERIES),
    "grid.color": FAINT,
    "xtick.color": MUTED,
    "ytick.color": MUTED,
    "lines.markersize": 4,
    "legend.frameon": False,
    "legend.fontsize": 8.5,
    "svg.fonttype": "none",
    "svg.hashsalt": "netcap",
}
_STYLE_LOCK = threading.RLock()
"""Matplotlib's settings belong to the whole process, so one thread at a time may change them."""


@contextmanager
def styled() -> Iterator[None]:
    """Charts are built inside this. The user's own matplotlib settings are left as they were."""
    with _STYLE_LOCK, style.context(["default", _STYLE]):
        yield


class Chart(Figure):
    @classmethod
    def sized(cls, width: float, height: float) -> "Chart":
        return cls(figsize=(width, height), layout="constrained")

    def panels(self, count: int, across: int) -> list[Axes]:
        down = -(-count // across)
        return [self.add_subplot(down, across, k + 1) for k in range(count)]

    def key(self, handles: Sequence[Any], names: Sequence[str], across: int = 4) -> None:
        """Draw a legend under the chart."""
        self.legend(handles, [short(n) for n in names], loc="outside lower center", ncols=across)

    def png(self) -> bytes:
        return self._saved(format="png", dpi=130)

    def inline_svg(self) -> str:
        """Without the prolog, metadata, style sheet and group ids, which would leak into a page."""
        svg = self._saved(format="svg").decode()
        svg = re.sub(r"<(metadata|style)\b.*?</\1>", "", svg[svg.index("<svg") :], flags=re.DOTALL)
        return re.sub(r"\n\s*", " ", re.sub(r'<g id="\w+"', "<g", svg))

    def _repr_png_(self) -> bytes:
        return self.png()

    def _saved(self, **options: Any) -> bytes:
        file = io.BytesIO()
        with styled(), warnings.catch_warnings():
            # A browser draws the letters that matplotlib's font lacks with its own.
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
            self.savefig(file, **options)
        return file.getvalue()


def with_commas(axis: Axis) -> None:
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))


def as_percent(axis: Axis) -> None:
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{100 * value:,.6g}%"))


def name_ticks(axis: Axis, names: Sequence[str], most: int = 40, room: int = 110) -> None:
    """Name at most `most` positions, turning the names if they are over `room` letters in all."""
    at = range(0, len(names), -(-len(names) // most) or 1)
    shown = [short(names[k], 18) for k in at]
    letters = (max(map(len, shown), default=0) + 1) * len(shown)
    crowded = axis is axis.axes.xaxis and letters > room
    axis.set_ticks(at, shown, rotation=90 if crowded else 0)
    axis.set_tick_params(length=0)

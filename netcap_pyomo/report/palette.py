"""Colours that stay apart under colour blindness, and shapes for what colour must not carry."""

import numpy as np

from netcap_pyomo.arrays import Floats

INK, MUTED, FAINT = "#1c2733", "#5b6875", "#e3e8ed"
BLUE, SKY, VERMILION, GREY = "#0072b2", "#8cc4e8", "#d55e00", "#a9b4bf"
SERIES = (BLUE, "#e69f00", "#009e73", "#cc79a7", "#56b4e9", VERMILION, INK, "#999999")
"""The Okabe–Ito colours, with grey in place of yellow."""

OVER = 1 + 1e-4
"""Utilization above this breaks a limit; anything nearer 1 is a solver's tolerance."""
_STEPS = (0.4, 0.6, 0.8, 0.95, OVER)
UTILIZATION = {
    "under 40%": "#c5d0da",
    "40–60%": "#f2c14e",
    "60–80%": "#ee8a3c",
    "80–95%": "#cf4446",
    "95–100%": "#781c6d",
    "over 100%": "#140b34",
}
"""Each class is darker than the last, so the order survives in grey."""

_ARM = np.array([0.3, 0.9 + 0.6j, 0.6 + 0.9j])
"""The corners of one arm of a cross, as complex numbers."""
_STAR = enumerate((1.5, 0.7) * 5)
SHAPES = {
    "binding": ((0, -1.25), (1.25, 0), (0, 1.25), (-1.25, 0)),
    "overloaded": ((0, -1.3), (1.25, 0.9), (-1.25, 0.9)),
    "exempt": ((0, 1.3), (1.25, -0.9), (-1.25, -0.9)),
    "held": ((0, -1.25), (1.1, -0.6), (1.1, 0.6), (0, 1.25), (-1.1, 0.6), (-1.1, -0.6)),
    "full": ((-1, -1), (1, -1), (1, 1), (-1, 1)),
    "turn": tuple((1.25 * np.cos(a), 1.25 * np.sin(a)) for a in np.arange(16) * np.pi / 8),
    "built": tuple((np.sin(k * np.pi / 5) * r, -np.cos(k * np.pi / 5) * r) for k, r in _STAR),
    "banned": tuple((z.real, z.imag) for turn in (1, 1j, -1, -1j) for z in turn * _ARM),
}
MARK_COLOURS = {
    "binding": "#35d0e8",
    "overloaded": "#ffe119",
    "exempt": "#ffffff",
    "held": "#7ae582",
    "full": BLUE,
    "turn": "#ff9bd2",
    "banned": GREY,
    "built": "#009e73",
}
MEANINGS = {
    "binding": "binding link",
    "full": "full car park",
    "turn": "full turn",
    "held": "at a held limit, which is above its capacity",
    "overloaded": "over its limit",
    "exempt": "exempt from its limit",
    "banned": "banned turn",
    "built": "built by a project",
}
LETTERS = {"full": "P", "turn": "T"}


def utilization_colours(utilization: Floats) -> list[str]:
    colours = list(UTILIZATION.values())
    return [colours[k] for k in np.searchsorted(_STEPS, np.nan_to_num(utilization))]


def ink_on(colour: str) -> str:
    """The text colour that can be read on a utilization colour."""
    return "#ffffff" if colour in list(UTILIZATION.values())[3:] else INK

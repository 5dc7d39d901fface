"""The units of length and speed that a GMNS config.csv declares."""

import re
from pathlib import Path

from netcap_pyomo.errors import InputError
from netcap_pyomo.io.reading import Reading
from netcap_pyomo.io.tables import read_table
from netcap_pyomo.tables.findings import quoted
from netcap_pyomo.tables.schema import Schema

_CONFIG = Schema("GMNS config", {"long_length": "", "speed": ""}, required=(), ids=())
_METRES = {
    "mi|miles?": 1609.344,
    "km|kilomet(er|re)s?": 1000.0,
    "m|met(er|re)s?": 1.0,
    "ft|foot|feet": 0.3048,
    "yd|yards?": 0.9144,
}
_MINUTES = {"h|hr|hour": 60.0, "min|minute": 1.0, "s|sec|second": 1 / 60}
_SPEEDS = {"mph": "mi/h", "kph": "km/h", "kmh": "km/h", "kmph": "km/h", "mps": "m/s", "fps": "ft/s"}


def minutes_per_unit(config: Path | None, links: str, reading: Reading) -> float:
    """The factor that turns a length over a speed into minutes."""
    length = speed = ""
    if config is not None:
        table = read_table(config, _CONFIG, reading)
        length, speed = (
            str(next(iter(table.columns.get(n, [])), "")).strip() for n in _CONFIG.columns
        )
    text = _SPEEDS.get(speed.lower(), speed)
    distance, _, period = re.sub(r"(?i)[ _]per[ _]", "/", text).partition("/")
    metres = (
        _size(length, _METRES, f"{config}: long_length is {quoted(length)}") if length else None
    )
    wrong_speed = f"{config}: speed is {quoted(speed)}"
    if speed:
        covered, minutes = (
            _size(distance, _METRES, wrong_speed),
            _size(period, _MINUTES, wrong_speed),
        )
        if metres is not None:
            return minutes * metres / covered
        assumed = f"lengths are assumed to be in {distance}"
    elif metres is None:
        minutes = 60.0
        assumed = "lengths and speeds are assumed to be miles and mph, or km and km/h"
    elif metres >= 1000:
        minutes, assumed = 60.0, f"speeds are assumed to be in {length} per hour"
    else:
        raise InputError(f"{config} gives lengths in {length}, but no unit of speed. Add 'speed'.")
    reading.findings.notice(
        f"{links}: {assumed}, and times are in minutes. "
        "For other units, give long_length and speed in config.csv."
    )
    return minutes


def _size(unit: str, sizes: dict[str, float], complaint: str) -> float:
    for spellings, size in sizes.items():
        if re.fullmatch(spellings, unit.strip(), re.IGNORECASE):
            return size
    raise InputError(
        f"{complaint}, which is not a known unit. "
        "Use mile, km, meter or foot for lengths, and mph, km/h or m/s for speeds."
    )

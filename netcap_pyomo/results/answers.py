"""Tells a result that answers its question from one whose run ended before it found anything."""

from collections.abc import Iterable, Mapping
from typing import Any

_STUDIES = ("scenarios", "compare")
_CUT_SHORT = ("time limit", "interrupted")


def has_answer(summary: Mapping[str, Any], runs: Iterable[Mapping[str, Any]] = ()) -> bool:
    """Whether a result says more than was known before its run, judged from its summary.

    A search that was stopped has an answer if it got beyond its starting point. A study has one if
    it was not stopped and one of its `runs`, given as summaries, has an answer.
    """
    command = summary["command"]
    is_stopped = summary["status"] == "stopped"
    if command in _STUDIES:
        return not is_stopped and any(map(has_answer, runs))
    if not is_stopped:
        return True
    if command == "validate":
        return False
    if command == "reserve":
        return summary["multiplier"] not in (0, 1)
    if command == "certify":
        if summary["upper_bound"] is None and summary["stop_reason"] in _CUT_SHORT:
            return False
        if summary["search_status"] != "stopped":
            return True
    return _has_left_its_start(summary)


def _has_left_its_start(summary: Mapping[str, Any]) -> bool:
    """Whether a stopped capacity search added trips, and took a step or tried a second design."""
    if not summary.get("variable_trips") and not summary.get("edited_objective"):
        return False
    designs_tried = summary.get("design_search", {}).get("tried", 0)
    return summary.get("iterations", 0) > 0 or designs_tried > 1

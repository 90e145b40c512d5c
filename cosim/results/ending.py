"""How a run ended, as its summary tells."""

from typing import Any

NOT_FINISHED = "The run has not finished."
"""The error in the summary that a run writes as it starts."""
NO_TOTALS = "The run was killed, could not write, or still goes on. It has traces, but no totals."


def was_killed(summary: dict[str, Any]) -> bool:
    return summary.get("error") in (NOT_FINISHED, NO_TOTALS)


def has_totals(summary: dict[str, Any]) -> bool:
    """Whether there are totals to tell and overviews to draw."""
    return bool(summary["steps"]) and not was_killed(summary)

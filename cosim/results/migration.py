"""Results of earlier formats, given what later ones added. The folder itself is never changed."""

from typing import Any


def upgraded_summary(summary: dict[str, Any]) -> dict[str, Any]:
    """``format_version`` stays, and tells which files the folder has."""
    if summary["format_version"] == 1:
        summary |= {"phases": 1, "service_is_phase": True}
        for run in (summary["with_control"], summary["without_control"]):
            run["max_unbalance"] = 0.0
            for end in ("min", "max"):
                bus = run[f"v_{end}_bus"]
                run[f"v_{end}_at"] = None if bus is None else str(bus)
    return summary

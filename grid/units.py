"""Units that more than one room converts between."""

MINUTE_S, HOUR_S, DAY_S = 60, 3600, 86_400
VA_PER_MVA = 1e6
ROUNDING_S = 1e-6
"""Times that differ by less are the same."""

"""Why energy is curtailed."""

CAUSES = {
    "curtailed_by_export_limit_mwh": "the export limit",
    "curtailed_by_volt_watt_mwh": "volt-watt",
    "curtailed_by_trips_mwh": "trips",
    "curtailed_by_var_priority_mwh": "var priority",
}
"""The totals that add up to ``curtailed_mwh``, each with its words. A plug-in's limit on p counts
as volt-watt, and the ramp after a trip as that trip."""

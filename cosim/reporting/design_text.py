"""A design in words, for the terminal and for its page."""

from typing import Any

from cosim.reporting import limits_text
from cosim.reporting.words import Units, counted, duration, layout

TITLES = {
    "none": "No control",
    "own": "Your settings",
    "uniform": "Best uniform",
    "designed": "Designed",
    "bound": "Full communication",
}


def headline(summary: dict[str, Any]) -> str:
    s, limits = summary, limits_text.band(summary)
    settles = "settle" if s["verdict"] == "stable" else f"may hunt (the verdict is {s['verdict']})"
    outside_s, time_s = s["time_outside_limits_s"], s["time_s"]
    band = f"keep {limits}"
    if not s["keeps_voltage_limits"]:
        band = f"are outside {limits} for {duration(outside_s)} of {duration(time_s)}"
    elif outside_s:
        why = "which is allowed" if s["allow_outside"] else "at the start, while q rises from 0"
        band += f" for all but {duration(outside_s)}, {why}"
    band = f"{band.removesuffix('.')}. {_loading(s)}".rstrip()
    if s["kept_own_settings"]:
        return f"KEPT: nothing better than your own settings was found. They {settles}, and {band}"
    what = "one setting" if s["uniform"] else "settings"
    return f"DESIGNED: {what} for {counted(s['inverters'], 'inverter')}. They {settles}, and {band}"


def _loading(s: dict[str, Any]) -> str:
    caveat = limits_text.voltages_only(s) if s["keeps_limits"] else ""
    if s["max_loading_percent"] is None:
        return caveat
    own, bare = (
        limits_text.percent(s[f"max_loading{which}_percent"]) for which in ("", "_uncontrolled")
    )
    if not s["time_overloaded_s"]:
        return f"The highest loading is {own}, at {s['max_loading_at']}. {caveat}"
    return (
        f"The loading limit, {s['loading_limit_percent']:g} %, is broken: {s['max_loading_at']} is "
        f"overloaded, at up to {own}, and was at {bare} without control."
    )


def tables(summary: dict[str, Any]) -> list[tuple[str, list[tuple[str, ...]]]]:
    """Each with its title, and a first row of column titles."""
    units, found = Units.for_rating(summary["rating_mva"]), []
    for part, by_name in summary["comparison"].items():
        rows: list[tuple[str, ...]] = [
            ("", "Outside the limits", "Reactive", "Curtailed", "Losses")
        ]
        for name, own in by_name.items():
            title = TITLES[name]
            if (verdict := summary["verdicts"].get(name, "stable")) != "stable":
                title += f" ({verdict})"
            if own:
                energies = (
                    ("reactive_energy_mvarh", "varh"),
                    ("curtailed_mwh", "Wh"),
                    ("losses_mwh", "Wh"),
                )
                cells = (units(own[key], unit) for key, unit in energies)
                rows.append((title, duration(own["time_outside_limits_s"]), *cells))
            elif name != "bound":
                rows.append((title, "the run broke off", "", "", ""))
        length = duration(by_name["designed"]["time_s"])
        seen = (
            "used for the design"
            if part == "fitted"
            else f"not used for it ({summary['unseen_days']})"
        )
        found.append((f"Over the {length} {seen}", rows))
    return found


def remarks(summary: dict[str, Any]) -> list[str]:
    found = [
        "The last row is a bound, estimated on a linear model. The gap to it is the price of "
        "being local. The other rows are co-simulations on the full model, which start with every "
        "q at 0."
    ]
    if summary["unseen_days"] is None:
        found.append(
            "There were no other days to try it on. With a longer profile, some are kept back."
        )
    return found


def design_text(summary: dict[str, Any]) -> str:
    parts: list[Any] = [f"{summary['scenario']}  {headline(summary)}"]
    parts += [f"> {summary['shortfall']}"] if summary["shortfall"] else []
    for title, rows in tables(summary):
        parts += [f"{title}:", rows]
    parts += remarks(summary)
    parts += [f"Warning: {text}" for text in summary["warnings"]]
    return layout(parts + [f"Note: {text}" for text in summary["notes"]])

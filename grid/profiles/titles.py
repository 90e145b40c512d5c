"""What the lines around a profile's table say of its columns: their titles and their units."""

import re
from typing import Any

from grid.sheets.cells import UNIT, Sheet

_FORMAT = re.compile(r"(?i)[ymdhstj]+([-/.: ][ymdhstj]+)+|ts|utc|rn")
"""What a row of units holds under a column of times."""
_IRRADIATION = "ETR", "ETRN", "Infrared", "GHI", "DNI", "DHI"
_EPW = (
    *("Year", "Month", "Day", "Hour ending", "Minute ending", "Flags", "Dry bulb (°C)"),
    *("Dew point (°C)", "Relative humidity (%)", "Pressure (Pa)"),
    *(f"{name} (W/m²)" for name in _IRRADIATION),
)
"""An EnergyPlus weather file has no titles. Its Wh/m² in an hour are a mean in W/m²."""


def find_titles(sheet: Sheet, start: int, kinds: list[str]) -> list[str]:
    """The row over the data, joined with the one over that if it holds units. "" for none."""
    above = [[str(cell) for cell in row] for row in sheet.rows[max(start - 3, 0) : start]]
    if not above:
        return [""] * len(kinds)
    if above[-1][0].upper() == "DATA PERIODS":
        return [_EPW[j] if j < len(_EPW) else f"Field {j + 1}" for j in sheet.positions]
    above[-1][0] = above[-1][0].removeprefix("#").strip() or above[-1][0]
    # A logger may put a row such as "Avg" under the units.
    for k in range(len(above) - 1, 0, -1):
        if _holds_units(above[k], kinds, is_last=k == len(above) - 1):
            pairs = zip(above[k - 1], (unit.strip("[]()-") for unit in above[k]), strict=True)
            return [f"{name} [{unit}]" if unit else name for name, unit in pairs]
    last = above[-1]
    is_heading = sum(kind != "empty" for kind in kinds) > 1 and not any(last[1:]) and " " in last[0]
    return [""] * len(kinds) if is_heading else last


def _holds_units(row: list[str], kinds: list[str], is_last: bool) -> bool:
    known = [bool(UNIT.fullmatch(cell) or _FORMAT.fullmatch(cell)) for cell in row]
    if all(known):
        return is_last or len(row) > 2
    # Where the times have no title, units that we do not know may stand among those that we do.
    is_timed = "time" in kinds and all(known[j] for j, kind in enumerate(kinds) if kind == "time")
    filled = [is_known for is_known, cell in zip(known, row, strict=True) if cell]
    return is_timed and 2 * sum(filled) > len(filled)


def remarks(sheet: Sheet, start: int, stop: int) -> list[str]:
    """The lines of prose around the table."""
    rows: list[list[Any]] = sheet.rows[:start] + sheet.rows[stop:]
    return sheet.comments + [",".join(str(cell) for cell in row if cell != "") for row in rows]


def unit_in_legend(title: str, lines: list[str]) -> str:
    """From a line such as "G(h): Global irradiance (W/m2)" or "# 7. GHI. Irradiation (Wh/m2)"."""
    entry = re.compile(rf"(?:#[ \d]*\.? *)?{re.escape(title)}[:.] .*\(([^()]+)\)")
    return next((found[1] for line in lines if title and (found := entry.fullmatch(line))), "")

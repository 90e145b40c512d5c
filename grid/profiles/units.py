"""What a profile's numbers measure, by their titles and by the keys, and what they come to."""

import math
import re
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from grid.errors import InputError, listing
from grid.profiles.columns import Columns
from grid.profiles.titles import unit_in_legend
from grid.profiles.values import Values
from grid.sheets.cells import plain
from grid.units import HOUR_S

FULL_SUN_MW_PER_M2 = 1e-3
"""The 1000 W/m² at which panels are rated."""
_MEGA = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3}
_UNIT = re.compile(
    r"""
    (?<![^\W_])(?P<rating>\d+(?:[.,]\d+)?\ ?)?
    (?P<unit> (?P<prefix>kilo|mega|[km][ _]?|g?)
      (?: (?P<watt>w|watts?)(?P<hour>[-·* ]?(?:h|hrs?|hours?))?(?:_?(?:ac|dc|el))?
        | (?P<joule>j)(?=\ ?/) | (?<=[km(\[])(?P<other>varh?|vah?) )
      (?: (?P<area>(?:\ ?/\ ?|_per_|[_. ])?m[-^⁻]{0,2}[2²])
        | (?P<per_rating>(?:\ ?/\ ?|_per_)(?P<of>[km]?)wp?) )? )
    (?![^\W_])
    """,
    re.VERBOSE | re.IGNORECASE,
)
_UNIT_COLUMN = re.compile("units?|uom|unit_of_measure(ment)?|einheit|unidade?|unité")
_LARGEST_FACTOR = {"pv": 2.0, "load": 10.0}
_NIGHT_OFFSET = 0.05


@dataclass(frozen=True)
class Unit:
    text: str = field(compare=False)
    mega: float
    """One of it, in MW or MWh."""
    is_energy: bool = False
    per_area: bool = False
    is_active: bool = True
    """Not so for kvar and kVA."""

    def mw(self, interval_s: float) -> float:
        return self.mega * (HOUR_S / interval_s if self.is_energy else 1.0)


def parse_unit(text: str, is_expected: bool = False) -> Unit | None:
    """The last unit of power or energy in a title.

    The kW of "10 kW roof" is none. That of "Inverter 1 kW" is one only if one ``is_expected``.
    """
    found = [
        match
        for match in _UNIT.finditer(text)
        if not match["rating"] or (is_expected and text.endswith(f" {match['unit']}"))
    ]
    if not found or (found[-1]["per_rating"] and not found[-1]["hour"]):
        return None
    match = found[-1]
    mega = 1e-9 if re.match("mW", match["unit"]) else _MEGA[match["prefix"][:1].lower()]
    if match["per_rating"]:
        mega *= _MEGA["k"] / _MEGA[match["of"].lower()]
    return Unit(
        match["unit"],
        mega / HOUR_S if match["joule"] else mega,
        is_energy=bool(match["hour"] or match["joule"]),
        per_area=bool(match["area"] or match["per_rating"]),  # kWh/kWp counts as kWh/m² does
        is_active=not match["other"],
    )


def titled_unit(
    table: Columns, columns: list[int], elements: Collection[str], key: str, is_expected: bool
) -> Unit | None:
    """The unit of these columns: by their titles, by a legend, or by a column of units."""
    beside = [j for j, title in enumerate(table.titles) if _UNIT_COLUMN.fullmatch(plain(title))]
    found: dict[Unit | None, str] = {}
    for j in columns:
        title = "" if table.titles[j] in elements else table.titles[j]
        unit = parse_unit(title, is_expected) or parse_unit(unit_in_legend(title, table.remarks))
        texts = []
        if unit is None and beside:
            nearest = min(beside, key=lambda other: abs(other - j - 0.1))
            texts = [text for block in table.texts(nearest) for text in block.unique().to_pylist()]
        for each in [parse_unit(text) for text in texts if text] or [unit]:
            found.setdefault(each, f"{each.text if each else 'none'} for {table.label(j)}")
    if len(units := [unit for unit in found if unit]) > 1:
        raise InputError(
            f"{table.name} mixes units: {listing(found.values())}. Bring them to one, with one "
            f"row for each time, or choose in {key}.column."
        )
    if units and None in found:
        table.notes.append(
            f"{table.name}: columns without a unit are taken in {units[0].text} too."
        )
    return next(iter(units), None)


def convert(
    values: Values,
    lengths_s: np.ndarray,
    interval_s: float,
    titled: Unit | None,
    kind: str,
    options: Any,
    is_register: bool,
) -> bool:
    """Turn the numbers into factors, or into MW. Returns whether it is MW."""
    numbers, key, scale = values.numbers, values.key, options.scale
    unit = _settle(values, titled, interval_s, kind, options)
    is_energy = bool(unit and unit.is_energy)
    if is_energy and math.isinf(interval_s):
        raise InputError(f"{values.title()} is an energy, over no known time. Set {key}.step_s.")
    if is_energy or is_register or (scale == "peak" and titled and titled.is_energy):
        numbers /= lengths_s[:, None]  # as if every interval were the usual one
        numbers *= interval_s
    if scale == "peak":
        peak = np.maximum(np.nanmax(numbers, axis=0), -np.nanmin(numbers, axis=0))
        scale = 1 / np.where(peak > 0, peak, 1)
    numbers *= 1.0 if scale is None else scale
    in_mw = unit is not None and not unit.per_area
    if unit:
        numbers *= unit.mw(interval_s) / (1.0 if in_mw else FULL_SUN_MW_PER_M2)
        if is_energy or options.unit is None:
            over = f" in each interval of {interval_s:g} s" * is_energy
            meaning = "each element's own" if in_mw else "with 1000 W/m² as a factor of 1"
            values.table.notes.append(
                f"{values.title()} is read as {unit.text}{over}, {meaning} ({key}.unit)."
            )
    elif titled and titled.is_energy and options.scale != "peak":
        values.table.notes.append(
            f"{values.title()} is in {titled.text}; times {key}.scale, it is taken as a factor."
        )
    _check_range(values, in_mw, kind, options.scale is not None)
    return in_mw


def _settle(
    values: Values, titled: Unit | None, interval_s: float, kind: str, options: Any
) -> Unit | None:
    """The unit of the numbers times the scale, or None for factors."""
    keyed, key, scale = parse_unit(options.unit or ""), values.key, options.scale
    if keyed is None and scale not in (None, -1):
        return None
    title = values.table.titles[values.columns[0]]
    if titled is None:
        if not (options.unit or scale) and re.search(r"\d [km]?wh?\b", title, re.I):
            raise InputError(f"{values.title()} may be titled as a power. {_remedy(key)}")
        return keyed
    is_ours = titled.is_active and not (titled.per_area and (keyed or kind == "load"))
    if options.unit is None and is_ours:
        # A legend outlives the division of its column by 1000.
        is_small = np.nanmax(np.abs(values.numbers)) <= _LARGEST_FACTOR[kind]
        if titled.per_area and not titled.is_energy and is_small and titled.text not in title:
            values.table.notes.append(
                f"{values.title()} is taken as factors, being so small. If it is in "
                f"{titled.text}, as the file says elsewhere, set {key}.scale."
            )
            return None
        return titled
    if keyed and (scale == "peak" or (scale is not None and not is_ours)):
        return keyed
    if keyed and is_ours:
        agrees = titled.mega == keyed.mega and titled.is_energy >= keyed.is_energy
        conversion = titled.mw(interval_s) / keyed.mw(interval_s)
        if agrees and (scale in (None, -1) or math.isclose(conversion, 1)):
            return titled
        if scale is not None and _converts(abs(scale), conversion, is_exact=agrees):
            return keyed
    own = plain(titled.text)
    if not is_ours or not re.fullmatch("[km]?wh?", own):
        remedy = f"Remove {key}.unit." if is_ours else f"Set {key}.scale to turn it into that."
    else:
        remedy = f'Set {key}.unit = "{own}"; any {key}.scale then multiplies the power.'
    wanted = f'{key}.unit = "{options.unit}"' if options.unit else "a factor"
    raise InputError(f"{values.title()} is in {titled.text}, which contradicts {wanted}. {remedy}")


def _converts(scale: float, conversion: float, is_exact: bool) -> bool:
    """Whether a scale holds the conversion from the title's unit to the key's.

    A factor of 1000 still shows when the scale also sizes the plant; a factor of 4 does not.
    """
    if is_exact or not 0 < conversion < math.inf:
        return math.isclose(scale, conversion, rel_tol=1e-3)
    return abs(math.log(scale / conversion)) < abs(math.log(scale))


def _remedy(key: str) -> str:
    return (
        f'Set {key}.scale (0.001 for W/m², 0.01 for per cent, "peak" to divide by the largest '
        f'value), or {key}.unit = "w", "kw" or "mw" if they are each element\'s power ("wh", '
        '"kwh" or "mwh" if its energy in each interval).'
    )


def _check_range(values: Values, in_mw: bool, kind: str, is_scaled: bool) -> None:
    numbers, key = values.numbers, values.key
    top, bottom = np.nanmax(numbers), np.nanmin(numbers)
    if not in_mw and top > _LARGEST_FACTOR[kind] and (kind == "pv" or not is_scaled):
        raise InputError(
            f"{values.cell(numbers == top)} gives a factor of {top:g}. A profile holds factors "
            f"near 0 to 1, and these look like watts or per cent. {_remedy(key)}"
        )
    if kind == "pv":
        floor = -_NIGHT_OFFSET * (max(top, -bottom) if in_mw else 1)
        if bottom < floor:
            raise InputError(
                f"{values.cell(numbers < floor)} is too far below zero for a sensor's offset at "
                f"night. Correct it; if generation is negative throughout, make {key}.scale "
                "negative."
            )
        np.maximum(numbers, 0.0, out=numbers)

"""Dates and times as people write them, in one column or several."""

import re
from collections.abc import Callable, Sequence
from datetime import timedelta, timezone, tzinfo
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from grid.errors import InputError, suggestion

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_STAMP = re.compile(
    r"""
    (?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\ )?
    (?: (?P<a>\d{1,4}|[a-z]{3,9})[-/. ]+(?P<b>\d{1,2}|[a-z]{3,9})[-/., ]+(?P<c>\d{1,4})(?![\d:])
      | (?P<compact>\d{8})(?=[T: ]) )?
    [T:, _]*
    (?: (?P<h>\d{1,2}):(?P<m>\d\d)(?::(?P<s>\d\d(?:[.,]\d+)?))?
      | (?<=[T: ])(?P<hm>\d{4})(?P<ss>\d\d)? )?
    \ ?(?P<half>[ap]\.?m\.?)?
    \ ?(?P<zone>Z|UTC|GMT|(?:UTC|GMT)?[-+]\d\d?(?::?\d\d)?)?
    """,
    re.VERBOSE | re.IGNORECASE,
)


class Times(NamedTuple):
    """As `grid.profiles.Profile` holds them."""

    time_s: np.ndarray
    origin: pd.Timestamp | None = None
    zone: tzinfo | None = None


def _parts(cell: Any) -> re.Match[str] | None:
    # An interval, "10:00 - 10:15", stands for its start.
    match = _STAMP.fullmatch(
        re.sub(r"(:\d\d) [-–] \d[\d:./ -]*$", r"\1", " ".join(str(cell).split()))
    )
    if not match or not (match["a"] or match["compact"] or match["h"]):
        return None
    words = [part for part in (match["a"], match["b"]) if part and part.isalpha()]
    return match if all(word[:3].lower() in _MONTHS for word in words) else None


def looks_like_time(cell: Any) -> bool:
    return _parts(cell) is not None


def find_zone(name: str, key: str) -> tzinfo:
    """An IANA name, or a fixed offset such as "+01:00"."""
    if re.fullmatch(r"(UTC)?[-+]\d\d?(:?\d\d)?", name):
        return timezone(timedelta(seconds=_offset_s(name)))
    zones = {zone.lower(): zone for zone in available_timezones()}
    if name.lower() not in zones:
        raise InputError(f'{key}: "{name}" is no time zone. {suggestion(name, zones.values())}')
    return ZoneInfo(zones[name.lower()])


def _offset_s(text: str) -> int:
    match = re.search(r"([-+])(\d\d?):?(\d\d)?$", text)
    if not match:
        return 0
    return int(match[1] + "1") * (int(match[2]) * 3600 + int(match[3] or 0) * 60)


def parse_stamps(
    cells: Sequence[Any],
    place: Callable[[int], str],
    key: str,
    *,
    title: str = "",
    date_order: str | None = None,
    zone: tzinfo | None = None,
) -> Times:
    """Dates with or without times, or times of day alone, which count from midnight."""
    parts: list[re.Match[str]] = []
    for k, cell in enumerate(cells):
        match = _parts(cell)
        clock = match and _clock_s(match)
        if match is None or clock is None or (parts and _dated(match) != _dated(parts[0])):
            raise InputError(
                f'{place(k)}: "{cell}" is not a time like the others. '
                "Write it as they are written, or as 2024-06-21 12:00."
            )
        parts.append(match)
    clock_s = np.array([_clock_s(match) for match in parts], float)
    if not _dated(parts[0]):
        midnights = np.r_[0, np.cumsum(np.diff(clock_s) < -43200)]
        return Times(clock_s + 86400 * midnights)
    days = _days(parts, place, key, date_order or _order_in(title))
    wall = days + pd.to_timedelta(clock_s, unit="s")
    with_zone = [match["zone"] is not None for match in parts]
    if any(with_zone):
        if not all(with_zone):
            raise InputError(
                f"{place(with_zone.index(False))} has no UTC offset, as other rows do. Add it."
            )
        offsets = [_offset_s(match["zone"]) for match in parts]
        utc = (wall - pd.to_timedelta(offsets, unit="s")).tz_localize("UTC")
        return from_index(utc, place, key, zone or timezone(timedelta(seconds=offsets[0])))
    return from_index(wall, place, key, zone)


def from_index(
    stamps: pd.DatetimeIndex, place: Callable[[int], str], key: str, zone: tzinfo | None
) -> Times:
    """Seconds that really passed, also across a daylight-saving change."""
    if stamps.hasnans:
        raise InputError(f"{place(int(stamps.isna().argmax()))} has no valid time. Correct it.")
    if stamps.tz is None and zone is not None:
        # The hour that comes twice is summer time until the clock is seen to go back.
        step_back = np.r_[False, stamps[1:] <= stamps[:-1]]
        summer = ~pd.Series(step_back).groupby(stamps.normalize()).cummax().to_numpy()
        if stamps[0] > stamps[-1]:
            summer = pd.Series(stamps).duplicated().to_numpy()
        local = stamps.tz_localize(zone, ambiguous=summer, nonexistent="NaT")
        if local.hasnans:
            k = int(local.isna().argmax())
            raise InputError(
                f"{place(k)}: the clocks in {zone} skip {stamps[k]}. If the logger keeps one "
                f'offset all year, set {key}.timezone to that, such as "+01:00".'
            )
        stamps = local
    if stamps.tz is not None:
        zone, stamps = zone or stamps.tz, stamps.tz_convert("UTC").tz_localize(None)
    return Times((stamps - stamps.min()).total_seconds().to_numpy(), stamps.min(), zone)


def _dated(match: re.Match[str]) -> bool:
    return bool(match["a"] or match["compact"])


def _clock_s(match: re.Match[str]) -> float | None:
    packed = match["hm"] or "0000"
    hour, minute = int(match["h"] or packed[:2]), int(match["m"] or packed[2:])
    second = float((match["s"] or match["ss"] or "0").replace(",", "."))
    if match["half"]:
        hour = hour % 12 + (12 if match["half"][0] in "pP" else 0)
    total = hour * 3600 + minute * 60 + second
    return total if minute < 60 and second < 61 and total <= 86400 else None


def _order_in(title: str) -> str | None:
    """A title such as "DATE (MM/DD/YYYY)" says it."""
    if re.search(r"mm\W?dd\W?yy", title, re.I):
        return "mdy"
    return "dmy" if re.search(r"(dd|tt)\W?mm\W?(yy|jj)", title, re.I) else None


def _days(
    parts: list[re.Match[str]], place: Callable[[int], str], key: str, order: str | None
) -> pd.DatetimeIndex:
    written = [
        (m["compact"][:4], m["compact"][4:6], m["compact"][6:])
        if m["compact"]
        else (m["a"], m["b"], m["c"])
        for m in parts
    ]
    dotted = "." in parts[0].string[: parts[0].start("c")] if parts[0]["c"] else False
    orders = [order] if order else ["dmy"] if dotted else ["dmy", "mdy"]
    if not order and not dotted and all(len(part) <= 2 for part in written[0]):
        orders.append("ymd")
    readings = {o: {date: _day(date, o) for date in dict.fromkeys(written)} for o in orders}
    valid = [days for days in readings.values() if None not in days.values()]
    if not valid:
        best = min(readings.values(), key=lambda days: list(days.values()).count(None))
        k = written.index(next(date for date, day in best.items() if day is None))
        raise InputError(
            f'{place(k)}: "{parts[k].string}" is not a date in the order of the others. '
            f'Correct it, or set {key}.date_order = "dmy", "mdy" or "ymd".'
        )
    if any(days != valid[0] for days in valid):
        raise InputError(
            f'{place(0)}: in "{parts[0].string}" the day or the month could come first. '
            f'Set {key}.date_order = "dmy" (day first), "mdy" (month first) or "ymd".'
        )
    codes, distinct = pd.factorize(pd.Series(written))
    return pd.DatetimeIndex([valid[0][date] for date in distinct])[codes]


def _day(date: tuple[str, str, str], order: str) -> pd.Timestamp | None:
    if date[0].isalpha():
        order = "mdy"
    elif len(date[0]) == 4:
        order = "ymd"
    elif date[1].isalpha():
        order = "dmy"
    fields = dict(zip(order, date, strict=True))
    try:
        year, month = int(fields["y"]), fields["m"][:3].lower()
        year += 0 if year > 99 else 2000 if year < 70 else 1900
        number = _MONTHS.index(month) + 1 if month.isalpha() else int(month)
        return pd.Timestamp(year, number, int(fields["d"])).as_unit("ns")
    except (ValueError, OverflowError):
        return None

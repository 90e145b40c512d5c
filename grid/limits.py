"""Sizes past which input is refused at once, rather than after the memory has run out."""

from grid.errors import InputError

FILE_BYTES = 2_000_000_000
WHOLE_FILE_BYTES = 500_000_000
"""Of a text or an unpacked workbook that is held whole, as a profile's CSV file is not."""
TABLE_BYTES = 50_000_000
"""Of a CSV table of lines, loads or inverters, whose cells take thirty times that."""
PROFILE_NUMBERS = 100_000_000
"""A profile's rows times the columns that are followed, its times counting as one."""
BUSES = 100_000
INVERTERS = 5_000
STEPS = 100_000_000
VALUES_IN_MEMORY = 500_000_000
SWEEP_CASES = 100_000
ENGINE_BYTES = 4_000_000_000
ENGINE_LINE_S, ENGINE_S = 60, 1800
"""What OpenDSS may take: of the processor for one line of a script, and of the clock for all."""
KEPT_BYTES = 1_000_000_000
"""Of all the readings of OpenDSS scripts that are kept on disk."""


def check_buses(name: str, count: int) -> None:
    if count > BUSES:
        raise InputError(
            f"{name} has {count:,} buses; the limit is {BUSES:,}. "
            "Study one substation's network at a time."
        )


def check_bytes(name: object, size: int, limit: int) -> None:
    if size > limit:
        raise InputError(
            f"{name} has {size / 1e6:,.0f} MB; the limit is {limit / 1e6:,.0f} MB. "
            "Save the part that you need as a file of its own."
        )


def check_profile(name: str, rows: int, columns: int) -> None:
    if rows * (columns + 1) > PROFILE_NUMBERS:
        raise InputError(
            f"{name} has {rows:,} rows; with {columns} of its columns in use, the limit is "
            f"{PROFILE_NUMBERS // (columns + 1):,}. Save the stretch that you need as a file of "
            "its own."
        )

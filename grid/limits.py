"""Sizes past which input is refused at once, rather than after the memory has run out."""

from grid.errors import InputError

FILE_BYTES = 500_000_000
BUSES = 100_000
INVERTERS = 5_000
STEPS = 100_000_000
VALUES_IN_MEMORY = 500_000_000
SWEEP_CASES = 100_000


def check_buses(name: str, count: int) -> None:
    if count > BUSES:
        raise InputError(
            f"{name} has {count:,} buses; the limit is {BUSES:,}. "
            "Study one substation's network at a time."
        )

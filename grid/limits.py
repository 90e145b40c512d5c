"""Sizes past which input is refused at once, rather than after the memory has run out."""

FILE_BYTES = 500_000_000
BUSES = 100_000
INVERTERS = 5_000
STEPS = 100_000_000
VALUES_IN_MEMORY = 500_000_000
SWEEP_CASES = 100_000

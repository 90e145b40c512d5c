"""Phases as people write them."""

import re

_LETTERS = str.maketrans("abc", "123")


def phase_numbers(written: object) -> list[int]:
    """ "ab", "a-b", "AN", "L1", "1.2" and 12 are all read. A neutral's "n" is left out."""
    text = str(written).strip().lower().removesuffix(".0").removesuffix("n").translate(_LETTERS)
    digits = re.findall(r"[123]", text)
    if not re.fullmatch(r"(l?[123][\s.,/+-]*)+", text) or len(set(digits)) < len(digits):
        raise ValueError('should be phases, such as "a", "ab" or "abc"')
    return list(map(int, digits))

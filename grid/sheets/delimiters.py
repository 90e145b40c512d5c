"""Which mark parts the cells of a text file."""

import re
from itertools import groupby

from grid.errors import InputError

NONE = "\x1f"
"""The delimiter of a file with a single column."""
_SURE = ";\t|"
"""Unlike a comma or a space, these are never part of a number."""


def find_delimiter(text: str, name: str, key: str, decimal: str | None) -> str:
    """The mark in the longest run of like lines, so that a preamble has no say."""
    lines = [line.strip(" ") for line in text.split("\n") if line.strip(' \t;,"')]
    lines = [re.sub(r'"[^"]*"', _unquoted, line) if '"' in line else line for line in lines]
    runs = [list(run) for _, run in groupby((x for x in lines if x[0] != "#"), _shape)]
    longest = max(runs, key=_weight, default=[""])
    if mark := _shape(longest[0])[0]:
        return mark
    data = [line for line in lines if re.match(r"[^\w#]*\d", line) and not _shape(line)[0]]
    if not _shape(longest[0])[1]:  # rows that start with a name
        data = longest
    sample = data[:: len(data) // 400 + 1]

    def mostly(pattern: str) -> bool:
        return sum(bool(re.search(pattern, line)) for line in sample) > len(sample) / 2

    if not any("," in line for line in data):
        return " " if mostly(r"^[-+\d.eE:]+( +[-+\d][-+\d.eE]*)+$") else NONE
    if decimal == "." or not mostly(r"^[-+\u2212]?\d[\d.]*(,\d+)?([eE][-+]?\d+)? ?%?$"):
        return ","
    # Lines such as 0,5 are either one number with a decimal comma or two whole numbers.
    above = lines[: lines.index(data[0])]
    if decimal is None and above and "," in above[-1]:
        return ","
    if decimal == "," or above or not all("," in line for line in data):
        return NONE
    if any(re.search(r",0\d", line) for line in data):
        return NONE
    if any(re.search(r"\.\d*,", line) for line in data):
        return ","
    raise InputError(
        f'{name}: "{data[0]}" could be one number with a decimal comma, or two columns. '
        f'Set {key}.decimal = "," for one number, or "." for two columns.'
    )


def _unquoted(cell: re.Match[str]) -> str:
    """Marks within quotes part nothing."""
    return re.sub(r"[;\t|, ]", "_", cell[0])


def _shape(line: str) -> tuple[str, bool]:
    """The sure mark in a line, and whether it starts with a number."""
    mark = next((mark for mark in _SURE if mark in line), "")
    return mark, re.match(r"\W*\d", line) is not None


def _weight(run: list[str]) -> float:
    """Its lines, each counting for as many as the share of digits in it allows."""
    sample = "".join(run[:: len(run) // 20 + 1])
    digits = sum(map(str.isdigit, sample))
    per_line = digits / len(run[:: len(run) // 20 + 1])
    return (len(run) - 0.5) * (0.01 + per_line * digits / len(sample))

"""Numbers as people write them. The decimal mark is decided once for a whole table."""

import math
import re
from collections.abc import Iterable

from grid.errors import InputError

_MISSING = {"", "-", "--", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", "nat"}
_NUMBER = re.compile(
    r"[-+]?(\d+[.,]?\d*|[.,]\d+|\d{1,3}(,\d{3})+(\.\d*)?|\d{1,3}(\.\d{3})+(,\d*)?)([eE][-+]?\d+)?%?"
)
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_SPACES = re.compile(r"(?<=\d)[ \u00a0\u202f\u2009'’](?=\d{3}(?!\d))| (?=%)")


def is_missing(cell: object) -> bool:
    return cell != cell or (isinstance(cell, str) and cell.lower() in _MISSING)


def is_number(cell: object) -> bool:
    if isinstance(cell, str):
        return _NUMBER.fullmatch(_plain(cell)) is not None
    return isinstance(cell, int | float) and cell == cell


def _plain(text: str) -> str:
    return _SPACES.sub("", text).replace("\u2212", "-")


def decimal_mark(
    cells: Iterable[tuple[str, object]], delimiter: str | None, given: str | None, key: str
) -> str:
    """The mark that (place, cell) pairs use. 1,234 and 1.234 show nothing; 0,5 and 1.5 do."""
    if given:
        return given
    shown: dict[str, tuple[str, str]] = {}
    unclear: dict[str, tuple[str, str]] = {}
    for place, cell in cells:
        if isinstance(cell, str) and is_number(cell):
            text = _plain(cell)
            if marks := [char for char in text if char in ".,"]:
                if not _GROUPED[marks[-1]].fullmatch(text):
                    shown.setdefault(marks[-1], (place, cell))
                elif len(marks) > 1:
                    shown.setdefault("," if marks[-1] == "." else ".", (place, cell))
                else:
                    unclear.setdefault(marks[-1], (place, cell))
    if len(shown) == 2:
        (place, point), (other, comma) = shown["."], shown[","]
        raise InputError(
            f'{place} has a decimal point ("{point}") and {other} a decimal comma ("{comma}"). '
            "Use one of them throughout."
        )
    if shown:
        return next(iter(shown))
    usual = "," if delimiter == ";" else "."
    for mark, (place, cell) in unclear.items():
        if mark != usual:
            raise InputError(
                f'{place}: "{cell}" could be a decimal or thousands. '
                f'Set {key} = "." or "," to name the decimal mark.'
            )
    return usual


def to_number(cell: object, mark: str) -> float:
    """NaN for a missing value; ValueError for anything else that is not a finite number."""
    if is_missing(cell):
        return math.nan
    if not is_number(cell):
        raise ValueError(cell)
    if isinstance(cell, int | float):
        value = float(cell)
    else:
        text, other = _plain(str(cell)), "," if mark == "." else "."
        whole, _, fraction = text.partition(mark)
        if other in fraction or (other in whole and not _GROUPED[other].fullmatch(whole)):
            raise ValueError(cell)
        value = float(text.replace(other, "").replace(mark, ".").rstrip("%"))
        value /= 100 if text.endswith("%") else 1
    if math.isinf(value):
        raise ValueError(cell)
    return value

"""What marks a row of totals."""

import re
from typing import Any

import numpy as np

from grid.sheets.numbers import is_number

_WORD = r"(grand |sub)?(totals?|sums?|summe|gesamt(summe)?|mean|average|min(imum)?|max(imum)?)\b"
_OF_WHAT = r"of|all|loads?|lines?|pv|inverters?|power|capacity|length|installed|[km]?(w|va|var)"
_LABEL = re.compile(rf"{_WORD}(\W+({_OF_WHAT})\b)*\W*(\(.*\))?", re.I)
_ROUNDING = 1e-3


def is_label(cell: object) -> bool:
    """ "Total" and "Max. load (kW)" are; "Max Planck Institute" is not."""
    return _LABEL.fullmatch(str(cell)) is not None


def begins_like_label(cell: object) -> bool:
    return re.match(_WORD, str(cell), re.I) is not None


def last_number(row: list[Any]) -> int | None:
    return max((j for j, cell in enumerate(row) if is_number(cell)), default=None)


def ends_in_sum(column: np.ndarray) -> bool:
    """Whether the last number is the sum of the two or more above it."""
    return len(column) > 2 and bool(np.isclose(np.nansum(column[:-1]), column[-1], rtol=_ROUNDING))

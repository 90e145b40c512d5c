"""The sample of a CSV file by which its layout is judged: both ends, and lines from all over."""

from collections import deque
from pathlib import Path

from grid.sheets.cells import Sheet, parse_csv
from grid.sheets.text import opened, raw_blocks, settle_strays

END_CHARACTERS, END_LINES = 10_000, 30
"""Either end has at least so many of both, for any preamble and footer."""
SPREAD_LINES = 200
_SHORTEST_LINE = 50
"""A shorter one counts as so many characters."""
_LARGEST_STRIDE = 1_000_000


def read_excerpt(path: Path, key: str, decimal: str | None, widen: int) -> Sheet:
    """With ends ``widen`` times the usual."""
    with opened(path) as file:
        stride = min(file.seek(0, 2) // SPREAD_LINES + 1, _LARGEST_STRIDE)
    reach, kept, first, read = widen * END_CHARACTERS, dict[int, str](), 1, 0
    head, tail = list[tuple[int, str]](), deque[tuple[int, str]](maxlen=reach // stride + END_LINES)
    for block in raw_blocks(path, stride):
        if (line := block.partition("\n")[0]).count('"') % 2 == 0:
            kept[first] = line
        if read < reach or first < END_LINES:
            head += enumerate(block.removesuffix("\n").split("\n"), first)
        if block.strip(" \t,;\n"):  # a spreadsheet may save any number of empty rows
            tail.append((first, block))
        first, read = first + block.count("\n"), read + len(block)
    last = (
        line
        for start, block in reversed(tail)
        for line in reversed([*enumerate(block.removesuffix("\n").split("\n"), start)])
    )
    for end in (head, last):
        size = quotes = count = 0
        for number, line in end:
            kept[number], quotes = line, quotes + line.count('"')
            if line.strip(" \t,;"):
                size, count = size + max(len(line), _SHORTEST_LINE), count + 1
            # A quoted cell may go over several lines.
            if size > reach * (1 + quotes % 2) and count > END_LINES:
                break
    lines = sorted(kept) or [1]
    text = settle_strays("".join(f"{kept.get(line, '')}\n" for line in lines), path, lines)
    return parse_csv(text, path.name, key, decimal, lines)

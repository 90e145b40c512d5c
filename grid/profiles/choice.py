"""Which of a profile's columns each element follows."""

from collections.abc import Mapping, Sequence
from typing import Any

from grid.errors import InputError, listing, suggestion
from grid.profiles.columns import Columns, without_unit
from grid.sheets.cells import plain

ALL = "*"
"""The name of a profile's only column when every element follows it."""
BY_INDEX = "index"


def choose(
    table: Columns,
    not_values: list[int],
    key: str,
    options: Any,
    elements: Sequence[str],
    indexed: Mapping[int, str],
) -> dict[str, int]:
    """``indexed`` has the elements by their index in pandapower's table, where they have one."""
    if options.column is not None:
        first = options.column[0] if isinstance(options.column, list) else options.column
        return {ALL: table.find(first, f"{key}.column")}
    if isinstance(options.columns, dict):
        return _paired(table, key, options.columns, elements)
    free = [j for j, kind in enumerate(table.kinds) if kind == "number" and j not in not_values]
    if not free:
        raise InputError(f"{table.name} has no column of values. Name one in {key}.column.")
    named = _by_name(table, free, elements)
    if options.columns != BY_INDEX and len(named) == len(free):
        return named
    are_numbered = all(without_unit(table.titles[j]).isdecimal() for j in free)
    if options.columns == BY_INDEX or (are_numbered and indexed and len(free) > 1):
        return _by_index(table, free, key, indexed)
    if len(free) == 1:
        return {ALL: free[0]}
    if named:
        strays = listing(table.label(j) for j in free if j not in named.values())
        raise InputError(
            f"{table.name}: some columns are named after elements, but not {strays}. "
            f"Rename those, or pair elements and columns in {key}.columns."
        )
    raise InputError(
        f"{table.name} has several columns of numbers: {listing(map(table.label, free), 12)}. "
        f"Choose one in {key}.column (and any column of times in {key}.time_column), "
        f"or one per element in {key}.columns."
    )


def _paired(
    table: Columns, key: str, pairs: Mapping[str, str | int], elements: Sequence[str]
) -> dict[str, int]:
    if unknown := [name for name in pairs if name not in elements]:
        raise InputError(
            *(f'{key}.columns: nothing is named "{n}". {suggestion(n, elements)}' for n in unknown)
        )
    return {name: table.find(column, f"{key}.columns") for name, column in pairs.items()}


def _by_name(table: Columns, free: list[int], elements: Sequence[str]) -> dict[str, int]:
    exact, loose = {name: name for name in elements}, {plain(name): name for name in elements}
    named = {}
    for j in free:
        names = (exact.get(t) or loose.get(plain(without_unit(t))) for t in table.described(j))
        if name := next(filter(None, names), None):
            named[name] = j
    return named


def _by_index(
    table: Columns, free: list[int], key: str, indexed: Mapping[int, str]
) -> dict[str, int]:
    if not indexed:
        raise InputError(
            f"{key}.columns: only a pandapower network's own elements have an index. Title the "
            "columns with the elements' names, or pair them here."
        )
    chosen = {}
    for j in free:
        title = without_unit(table.titles[j])
        name = indexed.get(int(title)) if title.isdecimal() else None
        if name is None or name in chosen:
            raise InputError(
                f"{table.name}: {table.label(j)} is not the index of "
                f"{'an' if name is None else 'another'} element; those are {listing(indexed)}. "
                f"Remove it, or choose in {key}.column or {key}.columns."
            )
        chosen[name] = j
    pairs = listing((f"{table.label(j)} is {name}" for name, j in chosen.items()), 3)
    table.notes.append(f"{table.name}: the columns go by index, so {pairs} ({key}.columns).")
    return chosen

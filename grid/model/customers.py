"""Who is behind the loads. Utilities' models often write one customer as two of them."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from os.path import commonprefix

from grid.model.buses import Buses
from grid.model.elements import Element, Terminal

_SPLIT_PHASE = 2.0
"""The voltage between the legs of a 120/240 V service, over that of either."""
_NEAR = 0.05
_HALF_BY_MODEL = re.compile(r"(?i)_m[12]$")
"""Brazil's BDGD gives each customer two loads on the same conductors, one for each load model."""


@dataclass(eq=False)
class Customer:
    loads: list[Element]
    terminals: Sequence[Terminal]
    """Where its meter and its roof are: as its load, or across both legs."""

    @property
    def name(self) -> str:
        return self.loads[0].name

    @property
    def bus(self) -> int:
        return self.loads[0].bus

    @property
    def load_terminals(self) -> list[Terminal]:
        return [terminal for load in self.loads for terminal in load.terminals]


def one_per_load(loads: Sequence[Element]) -> list[Customer]:
    return [
        Customer([load], load.terminals) for load in loads if load.in_service and load.terminals
    ]


def customers_of(loads: Sequence[Element], buses: Buses) -> list[Customer]:
    """In the order of their first loads."""
    by_name: dict[object, Customer] = {}
    for own in one_per_load(loads):
        key = _HALF_BY_MODEL.sub("_m", own.name), *(terminal[:2] for terminal in own.terminals)
        if by_name.setdefault(key, own) is not own:
            by_name[key].loads += own.loads
    at_bus = defaultdict(list)
    for own in by_name.values():
        if len(own.terminals) == 1 and not buses.balanced:
            at_bus[own.bus].append(own)
    joined = set()
    for first, second in (pair for group in at_bus.values() for pair in _legs(group, buses)):
        first.loads += second.loads
        one, other = sorted(own.terminals[0].start for own in (first, second))
        first.terminals = [Terminal(one, other)]
        joined.add(second)
    return [own for own in by_name.values() if own not in joined]


def _legs(at_bus: list[Customer], buses: Buses) -> Iterator[tuple[Customer, Customer]]:
    """Pairs on the two legs of one service. Those whose names are most alike belong together."""
    on_leg = defaultdict(list)
    for own in at_bus:
        on_leg[own.terminals[0][:2]].append(own)
    for (one, back), (other, same) in product(on_leg, repeat=2):
        across = (
            buses.rated_across(one, other) / buses.rated_across(one, back) if one < other else 0
        )
        if back == same and abs(across / _SPLIT_PHASE - 1) < _NEAR:
            pairs = product(on_leg[one, back], on_leg[other, back])
            taken = set[Customer]()
            for pair in sorted(pairs, key=_letters_in_common, reverse=True):
                if taken.isdisjoint(pair):
                    taken.update(pair)
                    first, second = sorted(pair, key=at_bus.index)
                    yield first, second


def _letters_in_common(pair: tuple[Customer, Customer]) -> int:
    return len(commonprefix([own.name for own in pair]))  # noqa: RUF071 (names, and not paths)

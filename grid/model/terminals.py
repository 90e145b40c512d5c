"""The terminals of a study, in the order in which a row of powers lists them."""

from collections.abc import Sequence

import numpy as np

from grid.model.elements import Element, Terminal


class Terminals:
    """Those of the ``elements``, and then those of each inverter, which share its power evenly."""

    def __init__(
        self, elements: Sequence[Element], inverters: Sequence[Sequence[Terminal]] = ()
    ) -> None:
        self._elements, self._inverters = elements, inverters
        self.part_of: tuple[Terminals, np.ndarray] | None = None
        """Others whose layout these can share, and their places among those."""
        groups = [*(element.terminals for element in elements), *inverters]
        self.each = [terminal for group in groups for terminal in group]
        self.start = np.array([terminal.start for terminal in self.each], int)
        self.end = np.array([terminal.end for terminal in self.each], int)
        sizes = np.array([len(group) for group in groups], int)
        owner = np.repeat(np.arange(len(groups)), sizes)
        self.first_of_inverter = np.r_[0, np.cumsum(sizes)][len(elements) :]
        """Inverter k has the terminals from entry k up to entry k + 1."""
        self.of_inverters = slice(int(self.first_of_inverter[0]), None)
        self.element = owner[: self.of_inverters.start]
        self.inverter = owner[self.of_inverters] - len(elements)
        self.share = 1 / sizes[len(elements) :][self.inverter]

    def __len__(self) -> int:
        return len(self.each)

    @property
    def inverters(self) -> int:
        return len(self.first_of_inverter) - 1

    def for_fleet(self, inverters: Sequence[Sequence[Terminal]]) -> "Terminals":
        """The same elements, with other inverters."""
        return Terminals(self._elements, inverters)

    def only(self, inverters: Sequence[int]) -> "Terminals":
        """With some of the inverters. A power flow for them needs no ordering of its own."""
        fewer = self.for_fleet([self._inverters[k] for k in inverters])
        first = self.first_of_inverter
        places = [np.arange(first[0]), *(np.arange(first[k], first[k + 1]) for k in inverters)]
        fewer.part_of = self, np.concatenate(places)
        return fewer

    def with_inverters(self, s_mva: np.ndarray, inverters_mva: np.ndarray) -> np.ndarray:
        """A copy of rows of powers, in which the inverters inject ``inverters_mva``."""
        s_mva = s_mva.copy()
        s_mva[..., self.of_inverters] = inverters_mva[..., self.inverter] * self.share
        return s_mva

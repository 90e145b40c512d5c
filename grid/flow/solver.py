"""Node powers in, voltage magnitudes and losses out, tick after tick."""

from collections import Counter
from functools import lru_cache
from typing import Protocol

import numpy as np
from scipy import sparse

from grid.errors import PowerFlowError
from grid.flow import kernel
from grid.flow.linear import linear_model
from grid.model.network import Network


class Flow(Protocol):
    def solve(
        self, start: int, stop: int, s: np.ndarray, vm: np.ndarray, losses: np.ndarray
    ) -> None:
        """Fill rows ``start`` to ``stop`` of ``vm`` and ``losses`` from those of ``s``.

        Raises `PowerFlowError` at the first row without a solution.
        """


class AcFlow:
    """The full AC power flow: a warm fixed point on the factorised Y, or else ``runpp``."""

    def __init__(self, network: Network, always_runpp: bool = False) -> None:
        self.network = network
        self.runpp_rows: Counter[str] = Counter()
        self._reason = 'grid.solver = "runpp"' if always_runpp else network.needs_runpp
        self._state = np.zeros((5, network.size), complex)
        self._restart(network.v_no_load)
        self._packed = None if self._reason else pack(network)
        self._last: tuple[np.ndarray, np.ndarray, float] | None = None

    @property
    def v(self) -> np.ndarray:
        """The complex node voltages of the last row solved."""
        return self._state[kernel.V]

    def _restart(self, v: np.ndarray) -> None:
        self._state[kernel.V] = self._state[kernel.LAST_V] = v

    def solve(
        self, start: int, stop: int, s: np.ndarray, vm: np.ndarray, losses: np.ndarray
    ) -> None:
        while start < stop:
            if self._packed:
                index, value, counts = self._packed
                start = kernel.solve_rows(
                    start, stop, s, vm, losses, self._state, index, value, counts
                )
                if start == stop:
                    return
                self._restart(self.network.v_no_load)
            if self._last is None or not np.array_equal(self._last[0], s[start]):
                self._last = s[start].copy(), *self.network.solve_with_runpp(s[start], self.v)
            _, v, losses[start] = self._last
            self._restart(v)
            vm[start, :-1] = np.abs(self.v)
            self.runpp_rows[self._reason or "the fixed point did not converge"] += 1
            start += 1


class LinearFlow:
    """The paper's v = v₀ + R p + X q."""

    def __init__(self, network: Network) -> None:
        self._model = linear_model(network)

    def solve(
        self, start: int, stop: int, s: np.ndarray, vm: np.ndarray, losses: np.ndarray
    ) -> None:
        vm[start:stop], losses[start:stop] = self._model.solve(s[start:stop])
        if np.nanmin(vm[start:stop]) <= 0:
            raise PowerFlowError


def solve_once(flow: Flow, s: np.ndarray) -> np.ndarray:
    """The voltage magnitudes for one vector of node powers."""
    vm = np.full((1, len(s)), np.nan)
    flow.solve(0, 1, s[None], vm, np.zeros(1))
    return vm[0]


@lru_cache(maxsize=8)
def pack(network: Network) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Y = L D U and Y itself as lists of (row, column) and value, in the order the kernel reads.

    The values go on with I₀, 1/D, the shunts and each node's squared mismatch allowance.
    None if the factorisation had to exchange rows, which the kernel does not do.
    """
    lu, free = network.factors, network.free
    if (lu.perm_r != np.arange(free)).any() or (lu.perm_c != np.arange(free)).any():
        return None
    pivot = 1 / lu.U.diagonal()
    lower = sparse.tril(lu.L, -1).tocsc().tocoo()
    upper = sparse.triu(sparse.diags(pivot) @ lu.U, 1).tocsr().tocoo()
    full = network.admittance.tocoo()
    rounding = 1e-14 * np.abs(network.admittance.diagonal())
    index = np.c_[
        np.r_[lower.row, upper.row[::-1], full.row], np.r_[lower.col, upper.col[::-1], full.col]
    ]
    value = np.r_[
        lower.data,
        upper.data[::-1],
        full.data,
        network.source_current,
        pivot,
        network.shunt_mw,
        (kernel.MISMATCH_MVA + rounding) ** 2,
    ]
    counts = np.r_[free, np.cumsum([lower.nnz, upper.nnz, full.nnz])]
    return np.ascontiguousarray(index, np.uint32), value, counts.astype(np.int64)

"""The paper's linear model: R, X and the tree that they come from."""

from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from grid.model.network import Network


class Tree(NamedTuple):
    """Each node's parent on its shortest way to a substation (−1 there), and that way's length."""

    parent: np.ndarray
    distance_km: np.ndarray


class LinearModel:
    """v = v₀ + R p + X q, where R + jX inverts the Laplacian of the series admittances.

    On a tree that gives the paper's sums over shared paths, transformers included. v₀ is the
    voltage without load, which carries the taps, shunts and line charging.
    """

    def __init__(self, network: Network) -> None:
        self.network = network
        self._laplacian = _laplacian(network.branch_ends, 1 / network.branch_z, network.size)
        self._lu = splu(self._laplacian[: network.free, : network.free])
        self._v0 = np.append(np.abs(network.v_no_load), np.nan)

    def solve(self, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Voltages, and the losses Σ r |S|² that the model's flows would cause, for rows of S."""
        free = self.network.free
        rise = self._lu.solve(s[:, :free].conj().T).T
        vm = np.tile(self._v0, (len(s), 1))
        vm[:, :free] += rise.real
        return vm, (s[:, :free] * rise).real.sum(axis=1)

    def reach(self, weights: np.ndarray) -> np.ndarray:
        """(R + jX) times a vector over the nodes."""
        product = np.zeros(len(weights), complex)
        product[: self.network.free] = self._lu.solve(weights[: self.network.free] + 0j)
        return product

    def impedance(self, nodes: np.ndarray) -> np.ndarray:
        """R + jX between the given nodes only, in p.u. per MVA."""
        rows = np.where(nodes < self.network.free, nodes, -1)
        return inverse_entries(self._lu, rows, complex)

    @cached_property
    def radial(self) -> bool:
        """Whether each node has one way to a substation. Parallel branches count as one."""
        ends = np.sort(np.minimum(self.network.branch_ends, self.network.free), axis=1)
        return len(np.unique(ends[ends[:, 0] != ends[:, 1]], axis=0)) == self.network.free

    @cached_property
    def tree(self) -> Tree:
        network = self.network
        ends, first = np.unique(np.sort(network.branch_ends, axis=1), axis=0, return_index=True)
        # csgraph takes a length of zero for no branch at all.
        graph = sparse.csr_matrix(
            (network.branch_km[first] + 1e-9, ends.T), shape=(network.size,) * 2
        )
        distance, parent, _ = csgraph.dijkstra(
            graph,
            directed=False,
            indices=np.arange(network.free, network.size),
            return_predecessors=True,
            min_only=True,
        )
        return Tree(np.maximum(parent, -1), distance)

    def x_inverse(self) -> tuple[Any, np.ndarray]:
        """The explicit X⁻¹ of a tree as a sparse matrix, and each node's row in it.

        It is the Laplacian with weights 1/x, less the substation's row and column, so the root
        line counts once (the paper prints it twice). Nodes joined without reactance share a
        row, since X is singular otherwise; those so joined to a substation get −1.
        """
        if not self.radial:
            raise ValueError("the explicit X⁻¹ holds on radial feeders only")
        free = self.network.free
        branches = sparse.triu(self._laplacian, 1).tocoo()
        x = (-1 / branches.data).imag
        ends = np.minimum(np.c_[branches.row, branches.col], free)
        fused = np.abs(x) < 1e-14
        joins = sparse.csr_matrix((np.ones(fused.sum()), ends[fused].T), shape=(free + 1,) * 2)
        count, group = csgraph.connected_components(joins, directed=False)
        kept = np.delete(np.arange(count), group[free])
        row = np.full(count, -1)
        row[kept] = np.arange(count - 1)
        matrix = _laplacian(group[ends[~fused]], 1 / x[~fused], count)[kept][:, kept]
        return matrix, row[group[np.minimum(np.arange(self.network.size + 1), free)]]


@lru_cache(maxsize=8)
def linear_model(network: Network) -> LinearModel:
    return LinearModel(network)


def _laplacian(ends: np.ndarray, weights: np.ndarray, size: int) -> Any:
    a, b = ends.T
    places = np.r_[a, b, a, b], np.r_[a, b, b, a]
    return sparse.csc_matrix((np.r_[weights, weights, -weights, -weights], places), (size, size))


def inverse_entries(lu: Any, rows: np.ndarray, dtype: type) -> np.ndarray:
    """A⁻¹[rows, rows] from A's factors, a few columns at a time. A row of −1 gives zeros."""
    distinct, back = np.unique(rows, return_inverse=True)
    entries: np.ndarray = np.zeros((len(distinct),) * 2, dtype)
    live = np.flatnonzero(distinct >= 0)
    for start in range(0, len(live), 16):
        columns = live[start : start + 16]
        unit: np.ndarray = np.zeros((lu.shape[0], len(columns)), dtype, order="F")
        unit[distinct[columns], np.arange(len(columns))] = 1
        entries[np.ix_(live, columns)] = lu.solve(unit)[distinct[live]]
    return entries[np.ix_(back, back)]

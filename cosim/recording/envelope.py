"""Thinning that keeps every extreme."""

import numpy as np

from grid.compiling import compiled

_NOTHING = np.zeros((0, 0))


class Envelope:
    """The least and greatest value of each column between consecutive ``edges``, in ticks."""

    def __init__(self, edges: np.ndarray, columns: int, companion: bool = False) -> None:
        self.edges = edges
        self.low, self.high = np.full((2, len(edges), columns), np.nan)
        self.at_low, self.at_high = np.full((2, len(edges) * companion, columns), np.nan)
        """A second signal's values at those extremes."""
        self.filled = 0

    def add(self, edges: np.ndarray, values: np.ndarray, companion: np.ndarray = _NOTHING) -> None:
        """Row k of the values lasts from ``edges[k]`` up to ``edges[k + 1]``."""
        self.filled = int(np.searchsorted(self.edges, edges[-1]))
        first = max(int(np.searchsorted(self.edges, edges[0], "right")) - 1, 0)
        values, companion = np.ascontiguousarray(values), np.ascontiguousarray(companion)
        kept = self.low, self.high, self.at_low, self.at_high
        _widen(self.edges, first, edges, values, companion, *kept)


@compiled
def _widen(
    buckets: np.ndarray,
    first: int,
    edges: np.ndarray,
    values: np.ndarray,
    companion: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    at_low: np.ndarray,
    at_high: np.ndarray,
) -> None:
    for row in range(len(values)):
        while first + 1 < len(buckets) and buckets[first + 1] <= edges[row]:
            first += 1
        bucket, own = first, values[row]
        while bucket < len(buckets) and buckets[bucket] < edges[row + 1]:
            least, most = low[bucket], high[bucket]
            for k in range(len(own) if len(companion) else 0):
                if own[k] <= least[k] or least[k] != least[k]:
                    at_low[bucket, k] = companion[row, k]
                if own[k] >= most[k] or most[k] != most[k]:
                    at_high[bucket, k] = companion[row, k]
            for k in range(len(own)):
                least[k] = own[k] if own[k] < least[k] or least[k] != least[k] else least[k]
                most[k] = own[k] if own[k] > most[k] or most[k] != most[k] else most[k]
            bucket += 1

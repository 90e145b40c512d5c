"""Thinning that keeps every extreme."""

import numpy as np


class Envelope:
    """The least and greatest value of each column between consecutive ``edges``, in ticks."""

    def __init__(self, edges: np.ndarray, columns: int, companion: bool = False) -> None:
        self.edges = edges
        self.low, self.high = np.full((2, len(edges), columns), np.nan)
        self.at_low, self.at_high = np.full((2, len(edges) * companion, columns), np.nan)
        """A second signal's values at those extremes."""
        self.filled = 0

    def add(self, start: int, values: np.ndarray, companion: np.ndarray | None = None) -> None:
        skipped = max(int(self.edges[0]) - start, 0)
        if skipped >= len(values):
            return
        start, values = start + skipped, values[skipped:]
        first = int(np.searchsorted(self.edges, start, "right")) - 1
        self.filled = int(np.searchsorted(self.edges, start + len(values)))
        buckets = slice(first, self.filled)
        cuts = np.maximum(self.edges[buckets] - start, 0)
        for pick, kept, beside in (
            (np.fmin, self.low, self.at_low),
            (np.fmax, self.high, self.at_high),
        ):
            kept[buckets] = pick(kept[buckets], pick.reduceat(values, cuts))
            if companion is not None:
                extreme = np.repeat(kept[buckets], np.diff(cuts, append=len(values)), axis=0)
                found = np.fmax.reduceat(
                    np.where(values == extreme, companion[skipped:], np.nan), cuts
                )
                beside[buckets] = np.where(np.isnan(found), beside[buckets], found)

"""So many rows of each cluster, found without holding any: by fixing a bar a few bits at a time."""

from dataclasses import dataclass

import numpy as np

from dkmeans.kernels.shared.hashing import uniform
from dkmeans.results.zarr_labels import StoredRecords

_ALL = np.uint64(2**64 - 1)
_MOST_COUNTERS = 1 << 22


@dataclass(frozen=True)
class Picking:
    """A row is kept if its two keys are at most its cluster's. Label -1 comes first."""

    how: str  # "nearest", "farthest" or "random"
    seed: int
    n_rows: int
    bars: np.ndarray  # (2, k + 1) uint64

    @classmethod
    def of(
        cls, stored: StoredRecords, n_clusters: int, count: int, how: str, seed: int
    ) -> "Picking":
        """Each turn counts the rows that are still in question by the next digit of their keys."""
        k = n_clusters + 1
        picking = cls(how, seed, stored.n_rows, np.full((2, k), _ALL))
        bits = 8 if k << 8 <= _MOST_COUNTERS else 4 if k << 4 <= _MOST_COUNTERS else 2
        floors, bars, ones = np.zeros((2, k), np.uint64), picking.bars, np.uint64((1 << bits) - 1)
        wanted, open_ = np.full(k, min(count, stored.n_rows)), np.arange(k)
        for word, shift in ((w, np.uint64(s)) for w in (0, 1) for s in range(64 - bits, -1, -bits)):
            counts = np.zeros(k << bits, np.int64)
            for span, records in stored.blocks():
                keys, own = picking._keys(span, records), records["label"] + 1
                inside = ((floors[:, own] <= keys) & (keys <= bars[:, own])).all(axis=0)
                digits = (keys[word, inside] >> shift & ones).astype(np.intp)
                np.add.at(counts, (own[inside].astype(np.intp) << bits) + digits, 1)
            totals = counts.reshape(k, -1)[open_].cumsum(axis=1)
            more = totals[:, -1] > wanted[open_]
            if not more.any():
                break
            open_, totals = open_[more], totals[more]
            below = totals < wanted[open_, None]
            wanted[open_] -= (totals * below).max(axis=1)
            digits = below.sum(axis=1).astype(np.uint64)
            floors[word, open_] |= digits << shift
            bars[word, open_] &= ~((ones - digits) << shift)
        return picking

    def keeps(self, span: range, records: np.ndarray) -> np.ndarray:
        """Which of these rows are kept."""
        keys, bars = self._keys(span, records), self.bars[:, records["label"] + 1]
        return (keys[0] < bars[0]) | ((keys[0] == bars[0]) & (keys[1] <= bars[1]))

    def _keys(self, span: range, records: np.ndarray) -> np.ndarray:
        """The bits of floats that are not negative sort as they do. The earlier row wins a tie."""
        ids = np.arange(span.start, span.stop)
        values = (
            uniform(self.seed, ids) if self.how == "random" else np.nan_to_num(records["distance"])
        )
        first = ~values.view(np.uint64) if self.how == "farthest" else values.view(np.uint64)
        return np.stack([first, ids.astype(np.uint64) << np.uint64(64 - self.n_rows.bit_length())])

"""Where the entries of M that pass a cut lie, and which of them share a column.

A mask marks them, and its running sum down each column ranks those of one column. These are
integers about a tensor on the CPU, which NumPy finds and sorts several times faster than torch.
"""

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from .screening import Indices


def stable_order(keys: Indices, bound: int) -> Indices:
    """A stable argsort of keys in [0, `bound`). NumPy sorts 16 bits at a time in linear time."""
    order = keys.astype(np.uint16).argsort(kind="stable")
    for shift in range(16, (bound - 1).bit_length(), 16):
        order = order[(keys[order] >> shift).astype(np.uint16).argsort(kind="stable")]
    return order


class Entries:
    """The entries of a contiguous `source` (b, q, p) whose size exceeds `cut`; q is below 256."""

    def __init__(self, source: Tensor, cut: float) -> None:
        self.source, M = source, source.numpy()
        self._passes = np.greater(M, cut)
        self._passes |= np.less(M, -cut)
        self.count, self.n_pairs = int(np.count_nonzero(self._passes)), 0
        if M.shape[1] > 1:
            self._ranks = self._passes.astype(np.uint8)  # counted down each column
            for row in range(1, M.shape[1]):
                self._ranks[:, row] += self._ranks[:, row - 1]
            sizes = self._ranks[:, -1]
            squares = int(np.square(sizes, dtype=np.uint16).sum(dtype=np.int64))
            self.n_pairs = (squares - self.count) // 2

    def positions(self) -> Indices:
        """The ascending positions of the passing entries in the flattened M."""
        return np.flatnonzero(self._passes)

    def table_places(
        self, positions: Indices, slots: NDArray[np.int32]
    ) -> tuple[Indices, list[int]]:
        """Places for the entries at `positions` in a table, and the lengths of its rows.

        `slots` numbers their columns through all resamples. Each column of M that has a pair gets
        one of the table, which it fills from the top; the fullest come first. The other entries
        share a last column.
        """
        sizes = self._ranks[:, -1].ravel()
        shared = np.flatnonzero(sizes > 1)
        own, width = sizes[shared], len(shared) + 1
        column = np.full(len(sizes), -1, np.int32)
        column[shared[(~own).argsort(kind="stable")]] = np.arange(-width, -1, dtype=np.int32)
        places = np.multiply(self._ranks.take(positions), width, dtype=np.intp)
        places += column.take(slots)
        lengths: list[int] = np.bincount(own)[:0:-1].cumsum()[::-1].tolist()
        return places, lengths

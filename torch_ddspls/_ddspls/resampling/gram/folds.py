"""Rows whose folds are fitted from Gram matrices, if the rows far outnumber the columns."""

import torch
from torch import Tensor

from ..interface import ResampleBatch
from ..rows.data import RowData
from .operators import GramBatch, GramMatrices

MOST_BUCKETS = 32


class FoldedRowData(RowData):
    """The rows that count alike in every resample form a bucket, with one Gram matrix."""

    _grams: GramMatrices | None = None

    def prepare(self, counts: Tensor, max_memory: int) -> None:
        n, m = len(self.weights), 1 + len(self.varies) + self.n_responses
        needed = (MOST_BUCKETS + 12 * len(counts)) * m * m * self.like.element_size()
        if n < 3 * m or 2 * needed > max_memory or len(counts) > MOST_BUCKETS:
            return
        buckets = torch.zeros(n, dtype=torch.int64, device="cpu")
        for own in counts.cpu():  # `unique(dim=1)` would loop over the rows
            buckets = (buckets * (own.max() + 1) + own).unique(return_inverse=True)[1]
        if len(sizes := buckets.bincount()) > MOST_BUCKETS:
            return
        members, roots = buckets.argsort(stable=True), self.weights.sqrt()[:, None]
        self._first = members[sizes.cumsum(0) - sizes]  # a row of each bucket
        blocks = torch.ones_like(roots), self.start.x.standardized(), self.start.y.standardized()
        rows, device = torch.cat(blocks, 1), roots.device
        parts = (rows[own] * roots[own] for own in members.to(device).split(sizes.tolist()))
        products = torch.stack([part.T @ part for part in parts])
        ones = None if self.unit is None else torch.ones_like(self.variances)
        self._grams = GramMatrices(products, len(self.varies), (rows, buckets.to(device)), ones)

    def batch(self, counts: Tensor, spare: int) -> ResampleBatch:
        if self._grams is None:
            return super().batch(counts, spare)
        return GramBatch(self._grams, counts[:, self._first], spare)

    def score_footprint(self) -> tuple[int, int, int]:
        if self._grams is None:
            return super().score_footprint()
        m, n = self._grams.products.shape[1], len(self.weights)
        return 3 * m, 7 * m * m + 3 * self.n_responses * n, len(self.varies)

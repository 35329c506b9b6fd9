"""Rows that far outnumber their columns, whose folds are fitted from Gram matrices."""

import torch
from torch import Tensor

from ..rows.data import RowData
from .operators import GramBatch, GramMatrices

_MOST_BUCKETS = 32


class FoldedRowData(RowData):
    """`RowData` for fixed resamples. The rows in one of the `buckets` count alike in each."""

    def __init__(self, data: RowData, buckets: Tensor) -> None:
        vars(self).update(vars(data))
        x, y, members = self.start.x, self.start.y, buckets.argsort(stable=True)
        sizes = buckets.bincount()
        self._first = members[sizes.cumsum(0) - sizes]
        rows = torch.cat(
            [torch.ones_like(self.weights)[:, None], x.standardized(), y.standardized()], 1
        )
        roots, device = self.weights.sqrt()[:, None], rows.device
        parts = (rows[own] * roots[own] for own in members.to(device).split(sizes.tolist()))
        products = torch.stack([part.T @ part for part in parts])
        ones = None if self.unit is None else torch.ones_like(self.variances)
        self._grams = GramMatrices(products, len(self.varies), (rows, buckets.to(device)), ones)

    def batch(self, counts: Tensor, spare: int) -> GramBatch:  # type: ignore[override]
        return GramBatch(self._grams, counts[:, self._first], spare)

    def score_footprint(self) -> tuple[int, int, int]:
        m, n = self._grams.products.shape[1], len(self.weights)
        return 3 * m, 7 * m * m + 3 * self.n_responses * n, len(self.varies)


def folded(data: RowData, counts: Tensor, max_memory: int) -> RowData:
    """The form of `data` in which the resamples with these `counts` (B, n) are fitted fastest."""
    n, m = len(data.weights), 1 + len(data.varies) + data.n_responses
    needed = m * (n + (_MOST_BUCKETS + 12 * len(counts)) * m) * data.like.element_size()
    if n < 3 * m or 2 * needed > max_memory or len(counts) > _MOST_BUCKETS:
        return data
    buckets = counts.cpu().unique(dim=1, return_inverse=True)[1]
    return FoldedRowData(data, buckets) if buckets.max() < _MOST_BUCKETS else data

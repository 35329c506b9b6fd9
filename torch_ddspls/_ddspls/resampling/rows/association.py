"""A permutation test of X against Y, for samples too small for their out-of-bag rows to tell."""

import torch
from torch import Tensor

from ...._numerics.moments import Moments

MOST_ROWS = 100
_PERMUTATIONS, _AT_ONCE, _TILE = 1000, 20, 1024


def _kernel(block: Moments, rows: Tensor) -> Tensor:
    """The inner products (m, m) of standardized rows."""
    kernel = block.centre.new_zeros(len(rows), len(rows))
    parts = (part.split(_TILE, -1) for part in (block.block.values, block.centre, block.inv_std))
    for values, centre, inv_std in zip(*parts, strict=True):
        tile = (values[rows] - centre) * inv_std
        kernel.addmm_(tile, tile.T)
    return kernel


def p_value(x: Moments, y: Moments, weights: Tensor, counts: Tensor) -> float:
    """The share of orders of Y's rows that give as large a sum of squared covariances with X.

    It is 1 for more than `MOST_ROWS` rows, and where the counts (B, n) draw some rows only
    together: those of a group cannot be exchanged with others.
    """
    (rows,) = (weights > 0).nonzero(as_tuple=True)
    m = len(rows)
    if m > MOST_ROWS or counts.cpu()[:, rows.cpu()].unique(dim=1).shape[1] < m:
        return 1.0
    w = weights[rows] / weights.sum()
    of_x, of_y = (_kernel(x, rows) * w * w[:, None]).flatten(), _kernel(y, rows)
    generator = torch.Generator().manual_seed(0)
    draws = torch.rand(_PERMUTATIONS, m, generator=generator, dtype=torch.float32, device="cpu")
    orders = draws.argsort(dim=1, stable=True).to(rows.device).split(_AT_ONCE)
    sums = torch.cat([of_y[order[..., None], order[:, None]].flatten(1) @ of_x for order in orders])
    return (1 + int((sums >= (of_y.flatten() @ of_x) * (1 - 1e-4)).sum())) / (1 + _PERMUTATIONS)

"""Which rows and columns of the cross-covariances pass which thresholds."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._numerics.deflation import entry_noise
from .workspace import Workspace


@dataclass(frozen=True)
class Survey:
    """What both sweep strategies, and the choice between them, need to know about M."""

    M: Tensor  # (b, q, p)
    values: list[float]  # the L thresholds, ascending
    thresholds: Tensor  # (L,), the same
    cuts: Tensor  # (L,), what an entry must exceed to count
    row_top: Tensor  # (b, q), the largest |entry| of each row
    column_top: Tensor  # (b, p)
    row_order: Tensor  # (b, q), strongest first
    column_order: Tensor  # (p,), strongest in any resample first
    heights: list[int]  # for each threshold, the most rows that pass it in one resample
    widths: list[int]  # for each threshold, the columns that pass it in any resample


def survey(M: Tensor, values: list[float], workspace: Workspace) -> Survey:
    """Survey M (b, q, p) for ascending thresholds. Synchronizes once."""
    thresholds = M.new_tensor(values)
    cuts = thresholds + entry_noise(M.dtype)
    size = torch.abs(M, out=workspace.take("S", *M.shape))
    row_top, column_top = size.amax(2), size.amax(1)
    rows, row_order = row_top.sort(1, descending=True)
    columns, column_order = column_top.amax(0).sort(descending=True)
    heights, widths = torch.stack(
        [torch.searchsorted(-top, -cuts) for top in (rows.amax(0), columns)]
    ).tolist()
    return Survey(
        M, values, thresholds, cuts, row_top, column_top, row_order, column_order, heights, widths
    )

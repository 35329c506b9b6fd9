"""Medians, ranks, and the area under the ROC curve."""

import torch
from torch import Tensor
from torch.nn.functional import pad

#: Folds are pooled as they are only where `auc_of_shares` is at least this.
LEAST_AUC_OF_SHARES = 0.25


def median(values: Tensor, axis: int) -> Tensor:
    """The lower median along an axis, which is kept with length 1. NaN is left out.

    Under deterministic algorithms, CUDA refuses torch's own `median` along an axis.
    """
    if values.is_cpu:
        return values.nanmedian(axis, keepdim=True).values
    middle = ((values == values).sum(axis, keepdim=True) - 1).clamp_min_(0) // 2
    return values.sort(axis).values.gather(axis, middle)


def ranks(predictor: Tensor) -> Tensor:
    """Number the distinct values of (..., n) from 0, ascending. Rounding does not break a tie.

    A matrix product can give two equal rows different last bits, depending on their position.
    """
    ordered, order = predictor.sort(-1)
    size = ordered.abs()
    typical = median(size, -1)
    rises = ordered.diff(dim=-1) > 16 * torch.finfo(size.dtype).eps * (size[..., 1:] + typical)
    return torch.empty_like(order).scatter_(-1, order, pad(rises.cumsum(-1), (1, 0)))


def auc(predictor: Tensor, y: Tensor, weights: Tensor) -> Tensor:
    """The probability that a row of class 1 outranks one of class 0; a tie counts half."""
    rank = ranks(predictor)
    ones, zeros = (
        torch.zeros_like(predictor).scatter_add_(-1, rank, (weights * member).expand_as(rank))
        for member in (y, 1 - y)
    )
    share_below = (zeros.cumsum(-1) - zeros / 2) / zeros.sum(-1, keepdim=True)
    return (ones * share_below).sum(-1) / ones.sum(-1)


def auc_of_shares(y: Tensor, weights: Tensor, folds: Tensor) -> Tensor:
    """The pooled AUC (...,) of predicting y (..., n) by its share outside each of the `folds` (n,).

    It is 0.5 if all folds hold the classes in the same proportion, and 0 for leave-one-out.
    """
    sums = torch.stack(torch.broadcast_tensors(y * weights, weights))
    inside = torch.zeros_like(sums).index_add_(-1, folds, sums)
    ones, total = (sums.sum(-1, keepdim=True) - inside)[..., folds]
    return auc(ones / total, y, weights)

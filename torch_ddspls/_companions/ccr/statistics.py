"""Weighted statistics of predictions, and the choice of the best of several models."""

from collections.abc import Mapping

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._numerics.moments import column_moments


def ranks(predictor: Tensor) -> Tensor:
    """Number the distinct values of (..., n) from 0, ascending. Rounding does not break a tie.

    A matrix product can give two equal rows different last bits, depending on their position.
    """
    ordered, order = predictor.sort(-1)
    size = ordered.abs()
    typical = size.kthvalue((size.shape[-1] + 1) // 2, -1, keepdim=True).values
    rises = ordered.diff(dim=-1) > 16 * torch.finfo(size.dtype).eps * (size[..., 1:] + typical)
    return torch.empty_like(order).scatter_(-1, order, pad(rises.cumsum(-1), (1, 0)))


def _auc(predictor: Tensor, y: Tensor, weights: Tensor) -> Tensor:
    """The chance that a row of class 1 outranks one of class 0; a tie counts half."""
    levels = ranks(predictor)
    ones, zeros = (
        torch.zeros_like(predictor).scatter_add_(-1, levels, (weights * member).expand_as(levels))
        for member in (y, 1 - y)
    )
    beaten = (zeros.cumsum(-1) - zeros / 2) / zeros.sum(-1, keepdim=True)
    return (ones * beaten).sum(-1) / ones.sum(-1)


def fit_statistics(
    predictor: Tensor, y: Tensor, weights: Tensor, binary: bool
) -> dict[str, Tensor]:
    """Each statistic (...,) of linear predictors (..., n), for y (n,) and weights (n,)."""
    shares = weights / weights.sum()
    if binary:
        hits = (predictor > 0) == (y > 0)
        return {"accuracy": (hits * shares).sum(-1), "auc": _auc(predictor, y, weights)}
    observed, predicted = (column_moments(v[..., None], weights, ddof=0) for v in (y, predictor))
    products = (observed.standardized() * predicted.standardized())[..., 0]
    return {
        "r2": (products * shares).sum(-1).square().clamp_max(1),
        "nmse": (((y - predictor) / observed.scale).square() * shares).sum(-1),
    }


def best_position(statistics: Mapping[str, Tensor], criterion: str) -> Tensor:
    """The first of the best entries along the last axis: (..., sizes) to (...,).

    A tie in one binary statistic goes to the other. Rounding decides nothing.
    """
    order = {"accuracy": ("accuracy", "auc"), "auc": ("auc", "accuracy")}
    leading = torch.ones_like(statistics[criterion], dtype=torch.bool)
    for name in order.get(criterion, (criterion,)):
        merit = -statistics[name] if name == "nmse" else statistics[name]
        merit = torch.where(leading & ~merit.isnan(), merit, -torch.inf)
        top = merit.amax(-1, keepdim=True)
        leading &= merit >= top - 8 * torch.finfo(merit.dtype).eps * top.abs()
    return leading.int().argmax(-1)

"""Weighted statistics of predictions, and the choice of the best of several models."""

from collections.abc import Mapping

import torch
from torch import Tensor

from ..._numerics.moments import column_moments
from ..._numerics.ranking import auc


def fit_statistics(
    predictor: Tensor, y: Tensor, weights: Tensor, binary: bool
) -> dict[str, Tensor]:
    """Each statistic (...,) of linear predictors (..., n), for y (n,) and weights (n,)."""
    shares = weights / weights.sum()
    if binary:
        hits = (predictor > 0) == (y > 0)
        return {"accuracy": (hits * shares).sum(-1), "auc": auc(predictor, y, weights)}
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

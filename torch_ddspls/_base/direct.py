"""The forward pass of rows that need no conversion, computed straight from a module's buffers.

Building a result and reading the rows takes several times as long as the product for one row.
These functions give the result's answer to the last bit, or None where the rows or the fit need
more than the product. Nothing is kept between calls, so a change to a buffer counts at once.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import linear

from .._runtime.matmul import EXACT_PRODUCTS
from .._runtime.modes import is_autocast, values_are_readable
from .fitted import FittedModule

_BUFFERS = frozenset(("x_mean_", "x_scale_", "x_rotations_", "coef_", "y_mean_"))


def _buffers_for(model: FittedModule, X: Any, matrix: str) -> dict[str, Tensor] | None:
    """The buffers, if X is a plain tensor of the fit's width, device and dtype, in eager mode."""
    if type(X) is not Tensor or (held := model._plain_buffers()) is None or matrix not in held:
        return None
    mean = held["x_mean_"]
    if X.is_cpu:  # asking for the device takes a tenth of the time of the product
        is_placed = mean.is_cpu and not torch.is_autocast_enabled("cpu")
    else:
        is_placed = X.device == mean.device and not is_autocast(X.device)
    suits = (
        is_placed
        and values_are_readable(X)
        and X.dtype is mean.dtype is held[matrix].dtype
        and X.layout is torch.strided
        and X.ndim > 0
        and X.shape[-1] == mean.numel()
        and _BUFFERS.isdisjoint(model._codes)
    )
    return held if suits else None


def _is_finite(answer: Tensor) -> bool:
    """Whether an answer (..., k) shows its rows to be finite: 0 times NaN or infinity is NaN."""
    shape = answer.shape
    if len(shape) == 2 and shape[0] == 1 and 0 < shape[1] <= 64:  # faster than an operator call
        return math.isfinite(sum(answer.tolist()[0]))
    return shape[-1] > 0 and math.isfinite(answer.sum().item())


def direct_predictions(model: FittedModule, X: Any) -> Tensor | None:
    """`LinearResult.linear_predictor`, in the shape of the fit's y."""
    if (held := _buffers_for(model, X, "coef_")) is None:
        return None
    with EXACT_PRODUCTS:
        values: Tensor = linear(X.sub(held["x_mean_"]), held["coef_"], held["y_mean_"])
    if not _is_finite(values):
        return None
    return values.squeeze(-1) if model._y_was_1d else values


def direct_scores(model: FittedModule, X: Any) -> Tensor | None:
    """`ScoreResult.project`, unless there are score columns of zeros."""
    if (held := _buffers_for(model, X, "x_rotations_")) is None:
        return None
    rotations = held["x_rotations_"]
    if rotations.shape[1] != (vars(model).get("_n_score_columns") or model.n_components_):
        return None
    with EXACT_PRODUCTS:
        scores: Tensor = X.sub(held["x_mean_"]).matmul(rotations.div(held["x_scale_"].unsqueeze(1)))
    return scores if _is_finite(scores) else None

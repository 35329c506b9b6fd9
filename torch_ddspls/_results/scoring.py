"""How well predictions meet new responses."""

import torch
from torch import Tensor

from .._inputs.arrays import Data
from .._inputs.checks import read_weights
from .._inputs.rows import read_hits, read_observed
from .._numerics.moments import column_moments, safe_divide
from .._runtime.modes import full_precision
from .linear import LinearResult


def r2_score(fit: LinearResult, predictions: Tensor, Y: Data, sample_weight: Data) -> float:
    """The mean over responses of 1 − RSS/TSS. A constant response scores 1 if exact, else 0."""
    predictions = predictions.detach().reshape(-1, len(fit.coef_))
    predictions = predictions.to(torch.promote_types(predictions.dtype, torch.float32))
    if isinstance(Y, Tensor) and Y.ndim > (1 if fit.y_was_1d else 2):
        Y = Y.flatten(0, -1 if fit.y_was_1d else -2)
    observed = read_observed(Y, fit.target_names_in_, predictions)
    weights = read_weights(sample_weight, observed)
    with full_precision(observed.device):
        y = column_moments(observed, weights, ddof=0)
    if weights is None:
        weights = torch.ones_like(observed[:, 0])
    errors = ((observed - predictions) / y.scale).square()
    loss = safe_divide((weights[:, None] * errors).sum(0), weights.sum())
    return float(torch.where(y.varies, 1 - loss, (loss == 0).to(loss.dtype)).mean())


def accuracy(
    predicted: Data, y: Data, sample_weight: Data, names: list[str] | None = None, q: int = 1
) -> float:
    """The weighted share of the labels y, in q columns with these `names`, that are `predicted`."""
    hits = read_hits(y, names, predicted, q)
    weights = read_weights(sample_weight, hits)
    return float(hits.mean() if weights is None else hits @ weights / weights.sum())

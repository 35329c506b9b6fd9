"""How well predictions meet new responses."""

import math
import statistics
from collections.abc import Callable

import torch
from torch import Tensor

from .._inputs.arrays import Data
from .._inputs.checks import check_rows, read_weights
from .._inputs.labels import counted_labels, label_list
from .._inputs.missing_y import has_label
from .._inputs.pairing import check_row_order
from .._inputs.rows import read_hits, read_observed
from .._numerics.moments import column_moments, safe_divide
from .._runtime.errors import warn
from .._runtime.modes import full_precision
from .linear import LinearResult

Predict = Callable[[Tensor], Data]


def scored_rows(fit: LinearResult, X: Data, **beside: Data) -> Tensor:
    """X (..., p) in at least the fit's precision, so that its predictions are not rounded."""
    check_row_order(X=X, **beside)
    return fit.read(X)[0]


def lacks_spread(observed: Tensor) -> bool:
    """Whether responses (n, q) are too few to vary; if so, with a warning."""
    if len(observed) < 2:
        warn("The score of one row is NaN: R² and deviance explained need at least 2 rows.")
    return len(observed) < 2


def score_values(
    fit: LinearResult, predict: Predict, X: Data, Y: Data, sample_weight: Data
) -> float:
    """The mean over responses of 1 − RSS/TSS. A constant response scores 1 if exact, else 0."""
    rows = scored_rows(fit, X, Y=Y, sample_weight=sample_weight)
    predictions = predict(rows).detach().reshape(-1, len(fit.coef_))
    if isinstance(Y, Tensor) and Y.ndim > (1 if fit.y_was_1d else 2):
        Y = Y.flatten(0, -1 if fit.y_was_1d else -2)
    observed = read_observed(Y, fit.target_names_in_, predictions, fit.missing == "model")
    if lacks_spread(observed):
        return math.nan
    weights = read_weights(sample_weight, observed)
    if not bool(observed.isnan().any()):
        return _mean_r2(observed, predictions, weights)
    # Each response is scored on the rows that have it, if they are at least 2.
    weights = torch.ones_like(observed[:, 0]) if weights is None else weights
    scores = [
        _mean_r2(observed[rows, k, None], predictions[rows, k, None], weights[rows])
        for k, rows in enumerate((~observed.isnan() & (weights > 0)[:, None]).T)
        if rows.sum() > 1
    ]
    if not scores:
        warn("The score is NaN: no response has a value in 2 rows, which R² needs.")
    return statistics.fmean(scores or [math.nan])


def _mean_r2(observed: Tensor, predictions: Tensor, weights: Tensor | None) -> float:
    with full_precision(observed.device):
        y = column_moments(observed, weights, ddof=0)
    if weights is None:
        weights = torch.ones_like(observed[:, 0])
    errors = ((observed - predictions) / y.scale).square()
    loss = safe_divide((weights[:, None] * errors).sum(0), weights.sum())
    return float(torch.where(y.varies, 1 - loss, (loss == 0).to(loss.dtype)).mean())


def labelled(fit: LinearResult, rows: Tensor, y: Data, weights: Data) -> tuple[Tensor, Data, Data]:
    """Only the rows (..., p), labels and weights whose label is neither missing nor ignored."""
    if fit.missing != "model":
        label_list(y, "y")  # refuses a missing one
    if bool((present := has_label(y := counted_labels(y, fit.classes or []))).all()):
        return rows, y, weights
    rows = rows.reshape(-1, rows.shape[-1])
    check_rows("y", len(present), len(rows))
    if not bool(present.any()):
        raise ValueError("y has no label at all.")
    given, kept = read_weights(weights, rows), present.to(rows.device)
    return rows[kept], y[present.numpy()], None if given is None else given[kept]


def score_labels(
    fit: LinearResult, predict: Predict, X: Data, y: Data, sample_weight: Data, q: int = 1
) -> float:
    """The weighted share of the labels y, in q columns, that `predict` gives for X."""
    rows = scored_rows(fit, X, y=y, sample_weight=sample_weight)
    is_binary = len(fit.coef_) == q  # or else the names are those of the classes
    names = fit.target_names_in_ if is_binary else None
    allow_missing = fit.missing == "model" or (is_binary and fit.missing != "error")  # as in `fit`
    hits = read_hits(y, names, predict(rows), fit.classes or [], q, allow_missing)
    hits = hits.amin(1, keepdim=True) if fit.multilabel else hits
    given = read_weights(sample_weight, hits)
    weights = ~hits.isnan() * (1.0 if given is None else given[:, None])
    if not bool(weights.any()):
        raise ValueError("y has no label at all.")
    return float(((hits * weights).nansum(0) / weights.sum(0)).nanmean())

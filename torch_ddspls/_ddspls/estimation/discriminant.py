"""Linear discriminant analysis on the scores of a fit to one-hot labels."""

from dataclasses import replace

import torch
from torch import Tensor

from ..._inputs.training import TrainingData
from ..._numerics.moments import safe_divide
from ..._results.latent import TrainingMoments
from ..results import SparseResult


def _classes(
    fit: SparseResult, data: TrainingData, moments: TrainingMoments | None
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The number of rows; the classes' sizes (K,), mean scores (K, R) and scatter (R, R)."""
    if moments is not None:  # a class's mean score follows from its covariance with the score
        sizes, divisor = moments.total * fit.y_mean_.clamp_min(0), moments.total - 1
        means = safe_divide(divisor * moments.y_covariance * fit.y_scale_[:, None], sizes[:, None])
        scatter = divisor * moments.score_variance.diag() - (means.T * sizes) @ means
        return sizes.sum(), sizes, means, scatter
    weights = data.row_weights
    members = data.y.values * weights[:, None]  # (n, K)
    means = safe_divide(members.T @ fit.x_scores_, members.sum(0)[:, None])
    within = fit.x_scores_ - members.sign() @ means
    rows = torch.maximum(weights.sum(), (weights > 0).sum())
    return rows, members.sum(0), means, (within.T * weights) @ within


def with_logits(
    fit: SparseResult, data: TrainingData, ridge: float, moments: TrainingMoments | None
) -> SparseResult:
    """The fit whose linear predictor gives the logits of the classes."""
    rows, sizes, means, scatter = _classes(fit, data, moments)
    limits, total = torch.finfo(sizes.dtype), sizes.sum()
    unit = (fit.score_variance * (1 - 1 / rows)).sqrt()
    means, W = means / unit, fit.x_rotations_ / unit
    correction = rows / (rows - (sizes > 0).sum()).clamp_min(1)  # the divisor is n − K
    covariance = scatter / unit / unit[:, None] * (correction / total)
    # A ridge on the coefficients adds to it, as in penalized discriminant analysis.
    values, vectors = torch.linalg.eigh(covariance + ridge * (W.T @ W))
    # Scores that separate the classes exactly have no spread within them.
    slopes = (means @ vectors / values.clamp_min(limits.eps**0.5)) @ vectors.T
    priors = sizes / total
    offsets = priors.clamp_min(limits.tiny).log() - (slopes * means).sum(1) / 2
    coef = slopes @ W.T / fit.x_scale_
    fit = replace(fit, classes=data.classes, priors_=priors, y_mean_=offsets)
    return replace(fit, coef_=coef, intercept_=offsets - coef @ fit.x_mean_)

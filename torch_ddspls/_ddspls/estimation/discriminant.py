"""Linear discriminant analysis on the scores of a fit to one-hot labels."""

from dataclasses import replace

import torch

from .._inputs.training import TrainingData
from .._numerics.moments import safe_divide
from .results import SparseResult


def with_logits(fit: SparseResult, data: TrainingData) -> SparseResult:
    """The fit whose linear predictor gives the logits of the classes."""
    members, weights = data.y.values * data.row_weights[:, None], data.row_weights  # (n, K), (n,)
    limits, sizes, total = torch.finfo(weights.dtype), members.sum(0), weights.sum()
    unit = (weights @ fit.x_scores_.square() / total).sqrt()
    scores, W = fit.x_scores_ / unit, fit.x_rotations_ / unit
    means = safe_divide(members.T @ scores, sizes[:, None])
    within = scores - members.sign() @ means
    rows = torch.maximum(total, (weights > 0).sum())
    correction = rows / (rows - (sizes > 0).sum()).clamp_min(1)  # the divisor is n − K
    covariance = (within.T * weights) @ within * (correction / total)
    # A ridge on the coefficients adds to it, as in penalized discriminant analysis.
    values, vectors = torch.linalg.eigh(covariance + fit.ridge_ * (W.T @ W))
    # Scores that separate the classes exactly have no spread within them.
    slopes = (means @ vectors / values.clamp_min(limits.eps**0.5)) @ vectors.T
    priors = sizes / total
    offsets = priors.clamp_min(limits.tiny).log() - (slopes * means).sum(1) / 2
    coef = slopes @ W.T / fit.x_scale_
    fit = replace(fit, classes=data.classes, priors_=priors, y_mean_=offsets)
    return replace(fit, coef_=coef, intercept_=offsets - coef @ fit.x_mean_)

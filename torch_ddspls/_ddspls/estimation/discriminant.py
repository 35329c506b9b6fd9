"""Linear discriminant analysis on the scores of a fit to one-hot labels."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..._inputs.arrays import listing
from ..._inputs.training import TrainingData
from ..._numerics.calibration import logit_factor
from ..._numerics.moments import safe_divide
from ..._results.latent import TrainingMoments
from ..._runtime.errors import warn
from ..results import SparseResult
from .candidates import Candidate

_RANK_TOLERANCE = 1e-3  # a singular value below this share of the largest is rounding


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


def _calibration(
    fit: SparseResult, chosen: Candidate, present: Tensor, slopes: Tensor, offsets: Tensor
) -> Tensor | float:
    """The factor that calibrates the logits Z·`slopes`ᵀ + `offsets`, for scores Z of variance 1."""
    if chosen.summary is None or not fit.n_components_:
        return 1.0
    data, errors = chosen.data, chosen.summary.first_errors
    resample, row = (~errors[:, 0].isnan() & (data.error_weights > 0)).nonzero().T
    if not len(row):
        return 1.0
    members = data.error_y[row]
    predicted = (members - fit.y_mean_) / fit.y_scale_ - errors[resample, :, row]
    # A resample has scores of its own, but its predictions of the one-hot coding are comparable.
    # Z is what makes this fit predict the same, as nearly as it can.
    C = fit.y_loadings_ * fit.score_variance.sqrt()
    Z = predicted @ torch.linalg.pinv(C, rtol=_RANK_TOLERANCE).T
    logits, weights = torch.addmm(offsets, Z, slopes.T), data.error_weights[row]
    return logit_factor(logits[:, present], members[:, present], weights, len(row.unique()))


def with_logits(
    fit: SparseResult, chosen: Candidate, moments: TrainingMoments | None
) -> SparseResult:
    """The `fit` of the `chosen` model, with a linear predictor that gives the classes' logits."""
    data, ridge = chosen.data.training, chosen.ridge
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
    priors, (present,) = sizes / total, sizes.nonzero().T
    offsets = priors.clamp_min(limits.tiny).log() - (slopes * means).sum(1) / 2
    factor = _calibration(fit, chosen, present, slopes * (1 - 1 / rows).rsqrt(), offsets)
    slopes, offsets = slopes * factor, offsets * factor
    # A class without rows stays far below the others' mean logit, and so below their largest.
    slopes = torch.where(sizes[:, None] > 0, slopes, slopes[present].mean(0))
    offsets = torch.where(sizes > 0, offsets, offsets[present].mean() + math.log(limits.tiny))
    if fit.n_components_:  # without one, there is a warning already
        scores = torch.cat([fit.x_scores_ / unit, means])
        _warn_of_unpredicted(data, torch.addmm(offsets, scores, slopes.T).argmax(1), sizes)
    coef = slopes @ W.T / fit.x_scale_
    fit = replace(fit, classes=data.classes, priors_=priors, y_mean_=offsets)
    return replace(fit, coef_=coef, intercept_=offsets - coef @ fit.x_mean_)


def _warn_of_unpredicted(data: TrainingData, predicted: Tensor, sizes: Tensor) -> None:
    """Warn of classes that are `predicted` (n + K,) for no row and for no class's mean."""
    used = torch.cat([data.row_weights, sizes]) > 0
    counts = torch.zeros_like(sizes).index_add_(0, predicted, used.to(sizes.dtype))
    if codes := ((counts == 0) & (sizes > 0)).nonzero()[:, 0].tolist():
        labels = [(data.classes or [])[code] for code in codes]
        share = float(sizes[codes].max() / sizes.sum())
        warn(
            f"The model never predicts some classes on its training rows: {listing(labels)}, "
            f"with at most {share:.2%} of the rows each. If such a class is distinct, the fit "
            "lacks its component: raise n_components, or give lambdas with a low threshold for it. "
            "If it overlaps a larger class, balance them with sample_weight."
        )

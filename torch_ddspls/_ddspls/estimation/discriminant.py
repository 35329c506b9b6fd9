"""Linear discriminant analysis on the scores of a fit to one-hot labels."""

import torch
from torch import Tensor

from ..._inputs.training import TrainingData
from ..._numerics.calibration import logit_factor
from ..._numerics.leading import eigh
from ..._numerics.moments import safe_divide
from ..._results.latent import TrainingMoments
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
    tolerances = {"atol": C.new_zeros(()), "rtol": C.new_full((), _RANK_TOLERANCE)}  # no float64
    Z = predicted @ torch.linalg.pinv(C, **tolerances).T
    logits, weights = torch.addmm(offsets, Z, slopes.T), data.error_weights[row]
    return logit_factor(logits[:, present], members[:, present], weights, len(row.unique()))


def discriminant(
    fit: SparseResult, chosen: Candidate, moments: TrainingMoments | None
) -> tuple[Tensor, Tensor]:
    """The coefficients (K, p) and intercepts (K,) of the classes' logits, for standardized X."""
    data, ridge = chosen.data.training, chosen.ridge
    rows, sizes, means, scatter = _classes(fit, data, moments)
    limits, total = torch.finfo(sizes.dtype), sizes.sum()
    unit = (fit.score_variance * (1 - 1 / rows)).sqrt()
    means, W = means / unit, fit.x_rotations_ / unit
    correction = rows / (rows - (sizes > 0).sum()).clamp_min(1)  # the divisor is n − K
    covariance = scatter / unit / unit[:, None] * (correction / total)
    # A ridge on the coefficients adds to it, as in penalized discriminant analysis.
    values, vectors = eigh(covariance + ridge * (W.T @ W))
    # Scores that separate the classes exactly have no spread within them.
    slopes = (means @ vectors / values.clamp_min(limits.eps**0.5)) @ vectors.T
    priors, (present,) = sizes / total, sizes.nonzero().T
    offsets = priors.clamp_min(limits.tiny).log() - (slopes * means).sum(1) / 2
    factor = _calibration(fit, chosen, present, slopes * (1 - 1 / rows).rsqrt(), offsets)
    return slopes * factor @ W.T, offsets * factor

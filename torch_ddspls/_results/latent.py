"""The result of a model that is made of PLS components."""

from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._inputs.arrays import Data
from .._inputs.blocks.layout import with_needs
from .._inputs.pairing import order_digest
from .._inputs.training import TrainingData
from .._numerics.moments import degrees_of_freedom, safe_divide
from .._runtime.modes import full_precision
from .components import ComponentFit
from .held_out import HeldOut, root_mean_square
from .linear import LinearResult, ScoreResult
from .outliers import training_outliers
from .saved import part

L = TypeVar("L", bound="LatentResult")
_BLOCK_ELEMENTS = 2**20
_FARTHEST = 1e12


@dataclass(frozen=True)
class OutlierDistances:
    """How far rows lie from the training rows. Both average about 1 over those.

    Attributes:
        score: (...,) the mean over components of the squared score over its training variance.
        residual: (...,) the mean over columns of the squared residual of standardized X over
            its training variance. Columns that the components explain in full are left out.

    Examples:
        >>> from torch_ddspls import DDSPLS, datasets
        >>> X, Y = datasets.make_latent(50, 120, random_state=0)
        >>> distances = DDSPLS([0.5]).fit(X, Y).outlier_distances(X)
        >>> round(float(distances.score.mean()), 2), round(float(distances.residual.mean()), 2)
        (0.98, 0.98)
    """

    score: Tensor
    residual: Tensor


def _mean_ratio(values: Tensor, variance: Tensor) -> Tensor:
    """The mean of values² / variance over the columns that have a variance."""
    factors = safe_divide(1.0, variance) / (variance > 0).sum().clamp_min(1)
    return values.square() @ factors.to(values.dtype)


def _finite_squares(values: Tensor) -> Tensor:
    """Square in place. A row of weight 0 may hold a fill value, and 0 × its square must be 0."""
    return values.clamp_(-_FARTHEST, _FARTHEST).square_()


@dataclass(frozen=True, kw_only=True)
class LatentResult(LinearResult):
    """Orthogonal scores T, with X ≈ T·x_loadings_ᵀ and Y ≈ T·y_loadings_ᵀ."""

    y_scale_: Tensor  # (q,)
    y_support_: Tensor  # (q,)
    x_weights_: Tensor  # (p, R)
    y_weights_: Tensor  # (q, R)
    x_loadings_: Tensor  # (p, R)
    y_loadings_: Tensor  # (q, R)
    x_scores_: Tensor  # (n, R), of the training rows
    vip_: Tensor  # (p,)
    x_explained_variance_ratio_: Tensor  # (R,)
    y_explained_variance_ratio_: Tensor  # (q, R)
    y_observed: Tensor  # (n, q)
    score_variance: Tensor  # (R,)
    residual_variance: Tensor  # (p,)
    score_distance: Tensor  # (n,)
    residual_distance: Tensor  # (n,)
    named_outliers: list[tuple[int, str]] | None = None  # positions, with their labels in X
    selected_distance: Tensor | None = None  # (n,), the last over the selected columns alone
    used_rows: Tensor | None = None  # (n,), if some have the weight 0
    n_rows: int | None = None  # of the fit, if the n rows here are only a sample
    y_known: Tensor | None = None  # (n, q), False where `y_observed` only stands in for NaN
    y_rmse: Tensor | None = None  # (2, q), in training: of the mean, and of the model
    held_out: HeldOut | None = part(HeldOut, "_held_out_{}".format)

    @property
    def held_out_name(self) -> str:
        """What reports call the figures of `held_out`."""
        return "out of bag"

    @property
    def y_was_scaled(self) -> bool:
        """Whether `y_scale_` holds the standard deviations of Y."""
        return True

    @property
    def responses(self) -> Tensor:
        """Those (n, q) of the training rows, with their NaN."""
        Y = self.y_observed
        return Y if self.y_known is None else Y.masked_fill(~self.y_known, torch.nan)

    @property
    def fitted(self) -> Tensor:
        """The regression (n, q) of the training rows, unless this is a classifier."""
        with full_precision(self.y_scale_.device):
            return self.x_scores_ @ self.y_loadings_.T * self.y_scale_ + self.y_mean_

    def first_loadings(self, count: int) -> Tensor:
        """The Y loadings (q, count) of the model that has only the first components."""
        return self.y_loadings_[:, :count]

    def signs_towards(self, earlier: ScoreResult) -> Tensor:
        """The signs (R,) that make each score agree with that of an earlier fit, on these rows."""
        signs = torch.ones_like(self.score_variance)
        ours, theirs = self.names_beside(earlier), earlier.names_beside(self)
        slopes = (earlier.x_rotations_ / earlier.x_scale_[:, None]).to(signs)
        if ours and theirs and ours != theirs:
            position = {name: j for j, name in enumerate(theirs)}
            slopes = pad(slopes, (0, 0, 0, 1))[[position.get(name, -1) for name in ours]]
        elif len(slopes) != self.n_features_in_:
            raise ValueError(
                f"keep_signs cannot orient a fit of {self.n_features_in_} columns by one of "
                f"{len(slopes)}. Use a new model, or frames, whose names match the columns."
            )
        # A loading is the covariance of a column with the score, over the score's variance.
        count = min(self.n_components_, earlier.n_components_)
        overlap = (self.x_loadings_[:, :count] * self.x_scale_[:, None] * slopes[:, :count]).sum(0)
        signs[:count] -= 2 * (overlap < 0)
        return signs

    def flipped(self: L, signs: Tensor) -> L:
        """The same model, with its components multiplied by `signs` (R,)."""
        return replace(
            self,
            x_weights_=self.x_weights_ * signs,
            y_weights_=self.y_weights_ * signs,
            x_loadings_=self.x_loadings_ * signs,
            y_loadings_=self.y_loadings_ * signs,
            x_rotations_=self.x_rotations_ * signs,
            x_scores_=self.x_scores_ * signs,
        )

    def predict(self, rows: Tensor, dtype: torch.dtype, n_components: int | None) -> Tensor:
        """Predictions (..., q) for checked rows (..., p), from all components or only the first."""
        if n_components is None:
            return self.like_y(self.linear_predictor(rows)).to(dtype)
        scores = self.project(rows, n_components)[..., : self.n_components_]
        with full_precision(rows.device):
            loadings = self.first_loadings(scores.shape[-1]).to(rows)
            return self.like_y(scores @ loadings.T * self.y_scale_ + self.y_mean_).to(dtype)

    def outlier_distances(self, X: Data) -> OutlierDistances:
        """The distances (...,) of rows X (..., p)."""
        rows, dtype = self.read(X, whole=True)
        scores = self.project(rows, self.n_components_)
        with full_precision(rows.device):
            residual = (rows - self.x_mean_) / self.x_scale_ - scores @ self.x_loadings_.to(rows).T
            return OutlierDistances(
                _mean_ratio(scores, self.score_variance).to(dtype),
                _mean_ratio(residual, self.residual_variance).to(dtype),
            )


@dataclass(frozen=True)
class TrainingMoments:
    """The standardized moments of all training rows, for a fit that keeps only some of them."""

    n_rows: int
    total: float  # their weight, as a number of rows
    score_variance: Tensor  # (R,)
    y_covariance: Tensor  # (q, R), with the scores
    y_variance: Tensor  # (q,)
    residual_variance: Tensor  # (p,)


def _training_rmse(
    fit: ComponentFit, data: TrainingData, moments: TrainingMoments | None
) -> Tensor:
    """(2, q), of the mean and of the model, in the units of Y."""
    C = fit.y_loadings
    if moments is not None:
        explained = (C * (2 * moments.y_covariance - C * moments.score_variance)).sum(1)
        variances = torch.stack([moments.y_variance, moments.y_variance - explained]).clamp_min(0)
        return (variances * (1 - 1 / moments.total)).sqrt() * fit.y_scale
    centred, weights = data.y.values - fit.y_mean, data.cell_weights
    errors = centred - fit.x_scores @ C.T * fit.y_scale
    if data.has_missing_y:  # the intercepts are not the means then
        centred = centred - (centred * (weights / weights.sum(0))).sum(0)
    return root_mean_square(torch.stack([centred, errors], 1), weights.unsqueeze(1))


def _explained_cells(fit: ComponentFit, data: TrainingData) -> Tensor:
    """The share (q, R) of each response's observed cells that each component explains."""
    weights = data.cell_weights / data.cell_weights.sum(0)
    errors, left = (data.y.values - fit.y_mean) / fit.y_scale, []
    for count in range(len(fit.built) + 1):
        if count:
            errors = errors.addr(fit.x_scores[:, count - 1], fit.y_loadings[:, count - 1], alpha=-1)
        mean = (weights * errors.clamp(-_FARTHEST, _FARTHEST)).sum(0)
        left.append(root_mean_square(errors - mean, weights).square())
    return safe_divide(-torch.stack(left, 1).diff(), left[0][:, None])


def latent_result(
    fit: ComponentFit, data: TrainingData, width: int | None, moments: TrainingMoments | None = None
) -> LatentResult:
    """The result of an unbatched fit without an empty component, with `width` score columns."""
    X, Y, T, P, C = data.x.values, data.y.values, fit.x_scores, fit.x_loadings, fit.y_loadings
    w, coef = data.row_weights / degrees_of_freedom(data.row_weights), fit.coef

    if moments is None:
        standardized = ((Y - fit.y_mean) / fit.y_scale).clamp_(-_FARTHEST, _FARTHEST)
        score_variance, y_variance = w @ T.square(), w @ standardized.square()
        y_covariance = (standardized.T * w) @ T
    else:
        score_variance, y_variance = moments.score_variance, moments.y_variance
        y_covariance = moments.y_covariance
    # Scores are orthogonal, so a component explains variance(t)·loading² of each column. A ridge
    # moves a loading from that of least squares, which costs variance(t)·difference².
    explained_y = C * (2 * y_covariance - C * score_variance)
    ratios = (
        _explained_cells(fit, data)
        if data.has_missing_y
        else safe_divide(explained_y, y_variance[:, None])
    )
    strength = C.square().sum(0) * score_variance
    vip = safe_divide(X.shape[1] * (fit.x_weights.square() @ strength), strength.sum()).sqrt()

    # The residual of X, in column blocks so that no whole copy of X is made.
    explained_x = P.square() @ score_variance
    residuals, total = torch.zeros_like(explained_x), w.new_zeros(2, len(w))
    selected = coef != 0
    among = torch.stack([torch.ones_like(selected[0]), selected.any(0)])
    step, eps = max(1, _BLOCK_ELEMENTS // len(X)), torch.finfo(X.dtype).eps
    for start in range(0, X.shape[1], step):
        tile = slice(start, start + step)
        mean, scale = fit.x_mean[tile], fit.x_scale[tile]
        squares = _finite_squares((X[:, tile] - mean).div_(scale).addmm_(T, P[tile].T, alpha=-1))
        variance = w @ squares if moments is None else moments.residual_variance[tile]
        rounding = eps * explained_x[tile] + (4 * eps * mean / scale).square()
        residuals[tile] = variance * (variance > rounding)
        total += safe_divide(among[:, tile], residuals[tile]) @ squares.T
    score_distance = _mean_ratio(T, score_variance)
    distances = total / ((residuals > 0) & among).sum(1, keepdim=True).clamp_min(1)
    used = None if data.weights is None else data.weights > 0
    if used is not None and not 1 < int(used.sum()) < len(used):  # a decay may leave too few
        used = None

    return LatentResult(
        n_features_in_=X.shape[1],
        n_components_=T.shape[1],
        n_score_columns=int(width or T.shape[1]),
        feature_names_in_=data.x.names,
        blocks=data.blocks and with_needs(data.blocks, fit.x_weights),
        target_names_in_=data.y.names,
        y_was_1d=data.y.was_1d,
        x_mean_=fit.x_mean,
        x_scale_=fit.x_scale,
        y_mean_=fit.y_mean,
        y_scale_=fit.y_scale,
        coef_=coef,
        intercept_=fit.y_mean - coef @ fit.x_mean,
        x_support_=among[1],
        y_support_=selected.any(1),
        x_weights_=fit.x_weights,
        y_weights_=fit.y_weights,
        x_loadings_=P,
        y_loadings_=C,
        x_rotations_=fit.x_rotations,
        x_scores_=T,
        vip_=vip,
        x_explained_variance_ratio_=safe_divide(
            P.square().sum(0) * score_variance, (explained_x + residuals).sum()
        ),
        y_explained_variance_ratio_=ratios,
        y_observed=Y,
        y_known=data.observed,
        y_rmse=_training_rmse(fit, data, moments),
        fill=data.fill,
        score_variance=score_variance,
        residual_variance=residuals,
        score_distance=score_distance,
        residual_distance=distances[0],
        selected_distance=distances[1],
        used_rows=used,
        named_outliers=training_outliers(score_distance, distances[0], used, data.index),
        row_order=order_digest(data.index),
        n_rows=None if moments is None or moments.n_rows == len(X) else moments.n_rows,
    )

"""The result of a model that is made of PLS components."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._inputs.arrays import Data
from .._inputs.pairing import order_digest
from .._inputs.training import TrainingData
from .._numerics.moments import degrees_of_freedom, safe_divide
from .._runtime.modes import full_precision
from .components import ComponentFit
from .linear import LinearResult
from .outliers import training_outliers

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

    def predict(self, X: Data, n_components: int | None) -> Tensor:
        """Predictions (..., q) for X (..., p), from all components or only the first."""
        rows, dtype = self.read(X)
        if n_components is None:
            return self.like_y(self.linear_predictor(rows)).to(dtype)
        scores = self.project(rows, n_components)[..., : self.n_components_]
        loadings = self.y_loadings_[:, : scores.shape[-1]].to(rows)
        with full_precision(rows.device):
            return self.like_y(scores @ loadings.T * self.y_scale_ + self.y_mean_).to(dtype)

    def outlier_distances(self, X: Data) -> OutlierDistances:
        """The distances (...,) of rows X (..., p)."""
        rows, dtype = self.read(X)
        scores = self.project(rows, self.n_components_)
        with full_precision(rows.device):
            residual = (rows - self.x_mean_) / self.x_scale_ - scores @ self.x_loadings_.to(rows).T
            return OutlierDistances(
                _mean_ratio(scores, self.score_variance).to(dtype),
                _mean_ratio(residual, self.residual_variance).to(dtype),
            )


def latent_result(fit: ComponentFit, data: TrainingData, width: int | None) -> LatentResult:
    """The result of an unbatched fit without an empty component, with `width` score columns."""
    X, Y, T, P, C = data.x.values, data.y.values, fit.x_scores, fit.x_loadings, fit.y_loadings
    w, coef = data.row_weights / degrees_of_freedom(data.row_weights), fit.coef

    # Scores are orthogonal, so a component explains variance(t)·loading² of each column.
    score_variance = w @ T.square()
    explained_y = C.square() @ score_variance.diag()
    strength = explained_y.sum(0)
    vip = safe_divide(X.shape[1] * (fit.x_weights.square() @ strength), strength.sum()).sqrt()

    # The residual of X, in column blocks so that no whole copy of X is made.
    explained_x = P.square() @ score_variance
    residuals, total = torch.zeros_like(explained_x), torch.zeros_like(w)
    step, eps = max(1, _BLOCK_ELEMENTS // len(X)), torch.finfo(X.dtype).eps
    for start in range(0, X.shape[1], step):
        part = slice(start, start + step)
        mean, scale = fit.x_mean[part], fit.x_scale[part]
        squares = _finite_squares((X[:, part] - mean).div_(scale).addmm_(T, P[part].T, alpha=-1))
        variance = w @ squares
        rounding = eps * explained_x[part] + (4 * eps * mean / scale).square()
        residuals[part] = variance * (variance > rounding)
        total += squares @ safe_divide(1.0, residuals[part])
    y_variance = w @ _finite_squares((Y - fit.y_mean) / fit.y_scale)
    distances = _mean_ratio(T, score_variance), total / (residuals > 0).sum().clamp_min(1)

    return LatentResult(
        n_features_in_=X.shape[1],
        n_components_=T.shape[1],
        n_score_columns=int(width or T.shape[1]),
        feature_names_in_=data.x.names,
        target_names_in_=data.y.names,
        y_was_1d=data.y.was_1d,
        x_mean_=fit.x_mean,
        x_scale_=fit.x_scale,
        y_mean_=fit.y_mean,
        y_scale_=fit.y_scale,
        coef_=coef,
        intercept_=fit.y_mean - coef @ fit.x_mean,
        x_support_=(coef != 0).any(0),
        y_support_=(coef != 0).any(1),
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
        y_explained_variance_ratio_=safe_divide(explained_y, y_variance[:, None]),
        y_observed=Y,
        score_variance=score_variance,
        residual_variance=residuals,
        score_distance=distances[0],
        residual_distance=distances[1],
        named_outliers=training_outliers(*distances, data.index),
        row_order=order_digest(data.index),
    )

"""Models made of PLS components, and what can be read from such a fit."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._inputs.arrays import Data, to_tensor
from .._inputs.checks import TrainingData
from .._inputs.options import check_integer
from .._numerics.moments import degrees_of_freedom, safe_divide
from .._results.components import ComponentFit
from .._runtime.modes import full_precision
from .linear import LinearModel

if TYPE_CHECKING:
    from .._report.tables.weights import Weights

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
        >>> from torch_ddspls import DDSPLS
        >>> from torch_ddspls.datasets import make_latent
        >>> X, Y = make_latent(50, 120, random_state=0)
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


def latent_state(fit: ComponentFit, data: TrainingData) -> dict[str, Any]:
    """The state of a `LatentModel`, from an unbatched fit that has no empty component."""
    X, Y, T, P, C = data.x.values, data.y.values, fit.x_scores, fit.x_loadings, fit.y_loadings
    weights = X.new_ones(len(X)) if data.weights is None else data.weights
    w = weights / degrees_of_freedom(weights)
    coef = fit.coef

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

    return {
        "n_features_in_": X.shape[1],
        "n_components_": T.shape[1],
        "feature_names_in_": data.x.names,
        "target_names_in_": data.y.names,
        "_y_was_1d": data.y.was_1d,
        "_n_score_columns": T.shape[1],
        "x_mean_": fit.x_mean,
        "x_scale_": fit.x_scale,
        "y_mean_": fit.y_mean,
        "y_scale_": fit.y_scale,
        "coef_": coef,
        "intercept_": fit.y_mean - coef @ fit.x_mean,
        "x_weights_": fit.x_weights,
        "y_weights_": fit.y_weights,
        "x_loadings_": P,
        "y_loadings_": C,
        "x_rotations_": fit.x_rotations,
        "x_scores_": T,
        "vip_": vip,
        "x_explained_variance_ratio_": safe_divide(
            P.square().sum(0) * score_variance, (explained_x + residuals).sum()
        ),
        "y_explained_variance_ratio_": safe_divide(explained_y, y_variance[:, None]),
        "_y_observed": Y,
        "_score_variance": score_variance,
        "_residual_variance": residuals,
        "_score_distance": _mean_ratio(T, score_variance),
        "_residual_distance": total / (residuals > 0).sum().clamp_min(1),
    }


class LatentModel(LinearModel):
    """A model of orthogonal scores T, with X ≈ T·x_loadings_ᵀ and Y ≈ T·y_loadings_ᵀ."""

    y_scale_: Tensor  # (q,)
    x_weights_: Tensor  # (p, R)
    y_weights_: Tensor  # (q, R)
    x_loadings_: Tensor  # (p, R)
    y_loadings_: Tensor  # (q, R)
    x_scores_: Tensor  # (n, R), of the training rows
    vip_: Tensor  # (p,)
    x_explained_variance_ratio_: Tensor  # (R,)
    y_explained_variance_ratio_: Tensor  # (q, R)
    _n_score_columns: int  # at least R; the rest are zeros
    _y_observed: Tensor  # (n, q)
    _score_variance: Tensor  # (R,)
    _residual_variance: Tensor  # (p,)
    _score_distance: Tensor  # (n,)
    _residual_distance: Tensor  # (n,)

    def _rotations(self, n_components: int | None = None) -> Tensor:
        count = self._n_score_columns
        if n_components is not None:
            count = check_integer("n_components", n_components, 0, count)
        if count <= self.n_components_:
            return self.x_rotations_[:, :count]
        return pad(self.x_rotations_, (0, count - self.n_components_))

    def _weights(self) -> "Weights":
        weights = super()._weights()
        weights.add("x_weights", self.x_weights_, "feature", "component")
        weights.add("x_loadings", self.x_loadings_, "feature", "component")
        weights.add("vip", self.vip_, "feature")
        weights.add("y_scale", self.y_scale_, "target")
        weights.add("y_weights", self.y_weights_, "target", "component")
        weights.add("y_loadings", self.y_loadings_, "target", "component")
        return weights

    def inverse_transform(self, T: Data) -> Tensor:
        """The rows of X (..., p), in raw units, that scores T (..., components) stand for.

        Examples:
            >>> from torch_ddspls import DDSPLS
            >>> from torch_ddspls.datasets import make_latent
            >>> X, Y = make_latent(50, 120, random_state=0)
            >>> model = DDSPLS([0.5]).fit(X, Y)
            >>> model.inverse_transform(model.transform(X)).shape
            torch.Size([50, 120])
        """
        mean, scores = self.x_mean_, to_tensor(T, "T")
        if scores.ndim == 0 or scores.shape[-1] > self._n_score_columns:
            raise ValueError(
                f"T has shape {tuple(scores.shape)}, but the model has "
                f"{self._n_score_columns} score columns."
            )
        answer = scores.dtype if scores.is_floating_point() else mean.dtype
        scores = scores[..., : self.n_components_].to(mean)
        with full_precision(mean.device):
            standardized = scores @ self.x_loadings_[:, : scores.shape[-1]].T
        return (standardized * self.x_scale_ + mean).to(answer)

    def outlier_distances(self, X: Data) -> OutlierDistances:
        """The distances (...,) of rows X (..., p) within the components' space and away from it.

        Examples:
            >>> from torch_ddspls import DDSPLS
            >>> from torch_ddspls.datasets import make_latent
            >>> X, Y = make_latent(50, 120, random_state=0)
            >>> model = DDSPLS([0.5]).fit(X, Y)
            >>> bool(model.outlier_distances(X[0] + 10).residual > 10)
            True
        """
        rows, dtype = self._read_rows(X)
        scores = self._project(rows, self.n_components_)
        with full_precision(rows.device):
            residual = (rows - self.x_mean_) / self.x_scale_ - scores @ self.x_loadings_.to(rows).T
            return OutlierDistances(
                _mean_ratio(scores, self._score_variance).to(dtype),
                _mean_ratio(residual, self._residual_variance).to(dtype),
            )


class LatentRegressor(LatentModel):
    """A `LatentModel` that predicts continuous responses."""

    def predict(self, X: Data, n_components: int | None = None) -> Tensor:
        """Predictions (..., q) for X (..., p), from all components or the first `n_components`.

        After a fit on 1-D y the shape is (...,).

        Examples:
            >>> from torch_ddspls import DDSPLS
            >>> from torch_ddspls.datasets import make_latent
            >>> X, Y = make_latent(50, 120, random_state=0)
            >>> DDSPLS([0.5, 0.5]).fit(X, Y).predict(X, n_components=1).shape
            torch.Size([50, 3])
        """
        rows, dtype = self._read_rows(X)
        if n_components is None:
            return self._predict_rows(rows).to(dtype)
        scores = self._project(rows, n_components)[..., : self.n_components_]
        loadings = self.y_loadings_[:, : scores.shape[-1]].to(rows)
        with full_precision(rows.device):
            return self._like_y(scores @ loadings.T * self.y_scale_ + self.y_mean_).to(dtype)

    def score(self, X: Data, Y: Data, *, sample_weight: Data = None) -> float:
        """R² of the predictions for X (n, p) against Y (n, q), averaged over responses.

        Examples:
            >>> from torch_ddspls import DDSPLS
            >>> from torch_ddspls.datasets import make_latent
            >>> X, Y = make_latent(400, 120, random_state=0)
            >>> round(DDSPLS([0.5, 0.5]).fit(X[:200], Y[:200]).score(X[200:], Y[200:]), 1)
            0.6
        """
        return self._r2(self.predict(X), Y, sample_weight)

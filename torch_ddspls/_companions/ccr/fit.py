"""One CCR model for each row of weights, as an immutable result."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._inputs.arrays import Data
from ..._numerics.moments import column_moments, common_shape, safe_divide, safe_rsqrt
from ..._results.named import NamedFit
from ..._runtime.modes import full_precision
from .components import grow, reported
from .options import Recipe
from .sample import Sample


@dataclass(frozen=True)
class CCRFit(NamedFit):
    """An immutable CCR fit with K components. Every field has the fit's batch dimensions first.

    A component that could not be built is a column of zeros.

    Attributes:
        x_mean, x_scale: (..., p). A constant column has scale 1.
        offset: (...,) the linear predictor at `x_mean`.
        y_scale: (...,) the standard deviation of y; of its 0/1 coding for binary methods.
        loadings: (..., p, K), in raw units.
        component_weights: (..., K), the coefficients of the components.
        x_scores: (..., n, K), the centred components, also for rows of weight 0.
        score_scale: (..., K), their standard deviations.
        built: (..., K), False for an empty component.

    Examples:
        >>> from torch_ddspls import datasets, functional
        >>> X, Y = datasets.make_latent(50, 2, random_state=0)
        >>> fit = functional.fit_ccr(X, Y[:, 0], 3)
        >>> fit.coef.shape, fit.transform(X).shape, fit.predict(X).shape, fit.built.tolist()
        (torch.Size([2]), torch.Size([50, 3]), torch.Size([50]), [True, True, False])
    """

    x_mean: Tensor
    x_scale: Tensor
    offset: Tensor
    y_scale: Tensor
    loadings: Tensor
    component_weights: Tensor
    x_scores: Tensor
    score_scale: Tensor
    built: Tensor

    @property
    def coef(self) -> Tensor:
        """Coefficients in raw units, (..., p)."""
        return (self.loadings * self.component_weights[..., None, :]).sum(-1)

    @property
    def intercept(self) -> Tensor:
        """The intercept in raw units, (...,)."""
        return self.offset - (self.coef * self.x_mean).sum(-1)

    @property
    def standardized_coef(self) -> Tensor:
        """Coefficients times sd(x) / sd(y), (..., p)."""
        return self.coef * self.x_scale / self.y_scale[..., None]

    @property
    def standardized_loadings(self) -> Tensor:
        """Loadings times sd(x) / sd(component), (..., p, K)."""
        return safe_divide(self.loadings * self.x_scale[..., None], self.score_scale[..., None, :])

    @property
    def standardized_component_weights(self) -> Tensor:
        """Component weights times sd(component) / sd(y), (..., K)."""
        return self.component_weights * self.score_scale / self.y_scale[..., None]

    def transform(self, X: Data) -> Tensor:
        """The centred components (..., m, K) of raw rows (..., m, p).

        Examples:
            >>> from torch_ddspls import datasets, functional
            >>> X, Y = datasets.make_latent(50, 120, random_state=0)
            >>> functional.fit_ccr(X, Y[:, 0], 2).transform(X).shape
            torch.Size([50, 2])
        """
        with full_precision(self.x_mean.device):
            rows = self._rows(X)
            return (rows - self.x_mean[..., None, :]) @ self.loadings

    def predict(self, X: Data) -> Tensor:
        """The linear predictor (..., m) of raw rows (..., m, p): for binary methods, log-odds.

        Examples:
            >>> from torch_ddspls import datasets, functional
            >>> X, Y = datasets.make_latent(50, 120, random_state=0)
            >>> functional.fit_ccr(X, Y[:, 0], 2).predict(X).shape
            torch.Size([50])
        """
        parts = self.transform(X) * self.component_weights[..., None, :]
        return parts.sum(-1) + self.offset[..., None]


def fit_models(
    X: Tensor,
    y: Tensor,
    weights: Tensor,
    support: Tensor,
    recipe: Recipe,
    count: int,
    max_memory: int,
) -> CCRFit:
    """Fit checked X (..., n, p) and y (..., n), with weights (..., n) and support (..., p)."""
    n, p = X.shape[-2:]
    batch = common_shape(X.shape[:-2], y.shape[:-1], weights.shape[:-1], support.shape[:-1])
    y, weights, support = (
        value.expand(*batch, -1).reshape(-1, value.shape[-1]) for value in (y, weights, support)
    )
    x = column_moments(X if X.ndim == 2 else X.expand(*batch, n, p).reshape(-1, n, p), weights)
    sample = Sample.of(x, y, weights, recipe.binary)
    sample = replace(sample, inv_std=sample.inv_std * support[:, None])
    if torch.compiler.is_compiling():  # shapes must be static; `inv_std` leaves the others out
        index = torch.arange(p, device=X.device)[None]
    else:
        index = support.any(0).nonzero().T if bool(support.any()) else y.new_zeros(1, 1).long()
    parts = grow(sample, recipe, count, index.expand(len(y), -1), max_memory)
    loadings, scores, slopes, offset = reported(parts)
    # Scores carry the units of y or of X, whose squares may overflow.
    peak = (scores.detach().abs() * (sample.w > 0)).amax(-1, keepdim=True)
    shrunk = safe_divide(scores, peak)
    variance = sample.dot(shrunk, shrunk)
    values = (
        x.mean,
        x.scale,
        offset[:, 0, 0],
        sample.y_scale[:, 0, 0],
        (loadings / sample.scale).mT,
        slopes[:, 0],
        scores.mT,
        (peak * variance * safe_rsqrt(variance, parts.built))[..., 0],
        parts.built[..., 0],
    )
    return CCRFit(*(torch.reshape(value, (*batch, *value.shape[1:])) for value in values))

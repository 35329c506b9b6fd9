"""Sparse PLS components at given thresholds: the one fit behind DDSPLS and classical PLS."""

from dataclasses import dataclass, fields

import torch
from torch import Tensor
from torch.utils import _pytree

from .leading import leading_pair
from .moments import Moments, degrees_of_freedom, safe_divide, times
from .runtime import full_precision


@dataclass(frozen=True)
class ComponentFit:
    """An immutable PLS fit with R components. Every field has the fit's batch dimensions first.

    Weights, loadings and rotations refer to standardized X and Y. An empty component is a
    column of zeros.

    Attributes:
        x_mean, x_scale: (..., p). A constant column has scale 1.
        y_mean, y_scale: (..., q).
        x_weights, x_loadings, x_rotations: (..., p, R).
        y_weights, y_loadings: (..., q, R).
        x_scores: (..., n, R), also for rows of weight 0.
        built: (..., R), False for an empty component.

    Examples:
        >>> from torch_ddspls import functional
        >>> from torch_ddspls.datasets import make_latent
        >>> X, Y = make_latent(50, 120, random_state=0)
        >>> fit = functional.fit_ddspls(X, Y, [0.5, 2.0])
        >>> fit.coef.shape, fit.transform(X).shape, fit.built.tolist()
        (torch.Size([3, 120]), torch.Size([50, 2]), [True, False])
    """

    x_mean: Tensor
    x_scale: Tensor
    y_mean: Tensor
    y_scale: Tensor
    x_weights: Tensor
    y_weights: Tensor
    x_loadings: Tensor
    y_loadings: Tensor
    x_rotations: Tensor
    x_scores: Tensor
    built: Tensor

    @property
    def coef(self) -> Tensor:
        """Coefficients in raw units, (..., q, p)."""
        with full_precision(self.x_mean.device):
            standardized = self.y_loadings @ self.x_rotations.mT
        return standardized * self.y_scale[..., None] / self.x_scale[..., None, :]

    @property
    def intercept(self) -> Tensor:
        """Intercepts in raw units, (..., q)."""
        return self.y_mean - (self.coef * self.x_mean[..., None, :]).sum(-1)

    def transform(self, X: Tensor) -> Tensor:
        """Scores (..., m, R) of raw rows (..., m, p)."""
        if X.shape[-1] != self.x_mean.shape[-1]:
            raise ValueError(f"X has {X.shape[-1]} columns; the fit has {self.x_mean.shape[-1]}.")
        with full_precision(self.x_mean.device):
            centred = X.to(self.x_mean.dtype) - self.x_mean[..., None, :]
            return centred @ (self.x_rotations / self.x_scale[..., None])

    def predict(self, X: Tensor) -> Tensor:
        """Predictions (..., m, q) for raw rows (..., m, p)."""
        return responses(self, self.transform(X))


# As a pytree, a fit can be returned from `torch.func.vmap` and compiled functions.
_pytree.register_pytree_node(
    ComponentFit,
    lambda fit: ([getattr(fit, field.name) for field in fields(fit)], None),
    lambda values, _: ComponentFit(*values),
    serialized_type_name="torch_ddspls.functional.ComponentFit",
)


def responses(fit: ComponentFit, scores: Tensor) -> Tensor:
    """Raw predictions (..., m, q) from scores (..., m, R)."""
    with full_precision(scores.device):
        return fit.y_mean[..., None, :] + scores @ (fit.y_loadings * fit.y_scale[..., None]).mT


def correlation_noise(dtype: torch.dtype) -> float:
    """By how much a correlation must pass its threshold for a component to be more than noise."""
    return 16 * torch.finfo(dtype).eps


def score_survives(remaining: Tensor, removed: Tensor, unit: Tensor) -> Tensor:
    """Whether a score is more than rounding once the earlier scores are taken out of it.

    The arguments are squared norms: of what remains, of what was removed, and of a score of
    variance ‖u‖², which guards against a weight vector u in the null space of X.
    """
    return remaining > torch.finfo(remaining.dtype).eps * torch.maximum(removed, unit)


def soft_threshold(matrix: Tensor, threshold: Tensor) -> Tensor:
    """sign(M)·max(|M| − λ, 0), with exact zeros where the difference is only rounding."""
    kept = matrix.detach().abs() > threshold.detach() + 2 * torch.finfo(matrix.dtype).eps
    return (matrix - matrix.detach().sign() * threshold) * kept


def fit_components(x: Moments, y: Moments, weights: Tensor, lambdas: Tensor) -> ComponentFit:
    """Fit one component for each threshold (..., R), given the moments under weights (..., n).

    X is neither deflated nor copied for each row of weights. Its deflated score is the plain
    score made orthogonal to the earlier ones, and its deflated cross-covariance is the plain
    one with the residual of Y, which is orthogonal to those scores already.
    """
    Z, (n, p), q = x.block.values, x.block.values.shape[-2:], y.centre.shape[-1]
    batch = torch.broadcast_shapes(x.centre.shape[:-1], y.centre.shape[:-1], lambdas.shape[:-1])
    w = (weights / degrees_of_freedom(weights))[..., None, :]  # Σ w·a·b is a covariance
    centre, inverse = x.centre[..., None, :], x.inverse[..., None, :]

    def covariance_with_x(rows: Tensor) -> Tensor:  # (..., k, n) to (..., k, p)
        weighted = rows * w
        return (times(weighted, Z) - weighted.sum(-1, keepdim=True) * centre) * inverse

    # Vectors are rows here: each matrix that grows is (..., R, size).
    residual = y.standardized().mT.expand(*batch, q, n)
    U, V, C, R, T, dual = (Z.new_zeros(*batch, 0, size) for size in (p, q, q, p, n, n))
    for threshold in lambdas.unbind(-1):
        S = soft_threshold(covariance_with_x(residual), threshold[..., None, None])
        v, u = (vector[..., None, :] for vector in leading_pair(S))
        t = times(u * inverse, Z.mT) - (u * inverse * centre).sum(-1, keepdim=True)
        undeflated, rotation = (t.square() * w).sum(-1, keepdim=True), u
        for _ in range(2 if T.shape[-2] else 0):  # the second pass removes the first's rounding
            overlap = t @ dual.mT
            t, rotation = t - overlap @ T, rotation - overlap @ R
        variance = (t.square() * w).sum(-1, keepdim=True)
        excess = S.detach().abs().amax(-1)[..., None, :]  # (..., 1, q)
        built = excess.amax(-1, keepdim=True) > correlation_noise(Z.dtype)
        built = built & score_survives(variance, undeflated - variance, torch.ones_like(variance))
        t = t * built
        projector = safe_divide(t * w, variance)
        c = projector @ residual.mT
        residual = residual - c.mT * t
        new = (u * built, v * built, c * (excess > 0), rotation * built, t, projector)
        U, V, C, R, T, dual = (
            torch.cat(pair, -2) for pair in zip((U, V, C, R, T, dual), new, strict=True)
        )

    P = safe_divide(covariance_with_x(T), (T.square() * w).sum(-1, keepdim=True))
    statistics = (s.expand(*batch, -1) for s in (x.mean, x.scale, y.mean, y.scale))
    x_mean, x_scale, y_mean, y_scale = statistics
    return ComponentFit(
        x_mean, x_scale, y_mean, y_scale, U.mT, V.mT, P.mT, C.mT, R.mT, T.mT, (U != 0).any(-1)
    )

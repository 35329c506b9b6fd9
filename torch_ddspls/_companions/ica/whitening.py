"""Whitening: a linear map of centred X to uncorrelated columns of variance 1."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._numerics.leading import eigh, largest_entry_sign
from ..._numerics.moments import column_moments


@dataclass(frozen=True)
class Whitening:
    """White signals `(X - mean) @ forward` (n, k), which `backward` maps back to X − mean."""

    mean: Tensor  # (p,)
    sd: Tensor  # (p,), with divisor n; 0 for a constant column
    centred: Tensor  # (n, p)
    forward: Tensor  # (p, k)
    backward: Tensor  # (k, p)

    def principal(self, count: int) -> "Whitening":
        """Turn to the principal components of X in raw units, and keep the first."""
        left, _, right = torch.linalg.svd(self.backward / self.sd.max(), full_matrices=False)
        turn = left[:, :count] * largest_entry_sign(right[:count]).T
        return replace(self, forward=self.forward @ turn, backward=turn.T @ self.backward)


def _from_axes(mean: Tensor, sd: Tensor, centred: Tensor, axes: Tensor, size: Tensor) -> Whitening:
    """From the principal axes (k, p) of standardized X, and the sd (k,) along each."""
    axes = axes * largest_entry_sign(axes) * (sd > 0)
    forward = axes.T / size / torch.where(sd > 0, sd, 1.0)[:, None]
    return Whitening(mean, sd, centred, forward, axes * size[:, None] * sd)


def _by_covariance(X: Tensor) -> Whitening | None:
    """The quick route, in a third of the time; None where squaring X would lose too much."""
    limits, mean = torch.finfo(X.dtype), X.mean(0)
    centred = X - mean
    covariance = centred.T @ centred / len(X)
    sd = covariance.diagonal().sqrt()
    lowest = (limits.eps**0.25 * mean.abs()).clamp_min(limits.tiny**0.25)
    if not bool(((sd > lowest) & sd.isfinite()).all()):
        return None
    values, vectors = eigh(covariance / sd / sd[:, None])
    if not bool(values[0] > limits.eps**0.4 * values[-1]):
        return None
    return _from_axes(mean, sd, centred, vectors.T.flip(0), values.flip(0).sqrt())


def _by_factorization(X: Tensor, weights: Tensor | None) -> Whitening:
    """The rank is read from standardized columns, so it does not depend on their units."""
    (n, p), x = X.shape, column_moments(X, weights, ddof=0)
    standardized, sd = x.standardized(), x.scale * x.varies
    root = standardized
    if weights is not None:
        root = root * (weights * (n / weights.sum())).sqrt()[:, None]
    if n > p:  # the triangular factor has the same singular values and right vectors
        root = torch.linalg.qr(root, mode="r").R
    _, size, axes = torch.linalg.svd(root / n**0.5, full_matrices=False)
    # Rounding comes from the factorization, and from storing columns that lie far from 0.
    offset = torch.linalg.vector_norm(axes * (x.mean / x.scale * x.varies), dim=1)
    real = size > torch.finfo(X.dtype).eps * ((16 + max(n, p) ** 0.5 / 4) * size[0] + offset)
    return _from_axes(x.mean, sd, standardized.mul_(sd), axes[real], size[real])


def whiten(X: Tensor, weights: Tensor | None) -> Whitening:
    """Whiten X (n, p) up to its rank, under weights (n,)."""
    quick = _by_covariance(X) if weights is None and len(X) > X.shape[1] else None
    return quick or _by_factorization(X, weights)

"""PLS components, one at a time: the one deflation behind full data, resamples and folds.

X is neither deflated nor copied for each row of weights. Its deflated score is the plain score
made orthogonal to the earlier ones. Its deflated cross-covariance is the plain one with the
residual of Y, which is orthogonal to those scores already.

Vectors are rows here, (..., 1, size), so that stacked ones are (..., R, size).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from .moments import (
    Moments,
    Shifted,
    Weighting,
    common_shape,
    degrees_of_freedom,
    safe_divide,
    times,
)
from .ridge import RidgeRefit

T = TypeVar("T")


class cached_property(Generic[T]):
    """`functools.cached_property` without its lock, which would break a compiled graph."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: object, owner: type | None = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        value = self._compute(instance)
        if not torch.compiler.is_compiling():
            vars(instance)[self._compute.__name__] = value
        return value


def entry_noise(dtype: torch.dtype) -> float:
    """By how much a correlation must pass its threshold to count as non-zero."""
    return 2 * torch.finfo(dtype).eps


def component_noise(dtype: torch.dtype) -> float:
    """By how much the largest correlation must pass the threshold to give a component."""
    return 16 * torch.finfo(dtype).eps


def score_survives(remaining: Tensor, removed: Tensor, length: Tensor | float = 1.0) -> Tensor:
    """Whether a score is more than rounding after deflation.

    The arguments are the variances of what remains and of what the earlier scores removed, and
    ‖u‖², which catches a weight vector in the null space of X.
    """
    return remaining > torch.finfo(remaining.dtype).eps * removed.clamp_min(length)


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(-1, keepdim=True)


@dataclass(frozen=True)
class Deflation(RidgeRefit):
    """Standardized X and Y after R components, under each row of weights."""

    x: Moments
    y: Moments
    w: Tensor  # (..., 1, n), scaled so that Σ w·a·b is a covariance
    residual: Tensor  # (..., q, n), Y made orthogonal to all the scores
    scores: Tensor  # (..., R, n), also for rows of weight 0
    duals: Tensor  # (..., R, n), w·t / var(t): `a @ duals.mT` regresses a on the scores
    y_loadings: Tensor  # (..., R, q), zero for the responses that a component leaves out
    mixing: Tensor  # (..., R, R), rotations = mixing @ weights
    x_weights: tuple[Tensor, ...] = ()  # each (..., 1, p)
    y_weights: tuple[Tensor, ...] = ()  # each (..., 1, q)

    @staticmethod
    def start(
        x: Moments, y: Moments, weights: Tensor | None, batch: tuple[int, ...] = ()
    ) -> "Deflation":
        """The state before any component, from the moments under weights (..., n), or under 1."""
        weights = x.centre.new_ones(y.block.values.shape[-2]) if weights is None else weights
        return Deflation._first(x, y, weights / degrees_of_freedom(weights), batch)

    @staticmethod
    def of(x: Shifted, y: Shifted, weights: Tensor) -> "Deflation":
        """The state before any component, from the shifted blocks and weights (..., n)."""
        weighting = Weighting(weights)
        moments = weighting.moments(x), weighting.moments(y)
        return Deflation._first(*moments, weights / weighting.divisor, ())

    @staticmethod
    def _first(x: Moments, y: Moments, w: Tensor, batch: tuple[int, ...]) -> "Deflation":
        (n, q), w = y.block.values.shape[-2:], w.unsqueeze(-2)
        batch = common_shape(x.centre.shape[:-1], y.centre.shape[:-1], batch)
        residual = (y.block.values.mT.contiguous() - y.centre[..., None]) * y.inv_std[..., None]
        T, C, mixing = (w.new_zeros(*batch, 0, size) for size in (n, q, 0))
        return Deflation(x, y, w, residual.expand(*batch, q, n), T, T, C, mixing)

    def with_x(self, weighted: Tensor) -> Tensor:
        """Weighted rows (..., k, n) times standardized X, (..., k, p)."""
        # Centring X would change nothing: the rows sum to 0, once their rounding is taken out.
        drift = weighted.sum(-1, keepdim=True) / self.w.sum(-1, keepdim=True)
        product = times(torch.addcmul(weighted, drift, self.w, value=-1), self.x.block.values)
        return product.mul_(self.x.inv_std.unsqueeze(-2))

    def prepare(self) -> None:
        """Have `covariance` and `x_loadings` ready, from one pass over X."""
        if self.duals.shape[-2] and "covariance" not in vars(self):
            both = self.with_x(torch.cat([self.residual * self.w, self.duals], -2))
            parts = both.split_with_sizes((self.residual.shape[-2], self.duals.shape[-2]), -2)
            vars(self).update(covariance=parts[0], x_loadings=parts[1])

    @cached_property
    def covariance(self) -> Tensor:
        """M, the cross-covariance of the deflated blocks, (..., q, p)."""
        return self.with_x(self.residual * self.w)

    @cached_property
    def x_loadings(self) -> Tensor:
        """The regression (..., R, p) of standardized X on the scores."""
        return self.with_x(self.duals)

    @property
    def built(self) -> Tensor:
        """Which components (..., R) are not empty."""
        return self.mixing.diagonal(0, -2, -1) > 0

    @property
    def variances(self) -> Tensor:
        """The variances (..., R) of the scores."""
        return (self.scores.square() * self.w).sum(-1)

    @property
    def rotations(self) -> Tensor:
        """The vectors (..., R, p) that give the scores from standardized X. Needs a component."""
        return self.mixing @ torch.cat(self.x_weights, -2)

    def centred_y(self, whole: Moments) -> Tensor:
        """Y (..., q, n) less each weighting's mean, in the standard deviations of `whole`."""
        values = self.y.block.values.mT.contiguous()
        return (values - self.y.centre[..., None]) * whole.inv_std[..., None]

    def y_loadings_in(self, whole: Moments) -> Tensor:
        """The Y loadings (..., R, q) in the standard deviations of `whole`."""
        return self.y_loadings * safe_divide(whole.inv_std, self.y.inv_std)[..., None, :]

    def errors(self, whole: Moments) -> Tensor:
        """The model's errors (..., q, n) on all rows, in the standard deviations of `whole`."""
        return self.centred_y(whole) - self.y_loadings_in(whole).mT @ self.scores

    def extend(
        self, u: Tensor, excess: Tensor, keep_weights: bool = True, columns: Tensor | None = None
    ) -> "Deflation":
        """Add the component of a unit weight vector u (..., 1, p).

        `excess` (..., q) is the largest entry in each row of |S|. A search that needs scores
        alone saves memory by not keeping the weights, and time by giving only the entries
        (..., 1, k) of u at `columns` (k,), outside which it is 0.
        """
        w, R = self.w, self.scores.shape[-2]
        values, centre, inv_std = self.x.block.values.mT, self.x.centre, self.x.inv_std
        if columns is not None:
            values, index = values.index_select(-2, columns), columns.expand(*centre.shape[:-1], -1)
            centre, inv_std = centre.gather(-1, index), inv_std.gather(-1, index)
        scaled = u * inv_std.unsqueeze(-2)
        t = times(scaled, values) - _dot(scaled, centre.unsqueeze(-2))
        weighted, duals = t * w, self.duals.mT
        variance = undeflated = _dot(weighted, t)
        overlap = t @ duals  # (..., 1, R)
        if R:
            t = t - overlap @ self.scores
            t = t - (t @ duals) @ self.scores  # the rounding of the first pass
            weighted = t * w
            variance = _dot(weighted, t)

        excess = excess.unsqueeze(-2)
        passes = excess.amax(-1, keepdim=True) > component_noise(t.dtype)
        passes = passes & score_survives(variance, undeflated - variance)
        built, dual = passes.to(t.dtype), weighted / torch.where(passes, variance, torch.inf)
        t, c = t * built, dual @ self.residual.mT  # (..., 1, q)
        mixing = built.expand(*self.mixing.shape[:-2], 1, 1)
        if R:
            mixed = torch.cat([(overlap @ self.mixing) * -built, mixing], -1)
            mixing = torch.cat([torch.constant_pad_nd(self.mixing, (0, 1)), mixed], -2)
        if keep_weights:
            u = u * built
            if columns is not None:
                u = u.new_zeros(*u.shape[:-1], self.x.centre.shape[-1]).index_copy_(-1, columns, u)
        return replace(
            self,
            residual=torch.addcmul(self.residual, c.mT, t, value=-1),
            scores=torch.cat([self.scores, t], -2),
            duals=torch.cat([self.duals, dual], -2),
            y_loadings=torch.cat([self.y_loadings, c * excess.sign()], -2),
            mixing=mixing,
            x_weights=(*self.x_weights, u) if keep_weights else (),
        )

"""PLS components, one at a time: the one deflation behind full data, resamples and folds.

X is neither deflated nor copied for each row of weights. Its deflated score is the plain score
made orthogonal to the earlier ones. Its deflated cross-covariance is the plain one with the
residual of Y, which is orthogonal to those scores already.

Vectors are rows here, (..., 1, size), so that stacked ones are (..., R, size).
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .caching import cached_property
from .moments import Moments, common_shape, degrees_of_freedom, safe_divide, times


def entry_noise(dtype: torch.dtype) -> float:
    """By how much a correlation must pass its threshold to count as non-zero."""
    return 2 * torch.finfo(dtype).eps


def component_noise(dtype: torch.dtype) -> float:
    """By how much the largest correlation must pass it for a component to be more than noise."""
    return 16 * torch.finfo(dtype).eps


def score_survives(remaining: Tensor, removed: Tensor, length: Tensor | float = 1.0) -> Tensor:
    """Whether a score is more than rounding after deflation.

    The arguments are the variances of what remains and of what the earlier scores removed, and
    ‖u‖², which catches a weight vector in the null space of X.
    """
    return remaining > torch.finfo(remaining.dtype).eps * removed.clamp_min(length)


@dataclass(frozen=True)
class Deflation:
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
        n, q = y.block.values.shape[-2:]
        weights = x.centre.new_ones(n) if weights is None else weights
        batch = common_shape(x.centre.shape[:-1], y.centre.shape[:-1], batch)
        w = (weights / degrees_of_freedom(weights))[..., None, :]
        residual = (y.block.values.mT.contiguous() - y.centre[..., None]) * y.inverse[..., None]
        T, C, mixing = (w.new_zeros(*batch, 0, size) for size in (n, q, 0))
        return Deflation(x, y, w, residual.expand(*batch, q, n), T, T, C, mixing)

    def with_x(self, weighted: Tensor) -> Tensor:
        """Weighted rows (..., k, n) times standardized X, (..., k, p)."""
        # Centring X would change nothing: the rows sum to 0, once their rounding is taken out.
        drift = weighted.sum(-1, keepdim=True) / self.w.sum(-1, keepdim=True)
        product = times(weighted - drift * self.w, self.x.block.values)
        return product.mul_(self.x.inverse[..., None, :])

    @cached_property
    def covariance(self) -> Tensor:
        """M, the cross-covariance of the deflated blocks, (..., q, p)."""
        return self.with_x(self.residual * self.w)

    @cached_property
    def x_loadings(self) -> Tensor:
        """(..., R, p)."""
        return self.with_x(self.duals)

    @property
    def built(self) -> Tensor:
        """(..., R), False for an empty component."""
        return self.mixing.diagonal(0, -2, -1) > 0

    @property
    def variances(self) -> Tensor:
        """Of the scores, (..., R)."""
        return (self.scores.square() * self.w).sum(-1)

    @property
    def rotations(self) -> Tensor:
        """(..., R, p), which give the scores from standardized X. Needs a component."""
        return self.mixing @ torch.cat(self.x_weights, -2)

    def centred_y(self, whole: Moments) -> Tensor:
        """Y (..., q, n) less each weighting's mean, in the standard deviations of `whole`."""
        values = self.y.block.values.mT.contiguous()
        return (values - self.y.centre[..., None]) * whole.inverse[..., None]

    def y_loadings_in(self, whole: Moments) -> Tensor:
        """The Y loadings (..., R, q) in the standard deviations of `whole`."""
        return self.y_loadings * safe_divide(whole.inverse, self.y.inverse)[..., None, :]

    def extend(
        self, u: Tensor, excess: Tensor, keep_weights: bool = True, columns: Tensor | None = None
    ) -> "Deflation":
        """Add the component of a unit weight vector u (..., 1, p).

        `excess` (..., q) is the largest entry in each row of |S|. A search that needs scores
        alone saves memory by not keeping the weights, and time by giving only the entries
        (..., 1, k) of u at `columns` (k,), outside which it is 0.
        """
        w, R = self.w, self.scores.shape[-2]
        values, centre, inverse = self.x.block.values.mT, self.x.centre, self.x.inverse
        if columns is not None:
            values = values.index_select(-2, columns)
            centre, inverse = centre[..., columns], inverse[..., columns]
        scaled = u * inverse[..., None, :]
        t = times(scaled, values) - (scaled * centre[..., None, :]).sum(-1, keepdim=True)
        undeflated = (t.square() * w).sum(-1, keepdim=True)
        overlap = t @ self.duals.mT  # (..., 1, R)
        if R:
            t = t - overlap @ self.scores
            t = t - (t @ self.duals.mT) @ self.scores  # the rounding of the first pass
        variance = (t.square() * w).sum(-1, keepdim=True)

        excess = excess[..., None, :]
        built = excess.amax(-1, keepdim=True) > component_noise(t.dtype)
        built = (built & score_survives(variance, undeflated - variance)).to(t.dtype)
        t = t * built
        dual = safe_divide(t * w, variance)
        c = dual @ self.residual.mT  # (..., 1, q)
        mixed = torch.cat([-(overlap @ self.mixing) * built, built], -1)
        if keep_weights:
            u = u * built
            if columns is not None:
                u = u.new_zeros(*u.shape[:-1], self.x.centre.shape[-1]).index_copy_(-1, columns, u)
        return replace(
            self,
            residual=self.residual - c.mT * t,
            scores=torch.cat([self.scores, t], -2),
            duals=torch.cat([self.duals, dual], -2),
            y_loadings=torch.cat([self.y_loadings, c * (excess > 0)], -2),
            mixing=torch.cat([torch.nn.functional.pad(self.mixing, (0, 1)), mixed], -2),
            x_weights=(*self.x_weights, u) if keep_weights else (),
        )

"""The steps of `Deflation` on covariances alone, so that their cost has no term in the rows."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .deflation import component_noise, score_survives
from .moments import safe_divide
from .ridge import RidgeRefit

#: A variance from covariances is a difference of sums, which rows would give as a sum of squares.
GRAM_NOISE = 32


@dataclass(frozen=True)
class GramDeflation(RidgeRefit):
    """Standardized X and Y after R components. Vectors are rows, as in `Deflation`."""

    gram: Tensor  # (..., p, p), the covariances within X, which is not deflated
    covariance: Tensor  # (..., q, p), M
    rotations: Tensor  # (..., R, p)
    x_loadings: Tensor  # (..., R, p)
    y_loadings: Tensor  # (..., R, q), zero for the responses that a component leaves out
    variances: Tensor  # (..., R), of the scores; 0 for an empty component
    x_weights: tuple[Tensor, ...] = ()  # each (..., 1, p)
    y_weights: tuple[Tensor, ...] = ()  # each (..., 1, q)

    @staticmethod
    def start(gram: Tensor, covariance: Tensor) -> "GramDeflation":
        none = covariance[..., :0, :]
        return GramDeflation(gram, covariance, none, none, covariance.mT[..., :0, :], none[..., 0])

    @property
    def built(self) -> Tensor:
        """Which components (..., R) are not empty."""
        return self.variances > 0

    def extend(self, u: Tensor, excess: Tensor) -> "GramDeflation":
        """Add the component of a unit weight vector u (..., 1, p); see `Deflation.extend`."""
        overlap = u @ self.x_loadings.mT  # (..., 1, R), the regression of Xu on the scores
        w = u - overlap @ self.rotations
        w = w - (w @ self.x_loadings.mT) @ self.rotations  # the rounding of the first pass
        image = w @ self.gram
        variance = (image * w).sum(-1, keepdim=True)
        removed = overlap.square() @ self.variances[..., None]
        length = w.square().sum(-1, keepdim=True).clamp_min(1)

        excess = excess[..., None, :]
        built = excess.amax(-1, keepdim=True) > component_noise(u.dtype)
        built = built & score_survives(variance / GRAM_NOISE, removed, length)
        w, variance = w * built, variance * built
        c = safe_divide(w @ self.covariance.mT, variance)  # (..., 1, q)
        return replace(
            self,
            covariance=self.covariance - c.mT * image,
            rotations=torch.cat([self.rotations, w], -2),
            x_loadings=torch.cat([self.x_loadings, safe_divide(image, variance)], -2),
            y_loadings=torch.cat([self.y_loadings, c * (excess > 0)], -2),
            variances=torch.cat([self.variances, variance[..., 0]], -1),
            x_weights=(*self.x_weights, u * built),
        )

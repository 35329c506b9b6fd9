"""Ridge regression within the span of orthogonal scores."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .moments import safe_rsqrt


def ridge_loadings(
    covariance: Tensor, variance: Tensor, rotations: Tensor, ridge: Tensor | float
) -> Tensor:
    """The Y loadings C (..., R, q) that minimize the squared error plus ridge·‖coefficients‖².

    The scores have `variance` (..., R) and `covariance` (..., R, q) with Y, and come from X by
    `rotations` W (..., R, p). Then C = (diag(variance) + ridge·WW')⁻¹ covariance. An empty
    component gets 0. `ridge` broadcasts against (..., R, R).
    """
    unit = safe_rsqrt(variance, variance > 0)[..., None]  # solve for scores of variance 1
    scaled = rotations * unit
    identity = torch.eye(variance.shape[-1], dtype=variance.dtype, device=variance.device)
    system, right = identity + ridge * (scaled @ scaled.mT), covariance * unit
    right = right.expand(*system.shape[:-1], -1)  # so that it is not taken for a batch of vectors
    solution: Tensor = torch.linalg.solve_ex(system, right)[0]
    return solution * unit


class RidgeRefit:
    """Gives a deflation whose scores are orthogonal the method `regressed`."""

    def regressed(self: Any, ridge: Tensor | float, count: int | None = None) -> Any:
        """A copy whose Y loadings are the ridge regression on the first `count` scores, or on all.

        Its own Y loadings must be those of least squares. Those of later scores become 0.
        """
        C, variances = self.y_loadings[..., :count, :], self.variances[..., :count]
        if C.shape[-2] and (isinstance(ridge, Tensor) or ridge):
            W = self.rotations[..., :count, :]
            C = ridge_loadings(C * variances[..., None], variances, W, ridge)
        return replace(self, y_loadings=pad(C, (0, 0, 0, self.y_loadings.shape[-2] - C.shape[-2])))

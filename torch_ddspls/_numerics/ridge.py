"""Ridge regression within the span of orthogonal scores."""

import torch
from torch import Tensor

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

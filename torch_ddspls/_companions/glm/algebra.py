"""Weighted least squares for many responses that share their columns but not their weights."""

import torch
from torch import Tensor

from ..._numerics.moments import safe_divide

_BLOCK_ELEMENTS = 2**21


def _row_blocks(w: Tensor, columns: Tensor) -> tuple[Tensor, ...]:
    return torch.split(w, max(1, _BLOCK_ELEMENTS // max(1, columns.numel())))


def weighted_cross(w: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """leftᵀ·diag(w_k)·right, (q, a, b), from w (q, n), left (n, a) and right (n, b)."""
    rows = left.T.contiguous()
    return torch.cat([(part[:, None] * rows) @ right for part in _row_blocks(w, left)])


def group_sums(values: Tensor, codes: Tensor, n_groups: int) -> Tensor:
    """Sum (..., n) to (..., groups)."""
    total = values.new_zeros(*values.shape[:-1], n_groups)
    return total.scatter_add_(-1, codes.expand_as(values), values)


def cholesky(gram: Tensor, *, definite: bool = False) -> Tensor:
    """The factor of (..., k, k), with just enough on its diagonal to get past collinearity.

    A matrix that is `definite` in theory gets nothing, unless rounding has made it otherwise.
    """
    limits = torch.finfo(gram.dtype)
    diagonal = gram.diagonal(0, -2, -1).abs()
    ridge = (0 if definite else 16 * limits.eps) * diagonal + limits.tiny**0.5
    for _ in range(12):
        factor, failed = torch.linalg.cholesky_ex(gram + ridge.diag_embed())
        if not bool(failed.any()):
            return factor  # type: ignore[no-any-return]
        ridge = torch.where(failed[..., None] > 0, 30 * ridge + limits.eps * diagonal.mean(), ridge)
    raise ValueError(
        f"The weighted fit overflows {gram.dtype}. Rescale the counts, exposure or weights."
    )


def solve(gram: Tensor, right: Tensor) -> Tensor:
    """Solve (..., k, k) against (..., k)."""
    return torch.cholesky_solve(right[..., None], cholesky(gram))[..., 0]


def henderson(
    design: Tensor, z: Tensor, w: Tensor, codes: Tensor, n_groups: int, variance: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Henderson's equations for one random intercept of `variance` (q,), which may be 0.

    Returns the coefficients (q, k), the group effects (q, groups), their degrees of freedom
    (q,) and the next variance (q,).
    """
    # With the effects eliminated, this is a regression within groups plus one on the group
    # means. Adding the two, where a Schur complement subtracts, loses no digits.
    counts = group_sums(torch.ones_like(z[0]), codes, n_groups)
    plain = safe_divide(group_sums(design.T, codes, n_groups), counts)  # (k, groups)
    within = design.T - plain[:, codes]
    mass = group_sums(w, codes, n_groups)
    inverse = safe_divide(1.0, mass)
    sums = torch.cat(
        [group_sums(part[:, None] * within, codes, n_groups) for part in _row_blocks(w, within)]
    )
    shift = sums * inverse[:, None]
    means, z_means = plain + shift, group_sums(w * z, codes, n_groups) * inverse
    precision = mass / (1 + variance[:, None] * mass)  # of a group mean
    between = means * precision[:, None]
    gram = weighted_cross(w, within.T, within.T) - shift @ sums.mT + between @ means.mT
    right = (w * (z - z_means[:, codes])) @ within.T + (between * z_means[:, None]).sum(-1)
    coef = solve(gram, right)

    score = precision * (z_means - (coef[..., None] * means).sum(1))
    # Fisher scoring shares the fixed point of Schall's update ξᵀξ/ν, but reaches 0 in one step.
    step = safe_divide((score.square() - precision).sum(1), precision.square().sum(1))
    freedom = variance * precision.sum(1)
    return coef, variance[:, None] * score, freedom, (variance + step).clamp_min(0)

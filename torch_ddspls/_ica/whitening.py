"""Whitening: a linear map of centred X to uncorrelated columns of variance 1."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._core.leading import largest_entry_sign
from .._core.moments import Moments


@dataclass(frozen=True)
class Whitening:
    """For standardized X, `X @ forward` is white, and `X @ forward @ backward` approximates X."""

    forward: Tensor  # (p, k)
    backward: Tensor  # (k, p)

    def principal(self, sd: Tensor, count: int) -> "Whitening":
        """The first principal components of X in raw units, given its sds (p,)."""
        left, _, right = torch.linalg.svd(self.backward * (sd / sd.max()), full_matrices=False)
        turn = left[:, :count] * largest_entry_sign(right[:count]).T
        return Whitening(self.forward @ turn, turn.T @ self.backward)


def whiten(x: Moments, standardized: Tensor, shares: Tensor | None) -> Whitening:
    """Whiten (n, p) up to its rank, under weights (n,) that sum to 1.

    The rank is read from standardized columns, so it does not depend on their units.
    """
    n, p = standardized.shape
    root = standardized if shares is None else standardized * shares.sqrt()[:, None]
    if n > p:  # the triangular factor has the same singular values and right vectors
        root = torch.linalg.qr(root, mode="r").R
    _, values, right = torch.linalg.svd(root, full_matrices=False)
    values = values / n**0.5 if shares is None else values
    right = right * x.varies * largest_entry_sign(right)
    # Rounding comes from the factorization, and from storing columns that lie far from 0.
    offset = torch.linalg.vector_norm(right * (x.mean / x.scale * x.varies), dim=1)
    noise = torch.finfo(values.dtype).eps * ((16 + max(n, p) ** 0.5 / 4) * values[0] + offset)
    real = values > noise
    values, right = values[real], right[real]
    return Whitening(right.T / values, right * values[:, None])

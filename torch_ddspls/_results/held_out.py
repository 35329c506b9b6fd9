"""The errors of training rows under the models that did not see them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._numerics.moments import safe_divide


@dataclass(frozen=True)
class HeldOut:
    """Absolute errors in the units of Y. A cell without one has weight 0."""

    errors: Tensor  # (n, q)
    weights: Tensor  # (n, q)

    @staticmethod
    def of(errors: Tensor, weights: Tensor) -> "HeldOut":
        """From errors (n, q), whatever they are where the `weights` (n, q) or (n, 1) are 0."""
        return HeldOut(torch.where(weights > 0, errors.abs(), 0.0), weights.expand_as(errors))

    @property
    def rmse(self) -> Tensor:
        """(q,)."""
        peak = self.errors.amax(0)  # squares in raw units may overflow
        squares = (self.weights * safe_divide(self.errors, peak).square()).sum(0)
        return peak * safe_divide(squares, self.weights.sum(0)).sqrt()

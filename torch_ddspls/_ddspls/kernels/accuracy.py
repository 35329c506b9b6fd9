"""How closely a sweep computes: to rounding, or roughly and with an estimate of its error.

Each eigenvector gets a cheap first attempt, and costlier ones while its error is above a tolerance.
"""

from dataclasses import dataclass

import torch

FEW_THRESHOLDS = 4  # up to so many, the number of calls matters more than the arithmetic


@dataclass(frozen=True)
class Accuracy:
    """The precision of a sweep, and the work that each attempt spends on an eigenvector."""

    dtype: torch.dtype
    tolerance: float  # the error at which a unit vector counts as converged
    squarings: tuple[int, ...]  # of a Gram matrix, at each attempt
    power_steps: int  # which follow the squarings
    lanczos_steps: tuple[int, ...]  # at each attempt; any later attempt certifies its errors
    is_rough: bool = False
    is_few: bool = False

    @property
    def attempts(self) -> range:
        """The numbers of the attempts, from 0. The last attempt calls `eigh`."""
        return range(len(self.squarings) + 1)


def exact(dtype: torch.dtype, few: bool = False) -> Accuracy:
    """Accuracy to rounding. For `few` matrices, more work at once is cheaper than a retry."""
    tolerance, least = (1e-9, 3) if dtype == torch.float64 else (1e-5, 2)
    if few:
        return Accuracy(dtype, tolerance, (least + 5, least + 11), 3, (32, 56), is_few=True)
    return Accuracy(dtype, tolerance, (least, least + 5), 8, (20, 48))


def rough(dtype: torch.dtype) -> Accuracy:
    """An accuracy that is enough to tell which thresholds could be chosen."""
    return Accuracy(dtype, 3e-3, (2, 8, 12), 5, (6, 10), is_rough=True)

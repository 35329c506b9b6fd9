"""How the ladder reaches the data, whether they are rows or only moments.

X is standardized within each resample. Y is centred within it, but is in the standard deviations
of the whole sample. Vectors are rows, (b, r, size), for a chunk of b resamples.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from ..._numerics.moments import safe_divide


@dataclass(frozen=True)
class SplitMoments:
    """Second moments of R scores T and of Y about their in-bag means, on some of the rows."""

    gram: Tensor  # (b, R, R), T'T
    cross: Tensor  # (b, R, q), T'Y
    total: Tensor  # (b, q), the diagonal of Y'Y


class CovarianceOperator(ABC):
    """The resamples of a chunk, each on k columns of its own, in some coordinates for weights.

    A weight vector has d coordinates. Where they are not orthonormal, it carries its image under
    their metric behind them, so that `a[..., :d] @ b[..., -d:].mT` is always the inner product.
    """

    cross: Tensor  # (b, q, d), cov(Y, X) in the bag

    def lift(self, coordinates: Tensor) -> Tensor:
        """Weight vectors from their coordinates (b, r, d)."""
        return coordinates

    def expand(self, coordinates: Tensor) -> Tensor:
        """The weights (b, r, k) of the columns."""
        return coordinates

    @abstractmethod
    def apply(self, vectors: Tensor) -> Tensor:
        """cov(X, X) in the bag times weight vectors, as a new tensor."""

    @abstractmethod
    def sides(self, coordinates: Tensor) -> tuple[SplitMoments, SplitMoments]:
        """For the scores of (b, R, d): covariances in the bag, and sums out of it."""

    def system(self) -> Tensor:
        """The matrix A (b, d, d) for which `cross` @ (A + ridge·I)⁻¹ is ridge regression."""
        b, _, d = self.cross.shape
        return self.apply(self.cross.new_ones(b, d).diag_embed())

    def held_out_q2(self, coordinates: Tensor) -> Tensor:
        """The Q² (b, A) of several sets of coefficients (b, A, q, d)."""
        sides = [self.sides(one)[1] for one in coordinates.unbind(1)]
        gains = [(2 * side.cross - side.gram).diagonal(0, 1, 2).sum(1) for side in sides]
        return safe_divide(torch.stack(gains, 1), sides[0].total.sum(1, keepdim=True))

    def held_out_errors(self, coordinates: Tensor) -> Tensor | None:
        """The squared errors (b, q, n) of coefficients (b, q, d); 0 in the bag. Only for rows."""
        return None


class ResampleBatch(Protocol):
    """A chunk of resamples."""

    y_ratio: Tensor  # (b, q), the whole sample's sd over the resample's; 0 if that is constant

    @property
    def left_out(self) -> Tensor:
        """Which of the rows that have `held_out_errors` are out of the bag, (b, n)."""

    def x_ratio(self, columns: Tensor) -> Tensor:
        """The same for columns (b, k) of X."""

    def on(self, columns: Tensor, depth: int) -> CovarianceOperator:
        """The resamples on ascending columns (b, k), for `depth` components; 0 for a `system`."""


class Source(Protocol):
    """The data of a fit. A resample is a row of counts: of rows, or of buckets."""

    varies: Tensor  # (p,), the columns of X that are not constant
    n_rows: int  # of positive weight
    n_responses: int
    variances: Tensor  # (p,), of the standardized columns: 1, unless X is left unscaled
    whole: Tensor  # (1, units), the counts of the whole sample

    def batch(self, counts: Tensor, spare: int) -> ResampleBatch:
        """The resamples of counts (b, units). They may use `spare` elements beyond `footprint`."""

    def footprint(self, size: int, depth: int, spare: int) -> tuple[int, int]:
        """The elements that a resample needs on `size` columns, and those of a weight vector."""

    def p_value(self, counts: Tensor) -> float:
        """Of a test that X and Y are unrelated, given all the counts; 1 where there is none."""

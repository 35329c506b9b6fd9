"""The covariances of a batch of resamples, each on its own columns, as a linear operator."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class SplitMoments:
    """Second moments of R scores T and of Y about their in-bag means: in the bag, or out of it."""

    gram: Tensor  # (b, R, R), T'T
    cross: Tensor  # (b, R, q), T'Y
    total: Tensor  # (b, q), the diagonal of Y'Y

    def first(self, R: int) -> "SplitMoments":
        """The moments of the first R scores."""
        return SplitMoments(self.gram[:, :R, :R], self.cross[:, :R], self.total)


class CovarianceOperator(ABC):
    """Products with cov(X, X) of b resamples, each on k columns, in some coordinates for weights.

    A weight vector has d coordinates. Where they are not orthonormal, it carries its image under
    their metric behind them, so that `a[..., :d] @ b[..., -d:].mT` is always the inner product.
    """

    cross: Tensor  # (b, q, d), cov(Y, X) in the bag

    def lift(self, coordinates: Tensor) -> Tensor:
        """Weight vectors, with their images if they need any, from coordinates (b, r, d)."""
        return coordinates

    def expand(self, coordinates: Tensor) -> Tensor:
        """The weights (b, r, k) of the columns, from coordinates (b, r, d)."""
        return coordinates

    @abstractmethod
    def apply(self, vectors: Tensor) -> Tensor:
        """cov(X, X) in the bag times weight vectors, as a new tensor."""

    @abstractmethod
    def split_moments(self, coordinates: Tensor) -> tuple[SplitMoments, SplitMoments]:
        """For the scores of weights (b, R, d): covariances in the bag, and sums out of it."""

    @abstractmethod
    def row_errors(self, coordinates: Tensor) -> Tensor:
        """The errors (b, q, n), observed less predicted, of coefficients (b, q, d) on each row."""

    def matrix(self) -> Tensor:
        """The matrix A (b, d, d) for which `cross` @ (A + ridge·I)⁻¹ is ridge regression."""
        b, _, d = self.cross.shape
        return self.apply(self.cross.new_ones(b, d).diag_embed())

    def held_out_gains(self, coordinates: Tensor) -> tuple[Tensor, Tensor]:
        """What A models (b, A, q, d) take off the out-of-bag error (b, A), and it (b, 1)."""
        splits = [self.split_moments(model)[1] for model in coordinates.unbind(1)]
        gains = [(2 * split.cross - split.gram).diagonal(0, 1, 2).sum(1) for split in splits]
        return torch.stack(gains, 1), splits[0].total.sum(1, keepdim=True)

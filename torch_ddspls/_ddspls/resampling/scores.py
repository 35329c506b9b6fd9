"""Linear combinations of the columns of X and Y in a batch of resamples."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

_SYSTEMS = 2**20  # entries of the penalized matrices that are factored in one call


class ScoreSpace(ABC):
    """The scores of b resamples. A score is a centred linear combination of columns of X and Y.

    It is held as a vector of d numbers, whose meaning depends on the form of the data, and sums of
    such vectors are the sums of the scores. Tensors of scores have the shape (b, A, r, d): each
    resample has A models with r scores each.
    """

    y: Tensor  # (b, 1, q, d), the responses, in the standard deviations of the whole sample
    variances: Tensor  # (b, 1, p), of the columns of X in the bag; 0 for one that is not in use

    @abstractmethod
    def columns(self, indices: Tensor) -> Tensor:
        """The columns (b, A, k) of X, as scores."""

    @abstractmethod
    def combine(self, weights: Tensor) -> Tensor:
        """The scores of weights (b, A, r, p) on the columns of X."""

    @abstractmethod
    def with_x(self, scores: Tensor) -> Tensor:
        """The covariances (b, A, r, p) of scores with the columns of X, in the bag."""

    @abstractmethod
    def rows(self, scores: Tensor) -> Tensor:
        """The values (b, A, r, n) of scores on the rows whose errors a result keeps."""

    @abstractmethod
    def factors(self, first: Tensor, second: Tensor, held_out: bool) -> tuple[Tensor, Tensor]:
        """Two tensors whose plain inner products are the `products` of these scores."""

    @abstractmethod
    def restricted(self, columns: Tensor, mask: Tensor) -> "ScoreSpace":
        """The space of only the ascending `columns` (u,) of X, times `mask` (b, 1, 1, u)."""

    def products(self, first: Tensor, second: Tensor, held_out: bool = False) -> Tensor:
        """Of all pairs of scores, (b, A, r, s): covariances in the bag, or sums out of it."""
        left, right = self.factors(first, second, held_out)
        return left @ right.mT

    def paired(self, first: Tensor, second: Tensor, held_out: bool = False) -> Tensor:
        """The diagonal (b, A, r) of `products`."""
        return torch.mul(*self.factors(first, second, held_out)).sum(3)

    def gains(self, y: Tensor, fitted: Tensor, held_out: bool = True) -> Tensor:
        """What the `fitted` scores take off the squared errors of `y`: (b, A, r)."""
        return self.paired(2 * y - fitted, fitted, held_out)

    def gains_of(self, y: Tensor, coef: Tensor, x: Tensor) -> Tensor:
        """The held-out `gains` of `coef` (b, A, r, k) on the scores x (b, 1, k, d)."""
        flat = coef.flatten(1, 2)[:, None]
        if flat.shape[2] <= x.shape[2]:
            return self.gains(y, (flat @ x).view(*coef.shape[:3], -1))
        overlap = (flat @ self.products(x, x, True)).view_as(coef)
        return (2 * self.products(y, x, True) - overlap).mul_(coef).sum(3)


def penalized_factor(gram: Tensor, penalties: Tensor) -> Tensor:
    """The Cholesky factors (b, A, k, k) of `gram` plus penalties (A,); NaN where there is none.

    The diagonal also grows by the rounding of the matrix, which a small penalty would not cover.
    """
    k = gram.shape[3]
    systems = gram.expand(-1, len(penalties), -1, -1).clone(memory_format=torch.contiguous_format)
    diagonal = systems.diagonal(0, 2, 3)
    diagonal.mul_(1 + 4 * k * torch.finfo(gram.dtype).eps).add_(penalties[:, None])
    factor: Tensor
    factor, failed = torch.linalg.cholesky_ex(systems)
    factor.diagonal(0, 2, 3).masked_fill_(failed[..., None] > 0, torch.nan)
    return factor


def solve_penalized(gram: Tensor, cross: Tensor, penalties: Tensor) -> Tensor:
    """`cross` (b, 1, r, k) times the inverse of `gram` (b, 1, k, k) plus each penalty (A,)."""

    def solve(some: Tensor) -> Tensor:
        factor = penalized_factor(gram, some)
        half = torch.linalg.solve_triangular(factor, cross.mT, upper=False)
        solution: Tensor = torch.linalg.solve_triangular(factor.mT, half, upper=True)
        return solution.mT

    return torch.cat([solve(some) for some in penalties.split(_SYSTEMS // gram.numel() + 1)], 1)

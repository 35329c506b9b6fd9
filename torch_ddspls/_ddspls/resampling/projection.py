"""The models on few columns that are closest to the averaged models of a batch of resamples."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .directions import principal_axes
from .forward import NestedRidge, forward_selection
from .scores import ScoreSpace


@dataclass(frozen=True)
class ProjectionOptions:
    """Coefficients b are at the distance (β − b)'(Σ + `penalty`·I)(β − b) from the average β."""

    penalty: float
    greedy_sizes: list[int]  # the steps of forward selection; later columns enter by the size of β
    n_nested: int  # up to this size, one factorization gives all models
    rank: int | None  # the most combinations of responses to predict


class Projection:
    """Projects `average` (b, 1, r, p), which predicts the combinations `basis` (r, q) of Y.

    Attributes:
        order: (b, 1, p), the columns in the order in which they enter.
        basis: (b, 1, r, q) or (r, q), orthonormal: the combinations that the models predict.
    """

    def __init__(
        self, space: ScoreSpace, average: Tensor, basis: Tensor, options: ProjectionOptions
    ) -> None:
        target = space.combine(average)
        if options.rank is not None and options.rank < len(basis):
            axes = principal_axes(space.products(target, target))[1][:, :, : options.rank]
            average, target, basis = axes @ average, axes @ target, axes @ basis
        self.space, self.basis, self.observed = space, basis, basis @ space.y
        self._average, self._target = average, target
        self._penalty = penalty = average.new_full((1,), options.penalty)
        first = forward_selection(space, target, penalty, options.greedy_sizes, average)
        squares = average.square().sum(2)
        rank = torch.arange(first.shape[2], device=first.device).expand_as(first)
        later = (-squares).float().argsort(dim=2, stable=True).argsort(2) + first.shape[2]
        self.order = later.scatter_(2, first, rank).argsort(2)
        self._squares, self._ridge = squares.gather(2, self.order), space.ridge(self.order)
        columns = self.order[..., : options.n_nested]
        self._nested = NestedRidge.of(space, columns, penalty, target, self.observed, average)

    def _large(self, size: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The average on the first columns is corrected by a regression of what the rest predict.

        Returns that average (b, 1, r, p), the rest's scores, and the regression's solution and fit.
        """
        kept = self._average * self.mask(size)
        rest = self._target - self.space.combine(kept)
        return kept, rest, *self._ridge.solve(size, rest, self._penalty)

    def mask(self, size: int) -> Tensor:
        """(b, 1, 1, p), 1 for the first columns and 0 for the rest."""
        return torch.zeros_like(self._squares).scatter_(2, self.order[..., :size], 1)[:, None]

    def nested_path(self) -> Tensor:
        """(b, 2, `n_nested`): each size's distance from the average, and its out-of-bag gain."""
        total = self.space.paired(self._target, self._target).sum(2, keepdim=True)
        total = total + self._penalty * self._squares.sum(2, keepdim=True)
        distances = total - self._nested.slopes.square().sum(3).cumsum(2)
        return torch.cat([distances, self._nested.gains.sum(3)], 1)

    def path_at(self, size: int) -> Tensor:
        """(b, 2, 1), the same for one larger size."""
        _, rest, _, fitted = self._large(size)
        missed = rest - fitted
        distance = self.space.paired(rest, missed).sum(2)
        distance += self._penalty * self._squares[..., size:].sum(2)
        gain = self.space.gains(self.observed, self._target - missed).sum(2)
        return torch.stack([distance, gain], 1)

    def coefficients(self, size: int) -> Tensor:
        """Those (b, 1, r, p) of the model on so many columns."""
        n_nested = self._nested.columns.shape[2]
        if size <= n_nested:
            shares = torch.arange(n_nested, device=self.order.device)[:, None] < size
            kept, values = torch.zeros_like(self._average), self._nested.coefficients(shares)
        else:
            kept, _, solution, _ = self._large(size)
            values = self._ridge.coefficients(size, solution.nan_to_num(0, 0, 0))
        values = values[..., :size]
        return kept.scatter_add_(3, self.order[:, None, :, :size].expand_as(values), values)

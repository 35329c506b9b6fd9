"""The models on few columns that are closest to the averaged models of a batch of resamples."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .directions import principal_axes
from .forward import NestedRidge, forward_selection
from .ridge_fits import LeadingColumns, RidgeFits
from .scores import ScoreSpace

_POOL = 1000  # forward selection chooses among so many columns with the largest coefficients


@dataclass(frozen=True)
class ProjectionOptions:
    """Coefficients b are at the distance (β − b)'(Σ + `penalty`·I)(β − b) from the average β."""

    penalty: float
    greedy_sizes: list[int]  # the steps of forward selection; later columns enter by the size of β
    depth: int  # as in `CandidateGrid`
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
        squares = average.square().sum(2)
        by_size = (-squares).float().argsort(dim=2, stable=True)
        pool = LeadingColumns(space, by_size).subset(_POOL)
        first = forward_selection(
            pool.space, target, penalty, options.greedy_sizes, pool.of(average)
        )
        first = pool.columns[first]
        rank = torch.arange(first.shape[2], device=first.device).expand_as(first)
        self.order = (by_size.argsort(2) + first.shape[2]).scatter_(2, first, rank).argsort(2)
        self._squares, self._depth = squares.gather(2, self.order), options.depth
        self.leading = LeadingColumns(space, self.order)
        self._nested = NestedRidge.of(space, first, penalty, target, self.observed, average)

    def _large(self, size: int) -> tuple[Tensor, RidgeFits, Tensor]:
        """The average on the first columns is corrected by a regression of what the rest predict.

        Returns the scores of the rest, and what `LeadingColumns.ridge` gives for them.
        """
        subset = self.leading.subset(size)
        rest = self._target - subset.space.combine(subset.of(self._average))
        return rest, *self.leading.ridge(size, rest, self._penalty, self._depth)

    def nested_path(self) -> Tensor:
        """(b, 2, k): each greedy size's distance from the average, and its out-of-bag gain."""
        total = self.space.paired(self._target, self._target).sum(2, keepdim=True)
        total = total + self._penalty * self._squares.sum(2, keepdim=True)
        distances = total - self._nested.slopes.square().sum(3).cumsum(2)
        return torch.cat([distances, self._nested.gains.sum(3)], 1)

    def path_at(self, size: int) -> Tensor:
        """(b, 2, 1), the same for one larger size."""
        rest, fits, x = self._large(size)
        missed = rest - fits.solutions @ x
        distance = self.space.paired(rest, missed).sum(2)
        distance += self._penalty * self._squares[..., size:].sum(2)
        gain = self.space.gains(self.observed, self._target - missed).sum(2)
        return torch.stack([distance, gain], 1)

    def coefficients(self, size: int) -> Tensor:
        """Those (b, 1, r, p) of the model on so many columns."""
        coef, columns = torch.zeros_like(self._average), self.order[:, None, :, :size]
        if size > (n_nested := self._nested.columns.shape[2]):
            values = self._average.take_along_dim(columns, 3)
            self._large(size)[1].add_to(coef)
        else:
            shares = torch.arange(n_nested, device=coef.device)[:, None] < size
            values = self._nested.coefficients(shares)[..., :size]
        return coef.scatter_add_(3, columns.expand_as(values), values)

"""Ridge regressions on the first columns of each resample's own order, at several penalties."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .directions import krylov_basis
from .rows.scores import RowScores
from .scores import ScoreSpace, solve_penalized

EXACT_SIDE = 128  # a linear system up to this side costs less than PLS components would
_TILE = 2**20  # entries of X that are copied at once


@dataclass(frozen=True)
class RidgeFits:
    """Models of r responses at A penalties, as `solutions` (b, A, r, k) in some k coordinates."""

    solutions: Tensor
    columns: Tensor  # (b, 1, u) or (u,), those that the models may use
    expand: Callable[[Tensor], Tensor]  # from coordinates to coefficients (b, 1, r, u)

    def add_to(self, coef: Tensor, weights: Tensor | float = 1.0) -> Tensor:
        """Add the models, times `weights` (b, A, r, 1), to `coef` (b, 1, r, p) in place."""
        values = self.expand((self.solutions.nan_to_num(0, 0, 0) * weights).sum(1, keepdim=True))
        return coef.scatter_add_(3, self.columns.unsqueeze(-2).expand_as(values), values)


@dataclass(frozen=True)
class ColumnSubset:
    """The `columns` (u,) that any resample takes. `mask` (b, 1, 1, u) is 1 for a resample's own.

    One product with these columns serves all resamples, which is faster than a copy for each.
    """

    space: ScoreSpace
    columns: Tensor
    mask: Tensor
    p: int  # the number of all columns

    def of(self, values: Tensor) -> Tensor:
        """Values (b, 1, r, p) on these columns, with 0 for those of other resamples."""
        return values.index_select(3, self.columns).mul_(self.mask)

    def widened(self, values: Tensor) -> Tensor:
        """Values (b, 1, r, u) among all columns, with 0 for the others."""
        return values.new_zeros(*values.shape[:3], self.p).index_copy_(3, self.columns, values)

    def ridge(
        self, start: Tensor, depth: int, y: Tensor, penalties: Tensor
    ) -> tuple[RidgeFits, Tensor]:
        """The fits of `y` within `depth` blocks of PLS weights from `start`, and their scores."""
        weights, x = krylov_basis(self.space, start, depth)
        solutions = solve_penalized(self.space.products(x, x), self.space.products(y, x), penalties)
        return RidgeFits(solutions, self.columns, lambda own: own @ weights), x


class LeadingColumns:
    """The first columns of `order` (b, 1, p). Ridge fits cost least in ascending order of size."""

    def __init__(self, space: ScoreSpace, order: Tensor) -> None:
        self._space, self.order = space, order
        self._subset: tuple[int, ColumnSubset] | None = None  # the last one, with its size
        self._kernel: tuple[int, Tensor] | None = None  # the products of rows over so many columns

    @cached_property
    def _ranks(self) -> tuple[Tensor, Tensor]:
        """Each column's place (b, 1, p) in the orders, and its best place (p,) on the host."""
        places = torch.arange(self.order.shape[2], device=self.order.device).expand_as(self.order)
        ranks = torch.empty_like(self.order).scatter_(2, self.order, places)
        return ranks, ranks.amin((0, 1)).cpu()

    def subset(self, size: int) -> ColumnSubset:
        """The first columns of all resamples."""
        if self._subset is not None and self._subset[0] == size:
            return self._subset[1]
        ranks, best = self._ranks
        is_taken = best < size
        is_taken |= is_taken.float().mean() > 0.7  # then a copy would cost more than it saves
        columns = is_taken.nonzero()[:, 0].to(ranks.device, non_blocking=True)
        mask = (ranks.index_select(2, columns) < size)[:, None].to(self._space.y.dtype)
        space = self._space.restricted(columns, mask)
        self._subset = size, ColumnSubset(space, columns, mask, len(best))
        return self._subset[1]

    def ridge(
        self, size: int, y: Tensor, penalties: Tensor, depth: int, cross: Tensor | None = None
    ) -> tuple[RidgeFits, Tensor]:
        """The fits of the scores y (b, 1, r, d), and the scores (b, 1, k, d) of their coordinates.

        With many rows and columns, they are fitted within `depth` blocks of r PLS components.
        `cross` (b, 1, r, p) is the covariance of y and X, if it is known.
        """
        space, columns, (r, d) = self._space, self.order[..., :size], y.shape[2:]
        side, length = sorted((size, d))
        # Both costs are per entry of these columns: of the exact solutions, and of the components.
        if side > EXACT_SIDE and side * (1 + len(penalties) * side / length) > 12 * depth * r:
            subset = self.subset(size)
            start = subset.space.with_x(y) if cross is None else subset.of(cross)
            return subset.ridge(start, depth, y, penalties)
        if size <= d:
            x = space.columns(columns)
            solutions = solve_penalized(space.products(x, x), space.products(y, x), penalties)
            return RidgeFits(solutions, columns, lambda own: own), x
        # With more columns than rows, each row gets a coordinate.
        assert isinstance(space, RowScores)
        kernel, roots = self._row_products(size), space.inside.sqrt()
        solutions = solve_penalized((kernel * roots).mul_(roots.mT), y * roots, penalties)

        def expand(own: Tensor) -> Tensor:
            return space.times_x(own).take_along_dim(columns[:, None], 3)

        return RidgeFits(solutions.mul_(roots), columns, expand), kernel

    def _row_products(self, size: int) -> Tensor:
        b, _, _, n = self._space.y.shape
        done, kernel = self._kernel or (0, None)
        if kernel is None or size < done:
            done, kernel = 0, self._space.y.new_zeros(b, n, n)
        for first in range(done, size, width := max(64, _TILE // (b * n))):
            x = self._space.columns(self.order[..., first : min(size, first + width)])[:, 0]
            kernel.baddbmm_(x.mT, x)
        self._kernel = size, kernel
        return kernel[:, None]

"""Scores as their values on the rows."""

import torch
from torch import Tensor

from ...._numerics.moments import Moments, times
from ..scores import LeadingRidge, ScoreSpace, solve_penalized

_TILE = 2**20  # entries of X that are copied at once


class RowScores(ScoreSpace):
    """From the resamples' moments of X, their Y (b, q, n) and their weights (b, 1, n)."""

    def __init__(
        self, x: Moments, y: Tensor, inside: Tensor, outside: Tensor, used: Tensor
    ) -> None:
        self._values, self.y = x.block.values.mT, y[:, None]  # (p, n)
        self.inside, self._outside = inside[:, None], outside[:, None]
        self._inv_std, self._centre = (x.inv_std * used)[:, None, None], x.centre[:, None, None]
        self._affine = torch.stack([self._inv_std, -self._centre * self._inv_std], 4)[:, 0, 0]
        self.variances = self._inv_std[:, 0].sign()
        if x.block.common is not None:
            squares = inside @ x.block.squares - inside.sum(2, True) * self._centre[:, 0].square()
            self.variances = squares.clamp_min(0) * self._inv_std[:, 0].square()

    def columns(self, indices: Tensor) -> Tensor:
        flat = indices.flatten(1)
        scale, shift = self._affine.gather(1, flat[..., None].expand(-1, -1, 2)).split(1, 2)
        values = self._values.index_select(0, flat.flatten()).view(*flat.shape, -1)
        return values.mul_(scale).add_(shift).view(*indices.shape, -1)

    def combine(self, weights: Tensor) -> Tensor:
        scaled = weights * self._inv_std
        return (scaled @ self._values).sub_(scaled @ self._centre.mT)

    def with_x(self, scores: Tensor) -> Tensor:
        return self.times_x(scores * self.inside)

    def times_x(self, rows: Tensor) -> Tensor:
        """Vectors (b, A, r, n) times the standardized columns."""
        product = times(rows, self._values.mT).addcmul_(rows.sum(3, True), self._centre, value=-1)
        return product.mul_(self._inv_std)

    def rows(self, scores: Tensor) -> Tensor:
        return scores

    def factors(self, first: Tensor, second: Tensor, held_out: bool) -> tuple[Tensor, Tensor]:
        return first * (self._outside if held_out else self.inside), second

    def add_kernel(self, kernel: Tensor, indices: Tensor) -> Tensor:
        """Add the products of rows over columns (b, 1, k) to `kernel` (b, n, n), in place."""
        for tile in indices.split(max(64, _TILE // kernel[..., 0].numel()), 2):
            x = self.columns(tile)[:, 0]
            kernel.baddbmm_(x.mT, x)
        return kernel

    def spectrum(self) -> Tensor:
        (p, n), b, roots = self._values.shape, len(self.y), self.inside[:, 0].sqrt()
        every = torch.arange(p, device=roots.device).expand(b, 1, p)
        if p <= n:
            x = self.columns(every)
            matrix = self.products(x, x)[:, 0]
        else:
            matrix = self.add_kernel(roots.new_zeros(b, n, n), every).mul_(roots).mul_(roots.mT)
        values: Tensor = torch.linalg.eigvalsh(matrix)
        return values

    def ridge(self, order: Tensor) -> LeadingRidge:
        return _KernelRidge(self, order)


class _KernelRidge(LeadingRidge):
    """With more columns than rows, a solution has a coefficient for each row."""

    def __init__(self, space: RowScores, order: Tensor) -> None:
        super().__init__(space, order)
        self._rows, self._n = space, space.y.shape[3]
        self._size, self._kernel = order.shape[2] + 1, space.y.new_empty(0)  # of so many columns

    def solve(self, size: int, y: Tensor, penalties: Tensor) -> tuple[Tensor, Tensor]:
        if size <= self._n:
            return super().solve(size, y, penalties)
        if size < self._size:
            self._size, self._kernel = 0, y.new_zeros(len(y), self._n, self._n)
        if size > self._size:
            self._rows.add_kernel(self._kernel, self.order[..., self._size : size])
        self._size, roots = size, self._rows.inside.sqrt()
        weighted = (self._kernel[:, None] * roots).mul_(roots.mT)
        solutions = solve_penalized(weighted, y * roots, penalties).mul_(roots)
        return solutions, (solutions.flatten(1, 2) @ self._kernel).view_as(solutions)

    def coefficients(self, size: int, solution: Tensor) -> Tensor:
        if size <= self._n:
            return solution
        columns = self.order[..., None, :size].expand(-1, -1, solution.shape[2], -1)
        return self._rows.times_x(solution).gather(3, columns)

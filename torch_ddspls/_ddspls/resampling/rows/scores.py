"""Scores as their values on the rows."""

import copy

from torch import Tensor

from ...._numerics.moments import Moments, times
from ..scores import ScoreSpace


class RowScores(ScoreSpace):
    """From the resamples' moments of X, their Y (b, q, n) and their weights (b, 1, n)."""

    def __init__(
        self, x: Moments, y: Tensor, inside: Tensor, outside: Tensor, used: Tensor
    ) -> None:
        self._values, self.y = x.block.values.mT, y[:, None]  # (p, n)
        self.inside, self._outside = inside[:, None], outside[:, None]
        self._inv_std, self._centre = (x.inv_std * used)[:, None, None], x.centre[:, None, None]
        self.variances = self._inv_std[:, 0].sign()
        if x.block.common is not None:
            squares = inside @ x.block.squares - inside.sum(2, True) * self._centre[:, 0].square()
            self.variances = squares.clamp_min(0) * self._inv_std[:, 0].square()

    def columns(self, indices: Tensor) -> Tensor:
        places = indices.reshape(len(indices), 1, 1, -1)
        centre, inv_std = self._centre.gather(3, places).mT, self._inv_std.gather(3, places).mT
        values = self._values.index_select(0, places.flatten()).view(*centre.shape[:3], -1)
        return values.sub_(centre).mul_(inv_std).view(*indices.shape, -1)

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

    def restricted(self, columns: Tensor, mask: Tensor) -> "RowScores":
        other = copy.copy(self)
        if len(columns) < len(self._values):
            other._values = self._values.index_select(0, columns)
        other._inv_std = self._inv_std.index_select(3, columns).mul_(mask)
        other._centre = self._centre.index_select(3, columns)
        other.variances = self.variances.index_select(2, columns).mul_(mask[:, 0])
        return other

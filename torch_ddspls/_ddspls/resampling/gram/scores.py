"""Scores as their weights on the m columns of [X, Y], with what the Gram matrices make of those."""

import copy
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..scores import ScoreSpace


class GramScores(ScoreSpace):
    """A score has three parts of length m: its weights, and its products with [X, Y] in the bag
    and out of it. So no step multiplies by a Gram matrix, except `combine`.

    `moments` are those (b, m, m) in the bag and out of it. `rows` turns weights (b, r, m) into
    values on rows.
    """

    def __init__(
        self, moments: tuple[Tensor, Tensor], used: Tensor, rows: Callable[[Tensor], Tensor]
    ) -> None:
        p, self._m, self._rows = len(used), moments[0].shape[1], rows
        kept = pad(used.to(moments[0].dtype), (0, self._m - p), value=1)
        self._kept = kept
        parts = [kept.diag().expand_as(moments[0]), *(m * kept * kept[:, None] for m in moments)]
        self._table = torch.cat(parts, 2)  # (b, m, 3m), each column of [X, Y] as a score
        self.y, self._columns = self._table[:, None, p:], torch.arange(p, device=used.device)
        self.variances = parts[1].diagonal(0, 1, 2)[:, None, :p].clamp_min(0)
        self._mask = torch.ones_like(self.variances[:, None])

    def columns(self, indices: Tensor) -> Tensor:
        first = torch.arange(len(indices), device=indices.device)[:, None, None] * self._m
        scores = self._table.flatten(0, 1).index_select(
            0, (self._columns[indices] + first).flatten()
        )
        mask = self._mask.mT.take_along_dim(indices[..., None], 2)
        return scores.view(*indices.shape, -1).mul_(mask)

    def combine(self, weights: Tensor) -> Tensor:
        (b, A, r, u), p = weights.shape, self._m - self.y.shape[2]
        own = (weights * self._mask).flatten(1, 2)
        wide = own.new_zeros(b, A * r, self._m).index_copy_(2, self._columns, own)
        if 2 * u > p:  # a copy of so many columns would cost more than their zeros do
            products = wide[..., :p] @ self._table[:, :p, self._m :]
        else:
            products = own @ self._table[..., self._m :].index_select(1, self._columns)
        return torch.cat([wide * self._kept, products], 2).view(b, A, r, 3 * self._m)

    def with_x(self, scores: Tensor) -> Tensor:
        return scores.index_select(3, self._columns + self._m).mul_(self._mask)

    def rows(self, scores: Tensor) -> Tensor:
        values = self._rows(scores[..., : self._m].flatten(1, 2))
        return values.view(*scores.shape[:3], values.shape[2])

    def factors(self, first: Tensor, second: Tensor, held_out: bool) -> tuple[Tensor, Tensor]:
        return first.narrow(3, (1 + held_out) * self._m, self._m), second[..., : self._m]

    def restricted(self, columns: Tensor, mask: Tensor) -> "GramScores":
        other = copy.copy(self)
        other._columns, other._mask = columns, mask
        other.variances = self.variances.index_select(2, columns).mul_(mask[:, 0])
        return other

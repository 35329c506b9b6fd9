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
        self._p, self._m, self._rows = len(used), moments[0].shape[1], rows
        kept = pad(used.to(moments[0].dtype), (0, self._m - self._p), value=1)
        parts = [kept.diag().expand_as(moments[0]), *(m * kept * kept[:, None] for m in moments)]
        self._table = torch.cat(parts, 2)  # (b, m, 3m), each column of [X, Y] as a score
        self._x, self.y = self._table[:, : self._p], self._table[:, None, self._p :]
        self._places = torch.arange(self._m, self._m + self._p, device=used.device)
        self.variances = parts[1].diagonal(0, 1, 2)[:, None, : self._p].clamp_min(0)

    def columns(self, indices: Tensor) -> Tensor:
        first = torch.arange(len(indices), device=indices.device)[:, None, None] * self._m
        scores = self._table.flatten(0, 1).index_select(0, (indices + first).flatten())
        return scores.view(*indices.shape, -1)

    def combine(self, weights: Tensor) -> Tensor:
        return (weights.flatten(1, 2) @ self._x).view(*weights.shape[:3], 3 * self._m)

    def with_x(self, scores: Tensor) -> Tensor:
        return scores.index_select(3, self._places)

    def rows(self, scores: Tensor) -> Tensor:
        values = self._rows(scores[..., : self._m].flatten(1, 2))
        return values.view(*scores.shape[:3], values.shape[2])

    def factors(self, first: Tensor, second: Tensor, held_out: bool) -> tuple[Tensor, Tensor]:
        return first.narrow(3, (1 + held_out) * self._m, self._m), second[..., : self._m]

    def restricted(self, columns: Tensor) -> "GramScores":
        other = copy.copy(self)
        other._x, other._places = self._x.index_select(1, columns), self._places[columns]
        return other

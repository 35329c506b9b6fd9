"""Ridge PLS in resamples that lack some responses: each response has a regression of its own."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._numerics.masked import MaskedDeflation
from ...._numerics.moments import safe_divide
from ...fit import add_components
from ..covariance import SplitMoments
from ..rows.operators import RowBatch, Shared
from ..subspace import PLSSubspace


class _MaskedOperator(Shared):
    """For Y (b, q, n) centred on its observed cells in the bag, whose weights are `w`."""

    def __init__(self, batch: RowBatch, columns: Tensor, y: Tensor, w: Tensor) -> None:
        super().__init__(batch, columns)
        self._y, self._shares = y, safe_divide(w, w.sum(2, keepdim=True))

    def row_errors(self, coordinates: Tensor) -> Tensor:
        errors = self._y - self._scores(coordinates)
        errors -= (errors * self._shares).sum(2, keepdim=True)  # the intercept
        return torch.where(self._batch.left_out[:, None], errors.square_(), 0.0)


@dataclass(frozen=True)
class MaskedSubspace(PLSSubspace):
    """Each pair of a resample and a response is regressed on the constant and the R scores.

    The `gram` and `cross` of `inside` and `outside` are those of the b·q pairs too.
    """

    pairs: PLSSubspace
    mixing: Tensor  # (b, R, R), from the basis to the rotations

    def first(self, R: int) -> "MaskedSubspace":
        own = self.operator, self.basis[:, :R], self.metric[:, :R, :R], self.built[:, :R]
        splits = self.inside.first(R + 1), self.outside.first(R + 1)
        return MaskedSubspace(*own, *splits, self.pairs.first(R + 1), self.mixing[:, :R, :R])

    def _by_response(self, values: Tensor) -> Tensor:
        """The values (b·q, ..., 1 + R) of the pairs as (b, q, ..., R), without the constant's."""
        return torch.unflatten(values[..., 1:], 0, (len(self.built), -1))

    def _held_out_gains(self, ridges: Tensor) -> Tensor:
        return self._by_response(self.pairs._held_out_gains(ridges)).sum(1)

    def gains(self, ridge: float, *splits: SplitMoments) -> Tensor:
        return self._by_response(self.pairs.gains(ridge, *splits)[..., 0]).permute(0, 2, 3, 1)

    def slopes(self, ridge: float) -> Tensor:
        return self._by_response(self.pairs.slopes(ridge)[:, 0]) @ self.mixing


def _components(
    start: MaskedDeflation, columns: Tensor, depth: int
) -> tuple[MaskedDeflation, Tensor]:
    """Dense components of each resample on its `columns` (b, k), and the weights (b, depth, k)."""
    x, (union, places) = start.x, columns.unique(return_inverse=True)
    if 2 * len(union) < x.inv_std.shape[1] and len(union) <= 2 * columns.numel():
        x, columns = x.select(union), places
    inv_std = torch.zeros_like(x.inv_std).scatter_(1, columns, x.inv_std.gather(1, columns))
    state = add_components(replace(start, x=replace(x, inv_std=inv_std)), [0.0] * depth)
    assert isinstance(state, MaskedDeflation)
    return state, torch.cat(state.x_weights, 1).gather(2, columns[:, None].expand(-1, depth, -1))


class MaskedBatch(RowBatch):
    """Resamples of rows, whose subspaces count only the observed cells of Y."""

    _whole: MaskedDeflation

    def subspace(self, columns: Tensor, depth: int) -> MaskedSubspace:
        start = self._whole.reweighted(self._weights)
        state, U = _components(start, columns, depth)
        y, own, basis = start.errors(self._whole.y), start.responses, state.basis

        def moments(w: Tensor) -> SplitMoments:
            weighted = (w[:, :, None] * basis[:, None]).flatten(1, 2)  # (b, q·(1 + R), n)
            gram = (weighted @ basis.mT).view(-1, depth + 1, depth + 1)
            return SplitMoments(gram, cross(w), (w * y.square()).sum(2))

        def cross(w: Tensor) -> Tensor:
            return ((w * y) @ basis.mT).view(-1, depth + 1, 1)

        inside, outside = moments(self.inside * own.observed), moments(self.outside * own.observed)
        prior = own.shrinkage * pad(state.variances, (1, 0))[:, None]
        gram = (state.gram + prior.diag_embed()).flatten(0, 1)
        fitted = SplitMoments(gram, cross(own.w), inside.total.view(-1, 1))
        operator, W = _MaskedOperator(self, columns, y, own.w), pad(state.mixing @ U, (0, 0, 1, 0))
        metric, built = (W @ W.mT).repeat_interleave(y.shape[1], 0), gram.diagonal(0, 1, 2) > 0
        held_out = replace(outside, total=outside.total.view(-1, 1))
        pairs = PLSSubspace(operator, metric[..., :0], metric, built, fitted, held_out)
        splits = inside, outside
        return MaskedSubspace(operator, U, U @ U.mT, state.built, *splits, pairs, state.mixing)

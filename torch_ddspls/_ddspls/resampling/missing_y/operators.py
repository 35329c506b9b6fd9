"""The ladder of `criterion="prune"`, with a ridge regression of its own for each response."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._numerics.masked import MaskedDeflation
from ...._numerics.moments import safe_divide
from ...fit import add_components
from ...search.elimination import EliminationPath, Fitter, Pruned
from ...search.elimination_rules import RIDGES, EliminationResult
from ..interface import ResampleBatch, SplitMoments
from ..rows.operators import RowBatch, Rows, Shared
from ..subset_fits import SubsetFits
from ..subspace import PLSSubspace


class GapRowSource(Rows):
    """The `Rows` of a `start` that lacks some responses."""

    def __init__(self, start: MaskedDeflation, weights: Tensor) -> None:
        super().__init__(start, weights)
        self.start = start

    def footprint(self, size: int, depth: int, spare: int) -> tuple[int, int]:
        (q, n), p = self.start.residual.shape, len(self.varies)
        equations = q * (depth + 1) ** 2 * (8 + 6 * len(RIDGES))
        return (5 * q + 3 * depth + 10) * p + (q * (depth + 16) + 6 * depth) * n + equations, size


class _GapForm(Shared):
    """For Y (b, q, n) centred on its observed cells in the bag, whose weights are `w`."""

    def __init__(self, batch: RowBatch, columns: Tensor, y: Tensor, w: Tensor) -> None:
        super().__init__(batch, columns)
        self._y, self._shares = y, safe_divide(w, w.sum(2, keepdim=True))

    def held_out_errors(self, coordinates: Tensor) -> Tensor:
        errors = self._y - self._scores(coordinates)
        errors -= (errors * self._shares).sum(2, keepdim=True)  # the intercept
        return torch.where(self._batch.left_out[:, None], errors.square_(), 0.0)


def _first(side: SplitMoments, size: int) -> SplitMoments:
    return SplitMoments(side.gram[:, :size, :size], side.cross[:, :size], side.total)


@dataclass(frozen=True)
class MaskedSubspace(PLSSubspace):
    """Each pair of a resample and a response is a `PLSSubspace` of the constant and the R scores.

    The `gram` and `cross` of both sides are those of the b·q pairs too.
    """

    pairs: PLSSubspace
    mixing: Tensor  # (b, R, R), from the basis to the rotations

    def first(self, R: int) -> "MaskedSubspace":
        sides = _first(self.inside, R + 1), _first(self.outside, R + 1)
        own = self.basis[:, :R], self.metric[:, :R, :R], self.built[:, :R]
        return MaskedSubspace(
            self.form, *own, *sides, self.pairs.first(R + 1), self.mixing[:, :R, :R]
        )

    def _apart(self, values: Tensor) -> Tensor:
        """(b·q, ..., 1 + R) as (b, q, ..., R)."""
        return torch.unflatten(values[..., 1:], 0, (len(self.built), -1))

    def q2(self, ridges: Tensor) -> Tensor:
        total = self.outside.total
        shares = safe_divide(total, total.sum(1, keepdim=True))
        return (self._apart(self.pairs.q2(ridges)) * shares[..., None, None]).sum(1)

    def explained(self, ridge: float, *sides: SplitMoments) -> Tensor:
        return self._apart(self.pairs.explained(ridge, *sides)[..., 0]).permute(0, 2, 3, 1)

    def slopes(self, ridge: float) -> Tensor:
        return self._apart(self.pairs.slopes(ridge)[:, 0]) @ self.mixing


def _components(
    start: MaskedDeflation, columns: Tensor, depth: int
) -> tuple[MaskedDeflation, Tensor]:
    """Of each resample on its own `columns` (b, k), and their weights (b, depth, k)."""
    x, (union, places) = start.x, columns.unique(return_inverse=True)
    if 2 * len(union) < x.inv_std.shape[1] and len(union) <= 2 * columns.numel():
        x, columns = x.select(union), places
    inv_std = torch.zeros_like(x.inv_std).scatter_(1, columns, x.inv_std.gather(1, columns))
    state = add_components(replace(start, x=replace(x, inv_std=inv_std)), [0.0] * depth)
    assert isinstance(state, MaskedDeflation)
    return state, torch.cat(state.x_weights, 1).gather(2, columns[:, None].expand(-1, depth, -1))


class _GapClimbers(SubsetFits):
    _source: GapRowSource

    def _span(
        self, batch: ResampleBatch, counts: Tensor, columns: Tensor, depth: int
    ) -> MaskedSubspace:
        assert isinstance(batch, RowBatch)
        whole, weights = self._source.start, self._source.weights
        start = whole.under(counts.to(weights) * weights)
        (state, U), y, own = (
            _components(start, columns, depth),
            start.errors(whole.y),
            start.responses,
        )
        basis, q = state.basis, y.shape[1]

        def side(w: Tensor) -> SplitMoments:
            weighted = (w[:, :, None] * basis[:, None]).flatten(1, 2)  # (b, q·(1 + R), n)
            gram = (weighted @ basis.mT).view(-1, depth + 1, depth + 1)
            return SplitMoments(
                gram, ((w * y) @ basis.mT).view(-1, depth + 1, 1), (w * y.square()).sum(2)
            )

        inside, outside = side(batch.inside * own.observed), side(batch.outside * own.observed)
        prior = own.shrinkage * pad(state.variances, (1, 0))[:, None]
        gram = (state.gram + prior.diag_embed()).flatten(0, 1)
        fitted = SplitMoments(
            gram, ((own.w * y) @ basis.mT).view(-1, depth + 1, 1), inside.total.view(-1, 1)
        )
        form, W = _GapForm(batch, columns, y, own.w), pad(state.mixing @ U, (0, 0, 1, 0))
        metric, built = (W @ W.mT).repeat_interleave(q, 0), gram.diagonal(0, 1, 2) > 0
        held_out = replace(outside, total=outside.total.view(-1, 1))
        pairs = PLSSubspace(form, metric[..., :0], metric, built, fitted, held_out)
        return MaskedSubspace(form, U, U @ U.mT, state.built, inside, outside, pairs, state.mixing)


class GapLadder(EliminationPath):
    """A `EliminationPath` that counts the observed cells of Y."""

    _source: GapRowSource
    _climbers_class = _GapClimbers

    def finish(self, pruning: EliminationResult, fitter: Fitter) -> Pruned:
        pruned = super().finish(pruning, fitter)
        # A response that is left out has its mean, not the intercept of its regression.
        kept, fit = pruned.fit.y_loadings.any(1), pruned.fit
        y_mean = torch.where(kept, fit.y_mean, self._source.y.mean)
        return replace(pruned, fit=replace(fit, y_mean=y_mean))

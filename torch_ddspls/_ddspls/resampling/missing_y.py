"""Rows that lack some responses. Each response is regressed over the rows that have it."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._numerics.deflation import Deflation, score_survives
from ..._numerics.masked import MaskedDeflation, observed_moments
from ..._numerics.moments import safe_divide
from ..._results.components import ComponentFit
from ..fit import add_components
from ..kernels.budget import Budget, kept_size
from ..kernels.screening import ActiveSets, Scores
from ..kernels.state import SweepState
from ..kernels.workspace import Workspace
from ..q2 import statistics_of_gains
from .covariance import SplitMoments
from .interface import SweepOptions
from .rows.data import RowData
from .rows.operators import RowBatch, Shared
from .rows.sweep import RowThresholdFits
from .scheduler import Resamples
from .subspace import PLSSubspace

_MOST_RIDGES = 15  # that a search tries at once


class MaskedSweepState(SweepState):
    """A `SweepState` in which each response has its own rows, and so its own sums of squares."""

    state: MaskedDeflation

    def followed_by(self, state: Deflation) -> "MaskedSweepState":
        return MaskedSweepState(state, self._out_of_bag, self._y)

    def _deflated(self, raw: Tensor, squared_norms: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The scores of `raw` (b, L, n), their variances (b, L), and which are above rounding."""
        state, w = self.state, self.state.w
        overlap = raw @ torch.cat([w / w.sum(2, keepdim=True), state.duals], 1).mT
        t = raw.baddbmm_(overlap, state.basis, alpha=-1)
        variance = (t.square() @ w.mT)[..., 0]
        removed = (overlap[..., 1:].square() * state.variances[:, None]).sum(2)
        return t, variance, score_survives(variance, removed, squared_norms)

    def statistics(self, active: ActiveSets, scores: Scores, work: Workspace) -> Tensor:
        state, own, screening = self.state, self.state.responses, self.screening
        t, variance, built = self._deflated(scores.raw.contiguous(), scores.squared_norms)
        built &= active.excess.bool()
        kept = built[:, None] & (screening.row_max[..., None] > active.cuts)  # (b, q, L)
        errors, splits = state.errors(self._y), torch.cat([state.w, self._out_of_bag[:, None]], 1)
        centred = state.regressed(count=0).errors(self._y)
        total, remaining = (splits @ e.square().sum(1)[..., None] for e in (centred, errors))

        basis, factor, variances = state.basis, state.factor(), pad(state.variances, (1, 0))
        gain, change = t.new_zeros(len(t), t.shape[1], 2), work.take("sums", t.dtype, *t.shape)
        # Thresholds ascend, so those at which a response is kept in some resample come first.
        for k, count in enumerate(kept.any(0).flip(1).cumsum(1).count_nonzero(1).tolist()):
            if not count:
                continue
            w, e, part = own.w[:, k, None], errors[:, k, None], t[:, :count]
            # On its rows, the response sees only what its earlier scores leave of the new one.
            duals = torch.cholesky_solve(basis * w * state.kept[:, k, :, None], factor[:, k])
            products = part @ torch.cat([duals, w * e], 1).mT
            slopes, covariance = products[..., :-1], products[..., -1]  # (b, L, 1 + R), (b, L)
            out = change.flatten()[: part.numel()].view_as(part)
            rest = torch.baddbmm(part, slopes, basis, alpha=-1, out=out)
            cross = rest @ (splits * e).mT  # (b, L, 2)
            squares = rest.square_() @ torch.cat([splits * own.observed[k], w], 1).mT
            size = variance[:, :count] + (slopes.square() * variances[:, None]).sum(2)
            c = covariance / (squares[..., 2] + own.shrinkage[:, k] * size)
            c = torch.where(kept[:, k, :count], c, 0.0)[..., None]
            gain[:, :count] += c * (2 * cross - c * squares[..., :2])  # ‖e‖² − ‖e − c·rest‖²
        return statistics_of_gains(gain.mT, total, remaining, built.to(t.dtype))


class MaskedThresholdFits(RowThresholdFits):
    """Resamples of rows that lack some responses. Their sweeps are always exact."""

    _whole: MaskedDeflation
    _can_be_rough = False

    def _budgets(self, n_thresholds: int, depth: int, max_memory: int) -> list[Budget]:
        # Each response has weights and normal equations of its own, and a sweep copies the scores.
        n, _, q = self._shape
        parts = 2 + q * (4 * n + 3 * (depth + 1) ** 2) / kept_size(self._shape, depth)
        try:
            return super()._budgets(n_thresholds, depth, int(max_memory / parts))
        except ValueError:
            raise ValueError(
                f"max_memory={max_memory} is too small for one resample of these data, whose Y "
                "has NaN. Raise it, or lower max_components."
            ) from None

    def _start(self, inside: Tensor, outside: Tensor) -> MaskedSweepState:
        return MaskedSweepState(self._whole.reweighted(inside), outside, self._whole.y)


class _MaskedOperator(Shared):
    """For Y (b, q, n) centred on its observed cells in the bag, whose weights are `w`."""

    def __init__(self, batch: RowBatch, columns: Tensor, y: Tensor, w: Tensor) -> None:
        super().__init__(batch, columns)
        self._y, self._shares = y, safe_divide(w, w.sum(2, keepdim=True))

    def row_errors(self, coordinates: Tensor) -> Tensor:
        errors = self._y - self._scores(coordinates)
        return errors.sub_((errors * self._shares).sum(2, keepdim=True))  # the intercept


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


class MaskedRowData(RowData):
    """Rows whose errors count only the observed cells of Y."""

    start: MaskedDeflation

    def _standardize(self) -> MaskedDeflation:
        x, data = super()._standardize().x, self.training
        assert data.observed is not None
        y = observed_moments(data.y.values, data.cell_weights.T)
        return MaskedDeflation.begin(x, y.block, data.observed.T.to(self.like), self.weights)

    def deflated_y(self, state: Deflation) -> Tensor:
        return state.residual  # the floor is that of complete responses with the same terms in M

    def with_responses(self, fit: ComponentFit, kept: Tensor) -> ComponentFit:
        fit = super().with_responses(fit, kept)
        # A response that is left out has its mean, not the intercept of its regression.
        y_mean = torch.where(fit.y_loadings.any(1), fit.y_mean, self.start.y.mean)
        return replace(fit, y_mean=y_mean)

    def threshold_fits(self, resamples: Resamples, options: SweepOptions) -> MaskedThresholdFits:
        return MaskedThresholdFits(self, resamples, options)

    def batch(self, counts: Tensor, spare: int) -> MaskedBatch:
        return MaskedBatch(self.start, self.weights, counts, spare)

    def footprint(self, size: int, depth: int, spare: int) -> tuple[int, int]:
        (q, n), p = self.start.residual.shape, len(self.varies)
        equations = q * (depth + 1) ** 2 * (8 + 6 * _MOST_RIDGES)
        return (5 * q + 3 * depth + 10) * p + (q * (depth + 16) + 6 * depth) * n + equations, size

    def ridge_costs(self, size: int) -> None:
        return None  # one dense solve for all responses needs whole rows of Y

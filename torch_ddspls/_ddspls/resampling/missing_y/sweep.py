"""The soft-thresholded fits of resamples, judged on the observed cells of Y."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._numerics.deflation import Deflation, score_survives
from ...._numerics.masked import MaskedDeflation
from ...kernels.budget import Budget, kept_size
from ...kernels.screening import ActiveSets, Scores
from ...kernels.state import SweepState
from ...kernels.workspace import Workspace
from ...q2 import statistics_of_gains
from ..rows.sweep import RowThresholdFits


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

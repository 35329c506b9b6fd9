"""The soft-thresholded fits of resamples of buckets. No step's cost depends on the rows."""

from functools import partial

import torch
from torch import Tensor

from ...._numerics.deflation import component_noise, entry_noise, score_survives
from ...._numerics.gram import GRAM_NOISE, GramDeflation
from ...._numerics.leading import normalize
from ...._numerics.moments import safe_divide
from ...._results.components import ComponentFit
from ...fit import Path, PathCache, add_ridge
from ...kernels import eigen
from ...kernels.workspace import Workspace
from ...q2 import statistics_of_gains
from ..accumulator import ResampleModels
from ..interface import Dataset, ThresholdFits
from ..scheduler import BatchPlan, Resamples
from .operators import GramBatch, GramMatrices

_CPU_ENTRIES = 2**21  # of S, and of a batch's moments, to stay in cache


def resample_elements(m: int) -> int:
    """The elements that one resample needs, with m columns in [1, X, Y]."""
    return 6 * m * m


class _Batch(GramBatch):
    """Resamples with the moments of all columns, and their deflations."""

    def __init__(self, grams: GramMatrices, counts: Tensor) -> None:
        super().__init__(grams, counts, 0)
        start, self.all_moments = self.start()  # (b, p + q, p + q), in the bag and out of it
        self.states, self._p = PathCache(start), len(grams.variances)

    def y_loadings(self, state: GramDeflation) -> Tensor:
        """The Y loadings (b, R, q) in the standard deviations of the whole sample."""
        return safe_divide(state.y_loadings, self.y_ratio[:, None])

    def totals(self) -> Tensor:
        """The squared errors (b, 2, 1) of the in-bag mean, in the bag and out of it."""
        sums = [m.diagonal(0, 1, 2)[:, self._p :].clamp_min(0).sum(1) for m in self.all_moments]
        return torch.stack(sums, 1)[..., None]

    def errors(self, state: GramDeflation) -> Tensor:
        """The squared errors (b, 2, 1) of a deflation's model, in the bag and out of it."""
        p, coef = self._p, self.y_loadings(state).mT @ state.rotations
        gains = [(2 * m[:, p:, :p] - coef @ m[:, :p, :p]).mul_(coef) for m in self.all_moments]
        return self.totals() - torch.stack([gain.sum((1, 2)) for gain in gains], 1)[..., None]


class GramThresholdFits(ThresholdFits[_Batch]):
    """Resamples of the buckets whose matrices are `grams`, within `available` elements."""

    def __init__(
        self,
        data: Dataset[GramDeflation],
        resamples: Resamples,
        grams: GramMatrices,
        available: int,
    ) -> None:
        super().__init__(data, resamples)
        m, self._workspace = grams.products.shape[1], Workspace(data.like)
        self._entries = min(available // 16, _CPU_ENTRIES if data.like.is_cpu else available)
        size = max(1, min(available // 2 // resample_elements(m), self._entries // (m * m) + 1))
        self._plan = BatchPlan(size, available // 4 // (2 * m * m), partial(_Batch, grams))

    def plan(self, path: Path) -> BatchPlan[_Batch]:
        return self._plan

    def _weights(self, M: Tensor, thresholds: Tensor) -> Tensor:
        """The unit X weights (b, L, p) of M (b, q, p) at thresholds (L,)."""
        limits = thresholds[:, None, None]
        S = torch.clamp(M[:, None], -limits, limits)
        S = torch.sub(M[:, None], S, out=S).flatten(0, 1)
        u = S if M.shape[1] == 1 else eigen.right_vectors(S, self._workspace)
        return normalize(u.reshape(len(M), len(thresholds), -1))

    def statistics(self, batch: _Batch, path: Path, thresholds: list[float], rough: bool) -> Tensor:
        state, outside = batch.states.after(path), batch.all_moments[1]
        M, C = state.covariance, batch.y_loadings(state)
        (_, q, p), lambdas = M.shape, M.new_tensor(thresholds)
        step = max(1, self._entries // M.numel())
        u = torch.cat([self._weights(M, part) for part in lambdas.split(step)], 1)
        overlap = u @ state.x_loadings.mT  # (b, L, R)
        w = u.baddbmm_(overlap, state.rotations, alpha=-1)  # the deflated score is Xw
        square_in = (w @ state.gram).mul_(w).sum(2)[:, None]  # (b, 1, L)
        cross_in = safe_divide(M @ w.mT, batch.y_ratio[..., None])  # (b, q, L)
        # One pass over the out-of-bag moments serves the earlier model and all new scores.
        coef, observed = C.mT @ state.rotations, outside[:, p:, :p]
        images = torch.cat([coef, w], 1) @ outside[:, :p, :p]
        errors = observed - images[:, :q]  # e'X
        cross_out, square_out = errors @ w.mT, images[:, q:].mul_(w).sum(2)[:, None]
        explained = (C.square() * state.variances[..., None], (observed + errors) * coef)
        totals = batch.totals()
        remaining = totals - torch.stack([part.sum((1, 2)) for part in explained], 1)[..., None]

        top, removed = M.abs().amax(2, keepdim=True), state.variances[:, None] @ overlap.square().mT
        built = top.amax(1, keepdim=True) - lambdas > component_noise(M.dtype)
        length = w.square().sum(2)[:, None].clamp_min_(1)
        built &= score_survives(square_in / GRAM_NOISE, removed, length)
        c = torch.where(built & (top > lambdas + entry_noise(M.dtype)), cross_in / square_in, 0.0)
        out = torch.addcmul(2 * cross_out, c, square_out, value=-1)
        gains = torch.stack([(c * cross_in).sum(1), (c * out).sum(1)], 1)
        return statistics_of_gains(gains, totals, remaining, built[:, 0])

    def models(self, batch: _Batch, path: Path, ridge: float, fit: ComponentFit) -> ResampleModels:
        state, columns, errors = batch.states.after(path), batch.all_columns(), None
        if ridge and path:  # the fit with fewer components is not a part of that with more
            fits = (state.regressed(ridge, count) for count in range(len(path) + 1))
            errors = torch.cat([batch.errors(each) for each in fits], 2)
        U = torch.cat([state.rotations[:, :0], *state.x_weights], 1)
        C = batch.y_loadings(add_ridge(state, ridge))
        coef = C.mT @ state.rotations
        row_errors = batch.row_errors(coef, columns)
        coef *= batch.x_ratio(columns)[:, None]
        return ResampleModels(slice(None), U, C, coef, row_errors, batch.left_out, errors)

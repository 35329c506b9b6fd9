"""The `Source` that works on the moments of buckets: no step has a term in the rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...._numerics.deflation import component_noise, entry_noise, score_survives
from ...._numerics.gram import GRAM_NOISE, GramDeflation
from ...._numerics.leading import normalize
from ...._numerics.moments import safe_divide
from ...._numerics.ridge import ridge_loadings
from ...._results.components import ComponentFit
from ...._runtime.progress import Progress
from ...fit import add_components
from ...kernels import eigen
from ...kernels.state import STATISTICS, statistics_of_gains
from ...kernels.workspace import Workspace
from ..accumulator import ResampleSums
from ..rows.sweep import Path
from .operators import Buckets, GramBatch

_CPU_ENTRIES = 2**21  # of S, and of a chunk's moments, to stay in cache


def resample_elements(m: int) -> int:
    """What one resample needs, with m columns in [1, X, Y]."""
    return 6 * m * m


@dataclass(frozen=True)
class Chunk:
    """Resamples after the components of `path`. Y is in the standard deviations of all rows."""

    batch: GramBatch
    moments: tuple[Tensor, Tensor]  # (b, p + q, p + q), in the bag and out of it
    state: GramDeflation
    path: Path = ()

    @staticmethod
    def start(buckets: Buckets, counts: Tensor) -> "Chunk":
        batch, p = buckets.batch(counts, 0), len(buckets.varies)
        moments = batch.moments(
            torch.arange(p, device=buckets.varies.device).expand(len(counts), p)
        )
        cross = moments[0][:, p:, :p] * batch.y_ratio[..., None]
        return Chunk(batch, moments, GramDeflation.start(moments[0][:, :p, :p], cross))

    @property
    def y_loadings(self) -> Tensor:
        """(b, R, q)."""
        return safe_divide(self.state.y_loadings, self.batch.y_ratio[:, None])

    def errors(self, coef: Tensor) -> Tensor:
        """The squared errors (b, 2, 1) of `coef` (b, q, p)."""
        p = coef.shape[2]
        removed = [
            (2 * side[:, p:, :p] - coef @ side[:, :p, :p]).mul_(coef).sum((1, 2))
            for side in self.moments
        ]
        return self.totals - torch.stack(removed, 1)[..., None]

    @property
    def totals(self) -> Tensor:
        """The squared errors (b, 2, 1) of the in-bag mean."""
        p = self.state.gram.shape[1]
        sums = [side.diagonal(0, 1, 2)[:, p:].clamp_min(0).sum(1) for side in self.moments]
        return torch.stack(sums, 1)[..., None]


class MomentSource:
    """This rank's resamples, as `counts` (b, K) of buckets, within `available` elements."""

    def __init__(
        self,
        limits: Callable[[Path, bool], list[float]],
        buckets: Buckets,
        counts: Tensor,
        available: int,
    ) -> None:
        self.limits, self._buckets = limits, buckets
        m, like = buckets.products.shape[1], buckets.products
        self._entries = min(available // 16, _CPU_ENTRIES if like.is_cpu else available)
        size = max(1, min(available // 2 // resample_elements(m), self._entries // (m * m) + 1))
        self._counts = counts.split(size) if len(counts) else ()
        self._n_kept = available // 4 // (2 * m * m * size)
        self._kept: dict[int, Chunk] = {}
        self._workspace = Workspace(like)

    def _chunks(self, path: Path) -> Iterator[Chunk]:
        for index, counts in enumerate(self._counts):
            chunk = self._kept.get(index)
            if chunk is None or path[: len(chunk.path)] != chunk.path:
                chunk = Chunk.start(self._buckets, counts)
            state = add_components(chunk.state, path[len(chunk.path) :])
            chunk = replace(chunk, state=state, path=path)
            if index < self._n_kept:
                self._kept[index] = chunk
            yield chunk

    def _weights(self, M: Tensor, thresholds: Tensor) -> Tensor:
        """The unit X weights (b, L, p) of M (b, q, p) at thresholds (L,)."""
        limits = thresholds[:, None, None]
        S = torch.clamp(M[:, None], -limits, limits)
        S = torch.sub(M[:, None], S, out=S).flatten(0, 1)
        u = S if M.shape[1] == 1 else eigen.right_vectors(S, self._workspace)
        return normalize(u.reshape(len(M), len(thresholds), -1))

    def _statistics(self, chunk: Chunk, values: list[float]) -> Tensor:
        state, M, C, outside = (
            chunk.state,
            chunk.state.covariance,
            chunk.y_loadings,
            chunk.moments[1],
        )
        (_, q, p), thresholds = M.shape, M.new_tensor(values)
        step = max(1, self._entries // M.numel())
        u = torch.cat([self._weights(M, part) for part in thresholds.split(step)], 1)
        overlap = u @ state.x_loadings.mT  # (b, L, R)
        w = u.baddbmm_(overlap, state.rotations, alpha=-1)  # the deflated score is Xw
        square_in = (w @ state.gram).mul_(w).sum(2)[:, None]  # (b, 1, L)
        cross_in = safe_divide(M @ w.mT, chunk.batch.y_ratio[..., None])  # (b, q, L)
        # One pass over the out-of-bag moments serves the earlier model and all new scores.
        coef, observed = C.mT @ state.rotations, outside[:, p:, :p]
        images = torch.cat([coef, w], 1) @ outside[:, :p, :p]
        errors = observed - images[:, :q]  # e'X
        cross_out, square_out = errors @ w.mT, images[:, q:].mul_(w).sum(2)[:, None]
        explained = (C.square() * state.variances[..., None], (observed + errors) * coef)
        totals = chunk.totals
        remaining = totals - torch.stack([side.sum((1, 2)) for side in explained], 1)[..., None]

        top, removed = M.abs().amax(2, keepdim=True), state.variances[:, None] @ overlap.square().mT
        built = top.amax(1, keepdim=True) - thresholds > component_noise(M.dtype)
        length = w.square().sum(2)[:, None].clamp_min_(1)
        built &= score_survives(square_in / GRAM_NOISE, removed, length)
        c = torch.where(
            built & (top > thresholds + entry_noise(M.dtype)), cross_in / square_in, 0.0
        )
        out = torch.addcmul(2 * cross_out, c, square_out, value=-1)
        gains = torch.stack([(c * cross_in).sum(1), (c * out).sum(1)], 1)
        return statistics_of_gains(gains, totals, remaining, built[:, 0])

    def sweep(self, path: Path, thresholds: list[float], progress: Progress) -> Tensor:
        parts = [self._buckets.products.new_zeros(len(STATISTICS), 0, len(thresholds))]
        for chunk in self._chunks(path):
            parts.append(self._statistics(chunk, thresholds))
            progress.advance(parts[-1].shape[1])
        return torch.cat(parts, 1)

    estimate = sweep

    def sums(self, path: Path, fit: ComponentFit, ridge: float) -> ResampleSums:
        sums, every = (
            ResampleSums.zeros(fit),
            torch.arange(len(fit.x_mean), device=fit.x_mean.device),
        )
        for chunk in self._chunks(path):
            state, C = chunk.state, chunk.y_loadings
            W, variances, columns = state.rotations, state.variances, every.expand(len(C), -1)
            if ridge and path:  # the fit with fewer components is not a part of that with more
                covariance, errors = C * variances[..., None], [chunk.totals]
                for r in range(1, len(path) + 1):
                    C = ridge_loadings(covariance[:, :r], variances[:, :r], W[:, :r], ridge)
                    errors.append(chunk.errors(C.mT @ W[:, :r]))
                sums.add_errors(torch.cat(errors, 2))
            coef = C.mT @ W
            if (squares := chunk.batch.held_out_errors(coef, columns)) is not None:
                sums.row_errors.add_(squares.sum(0))
                sums.row_counts.add_(chunk.batch.left_out.sum(0))
            if path:
                coef *= chunk.batch.x_ratio(columns)[:, None]
                sums.add_models(fit, every, torch.cat(state.x_weights, 1), C, coef)
        return sums

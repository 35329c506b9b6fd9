"""The soft-thresholded fits of resamples of rows, by way of the fast kernels."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ...._numerics.deflation import Deflation
from ...._numerics.leading import max_abs
from ...._numerics.moments import safe_divide
from ...._results.components import ComponentFit
from ...fit import Path, add_ridge
from ...kernels.accuracy import FEW_THRESHOLDS
from ...kernels.budget import Budget, kept_size, plan
from ...kernels.state import SweepState, Weights
from ...kernels.sweep import SweepKernel
from ..accumulator import ResampleModels
from ..interface import Dataset, SweepOptions, ThresholdFits
from ..scheduler import BatchPlan, Resamples

#: Most searches end within this many components, whose state leaves room for larger batches.
_FEW_COMPONENTS = 4
#: With less work for each resample, in entries of M, a second sweep costs more than a rough one
#: saves. An entry costs about as much as 50 terms of a product with X.
ROUGH_FROM = 2**16


@dataclass
class _Batch:
    """Resamples with in-bag `counts` (b, n), whose `state` has the components of `path`."""

    counts: Tensor
    state: SweepState | None = None
    path: Path = ()
    weights: dict[Path, Weights] = field(default_factory=dict)  # for searches that begin alike


class RowThresholdFits(ThresholdFits[_Batch]):
    """Resamples that share one X, and differ only in the weights of its rows."""

    _can_be_rough = True

    def __init__(
        self, data: Dataset[Deflation], resamples: Resamples, options: SweepOptions
    ) -> None:
        super().__init__(data, resamples)
        self._whole, self._weights = data.states.start, data.training.row_weights
        self._count, self._keep_weights = len(resamples.own_counts), options.keep_weights
        self._shape = len(self._weights), len(data.varies), data.n_responses
        depth = min(options.max_components, *self._shape[:2])
        self._deep, shallow = self._budgets(options.n_thresholds, depth, resamples.max_memory)
        self._use(shallow if shallow.resamples > self._deep.resamples else self._deep)

    def _budgets(self, n_thresholds: int, depth: int, max_memory: int) -> list[Budget]:
        """The memory budgets for `depth` components, and for the first few."""
        return [
            plan(self._shape, max(1, self._count), n_thresholds, R, max_memory, self._weights)
            for R in (depth, min(depth, _FEW_COMPONENTS))
        ]

    def _use(self, budget: Budget) -> None:
        self._budget, self._tile = budget, budget.tile
        self._kernel = SweepKernel(self._whole.x.block.values, budget)
        self._remembered = 0  # the elements in the `weights` of all batches

    def plan(self, path: Path) -> BatchPlan[_Batch]:
        if len(path) >= _FEW_COMPONENTS and self._budget is not self._deep:
            self._use(self._deep)
        room = self._budget.cache - self._remembered
        n_cached = room // kept_size(self._shape, len(path), self._keep_weights)
        return BatchPlan(self._budget.resamples, n_cached, _Batch)

    def _start(self, inside: Tensor, outside: Tensor) -> SweepState:
        """The state before any component, under weights (b, n) in the bag and out of it."""
        whole = self._whole
        return SweepState(Deflation.of(whole.x.block, whole.y.block, inside), outside, whole.y)

    def _advance(self, batch: _Batch, path: Path, keep_weights: bool) -> SweepState:
        """Bring a batch to the end of `path`: from where it is, or else from the start."""
        state, done, batch.state = batch.state, len(batch.path), None
        lacks_weights = keep_weights and state is not None and len(state.state.x_weights) < done
        if state is None or path[:done] != batch.path or lacks_weights:
            del state
            counts, w = batch.counts.to(self._weights), self._weights
            state, done = self._start(counts * w, (counts == 0) * w), 0
        for depth in range(done + 1, len(path) + 1):
            key, threshold = path[:depth], path[depth - 1]
            weights = batch.weights.get(key) or self._kernel.weights(state, threshold)
            size = sum(part.numel() for part in weights if part is not None)
            # Remembered weights take at most an eighth of what the cached batches leave.
            room = self._budget.cache - self._count * kept_size(self._shape, depth)
            if key not in batch.weights and 8 * (self._remembered + size) < room:
                batch.weights[key], self._remembered = weights, self._remembered + size
            state = self._kernel.advance(state, threshold, weights, keep_weights)
        batch.state, batch.path = state, path
        return state

    def statistics(self, batch: _Batch, path: Path, thresholds: list[float], rough: bool) -> Tensor:
        (n, p, q), count, keep = self._shape, len(thresholds), self._keep_weights
        pays = count > FEW_THRESHOLDS and count * p * (3 * q - 2 + n / 50) >= ROUGH_FROM
        # The exact sweep that follows a rough one must find all batches still cached.
        fits = self._count * kept_size(self._shape, len(path), keep) <= self._budget.cache
        state = self._advance(batch, path, keep)
        return self._kernel.statistics(
            state, thresholds, rough and pays and fits and self._can_be_rough
        )

    def models(self, batch: _Batch, path: Path, ridge: float, fit: ComponentFit) -> ResampleModels:
        state, y = self._advance(batch, path, keep_weights=True).state, self._whole.y
        sizes = [max_abs(u, 0) for u in state.x_weights]
        (used,) = torch.cat([fit.x_weights.T, *sizes]).any(0).nonzero().T
        columns: Tensor | slice = slice(None)
        inv_std, index = state.x.inv_std, used.expand(len(batch.counts), -1)
        if 2 * len(used) < inv_std.shape[1]:  # nothing below reads X
            weights = tuple(u.gather(2, index.unsqueeze(1)) for u in state.x_weights)
            state, columns = replace(state, x_weights=weights), used
            inv_std = inv_std.gather(1, index)
        left_out, errors = (batch.counts == 0).to(used.device), None
        if ridge and path:  # the fit with fewer components is not a part of that with more
            fits = (state.regressed(ridge, count) for count in range(len(path) + 1))
            squares = torch.stack([each.errors(y).square_().sum(1) for each in fits], 2)
            errors = torch.stack([state.w[:, 0], left_out * self._weights], 1) @ squares
        state = add_ridge(state, ridge)
        U, C = torch.cat([inv_std[:, None][:, :0], *state.x_weights], 1), state.y_loadings_in(y)
        coef = (C.mT @ state.mixing) @ U
        coef *= safe_divide(inv_std, self._whole.x.inv_std[columns]).unsqueeze(1)
        return ResampleModels(columns, U, C, coef, state.errors(y), left_out, errors)

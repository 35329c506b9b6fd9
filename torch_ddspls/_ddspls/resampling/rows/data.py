"""The `Sample` and `Source` that work on the rows themselves."""

from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from ...._numerics.deflation import Deflation
from ...._numerics.leading import largest_size
from ...._numerics.moments import safe_divide
from ...._numerics.ridge import ridge_loadings
from ...._results.components import ComponentFit, component_fit
from ...._runtime.progress import Progress
from ...fit import add_components, add_ridge
from ...kernels.budget import Budget, plan
from ...search.thresholds import Rules
from ..accumulator import ResampleSums
from .floor import NoiseFloor, deflated_y
from .sweep import Ensemble, Path

#: Most searches end within this many components, whose state leaves room for larger chunks.
_SHALLOW = 4


class RowSample:
    """The fits of all rows, from their `start` under `weights` (n,)."""

    def __init__(self, start: Deflation, weights: Tensor) -> None:
        self.start, self.weights, self.like = start, weights, weights
        self.unit = None if start.x.block.common is None else float(start.x.block.common)
        self._last: tuple[Path, Deflation] = ((), start)

    def state(self, path: Path) -> Deflation:
        """The deflation after `path`."""
        done, state = self._last
        if path[: len(done)] != done:
            done, state = (), self.start
        self._last = (path, add_components(state, path[len(done) :]))
        return self._last[1]

    def builds(self, path: Path) -> bool:
        return bool(self.state(path).built[-1])

    def fit(self, path: Path, ridge: float, columns: Tensor | None = None) -> ComponentFit:
        if columns is None:
            return component_fit(add_ridge(self.state(path), ridge))
        x = self.start.x
        state = add_ridge(add_components(replace(self.start, x=x.select(columns)), path), ridge)
        zeros = x.centre.new_zeros(1, len(x.centre))
        spread = tuple(zeros.index_copy(1, columns, u) for u in state.x_weights)
        return component_fit(replace(state, x=x, x_weights=spread))  # all columns have loadings

    def source(
        self, counts: Tensor, n_thresholds: int, rules: Rules, max_memory: int
    ) -> "RowSource":
        return RowSource(self, counts, n_thresholds, rules, max_memory)


class RowSource:
    """This rank's resamples, as in-bag `counts` (b, n)."""

    def __init__(
        self, sample: RowSample, counts: Tensor, n_thresholds: int, rules: Rules, max_memory: int
    ) -> None:
        start, weights = sample.start, sample.weights
        self._sample, self._start, self._weights, self._counts = sample, start, weights, counts
        self._keep_weights = rules.criterion == "gap"
        (n, p), q = start.x.block.values.shape, len(start.residual)
        depth = min(rules.n_components or rules.max_components, n, p)
        self._deep, shallow = (
            plan((n, p, q), max(1, len(counts)), n_thresholds, components, max_memory, weights)
            for components in (depth, min(depth, _SHALLOW))
        )
        self._use(shallow if shallow.resamples > self._deep.resamples else self._deep)

    def _use(self, budget: Budget) -> None:
        self._budget, keep = budget, self._keep_weights
        self._ensemble = Ensemble(self._start, self._weights, self._counts, budget, keep)

    @cached_property
    def _floor(self) -> NoiseFloor:
        return NoiseFloor(self._start, self._weights)

    def _deflated_y(self, state: Deflation) -> Tensor:
        return deflated_y(state)

    def limits(self, path: Path, with_floor: bool) -> list[float]:
        state, tile = self._sample.state(path), self._budget.tile
        if not with_floor:
            return [float(state.covariance.abs().max()), 0.0]
        if self._weights.is_cpu:
            tile = min(tile, max(64, 2**17 // self._weights.shape[0]))
        state.prepare()
        total = self._floor.total(state, self._deflated_y(state), tile)
        largest, spread = torch.stack([state.covariance.abs().max(), total]).tolist()
        return [largest, spread * self._floor.factor]

    def _ready(self, path: Path) -> Ensemble:
        if len(path) >= _SHALLOW and self._budget is not self._deep:
            self._use(self._deep)
        return self._ensemble

    def sweep(self, path: Path, thresholds: list[float], progress: Progress) -> Tensor:
        return self._ready(path).sweep(path, thresholds, progress)

    def estimate(self, path: Path, thresholds: list[float], progress: Progress) -> Tensor:
        return self._ready(path).sweep(path, thresholds, progress, roughly=True)

    def sums(self, path: Path, fit: ComponentFit, ridge: float) -> ResampleSums:
        sums, whole = ResampleSums.zeros(fit), self._start
        for state, counts in self._ensemble.states(path):
            errors, outside = state.centred_y(whole.y), (counts == 0).to(counts.dtype)
            if path:
                C = self._add_models(sums, fit, state, outside, ridge)
                errors.baddbmm_(C.mT, state.scores, alpha=-1)
            sums.row_errors.add_(errors.square_().mul_(outside[:, None]).sum(0))
            sums.row_counts.add_(outside.sum(0))
        return sums

    def _add_models(
        self, sums: ResampleSums, fit: ComponentFit, state: Deflation, outside: Tensor, ridge: float
    ) -> Tensor:
        """Add all but the errors of single rows. Returns the Y loadings (b, R, q)."""
        whole, weights = self._start, state.x_weights
        sizes = [largest_size(u.squeeze(1), 0) for u in weights]
        (used,) = torch.cat([torch.stack(sizes), fit.x_weights.T.abs()]).amax(0).nonzero().T
        columns: Tensor | slice = slice(None)
        inv_std, index = state.x.inv_std, used.expand(len(outside), -1)
        if 2 * len(used) < inv_std.shape[1]:
            weights = tuple(u.gather(2, index.unsqueeze(1)) for u in weights)
            columns, inv_std = used, inv_std.gather(1, index)
        U, C = torch.cat(weights, 1), state.y_loadings_in(whole.y)  # (b, R, k) and (b, R, q)
        if ridge:  # the fit with fewer components is not a part of that with more
            W, variances, centred = state.mixing @ U, state.variances, state.centred_y(whole.y)
            sides = torch.stack([state.w[:, 0], outside * self._weights], 1)
            covariance, errors = C * variances[..., None], []
            for r in range(len(state.x_weights) + 1):
                C = ridge_loadings(covariance[:, :r], variances[:, :r], W[:, :r], ridge)
                left = centred - C.mT @ state.scores[:, :r]
                errors.append(sides @ left.square().sum(1)[..., None])
            sums.add_errors(torch.cat(errors, 2))
        coef = (C.mT @ state.mixing) @ U
        coef *= safe_divide(inv_std, whole.x.inv_std[columns]).unsqueeze(1)
        sums.add_models(fit, columns, U, C, coef)
        return C

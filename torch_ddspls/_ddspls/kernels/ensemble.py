"""The fits of all resamples, in chunks that respect the memory budget."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..._numerics.deflation import Deflation
from ..._numerics.moments import weighted_moments
from ..._runtime.progress import Progress
from .budget import Budget
from .sweep import STATISTICS, Sweeper

Path = tuple[float, ...]  # the thresholds of the components so far


class Ensemble:
    """Resamples, given as in-bag counts (B, n), of the data that `full` was started on.

    A chunk is kept between components while the budget allows. Otherwise it is built again
    from its counts, so that memory does not grow with the number of resamples.
    """

    def __init__(
        self, full: Deflation, weights: Tensor, counts: Tensor, budget: Budget, keep_weights: bool
    ) -> None:
        self._full, self._weights, self._budget = full, weights, budget
        self._chunks = counts.split(budget.resamples) if len(counts) else ()
        self._keep_weights = keep_weights  # saves `stability` from building the chunks again
        self._sweeper = Sweeper(full.y, budget)
        self._kept: dict[int, tuple[Path, Deflation, int]] = {}

    def _size(self, state: Deflation) -> int:
        """The elements that a chunk holds once its covariance is computed."""
        (b, q, n), p, depth = state.residual.shape, state.x.centre.shape[1], state.mixing.shape[1]
        weights = len(state.x_weights) * (p + q)
        return b * ((q + 2) * p + weights + (q + 2 * depth + 1) * n + (depth + 2) * (depth + q))

    def _states(self, path: Path, keep_weights: bool) -> Iterator[tuple[Deflation, Tensor]]:
        """Each chunk after the components of `path`, with its counts."""
        for index, chunk in enumerate(self._chunks):
            counts = chunk.to(self._weights)
            done, state, _ = self._kept.pop(index, ((), None, 0))
            if (
                state is None
                or path[: len(done)] != done
                or (keep_weights and len(state.x_weights) < len(done))
            ):
                del state
                W, done = counts * self._weights, ()
                x, y = (weighted_moments(m.block, W) for m in (self._full.x, self._full.y))
                state = Deflation.start(x, y, W)
                del x, y, W
            for threshold in path[len(done) :]:
                state = self._sweeper.advance(state, threshold, keep_weights)
            size = self._size(state)
            if size + sum(kept[2] for kept in self._kept.values()) <= self._budget.cache:
                self._kept[index] = (path, state, size)
            yield state, counts

    def sweep(
        self, path: Path, thresholds: list[float], progress: Progress | None = None
    ) -> Tensor:
        """The `STATISTICS` (6, B, L) of a component after `path`, at ascending thresholds."""
        parts = [self._weights.new_zeros(len(STATISTICS), 0, len(thresholds))]
        for state, counts in self._states(path, self._keep_weights):
            parts.append(self._sweeper.statistics(state, (counts == 0) * self._weights, thresholds))
            if progress is not None:
                progress.advance(len(counts))
        return torch.cat(parts, 1)

    def states(self, path: Path) -> Iterator[tuple[Deflation, Tensor]]:
        """Each chunk after the components of `path`, with its X weights, and its counts."""
        return self._states(path, True)

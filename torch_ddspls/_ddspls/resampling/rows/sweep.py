"""The fits of all resamples, in chunks that respect the memory budget."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ...._numerics.deflation import Deflation
from ...._runtime.progress import Progress
from ...kernels.accuracy import FEW_THRESHOLDS
from ...kernels.budget import Budget, kept_size
from ...kernels.state import STATISTICS, SweepState, Weights
from ...kernels.sweep import SweepKernel

Path = tuple[float, ...]  # the thresholds of the components so far

#: With less work for each resample, in entries of M, a second sweep costs more than a rough one
#: saves. An entry costs about as much as 50 terms of a product with X.
ROUGH_FROM = 2**16


class Ensemble:
    """Resamples, given as in-bag counts (B, n), of the data that `full` was started on.

    A chunk is kept between components while the budget allows. Otherwise it is built again
    from its counts, so that memory does not grow with the number of resamples.
    """

    def __init__(
        self, full: Deflation, weights: Tensor, counts: Tensor, budget: Budget, keep_weights: bool
    ) -> None:
        self._full, self._weights, self._budget, self._count = full, weights, budget, len(counts)
        self._counts = counts.split(budget.resamples) if len(counts) else ()
        (n, p), q = full.x.block.values.shape, len(full.residual)
        self._shape = (n, p, q)
        self._keep_weights = keep_weights  # saves `states` from building the chunks again
        self._sweeper = SweepKernel(full.x.block.values, budget)
        self._kept: dict[int, tuple[Path, SweepState, int]] = {}
        self._known: dict[tuple[int, Path], Weights] = {}
        self._remembered = 0  # the elements of those

    def _start(self, counts: Tensor) -> SweepState:
        counts = counts.to(self._weights)
        state = Deflation.of(self._full.x.block, self._full.y.block, counts * self._weights)
        return SweepState(state, (counts == 0) * self._weights, self._full.y)

    def _room(self) -> int:
        held = sum(kept[2] for kept in self._kept.values())
        return self._budget.cache - held - self._remembered

    def _advance(self, chunk: SweepState, key: tuple[int, Path], keep_weights: bool) -> SweepState:
        """The chunk after the last threshold of a path, which a later search may take again."""
        threshold = key[1][-1]
        weights = self._known.get(key) or self._sweeper.weights(chunk, threshold)
        size = sum(part.numel() for part in weights if part is not None)
        # Remembered weights take at most an eighth of what the chunks leave.
        whole = self._count * kept_size(self._shape, len(key[1]))
        if key not in self._known and 8 * (self._remembered + size) < self._budget.cache - whole:
            self._known[key], self._remembered = weights, self._remembered + size
        return self._sweeper.advance(chunk, threshold, weights, keep_weights)

    def _chunks(self, path: Path, keep_weights: bool) -> Iterator[tuple[SweepState, Tensor]]:
        """Each chunk after the components of `path`, with its counts."""
        for index, counts in enumerate(self._counts):
            done, chunk, _ = self._kept.pop(index, ((), None, 0))
            if (
                chunk is None
                or path[: len(done)] != done
                or (keep_weights and len(chunk.state.x_weights) < len(done))
            ):
                del chunk
                done, chunk = (), self._start(counts)
            for depth in range(len(done), len(path)):
                chunk = self._advance(chunk, (index, path[: depth + 1]), keep_weights)
            size = len(counts) * kept_size(self._shape, len(path), bool(chunk.state.x_weights))
            if size <= self._room():
                self._kept[index] = (path, chunk, size)
            yield chunk, counts

    def states(self, path: Path) -> Iterator[tuple[Deflation, Tensor]]:
        """Each chunk after the components of `path`, with its X weights, and its counts."""
        return ((c.state, counts.to(self._weights)) for c, counts in self._chunks(path, True))

    def sweep(
        self,
        path: Path,
        thresholds: list[float],
        progress: Progress | None = None,
        roughly: bool = False,
    ) -> Tensor:
        """The `STATISTICS` (6, B, L) of a component after `path`, at ascending thresholds.

        `roughly` allows an error. If there is one, its estimate is a seventh row.
        """
        n, p, q = self._shape
        rough = (
            roughly
            and len(thresholds) > FEW_THRESHOLDS
            and len(thresholds) * p * (3 * q - 2 + n / 50) >= ROUGH_FROM
            # The second sweep must find the chunks still there.
            and self._count * kept_size(self._shape, len(path), self._keep_weights)
            <= self._budget.cache
        )
        parts = []
        for chunk, counts in self._chunks(path, self._keep_weights):
            parts.append(self._sweeper.statistics(chunk, thresholds, rough))
            if progress is not None:
                progress.advance(counts.shape[0])
        if not parts:  # a rank without resamples
            return self._weights.new_zeros(len(STATISTICS), 0, len(thresholds))
        return parts[0] if len(parts) == 1 else torch.cat(parts, 1)

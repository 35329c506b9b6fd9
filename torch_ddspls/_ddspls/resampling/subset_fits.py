"""The columns of every resample on every rung, worked on in chunks that fit the memory."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor

from .interface import ResampleBatch, Source
from .subspace import PLSSubspace

T = TypeVar("T")


@dataclass(frozen=True)
class Chunk:
    """Some resamples, fitted on their columns of one rung."""

    resamples: slice
    counts: Tensor  # (b, units)
    batch: ResampleBatch
    columns: Tensor  # (b, k), ascending
    span: PLSSubspace


class SubsetFits:
    """Resamples, as counts (B, units), each on its way from the columns `top` (p,) down `sizes`.

    A rung that fits into one chunk is kept until the next, and a small one for good. Otherwise
    each use builds it again, so that memory grows only by a byte for each resample and column.
    """

    def __init__(
        self,
        source: Source,
        counts: Tensor,
        top: Tensor,
        sizes: list[int],
        n_ridges: int,
        max_memory: int,
    ) -> None:
        self._source, self._counts, self._sizes = source, counts.to(top.device), sizes
        self._n_ridges, self._max_memory = n_ridges, max_memory
        #: Elements for each of: copies of the data, small rungs, and the sums of a review.
        self.spare = max_memory // source.whole.element_size() // 12
        #: On how many rungs each resample has each column, (B, p).
        self._steps = top.to(torch.uint8).repeat(len(counts), 1)
        self._batch: ResampleBatch | None = None
        self._kept: dict[int, tuple[Chunk, int]] = {}  # with their elements

    def _plan(self, size: int, depth: int) -> tuple[int, int]:
        """The resamples in a chunk, and the elements that each holds once it is built."""
        q, room = self._source.n_responses, 9 * self.spare
        held, width = self._source.footprint(size, depth, self.spare)
        built = held + (depth + q) * width + 4 * size + (3 * depth + 2 * q) * depth
        each = built + (depth + 3 * q + 4) * width + 4 * min(q, width) ** 2
        each += 2 * size * (1 + (depth + q) * (width != size))  # the weights of columns
        each += 10 * (self._n_ridges * (depth + 1) + q) * depth
        if each > room:
            needed = (each * 3 // 2 + 12) * self._source.whole.element_size()
            raise ValueError(
                f"max_memory={self._max_memory} is too small: pruning one resample of these data "
                f"needs about {needed} bytes. Raise it, or lower max_components."
            )
        count = max(1, len(self._counts))
        return math.ceil(count / math.ceil(count / (room // each))), built

    def columns(self, step: int, resamples: slice = slice(None)) -> Tensor:
        """The ascending columns (b, k) of resamples on a rung that they have reached."""
        return (self._steps[resamples] > step).nonzero()[:, 1].view(-1, self._sizes[step])

    def release(self) -> None:
        """Forget all but the small rungs."""
        while sum(size for _, size in self._kept.values()) > self.spare:
            del self._kept[max(self._kept, key=lambda step: self._kept[step][1])]

    def _span(
        self, batch: ResampleBatch, counts: Tensor, columns: Tensor, depth: int
    ) -> PLSSubspace:
        return PLSSubspace.of(batch.on(columns, depth), batch.y_ratio, depth)

    def chunks(self, step: int, depth: int) -> Iterator[Chunk]:
        """Every chunk on a rung that the resamples have reached, with `depth` components."""
        if step in self._kept and depth <= self._kept[step][0].span.built.shape[1]:
            yield replace(self._kept[step][0], span=self._kept[step][0].span.first(depth))
            return
        self.release()
        size, elements = self._plan(self._sizes[step], depth)
        is_all = size == len(self._counts)
        self._batch = self._batch if is_all else None
        for start in range(0, len(self._counts), size):
            part = slice(start, start + size)
            batch = self._batch or self._source.batch(self._counts[part], self.spare)
            columns = self.columns(step, part)
            span = self._span(batch, self._counts[part], columns, depth)
            chunk = Chunk(part, self._counts[part], batch, columns, span)
            if is_all:
                self._batch, self._kept[step] = batch, (chunk, size * elements)
            yield chunk
            del batch, span, chunk

    def each(self, step: int, depth: int, work: Callable[[Chunk], T]) -> list[T]:
        """The results of all chunks. Unlike a loop, `map` lets go of one before the next."""
        return list(map(work, self.chunks(step, depth)))

    def q2(self, step: int, depth: int, ridges: Tensor) -> Tensor:
        """The out-of-bag Q² (B, A, depth) at each penalty and number of components."""
        parts = self.each(step, depth, lambda chunk: chunk.span.q2(ridges))
        return torch.cat([ridges.new_zeros(0, len(ridges), depth), *parts])

    def gains(self, step: int, n_components: int, ridge: float) -> Tensor:
        """What a model takes from each response's out-of-bag error, and that error: (B, 2, q)."""

        def gains(chunk: Chunk) -> Tensor:
            side = chunk.span.outside
            return torch.stack([chunk.span.explained(ridge, side)[:, 0, -1], side.total], 1)

        none = self._source.whole.new_zeros(0, 2, self._source.n_responses)
        return torch.cat([none, *self.each(step, n_components, gains)])

    def eliminate(
        self, step: int, n_components: int, ridge: float, response_weight: Tensor
    ) -> None:
        """Let each resample take the columns with its own largest coefficients to the next rung."""

        def eliminate(chunk: Chunk) -> None:
            # Rounding must not order columns that are equal in the bag: the first one wins.
            importance = chunk.span.importance(ridge, response_weight).float()
            order = importance.argsort(dim=1, descending=True, stable=True)
            kept = chunk.columns.gather(1, order[:, : self._sizes[step + 1]])
            self._steps[chunk.resamples].scatter_(1, kept, step + 2)

        self.each(step, n_components, eliminate)

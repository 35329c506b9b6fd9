"""The columns of every resample on every rung, worked on in chunks that fit the memory."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor

from .source import Bags, Source
from .span import Span

T = TypeVar("T")


@dataclass(frozen=True)
class Chunk:
    """Some resamples, fitted on their columns of one rung."""

    resamples: slice
    counts: Tensor  # (b, units)
    bags: Bags
    columns: Tensor  # (b, k), ascending
    span: Span


class Climbers:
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
        self._rungs = top.to(torch.uint8).repeat(len(counts), 1)
        self._bags: Bags | None = None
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

    def columns(self, rung: int, resamples: slice = slice(None)) -> Tensor:
        """The ascending columns (b, k) of resamples on a rung that they have reached."""
        return (self._rungs[resamples] > rung).nonzero()[:, 1].view(-1, self._sizes[rung])

    def release(self) -> None:
        """Forget all but the small rungs."""
        while sum(size for _, size in self._kept.values()) > self.spare:
            del self._kept[max(self._kept, key=lambda rung: self._kept[rung][1])]

    def _span(self, bags: Bags, counts: Tensor, columns: Tensor, depth: int) -> Span:
        return Span.of(bags.on(columns, depth), bags.y_ratio, depth)

    def chunks(self, rung: int, depth: int) -> Iterator[Chunk]:
        """Every chunk on a rung that the resamples have reached, with `depth` components."""
        if rung in self._kept and depth <= self._kept[rung][0].span.built.shape[1]:
            yield replace(self._kept[rung][0], span=self._kept[rung][0].span.first(depth))
            return
        self.release()
        step, elements = self._plan(self._sizes[rung], depth)
        is_all = step == len(self._counts)
        self._bags = self._bags if is_all else None
        for start in range(0, len(self._counts), step):
            part = slice(start, start + step)
            bags = self._bags or self._source.bags(self._counts[part], self.spare)
            columns = self.columns(rung, part)
            span = self._span(bags, self._counts[part], columns, depth)
            chunk = Chunk(part, self._counts[part], bags, columns, span)
            if is_all:
                self._bags, self._kept[rung] = bags, (chunk, step * elements)
            yield chunk
            del bags, span, chunk

    def each(self, rung: int, depth: int, work: Callable[[Chunk], T]) -> list[T]:
        """The results of all chunks. Unlike a loop, `map` lets go of one before the next."""
        return list(map(work, self.chunks(rung, depth)))

    def q2(self, rung: int, depth: int, ridges: Tensor) -> Tensor:
        """The out-of-bag Q² (B, A, depth) at each penalty and number of components."""
        parts = self.each(rung, depth, lambda chunk: chunk.span.q2(ridges))
        return torch.cat([ridges.new_zeros(0, len(ridges), depth), *parts])

    def gains(self, rung: int, n_components: int, ridge: float) -> Tensor:
        """What a model takes from each response's out-of-bag error, and that error: (B, 2, q)."""

        def gains(chunk: Chunk) -> Tensor:
            side = chunk.span.outside
            return torch.stack([chunk.span.explained(ridge, side)[:, 0, -1], side.total], 1)

        none = self._source.whole.new_zeros(0, 2, self._source.n_responses)
        return torch.cat([none, *self.each(rung, n_components, gains)])

    def descend(self, rung: int, n_components: int, ridge: float, say: Tensor) -> None:
        """Let each resample take the columns with its own largest coefficients to the next rung."""

        def descend(chunk: Chunk) -> None:
            # Rounding must not order columns that are equal in the bag: the first one wins.
            importance = chunk.span.importance(ridge, say).float()
            order = importance.argsort(dim=1, descending=True, stable=True)
            kept = chunk.columns.gather(1, order[:, : self._sizes[rung + 1]])
            self._rungs[chunk.resamples].scatter_(1, kept, rung + 2)

        self.each(rung, n_components, descend)

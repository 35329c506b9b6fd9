"""The columns of every resample on every rung, worked on in chunks that fit the memory."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from .source import Bags, Source
from .span import Span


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

    A rung that fits into one chunk is kept until the next. Otherwise each use builds it again,
    so that memory grows only by a byte for each resample and column.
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
        #: On how many rungs each resample has each column, (B, p).
        self._rungs = top.to(torch.uint8).repeat(len(counts), 1)
        self._bags: Bags | None = None
        self._held = 0
        self._kept: tuple[int, int, Chunk] | None = None

    def _plan(self, size: int, depth: int) -> tuple[int, int]:
        """The resamples in a chunk, and the elements that are left for copies of the data."""
        item, q = self._source.whole.element_size(), self._source.n_responses
        available = self._max_memory // item
        spare = available // 8
        held, width = self._source.footprint(size, depth, spare)
        vectors = (3 * depth + 3 * q + 4) * width + (depth + 2 * q + 8) * size
        each = held + vectors + 4 * min(q, width) ** 2 + 10 * self._n_ridges * depth * (depth + 1)
        each += 12 * depth * q
        if each > available - spare:
            raise ValueError(
                f"max_memory={self._max_memory} is too small: pruning one resample of these data "
                f"needs about {each * item * 8 // 7} bytes. Raise it, or lower max_components."
            )
        count = max(1, len(self._counts))
        self._held = count * each * item
        return math.ceil(count / math.ceil(count / ((available - spare) // each))), spare

    def columns(self, rung: int, resamples: slice = slice(None)) -> Tensor:
        """The ascending columns (b, k) of resamples on a rung that they have reached."""
        return (self._rungs[resamples] > rung).nonzero()[:, 1].view(-1, self._sizes[rung])

    def release(self, unless_below: int) -> None:
        """Forget the rung that is kept, unless it takes fewer bytes than this."""
        if self._held >= unless_below:
            self._bags = self._kept = None

    def chunks(self, rung: int, depth: int) -> Iterator[Chunk]:
        """Every chunk on a rung that the resamples have reached, with `depth` components."""
        if self._kept is not None and self._kept[:2] == (rung, depth):
            yield self._kept[2]
            return
        self._kept = None
        step, spare = self._plan(self._sizes[rung], depth)
        for start in range(0, len(self._counts), step):
            part, is_all = slice(start, start + step), step == len(self._counts)
            bags = (self._bags if is_all else None) or self._source.bags(self._counts[part], spare)
            columns = self.columns(rung, part)
            chunk = Chunk(
                part,
                self._counts[part],
                bags,
                columns,
                Span.of(bags.on(columns, depth), bags.y_ratio, depth),
            )
            self._bags, self._kept = (bags, (rung, depth, chunk)) if is_all else (None, None)
            yield chunk

    def q2(self, rung: int, depth: int, ridges: Tensor) -> Tensor:
        """The out-of-bag Q² (B, A, depth) at each penalty and number of components."""
        parts = [chunk.span.q2(ridges) for chunk in self.chunks(rung, depth)]
        return torch.cat([ridges.new_zeros(0, len(ridges), depth), *parts])

    def gains(self, rung: int, depth: int, ridge: float) -> Tensor:
        """What a model takes from each response's out-of-bag error, and that error: (B, 2, q)."""
        parts = [
            torch.stack([chunk.span.explained(ridge)[:, 1, -1], chunk.span.outside.total], 1)
            for chunk in self.chunks(rung, depth)
        ]
        return torch.cat([self._source.whole.new_zeros(0, 2, self._source.n_responses), *parts])

    def descend(self, rung: int, depth: int, n_components: int, ridge: float) -> None:
        """Let each resample take the columns with its own largest coefficients to the next rung."""
        for chunk in self.chunks(rung, depth):
            # Rounding must not order columns that are equal in the bag: the first one wins.
            importance = chunk.span.importance(n_components, ridge).float()
            order = importance.argsort(dim=1, descending=True, stable=True)
            kept = chunk.columns.gather(1, order[:, : self._sizes[rung + 1]])
            self._rungs[chunk.resamples].scatter_(1, kept, rung + 2)

"""The weight vectors of many thresholds and resamples, from screened cross-covariances.

Only the rows and columns of M that pass a threshold matter to it. Sorted by their largest
entry, they are a prefix for every threshold. All resamples of a chunk share one order of
columns, so that their scores come from a single dense product with X.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby

import torch
from torch import Tensor

from .._core.components import entry_noise
from .._core.leading import eigh
from . import eigen

#: Gram matrices up to this size are squared; beyond it, Lanczos steps on S are cheaper.
LARGEST_GRAM = 40


@dataclass(frozen=True)
class Block:
    """Neighbouring thresholds that are processed together, on the prefix of the lowest."""

    start: int
    stop: int
    rows: int
    columns: int

    @property
    def side(self) -> int:
        return min(self.rows, self.columns)


class Workspace:
    """Named buffers that outlive a sweep: fresh memory costs more than the arithmetic in it."""

    def __init__(self, like: Tensor) -> None:
        self._like = like
        self._buffers: dict[str, Tensor] = {}

    def take(self, name: str, *shape: int) -> Tensor:
        size = math.prod(shape)
        if name not in self._buffers or self._buffers[name].numel() < size:
            self._buffers.pop(name, None)
            self._buffers[name] = self._like.new_empty(size)
        return self._buffers[name][:size].view(shape)


def _partition(rows: list[int], columns: list[int], largest: int, slack: int) -> list[Block]:
    """Group thresholds while a block has at most `largest` entries, `slack` of them wasted."""
    blocks: list[Block] = []
    start = 0
    areas = [r * c for r, c in zip(rows, columns, strict=True)]
    while start < len(areas) and areas[start]:
        stop, wasted = start + 1, 0
        while stop < len(areas) and areas[stop] and (stop + 1 - start) * areas[start] <= largest:
            wasted += areas[start] - areas[stop]
            if wasted > slack:
                break
            stop += 1
        blocks.append(Block(start, stop, rows[start], columns[start]))
        start = stop
    return blocks


class Directions:
    """The screened form of M (b, q, p) for ascending thresholds (L,). One synchronization.

    Attributes:
        order: (width,) the columns of X that any threshold uses, strongest first.
        excess: (L, b, q) the largest entry of each row of |S|.
    """

    def __init__(
        self, M: Tensor, thresholds: Tensor, workspace: Workspace, largest: int, slack: int
    ) -> None:
        self._workspace, self._thresholds = workspace, thresholds[:, None, None, None]
        size = torch.abs(M, out=workspace.take("S", *M.shape))
        row_top, cuts = size.amax(2), thresholds + entry_noise(M.dtype)
        self.excess = (row_top - thresholds[:, None, None]) * (row_top > cuts[:, None, None])
        column_top, order = size.flatten(0, 1).amax(0).sort(descending=True)
        row_top, row_order = row_top.sort(1, descending=True)
        rows, columns = torch.stack(
            [torch.searchsorted(-top, -cuts) for top in (row_top.amax(0), column_top)]
        ).tolist()
        self.blocks = _partition(rows, columns, largest, slack)
        self.order = order[: columns[0]]

        b, q, p = M.shape
        if q > 1:  # the order of the rows is each resample's own: it does not affect u
            kept = row_order[:, : rows[0]] + torch.arange(0, b * q, q, device=M.device)[:, None]
            M = torch.index_select(
                M.reshape(-1, p), 0, kept.flatten(), out=workspace.take("S", kept.numel(), p)
            )
        shape = (b, rows[0] if q > 1 else 1, columns[0])
        self._M = torch.gather(
            M.view(*shape[:2], p), 2, self.order.expand(shape), out=workspace.take("M", *shape)
        )

    def _shrunk(self, block: Block) -> Tensor:
        """S for each threshold and resample of a block, (thresholds·b, rows, columns)."""
        M = self._M[:, : block.rows, : block.columns]
        limit = self._thresholds[block.start : block.stop]
        S = self._workspace.take("S", len(limit), *M.shape)
        torch.clamp(M.expand_as(S), -limit, limit, out=S)
        return torch.sub(M, S, out=S).flatten(0, 1)

    def _short(self, block: Block) -> Tensor:
        """S or its transpose, whichever has fewer rows."""
        S = self._shrunk(block)
        return S if block.rows <= block.columns else S.mT

    def _by_squaring(self, blocks: list[Block]) -> list[Tensor]:
        b, size = len(self._M), blocks[0].side
        if size > eigen.TINY:
            size = -(-size // 4) * 4  # matrix kernels are faster at multiples of 4
        counts = [(block.stop - block.start) * b for block in blocks]
        grams = self._M.new_zeros(sum(counts), size, size)
        for block, part in zip(blocks, grams.split(counts), strict=True):
            S = self._short(block)
            part[:, : block.side, : block.side] = torch.bmm(S, S.mT)
        parts = eigen.by_squaring(grams).contiguous().split(counts)
        return [part[:, : block.side] for block, part in zip(blocks, parts, strict=True)]

    def _by_lanczos(self, blocks: list[Block]) -> list[Tensor]:
        first, second = eigen.LANCZOS_STEPS
        results = [eigen.by_lanczos(self._short(block), first) for block in blocks]
        vectors, doubts = [vector for vector, _ in results], [doubt for _, doubt in results]
        for last in (False, True):  # one synchronization for each round, not for each block
            counts = torch.stack([doubt.sum() for doubt in doubts]).tolist()
            for block, vector, doubt, count in zip(blocks, vectors, doubts, counts, strict=True):
                if not count:
                    continue
                hard = doubt.to(torch.uint8).argsort(descending=True, stable=True)[:count]
                S = self._short(block)[hard]
                if last:
                    vector[hard] = eigh(S @ S.mT)[1][..., -1]
                else:
                    vector[hard], doubt[hard] = eigen.by_lanczos(S, second, vector[hard])
        noise = 10 * eigen.tolerance(self._M.dtype)  # what is left of the other diagonal blocks
        return [torch.hardshrink(vector, noise) for vector in vectors]

    def _short_vectors(self) -> Iterator[Tensor | None]:
        """For each block the leading vectors on its shorter side; None where that has length 1."""

        def tier(block: Block) -> int:
            return sum(block.side > limit for limit in (1, eigen.TINY, LARGEST_GRAM))

        for level, group in groupby(self.blocks, tier):
            blocks = list(group)
            if level == 0:
                yield from [None] * len(blocks)
            else:
                yield from self._by_lanczos(blocks) if level == 3 else self._by_squaring(blocks)

    def __iter__(self) -> Iterator[tuple[Block, Tensor]]:
        """Each block with its weights u (thresholds, b, columns), which are not of unit length.

        The caller may overwrite u, and the next step does. Thresholds beyond the last block
        leave every resample empty.
        """
        b = len(self._M)
        for block, vector in zip(self.blocks, self._short_vectors(), strict=True):
            if block.rows <= block.columns:
                u = S = self._shrunk(block)
                if vector is not None:
                    u = self._workspace.take("u", len(S), 1, block.columns)
                    torch.bmm(vector[:, None], S, out=u)
            elif vector is None:
                u = self._M.new_ones((block.stop - block.start) * b)
            else:
                u = vector.contiguous()
            yield block, u.view(-1, b, block.columns)

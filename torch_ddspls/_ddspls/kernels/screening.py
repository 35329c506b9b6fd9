"""The dense sweep strategy: threshold M for each λ, on the part of it that survives.

Sorted by their largest entry, the rows and columns of M that pass a threshold are a prefix.
A first pass finds the left singular vectors v. A second takes u = S'v, and the scores of all
resamples of a chunk from one dense product with the columns of X that any of them uses.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import softshrink

from ..._numerics.deflation import entry_noise
from . import eigen
from .accuracy import FEW, Accuracy
from .budget import Budget
from .ragged import Ragged
from .survey import Levels, largest_size
from .workspace import Workspace

#: Above this many responses, it pays to sort the rows and columns of each resample on their own.
_OWN_ORDER_FROM = 6
_SMALL = 128  # entries of S, below which a call for each threshold costs more than three passes
_NAIVE = 400  # below this many terms in each, torch's batched product is a slow loop


@dataclass(frozen=True)
class Block:
    """Neighbouring thresholds that are processed together, on the prefix of the lowest."""

    start: int
    stop: int
    rows: int
    columns: int


def _partition(rows: list[int], columns: list[int], limit: int, slack: int) -> list[Block]:
    """Group thresholds while a block has at most `limit` entries and wastes at most `slack`."""
    blocks: list[Block] = []
    start = 0
    areas = [r * c for r, c in zip(rows, columns, strict=True)]
    while start < len(areas) and areas[start]:
        stop, wasted, most = start + 1, 0, limit // areas[start]
        while stop < min(len(areas), start + most) and areas[stop]:
            wasted += areas[start] - areas[stop]
            if wasted > slack:
                break
            stop += 1
        blocks.append(Block(start, stop, rows[start], columns[start]))
        start = stop
    return blocks


def _take_columns(M: Tensor, index: Tensor, name: str, workspace: Workspace) -> Tensor:
    """The columns `index` (k,) or (b, 1, k) of M (b, r, c)."""
    out = workspace.take(name, M.dtype, *M.shape[:2], index.shape[-1])
    return torch.gather(M, 2, index.expand_as(out), out=out)


class Screening:
    """The part of a surveyed chunk that passes the lowest of some `levels`."""

    def __init__(
        self, levels: Levels, accuracy: Accuracy, budget: Budget, workspace: Workspace
    ) -> None:
        self._levels, self._accuracy, self._workspace = levels, accuracy, workspace
        survey, heights, widths, dtype = (
            levels.survey,
            levels.heights,
            levels.widths,
            accuracy.dtype,
        )
        M, (b, q, p) = survey.M, survey.M.shape
        self._tile, room = budget.tile, M.element_size() // dtype.itemsize
        self._thresholds = levels.thresholds.to(dtype)

        #: The columns of X that the weights refer to, or None for all.
        self.columns: Tensor | None = None
        if len(widths) == 1 and 2 * widths[0] > p:
            widths = [p]
        else:
            self.columns = survey.strongest(widths[0])
            M = _take_columns(M, self.columns, "M", workspace)
        self._widths = widths
        self._places: Tensor | None = None  # of each resample's own columns in the shared order
        self._ragged: Ragged | None = None
        if q <= _OWN_ORDER_FROM or not widths[0]:
            heights, M = [q] * len(heights), workspace.cast("own", dtype, M)
        else:
            # The order of the rows does not affect u, and rows of zeros do no harm.
            heights = [eigen.padded(height) for height in heights]
            rows = torch.arange(0, b * q, q, device=M.device)[:, None] + survey.row_order
            rows = rows[:, : heights[0]].flatten()
            M = workspace.cast("S", dtype, M).flatten(0, 1)
            picked = workspace.take("spread", dtype, len(rows), widths[0])
            picked = torch.index_select(M, 0, rows, out=picked).view(b, -1, widths[0])
            if len(widths) > FEW:
                # Rounding is monotonic, so the sizes miss no entry that passes in this precision.
                top, self._places = largest_size(picked, 1).neg_().sort(1)
                cuts = -levels.cuts.expand(b, -1).contiguous()
                own = torch.searchsorted(top, cuts.to(dtype))
                sizes = torch.stack([torch.searchsorted(survey.rows, cuts), own]).mT.cpu().numpy()
                widths = sizes[1].max(1).tolist()
                picked = _take_columns(picked, self._places[:, None, : widths[0]], "S", workspace)
            M = workspace.take("M", dtype, b, heights[0], widths[0])
            M[:, :q], M[:, q:] = picked, 0
            if self._places is not None:
                self._ragged = Ragged(M, self._thresholds, sizes, budget.piece * room, workspace)
        # With many rows, an entry costs far less than a column's product with X.
        slack = budget.slack * (1 if self._ragged is None else 8)
        self._limit = budget.block * (1 if self._ragged is None else room)
        self._M = M
        self._blocks = _partition(
            heights, widths, self._limit, slack if len(widths) > FEW else self._limit
        )
        self._only: Tensor | None = None  # the S of a single block serves both passes

    def _shrunk(self, block: Block) -> Tensor:
        """S for the thresholds of a block and each resample, (k·b, rows, columns)."""
        if self._only is not None:
            return self._only
        M, part = self._M[:, : block.rows, : block.columns], slice(block.start, block.stop)
        S = self._workspace.take("S", M.dtype, block.stop - block.start, *M.shape)
        if len(S) > 2 and not M.is_contiguous():  # short rows are shrunk several times slower
            M = self._workspace.take("spread", M.dtype, *M.shape).copy_(M)
        if len(S) > 2 and (block.rows * block.columns < _SMALL or not M.is_cpu):
            limit = self._thresholds[part].view(-1, 1, 1, 1)
            torch.sub(M, torch.clamp_min(M, -limit, out=S).clamp_max_(limit), out=S)
        else:
            for threshold, out in zip(self._levels.values[part], S.unbind(), strict=True):
                softshrink(M, threshold, out=out)  # type: ignore[call-arg]
        if not self._accuracy.is_rough:
            torch.hardshrink(S, entry_noise(S.dtype), out=S)
        self._only = S.flatten(0, 1) if len(self._blocks) == 1 else None
        return S.flatten(0, 1)

    def vectors(self) -> tuple[Tensor, Tensor]:
        """The leading left singular vectors (L, b, rows), and their errors (L, b)."""
        (b, rows, _), count = self._M.shape, len(self._thresholds)
        accuracy, workspace = self._accuracy, self._workspace
        if rows == 1 or not self._blocks:
            return self._M.new_ones(count, b, rows), self._M.new_zeros(count, b)
        if self._ragged is not None:
            return self._ragged.vectors(accuracy)
        if rows <= _OWN_ORDER_FROM:
            grams = self._M.new_zeros(count * b, rows, rows)
            for block in self._blocks:
                S, out = self._shrunk(block), grams[block.start * b : block.stop * b]
                if block.rows == rows:
                    torch.bmm(S, S.mT, out=out)
                else:
                    out[:, : block.rows, : block.rows] = torch.bmm(S, S.mT)
            vectors, errors = eigen.settle(eigen.gram_vectors, grams, accuracy, workspace)
        else:
            vectors, errors = self._M.new_zeros(count * b, rows), self._M.new_zeros(count * b)
            for block in self._blocks:
                part = slice(block.start * b, block.stop * b)
                solved = eigen.settle(eigen.left_vectors, self._shrunk(block), accuracy, workspace)
                vectors[part, : block.rows], errors[part] = solved
        return vectors.contiguous().view(count, b, rows), errors.view(count, b)

    def weights(self, vectors: Tensor) -> Iterator[tuple[slice, Tensor]]:
        """Runs of k thresholds, with u = S'v (k, b, width) on the first of `columns`."""
        b = len(self._M)
        for block in self._blocks:
            u, width = self._shrunk(block), self._widths[block.start]
            if self._M.shape[1] > 1:
                v = vectors[block.start : block.stop, :, : block.rows]
                v = v.reshape(-1, 1, block.rows)
                u = torch.bmm(v, u) if block.rows * block.columns >= _NAIVE else u.mul_(v.mT).sum(1)
            u = u.view(-1, b, block.columns)
            if self._places is None:
                yield slice(block.start, block.stop), u
                continue
            # A column beyond `width` has weight 0 here.
            places, start = self._places[:, : block.columns].clamp_max(width), block.start
            for part in u.split(max(1, self._limit // width)):
                spread = self._workspace.take("spread", u.dtype, len(part), b, width + 1).zero_()
                spread.scatter_(2, places.expand_as(part), part)
                yield slice(start, start + len(part)), spread[..., :width]
                start += len(part)

    def scores(
        self, vectors: Tensor, columns: Tensor, inverse: Tensor, kept: list[Tensor] | None
    ) -> tuple[Tensor, Tensor]:
        """X·u (L, b, n) and ‖u‖² (L, b), from the columns (p, n) of X and their 1/sd (b, p).

        The weights (b, width) of each threshold that leaves any are added to `kept`.
        """
        workspace, order, tile, n = self._workspace, self.columns, self._tile, columns.shape[1]
        scores = workspace.take("t", columns.dtype, *vectors.shape[:2], n)
        scores[self._blocks[-1].stop if self._blocks else 0 :] = 0
        lengths = scores.new_zeros(scores.shape[:2])

        def take(index: Tensor) -> Tensor:
            out = workspace.take("X", columns.dtype, len(index), n)
            return torch.index_select(columns, 0, index, out=out)

        if order is not None:
            inverse = inverse.gather(1, order.expand(len(inverse), -1))
            if len(order) <= tile:
                columns, order = take(order), None
        inverse = inverse.to(columns.dtype)
        for part, u in self.weights(vectors):
            torch.linalg.vector_norm(u, dim=2, out=lengths[part])
            width, out = u.shape[2], scores[part].flatten(0, 1)
            if kept is not None:
                kept.extend(u.clone())
            u = u.mul_(inverse[:, :width]).flatten(0, 1)
            if order is None:
                torch.mm(u, columns[:width], out=out)
                continue
            for left in range(0, width, tile):
                span = slice(left, min(width, left + tile))
                out.addmm_(u[:, span], take(order[span]), beta=min(left, 1))
        return scores, lengths.square_()

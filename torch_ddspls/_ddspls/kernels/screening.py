"""The dense sweep strategy: threshold M once for each λ, on the part of it that survives.

Sorted by their largest entry, the rows and columns of M that pass a threshold are a prefix.
The scores of all resamples of a chunk then come from one dense product with the columns of X
that any of them uses.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from . import eigen
from .budget import Budget
from .survey import Survey
from .workspace import Workspace

#: Above this many responses, it pays to sort the columns of each resample on their own.
_OWN_ORDER_FROM = 6


@dataclass(frozen=True)
class Block:
    """Neighbouring thresholds that are processed together, on the prefix of the lowest."""

    start: int
    stop: int
    rows: int
    columns: int


def _partition(rows: list[int], columns: list[int], budget: Budget) -> list[Block]:
    """Group thresholds while a block fits the budget and wastes little of it."""
    blocks: list[Block] = []
    start = 0
    areas = [r * c for r, c in zip(rows, columns, strict=True)]
    while start < len(areas) and areas[start]:
        stop, wasted, most = start + 1, 0, budget.block // areas[start]
        while stop < min(len(areas), start + most) and areas[stop]:
            wasted += areas[start] - areas[stop]
            if wasted > budget.slack:
                break
            stop += 1
        blocks.append(Block(start, stop, rows[start], columns[start]))
        start = stop
    return blocks


def soft_shrink(M: Tensor, threshold: float, out: Tensor) -> Tensor:
    """Soft-threshold in one pass, into memory that is already there."""
    torch.ops.aten.softshrink.out(M, threshold, out=out)
    return out


class Screening:
    """The scores of a surveyed chunk, from the columns (p, n) of X and their 1/sd (b, p)."""

    def __init__(
        self, survey: Survey, columns: Tensor, inverse: Tensor, budget: Budget, workspace: Workspace
    ) -> None:
        self._survey, self._budget, self._workspace = survey, budget, workspace
        M, heights, widths = survey.M, survey.heights, survey.widths
        b, q, p = M.shape
        self._columns, self._order = columns, survey.column_order[: widths[0]]
        order = self._order.expand(b, -1)
        self._inverse = inverse.gather(1, order)
        self._whole = self._tile(0) if widths[0] <= budget.tile else None

        self._places = None  # where each resample's own columns stand in the shared order
        if q > _OWN_ORDER_FROM and widths[0]:
            top, self._places = survey.column_top.gather(1, order).sort(1, descending=True)
            widths = torch.searchsorted(-top.amax(0), -survey.cuts).tolist()
            order = order.gather(1, self._places[:, : widths[0]])
        # The order of the rows does not affect u, and rows of zeros do no harm.
        heights = [eigen.padded(h) if 0 < h <= eigen.LARGEST_GRAM else h for h in heights]
        self._blocks = _partition(heights, widths, budget)
        kept = min(q, heights[0])
        if q > 1:
            first = torch.arange(0, b * q, q, device=M.device)[:, None]
            rows = (survey.row_order[:, :kept] + first).flatten()
            M = torch.index_select(M.view(-1, p), 0, rows, out=workspace.take("S", b * kept, p))
        self._M = workspace.take("M", b, heights[0], widths[0])
        self._M[:, kept:] = 0
        index = order[:, None].expand(b, kept, -1)
        torch.gather(M.view(b, -1, p)[:, :kept], 2, index, out=self._M[:, :kept])

    def _tile(self, start: int) -> Tensor:
        index = self._order[start : start + self._budget.tile]
        out = self._workspace.take("X", len(index), self._columns.shape[1])
        return torch.index_select(self._columns, 0, index, out=out)

    def _project(self, u: Tensor, resamples: Tensor | slice, width: int, out: Tensor) -> None:
        """Write X·u to (k, m, n), for u (k, m, columns) of m resamples, which is overwritten."""
        step, tile = max(1, self._budget.block // width), self._budget.tile
        for part, target in zip(u.split(step), out.split(step), strict=True):
            if self._places is not None:  # a column beyond `width` has weight 0 here
                places = self._places[resamples, : u.shape[2]].clamp_max(width)
                spread = self._workspace.take("spread", *part.shape[:2], width + 1).zero_()
                part = spread.scatter_(2, places.expand_as(part), part)[..., :width]
            part = part.mul_(self._inverse[resamples, :width]).flatten(0, 1)
            if self._whole is not None:
                torch.mm(part, self._whole[:width], out=target.flatten(0, 1))
                continue
            for left in range(0, width, tile):
                piece = part[:, left : left + tile]
                X = self._tile(left)[: piece.shape[1]]
                target.flatten(0, 1).addmm_(piece, X, beta=min(left, 1))

    def _redo(self, hard: Tensor, effort: int, scores: Tensor, lengths: Tensor) -> Tensor:
        """Try doubtful (threshold, resample) pairs of all blocks again. Returns the rest."""
        b, survey = len(self._M), self._survey
        levels, done, doubts = (hard // b).tolist(), 0, []
        while done < len(levels):
            block = next(block for block in self._blocks if levels[done] < block.stop)
            width = survey.widths[block.start]
            room = b * self._budget.block // max(block.rows * block.columns, width, scores.shape[2])
            index = hard[done : done + max(1, room)]
            resamples, limit = index % b, survey.thresholds[index // b, None, None]
            S = self._workspace.take("S", len(index), block.rows, block.columns)
            torch.index_select(self._M[:, : block.rows, : block.columns], 0, resamples, out=S)
            S -= S.clamp(-limit, limit)
            u, doubtful, _ = eigen.right_vectors(S, effort, self._workspace)
            doubts.append(doubtful)
            lengths.view(-1)[index] = torch.linalg.vector_norm(u, dim=1)
            redone = scores.new_empty(1, len(index), scores.shape[2])
            self._project(u[None], resamples, width, redone)
            scores.flatten(0, 1)[index] = redone[0]
            done += len(index)
        return hard[torch.cat(doubts)]

    def scores(self) -> tuple[Tensor, Tensor]:
        """X·u (L, b, n) and ‖u‖² (L, b)."""
        survey, workspace, b = self._survey, self._workspace, len(self._M)
        scores = workspace.take("t", len(survey.values), b, self._columns.shape[1])
        scores[self._blocks[-1].stop if self._blocks else 0 :] = 0
        lengths = scores.new_zeros(len(scores), b)
        doubts, guess = [], None
        for block in self._blocks:
            levels, M = slice(block.start, block.stop), self._M[:, : block.rows, : block.columns]
            S = workspace.take("S", block.stop - block.start, *M.shape)
            for threshold, part in zip(survey.values[levels], S.unbind(), strict=True):
                soft_shrink(M, threshold, part)
            u = S
            if block.rows > 1:
                if guess is not None:
                    guess = guess[-b:, : block.rows].repeat(len(S), 1)
                u, doubtful, guess = eigen.right_vectors(S.flatten(0, 1), 0, workspace, guess)
                doubts.append(doubtful)
            u = u.view(-1, b, block.columns)
            torch.linalg.vector_norm(u, dim=2, out=lengths[levels])
            self._project(u, slice(None), survey.widths[block.start], scores[levels])
        if doubts:
            (hard,) = torch.cat(doubts).nonzero(as_tuple=True)
            for effort in eigen.EFFORTS[1:]:
                if len(hard):
                    hard = self._redo(hard, effort, scores, lengths)
        return scores, lengths.square_()

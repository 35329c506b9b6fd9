"""The leading vectors of thresholded matrices that differ in size, in batches of like sizes.

At one threshold, the largest S of a chunk has two or three times the entries of an average one.
So the pairs of a threshold and a resample are sorted by their own size, on the host.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from . import eigen
from .accuracy import Accuracy
from .workspace import Workspace

Indices = NDArray[np.int64]

_STEADY, _CAUTION = 0.9, 30  # a cosine between neighbours, and the factor on errors below it


def _caution(vectors: Tensor) -> Tensor:
    """By how much (L, b) the errors of `vectors` (L, b, rows) may be understated.

    Lanczos steps must guess the gap between the top two eigenvalues. Where that is small, the
    two cross, and the vector turns sharply from one threshold to the next.
    """
    overlap = (vectors[1:] * vectors[:-1]).sum(2).abs_()
    steady = torch.nn.functional.pad(overlap > _STEADY, (0, 0, 1, 1), value=True)
    return torch.where(steady[1:] & steady[:-1], 1, _CAUTION)


@dataclass(frozen=True)
class _Piece:
    """Neighbours in the sorted order, which are all cut to one size."""

    span: slice
    rows: int
    columns: int


class Ragged:
    """M (b, rows, columns), of which only a corner of `sizes` (2, L, b) passes each threshold.

    A piece has at most `limit` entries for each resample, or else it is one matrix.
    """

    def __init__(
        self, M: Tensor, thresholds: Tensor, sizes: Indices, limit: int, workspace: Workspace
    ) -> None:
        self._M, self._thresholds, self._workspace = M, thresholds, workspace
        self._limit = limit * len(M)
        heights, self._widths = sizes.reshape(2, -1)
        step = np.where(heights <= eigen.LARGEST_GRAM, 4, 16)
        self._heights = np.minimum(-(-heights // step) * step, M.shape[1])

    def _pieces(self, heights: Indices, widths: Indices) -> Iterator[list[_Piece]]:
        """Cut the sorted sizes into pieces, and group those of one height."""
        start, slack = 0, self._limit // 8
        while start < len(heights):
            rows = int(heights[start])
            # Lower matrices come along while they waste little.
            waste = np.cumsum((rows - heights[start:]) * (widths[start:] + 4 * rows))
            end = start + int(waste.searchsorted(slack, "right"))
            if rows <= eigen.LARGEST_GRAM:  # their Gram matrices are held at once
                end = min(end, start + max(1, self._limit // rows**2))
            pieces = []
            while start < end:
                widest = np.maximum.accumulate(widths[start:end])
                held = widest * np.arange(1, len(widest) + 1)
                waste = held - np.cumsum(widths[start:end])
                fits = (held * rows <= self._limit) & (waste * rows <= slack // 2)
                count = max(1, int(fits.sum()))
                pieces.append(_Piece(slice(start, start + count), rows, int(widest[count - 1])))
                start += count
            yield pieces

    def _shrunk(self, piece: _Piece, resamples: Tensor, limits: Tensor) -> Tensor:
        M, take = self._M[:, : piece.rows, : piece.columns], self._workspace.take
        resamples, (low, high) = resamples[piece.span], limits[:, piece.span]
        S, spare = (take(name, M.dtype, len(resamples), *M.shape[1:]) for name in ("S", "spread"))
        if len(M) <= len(S):  # whole matrices are picked faster than corners
            M = spare[: len(M)].copy_(M)
        torch.index_select(M, 0, resamples, out=S)
        return S.sub_(torch.clamp_min(S, low, out=spare).clamp_max_(high))

    def _solve(
        self, pairs: Indices, accuracy: Accuracy, effort: int, vectors: Tensor, errors: Tensor
    ) -> None:
        """Write or improve `vectors` (L·b, rows) and `errors` (L·b,) at the positions `pairs`."""
        pairs = pairs[np.lexsort((-self._widths[pairs], -self._heights[pairs]))]
        index, workspace = torch.from_numpy(pairs).to(vectors.device), self._workspace
        resamples, high = index % len(self._M), self._thresholds[index // len(self._M)]
        limits = torch.stack([-high, high])[..., None, None]
        found, doubt = vectors.index_select(0, index), errors.new_empty(len(index))
        for pieces in self._pieces(self._heights[pairs], self._widths[pairs]):
            rows, span = pieces[0].rows, slice(pieces[0].span.start, pieces[-1].span.stop)
            if len(pieces) > 1 and rows <= min(eigen.LARGEST_GRAM, pieces[0].columns):
                sizes = [piece.span.stop - piece.span.start for piece in pieces]
                grams = workspace.take("gram", found.dtype, sum(sizes), rows, rows)
                for piece, out in zip(pieces, grams.split(sizes), strict=True):
                    S = self._shrunk(piece, resamples, limits)
                    torch.bmm(S, S.mT, out=out)
                solved = eigen.gram_vectors(grams, accuracy, effort, workspace)
                found[span, :rows], doubt[span] = solved
                continue
            for piece in pieces:
                S, part = self._shrunk(piece, resamples, limits), found[piece.span, :rows]
                solved = eigen.left_vectors(
                    S, accuracy, effort, workspace, part if effort else None
                )
                part[:], doubt[piece.span] = solved
        vectors.index_copy_(0, index, found)
        errors.index_copy_(0, index, doubt)

    def vectors(self, accuracy: Accuracy) -> tuple[Tensor, Tensor]:
        """The leading left singular vectors (L, b, rows), and their errors (L, b)."""
        (b, rows, _), count = self._M.shape, len(self._thresholds)
        vectors, errors = self._M.new_zeros(count, b, rows), self._M.new_zeros(count, b)
        pairs, caution = self._widths.nonzero()[0], None
        for effort in accuracy.efforts:
            if effort:
                if caution is None and accuracy.is_rough and rows > eigen.LARGEST_GRAM:
                    caution = _caution(vectors)
                doubts = errors if caution is None else errors * caution
                pairs = (~(doubts <= accuracy.tolerance)).cpu().numpy().ravel().nonzero()[0]
            if not len(pairs):
                break
            self._solve(pairs, accuracy, effort, vectors.view(-1, rows), errors.view(-1))
        return vectors, errors

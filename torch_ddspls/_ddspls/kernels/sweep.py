"""One more component for every resample of a chunk: tried at every threshold, or added at one."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..._numerics.deflation import entry_noise
from ..._numerics.leading import normalize
from ..._numerics.moments import CACHED_X
from . import eigen
from .accuracy import FEW, Accuracy, exact, rough
from .budget import Budget
from .chunk import Chunk
from .screening import Screening
from .survey import Levels
from .whole_path import BYTES, Entries, WholePath, count_entries, memory_needed
from .workspace import Workspace


def dense_cost(levels: Levels, n: int) -> float:
    """The rough cost of `Screening`, in nanoseconds as measured on a CPU."""
    b, heights, widths = len(levels.survey.M), np.array(levels.heights), np.array(levels.widths)
    # A product with few rows waits for the columns of X, if they are too many for the cache.
    product = n * np.maximum(0.04 * b, 0.5 * (widths * n > CACHED_X))
    return float(widths @ (1.5 * b * heights + product)) + 300 * b * len(widths)


def whole_path_wins(levels: Levels, n: int, n_entries: int, n_pairs: int) -> bool:
    """Whether `WholePath` costs less than that."""
    b, heights = len(levels.survey.M), levels.heights
    sums = b * (4 * len(heights) * heights[0] ** 2 + 3 * n * sum(heights))
    return n_entries * (60 + 0.2 * n) + 20 * n_pairs + sums < dense_cost(levels, n)


class Sweeper:
    """Tries thresholds on chunks of resamples of X (n, p), and moves chunks on by one component."""

    def __init__(self, X: Tensor, budget: Budget) -> None:
        self._columns, self._budget, self._workspace = X.T, budget, Workspace(X)

    @cached_property
    def _rough_columns(self) -> Tensor:
        return self._columns.float() if self._budget.has_copy else self._columns

    def advance(self, chunk: Chunk, threshold: float, keep_weights: bool) -> Chunk:
        """Add the component of one threshold to each resample."""
        survey, dtype = chunk.survey, self._columns.dtype
        if threshold in chunk.weights:
            u, columns = chunk.weights[threshold]
        else:
            levels, accuracy = survey.at([threshold]), exact(dtype, few=True)
            screening = Screening(levels, accuracy, self._budget, self._workspace)
            found = (u[0] for _, u in screening.weights(screening.vectors()[0]))
            u, columns = next(found, survey.M[:, 0, :0]), screening.columns
        u = normalize(u)[:, None]
        if columns is not None:
            columns = columns[: u.shape[2]]
        if columns is not None and len(columns) > self._budget.tile:
            u, columns = u.new_zeros(len(u), 1, len(self._columns)).index_copy_(2, columns, u), None
        excess = torch.hardshrink((survey.row_top - threshold).clamp_min_(0), entry_noise(dtype))
        return chunk.followed_by(chunk.state.extend(u, excess, keep_weights, columns))

    def _sparse(self, levels: Levels, accuracy: Accuracy) -> WholePath | None:
        """The sparse strategy, if it is the cheaper one and fits."""
        M, n, cut = levels.survey.M, self._columns.shape[1], levels.cuts[0]
        # Sparse work suits a CPU. Other devices are better at dense products.
        if not (M.is_cpu and 0 < levels.heights[0] <= eigen.LARGEST_GRAM):
            return None
        if not whole_path_wins(levels, n, 0, 0):
            return None
        # The first resample tells where it clearly loses, before all are searched.
        sample, share = count_entries((M[0].abs() > cut).sum(0)), max(1, 2 * len(M) // 3)
        if not whole_path_wins(levels, n, sample[0] * share, sample[1] * share):
            return None
        room = min(self._budget.sparse, 2**35) * (M.numel() < 2**31)  # indices have 32 bits
        slots = Entries.passing(M, cut)
        if BYTES * M.shape[1] * len(slots) > room:
            return None
        entries = Entries(M, cut, slots)
        fits = memory_needed(levels, entries, n, accuracy.dtype) <= room
        if not (fits and whole_path_wins(levels, n, entries.count, entries.n_pairs)):
            return None
        return WholePath(levels, entries, accuracy, self._workspace)

    def statistics(self, chunk: Chunk, thresholds: list[float], roughly: bool) -> Tensor:
        """The `STATISTICS` (6, b, L) at ascending thresholds; `roughly`, also their errors."""
        columns, inverse = self._rough_columns if roughly else self._columns, chunk.state.x.inverse
        few, parts = len(thresholds) <= FEW and not roughly, []
        accuracy = rough(columns.dtype) if roughly else exact(columns.dtype, few)
        for start in range(0, len(thresholds), self._budget.thresholds):
            levels = chunk.survey.at(thresholds[start : start + self._budget.thresholds])
            if sparse := None if few else self._sparse(levels, accuracy):
                raw, lengths, errors = sparse.scores(columns, inverse)
            else:
                screening = Screening(levels, accuracy, self._budget, self._workspace)
                vectors, errors = screening.vectors()
                # One of a few is likely to be chosen.
                has_room = len(levels.values) * levels.widths[0] <= len(columns)
                kept: list[Tensor] | None = [] if few and has_room else None
                raw, lengths = screening.scores(vectors, columns, inverse, kept)
                pairs = zip(levels.values, kept or (), strict=False)
                chunk.weights = {threshold: (u, screening.columns) for threshold, u in pairs}
            doubt = errors if roughly else None
            parts.append(chunk.statistics(levels, raw, lengths, doubt, self._workspace))
        return torch.cat(parts, 2)

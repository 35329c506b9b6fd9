"""One more component for every resample of a chunk: tried at every threshold, or added at one."""

from functools import cached_property

import torch
from torch import Tensor

from ..._numerics.deflation import entry_noise
from ..._numerics.leading import normalize
from ..._numerics.moments import CACHED_X
from . import eigen
from .accuracy import FEW, Accuracy, exact, rough
from .budget import MANY_RESPONSES, Budget
from .chunk import Chunk
from .entries import Entries
from .screening import Screening
from .survey import Levels
from .whole_path import WholePath, memory_needed, most_knots
from .workspace import Workspace


def dense_cost(levels: Levels, n: int) -> float:
    """The rough cost of `Screening`, in nanoseconds as measured on a CPU."""
    (b, q, _), count = levels.survey.M.shape, len(levels.values)
    cost = count * (8e4 if q > 1 else 2.5e4)
    for height, width in zip(levels.heights, levels.widths, strict=True):
        entries = 1.4 * height if q > MANY_RESPONSES else q
        # A product with few rows waits for the columns of X, if they are too many for the cache.
        cost += width * (b * entries + n * max(0.02 * b, 0.5 * (width * n > CACHED_X)))
    return cost


def whole_path_wins(levels: Levels, n: int, n_entries: int, n_pairs: int) -> bool:
    """Whether `WholePath` costs less than that."""
    (b, q, _), count = levels.survey.M.shape, len(levels.values)
    knots = most_knots(levels, n_entries // b)
    sums = count * (q * q * (7 + 0.05 * count) + knots * (0.4 + 0.02 * n))
    return 3e5 + n_entries * (55 + 0.1 * n) + 15 * n_pairs + b * sums < dense_cost(levels, n)


class Sweeper:
    """Tries thresholds on chunks of resamples of X (n, p), and moves chunks on by one component."""

    def __init__(self, X: Tensor, budget: Budget) -> None:
        self._columns, self._budget, self._workspace = X.T, budget, Workspace(X, budget.reserve)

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
            u, columns = screening.all_weights()[:, 0], screening.columns
        u = normalize(u).unsqueeze(1)
        if columns is not None and len(columns) > self._budget.tile:
            u, columns = u.new_zeros(len(u), 1, len(self._columns)).index_copy_(2, columns, u), None
        excess = torch.threshold(survey.row_top - threshold, entry_noise(dtype), 0)
        return chunk.followed_by(chunk.state.extend(u, excess, keep_weights, columns))

    def _sparse(self, levels: Levels, accuracy: Accuracy) -> WholePath | None:
        """The sparse strategy, if it is the cheaper one and fits."""
        M, n = levels.survey.M, self._columns.shape[1]
        # Sparse work suits a CPU. Other devices are better at dense products.
        if not (M.is_cpu and levels.widths[0] and M.shape[1] <= eigen.LARGEST_GRAM):
            return None
        if 4 * M.numel() > min(self._budget.sparse, 2**31):  # indices have 32 bits
            return None
        # The first resample tells where it clearly loses, before all are searched.
        values, share = M.numpy(), max(1, 2 * len(M) // 3)
        sample = Entries(values[:1], levels.lowest_cut)
        if not whole_path_wins(levels, n, sample.count * share, sample.n_pairs * share):
            return None
        entries = Entries(values, levels.lowest_cut)
        fits = memory_needed(levels, entries, n, accuracy.dtype) <= self._budget.sparse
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
                scores = sparse.scores(columns, inverse)
            else:
                screening, known = Screening(levels, accuracy, self._budget, self._workspace), None
                # One of a few is likely to be chosen.
                if few and len(levels.values) * levels.widths[0] <= len(columns):
                    known = screening.all_weights()
                    pairs = zip(levels.values, known.unbind(1), strict=True)
                    chunk.weights = {value: (u, screening.columns) for value, u in pairs}
                scores = screening.scores(columns, inverse, known)
            parts.append(chunk.statistics(levels, scores, self._workspace))
        return parts[0] if len(parts) == 1 else torch.cat(parts, 2)

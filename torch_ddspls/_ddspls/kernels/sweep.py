"""One more component for every resample of a chunk: tried at every threshold, or added at one."""

from functools import cached_property
from operator import mul

import torch
from torch import Tensor

from ..._numerics.deflation import entry_noise
from ..._numerics.leading import normalize
from ..._numerics.moments import CACHED_X
from ..fit import soft_threshold
from . import eigen
from .accuracy import FEW, Accuracy, exact, rough
from .budget import MANY_RESPONSES, Budget
from .chunk import Chunk, Weights
from .entries import Entries
from .screening import Screening
from .survey import Levels
from .whole_path import WholePath, can_count, memory_needed, most_knots
from .workspace import Workspace

_SAMPLE_FROM = 2**18  # entries of M
_ALL_COLUMNS = 2**16  # entries of X, up to which it does not pay to pick columns


def whole_path_wins(levels: Levels, n: int, n_entries: int, n_pairs: int) -> bool:
    """Whether `WholePath` costs less than `Screening`, by rough nanoseconds on a CPU."""
    (b, q, _), count, columns = levels.survey.M.shape, len(levels.values), sum(levels.widths)
    entries = q * columns
    if q > MANY_RESPONSES:
        entries = int(1.4 * sum(map(mul, levels.heights, levels.widths)))
    dense = count * (8e4 if q > 1 else 2.5e4) + b * (entries + 0.02 * n * columns)
    if b < 25 and levels.widths[0] * n > CACHED_X:  # a product with few rows waits for memory
        dense += (0.5 - 0.02 * b) * n * sum(k for k in levels.widths if k * n > CACHED_X)
    knots = most_knots(levels, n_entries // b)
    sums = count * (q * q * (7 + 0.05 * count) + knots * (0.4 + 0.02 * n))
    return 3e5 + n_entries * (55 + 0.1 * n) + 15 * n_pairs + b * sums < dense


class Sweeper:
    """Tries thresholds on chunks of resamples of X (n, p), and moves chunks on by one component."""

    def __init__(self, X: Tensor, budget: Budget) -> None:
        self._columns, self._budget, self._workspace = X.T, budget, Workspace(X, budget.reserve)

    @cached_property
    def _rough_columns(self) -> Tensor:
        return self._columns.float() if self._budget.has_copy else self._columns

    def weights(self, chunk: Chunk, threshold: float) -> Weights:
        """Of unit length, at one threshold."""
        survey, columns = chunk.survey, None
        if threshold in chunk.weights:
            u, columns = chunk.weights[threshold]
        elif survey.M.shape[1] == 1 and self._columns.numel() <= _ALL_COLUMNS:
            u = soft_threshold(survey.M.squeeze(1), threshold)
        else:
            levels, accuracy = survey.at([threshold]), exact(survey.M.dtype, few=True)
            screening = Screening(levels, accuracy, self._budget, self._workspace)
            u, columns = screening.all_weights()[:, 0], screening.columns
        return normalize(u), columns

    def advance(self, chunk: Chunk, threshold: float, weights: Weights, keep: bool) -> Chunk:
        """Add the component of one threshold to each resample, and perhaps `keep` its `weights`."""
        u, columns, survey = weights[0].unsqueeze(1), weights[1], chunk.survey
        if columns is not None and len(columns) > self._budget.tile:
            u, columns = u.new_zeros(len(u), 1, len(self._columns)).index_copy_(2, columns, u), None
        excess = torch.threshold(survey.row_top - threshold, entry_noise(u.dtype), 0)
        return chunk.followed_by(chunk.state.extend(u, excess, keep, columns))

    def _sparse(self, levels: Levels, accuracy: Accuracy) -> WholePath | None:
        """The sparse strategy, if it is the cheaper one and fits."""
        M, n = levels.survey.M, self._columns.shape[1]
        # Sparse work suits a CPU. Other devices are better at dense products.
        if not (M.is_cpu and levels.widths[0] and M.shape[1] <= eigen.LARGEST_GRAM):
            return None
        if 6 * M.numel() > self._budget.sparse or not can_count(levels):
            return None
        if not whole_path_wins(levels, n, 0, 0):
            return None
        if M.numel() > _SAMPLE_FROM:  # the first resample tells where it clearly loses
            sample, share = Entries(M[0, None], levels.lowest_cut), 2 * len(M) // 3
            if not whole_path_wins(levels, n, sample.count * share, sample.n_pairs * share):
                return None
        entries = Entries(self._workspace.cast("S", accuracy.dtype, M), levels.lowest_cut)
        fits = (
            entries.count
            and memory_needed(levels, entries, n, accuracy.dtype) <= self._budget.sparse
        )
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

"""One more component for a batch of resamples: tried at every threshold, or added at one.

A cost model picks the dense or the sparse strategy for the scores, and the batch evaluates them.
"""

from functools import cached_property
from operator import mul

import torch
from torch import Tensor

from ..._numerics.deflation import entry_noise
from ..._numerics.leading import normalize
from ..._numerics.moments import CACHED_X
from ..fit import soft_threshold
from . import eigen
from .accuracy import FEW_THRESHOLDS, Accuracy, exact, rough
from .budget import SORT_RESPONSES_ABOVE, Budget
from .dense import DenseSweep
from .entries import Entries
from .screening import ActiveSets
from .sparse import SparseSweep, indices_fit, memory_needed, most_knots
from .state import SweepState, Weights
from .workspace import Workspace

_SAMPLE_FROM = 2**18  # entries of M
_ALL_COLUMNS = 2**16  # entries of X, up to which it does not pay to pick columns


def sparse_is_cheaper(active: ActiveSets, n: int, n_entries: int, n_pairs: int) -> bool:
    """Whether `SparseSweep` costs less than `DenseSweep`, by rough nanoseconds on a CPU."""
    (b, q, _), count, columns = active.screening.M.shape, len(active.values), sum(active.widths)
    entries = q * columns
    if q > SORT_RESPONSES_ABOVE:
        entries = int(1.4 * sum(map(mul, active.heights, active.widths)))
    dense = count * (8e4 if q > 1 else 2.5e4) + b * (entries + 0.02 * n * columns)
    if b < 25 and active.widths[0] * n > CACHED_X:  # a product with few rows waits for memory
        dense += (0.5 - 0.02 * b) * n * sum(k for k in active.widths if k * n > CACHED_X)
    knots = most_knots(active, n_entries // b)
    sums = count * (q * q * (7 + 0.05 * count) + knots * (0.4 + 0.02 * n))
    return 3e5 + n_entries * (55 + 0.1 * n) + 15 * n_pairs + b * sums < dense


class SweepKernel:
    """Tries thresholds on batches of resamples of X (n, p), and adds a component to a batch."""

    def __init__(self, X: Tensor, budget: Budget) -> None:
        self._columns, self._budget, self._workspace = X.T, budget, Workspace(X, budget.reserve)

    @cached_property
    def _rough_columns(self) -> Tensor:
        return self._columns.float() if self._budget.has_float32_copy else self._columns

    def weights(self, batch: SweepState, threshold: float) -> Weights:
        """The unit weight vector u of each resample in the batch, at one threshold."""
        screening, columns = batch.screening, None
        if threshold in batch.weights:
            u, columns = batch.weights[threshold]
        elif screening.M.shape[1] == 1 and self._columns.numel() <= _ALL_COLUMNS:
            u = soft_threshold(screening.M.squeeze(1), threshold)
        else:
            active, accuracy = screening.at([threshold]), exact(screening.M.dtype, few=True)
            dense = DenseSweep(active, accuracy, self._budget, self._workspace)
            u, columns = dense.all_weights()[:, 0], dense.columns
        return normalize(u), columns

    def advance(
        self, batch: SweepState, threshold: float, weights: Weights, keep: bool
    ) -> SweepState:
        """Add the component of one threshold to each resample, and perhaps `keep` its `weights`."""
        u, columns, screening = weights[0].unsqueeze(1), weights[1], batch.screening
        if columns is not None and len(columns) > self._budget.tile:
            u, columns = u.new_zeros(len(u), 1, len(self._columns)).index_copy_(2, columns, u), None
        excess = torch.threshold(screening.row_max - threshold, entry_noise(u.dtype), 0)
        return batch.followed_by(batch.state.extend(u, excess, keep, columns))

    def _sparse(self, active: ActiveSets, accuracy: Accuracy) -> SparseSweep | None:
        """The sparse strategy, if it is the cheaper one and fits."""
        M, n = active.screening.M, self._columns.shape[1]
        # Sparse work suits a CPU. Other devices are better at dense products.
        if not (M.is_cpu and active.widths[0] and M.shape[1] <= eigen.LARGEST_GRAM):
            return None
        if 6 * M.numel() > self._budget.sparse or not indices_fit(active):
            return None
        if not sparse_is_cheaper(active, n, 0, 0):
            return None
        if M.numel() > _SAMPLE_FROM:  # the first resample tells where it clearly loses
            sample, share = Entries(M[0, None], active.lowest_cut), 2 * len(M) // 3
            if not sparse_is_cheaper(active, n, sample.count * share, sample.n_pairs * share):
                return None
        entries = Entries(self._workspace.cast("S", accuracy.dtype, M), active.lowest_cut)
        if not (entries.count and sparse_is_cheaper(active, n, entries.count, entries.n_pairs)):
            return None
        if memory_needed(active, entries, n, accuracy.dtype) > self._budget.sparse:
            return None
        return SparseSweep(active, entries, accuracy, self._workspace)

    def statistics(self, batch: SweepState, thresholds: list[float], roughly: bool) -> Tensor:
        """The `STATISTICS` (6, b, L) at ascending thresholds; `roughly`, also their errors."""
        columns, inv_std = self._rough_columns if roughly else self._columns, batch.state.x.inv_std
        few, parts = len(thresholds) <= FEW_THRESHOLDS and not roughly, []
        accuracy = rough(columns.dtype) if roughly else exact(columns.dtype, few)
        for start in range(0, len(thresholds), self._budget.thresholds):
            active = batch.screening.at(thresholds[start : start + self._budget.thresholds])
            if sparse := None if few else self._sparse(active, accuracy):
                scores = sparse.scores(columns, inv_std)
            else:
                dense, known = DenseSweep(active, accuracy, self._budget, self._workspace), None
                # One of a few is likely to be chosen.
                if few and len(active.values) * active.widths[0] <= len(columns):
                    known = dense.all_weights()
                    pairs = zip(active.values, known.unbind(1), strict=True)
                    batch.weights = {value: (u, dense.columns) for value, u in pairs}
                scores = dense.scores(columns, inv_std, known)
            parts.append(batch.statistics(active, scores, self._workspace))
        return parts[0] if len(parts) == 1 else torch.cat(parts, 2)

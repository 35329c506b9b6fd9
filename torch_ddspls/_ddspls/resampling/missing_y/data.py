"""The `Source` of the search."""

import torch
from torch import Tensor

from ...._numerics.deflation import Deflation
from ...._numerics.masked import MaskedDeflation
from ...._results.components import ComponentFit
from ...._runtime.progress import Progress
from ...kernels.budget import Budget, kept_size
from ...search.thresholds import Rules
from ..accumulator import ResampleSums
from ..rows.data import RowSample, RowSource
from ..rows.sweep import Path
from .sweep import GapEnsemble


class GapSource(RowSource):
    """A `RowSource` that counts the observed cells of Y."""

    def __init__(
        self, sample: RowSample, counts: Tensor, n_thresholds: int, rules: Rules, max_memory: int
    ) -> None:
        (n, p), q = sample.start.x.block.values.shape, len(sample.start.residual)
        depth = min(rules.n_components or rules.max_components, n, p)
        # Each response has weights and normal equations of its own, and a sweep copies the scores.
        plain, extra = kept_size((n, p, q), depth), q * (4 * n + 3 * (depth + 1) ** 2)
        parts = 2 + extra / plain
        try:
            super().__init__(sample, counts, n_thresholds, rules, int(max_memory / parts))
        except ValueError:
            raise ValueError(
                f"max_memory={max_memory} is too small for one resample of these data, whose Y "
                "has NaN. Raise it, or lower max_components."
            ) from None

    def _use(self, budget: Budget) -> None:
        self._budget, keep = budget, self._keep_weights
        self._ensemble = GapEnsemble(self._start, self._weights, self._counts, budget, keep)

    def _deflated_y(self, state: Deflation) -> Tensor:
        return state.residual  # the floor is that of complete responses with the same terms in M

    def estimate(self, path: Path, thresholds: list[float], progress: Progress) -> Tensor:
        return self.sweep(path, thresholds, progress)

    def sums(self, path: Path, fit: ComponentFit, ridge: float) -> ResampleSums:
        sums, y = ResampleSums.zeros(fit), self._start.y
        for state, counts in self._ensemble.states(path):
            assert isinstance(state, MaskedDeflation)
            final, outside = state.regressed(ridge), (counts == 0).to(counts.dtype)
            if path:
                self._add_models(sums, fit, final, outside, 0.0)
            if path and ridge:
                sides = torch.stack([state.w[:, 0], outside * self._weights], 1)
                fits = (state.regressed(ridge, count) for count in range(len(path) + 1))
                squares = torch.stack([each.errors(y).square_().sum(1) for each in fits], 2)
                sums.add_errors(sides @ squares)
            sums.row_errors.add_(final.errors(y).square_().mul_(outside[:, None]).sum(0))
            sums.row_counts.add_(outside.sum(0))
        return sums

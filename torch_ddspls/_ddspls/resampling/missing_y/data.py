"""The `Dataset` of rows that lack some of the responses."""

from dataclasses import replace

import torch
from torch import Tensor

from ...._numerics.deflation import Deflation
from ...._numerics.masked import MaskedDeflation, observed_moments
from ...._results.components import ComponentFit
from ..interface import SweepOptions
from ..rows.data import RowData
from ..scheduler import Resamples
from .operators import MaskedBatch
from .sweep import MaskedThresholdFits

_MOST_RIDGES = 15  # that a search tries at once


class MaskedRowData(RowData):
    """Rows whose errors count only the observed cells of Y."""

    start: MaskedDeflation

    def _standardize(self) -> MaskedDeflation:
        x, data = super()._standardize().x, self.training
        assert data.observed is not None
        y = observed_moments(data.y.values, data.cell_weights.T)
        return MaskedDeflation.begin(x, y.block, data.observed.T.to(self.like), self.weights)

    def deflated_y(self, state: Deflation) -> Tensor:
        return state.residual  # the floor is that of complete responses with the same terms in M

    def with_responses(self, fit: ComponentFit, kept: Tensor) -> ComponentFit:
        fit = super().with_responses(fit, kept)
        # A response that is left out has its mean, not the intercept of its regression.
        y_mean = torch.where(fit.y_loadings.any(1), fit.y_mean, self.start.y.mean)
        return replace(fit, y_mean=y_mean)

    def threshold_fits(self, resamples: Resamples, options: SweepOptions) -> MaskedThresholdFits:
        return MaskedThresholdFits(self, resamples, options)

    def batch(self, counts: Tensor, spare: int) -> MaskedBatch:
        return MaskedBatch(self.start, self.weights, counts, spare)

    def footprint(self, size: int, depth: int, spare: int) -> tuple[int, int]:
        (q, n), p = self.start.residual.shape, len(self.varies)
        equations = q * (depth + 1) ** 2 * (8 + 6 * _MOST_RIDGES)
        return (5 * q + 3 * depth + 10) * p + (q * (depth + 16) + 6 * depth) * n + equations, size

    def ridge_costs(self, size: int) -> None:
        return None  # one dense solve for all responses needs whole rows of Y

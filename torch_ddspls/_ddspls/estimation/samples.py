"""The data as the searches see them, and the rows as one way to hold them."""

from dataclasses import replace
from typing import Protocol

import torch
from torch import Tensor

from ..._inputs.splits.resampling import bootstrap_counts
from ..._inputs.training import TrainingData
from ..._numerics.deflation import Deflation
from ..._numerics.masked import MaskedDeflation, observed_moments
from ..._results.components import ComponentFit
from ..._results.latent import TrainingMoments
from ..fit import start_fit
from ..resampling.interface import Source
from ..resampling.missing_y.data import GapSource
from ..resampling.missing_y.operators import GapRowSource
from ..resampling.rows.data import RowSample
from ..resampling.rows.operators import Rows
from ..search import threshold_trials as tuning
from ..search.thresholds import Rules


class Sample(tuning.Sample, Protocol):
    """Rows, or their moments."""

    data: TrainingData  # the rows whose scores a result keeps
    error_weights: Tensor  # of the rows whose out-of-bag errors it keeps
    error_groups: Tensor | None  # their codes, if the rows come in groups

    def unscaled(self) -> "Sample":
        """The same data, with X divided by one number."""

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        """The in-bag counts (count, units) of random resamples. Classes are drawn apart."""

    def pruning_source(self) -> Source:
        """The same data, for the ladder."""

    def spread(self, fit: ComponentFit) -> TrainingMoments | None:
        """What a result cannot take from `data`."""


class AllRows(RowSample):
    """The `Sample` that has every row."""

    def __init__(self, data: TrainingData, start: Deflation) -> None:
        super().__init__(start, data.row_weights)
        self.data, self.error_weights, self.error_groups = data, self.weights, data.group_codes

    def unscaled(self) -> "AllRows":
        return type(self)(self.data, replace(self.start, x=self.start.x.unscaled()))

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        data = self.data
        strata = data.y.values.argmax(1).cpu() if data.classes else None
        return bootstrap_counts(
            len(self.weights),
            count,
            generator,
            groups=data.group_codes,
            strata=strata,
            weights=data.weights,
        )

    def pruning_source(self) -> Rows:
        return Rows(self.start, self.weights)

    def spread(self, fit: ComponentFit) -> None:
        return None


class GapRows(AllRows):
    """The same, where rows lack some of the responses."""

    start: MaskedDeflation

    def source(self, counts: Tensor, n_thresholds: int, rules: Rules, max_memory: int) -> GapSource:
        return GapSource(self, counts, n_thresholds, rules, max_memory)

    def pruning_source(self) -> GapRowSource:
        return GapRowSource(self.start, self.weights)


def all_rows(data: TrainingData) -> AllRows:
    """The `Sample` of these data."""
    start = start_fit(data.x.values, data.y.values, data.weights)
    if data.observed is None or not data.has_missing_y:
        return AllRows(data, start)
    y, observed = observed_moments(data.y.values, data.cell_weights.T), data.observed.T
    return GapRows(
        data, MaskedDeflation.begin(start.x, y.block, observed.to(start.w), data.row_weights)
    )

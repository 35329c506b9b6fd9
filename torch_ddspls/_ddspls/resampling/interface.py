"""What the searches may ask of the data, whether those are rows, Gram matrices or rows with NaN.

A `Dataset` is the whole sample. It makes the `ThresholdFits` of its resamples, and the
`ResampleBatch`es that `SubsetFits` work on. In a resample, X is standardized anew. Y is centred
anew, but its errors stay in the standard deviations of the whole sample.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._inputs.splits.resampling import Sampler
from ..._inputs.training import TrainingData
from ..._results.components import ComponentFit
from ..._results.latent import TrainingMoments
from ..fit import Path, PathCache, State
from ..q2 import STATISTICS
from .accumulator import ResampleModels, ResampleSummary, ResampleSums
from .covariance import CovarianceOperator
from .scheduler import Array, Batch, BatchPlan, Resamples
from .scores import ScoreSpace
from .subspace import PLSSubspace


class ResampleBatch(ABC):
    """The means and standard deviations of b resamples, and their covariances on any columns."""

    y_ratio: Tensor  # (b, q), the whole sample's sd over the resample's; 0 if that is constant
    left_out: Tensor  # (b, n), which of the rows that have `row_errors` are out of the bag

    @abstractmethod
    def x_ratio(self, columns: Tensor) -> Tensor:
        """The whole sample's sd over the resample's, for columns (b, k) of X."""

    @abstractmethod
    def operator(self, columns: Tensor, depth: int) -> CovarianceOperator:
        """On ascending columns (b, k), suited to `depth` components, or with 0 to its `matrix`."""

    @abstractmethod
    def scores(self, used: Tensor) -> ScoreSpace:
        """Their linear combinations of columns. A column of X that is not `used` (p,) is 0."""

    def subspace(self, columns: Tensor, depth: int) -> PLSSubspace:
        """The first `depth` dense PLS components of each resample, on ascending columns (b, k)."""
        return PLSSubspace.of(self.operator(columns, depth), self.y_ratio, depth)


@dataclass(frozen=True)
class SweepOptions:
    """What a search over thresholds will ask for, so that its memory can be planned."""

    n_thresholds: int
    max_components: int
    keep_weights: bool = False  # the search will not go back, so its weights can serve the summary


class Dataset(ABC, Generic[State]):
    """The standardized data of a fit. No method communicates with other ranks."""

    training: TrainingData  # the rows whose scores a result keeps
    error_y: Tensor  # (n, q), the raw responses of the rows whose out-of-bag errors a result keeps
    error_weights: Tensor  # (n,), the weights of those rows
    error_groups: Tensor | None  # the codes of those rows, if they come in groups
    like: Tensor  # has the device and precision of the data
    unit: float | None  # what X was divided by, if not by its standard deviations
    n_rows: int  # of positive weight
    n_responses: int
    varies: Tensor  # (p,), the columns of X that are not constant
    variances: Tensor  # (p,), of the standardized columns: 1, unless X is left unscaled
    whole: Tensor  # (1, units), the counts that make a resample the whole sample
    states: PathCache[State]  # the deflations of the whole sample

    def builds(self, path: Path) -> bool:
        """Whether the last threshold of `path` gives a component on the whole sample."""
        return bool(self.states.after(path).built[..., -1])

    def with_responses(self, fit: ComponentFit, kept: Tensor) -> ComponentFit:
        """The `fit`, with the mean as its prediction of the responses that are not `kept` (q,)."""
        return replace(fit, y_loadings=fit.y_loadings * kept[:, None])

    def training_moments(self, fit: ComponentFit) -> TrainingMoments | None:
        """The moments that a result needs of all rows, or None if `training` has all rows."""
        return None

    def prepare(self, counts: Tensor, max_memory: int) -> None:
        """A chance to make the batches of these resamples, and of no others, cheaper."""

    def p_value(self, counts: Tensor | None = None) -> float:
        """Of a test that X and Y are unrelated; 1 where there is no test.

        The `counts` of all bootstrap resamples show which rows belong together.
        """
        return 1.0

    def threshold_cost(self) -> float:
        """The work for one threshold of one resample on a CPU, roughly, in entries of M."""
        return len(self.varies) * (self.n_responses + self.n_rows / 200)

    @abstractmethod
    def unscaled(self) -> "Dataset[State]":
        """The same data, with all of X divided by one number."""

    @abstractmethod
    def draw(self, count: int, generator: torch.Generator, sampler: Sampler) -> Tensor:
        """The in-bag counts (count, units) of random resamples, stratified by class."""

    @abstractmethod
    def fit(self, path: Path, ridge: float, columns: Tensor | None = None) -> ComponentFit:
        """The model at these thresholds, of all columns or with weights only on `columns`."""

    @abstractmethod
    def limits(self, path: Path, with_floor: bool, tile: int) -> list[float]:
        """The largest covariance after `path`, and the noise floor or 0. Copies `tile` columns."""

    @abstractmethod
    def threshold_fits(self, resamples: Resamples, options: SweepOptions) -> "ThresholdFits[Any]":
        """The soft-thresholded fits of these resamples."""

    @abstractmethod
    def batch(self, counts: Tensor, spare: int) -> ResampleBatch:
        """The resamples of counts (b, units). They may use `spare` elements beyond `footprint`."""

    @abstractmethod
    def footprint(self, size: int, depth: int, spare: int) -> tuple[int, int]:
        """The elements that a resample needs on `size` columns, and those of a weight vector."""

    @abstractmethod
    def score_footprint(self) -> tuple[int, int, int]:
        """The elements of a score, and of a resample's `ScoreSpace`; the side of a ridge system."""

    @abstractmethod
    def ridge_costs(self, size: int) -> tuple[float, float, float] | None:
        """For one resample on a CPU, roughly; None if these data have no dense ridge regression.

        The cost of a sweep's products with X, that of the operator's `matrix` on `size` columns,
        and the side of that matrix.
        """


class ThresholdFits(ABC, Generic[Batch]):
    """The ddsPLS fits of all resamples along a path of thresholds, and of one more component."""

    _tile = 0  # the columns of X that may be copied at once

    def __init__(self, data: Dataset[Any], resamples: Resamples) -> None:
        self.data, self.resamples = data, resamples

    @abstractmethod
    def plan(self, path: Path) -> BatchPlan[Batch]:
        """The batches in which to work on the component after `path`."""

    @abstractmethod
    def statistics(self, batch: Batch, path: Path, thresholds: list[float], rough: bool) -> Tensor:
        """The `STATISTICS` (6, b, L) of a component after `path`, at ascending thresholds.

        `rough` allows an error in the scores. If there is one, its estimate is a seventh row.
        """

    @abstractmethod
    def models(self, batch: Batch, path: Path, ridge: float, fit: ComponentFit) -> ResampleModels:
        """The models at these thresholds, on at least the columns that the whole `fit` has."""

    def builds(self, path: Path) -> bool:
        """Whether the last threshold of `path` gives a component on the whole sample."""
        return self.resamples.agreed(self.data.builds(path))

    def limits(self, path: Path, with_floor: bool) -> list[float]:
        """The largest covariance of the whole sample after `path`, and its noise floor or 0."""
        return self.resamples.agreed(self.data.limits(path, with_floor, self._tile))

    def sweep(self, path: Path, thresholds: list[float], rough: bool) -> tuple[Array, Array]:
        """The `STATISTICS` (6, B, L) of all resamples, and their errors (B, L); 0 where exact."""
        if not thresholds:
            none = np.zeros((len(STATISTICS), len(self.resamples.counts), 0))
            return none, none[0]
        progress = self.resamples.progress
        progress.restart(f"Component {len(path) + 1}", len(self.resamples.own_counts))

        def work(batch: Batch, _: slice) -> Tensor:
            found = self.statistics(batch, path, thresholds, rough)
            progress.advance(found.shape[1])
            return found if len(found) > len(STATISTICS) else pad(found, (0, 0, 0, 0, 0, 1))

        found = self.resamples.collect(self.plan(path), work, axis=1)
        return found[:-1], found[-1]

    def summarize(self, path: Path, ridge: float) -> tuple[ComponentFit, ResampleSummary]:
        """The model of the whole sample at these thresholds, and the summary of the resamples'."""
        fit = self.data.fit(path, ridge)
        models = partial(self.models, path=path, ridge=ridge, fit=fit)
        # Without a ridge, the sweeps gave the scores already.
        sums = ResampleSums(
            fit, with_scores=ridge > 0, with_errors=bool(self.data.training.classes)
        )
        return fit, self.resamples.summarize(self.plan(path), lambda batch, _: models(batch), sums)

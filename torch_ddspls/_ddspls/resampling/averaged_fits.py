"""The stages of `criterion="predict"` on all splits: the whole sample first, and then its folds."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._numerics.leading import gram_eigh
from ..._numerics.moments import safe_rsqrt
from .accumulator import ResampleModels, ResampleSummary, ResampleSums
from .candidate_models import CandidateGrid, CandidateModels
from .directions import Components
from .interface import Dataset, ResampleBatch
from .logistic_path import LogisticPath
from .projection import Projection, ProjectionOptions
from .ridge_fits import LeadingColumns
from .scheduler import Array, BatchPlan, Resamples
from .scores import ScoreSpace

_POWER_STEPS = 4  # towards the principal components of many responses
_CONSTANT_IN = 5  # a column that is constant in one of so many folds is not used


@dataclass
class Splits:
    """A batch of splits, and the stages that it has reached. Each frees what it makes needless."""

    batch: ResampleBatch
    space: ScoreSpace | None = None
    candidates: CandidateModels | None = None
    average: Tensor | None = None
    projection: Projection | None = None
    logistic: dict[int, LogisticPath] = field(default_factory=dict)  # of the current round
    components: Components | None = None


def _start(data: Dataset[Any], counts: Tensor) -> Splits:
    return Splits(data.batch(counts, 0))


class AveragedFits:
    """Each split fits candidate models, averages them, and projects the average on few columns.

    Call `candidate_gains`, `average_gains` and `project` in this order. They fix the options of
    their stage, from which a batch that does not fit the memory is built again. The averages
    are kept, since they are small and cost the most.
    """

    def __init__(self, data: Dataset[Any], resamples: Resamples) -> None:
        data.prepare(resamples.counts, resamples.agreed(resamples.max_memory))
        self.data, self._resamples, self._build = data, resamples, partial(_start, data)
        self.whole = data.batch(data.whole, 0).scores(data.varies)
        self._cross = self.whole.with_x(self.whole.y)
        self._averages: dict[int, Tensor] = {}  # by the first split of a batch
        self._orders: Tensor | None = None  # (b, 1, p), in which the columns enter each split
        self._keeps_averages = self._plan_batches(0, 0)
        self.own = resamples.own  # this rank's share of values for all splits
        every = torch.arange(len(data.varies), device=data.like.device)
        is_constant = self.collect(
            lambda splits, _: splits.batch.x_ratio(every.expand(len(splits.batch.y_ratio), -1)) == 0
        )
        # No fold could check the coefficient of a column that varies only in its held-out rows.
        used = (is_constant[1:].mean(0) * _CONSTANT_IN < 1) & (is_constant[0] == 0)
        self._used, self.n_columns = every.new_tensor(used, dtype=torch.bool), int(used.sum())
        total = resamples.agreed(float((data.variances * self._used).sum()))
        self.mean_variance = total / max(1, self.n_columns)
        #: (B, q), the sum of squares of each response out of the bag
        self.totals = self.collect(self._totals)

    def _totals(self, splits: Splits, _: slice) -> Tensor:
        space = self.space(splits)
        return space.paired(space.y, space.y, held_out=True)[:, 0]

    def _plan_batches(self, work: int, results: int) -> bool:
        """Cut the batches for a stage that needs so many entries of `work` for each split.

        Returns whether the `results`, as entries for each split, are to be kept for all splits.
        """
        data, memory = self.data, self._resamples.max_memory
        (d, held, _), p, q = data.score_footprint(), len(data.varies), data.n_responses
        count = max(1, len(self._resamples.own_counts))
        each, room = held + (12 + 3 * q) * p + 4 * q * d + work, memory // data.like.element_size()
        keeps = count * results <= max(each, room - held - each)
        held += count * results * keeps
        if work and each + held > room:  # before the first stage, the need is not known
            raise ValueError(
                f'max_memory={memory} is too small: criterion="predict" needs at least '
                f"{(each + held) * data.like.element_size()} bytes for one fold of these data."
            )
        size = math.ceil(count / math.ceil(count / max(1, (room - held) // each)))
        self._plan = BatchPlan(size, count if size == count else 0, self._build)
        return keeps

    def plan_refit(self, work: int, results: int) -> bool:
        """`_plan_batches` for a last stage, which needs only the `leading` columns."""
        orders = self._resamples.map(self._plan, lambda *batch: self.projection(*batch).order)
        self._orders, self._averages = torch.cat(orders) if orders else None, {}
        return self._plan_batches(work, results)

    def collect(self, work: Callable[[Splits, slice], Tensor], stage: str = "") -> Array:
        """What `work` gives for all splits, on the host. A `stage` is shown as progress."""
        progress = self._resamples.progress
        if not stage:
            return self._resamples.collect(self._plan, work)
        progress.restart(stage, len(self._resamples.own_counts))

        def counted(splits: Splits, part: slice) -> Tensor:
            found = work(splits, part)
            progress.advance(len(found))
            return found

        return self._resamples.collect(self._plan, counted)

    def space(self, splits: Splits) -> ScoreSpace:
        """The scores of a batch."""
        splits.space = splits.space or splits.batch.scores(self._used)
        return splits.space

    def spectrum(self, count: int) -> Array:
        """The eigenvalues, ascending, of the covariances of at most `count` columns of X.

        The columns are spread evenly over the ranks of their covariances with Y.
        """
        space = self.whole
        strength = self._cross.square().sum(2).float()
        order = strength.masked_fill_(~self._used, -1).argsort(dim=2, descending=True, stable=True)
        x = space.columns(order[..., : self.n_columns : math.ceil(self.n_columns / count)])
        values = torch.linalg.eigvalsh(space.products(x, x)[0, 0].cpu())
        return np.asarray(self._resamples.agreed(values.double()))

    def largest_correlations(self) -> Array:
        """That of each response (q,) with any column of X, in the whole sample."""
        space = self.whole
        scale = safe_rsqrt(space.variances, space.variances > 0)
        largest = (self._cross * scale).abs_().amax(3)[0, 0]
        return np.asarray(self._resamples.agreed(largest.cpu().double()))

    def reduce_responses(self, count: int) -> tuple[Array, Array]:
        """Work on at most `count` combinations of Y: the responses, or their principal components.

        Returns the orthonormal combinations (r, q), and their covariances (r, r).
        """
        space, q = self.whole, self.data.n_responses
        if count < q:
            is_constant = ~self.totals.any(0)  # such a response would be no start
            step = max(1, int((~is_constant).sum()) // count)
            first = is_constant.argsort(kind="stable")[::step][:count]
            y = space.y[:, :, first.tolist()]
            for _ in range(_POWER_STEPS):
                basis = torch.linalg.qr(space.products(y, space.y).mT).Q.mT
                y = basis @ space.y
            basis = (gram_eigh(space.products(y, y))[1].mT.flip(2) @ basis)[0, 0]
        else:
            basis = torch.eye(q, dtype=space.y.dtype, device=space.y.device)
        y = basis @ space.y
        both = torch.cat([basis, space.products(y, y)[0, 0]], 1).cpu().numpy().astype(float)
        basis_, covariance = np.hsplit(self._resamples.agreed(both), [q])
        self._basis = basis.new_tensor(basis_)
        return basis_, covariance

    def _candidates(self, splits: Splits) -> CandidateModels:
        space = self.space(splits)
        return splits.candidates or CandidateModels(space, self._basis @ space.y, self._grid)

    def candidate_gains(self, grid: CandidateGrid) -> tuple[Array, Array]:
        """What each model takes off the out-of-bag errors (B, C, r), and those errors (B, 1, r)."""
        (d, _, side), p, r = self.data.score_footprint(), len(self.data.varies), len(self._basis)
        n_forward = len(grid.forward_penalties) * grid.forward_sizes[-1]
        sides = sum(min(size, side) for size in grid.screened_sizes)
        work = r * ((8 + 3 * grid.depth) * p + sides * len(grid.screened_penalties[0]) + 32 * d)
        work += 5 * n_forward * (d + r + 150) + side * (2 * min(d, 3 * side) + 6 * side)
        self._grid, self._averages = grid, {}
        self._keeps_averages = self._plan_batches(work, r * p)

        def gains(splits: Splits, _: slice) -> Tensor:
            splits.candidates = splits.average = None
            splits.candidates, y = self._candidates(splits), self._basis @ self.space(splits).y
            return torch.cat([splits.candidates.gains, self.space(splits).paired(y, y, True)], 1)

        both = self.collect(gains, "Candidate models")
        return both[:, :-1], both[:, -1:]

    def _average(self, splits: Splits, part: slice) -> Tensor:
        if part.start in self._averages:
            return self._averages[part.start]
        if splits.average is None:
            splits.average = self._candidates(splits).average(self._weights[part])
            splits.candidates = None
        if self._keeps_averages:
            self._averages[part.start] = splits.average
        return splits.average

    def average_gains(self, weights: Array) -> tuple[Array, Array]:
        """What the sums of the models with `weights` (B, C, r) take off the out-of-bag errors.

        Returns that of each response (B, q), and of each combination (B, r).
        """
        self._weights = self._resamples.own(self._basis.new_tensor(weights))

        def gains(splits: Splits, part: slice) -> Tensor:
            space, basis = self.space(splits), self._basis
            fitted = space.combine(self._average(splits, part))
            both = space.gains(space.y, basis.T @ fitted), space.gains(basis @ space.y, fitted)
            return torch.cat(both, 2)[:, 0]

        responses, combinations = np.hsplit(self.collect(gains), [self.data.n_responses])
        return responses, combinations

    def projection(self, splits: Splits, part: slice) -> Projection:
        """That of a batch, under the options of `project`."""
        if splits.projection is None:
            average, splits.average = self._mixing @ self._average(splits, part), None
            splits.projection = Projection(self.space(splits), average, self._kept, self._options)
        return splits.projection

    def leading(self, splits: Splits, part: slice) -> LeadingColumns:
        """The columns of a batch, in the order in which they enter its projections."""
        if splits.projection is None and self._orders is not None:
            return LeadingColumns(self.space(splits), self._orders[part])
        return self.projection(splits, part).leading

    def project(self, responses: Array, options: ProjectionOptions) -> Array:
        """The `Projection.nested_path` (B, 2, ·) of the models of the `responses` (q,) alone."""
        basis, self._options = self._basis.cpu(), options
        kept = torch.from_numpy(responses)
        rotation, mixing = torch.linalg.qr(basis[:, kept].T)
        own = basis.new_zeros(len(mixing), len(kept))
        own[:, kept] = rotation.T
        self._kept, self._mixing = own.to(self._basis), mixing.to(self._basis)
        return self.collect(lambda *batch: self.projection(*batch).nested_path(), "Projection")

    def path_at(self, sizes: list[int]) -> Array:
        """The same (B, 2, ·) at larger sizes."""

        def path(splits: Splits, part: slice) -> Tensor:
            return torch.cat(list(map(self.projection(splits, part).path_at, sizes)), 2)

        return self.collect(path)

    def of_whole(self, work: Callable[[Splits, slice], Tensor]) -> Tensor:
        """The first entry of what `work` gives for the first batch: that of the whole sample."""
        found = self._resamples.map(
            self._plan, lambda splits, part: None if part.start else work(splits, part)[0, 0].cpu()
        )
        first = self._resamples.agreed(found[0] if found else None)
        assert first is not None
        return first

    def order(self, count: int) -> Tensor:
        """The first columns (count,) to enter the model of the whole sample, on the CPU."""
        return self.of_whole(lambda *batch: self.projection(*batch).order[..., :count])

    def summarize(
        self, models: Callable[[Splits, slice], ResampleModels], sums: ResampleSums
    ) -> ResampleSummary:
        """Add the `models` of the folds to the `sums`. This is the last pass."""
        return self._resamples.summarize(self._plan, models, sums, len(self.totals) - 1)

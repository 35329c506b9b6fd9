"""Ridge PLS fits of all resamples, each on its own subset of columns, which shrinks in steps."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..._results.components import ComponentFit
from .accumulator import ResampleModels, ResampleSummary, ResampleSums
from .interface import Dataset, ResampleBatch
from .scheduler import Array, BatchPlan, Resamples
from .subspace import PLSSubspace

T = TypeVar("T")


@dataclass(frozen=True)
class Elimination:
    """Keep the `size` columns with the largest coefficients in the model of the step before."""

    size: int
    n_components: int
    ridge: float
    response_weights: list[float]  # on the coefficients of each response


@dataclass(frozen=True)
class _Fitted:
    """A batch of resamples, fitted on their columns of one step."""

    resamples: slice
    batch: ResampleBatch
    columns: Tensor  # (b, k), ascending
    subspace: PLSSubspace


class SubsetFits:
    """At step 0, every resample has all columns that vary. `eliminate` adds the next step.

    A step that fits into one batch is kept until the next, and a small one for good. Otherwise
    each use builds it again, so that memory grows only by a byte for each resample and column.
    """

    def __init__(self, data: Dataset[Any], resamples: Resamples, n_ridges: int) -> None:
        self._data, self._resamples, self._n_ridges = data, resamples, n_ridges
        varies, variance = resamples.agreed((data.varies.cpu(), float(data.variances.sum())))
        self.sizes = [int(varies.sum())]  # the number of columns at each step so far
        self.mean_variance = variance / max(1, self.sizes[0])
        #: Elements for each of: copies of the data, small steps, and the sums of the summary.
        self._spare = resamples.max_memory // data.like.element_size() // 12
        #: At how many steps each resample has each column, (B, p).
        self._n_steps = varies.to(data.like.device).byte().repeat(len(resamples.own_counts), 1)
        self._kept: dict[int, tuple[Tensor, PLSSubspace, int]] = {}  # with their elements
        self._batch = partial(data.batch, spare=self._spare)

    def _batch_size(self, size: int, depth: int) -> tuple[int, int]:
        """The resamples in a batch, and the elements that each holds once it is fitted."""
        q, room = self._data.n_responses, 9 * self._spare
        held, width = self._data.footprint(size, depth, self._spare)
        built = held + (depth + q) * width + 4 * size + (3 * depth + 2 * q) * depth
        each = built + (depth + 3 * q + 4) * width + 4 * min(q, width) ** 2
        each += 2 * size * (1 + (depth + q) * (width != size))  # the weights of columns
        each += 10 * (self._n_ridges * (depth + 1) + q) * depth
        if each > room:
            needed = (each * 3 // 2 + 12) * self._data.like.element_size()
            raise ValueError(
                f"max_memory={self._resamples.max_memory} is too small: pruning one resample of "
                f"these data needs about {needed} bytes. Raise it, or lower max_components."
            )
        count = max(1, len(self._n_steps))
        return math.ceil(count / math.ceil(count / (room // each))), built

    def _columns(self, step: int, resamples: slice) -> Tensor:
        return (self._n_steps[resamples] > step).nonzero()[:, 1].view(-1, self.sizes[step])

    def _release(self) -> None:
        """Forget the fits of all but the small steps."""
        while sum(kept[2] for kept in self._kept.values()) > self._spare:
            del self._kept[max(self._kept, key=lambda step: self._kept[step][2])]

    def _job(
        self, step: int, depth: int, work: Callable[[_Fitted], T]
    ) -> tuple[BatchPlan[ResampleBatch], Callable[[ResampleBatch, slice], T]]:
        """What the scheduler needs to do `work` on the fits of a step, with `depth` components."""
        size = count = len(self._n_steps)
        is_kept = step in self._kept and depth <= self._kept[step][1].built.shape[1]
        if not is_kept:
            self._release()
            size, elements = self._batch_size(self.sizes[step], depth)

        def run(batch: ResampleBatch, part: slice) -> T:
            if is_kept:
                columns, subspace, _ = self._kept[step]
                return work(_Fitted(part, batch, columns, subspace.first(depth)))
            columns = self._columns(step, part)
            subspace = batch.subspace(columns, depth)
            if size == count:
                self._kept[step] = columns, subspace, size * elements
            return work(_Fitted(part, batch, columns, subspace))

        return BatchPlan(size, count if size == count else 0, self._batch), run

    def q2(self, step: int, depth: int, ridges: Array) -> Array:
        """The out-of-bag Q² (B, A, depth) at each penalty (A,) and number of components."""
        penalties = self._data.like.new_tensor(ridges.tolist())
        return self._resamples.collect(*self._job(step, depth, lambda f: f.subspace.q2(penalties)))

    def gains(self, step: int, n_components: int, ridge: float) -> tuple[Array, Array]:
        """What a model takes off each response's out-of-bag error, and that error: (B, q) each."""

        def gains(fitted: _Fitted) -> Tensor:
            outside = fitted.subspace.outside
            return torch.stack([fitted.subspace.gains(ridge, outside)[:, 0, -1], outside.total], 1)

        both = self._resamples.collect(*self._job(step, n_components, gains))
        return both[:, 0], both[:, 1]

    def eliminate(self, rule: Elimination) -> None:
        """Add a step, to which each resample takes the columns that its own model ranks first."""
        step, weights = len(self.sizes) - 1, self._data.like.new_tensor(rule.response_weights)

        def eliminate(fitted: _Fitted) -> None:
            # Rounding must not order columns that are equal in the bag: the first one wins.
            importance = fitted.subspace.importance(rule.ridge, weights).float()
            order = importance.argsort(dim=1, descending=True, stable=True)
            kept = fitted.columns.gather(1, order[:, : rule.size])
            self._n_steps[fitted.resamples].scatter_(1, kept, step + 2)

        self._resamples.map(*self._job(step, rule.n_components, eliminate))
        self.sizes.append(rule.size)

    def p_value(self) -> float:
        """Of a test that X and Y are unrelated; 1 where there is no test."""
        return self._resamples.agreed(self._data.p_value(self._resamples.counts))

    def _select(self, rules: Sequence[Elimination]) -> Tensor:
        """The ascending columns (k,) that the whole sample keeps under these rules, on the CPU."""
        sample = Resamples(self._data.whole, self._resamples.max_memory)
        whole = SubsetFits(self._data, sample, self._n_ridges)
        for rule in rules:
            whole.eliminate(rule)
        return whole._columns(len(rules), slice(None))[0].cpu()

    def fit(self, rules: Sequence[Elimination], n_components: int, ridge: float) -> ComponentFit:
        """The whole sample's model on the columns that the `rules` leave; no component is empty."""
        self._release()
        columns = self._resamples.agreed(self._select(rules)).to(self._data.like.device)
        fit = self._data.fit((0.0,) * n_components, ridge, columns)
        built = self._resamples.agreed(int(fit.built.sum()))
        return fit if built == n_components else self._data.fit((0.0,) * built, ridge, columns)

    def summarize(
        self, step: int, ridge: float, responses: Sequence[bool], fit: ComponentFit
    ) -> tuple[ComponentFit, ResampleSummary]:
        """The `fit` on these `responses` alone, and the summary of the resamples' such models."""
        R, kept = len(fit.built), self._data.like.new_tensor(responses)

        def models(fitted: _Fitted) -> ResampleModels:
            subspace, batch, columns = fitted.subspace, fitted.batch, fitted.columns
            operator, splits = subspace.operator, (subspace.inside, subspace.outside)
            slopes = subspace.slopes(ridge) * (kept[:, None] * (R > 0))
            coef = slopes @ subspace.basis  # (b, q, d)
            totals = torch.stack([split.total for split in splits], 1).sum(2, keepdim=True)
            errors = torch.cat([totals, totals - subspace.gains(ridge, *splits) @ kept], 2)
            both = operator.expand(torch.cat([subspace.basis, coef], 1))
            U, row_errors = both[:, :R], operator.row_errors(coef)
            coef = both[:, -len(kept) :].mul_(batch.x_ratio(columns)[:, None])
            return ResampleModels(columns, U, slopes.mT, coef, row_errors, batch.left_out, errors)

        fit = self._data.with_responses(fit, kept)
        has_classes = bool(self._data.training.classes)
        sums = ResampleSums(fit, with_scores=True, with_errors=has_classes, spare=self._spare)
        return fit, self._resamples.summarize(*self._job(step, max(1, R), models), sums)

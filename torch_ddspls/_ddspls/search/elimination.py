"""The search: joins the resamples of all ranks, the rules and the fit on all rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..._report.values import counted
from ..._results.components import ComponentFit
from ..._runtime.collective import Collective
from ..._runtime.progress import Progress
from ..resampling.accumulator import ResampleSummary, ResampleSums, review
from ..resampling.interface import Source
from ..resampling.subset_fits import Chunk, SubsetFits
from . import elimination_rules as rules
from .elimination_rules import Array, EliminationOptions, EliminationResult, Step

#: Fits all rows at thresholds, with a penalty, on columns (k,).
Fitter = Callable[[tuple[float, ...], float, Tensor], ComponentFit]


@dataclass(frozen=True)
class Pruned:
    """The chosen model on all rows. The responses that it leaves out have no loadings."""

    columns: Tensor  # (k,), ascending
    ridge: float
    fit: ComponentFit
    review: ResampleSummary


class EliminationPath:
    """Pruning on resamples, given as in-bag counts (B, units) and shared over a team.

    Every rank gets all resamples' statistics, and so takes the same decisions.
    """

    _climbers_class = SubsetFits

    def __init__(
        self,
        source: Source,
        counts: Tensor,
        options: EliminationOptions,
        max_memory: int,
        collective: Collective,
        progress: Progress,
    ) -> None:
        self._source, self._options, self._max_memory = source, options, max_memory
        self._collective, self._progress, self._counts = collective, progress, counts
        self._varies = collective.broadcast(source.varies.cpu()).to(source.varies.device)
        n_columns = int(self._varies.sum())
        self._sizes = rules.step_sizes(n_columns, options)
        variance = collective.broadcast(float(source.variances.sum())) / max(1, n_columns)
        self._ridges = rules.ridge_grid(variance, options)
        self._resamples = self._climbers(collective.local_share(counts))
        self._response_weights: list[Tensor] = []  # of the responses, in the ranking on each rung

    def _climbers(self, counts: Tensor) -> SubsetFits:
        sizes, n_ridges = self._sizes, len(self._ridges)
        return self._climbers_class(
            self._source, counts, self._varies, sizes, n_ridges, self._max_memory
        )

    def _of_all(self, own: Callable[..., Tensor], *arguments: object) -> Array:
        """Statistics (b, ...) of this rank's resamples as those (B, ...) of all."""
        with self._collective.sync_errors():
            values = own(*arguments).cpu().numpy()
        return np.concatenate(self._collective.gather(values), dtype=np.float64)

    def _gains(self, index: int, step: Step) -> tuple[Array, Array]:
        """What a rung's model takes from each out-of-bag error, and that error: (B, q) each."""
        both = self._of_all(self._resamples.gains, index, step.n_components, step.resample_ridge)
        return both[:, 0], both[:, 1]

    def _steps(self) -> list[Step]:
        options, like = self._options, self._source.whole
        steps: list[Step] = []
        self._progress.restart("Pruning", len(self._sizes))
        for index, size in enumerate(self._sizes):
            depth = rules.depth_on(size, steps, self._source.n_rows, options)
            ridges = rules.ridges_on(depth, steps, self._ridges)
            q2 = self._of_all(self._resamples.q2, index, depth, like.new_tensor(ridges.tolist()))
            steps.append(step := rules.best_at_step(size, q2, ridges, options))
            if size > self._sizes[-1]:
                response_weight = [1.0]
                if self._source.n_responses > 1:
                    response_weight = rules.ranking_weights(
                        *self._gains(index, step), options
                    ).tolist()
                self._response_weights.append(like.new_tensor(response_weight))
                ridge = rules.ranking_ridge(step.resample_ridge, options)
                with self._collective.sync_errors():
                    self._resamples.eliminate(
                        index, step.n_components, ridge, self._response_weights[index]
                    )
            self._progress.advance()
        return steps

    def _p_value(self) -> float:
        with self._collective.sync_errors():
            value = self._source.p_value(self._counts)
        return self._collective.broadcast(value)

    def search(self) -> EliminationResult:
        """Take every resample down the ladder, and choose."""
        options, none = self._options, (False,) * self._source.n_responses
        n_rows = self._source.n_rows
        if not self._sizes:
            return EliminationResult((), None, none, 0.0, "No column of X varies.", n_rows)
        steps = self._steps()
        index = rules.choose_step(steps, n_rows, options)
        step = steps[index]
        gains, totals = self._gains(index, step)
        kept = rules.choose_responses(gains, totals, options)
        total = totals.sum(1)
        q2 = np.divide(gains @ kept, total, out=np.zeros_like(total), where=total > 0)
        if options.n_components is None and not rules.beats_chance(q2, self._p_value, options):
            reason = "No number of columns improves Q² by more than chance (min_effect)."
            return EliminationResult(tuple(steps), None, none, 0.0, reason, n_rows)
        columns, components = counted(step.size, "column"), counted(step.n_components, "component")
        reason = f"Pruning kept {columns}, with {components}."
        return EliminationResult(
            tuple(steps), index, tuple(kept.tolist()), float(q2.mean()), reason, n_rows
        )

    def _whole_columns(self, steps: tuple[Step, ...]) -> Tensor:
        """The columns that all rows keep after these rungs."""
        whole = self._climbers(self._source.whole)
        for index, step in enumerate(steps):
            ridge = rules.ranking_ridge(step.ridge, self._options)
            whole.eliminate(index, step.n_components, ridge, self._response_weights[index])
        return whole.columns(len(steps))[0].cpu()

    def finish(self, pruning: EliminationResult, fitter: Fitter) -> Pruned:
        """Take all rows down to the chosen rung, fit them, and let the resamples review the fit."""
        collective, index, like = self._collective, pruning.chosen, self._source.whole
        assert index is not None
        step, kept = pruning.steps[index], like.new_tensor(pruning.responses)
        with collective.sync_errors():
            self._resamples.release()
            columns = self._whole_columns(pruning.steps[:index]) if collective.rank == 0 else None
        columns = collective.broadcast(columns)
        assert columns is not None
        columns = columns.to(like.device)
        with collective.sync_errors():
            fit = fitter((0.0,) * step.n_components, step.ridge, columns)
        built = collective.broadcast(int(fit.built.sum()))
        with collective.sync_errors():
            if built < step.n_components:
                fit = fitter((0.0,) * built, step.ridge, columns)
            fit = replace(fit, y_loadings=fit.y_loadings * kept[:, None])
            sums = ResampleSums.zeros(fit)
            add = partial(
                _add, sums, fit, columns, step.resample_ridge, kept, self._resamples.spare
            )
            self._resamples.each(index, max(1, built), add)
        return Pruned(
            columns, step.ridge, fit, review(sums.over(collective), len(self._counts), fit, True)
        )


def _add(
    sums: ResampleSums,
    fit: ComponentFit,
    columns: Tensor,
    ridge: float,
    kept: Tensor,
    spare: int,
    chunk: Chunk,
) -> None:
    """Add a chunk's models and errors, with the components of `fit` and the responses `kept`."""
    span, (p, R), q = chunk.span, fit.x_weights.shape, len(kept)
    slopes = span.slopes(ridge) * (kept[:, None] * (R > 0))
    coef = slopes @ span.basis  # (b, q, d)
    if (squares := span.form.held_out_errors(coef)) is not None:
        sums.row_errors.add_(squares.sum(0))
        sums.row_counts.add_(chunk.batch.left_out.sum(0))
    if not R:
        return
    totals = torch.stack([span.inside.total, span.outside.total], 1).sum(2, keepdim=True)
    sums.add_errors(
        torch.cat([totals, totals - span.explained(ridge, span.inside, span.outside) @ kept], 2)
    )

    models = span.form.expand(torch.cat([span.basis, coef], 1))  # (b, R + q, k)
    models[:, R:] *= chunk.batch.x_ratio(chunk.columns)[:, None]
    step = max(1, spare // (2 * (R + q) * p))
    for own, model, C in zip(
        *(t.split(step) for t in (chunk.columns, models, slopes)), strict=True
    ):
        used, places = torch.cat([own.flatten(), columns]).unique(return_inverse=True)
        places = places[: own.numel()].view(len(own), 1, -1).expand_as(model)
        spread = model.new_zeros(len(own), R + q, len(used)).scatter_(2, places, model)
        sums.add_models(fit, used, spread[:, :R], C.mT, spread[:, R:])

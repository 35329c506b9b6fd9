"""The search of `criterion="predict"`: average many small models, and project on few columns."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ..._report.values import counted
from ..._results.components import ComponentFit
from ..q2 import explained_share
from ..resampling.accumulator import ResampleSummary
from ..resampling.averaged_fits import AveragedFits
from ..resampling.final_models import FinalModels
from ..resampling.interface import Dataset
from ..resampling.logistic_models import LogisticFit, LogisticModels
from ..resampling.projection import ProjectionOptions
from ..resampling.scheduler import Array, Resamples
from ..results import SelectionPath
from . import averaging_rules as rules
from .options import SearchOptions

_SIZES_AT_ONCE = 2


@dataclass(frozen=True)
class AveragingResult:
    """The model of the whole sample, with why it has its size, as a sentence."""

    fit: ComponentFit
    logistic: LogisticFit | None
    summary: ResampleSummary
    path: SelectionPath
    reason: str


@dataclass(frozen=True)
class _Average:
    """What the folds say of the average of the candidate models."""

    gains: Array  # (B, q), what it takes off each response's errors in each split
    penalty: float  # that of the projection
    n_responses: float  # the effective number
    depth: int  # of the `CandidateGrid`


def _average(fits: AveragedFits, data: Dataset[Any], n: float) -> _Average:
    """Average the candidates. Of many responses, only the needed principal components count."""
    q, eps = data.n_responses, torch.finfo(data.like.dtype).eps
    count = q if q <= 2 * rules.FIRST_COMBINATIONS else rules.FIRST_COMBINATIONS
    unshared = rules.unshared_variance(fits.spectrum(rules.SPECTRUM_COLUMNS), n)
    is_noisy = fits.n_columns > n and unshared > rules.NOISY * fits.mean_variance
    while True:
        grid = rules.candidate_grid(fits.n_columns, count, fits.mean_variance, is_noisy)
        covariance = fits.reduce_responses(count)[1]
        q_effective = rules.effective_responses(covariance)
        gains, totals = fits.candidate_gains(grid)
        weights = rules.model_weights(gains, totals, rules.prior(grid), n, q_effective, eps)
        by_response, by_combination = fits.average_gains(weights)
        if count >= q or not rules.needs_more_combinations(
            by_combination.sum(0), totals.sum((0, 1))
        ):
            shares = weights[0] @ covariance.diagonal() / np.trace(covariance)
            mean_penalty = float(np.exp(shares @ np.log(rules.penalties(grid))))
            penalty = rules.projection_penalty(mean_penalty, unshared, fits.mean_variance)
            return _Average(by_response, penalty, q_effective, grid.depth)
        count = min(q, 4 * count)


def _choose_size(
    fits: AveragedFits, nested: Array, allowed: float, fewest: int, most: int
) -> tuple[dict[int, Array], int]:
    """The distances and gains (B, 2) of the sizes tried, and the first that is close enough.

    `nested` (B, 2, k) has those of the sizes up to k. Larger sizes are tried only as needed.
    """
    tried = dict(enumerate(nested.transpose(2, 0, 1), 1))
    larger = [size for size in rules.path_sizes(most) if size > len(tried)]
    while True:
        for size, found in tried.items():
            if size == most or (size >= fewest and found[0, 0] <= allowed):
                return tried, size
        some, larger = larger[:_SIZES_AT_ONCE], larger[_SIZES_AT_ONCE:]
        tried |= zip(some, fits.path_at(some).transpose(2, 0, 1), strict=True)


def _choose_penalty(models: LogisticModels, count: int) -> None:
    """Lower the penalty until the held-out log loss has clearly passed its minimum.

    On spectra the loss can level off, and fall again once the small components count.
    """
    losses = [models.loss(0)]
    while len(losses) < count and losses[-1] < (1 + rules.TOLERANCE) * min(losses[:-1] or losses):
        losses.append(models.loss(len(losses)))
        if len(losses) > 3 and np.ptp(losses[-3:]) < (losses[0] - losses[-1]) / 1000:
            break  # the penalty no longer matters
    models.choose(int(np.nanargmin(losses)))


def _finish(
    fits: AveragedFits, options: SearchOptions, n: float, size: int, negligible: float
) -> tuple[ComponentFit, LogisticFit | None, ResampleSummary]:
    """The model on so many columns, its logits if it is a classifier, and the folds' summary."""
    if not options.classifies:
        models = FinalModels(fits, size, options.n_components)
        return (fit := models.fit(negligible)), None, models.summary(fit)
    problem = rules.logistic_problem(fits.data, n, fits.mean_variance or 1.0)
    depth = rules.pls_depth(fits.data.n_responses)
    models = LogisticModels(fits, size, options.n_components, problem, depth)
    _choose_penalty(models, len(problem.penalties) if size else 1)
    if models.is_too_wide:
        _choose_penalty(models, len(problem.penalties))
    logistic = models.logistic()
    logistic = logistic.calibrated(problem) if size else logistic
    return (fit := models.fit(0)), logistic, models.summary(fit)


def _selection_path(
    fits: AveragedFits, tried: dict[int, Array], size: int, q2: float
) -> SelectionPath:
    """The record of the round sizes among those `tried`, and of the chosen `size`."""
    like, rounded = fits.data.like, rules.path_sizes(fits.n_columns)
    shown = [each for each in tried if each == size or each in rounded]
    by_fold = fits.totals[1:].sum(1)
    gains = np.array([tried[each][1:, 1] for each in shown]).reshape(-1, len(by_fold))
    return SelectionPath(
        sizes=like.new_tensor(shown, dtype=torch.int64),
        q2=like.new_tensor(gains.sum(1) / (by_fold.sum() or 1)),
        q2_sd=like.new_tensor(explained_share(gains, by_fold).std(1, ddof=int(len(by_fold) > 1))),
        order=fits.order(shown[-1]).to(like.device, copy=True) if shown else like[:0].long(),
        chosen=shown.index(size) if size else None,
        average_q2=q2,
    )


def average_and_project(
    data: Dataset[Any], resamples: Resamples, options: SearchOptions
) -> AveragingResult:
    """The model for prediction. The first of the `resamples` is the whole sample."""
    fits, n = AveragedFits(data, resamples), resamples.agreed(rules.effective_rows(data))
    p, totals = fits.n_columns, fits.totals.sum(0)
    if not p or not totals.any():
        reason = f"No {'response' if p else 'column of X'} varies in every fold."
        path = _selection_path(fits, {}, 0, 0.0)
        return AveragingResult(*_finish(fits, options, n, 0, 0), path, reason)

    average, kept = _average(fits, data, n), totals > 0
    gains, by_fold = (
        average.gains.sum(0),
        explained_share(average.gains.sum(1), fits.totals.sum(1))[1:],
    )
    if not options.classifies:
        kept = rules.predictable(gains, totals, fits.largest_correlations(), n, p)
    gain, most = gains[kept].sum(), min(p, options.max_features or p)
    projection = ProjectionOptions(
        penalty=average.penalty,
        greedy_sizes=rules.growing_sizes(p, rules.PROJECTION_STEPS),
        depth=max(1, average.depth // 2),
        rank=None
        if options.classifies or (options.n_components or 0) >= most
        else options.n_components,
    )
    allowed = rules.allowed_distance(gain / totals[kept].sum(), kept.sum())
    allowed /= 2 if options.classifies else 1
    q2 = float(gains.sum() / totals.sum())
    is_empty = not options.n_components and not rules.has_signal(
        q2, by_fold, n * average.n_responses, lambda: resamples.agreed(data.p_value())
    )
    bounds = options.n_components or 1, 1 if is_empty else most
    tried, size = _choose_size(fits, fits.project(kept, projection), allowed, *bounds)

    reason = (
        f"With {counted(size, 'column')}, the model is close to the average of all models tried."
    )
    if is_empty:
        size, reason = 0, f"The averaged models' cross-validated Q² of {q2:.3f} could be chance."
    elif size == options.max_features and tried[size][0, 0] > allowed:
        reason = f"max_features={size} is reached."
    path = _selection_path(fits, tried, size, float(gain / totals.sum()))
    fit, logistic, summary = _finish(fits, options, n, size, allowed / 4)
    if size and (count := len(fit.built)) < (options.n_components or 0):
        reason += f" Beyond rounding, the selected columns give only {counted(count, 'score')}."
    return AveragingResult(fit, logistic, summary, path, reason)

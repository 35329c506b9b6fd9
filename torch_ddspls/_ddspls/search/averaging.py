"""The search of `criterion="predict"`: average many small models, and project on few columns."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ..._results.components import ComponentFit
from ..q2 import explained_share
from ..resampling.accumulator import ResampleSummary
from ..resampling.averaged_fits import AveragedFits
from ..resampling.interface import Dataset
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
    summary: ResampleSummary
    path: SelectionPath
    reason: str


@dataclass(frozen=True)
class _Average:
    """What the folds say of the average of the candidate models."""

    gains: Array  # (q,), what it takes off each response's errors in all folds
    penalty: float  # the geometric mean over the models, with their weights
    n_responses: float  # the effective number
    depth: int  # of the `CandidateGrid`


def _average(fits: AveragedFits, data: Dataset[Any], n: float) -> _Average:
    """Average the candidates. Many responses are cut to as many principal components as it needs."""
    q, eps = data.n_responses, torch.finfo(data.like.dtype).eps
    count = q if q <= 2 * rules.FIRST_COMBINATIONS else rules.FIRST_COMBINATIONS
    while True:
        grid = rules.candidate_grid(fits.n_columns, count, fits.mean_variance)
        covariance = fits.reduce_responses(count)[1]
        q_effective = rules.effective_responses(covariance)
        gains, totals = fits.candidate_gains(grid)
        weights = rules.model_weights(gains, totals, rules.prior(grid), n, q_effective, eps)
        by_response, by_combination = (each.sum(0) for each in fits.average_gains(weights))
        if count >= q or not rules.needs_more_combinations(by_combination, totals.sum((0, 1))):
            shares = weights[0] @ covariance.diagonal() / np.trace(covariance)
            return _Average(
                by_response, float(np.exp(shares @ np.log(rules.penalties(grid)))), q_effective, grid.depth
            )
        count = min(q, 4 * count)


def _choose_size(
    fits: AveragedFits, nested: Array, sizes: list[int], allowed: float, fewest: int, most: int
) -> tuple[dict[int, Array], int]:
    """The distances and gains (B, 2) of the sizes tried, and the first that is close enough.

    `nested` (B, 2, k) has those of the sizes up to k. The larger `sizes` are tried only as needed.
    """
    tried = dict(enumerate(nested.transpose(2, 0, 1), 1))
    larger = [size for size in sizes if len(tried) < size <= most]
    while True:
        for size, found in tried.items():
            if size == most or (size >= fewest and found[0, 0] <= allowed):
                return tried, size
        some, larger = larger[:_SIZES_AT_ONCE], larger[_SIZES_AT_ONCE:]
        tried |= zip(some, fits.path_at(some).transpose(2, 0, 1), strict=True)


def average_and_project(
    data: Dataset[Any], resamples: Resamples, options: SearchOptions
) -> AveragingResult:
    """The model for prediction. The first of the `resamples` is the whole sample."""
    fits, like = AveragedFits(data, resamples), data.like
    p, totals = fits.n_columns, fits.totals.sum(0)
    if not p or not totals.any():
        none = like.new_zeros(0)
        path = SelectionPath(none.long(), none, none, none.long(), None, 0.0)
        reason = f"No {'response' if p else 'column of X'} varies in every fold."
        return AveragingResult(*fits.finish(0, None, 0), path, reason)

    n = rules.effective_rows(data)
    average = _average(fits, data, n)
    kept = rules.predictable(average.gains, totals, fits.largest_correlations(), n, p)
    gain = average.gains[kept].sum()
    q2 = float(gain / totals.sum())
    penalty = rules.projection_penalty(average.penalty, fits.spectrum(rules.SPECTRUM), n, fits.mean_variance)
    greedy = rules.forward_steps(p)
    nested = fits.project(
        kept, ProjectionOptions(penalty, greedy, greedy[-1], max(1, average.depth // 2), options.n_components)
    )
    allowed = rules.allowed_distance(gain / totals[kept].sum(), kept.sum())
    allowed /= 2 if data.training.classes else 1
    most = min(p, options.max_features or p)
    sizes = sorted({*rules.path_sizes(p), most})
    is_empty = not options.n_components and not rules.has_signal(
        average.gains.sum() / totals.sum(), n, average.n_responses, data.p_value
    )
    tried, size = _choose_size(
        fits, nested, sizes, allowed, options.n_components or 1, 1 if is_empty else most
    )

    if is_empty:
        size, reason = (
            0,
            f"The cross-validated Q² of the averaged models, {q2:.3f}, could be chance.",
        )
    elif size == options.max_features and tried[size][0, 0] > allowed:
        reason = f"max_features={size} is reached."
    else:
        reason = (
            f"With {size:,} of the columns, the model is close to the average of all models tried."
        )
    shown = [each for each in tried if each == size or each in sizes]
    gains, by_fold = np.array([tried[each][1:, 1] for each in shown]), fits.totals[1:].sum(1)
    path = SelectionPath(
        sizes=like.new_tensor(shown, dtype=torch.int64),
        q2=like.new_tensor(gains.sum(1) / by_fold.sum()),
        q2_sd=like.new_tensor(explained_share(gains, by_fold).std(1, ddof=int(len(by_fold) > 1))),
        order=fits.order(shown[-1]).to(like.device, copy=True),
        chosen=shown.index(size) if size else None,
        average_q2=q2,
    )
    return AveragingResult(
        *fits.finish(size, options.n_components, rules.TRIM * allowed), path, reason
    )

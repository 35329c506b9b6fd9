"""The rules of `criterion="predict"`, on the host. See docs/predict.md for their reasons."""

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from ..q2 import explained_share
from ..resampling.candidate_models import CandidateGrid
from ..resampling.interface import Dataset
from ..resampling.logistic_path import LogisticProblem
from ..resampling.scheduler import Array
from .elimination_rules import LEVEL

N_FOLDS = 5
# Penalties are in mean variances of the columns.
SMALL_PENALTIES = (1e-5, 3e-4, 0.005)  # forward selection takes the first and the last
LARGE_PENALTIES = (0.04, 0.2, 1.0, 5.0)  # and the second of these
MOST_FORWARD, FEWEST_SCREENED = 100, 16  # numbers of columns
SINGLE_STEPS, PROJECTION_STEPS = 20, 50  # of forward selection, before it adds several at once
PLS_COMPONENTS = 60  # for a ridge regression that is too large to solve
FIRST_COMBINATIONS = 40  # of the responses, if they are more than twice as many
SPECTRUM_COLUMNS = 128  # from which to estimate the variance that columns do not share
NOISY = 0.1  # the share of its variance that a noisy column has to itself
SHARPNESS = 0.05  # of the weights in the average
TOLERANCE = 0.015  # of the explained or the unexplained variance, whichever is smaller
EVIDENCE = 7.0  # in n·Q²: what chance seldom gives


def growing_sizes(p: int, singles: int) -> list[int]:
    """The sizes that forward selection reaches: 1, 2, 3 and so on, and then each √2 times more."""
    most = min(p, MOST_FORWARD)
    sizes = list(range(1, min(singles, most) + 1))
    while sizes[-1] < most:
        sizes.append(round(sizes[-1] * 2**0.5) if sizes[-1] * 1.7 < most else most)
    return sizes


def path_sizes(most: int) -> list[int]:
    """The numbers of columns to report: each up to 20, then round ones, and `most`."""
    rounded = (step * 10**power for power in range(9) for step in (15, 20, 30, 50, 70, 100))
    return sorted(size for size in {*range(1, 21), *rounded, most} if size <= most)


def pls_depth(r: int, count: int = PLS_COMPONENTS) -> int:
    """The blocks of r PLS components that give about `count` of them."""
    return min(count // 2, max(2, math.ceil(count / r)))


def unshared_variance(spectrum: Array, n: float) -> float:
    """What a column does not share with the others, from the lower half of their eigenvalues."""
    leading = max(1, int(min(n, len(spectrum)) / 2))
    return float(2 * spectrum[:-leading].clip(min=0).sum() / len(spectrum))


def candidate_grid(p: int, r: int, mean_variance: float, is_noisy: bool) -> CandidateGrid:
    """The models to average, on p columns and for r responses.

    Where the columns outnumber the rows and each `is_noisy`, few PLS components suffice, and
    the small penalties all give the same models.
    """
    halves = {round(p / 2**power) for power in range(p.bit_length())}
    screened = sorted(size for size in halves if size >= min(p, FEWEST_SCREENED))
    small = SMALL_PENALTIES[1:2] if is_noisy else SMALL_PENALTIES
    factors = (np.sqrt(screened) / 3).clip(min=1)
    penalties = np.c_[np.outer(factors, small + LARGE_PENALTIES), np.ones_like(factors)]
    return CandidateGrid(
        forward_sizes=growing_sizes(p, SINGLE_STEPS),
        forward_penalties=[
            penalty * mean_variance for penalty in (*small[::2], LARGE_PENALTIES[1])
        ],
        screened_sizes=screened,
        screened_penalties=(penalties * mean_variance).tolist(),
        depth=pls_depth(r, PLS_COMPONENTS // (3 if is_noisy else 1)),
    )


def penalties(grid: CandidateGrid) -> Array:
    """That of each model (C,)."""
    forward = grid.forward_penalties * len(grid.forward_sizes)
    return np.concatenate([forward, *grid.screened_penalties])


def prior(grid: CandidateGrid) -> Array:
    """The weight (C,) of each model before its errors are known: even in the log of the size.

    At each size, forward selection and screening weigh the same, and soft thresholding half that.
    """
    widths = np.diff(np.log([0.7, *grid.forward_sizes])).clip(max=math.log(2) / 2)
    n_forward, n_screened = len(grid.forward_penalties), len(grid.screened_penalties[0]) - 1
    forward, screened = (
        np.repeat(widths / n_forward, n_forward),
        [1 / n_screened] * n_screened + [0.5],
    )
    return np.concatenate([forward, np.tile(screened, len(grid.screened_sizes)) * math.log(2)])


def effective_rows(data: Dataset[Any]) -> float:
    """How many independent rows of equal weight would tell as much about the mean of Y."""
    weights, Y = data.error_weights.cpu().double(), data.error_y.cpu().double()
    Y, groups = Y[weights > 0], data.error_groups
    groups = None if groups is None else groups.cpu()[weights > 0].unique(return_inverse=True)[1]
    weights = weights[weights > 0]
    Y = Y - weights @ Y / weights.sum()
    Y = Y / Y.abs().amax(0).clamp_min(1e-300)
    terms = weights[:, None] * Y
    sums = terms if groups is None else torch.zeros_like(terms).index_add_(0, groups, terms)
    spread = (terms * Y).sum(0)
    design = explained_share(sums.square().sum(0), spread)[spread > 0].mean()
    rows = float(weights.sum() / design) if design > 0 else math.inf
    return max(1.0, min(rows, float(weights.sum()))) * data.n_rows / len(weights)


def effective_responses(covariance: Array) -> float:
    """How many independent responses of equal variance would have as steady a total error."""
    return float(np.trace(covariance) ** 2 / np.square(covariance).sum())


def model_weights(
    gains: Array, totals: Array, prior: Array, n: float, q: float, eps: float
) -> Array:
    """The weights (B, C, r) of the models in each split's average, for each response.

    `gains` (B, C, r) and `totals` (B, 1, r) are out of the bag, and 0 for the whole sample. A fold
    weighs the models by the other folds' errors, so that its own errors stay honest. Half of the
    evidence is a response's own error, and half is that of all responses.
    """
    is_valid = np.isfinite(gains.sum((0, 2)))[:, None]
    errors = totals - np.where(is_valid, gains, 0)
    errors = errors.sum(0) - errors * (len(errors) > 2)
    errors = np.maximum(errors, 16 * eps * totals.sum(0) + np.finfo(float).tiny)
    loss = math.sqrt(q) * np.log(errors.sum(2, keepdims=True)) + np.log(errors)
    scores = np.where(is_valid, np.log(prior)[:, None] - SHARPNESS * n * loss, -np.inf)
    weights = np.exp(scores - scores.max(1, keepdims=True))
    weights[weights < eps] = 0  # subnormal numbers are slow
    return weights / weights.sum(1, keepdims=True)  # type: ignore[no-any-return]


def needs_more_combinations(gains: Array, totals: Array) -> bool:
    """Whether the last quarter of the principal components of Y is still predictable."""
    last = slice(-len(gains) // 4, None)
    return bool(gains[last].sum() > TOLERANCE * max(gains.sum(), totals[last].sum()))


def has_signal(q2: float, n: float, q: float, p_value: Callable[[], float]) -> bool:
    """Whether the average predicts better than chance would let it.

    A positive Q² that could be chance counts if a test finds that X and Y are related.
    """
    return q2 > 0 and (-n * q * math.log1p(-min(q2, 1 - 1e-12)) > EVIDENCE or p_value() <= LEVEL)


def predictable(
    gains: Array, totals: Array, correlations: Array, n: float, p: int
) -> NDArray[np.bool_]:
    """Which responses (q,) to keep: all but those that show no signal where others clearly do.

    One extreme row can spoil a response's Q². So a response also stays if the largest of its
    `correlations` with the p columns is significant, after Bonferroni's correction.
    """
    q2, overall = explained_share(gains, totals), gains.sum() / totals.sum()
    is_kept: NDArray[np.bool_] = (n * q2 >= EVIDENCE) | (n * (overall - q2) <= 2 * EVIDENCE)
    critical = NormalDist().inv_cdf(LEVEL / (2 * p)) ** 2 / max(1, n - 1.5)
    is_kept |= correlations**2 > -math.expm1(-critical)
    return is_kept & (totals > 0)


def projection_penalty(mean_penalty: float, unshared: float, variance: float) -> float:
    """The models' mean penalty, between four times a column's unshared variance and its `variance`.

    New rows vary in the directions in which the training rows do not. The penalty stands for that.
    """
    return float(min(max(mean_penalty, 4 * unshared), variance))


def logistic_problem(data: Dataset[Any], n: float, variance: float) -> LogisticProblem:
    """The labels, as if one more row had random ones. That keeps all logits finite."""
    Y, multilabel = data.error_y, data.training.classes is None
    targets = Y.lerp(torch.full_like(Y, 1 / (2 if multilabel else Y.shape[1])), 1 / (n + 1))
    penalties = (variance * 10 ** np.arange(1, -8, -0.5)).tolist()
    return LogisticProblem(targets, data.error_weights, multilabel, penalties)


def allowed_distance(q2: float, variance: float) -> float:
    """How far the model may be from the average, given its Q² and the variance of Y."""
    return TOLERANCE * max(min(q2, 1 - q2), 0.01) * variance

"""What `criterion="prune"` tries and chooses, from the resamples' Q². Plain NumPy on the host."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..resampling.scheduler import Array
from .options import SearchOptions

RESAMPLES, DEFAULT_RESAMPLES = 20, 50
FEWER_RESAMPLES_FROM, FEWER_RESAMPLES = 13, 10  # a Q² over so many responses is steadier
KEEP = 0.6  # the share of its columns that a step hands on
WIDE, KEEP_WIDE, WIDE_DEPTH = 10_000, 0.1, 8  # more columns than this go faster and less deep
RIDGES = np.array([0, *np.logspace(-5, 1.5, 14)])  # in mean variances of the columns
DEEP, NEAR = 12, 2  # with more components, try only so many penalties either side of the last
WHOLE_RIDGE = 0.42  # all rows need less of a penalty than a resample, which is worth half of them
RANKING_RIDGE = 3.0  # a larger penalty than predicts best gives a steadier order of columns
LEFT_OUT_WEIGHT = 0.4  # in that order, the weight of a response that is left out
DEPTH_MARGIN = 0.0003  # further components must take this share off the error
COLUMN_COST = 0.15  # of all columns, in Q², times the root of `_q2_scale`
USUAL_COLUMNS, DISTANCE_COST = 3, 12.0  # columns for each row; the cost of a size far from that
CLEAR = 3.5  # times `min_effect`, in sds over resamples: the best of so many models is lucky
LEVEL, TEST_WORTH = 0.05, 1.4  # a test that X and Y are related stands in for so many of those sds
BEHIND = 0.5  # the share of the model's Q² that a response must be able to reach
SMALLER_MARGIN = 0.02  # of `_q2_scale`: how far a published model may lag if it is no larger
LARGER_LEAD = 0.5  # in sds over resamples: how far it must lead otherwise


@dataclass(frozen=True)
class Step:
    """The best model on one number of columns."""

    size: int
    q2: float  # the mean over resamples
    q2_sd: float
    n_components: int
    resample_ridge: float
    ridge: float  # for all rows


def resamples_to_use(n_bootstrap: int, n_responses: int) -> int:
    """How many of the drawn resamples to work on: all, if the user has asked for more."""
    enough = FEWER_RESAMPLES if n_responses >= FEWER_RESAMPLES_FROM else RESAMPLES
    return n_bootstrap if n_bootstrap > DEFAULT_RESAMPLES else min(n_bootstrap, enough)


def step_sizes(n_columns: int, options: SearchOptions) -> list[int]:
    """The numbers of columns, descending. One of them is `max_features`."""
    sizes = [n_columns] if n_columns else []
    cap = options.max_features or n_columns
    fewest = min(options.n_components or 1, cap)
    while sizes and (size := sizes[-1]) > fewest:
        below = min(size - 1, round(max(min(size, WIDE) * KEEP, size * KEEP_WIDE)))
        sizes.append(cap if size > cap > below * KEEP**0.5 else max(below, fewest))
    return sizes


def ridge_grid(variance: float, options: SearchOptions) -> Array:
    """The penalties to try on columns of this mean variance."""
    return RIDGES * variance if options.ridge is None else np.array([float(options.ridge)])


def depth_on(size: int, earlier: list[Step], n_rows: int, options: SearchOptions) -> int:
    """How many components to build at a step: some more than were best at the one before."""
    wanted = options.max_components
    if earlier:
        wanted = min(wanted, earlier[-1].n_components + max(3, earlier[-1].n_components // 2))
    elif size > WIDE:
        wanted = min(wanted, WIDE_DEPTH)
    return max(1, min(options.n_components or wanted, size, n_rows - 1))


def ridges_on(depth: int, earlier: list[Step], grid: Array) -> Array:
    """The penalties to try at a step. Each costs the cube of the depth."""
    if depth <= DEEP or not earlier or not earlier[-1].resample_ridge:
        return grid
    last = int(np.searchsorted(grid, earlier[-1].resample_ridge))
    return grid[max(0, last - NEAR) : last + NEAR + 1]


def _q2_scale(q2: float) -> float:
    """The scale of differences in Q²: the lesser of what a model explains and what it leaves."""
    return max(1e-9, min(q2, 1 - q2))


def _first_within(values: Array, margin: float) -> int:
    return int(np.argmax(values >= values.max() - margin))


def best_at_step(size: int, q2: Array, ridges: Array, options: SearchOptions) -> Step:
    """Choose from the Q² (B, A, R) of each resample, penalty and number of components."""
    mean = q2.mean(0)
    best = mean.max(0)
    r = len(best) - 1
    if options.n_components is None:
        r = _first_within(best, DEPTH_MARGIN * (1 - best.max()) + 1e-10)
    a = _first_within(mean[:, r], 1e-10)
    whole = ridges[a]
    if options.ridge is None:
        whole *= WHOLE_RIDGE
        if 0 < a < len(ridges) - 1 and ridges[a - 1]:  # the top of a parabola in log(ridge)
            left, right = np.maximum(mean[a, r] - mean[[a - 1, a + 1], r], 1e-10)
            whole *= (ridges[a + 1] / ridges[a]) ** ((left - right) / (left + right) / 2)
    sd = q2[:, a, r].std(ddof=min(1, len(q2) - 1))
    return Step(size, float(mean[a, r]), float(sd), r + 1, float(ridges[a]), float(whole))


def ranking_ridge(ridge: float, options: SearchOptions) -> float:
    """The penalty at which to rank the columns of a model that predicts best at `ridge`."""
    return ridge * RANKING_RIDGE if options.ridge is None else ridge


def _size_penalty(sizes: Array, steps: Sequence[Step], n_rows: int) -> Array:
    """The penalty, in Q², on models with these numbers of columns.

    Each column has a cost. And as the top of a curve from few rows is mostly chance, a size far
    from the usual one must be better by more, up to one standard deviation over resamples.
    """
    best, n_columns = steps[_first_within(_smooth(steps), 1e-10)], steps[0].size
    distance = np.log(sizes / min(n_columns, USUAL_COLUMNS * n_rows))
    distance_penalty = best.q2_sd * np.minimum(DISTANCE_COST / n_rows * distance**2, 1)
    return np.asarray(
        COLUMN_COST * _q2_scale(best.q2) ** 0.5 * sizes / n_columns + distance_penalty
    )


def _smooth(steps: Sequence[Step]) -> Array:
    """Q², averaged with that of the neighbours as far as its sd allows: a large drop is real."""
    q2, sd = np.array([(step.q2, step.q2_sd) for step in steps]).T
    mean = np.convolve(np.pad(q2, 1, "edge"), [0.25, 0.5, 0.25], "valid")
    return np.asarray(mean.clip(q2 - sd, q2 + sd))


def choose_step(steps: Sequence[Step], n_rows: int, options: SearchOptions) -> int:
    """The step with the best smoothed Q² less its penalty; of equal ones, the smallest."""
    sizes = np.array([step.size for step in steps], float)
    values = _smooth(steps) - _size_penalty(sizes, steps, n_rows)
    values[sizes > (options.max_features or np.inf)] = -np.inf
    return len(steps) - 1 - _first_within(values[::-1], 1e-10)


def _exceeds(values: Array, effect: float) -> NDArray[np.bool_]:
    """Whether the means over resamples of (B, ...) are above so many standard deviations."""
    sd = values.std(0, ddof=min(1, len(values) - 1))
    return np.asarray(values.mean(0) > np.maximum(effect * sd, 1e-10))


def choose_responses(gains: Array, totals: Array, options: SearchOptions) -> NDArray[np.bool_]:
    """Which responses to predict, at least one, by what is gained on their errors (B, q).

    A resample understates what all rows can predict, so a Q² near 0 alone is no reason to give
    one up. It is left out if it is within chance, and clearly behind the model as a whole.
    """
    unit = np.maximum(totals.mean(0), 1e-300)
    own, sd = gains.mean(0) / unit, gains.std(0, ddof=min(1, len(gains) - 1)) / unit
    kept: NDArray[np.bool_] = own + sd > max(BEHIND * gains.mean(0).sum() / unit.sum(), 1e-10)
    kept |= _exceeds(gains, CLEAR * options.min_effect)
    kept[np.where(totals.any(0), own, -np.inf).argmax()] = True
    return kept


def ranking_weights(gains: Array, totals: Array, options: SearchOptions) -> Array:
    """Each response's weight (q,) in ranking the columns.

    Noise would select columns by chance correlations. But it keeps some weight, since a response
    may become predictable only among fewer columns.
    """
    return np.where(choose_responses(gains, totals, options), 1.0, LEFT_OUT_WEIGHT)


def beats_chance(q2: Array, p_value: Callable[[], float], options: SearchOptions) -> bool:
    """Whether a model with the Q² (B,) is more than noise."""
    effect = CLEAR * options.min_effect
    return bool(_exceeds(q2, effect) or (_exceeds(q2, effect - TEST_WORTH) and p_value() <= LEVEL))


@dataclass(frozen=True)
class EliminationResult:
    """What the resamples chose. `chosen` is None where no model beats the mean."""

    steps: tuple[Step, ...]
    chosen: int | None
    responses: tuple[bool, ...]  # those that are not predicted by their mean
    q2: float  # of the chosen step, with only these responses
    reason: str
    n_rows: int


def prefers_published(
    pruning: EliminationResult, q2: float, size: int, max_features: int | None
) -> bool:
    """Whether to return the published search's model, with this Q² and number of columns."""
    if max_features is not None and size > max_features:
        return False
    if pruning.chosen is None or not size:
        return pruning.chosen is None
    own = pruning.steps[pruning.chosen]
    penalties = _size_penalty(np.array([size, own.size], float), pruning.steps, pruning.n_rows)
    margin = (
        SMALLER_MARGIN * _q2_scale(pruning.q2) if size <= own.size else -LARGER_LEAD * own.q2_sd
    )
    return bool(q2 - penalties[0] + margin >= pruning.q2 - penalties[1] - 1e-10)

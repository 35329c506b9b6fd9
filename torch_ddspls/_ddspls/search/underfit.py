"""A cheap look at whether the published search has underfitted: a dense ridge regression."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..q2 import explained_share
from ..resampling.interface import Dataset
from ..resampling.scheduler import Array

UNDERFIT = 0.8  # of the fit's out-of-bag error
_SHARE = 0.1  # of the search's work
_RIDGES = (0.003, 0.06, 1.0)  # in mean variances of the columns
_MOST_RESAMPLES, _FEWEST_ROWS, _FEWEST_COLUMNS = 10, 40, 32
_CHANCE = 1.4  # standard deviations over resamples


def _affordable(data: Dataset[Any], counts: Tensor, n_sweeps: int, size: int) -> int:
    """The resamples on `size` columns that a share of the search pays for, by rough CPU times."""
    if (costs := data.ridge_costs(size)) is None:
        return 0
    (B, n), p, q, (sweep, building, d) = counts.shape, len(data.varies), data.n_responses, costs
    search = 4e6 + n_sweeps * (1.2e6 + B * (2.5e4 + 0.7 * sweep + 6 * q * p + 60 * min(p, q) ** 2))
    each = building + len(_RIDGES) * d * (d * (8 + d / 30 + q / 4) + q * n / 8)
    return int((_SHARE * search - 4e5) // each)


def _plan(
    data: Dataset[Any], counts: Tensor, n_sweeps: int, spare: int
) -> tuple[Tensor, Tensor] | None:
    """The first resamples, and the columns: all, or evenly spaced ones if all cost too much."""
    (columns,) = data.varies.nonzero(as_tuple=True)
    (B, n), q = counts.shape, data.n_responses
    left_out = (counts[:_MOST_RESAMPLES] == 0).sum(1).cumsum(0) * data.n_rows
    fewest = 1 + int((left_out < _FEWEST_ROWS * n).sum())
    while k := len(columns):
        held, width = data.footprint(k, 0, spare)
        each = held + 3 * len(_RIDGES) * (min(width, k) * (min(width, k) + q) + q * n)
        count = min(_affordable(data, counts, n_sweeps, k), 3 * spare // each, _MOST_RESAMPLES, B)
        if count >= fewest:
            return counts[:count], columns.expand(count, k)
        columns = columns[::2] if k >= 2 * _FEWEST_COLUMNS else columns[:0]
    return None


def dense_errors(
    data: Dataset[Any], counts: Tensor, q2: Array, n_sweeps: int, max_memory: int
) -> tuple[float, float] | None:
    """The out-of-bag errors, 1 − Q², of ridge and of a fit, if that of ridge is far lower.

    The fit took `n_sweeps` sweeps over thresholds, and has the Q² (B,) on the resamples with these
    `counts`. Only the first are used: as many as the work allows, and the memory.
    """
    like = data.like
    spare = max_memory // like.element_size() // 4
    if (plan := _plan(data, counts, n_sweeps, spare)) is None:
        return None
    counts, columns = plan
    operator = data.batch(counts, spare).operator(columns, 0)
    systems = operator.matrix()[:, None].repeat(1, len(_RIDGES), 1, 1)  # (b, A, d, d)
    systems.diagonal(0, 2, 3).add_(
        like.new_tensor(_RIDGES)[:, None] * data.variances[columns[0]].mean()
    )
    factor, failed = torch.linalg.cholesky_ex(systems)
    solution = torch.cholesky_solve(operator.cross.mT[:, None], factor).mT
    dense_q2 = explained_share(*operator.held_out_gains(solution))
    tried = dense_q2.masked_fill_(failed > 0, 0).cpu().numpy()
    dense, own = tried[:, tried.sum(0).argmax()], q2[: len(counts)]

    gain = dense - own
    errors = 1 - float(dense.mean()), 1 - float(own.mean())
    is_steady = gain.mean() > _CHANCE * np.std(gain, ddof=min(1, len(gain) - 1))
    matters = gain.mean() > 0.01  # two fits that are all but perfect are alike
    return errors if errors[0] < UNDERFIT * errors[1] and is_steady and matters else None

"""A cheap look at whether the published search has underfitted: ridge on all the columns."""

import numpy as np
import torch
from torch import Tensor

from .rules import Array
from .source import Source

UNDERFIT = 0.8  # of the fit's out-of-bag error
_SHARE = 0.1  # of the search's work
_RIDGES = (0.003, 0.06, 1.0)  # in mean variances of the columns
_MOST_RESAMPLES, _FEWEST_ROWS = 10, 40
_CHANCE = 1.4  # standard deviations over resamples


def _affordable(source: Source, counts: Tensor, n_sweeps: int) -> int:
    """How many resamples a share of the search pays for, by rough nanoseconds on a CPU."""
    (B, n), p, q = counts.shape, len(source.varies), source.n_responses
    if n < source.n_rows:  # buckets
        sweep, d, building = 2 * p * p, p, p * p * (n / 2 + p / 16)
    else:
        sweep, d = 0.4 * n * p, p if p <= n else 0.7 * n
        building = n * p * (2 + min(n, p) / 16)
    search = n_sweeps * (1.5e6 + B * (3e4 + sweep + 10 * q * p + 150 * min(p, q) ** 2))
    each = building + len(_RIDGES) * d * (d * (8 + d / 30 + q / 4) + q * n / 8)
    return int((_SHARE * search - 4e5) // each)


def dense_errors(
    source: Source, counts: Tensor, q2: Array, n_sweeps: int, max_memory: int
) -> tuple[float, float] | None:
    """The out-of-bag errors, 1 − Q², of ridge and of a fit, if that of ridge is far lower.

    The fit took `n_sweeps` sweeps over thresholds, and has the Q² (B,) on the resamples with these
    `counts`. Only the first are used: as many as the work allows, and the memory.
    """
    like, q = source.whole, source.n_responses
    (columns,) = source.varies.nonzero(as_tuple=True)
    spare, k = max_memory // like.element_size() // 4, len(columns)
    held, width = source.footprint(k, 0, spare)
    each = held + 3 * len(_RIDGES) * (min(width, k) * (min(width, k) + q) + q * counts.shape[1])
    count = min(_affordable(source, counts, n_sweeps), 3 * spare // each, _MOST_RESAMPLES)
    counts = counts[: max(0, count)]
    rows = int((counts == 0).sum()) * source.n_rows / counts.shape[1]
    if not k or rows < _FEWEST_ROWS:
        return None

    form = source.bags(counts, spare).on(columns.expand(len(counts), k), 0)
    systems = form.system()[:, None].repeat(1, len(_RIDGES), 1, 1)  # (b, A, d, d)
    systems.diagonal(0, 2, 3).add_(like.new_tensor(_RIDGES)[:, None] * (source.variances.sum() / k))
    factor, failed = torch.linalg.cholesky_ex(systems)
    solution = torch.cholesky_solve(form.cross.mT[:, None], factor).mT
    tried = form.held_out_q2(solution).masked_fill_(failed > 0, 0).cpu().numpy()
    dense, own = tried[:, tried.sum(0).argmax()], q2[: len(counts)]

    gain = dense - own
    errors = 1 - float(dense.mean()), 1 - float(own.mean())
    is_steady = gain.mean() > _CHANCE * np.std(gain, ddof=min(1, len(gain) - 1))
    matters = gain.mean() > 0.01  # two fits that are all but perfect are alike
    return errors if errors[0] < UNDERFIT * errors[1] and is_steady and matters else None

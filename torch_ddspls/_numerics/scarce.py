"""The training values of columns that are mostly missing. See docs/missing.md.

The fill of such a column is a smooth function of the other columns, and varies far less than its
real values do. A fit would take it for a precise predictor, and fail on rows that have the column.
"""

import torch
from torch import Tensor

from .low_rank import LowRank
from .moments import safe_divide

# A column is examined below this share of observed cells, or the second if it has few values.
_SCARCE, _SCARCE_IF_FEW = 0.4001, 0.5001
_LEAST_VARIANCE = 0.5  # of a filled column that is kept, as a share of that of its observed values
_LEAST_ROWS = 10  # for a fill that is kept, and two more for each factor
_NOISE_ROWS = 200  # divided by m − 3, for a column with m values
_SEED = 0x5CA2CE17  # not a common one, whose numbers could be those of simulated data


def training_fill(model: LowRank, X: Tensor, means: Tensor, weights: Tensor) -> Tensor:
    """X (n, p) as a fit sees it. `means` (n, p) is X filled with its means under `weights` (n,).

    Where the model's fill would mislead, the holes get the mean, and noise that shrinks the
    column's coefficient. A scarce column with at most three values becomes constant.
    """
    filled, (rows,) = model.fill(X), weights.nonzero().T
    shares = weights / weights.sum()
    seen = shares @ (~X.isnan()).to(X.dtype)
    limit = torch.where(seen / shares.square().sum() < _LEAST_ROWS + 0.5, _SCARCE_IF_FEW, _SCARCE)
    (columns,) = (seen < limit).nonzero().T
    if not len(columns):
        return filled
    cells, w, seen = (rows[:, None], columns), shares[rows], seen[columns]
    absent, scale = X[cells].isnan(), model.scale[columns]
    count = (w[:, None] * ~absent / seen).square().sum(0).reciprocal()  # the effective m
    values = safe_divide(filled[cells] - model.mean[columns], scale)
    variance = w @ (values - w @ values).square()
    is_kept = (variance > _LEAST_VARIANCE) & (
        count > _LEAST_ROWS + 2 * model.loadings.shape[1] - 0.5
    )
    # The noise has the sum of squares of this many more observed rows.
    extra = _NOISE_ROWS / (count - 3).clamp_min(1)
    sd = scale * (extra / count * seen / (1 - seen)).sqrt()
    generator = torch.Generator().manual_seed(_SEED)
    noise = torch.randn(absent.shape, generator=generator, device="cpu", dtype=torch.float32)
    shrunk = means[cells] + noise.to(X) * sd * absent
    shrunk = torch.where(count > 3.5, shrunk, model.mean[columns])
    return filled.index_put(cells, torch.where(is_kept, filled[cells], shrunk))

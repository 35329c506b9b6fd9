"""R² and Q², from what a model takes off the squared errors of the in-bag mean."""

from typing import TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .._numerics.moments import safe_divide

Errors = TypeVar("Errors", Tensor, NDArray[np.float64])
#: The first axis of `statistics_of_gains`. `q2_gain` is what the component adds to Q².
STATISTICS = ("r2", "r2_component", "q2", "q2_component", "q2_gain", "built")


def explained_share(gain: Errors, total: Errors) -> Errors:
    """The share of the squared errors `total` that a model removes: R² in the bag, Q² out of it.

    `gain` is the fall in those errors. Where there are no errors to remove, the share is 0.
    """
    if isinstance(total, Tensor):
        return safe_divide(gain, total)
    return gain / np.where(total > 0, total, np.inf)


def statistics_of_gains(gain: Tensor, total: Tensor, remaining: Tensor, *rows: Tensor) -> Tensor:
    """The `STATISTICS` (6, b, L), from what a component takes off the squared errors (b, 2, L).

    The second axis is in the bag, then out of it. `total` and `remaining` (b, 2, 1) are the errors
    of the mean and of the earlier components. `rows` (b, L) are "built" and any others.
    """
    gain, rows = gain.to(total.dtype), tuple(row.to(total.dtype) for row in rows)
    r2_gain, q2_gain = explained_share(gain, total).unbind(1)
    r2, q2 = explained_share(gain + (total - remaining), total).unbind(1)
    return torch.stack([r2, r2_gain, q2, explained_share(gain, remaining)[:, 1], q2_gain, *rows])

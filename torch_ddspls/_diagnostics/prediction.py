"""The warning about new values so far from the training data that they dominate a prediction."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._inputs.arrays import Data
from .._inputs.containers import row_index
from .._results.linear import LinearResult
from .._runtime.errors import warn
from .._runtime.modes import full_precision
from .naming import first_few, name_column, name_row

_FAR = 10.0  # training standard deviations
_BEYOND = 2.0  # times the farthest that the predictor of a training row lies from its mean


def warn_of_far_values(
    fit: LinearResult, X: Data, rows: Tensor, sd: Tensor, reach: Callable[[], Tensor]
) -> None:
    """Warn of the far values in the checked `rows` (..., p) of X that dominate a prediction.

    Args:
        sd: (p,) the training standard deviations.
        reach: Gives how far (q,) the linear predictor of a training row lies from its mean at most.
    """
    rows, mean = rows.reshape(-1, len(sd)), fit.x_mean_
    extent = torch.maximum(rows.amax(0) - mean, mean - rows.amin(0))
    (columns,) = ((extent > _FAR * sd) & fit.x_support_).nonzero().T
    if not len(columns):
        return
    deviations = rows[:, columns] - mean[columns]
    deviations *= deviations.abs() > _FAR * sd[columns]
    (suspects,) = deviations.any(1).nonzero().T
    deviations, coef = deviations[suspects], fit.coef_.to(rows)
    with full_precision(rows.device):
        own, total = deviations @ coef[:, columns].T, (rows[suspects] - mean) @ coef.T
        dominates = (torch.minimum(own.abs(), total.abs()) > _BEYOND * reach()).any(1)
    index = row_index(X)

    def describe(suspect: int) -> str:
        effects = (deviations[suspect] * coef[:, columns]).abs().amax(0)
        row, column = int(suspects[suspect]), int(columns[effects.argmax()])
        value, name = rows[row, column], name_column(column, fit.feature_names_in_)
        distance = float(((value - mean[column]).abs() / sd[column]).round())
        place = f"{name_row(row, index)}, {name}"
        return f"{float(value):.6g} at {place} is {distance:.4g} standard deviations from the mean"

    if found := dominates.nonzero()[:, 0].tolist():
        warn(
            "X has values far outside the training range, which dominate the predictions of their "
            f"rows. The value {first_few(found, describe)}. Check the units, and set a code for a "
            "missing value to NaN."
        )

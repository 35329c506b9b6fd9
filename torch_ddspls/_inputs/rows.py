"""The one reader of new rows, and of the responses that their predictions are scored against."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._numerics.low_rank import LowRank
from .._runtime.devices import supported_dtype
from .._runtime.modes import values_are_readable
from .arrays import Data, select_columns, to_tensor
from .cells import BLOCKS_HINT
from .checks import IMPUTE_HINT, check_finite, check_rows, read_beside, transpose_hint
from .containers import is_blocks
from .labels import as_classes, counted_labels, label_cells, label_list
from .pairing import check_empty_rows

_NO_MODEL_HINT = (
    'missing="model" needs a model of X, which this fit lacks: it was made with another option, '
    'or in one pass. Fit again, or set missing="mean".'
)


def read_rows(
    X: Data,
    mean: Tensor,
    names: Sequence[str] | None = None,
    *,
    block: str = "X",
    missing: str = "error",
    fill: LowRank | None = None,
    check: bool = True,
    promote: bool = False,
    hint: str = IMPUTE_HINT,
) -> tuple[Tensor, torch.dtype]:
    """Rows (..., p) with their graph, for a fit with the `mean` (..., p); and the answer's dtype.

    Args:
        missing: "mean" fills NaN, and so does "model", from `fill`.
        check: Refuse what is not finite, with the advice `hint`.
        promote: Compute in the precision of the rows where that is above the fit's.
    """
    rows = to_tensor(X if isinstance(X, Tensor) else select_columns(X, names, block), block)
    if rows.shape[-1:] != ((p := mean.shape[-1]),):
        raise ValueError(
            f"{block} has {rows.shape[-1] if rows.ndim else 0} columns; the fit has {p}. The shape "
            f"{tuple(rows.shape)} does not suit a model fitted on {p} columns: pass (..., {p})."
            + (BLOCKS_HINT if is_blocks(X) else transpose_hint(block) * (rows.shape[:-1] == (p,)))
        )
    answer = supported_dtype(rows.dtype, mean.device) if rows.is_floating_point() else mean.dtype
    rows = rows.to(mean.device, torch.promote_types(answer, mean.dtype) if promote else mean.dtype)
    if missing == "model" and fill is None:
        missing, hint = "error", _NO_MODEL_HINT
    allow_nan = missing in ("mean", "model")
    if has_nan := check and check_finite(rows, block, names, allow_nan=allow_nan, hint=hint):
        check_empty_rows(rows, block)
    if (
        missing == "model"
        and fill is not None
        and (has_nan or not check or not values_are_readable(rows))
    ):
        rows = fill.fill(rows)
    return (torch.where(rows.isnan(), mean, rows) if missing == "mean" else rows), answer


def read_observed(
    Y: Data, names: Sequence[str] | None, predicted: Tensor, allow_nan: bool = False
) -> Tensor:
    """The responses that go with `predicted` (n, q), in its shape and precision."""
    observed = read_beside(
        select_columns(Y, names, "Y"), "Y", predicted, allow_nan=allow_nan
    ).values
    if (found := observed.shape[1]) != predicted.shape[1]:
        raise ValueError(f"Y has {found} columns, but the model predicts {predicted.shape[1]}.")
    return observed


def read_hits(
    y: Data,
    names: Sequence[str] | None,
    predicted: Data,
    classes: list[Any],
    q: int = 1,
    allow_missing: bool = False,
) -> Tensor:
    """Whether the labels y (n, q) equal the `predicted` ones; NaN where missing or ignored."""
    guesses = np.array(predicted.tolist(), dtype=object).reshape(-1, q)
    columns = np.atleast_2d(label_cells(select_columns(y, names, "y"), "y").T)
    if len(columns) != q:
        raise ValueError(f"y has {len(columns)} columns; the model has {q}.")
    check_rows("y", columns.shape[1], len(guesses))
    if not allow_missing:
        for column in columns:
            label_list(column, "y")
    cells, hits = counted_labels(columns.T, classes), np.full(guesses.shape, np.nan)
    present = np.not_equal(cells, np.array(None))
    observed = as_classes(cells[present].tolist(), classes, "y")
    hits[present] = guesses[present] == np.array(observed, dtype=object)
    return torch.from_numpy(hits)

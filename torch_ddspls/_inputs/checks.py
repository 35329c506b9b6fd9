"""One table or one vector of weights, checked before any numerics see it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._runtime.errors import warn
from .._runtime.modes import values_are_readable
from .arrays import Data, column_names, listing, to_tensor, working_dtype
from .cells import BLOCKS_HINT
from .containers import is_blocks

POOLING_HINT = (
    " Pool the outputs for tokens under the attention mask, and the maps of an image over space: "
    'LayerFeatures(network, "") does so for a network\'s output, or with a path for a layer.'
    " Use nn.Flatten() only where their size is fixed. For a target on each token, fit_loader, "
    "extract_features and OOBLoss take features (batch, tokens, p) beside targets (batch, tokens)."
)
IMPUTE_HINT = (
    'Remove the row, or pass missing="mean" to fill NaN in X with the training means, or "model" '
    "to fill it from the rest of its row."
)
DROP_HINT = 'Remove the row or correct the value: the "missing" option only fills NaN in X.'
_INFINITY_HINT = (
    "It may come from log(0), a division by 0 or an overflow. Correct the value or remove the row: "
    'the "missing" option only deals with NaN.'
)


@dataclass(frozen=True)
class Wording:
    """What errors advise for a bad value in X and in Y, and what they call Y."""

    x_hint: str = IMPUTE_HINT
    y_hint: str = DROP_HINT
    y: str = "Y"
    labels_hint: str = "If it holds class labels, use a classifier: DDSPLSClassifier."


@dataclass(frozen=True)
class Matrix:
    """A checked table. `values` (n, columns) may share the user's memory: never write to it."""

    values: Tensor
    names: list[str] | None
    was_1d: bool


def check_finite(
    values: Tensor,
    block: str,
    names: Sequence[str] | None = None,
    *,
    allow_nan: bool = False,
    hint: str = DROP_HINT,
) -> bool:
    """Name the first NaN or infinity of (..., columns). Does nothing while being traced.

    Returns whether there may be NaN, which `allow_nan` has let pass.
    """
    # One reduction clears clean data; an overflow of the sum only costs the full scan.
    if not values_are_readable(values) or math.isfinite(values.detach().sum()):
        return False
    bad = values.isinf() if allow_nan else ~values.isfinite()
    if not bool(bad.any()):
        return allow_nan
    if not allow_nan and values.ndim == 2 and len(values) > 1 and not bool(bad.all()):
        check_empty_columns(values.isnan().all(0), block, names)
    *rows, column = bad.nonzero()[0].tolist()
    value = float(values.detach()[(*rows, column)])
    row = 0 if not rows else rows[0] if len(rows) == 1 else tuple(rows)
    label = f"{column} ({names[column]!r})" if names else f"{column}"
    found, hint = ("NaN", hint) if value != value else ("infinity", _INFINITY_HINT)
    if value != value and values.numel() > 1 and bool(values.isnan().all()):
        hint = "So is every other cell: it has no value at all. Check how it was read or joined."
    raise ValueError(f"{block} has {found} at row {row}, column {label}. {hint}")


def check_empty_columns(empty: Tensor, block: str, names: Sequence[str] | None) -> None:
    """Name the columns that are `empty` (columns,)."""
    if found := [names[j] if names else j for j in empty.nonzero()[:, 0].tolist()]:
        others = f" Nor has any of {listing(found[1:])}." if found[1:] else ""
        raise ValueError(
            f"Column {found[0]!r} of {block} has no value: it is all NaN.{others} Supply its "
            "values, or drop the column before the fit."
        )


def transpose_hint(block: str) -> str:
    """A sentence for a table whose other axis has the length that its rows should have."""
    return f" {block} seems to be transposed: each sample must be a row, so pass {block}.T."


def check_rows(block: str, n_rows: int, expected: int, hint: str = "") -> None:
    """Require as many rows as X has."""
    if n_rows != expected:
        raise ValueError(
            f"X has {expected} rows but {block} has {n_rows}: pass one entry for each row of X."
            + hint
        )


def check_beside(block: str, shape: Sequence[int], x_shape: Sequence[int]) -> None:
    """`check_rows` for a table (..., rows, columns), with a hint if it or X is transposed."""
    n, p = x_shape[-2:]
    turned = "X" if p == shape[-2] > 1 else block if shape[-1] == n else None
    check_rows(block, shape[-2], n, transpose_hint(turned) if turned else "")


def _warn_of_rounding(values: Tensor, block: str, names: Sequence[str] | None) -> None:
    """Name a column of (n, columns) that float32 would round to a hundred values or fewer."""
    low, high = values.aminmax(dim=0)
    spread, size = high - low, torch.maximum(low.abs(), high.abs())
    step = size * torch.finfo(torch.float32).eps
    (coarse,) = ((spread < 100 * step) & (spread > size * 1e-14)).nonzero().T
    # Values that it holds exactly lose nothing, unless they differ only in their last bits: the
    # moments take those for a constant.
    own = values[:, coarse]
    is_lost = (own.float().to(own.dtype) != own).any(0) | (spread <= 4 * step)[coarse]
    if bool(is_lost.any()):
        column = int(coarse[is_lost][0])
        warn(
            f"Column {names[column] if names else column!r} of {block} varies too little beside "
            "its mean for float32, the precision of this fit. Centre it, or fit in float64."
        )


def read_matrix(
    data: Data,
    block: str,
    *,
    names: list[str] | None = None,
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
    allow_1d: bool = False,
    allow_nan: bool = False,
    hint: str = DROP_HINT,
) -> Matrix:
    """Read a finite, detached table. `names`, `device` and `dtype` default to those of the data."""
    values = to_tensor(data, block).detach()
    was_1d = values.ndim == 1
    if was_1d and allow_1d:
        values = values[:, None]
    if values.ndim != 2:
        remedy = (
            " For a single column, use reshape(-1, 1)." if was_1d else BLOCKS_HINT * is_blocks(data)
        )
        if values.ndim > 2 and block == "X":
            remedy = remedy or POOLING_HINT
        raise ValueError(
            f"{block} must have shape (rows, columns); got {tuple(values.shape)}.{remedy}"
        )
    if values.numel() == 0:
        raise ValueError(f"{block} is empty: its shape is {tuple(values.shape)}.")
    target = values.device if device is None else torch.device(device)
    names, dtype = names or column_names(data), dtype or working_dtype(values, target)
    if dtype == torch.float32 and values.dtype in (torch.float64, torch.int64, torch.int32):
        _warn_of_rounding(values, block, names)
    values = values.to(target, dtype).contiguous()
    check_finite(values, block, names, allow_nan=allow_nan, hint=hint)
    return Matrix(values, names, was_1d)


def read_beside(data: Data, block: str, like: Tensor, **checks: Any) -> Matrix:
    """Read a vector or table that has the rows, device and precision of `like` (n, p)."""
    result = read_matrix(data, block, device=like.device, dtype=like.dtype, allow_1d=True, **checks)
    check_beside(block, result.values.shape, like.shape)
    return result


def check_weight_values(weights: Tensor, part: bool = False) -> None:
    """Require finite, non-negative weights (..., n); unless a `part` of all, two positive ones."""
    if not values_are_readable(weights):
        return
    bad = ~(weights.isfinite() & (weights >= 0))
    if bool(bad.any()):
        index = tuple(bad.nonzero()[0].tolist())
        raise ValueError(
            "sample_weight must be finite, and cannot be negative; "
            f"row {index[-1]} has {float(weights.detach()[index])}."
        )
    if not part and (used := int((weights > 0).sum(-1).min())) < 2:
        raise ValueError(
            f"sample_weight is zero for all but {used} of the rows; at least 2 are needed."
        )


def read_weights(sample_weight: Data, like: Tensor, part: bool = False) -> Tensor | None:
    """Read optional weights (n,) for the rows of `like` (n, p)."""
    if sample_weight is None:
        return None
    weights = to_tensor(sample_weight, "sample_weight").detach().to(like)
    if weights.ndim != 1:
        raise ValueError(f"sample_weight must have shape (rows,); got {tuple(weights.shape)}.")
    check_rows("sample_weight", len(weights), len(like))
    check_weight_values(weights, part)
    return weights

"""Conversion of tensors, arrays, lists and data frames to floating-point tensors."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor, nn

from .._runtime.devices import supported_dtype
from .._runtime.errors import warn
from .cells import ragged, to_array
from .containers import column_labels, library, row_index, spelling, take_columns, unwrapped

#: A tensor, a NumPy array, nested lists, or a table or column of pandas, polars, Arrow or xarray.
Data: TypeAlias = Any

_LISTED = 8


def listing(items: Sequence[object]) -> str:
    """The first few items, for an error message."""
    rest = f" and {len(items) - _LISTED} more" if len(items) > _LISTED else ""
    return ", ".join(repr(item) for item in items[:_LISTED]) + rest


def frame_library(data: Data) -> str | None:
    """The name "pandas" or "polars" for those libraries' objects, without importing them."""
    return kind if (kind := library(data)) in ("pandas", "polars") else None


def column_names(data: Data) -> list[str] | None:
    """The names of a table's columns or of a series; None where the user gave none."""
    if library(data) is None:
        return None
    if (labels := column_labels(data)) is None:
        name = getattr(data, "name", None)
        return None if name is None or name == "" else [str(name)]
    return None if labels == list(range(len(labels))) else [str(name) for name in labels]


def _positions(given: list[str], names: Sequence[str], block: str) -> list[int]:
    """Where each of `names` is among `given`: as it is written, or else as the same number."""
    have: list[Any] = given
    wanted: list[Any] = list(names)
    if not (exact := set(names) & set(given)).issuperset(names):
        have, wanted = ([v if v in exact else spelling(v) for v in own] for own in (given, names))
    counts, needs = Counter(have), Counter(wanted)
    if absent := [name for name, key in zip(names, wanted, strict=True) if key not in counts]:
        spare = [name for name, key in zip(given, have, strict=True) if key not in needs]
        raise ValueError(
            f"{block} lacks columns that the model was fitted on: {listing(absent)}. "
            + (f"Its other columns are {listing(spare)}. " if spare else "")
            + "Add or rename them, or pass an array to match columns by position."
        )
    if have == wanted:
        return list(range(len(have)))
    pairs = zip(names, wanted, strict=True)
    if repeated := {name: None for name, key in pairs if needs[key] > 1 or counts[key] > 1}:
        raise ValueError(
            f"The columns of {block} cannot be matched by name, because these names are "
            f"repeated: {listing(list(repeated))}. Rename them, or keep the order used in fit."
        )
    position = {key: index for index, key in enumerate(have)}
    return [position[key] for key in wanted]


def _column_order(labels: list[Any], names: Sequence[str] | None, block: str) -> list[int] | None:
    """The positions of the fit's columns among `labels`; None to take them as they come."""
    positions = list(range(len(labels)))
    if names is None:
        if labels != positions and set(labels) == set(positions):
            raise ValueError(
                f"The numbered columns of {block} are out of order, and the model has no names to "
                "match them by. Sort them, or pass an array to match columns by position."
            )
        if labels and str(labels[0]).isdigit():
            given, numbers = list(map(str, labels)), list(map(str, positions))
            if given != numbers and set(given) == set(numbers):
                warn(f"The numbered columns of {block} are out of order. Sort them.")
        return None
    given = [str(label) for label in labels]
    if given == list(names) or (labels == positions and not set(names) <= set(given)):
        return None
    return _positions(given, names, block)


def select_columns(
    data: Data, names: Sequence[str] | None, block: str, strict: bool = True
) -> Data:
    """Put a table's columns in the order of `names`. Data without names pass unchanged.

    Names that do not match are an error. They are a warning where programs may rely on positions:
    for Arrow and xarray, for a row of covariates or of numbered columns, and if not `strict`.
    """
    if (kind := library(data)) is None:
        return data
    labels, is_row = column_labels(data := unwrapped(data)), False
    is_x = block.partition("[")[0] == "X"  # or one of its blocks
    if labels is None and (is_x or block == "covariates") and row_index(data) is not None:
        labels, is_row = list(data.index), True  # a series is one row of a frame
    if labels is None:
        return data
    try:
        order = _column_order(labels, names, block)
    except ValueError as error:
        strict = (
            strict and kind not in ("pyarrow", "xarray") and not (is_row and not (is_x and names))
        )
        if strict or (names and len(names) != len(labels)):
            raise
        warn(f"{error} They are now matched by position.")
        return data
    if order is None:
        return data
    return data.iloc[order] if is_row else take_columns(data, order)


def to_tensor(data: Data, block: str) -> Tensor:
    """The data as a real tensor, of any dtype, sharing memory where it can. Nulls become NaN."""
    if not isinstance(data, Tensor) and isinstance(data, list | tuple | nn.ParameterList):
        data = _stacked(list(data), block)
    if isinstance(data, Tensor):
        if data.is_complex():
            raise TypeError(f"{block} is complex; pass real numbers.")
        return data if data.layout == torch.strided else data.to_dense()
    array = to_array(data, block)
    # torch takes neither read-only memory, negative strides nor foreign byte order.
    size = array.dtype.itemsize
    dtype = np.float32 if array.dtype.kind == "f" and size <= 4 else np.float64
    array = np.require(array, dtype, ["C", "W", "A", "E"])
    if any(stride < 0 for stride in array.strides):  # possible on an axis of length 1
        array = array.copy()
    return torch.from_numpy(array)


def _stacked(rows: list[Any], block: str) -> Data:
    """Entries of which some are tensors as one tensor, which keeps their graphs."""
    like = next((row for row in rows if isinstance(row, Tensor)), None)
    if like is None:
        return rows
    tensors = [to_tensor(row, block).to(like.device) for row in rows]
    if len({row.shape for row in tensors}) > 1:
        raise ragged(rows, block)
    return torch.stack(tensors)


def working_dtype(tensor: Tensor, device: torch.device) -> torch.dtype:
    """The precision to compute in: half becomes float32, and integers become float64."""
    if tensor.is_floating_point() and tensor.dtype != torch.float64:
        return torch.float32
    return supported_dtype(torch.float64, device)

"""Conversion of tensors, arrays, lists and data frames to floating-point tensors."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

#: A tensor, a NumPy array, nested lists, or a pandas or polars frame or series.
Data: TypeAlias = Any

_LISTED = 8


def listing(items: Sequence[object]) -> str:
    """The first few items, for an error message."""
    rest = f" and {len(items) - _LISTED} more" if len(items) > _LISTED else ""
    return ", ".join(repr(item) for item in items[:_LISTED]) + rest


def frame_library(data: Data) -> str | None:
    """The name "pandas" or "polars" for those libraries' objects, without importing them."""
    roots = (cls.__module__.partition(".")[0] for cls in type(data).__mro__)
    return next((root for root in roots if root in ("pandas", "polars")), None)


def column_names(data: Data) -> list[str] | None:
    """The names of a frame's columns or of a series; None where the user gave none."""
    if isinstance(data, Tensor) or frame_library(data) is None:
        return None
    if not hasattr(data, "columns"):
        name = getattr(data, "name", None)
        return None if name is None or name == "" else [str(name)]
    columns = list(data.columns)
    return None if columns == list(range(len(columns))) else [str(name) for name in columns]


def select_columns(data: Data, names: Sequence[str] | None, block: str) -> Data:
    """Put a frame's columns in the order of `names`. Data without names pass unchanged."""
    library = frame_library(data)
    if library == "pandas" and block == "X" and names and hasattr(data, "iloc") and data.ndim == 1:
        return select_columns(data.to_frame().T, names, block).iloc[0]  # one row of a frame
    if library is None or not hasattr(data, "columns"):
        return data
    labels = list(data.columns)
    positions = list(range(len(labels)))
    if names is None:
        if labels != positions and set(labels) == set(positions):
            raise ValueError(
                f"The numbered columns of {block} are out of order, and the model has no names to "
                "match them by. Sort them, or pass an array to match columns by position."
            )
        return data
    given = [str(label) for label in labels]
    if given == list(names) or (labels == positions and not set(names) <= set(given)):
        return data
    counts = Counter(given)
    if absent := [name for name in names if name not in counts]:
        raise ValueError(
            f"{block} lacks columns that the model was fitted on: {listing(absent)}. "
            "Add them, or pass an array to match columns by position."
        )
    if repeated := [name for name, k in Counter(names).items() if k > 1 or counts[name] > 1]:
        raise ValueError(
            f"The columns of {block} cannot be matched by name, because these names are "
            f"repeated: {listing(repeated)}. Rename them, or keep the order used in fit."
        )
    position = {name: index for index, name in enumerate(given)}
    order = [position[name] for name in names]
    return data.iloc[:, order] if library == "pandas" else data[:, order]


def to_tensor(data: Data, block: str) -> Tensor:
    """The data as a real tensor, of any dtype, sharing memory where it can. Nulls become NaN."""
    if not isinstance(data, Tensor) and isinstance(data, list | tuple | nn.ParameterList):
        data = _stacked(list(data), block)
    if isinstance(data, Tensor):
        if data.is_complex():
            raise TypeError(f"{block} is complex; pass real numbers.")
        return data if data.layout == torch.strided else data.to_dense()
    array = _from_frame(data, block) if frame_library(data) else _from_array(data, block)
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
        raise ValueError(f"The rows of {block} have different lengths.")
    return torch.stack(tensors)


def working_dtype(tensor: Tensor, device: torch.device) -> torch.dtype:
    """The precision to compute in: half becomes float32, and integers become float64."""
    if device.type == "mps" or (tensor.is_floating_point() and tensor.dtype != torch.float64):
        return torch.float32
    return torch.float64


def _not_numeric(block: str, column: object, found: object) -> TypeError:
    return TypeError(
        f"Column {column!r} of {block} is not numeric ({found}). Drop it, or encode it as numbers."
    )


def _from_frame(data: Data, block: str) -> NDArray[Any]:
    is_series = not hasattr(data, "columns")
    if not hasattr(data, "to_numpy") or (is_series and not hasattr(data, "to_frame")):
        if hasattr(data, "collect"):
            raise TypeError(f"{block} is a lazy frame; call its collect() first.")
        return _from_array(data, block)
    frame = data.to_frame() if is_series else data
    array = (_from_pandas if frame_library(data) == "pandas" else _from_polars)(frame, block)
    return array[:, 0] if is_series else array


def _from_pandas(frame: Data, block: str) -> NDArray[Any]:
    dtypes = list(frame.dtypes)
    for index, dtype in enumerate(dtypes):
        if dtype.kind in "biuf":
            continue
        if str(dtype) != "object":
            raise _not_numeric(block, frame.columns[index], f"its type is {dtype}")
        for value in frame.iloc[:, index].dropna():
            if not _is_number(value):
                raise _not_numeric(block, frame.columns[index], f"it holds {value!r}")
    if any(dtype.kind == "O" for dtype in dtypes):
        frame = frame.astype(object).where(frame.notna(), np.nan)
    single = all(dtype.kind == "f" and dtype.itemsize <= 4 for dtype in dtypes)
    return np.asarray(frame.to_numpy(dtype=np.float32 if single else np.float64, na_value=np.nan))


def _from_polars(frame: Data, block: str) -> NDArray[Any]:
    for name, dtype in frame.schema.items():
        if not (dtype.is_numeric() or str(dtype) in ("Boolean", "Null")):
            raise _not_numeric(block, name, f"its type is {dtype}")
    single = all(str(dtype) == "Float32" for dtype in frame.dtypes)
    return np.asarray((frame if single else frame.cast(float)).to_numpy())


def _is_number(value: Any) -> bool:
    dates_and_text = str | bytes | complex | np.datetime64 | np.timedelta64
    return hasattr(value, "__float__") and not isinstance(value, dates_and_text)


def _from_array(data: Data, block: str) -> NDArray[Any]:
    if hasattr(data, "toarray"):
        raise TypeError(f"{block} is a sparse matrix; pass {block}.toarray().")
    if isinstance(data, np.ma.MaskedArray):
        data = np.where(np.ma.getmaskarray(data), np.nan, _from_array(data.data, block))
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise ValueError(f"The rows of {block} have different lengths.") from error
    if array.dtype.kind in "biuf":
        return array
    if array.dtype.kind == "c":
        raise TypeError(f"{block} is complex; pass real numbers.")
    if array.ndim == 0:
        raise TypeError(f"{block} must be a tensor, array, list or data frame; got {data!r}.")
    if array.dtype.kind in "mM":
        raise _not_numeric(block, 0, f"its type is {array.dtype}")
    cells = np.asarray(data, dtype=object)  # keeps the numbers of a list that also holds text
    for index, value in np.ndenumerate(cells):
        if value is not None and not _is_number(value):
            raise _not_numeric(block, index[-1] if cells.ndim > 1 else 0, f"it holds {value!r}")
    return cells.astype(np.float64)

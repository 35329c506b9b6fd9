"""The cells of any container as a numeric NumPy array, or an error that shows the cell at fault."""

import re
import reprlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .containers import column_labels, is_blocks, library, unwrapped

NOT_NUMERIC = "is not numeric"
BLOCKS_HINT = (
    ' If these are blocks of columns, pass a dict such as {"first": X1, "second": X2}, which '
    "DDSPLS, DDSPLSClassifier and PLS take. Or join them side by side, as np.hstack does."
)
DICT_HINT = (
    " Only the modules DDSPLS, DDSPLSClassifier and PLS take a dict of blocks. Use one of those, "
    "or join the blocks side by side, as np.hstack does."
)

_NULLS = ("NoneType", "NAType", "NaTType")
_DECIMAL_COMMA = re.compile(r"[+-]?[\d. ]*,\d+([eE][+-]?\d+)?")
_THOUSANDS = re.compile(r"[+-]?\d{1,3}(,\d{3})+(\.\d+)?")


def is_null(value: object) -> bool:
    """Whether this is None, or one of pandas' marks for a missing value."""
    return type(value).__name__ in _NULLS


def _is_number(value: Any) -> bool:
    if isinstance(value, np.ndarray) and value.size != 1:
        return False
    dates_and_text = str | bytes | complex | np.datetime64 | np.timedelta64
    return hasattr(value, "__float__") and not isinstance(value, dates_and_text)


def _reads_as_number(value: Any) -> bool:
    try:
        float(value)
    except (TypeError, ValueError):
        return False
    return isinstance(value, str | bytes)


def _remedy(value: object) -> str:
    text = value.strip() if isinstance(value, str) else ""
    if _reads_as_number(value):
        return "Its numbers are stored as text: convert the column to float."
    if _THOUSANDS.fullmatch(text):
        return 'The comma marks thousands or decimals: read with thousands="," or decimal=",".'
    if _DECIMAL_COMMA.fullmatch(text):
        return 'That is a decimal comma: read with decimal=",", or in polars decimal_comma=True.'
    if ";" in text or "\t" in text:
        return "That looks like several cells: read the file with its own separator."
    return "Replace such cells by numbers or NaN; or drop the column, or encode it as numbers."


def _not_numeric(block: str, column: object, dtype: object, cells: Iterable[Any]) -> TypeError:
    """One stray word turns a whole column into text, so show it before any number in quotes."""
    found, remedy = f"its type is {dtype}", "Drop it, or encode it as numbers."
    odd = [(row, v) for row, v in enumerate(cells) if not (is_null(v) or _is_number(v))]
    if odd:
        row, value = next((cell for cell in odd if not _reads_as_number(cell[1])), odd[0])
        if isinstance(value, str | bytes) or str(dtype) == "object":
            found, remedy = f"row {row} holds {reprlib.repr(value)}", _remedy(value)
    return TypeError(f"Column {column!r} of {block} {NOT_NUMERIC} ({found}). {remedy}")


def _from_objects(cells: NDArray[Any], block: str, labels: Any = None) -> NDArray[Any]:
    """Python objects (..., columns) or (n,) as float64."""
    examples = dict(zip(map(type, cells.flat), cells.flat, strict=True)).values()
    if not all(is_null(value) or _is_number(value) for value in examples):
        for j, column in enumerate(cells.reshape(-1, cells.shape[-1] if cells.ndim > 1 else 1).T):
            if not all(is_null(value) or _is_number(value) for value in column):
                raise _not_numeric(block, j if labels is None else labels[j], "object", column)
    return without_nulls(cells).astype(np.float64)


def without_nulls(cells: NDArray[Any]) -> NDArray[Any]:
    """An array of objects, with NaN for each null."""
    if not any(kind.__name__ in _NULLS for kind in set(map(type, cells.flat))):
        return cells
    return np.where(np.vectorize(is_null, [bool])(cells), np.nan, cells)


def _from_array(data: Any, block: str, label: object = None) -> NDArray[Any]:
    if hasattr(data, "toarray"):
        raise TypeError(f"{block} is a sparse matrix; pass {block}.toarray().")
    if isinstance(data, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(data), np.nan, _from_array(data.data, block, label))
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise ragged(data, block) from error
    if array.dtype.kind in "biuf":
        return array
    if array.dtype.kind == "c":
        raise TypeError(f"{block} is complex; pass real numbers.")
    if array.ndim == 0 and label is None:
        found = f"a {type(data).__name__}" if isinstance(data, Mapping) else reprlib.repr(data)
        hint = DICT_HINT * (block == "X" and isinstance(data, Mapping))
        raise TypeError(f"{block} must be a tensor, array, list or data frame; got {found}.{hint}")
    if array.dtype.kind in "mM":
        raise _not_numeric(block, label or 0, array.dtype, ())
    # A list that also holds text keeps its numbers only as objects.
    cells = np.asarray(data, object) if isinstance(data, list | tuple) else array.astype(object)
    return _from_objects(cells, block, None if label is None else [label])


def ragged(rows: Any, block: str) -> ValueError:
    """The error for a list whose entries differ in shape."""
    return ValueError(f"The rows of {block} have different lengths.{BLOCKS_HINT * is_blocks(rows)}")


def _from_pandas(frame: Any, block: str) -> NDArray[Any]:
    dtypes = [getattr(d, "subtype", d) if hasattr(d, "fill_value") else d for d in frame.dtypes]
    others = [j for j, dtype in enumerate(dtypes) if dtype.kind not in "biuf"]
    for j in others:
        if not str(dtypes[j]).startswith(("object", "decimal", "null")):
            raise _not_numeric(block, frame.columns[j], dtypes[j], frame.iloc[:, j])
    if others:
        return _from_objects(frame.to_numpy(dtype=object), block, list(frame.columns))
    single = all(dtype.kind == "f" and dtype.itemsize <= 4 for dtype in dtypes)
    return np.asarray(frame.to_numpy(dtype=np.float32 if single else np.float64, na_value=np.nan))


def _from_polars(frame: Any, block: str) -> NDArray[Any]:
    for name, dtype in frame.schema.items():
        if not (dtype.is_numeric() or str(dtype) in ("Boolean", "Null")):
            raise _not_numeric(block, name, dtype, frame[name])
    single = all(str(dtype) == "Float32" for dtype in frame.dtypes)
    return np.asarray((frame if single else frame.cast(float)).to_numpy())


def to_array(data: Any, block: str) -> NDArray[Any]:
    """Anything but a tensor as an array of booleans, integers or floats. Nulls become NaN."""
    kind = library(data := unwrapped(data))
    if kind in ("pandas", "polars"):
        if hasattr(data, "collect") and not hasattr(data, "to_numpy"):
            raise TypeError(f"{block} is a lazy frame; call its collect() first.")
        convert = _from_pandas if kind == "pandas" else _from_polars
        if hasattr(data, "columns"):
            return convert(data, block)
        if hasattr(data, "to_frame") and getattr(data, "nlevels", 1) == 1:
            return convert(data.to_frame(), block)[:, 0]
    elif kind in ("pyarrow", "records") and (labels := column_labels(data)):
        columns = data.columns if kind == "pyarrow" else [data[label] for label in labels]
        arrays = [_from_array(c, block, label) for c, label in zip(columns, labels, strict=True)]
        if len({array.shape for array in arrays}) > 1:
            raise ragged(data, block)
        return np.stack(arrays, -1)
    return _from_array(data, block)

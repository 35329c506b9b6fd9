"""What each kind of labelled container says of its columns and rows. None of them is imported."""

import re
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

_LIBRARIES = ("pandas", "polars", "pyarrow", "xarray")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]\d+)?")


def library(data: Any) -> str | None:
    """The library of a container that can have labels; "records" for a structured NumPy array."""
    if data is None or isinstance(data, (Tensor, list, tuple, int, float)):  # no union: it compiles
        return None
    if isinstance(data, (np.ndarray, np.void)):
        return "records" if not torch.compiler.is_compiling() and data.dtype.names else None
    roots = (cls.__module__.partition(".")[0] for cls in type(data).__mro__)
    return next((root for root in roots if root in _LIBRARIES), None)


def is_dict(data: Any) -> bool:
    """Whether this is a dict of blocks. Some tables of xarray and SciPy are mappings too."""
    if isinstance(data, (dict, nn.ParameterDict)):
        return not hasattr(data, "toarray")
    return isinstance(data, Mapping) and library(data) is None


def count_rows(data: Any) -> int:
    """The length of a table, or of the first block of a dict."""
    if is_dict(data):
        return next((len(block) for block in data.values() if block is not None), 0)
    return len(data)


def unwrapped(data: Any) -> Any:
    """An xarray vector or table as pandas holds it, with its coordinates. Others pass unchanged."""
    if library(data) == "xarray" and hasattr(data, "to_pandas"):
        with suppress(ValueError):  # pandas has nothing for more dimensions
            return data.to_pandas()
    return data


def column_labels(data: Any) -> list[Any] | None:
    """The labels of a table's columns, as given. None for a series or an unlabelled array."""
    kind = library(data := unwrapped(data))
    if kind == "records":
        return list(data.dtype.names)
    if kind == "xarray" and isinstance(getattr(data, "dims", None), tuple):  # (..., rows, columns)
        return list(data.get_index(data.dims[-1]))
    labels = getattr(data, "column_names" if kind == "pyarrow" else "columns", None)
    return None if kind is None or labels is None else list(labels)


def take_columns(table: Any, positions: Sequence[int]) -> Any:
    """The columns at these positions, of a table that has `column_labels`."""
    kind = library(table := unwrapped(table))
    if kind == "records":
        return np.asanyarray(table)[[table.dtype.names[j] for j in positions]]
    if kind == "xarray":
        return table[..., positions]
    if kind == "pyarrow":
        return table.select(positions)
    return table.iloc[:, positions] if kind == "pandas" else table[:, positions]


def row_index(data: Any) -> Any:
    """The labels of the rows as a flat pandas index; None for a container that has none.

    Those of a dict are those of its first frame with labels other than 0, 1, 2, ….
    """
    if is_dict(data):
        tables = (block for block in data.values() if getattr(block, "ndim", 0) == 2)
        indexes = [index for index in map(row_index, tables) if index is not None]
        return min(indexes, key=is_counter, default=None)
    is_indexed = library(data := unwrapped(data)) == "pandas" and hasattr(data, "iloc")
    return data.index.to_flat_index() if is_indexed else None


def is_counter(index: Any) -> bool:
    """Whether a pandas index is 0, 1, 2, …, which frames get when nobody labels their rows."""
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


def spelling(label: object) -> Hashable:
    """A key that all the ways to write one label share: 1100, 1100.0 and "1100"."""
    text = (label.decode(errors="replace") if isinstance(label, bytes) else str(label)).strip()
    if text.startswith("("):  # the levels of a MultiIndex
        return tuple(spelling(part.strip(" '")) for part in text.strip("()").split(","))
    if not _NUMBER.fullmatch(text):
        return text
    if text.lstrip("+-").isdigit():
        return int(text)
    number = float(text)
    if number.is_integer():
        return number
    # Forgive the rounding of an axis that was held in float32, or computed.
    return float(str(single) if float(single := np.float32(number)) == number else f"{number:.12g}")


def is_blocks(data: Any) -> bool:
    """Whether this is a list of tables with equally many rows."""
    if not isinstance(data, list | tuple):
        return False
    shapes: list[Any] = [getattr(item, "shape", ()) for item in data]
    return all(len(shape) == 2 for shape in shapes) and len({shape[0] for shape in shapes}) == 1

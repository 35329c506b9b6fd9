"""Some rows of the user's data, in the container that they came in."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from .._inputs.arrays import Data
from .._inputs.containers import library, row_index, unwrapped

Index = NDArray[np.int64]


def length_of(data: Data) -> int | None:
    """The length of an array, table or list; None for a single value."""
    if isinstance(data, str | bytes | Mapping):
        return None
    if (shape := getattr(data, "shape", None)) is not None:
        return int(shape[0]) if len(shape) else None
    return len(data) if hasattr(data, "__len__") else None


def take_rows(data: Data, rows: Index, *, keep_index: bool = False) -> Data:
    """Select `rows` of the data, or of each block if there are several.

    With `keep_index` the `rows` are a permutation, and the row labels stay where they are.
    """
    if isinstance(data, Mapping):
        return {key: take_rows(block, rows, keep_index=keep_index) for key, block in data.items()}
    if data is None:
        return None
    if isinstance(data, Tensor):
        dense = data if data.layout == torch.strided else data.to_dense()
        return dense.detach()[torch.from_numpy(rows).to(data.device)]
    if isinstance(data, list | tuple | range | nn.ParameterList):
        return [data[row] for row in rows.tolist()]
    table: Any = unwrapped(data)
    if row_index(table) is not None:
        return table.iloc[rows].set_axis(table.index) if keep_index else table.iloc[rows]
    if library(table) == "pyarrow":
        return table.take(rows)
    return table[rows] if library(table) else np.asanyarray(table)[rows]

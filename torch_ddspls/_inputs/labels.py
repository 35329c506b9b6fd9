"""Labels of groups, classes and folds, as integer codes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .arrays import Data, frame_library
from .checks import check_rows

_MICROSECONDS = "datetime64[us]"  # finer units would turn into bare integers


@dataclass(frozen=True)
class Labels:
    """Sorted distinct `levels`, and each row's position among them: `codes` (n,), on the CPU."""

    codes: Tensor
    levels: list[Any]


def _python_value(cell: Any) -> Any:
    if isinstance(cell, np.datetime64):
        cell = cell.astype(_MICROSECONDS)
    return cell.item() if isinstance(cell, np.generic | Tensor) else cell


def label_list(labels: Data, name: str) -> list[Any]:
    """One Python value for each row. A missing label is an error."""
    is_nested = getattr(labels, "nlevels", 1) > 1  # a MultiIndex, whose labels are tuples
    if isinstance(labels, Tensor):
        labels = labels.tolist()
    elif frame_library(labels) == "pandas" and hasattr(labels, "isna") and not is_nested:
        absent, labels = np.asarray(labels.isna()), np.array(labels.astype(object))
        labels[absent] = None
    elif frame_library(labels) == "polars":
        labels = labels.rows() if hasattr(labels, "columns") else labels.to_list()
    elif isinstance(labels, np.ndarray) and labels.dtype.kind == "M":
        labels = labels.astype(_MICROSECONDS)
    cells = np.asarray(labels, dtype=object)
    if cells.ndim == 2 and cells.shape[1] == 1:
        cells = cells[:, 0]
    if cells.ndim != 1:
        raise ValueError(f"{name} must hold one label for each row; got shape {cells.shape}.")
    values = [_python_value(cell) for cell in cells]
    for row, value in enumerate(values):
        if value is None or (value == value) is not True:
            raise ValueError(f"{name} has a missing label at row {row}. Give every row a label.")
    return values


def read_labels(labels: Data, name: str, n_rows: int | None = None) -> Labels:
    """Encode integer, text or other sortable labels."""
    values = label_list(labels, name)
    if n_rows is not None:
        check_rows(name, len(values), n_rows)
    try:
        levels = sorted(set(values))
    except TypeError as error:
        kinds = ", ".join(sorted({type(value).__name__ for value in values}))
        raise TypeError(f"{name} must hold sortable labels of one type; got {kinds}.") from error
    position = {level: index for index, level in enumerate(levels)}
    codes = torch.tensor([position[value] for value in values], dtype=torch.int64, device="cpu")
    return Labels(codes, levels)

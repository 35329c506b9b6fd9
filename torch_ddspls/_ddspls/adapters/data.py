"""What the adapters add to scikit-learn's own reading of data."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..._inputs.arrays import Data, to_tensor
from ..._inputs.cells import is_null, without_nulls
from ..._inputs.checks import IMPUTE_HINT, read_matrix
from ..._inputs.containers import library, unwrapped
from ..._inputs.labels import label_cells
from ..._inputs.missing_y import has_label
from ..._inputs.training import read_training_data


def dense(data: Data) -> Data:
    """The tables that the modules read and scikit-learn does not, in a form that it does."""
    if library(data := unwrapped(data)) == "records":
        return to_tensor(data, "X").numpy()
    if isinstance(data, np.ndarray) and data.dtype == object:
        return without_nulls(data)
    if isinstance(data, list) and all(isinstance(row, list) for row in data):
        return [[np.nan if is_null(cell) else cell for cell in row] for row in data]
    if library(data) != "pandas" or not hasattr(data, "iloc"):
        return data
    kinds = set(data.dtypes) if data.ndim == 2 else {data.dtype}
    if any(kind == np.dtype(object) for kind in kinds):
        data = data.where(data.notna(), np.nan)
    return data.sparse.to_dense() if hasattr(data, "sparse") else data


def cells_if_missing(y: Data, target: str) -> Data:
    """y as an array if it has a missing cell or holds labels as objects, and otherwise None."""
    try:
        if target == "classes":
            is_plain = getattr(y, "dtype", None) != np.dtype(object)
            return None if is_plain and bool(has_label(y).all()) else label_cells(y, "y")
        values = to_tensor(dense(y), "y")
    except (TypeError, ValueError):  # which scikit-learn is about to put in its own words
        return None
    return values.cpu().numpy() if values.ndim and bool(values.isnan().any()) else None


def present_labels(y: Data) -> Data:
    """The labels of an array that are not missing."""
    present = has_label(y).numpy()
    is_plain = y.dtype != object or all(isinstance(cell, str) for cell in y.flat)
    return y if is_plain and present.all() else np.array(y[present].ravel().tolist())


@contextmanager
def explained(X: Data, y: Data, target: Any, missing: str) -> Iterator[None]:
    """Follow a refusal by scikit-learn with ours, which names the cell and a remedy."""
    try:
        yield
    except ValueError as refusal:
        try:
            if y is None:
                read_matrix(X, "X", allow_nan=missing != "error", hint=IMPUTE_HINT)
            else:
                read_training_data(X, y, target=target, missing=missing, takes_missing_y=True)
        except (TypeError, ValueError) as cause:
            raise ValueError(f"{refusal}\n{cause}") from refusal
        raise

"""Labels of groups, classes and folds, as integer codes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .._runtime.errors import warn
from .._runtime.modes import values_are_readable
from .arrays import Data, listing
from .checks import check_rows
from .containers import library, spelling, unwrapped

#: The label of rows that torch's losses ignore.
IGNORE_LABEL = -100
_MICROSECONDS = "datetime64[us]"  # finer units would turn into bare integers


@dataclass(frozen=True)
class Labels:
    """Sorted distinct `levels`, and each row's position among them: `codes` (n,), on the CPU."""

    codes: Tensor
    levels: list[Any]


def _python_value(cell: Any) -> Any:
    if isinstance(cell, np.datetime64):
        cell = cell.astype(_MICROSECONDS)
    value = cell.item() if isinstance(cell, np.generic | Tensor) else cell
    return value if (value == value) is True else None


def label_cells(labels: Data, name: str) -> NDArray[np.object_]:
    """Labels (n,) or (n, columns) as Python values, with None for those that are missing."""
    kind = library(labels := unwrapped(labels))
    is_nested = getattr(labels, "nlevels", 1) > 1  # a MultiIndex, whose labels are tuples
    if isinstance(labels, Tensor):
        labels = labels.tolist()
    elif kind == "pandas" and hasattr(labels, "isna") and not is_nested:
        absent, labels = np.asarray(labels.isna()), np.array(labels.astype(object))
        labels[absent] = None
    elif kind == "polars":
        labels = labels.rows() if hasattr(labels, "columns") else labels.to_list()
    elif kind == "records":
        labels = np.stack([label_cells(labels[field], name) for field in labels.dtype.names], -1)
    elif kind == "pyarrow" and hasattr(labels, "columns"):
        labels = np.stack([label_cells(column, name) for column in labels.columns], -1)
    elif kind == "pyarrow" and hasattr(labels, "to_pylist"):
        labels = labels.to_pylist()
    elif isinstance(labels, np.ndarray) and labels.dtype.kind == "M":
        labels = labels.astype(_MICROSECONDS)
    elif isinstance(labels, np.ma.MaskedArray):
        labels = labels.tolist()
    cells = np.array(labels, dtype=object)
    if cells.ndim not in (1, 2):
        raise ValueError(f"{name} must hold one label for each row; got shape {cells.shape}.")
    return np.fromiter(map(_python_value, cells.flat), object, cells.size).reshape(cells.shape)


def label_list(labels: Data, name: str) -> list[Any]:
    """One Python value for each row. A missing label is an error."""
    cells = label_cells(labels, name)
    if cells.size != len(cells):
        raise ValueError(f"{name} must hold one label for each row; got shape {cells.shape}.")
    values: list[Any] = cells.ravel().tolist()
    for row, value in enumerate(values):
        if value is None:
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


def _class_names(levels: list[Any]) -> list[Any]:
    names = [int(v) if isinstance(v, float) and v.is_integer() else v for v in levels]
    if not all(isinstance(name, int | str) for name in names):
        raise TypeError(f"y must hold integer or text labels; got {listing(names)}.")
    return names


def read_classes(y: Data, part: bool = False) -> Labels:
    """The labels (n,) of two or more classes, or of any number if they are a `part` of all."""
    labels = read_labels(y, "y")
    if odd := [v for v in labels.levels if isinstance(v, float) and not v.is_integer()]:
        raise ValueError(
            f"y must hold class labels, but has continuous values: {listing(odd)}. "
            "Use DDSPLS for regression."
        )
    if len(names := _class_names(labels.levels)) < 2 and not part:
        raise ValueError(f"y needs at least 2 classes; got {len(names)} class: {listing(names)}.")
    return Labels(labels.codes, names)


def is_multilabel(y: Data) -> bool:
    """Whether y is a table of several columns, and so not one label for each row."""
    shape = y.shape if hasattr(y, "shape") else label_cells(y, "y").shape
    return len(shape) == 2 and shape[1] > 1


def check_zeros_and_ones(values: Tensor, name: str) -> None:
    """Require that a table (n, q) of several labels has only zeros, ones and NaN."""
    if len(odd := (values * (1 - values)).nan_to_num().nonzero()):
        row, column = odd[0].tolist()
        raise ValueError(
            f"{name} has several columns, so each must be a label coded as 0 or 1; got "
            f"{float(values[row, column]):g} at row {row}, column {column}. For classes that "
            "exclude one another, give one label for each row."
        )


def without_ignore_label(levels: list[Any], part: bool = False) -> list[Any]:
    """The classes among sorted distinct labels. Warns of how `IGNORE_LABEL` is read.

    It is a class where the others cannot be all the class codes, or where they end a short scale
    at 100. A `part` cannot show that.
    """
    if IGNORE_LABEL not in levels:
        return levels
    others = [level for level in levels if level != IGNORE_LABEL]
    is_scale = len(others) <= 10 and others[-1:] == [-IGNORE_LABEL]
    if part or (len(others) > 1 and others[0] >= -1 and not is_scale):
        warn(
            f"y has the label {IGNORE_LABEL}, which torch's losses ignore, so those rows are left "
            "out. If it is a class, give it another label."
        )
        return others
    warn(
        f"The label {IGNORE_LABEL} is fitted as a class, since the other labels of y are "
        f"{listing(others)}. If it marks rows to ignore, drop those rows."
    )
    return levels


def read_two_classes(y: Data, allow_missing: bool, hint: str) -> tuple[Tensor, list[Any]]:
    """The 0/1 coding of y (n,) or (n, q), NaN where missing or ignored; and the two labels."""
    cells = label_cells(y, "y")
    present = np.reshape([value is not None for value in cells.flat], cells.shape).astype(bool)
    if not (allow_missing or present.all()):
        row, *column = np.argwhere(~present)[0].tolist()
        raise ValueError(f"y has a missing label at row {row}, column {sum(column)}. {hint}")
    labels = read_labels(cells[present], "y")
    if without_ignore_label(labels.levels) != labels.levels:
        present &= cells != IGNORE_LABEL
        labels = read_labels(cells[present], "y")
    if len(levels := labels.levels) != 2:
        remedy = 'Use method "lm" for a continuous y, or DDSPLSClassifier for more classes.'
        if cells.size > len(cells):
            remedy = "All its columns must use the same two labels."
        raise ValueError(
            f"The binary methods need exactly 2 classes; y has {len(levels)}: {listing(levels)}. "
            + remedy
        )
    codes = np.full(cells.shape, np.nan)
    codes[present] = labels.codes.numpy()
    return torch.from_numpy(codes), _class_names(levels)


def counted_labels(y: Data, classes: list[Any]) -> NDArray[np.object_]:
    """`label_cells` of new rows, also with None for `IGNORE_LABEL` unless that is a class."""
    cells = label_cells(y, "y")
    if IGNORE_LABEL not in classes:
        cells[cells == IGNORE_LABEL] = None
    return cells


def check_class_codes(Y: Data, name: str, any_integers: bool = False) -> None:
    """Warn of a single integer response that seems to hold the codes of 3 or more classes.

    Those are a tensor that repeats 0, 1, 2, …, or with `any_integers` any 3 different values.
    An array or a list must also repeat them, since it is seldom a small batch.
    """
    if not (is_tensor := isinstance(Y, Tensor)):
        if not any_integers or torch.compiler.is_compiling():
            return
        is_nested = isinstance(Y, list | tuple) and any(isinstance(row, Tensor) for row in Y)
        if (Y := np.asarray(None if is_nested else Y)).dtype.kind not in "iu":
            return
        Y = torch.from_numpy(Y.astype(np.int64))
    is_single = Y.ndim == 1 or Y.shape[-1:] == (1,)
    if Y.is_floating_point() or not is_single or not values_are_readable(Y):
        return
    levels = Y.to_dense().unique().tolist()
    codes = [level for level in levels if level != IGNORE_LABEL]
    repeats, are_codes = 2 * len(codes) <= len(Y), codes == list(range(len(codes)))
    if len(levels) > 2 and ((repeats or is_tensor) if any_integers else (repeats and are_codes)):
        warn(
            f"{name} holds integers, which are fitted as quantities. If they are class labels, "
            "the result depends on how the classes are numbered: use DDSPLSClassifier, or pass "
            f"one_hot(y) of the rows that are not labelled {IGNORE_LABEL}. If they are counts, "
            "pass them as floats."
        )


def as_classes(labels: list[Any], classes: list[Any], name: str) -> list[Any]:
    """The labels, with each that is one of `classes` in another type ("1" for 1) as that class."""
    keys = [spelling(known) for known in classes]
    own = {known: known for known in classes}
    spelled = {key: known for key, known in zip(keys, classes, strict=True) if keys.count(key) == 1}
    for label in set(labels) - set(own):
        if isinstance(label, str) != isinstance(classes[0], str):
            own[label] = spelled.get(spelling(label), label)
    matched = [own.get(label, label) for label in labels]
    unknown = [label for label in dict.fromkeys(matched) if label not in classes]
    # A class that the training rows lacked is an ordinary miss, unless it looks like a slip.
    folded = {str(key).casefold() for key in keys}
    if unknown and (
        len(unknown) == len(set(matched))
        or any(isinstance(label, str) != isinstance(classes[0], str) for label in unknown)
        or any(str(spelling(label)).casefold() in folded for label in unknown)
    ):
        warn(
            f"{name} has the labels {listing(unknown)}, but the model's classes are "
            f"{listing(classes)}, so those rows count as errors. Write the labels as in the fit."
        )
    return matched


def label_array(device: torch.device, classes: list[Any]) -> Tensor | NDArray[np.str_]:
    """Labels as a tensor, or as a NumPy array if they are text."""
    return (
        np.array(classes) if isinstance(classes[0], str) else torch.tensor(classes, device=device)
    )


def pick_labels(classes: list[Any], codes: Tensor) -> Tensor | NDArray[np.str_]:
    """The `label_array` of the `classes` at the positions `codes`."""
    labels = label_array(codes.device, classes)
    return labels[codes] if isinstance(labels, Tensor) else labels[codes.cpu().numpy()]

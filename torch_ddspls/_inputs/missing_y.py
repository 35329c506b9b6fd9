"""Responses with missing cells, and labels with missing rows."""

from typing import Any

import torch
from torch import Tensor

from .._runtime.errors import warn
from .arrays import Data, listing
from .checks import Matrix, check_empty_columns
from .labels import IGNORE_LABEL, label_cells, read_classes, without_ignore_label

MISSING_Y_HINT = (
    'Remove the row or correct the value, or pass missing="model" to fit the other cells.'
)


def has_label(y: Data) -> Tensor:
    """Which rows (n,) of y are labelled, on the CPU."""
    cells = label_cells(y, "y")
    present = [None not in row for row in cells.reshape(len(cells), -1).tolist()]
    return torch.tensor(present, dtype=torch.bool, device="cpu")


def read_some_classes(y: Data, allow_missing: bool, part: bool) -> tuple[Tensor, list[Any], Tensor]:
    """The one-hot coding (n, K) of labels; the K classes; and which rows (n,) count.

    Rows with `IGNORE_LABEL` do not count. They are coded as NaN, like those without a label.
    In a `part` of all rows, neither kind counts, and both are coded as 0. A part that has no
    other row gets `IGNORE_LABEL` as its one class.
    """
    present = has_label(y) if allow_missing else None
    labels = read_classes(y if present is None else label_cells(y, "y")[present.numpy()], part)
    classes = without_ignore_label(labels.levels, part) or [IGNORE_LABEL]
    position = {label: code for code, label in enumerate(classes)}
    if part:
        position.pop(IGNORE_LABEL, None)
    codes = labels.codes.new_tensor([position.get(v, -1) for v in labels.levels])[labels.codes]
    counted = codes >= 0
    if present is not None:
        codes = codes.new_full(present.shape, -1).masked_scatter(present, codes)
        counted = (codes >= 0) if part else (codes >= 0) | ~present
        if part and not bool(present.all()):
            warn("y has rows without a label. They are left out.")
    coding = (codes[:, None] == torch.arange(len(classes), device="cpu")).float()
    if not part:
        coding[codes < 0] = torch.nan
    return coding, classes, counted


def without_empty_rows(y: Matrix, weights: Tensor | None, name: str) -> Tensor | None:
    """The weights (n,), with 0 for a row that has no response. Warns of those rows."""
    absent = y.values.isnan()
    used = torch.ones_like(absent[:, 0]) if weights is None else weights > 0
    check_empty_columns(absent[used].all(0), name, y.names)
    if not (rows := (absent.all(1) & used).nonzero()[:, 0].tolist()):
        return weights
    if (left := int(used.sum()) - len(rows)) < 2:
        raise ValueError(f"{name} has a value in only {left} row; a fit needs at least 2.")
    subject = "They are" if rows[1:] else "It is"
    warn(f"{name} has no value in row{'s' * bool(rows[1:])} {listing(rows)}. {subject} left out.")
    return (used.to(y.values.dtype) if weights is None else weights) * ~absent.all(1)

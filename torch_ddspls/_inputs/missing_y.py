"""Responses with missing cells, and labels with missing rows."""

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from .._runtime.errors import warn
from .arrays import Data, listing
from .checks import Matrix, check_empty_columns
from .labels import label_cells, read_classes

MISSING_Y_HINT = (
    'Remove the row or correct the value, or pass missing="model" to fit the other cells.'
)


def has_label(y: Data) -> Tensor:
    """Which rows (n,) of y are labelled, on the CPU."""
    cells = label_cells(y, "y")
    present = [None not in row for row in cells.reshape(len(cells), -1).tolist()]
    return torch.tensor(present, dtype=torch.bool, device="cpu")


def read_some_classes(y: Data) -> tuple[Tensor, list[int | str]]:
    """The one-hot coding (n, K) of labels, with NaN for a row without one; and the K labels."""
    present = has_label(y)
    labels = read_classes(label_cells(y, "y")[present.numpy()])
    coding = torch.full(
        (len(present), len(labels.levels)), torch.nan, dtype=torch.float32, device="cpu"
    )
    coding[present] = one_hot(labels.codes).float()
    return coding, labels.levels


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

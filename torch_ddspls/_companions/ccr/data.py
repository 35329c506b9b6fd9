"""The arguments of `CCR.fit`: classes, incomplete rows, the validation set and the folds."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..._inputs.arrays import Data, column_names, frame_library, listing, to_tensor
from ..._inputs.checks import Block, check_rows, read_block, read_weights
from ..._inputs.folds import check_whole_groups, read_folds, renumber
from ..._inputs.labels import read_labels
from ..._inputs.options import check_integer
from ..._inputs.resampling import MIN_UNITS, draw_folds
from .options import RandomFolds, ValidationSet

_X_HINT = 'Remove the row. For NaN, CCR(missing="drop") does that, and "mean" fills it in.'
_Y_HINT = 'Remove the row. For NaN, CCR does that with missing="drop" or "mean".'


def label_cells(labels: Data, name: str) -> NDArray[np.object_]:
    """Labels (n,) or (n, columns) as Python objects, with None for those that are missing."""
    if frame_library(labels) == "pandas":
        labels = labels.astype(object).where(labels.notna(), None).to_numpy()
    elif frame_library(labels) == "polars":
        labels = labels.rows() if hasattr(labels, "columns") else labels.to_list()
    elif isinstance(labels, Tensor | np.ndarray):
        labels = labels.tolist()
    cells = np.array(labels, dtype=object)
    if cells.ndim not in (1, 2) or not cells.size:
        raise ValueError(f"{name} must hold labels, (rows,) or (rows, columns); got {cells.shape}.")
    absent = [bool(v != v) if hasattr(v, "__float__") else False for v in cells.flat]
    cells[np.reshape(absent, cells.shape)] = None
    return cells


def read_classes(y: Data, allow_missing: bool) -> tuple[Tensor, list[Any]]:
    """The 0/1 coding of y, with NaN for a missing label, and the two sorted labels."""
    cells = label_cells(y, "y")
    present = np.reshape([value is not None for value in cells.flat], cells.shape)
    if not (allow_missing or present.all()):
        row, *column = np.argwhere(~present)[0].tolist()
        raise ValueError(f"y has a missing label at row {row}, column {sum(column)}. {_Y_HINT}")
    labels = read_labels(cells[present], "y")
    levels = [int(v) if isinstance(v, float) and v.is_integer() else v for v in labels.levels]
    if len(levels) != 2:
        remedy = 'Use method "lm" for a continuous y, or DDSPLSClassifier for more classes.'
        if cells.size > len(cells):
            remedy = "All its columns must use the same two labels."
        raise ValueError(
            f"The binary methods need exactly 2 classes; y has {len(levels)}: {listing(levels)}. "
            + remedy
        )
    if not all(isinstance(level, int | str) for level in levels):
        raise TypeError(f"y must hold integer or text labels; got {listing(levels)}.")
    codes = np.full(cells.shape, np.nan)
    codes[present] = labels.codes.numpy()
    return torch.from_numpy(codes), levels


@dataclass(frozen=True)
class Problem:
    """Checked data, on one device and in one precision. X and y may hold NaN."""

    x: Block
    y: Block
    weights: Tensor  # (n,)
    usable: Tensor  # (n, q), False for a row of weight 0 and for one that is dropped
    groups: Tensor | None  # (n,) codes, on the CPU
    classes: list[Any] | None


def read_problem(
    X: Data,
    y: Data,
    sample_weight: Data,
    groups: Data,
    *,
    binary: bool,
    missing: str,
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
) -> Problem:
    """Read the data of a fit. Everything follows the device and precision of X."""
    lenient, names, classes = missing != "error", column_names(y), None
    x = read_block(X, "X", device=device, dtype=dtype, allow_nan=lenient, hint=_X_HINT)
    if binary:
        y, classes = read_classes(y, lenient)
    like = x.values
    block = read_block(
        y, "y", device=like.device, dtype=like.dtype, allow_1d=True, allow_nan=lenient, hint=_Y_HINT
    )
    check_rows("y", len(block.values), len(like))
    weights = read_weights(sample_weight, like)
    weights = like.new_ones(len(like)) if weights is None else weights
    usable = ~block.values.isnan() & (weights > 0)[:, None]
    if missing == "drop":
        usable &= ~like.isnan().any(1, keepdim=True)
    codes = None if groups is None else read_labels(groups, "groups", len(like)).codes
    return Problem(x, Block(block.values, names, block.was_1d), weights, usable, codes, classes)


def is_random(validation: Data) -> bool:
    """Whether the `validation` argument asks for random rows."""
    if isinstance(validation, ValidationSet):
        return validation.which == "random"
    return isinstance(validation, Integral)


def validation_rows(validation: Data, problem: Problem, generator: torch.Generator) -> Tensor:
    """Which rows (n,) are set aside."""
    usable = problem.usable.any(1)
    if validation is None:
        return torch.zeros_like(usable)
    if isinstance(validation, Integral):
        validation = ValidationSet(check_integer("validation", validation))
    if not isinstance(validation, ValidationSet):
        flags = to_tensor(validation, "validation")
        if flags.ndim != 1 or not bool(((flags == 0) | (flags == 1)).all()):
            raise ValueError(
                "validation must be a number of rows, a ValidationSet, or one 0 or 1 for each row."
            )
        check_rows("validation", len(flags), len(usable))
        return (flags == 1).to(usable.device)
    rows, count = usable.cpu().nonzero()[:, 0], validation.n_rows
    if count > len(rows) - 2:
        raise ValueError(
            f"validation asks for {count} of the {len(rows)} usable rows; 2 must be left to fit."
        )
    if validation.which == "random":
        groups = rows if problem.groups is None else problem.groups[rows]
        turns = torch.randperm(int(groups.max()) + 1, generator=generator, device="cpu")[groups]
        rows = rows[turns <= turns.kthvalue(count).values]
    else:
        rows = rows[:count] if validation.which == "first" else rows[-count:]
    return torch.zeros_like(usable).index_fill_(0, rows.to(usable.device), True)


def plain_folds(folds: Data) -> Any:
    """The `folds` option, checked, with given labels as lists of codes, which a file can hold."""
    if folds is None or isinstance(folds, RandomFolds):
        return folds
    if isinstance(folds, str) or not hasattr(folds, "__len__"):
        return read_folds(folds)
    cells = label_cells(folds, "folds")
    columns = [read_labels(column, "folds").codes for column in np.atleast_2d(cells.T)]
    return torch.stack(columns, 1).view(cells.shape).tolist()


def _given_folds(folds: list[Any], rows: Tensor, units: Tensor, n_rows: int) -> Tensor:
    check_rows("folds", len(folds), n_rows)
    rounds = []
    for column in rows.new_tensor(folds).view(n_rows, -1)[rows].T:
        codes = renumber(column)
        if not bool(codes.any()):
            raise ValueError("folds must have at least 2 different labels among the training rows.")
        check_whole_groups(codes, units, rows)
        rounds.append(codes)
    return torch.stack(rounds)


def make_folds(
    folds: Any, problem: Problem, rows: Tensor, y: Tensor, generator: torch.Generator
) -> Tensor | None:
    """Fold codes (rounds, m) for the training `rows` (m,), whose response is y (m,).

    Every fit, on all these rows or without a fold, is checked to have enough of them.
    """
    rows, labels = rows.cpu(), None if problem.classes is None else y.long().cpu()
    if len(rows) < 2:
        raise ValueError(f"A fit needs at least 2 usable training rows; got {len(rows)}.")
    if labels is not None and len(labels.unique()) < 2:
        raise ValueError("The training rows hold only one class. Give both a positive weight.")
    if folds is None:
        return None
    groups = rows if problem.groups is None else problem.groups[rows]
    levels, units = groups.unique(return_inverse=True)
    if isinstance(folds, list):
        codes = _given_folds(folds, rows, units, len(problem.weights))
    elif len(levels) < (needed := MIN_UNITS if problem.groups is None else 2):
        kind = "rows" if problem.groups is None else "groups"
        raise ValueError(
            f"Cross-validation needs at least {needed} {kind}; got {len(levels)}. Pass folds=None."
        )
    elif folds == "loo":
        codes = units[None]
    else:
        plan = folds if isinstance(folds, RandomFolds) else RandomFolds(folds)
        count, strata = min(plan.n_folds, len(levels)), labels if plan.stratify else None
        codes = torch.stack(
            [
                draw_folds(len(rows), count, generator, groups=units, strata=strata)
                for _ in range(plan.rounds)
            ]
        )
    for partition in codes:
        if len(rows) - int(partition.bincount().max()) < 2:
            raise ValueError("One of the folds leaves 1 row to train on; at least 2 are needed.")
        for code, label in enumerate(problem.classes or ()):
            if len(partition[labels == code].unique()) < 2:
                raise ValueError(
                    f"One fold holds every row of class {label!r}, which leaves one class to "
                    "train on. A class needs rows in at least 2 folds; or pass folds=None."
                )
    return codes.to(y.device)

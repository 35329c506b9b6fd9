"""The arguments of `CCR.fit`: incomplete rows, the validation set and the folds."""

from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._inputs.arrays import Data, to_tensor
from ..._inputs.checks import Wording, check_rows
from ..._inputs.labels import label_cells, read_labels
from ..._inputs.options import check_integer
from ..._inputs.splits.folds import check_whole_groups, read_folds, renumber
from ..._inputs.splits.resampling import MIN_UNITS, draw_folds
from ..._inputs.splits.splitters import is_pairs, is_splitter, split_rows
from ..._inputs.training import TrainingData
from .options import RandomFolds, ValidationSet

WORDING = Wording(
    'Remove the row. For NaN, CCR(missing="drop") does that, and "mean" fills it in.',
    'Remove the row. For NaN, CCR does that with missing="drop" or "mean".',
    "y",
    'If it holds class labels, use a classifier: the method "lda" or "logistic".',
)


def usable_cells(data: TrainingData, missing: str) -> Tensor:
    """(n, q), False for a row of weight 0 and for one that `missing` drops."""
    usable = ~data.y.values.isnan() & (data.row_weights > 0)[:, None]
    return usable & ~data.x.values.isnan().any(1, keepdim=True) if missing == "drop" else usable


def is_random(validation: Data) -> bool:
    """Whether the `validation` argument asks for random rows."""
    if isinstance(validation, ValidationSet):
        return validation.which == "random"
    return isinstance(validation, Integral)


def validation_rows(
    validation: Data, data: TrainingData, usable: Tensor, generator: torch.Generator
) -> Tensor:
    """Which rows (n,) are set aside, of the `usable` ones (n,)."""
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
        groups = rows if data.groups is None else data.groups.codes[rows]
        turns = torch.randperm(int(groups.max()) + 1, generator=generator, device="cpu")[groups]
        rows = rows[turns <= turns.kthvalue(count).values]
    else:
        rows = rows[:count] if validation.which == "first" else rows[-count:]
    return torch.zeros_like(usable).index_fill_(0, rows.to(usable.device), True)


def plain_folds(folds: Data) -> Any:
    """The `folds` option, checked, with given labels as lists of codes, which a file can hold."""
    if folds is None or isinstance(folds, RandomFolds):
        return folds
    if (
        isinstance(folds, str)
        or is_splitter(folds)
        or is_pairs(folds)
        or not hasattr(folds, "__len__")
    ):
        return read_folds(folds, rounds=True)
    cells = label_cells(folds, "folds")
    columns = [read_labels(column, "folds").codes for column in np.atleast_2d(cells.T)]
    return torch.stack(columns, 1).view(cells.shape).tolist()


def planned_folds(folds: Data, data: TrainingData) -> Any:
    """The `plain_folds` for these data, with the labels that a splitter gives in its place."""
    return plain_folds(split_rows(folds, data, rounds=True))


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
    folds: Any, data: TrainingData, rows: Tensor, y: Tensor, generator: torch.Generator
) -> Tensor | None:
    """Fold codes (rounds, m) for the training `rows` (m,), whose response is y (m,).

    Every fit, on all these rows or without a fold, is checked to have enough of them.
    """
    rows, labels = rows.cpu(), None if data.classes is None else y.long().cpu()
    if len(rows) < 2:
        raise ValueError(f"A fit needs at least 2 usable training rows; got {len(rows)}.")
    if labels is not None and len(labels.unique()) < 2:
        raise ValueError("The training rows hold only one class. Give both a positive weight.")
    if folds is None:
        return None
    groups = rows if data.groups is None else data.groups.codes[rows]
    levels, units = groups.unique(return_inverse=True)
    if isinstance(folds, list):
        codes = _given_folds(folds, rows, units, len(data.row_weights))
    elif len(levels) < (needed := MIN_UNITS if data.groups is None else 2):
        kind = "rows" if data.groups is None else "groups"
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
        for code, label in enumerate(data.classes or ()):
            if len(partition[labels == code].unique()) < 2:
                raise ValueError(
                    f"One fold holds every row of class {label!r}, which leaves one class to "
                    "train on. A class needs rows in at least 2 folds; or pass folds=None."
                )
    return codes.to(y.device)

"""The `folds` option: "loo", a number of random folds, a label for each row, or a splitter."""

from collections.abc import Iterator
from numbers import Number
from typing import Any

import torch
from torch import Tensor

from ..arrays import Data
from ..labels import read_labels
from ..options import check_choice, check_integer
from .resampling import draw_folds, make_generator
from .splitters import describe_splitter, is_pairs, is_splitter, label_pairs


def read_folds(folds: Data, rounds: bool = False) -> Any:
    """The option, checked, as plain values that can be saved. Labels become codes.

    With `rounds`, (train, test) pairs may cover the rows several times.
    """
    if folds is None:
        return None
    if is_splitter(folds):
        return describe_splitter(folds)
    if is_pairs(folds):
        return label_pairs(folds, sum(map(len, folds[0])), rounds)
    if isinstance(folds, Iterator):
        raise TypeError("folds can be read only once. Pass a list of it, or the splitter itself.")
    if isinstance(folds, str):
        check_choice("folds, unless a number or labels,", folds, ("loo",))
        return folds
    if isinstance(folds, Number):
        return check_integer("folds", folds, 2)
    return read_labels(folds, "folds").codes.tolist()


def renumber(codes: Tensor) -> Tensor:
    """Codes (n,) from 0, without gaps."""
    return codes.unique(return_inverse=True)[1]  # type: ignore[no-any-return]


def check_whole_groups(numbers: Tensor, units: Tensor, rows: Tensor) -> None:
    """Require the fold `numbers` of these `rows` to be the same within each of `units`."""
    split = torch.zeros_like(units).scatter_(0, units, numbers)[units] != numbers
    if bool(split.any()):
        raise ValueError(
            f"folds splits the group of row {int(rows[split][0])}. Give all rows of a group the "
            "same fold, as GroupKFold does."
        )


def assign_folds(
    folds: Data,
    groups: Tensor | None,
    used: Tensor,
    random_state: int | torch.Generator | None,
    *,
    strata: Tensor | None = None,
) -> Tensor:
    """Fold numbers (n,) from 0, on the CPU. Rows that are not `used` (n,) get −1.

    The `groups` (n,) stay whole. Random folds spread each of the `strata` (n,) evenly.
    """
    folds, n, used = read_folds(folds), len(used), used.cpu()
    rows = used.nonzero()[:, 0]
    whole = None if groups is None else renumber(groups.cpu()[used])
    units = renumber(rows) if whole is None else whole
    if isinstance(folds, str):
        numbers = units
    elif isinstance(folds, list):
        numbers = renumber(read_labels(folds, "folds", n).codes[used])
        check_whole_groups(numbers, units, rows)
    else:  # None is refused here: the default is each model's own
        count, generator = check_integer("folds", folds), make_generator(random_state)
        spread = None if strata is None else strata.cpu()[used]
        numbers = draw_folds(len(rows), count, generator, groups=whole, strata=spread)
    if (smallest := len(rows) - int(numbers.bincount().max())) < 2:
        raise ValueError(
            f"Cross-validation needs at least 2 training rows in every fold, so at least 3 rows "
            f"in 2 or more folds and groups; one fold leaves {smallest} of {len(rows)}. Use more "
            "folds or rows, or fix n_components."
        )
    return numbers.new_full((n,), -1).masked_scatter_(used, numbers)

"""The one reader of training data, for every model and function."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import torch
from torch import Tensor

from .._numerics.factors import fit_low_rank
from .._numerics.low_rank import LowRank
from .._numerics.scarce import training_fill
from .._runtime.modes import fitting, full_precision
from .arrays import Data, column_names
from .blocks.joining import read_blocks
from .blocks.layout import Block
from .cells import NOT_NUMERIC
from .checks import Matrix, Wording, check_weight_values, read_beside, read_matrix, read_weights
from .containers import is_dict, row_index
from .labels import (
    Labels,
    check_class_codes,
    check_zeros_and_ones,
    is_multilabel,
    read_labels,
    read_two_classes,
)
from .missing_y import MISSING_Y_HINT, read_some_classes, without_empty_rows
from .pairing import check_counters, check_empty_rows, check_row_order


@dataclass(frozen=True)
class TrainingData:
    """The checked arguments of a fit, on one device and in one precision."""

    x: Matrix
    y: Matrix  # classes are coded as 0 and 1; without a response, it has no column
    weights: Tensor | None  # (n,)
    groups: Labels | None
    classes: list[Any] | None
    index: Any = None  # the `row_index` of X
    blocks: list[Block] | None = None  # if X was a dict
    fill: LowRank | None = None  # the model that has filled X
    unfilled: Tensor | None = None  # X before it was filled
    observed: Tensor | None = None  # (n, q), if Y had NaN. Those cells of `y` hold means.

    @property
    def has_missing_y(self) -> bool:
        """Whether a row of positive weight lacks a response."""
        return self.observed is not None and not bool(self.observed[self.row_weights > 0].all())

    @property
    def cell_weights(self) -> Tensor:
        """The weights (n, q) or (n, 1) of the cells of Y, with 0 for a missing one."""
        return self.row_weights[:, None] * (True if self.observed is None else self.observed)

    @property
    def given_x(self) -> Tensor:
        """X (n, p) without what was filled in, which rounding may vary between ranks."""
        return self.x.values if self.unfilled is None else self.unfilled

    @property
    def group_codes(self) -> Tensor | None:
        """The number (n,) of each row's group, on the CPU."""
        return None if self.groups is None else self.groups.codes

    @property
    def row_weights(self) -> Tensor:
        """The weights (n,), which are 1 where none were given."""
        X = self.x.values
        return X.new_ones(len(X)) if self.weights is None else self.weights


def impute_means(block: Matrix, weights: Tensor | None = None) -> Matrix:
    """Fill the NaN of X with the weighted mean of the rest of their column."""
    values = block.values
    absent = values.isnan()
    if not bool(absent.any()):
        return block
    present = (~absent).to(values.dtype) * (1 if weights is None else weights[:, None])
    total = present.sum(0)
    if not bool((total > 0).all()):
        column = int((total <= 0).nonzero()[0])
        label = block.names[column] if block.names else column
        raise ValueError(f"Column {label!r} of X has no value to take a mean of. Drop it.")
    # Averaging offsets from an observed value keeps a constant column exactly constant.
    origin = values.gather(0, present.argmax(0, keepdim=True))
    mean = origin + ((values - origin).nan_to_num() * present).sum(0) / total
    return replace(block, values=torch.where(absent, mean, values))


def impute_by_model(data: TrainingData, weights: Tensor) -> TrainingData:
    """Fill the NaN of X from a model of its rows under `weights` (n,). Y has no part in that."""
    X = data.x.values
    with fitting(X.device):
        means = impute_means(data.x, weights).values
        model = fit_low_rank(means, X.isnan(), weights)
    with full_precision(X.device):
        filled = training_fill(model, X, means, weights)
    return replace(data, x=replace(data.x, values=filled), fill=model, unfilled=X)


def _read_responses(Y: Data, like: Tensor, wording: Wording, allow_nan: bool) -> Matrix:
    try:
        return read_beside(Y, wording.y, like, allow_nan=allow_nan, hint=wording.y_hint)
    except TypeError as error:
        if NOT_NUMERIC not in str(error):
            raise
        raise TypeError(f"{error} {wording.labels_hint}") from None


def read_training_data(
    X: Data,
    Y: Data,
    sample_weight: Data = None,
    groups: Data = None,
    *,
    target: Literal["values", "classes", "two classes", "none"] = "values",
    missing: str = "error",
    wording: Wording = Wording(),
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
    beside: Mapping[str, Data] | None = None,
    part: bool = False,
    takes_blocks: bool = False,
    takes_missing_y: bool = False,
) -> TrainingData:
    """Read the arguments of a fit. Everything follows the device and precision of X.

    Args:
        target: What Y holds. "classes" get a column each; "two classes" keep Y's columns.
            So does a table of several labels, given as "classes", whose `classes` are then None.
        missing: For NaN: "error"; "mean" or "model" to fill that of X; "keep" to pass all on;
            "labels" to allow only missing labels, in a `part`.
        beside: The caller's other arguments with an entry for each row, to compare row labels.
        part: These are only some of the rows, so one row or one class will do, or weights of 0.
        takes_blocks: X may be a dict of tables.
        takes_missing_y: With missing="model", Y may have NaN. A row of nothing else gets weight 0.
    """
    paired = {"X": X, wording.y: Y, "sample_weight": sample_weight, "groups": groups}
    check_row_order(**paired, **(beside or {}))
    keep, classes, names = missing == "keep", None, column_names(Y)
    allow_nan = missing not in ("error", "labels")
    how: dict[str, Any] = {"device": device, "dtype": dtype, "allow_nan": allow_nan}
    if takes_blocks and is_dict(X):
        x, blocks = read_blocks(X, **how, hint=wording.x_hint)
    else:
        x, blocks = read_matrix(X, "X", **how, hint=wording.x_hint), None
        check_counters(x.values, "X", x.names)
    if takes_missing_y and not part:
        wording = replace(wording, y_hint=MISSING_Y_HINT)
    allow_missing_y, counted = takes_missing_y and missing == "model", None
    if has_labels := target == "classes" and is_multilabel(Y):
        wording = replace(wording, labels_hint="Several labels of a row are coded as 0 and 1.")
    elif target == "classes":
        may_lack = allow_missing_y or missing in ("keep", "labels")
        Y, classes, counted = read_some_classes(Y, may_lack, part)
        names, allow_missing_y = list(map(str, classes)), not keep
    elif target == "two classes":
        Y, classes = read_two_classes(Y, keep, wording.y_hint)
    y = Matrix(x.values[:, :0], None, False)
    if target != "none":
        allow_nan = keep or allow_missing_y or classes is not None
        y = replace(_read_responses(Y, x.values, wording, allow_nan), names=names)
    if has_labels:
        check_zeros_and_ones(y.values, "y")
    if target == "values" and takes_blocks:  # not the generalized models, which take counts
        check_class_codes(Y, wording.y)
    check_counters(y.values, wording.y, y.names)
    if len(x.values) < 2 and not (keep or part):  # whoever keeps NaN counts the rows left
        raise ValueError("X has 1 row; a fit needs at least 2.")
    weights = read_weights(sample_weight, x.values, part)
    if counted is not None and not bool(counted.all()):
        weights = counted.to(x.values) * (1 if weights is None else weights)
        check_weight_values(weights, part)
    units = None if groups is None else read_labels(groups, "groups", len(x.values))
    observed = None
    if allow_missing_y and bool(y.values.isnan().any()):
        observed, weights = ~y.values.isnan(), without_empty_rows(y, weights, wording.y)
        y = impute_means(y, weights)
    data = TrainingData(x, y, weights, units, classes, row_index(X), blocks, observed=observed)
    if missing == "mean":
        data = replace(data, x=impute_means(x, weights), unfilled=x.values)
    elif missing == "model":
        data = impute_by_model(data, data.row_weights)
    if data.x.values is not x.values:
        check_empty_rows(x.values, used=None if weights is None else weights > 0)
    return data

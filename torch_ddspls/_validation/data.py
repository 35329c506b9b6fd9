"""The data of a validation, checked once, and their division into folds."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Number
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._inputs.arrays import Data
from .._inputs.checks import check_rows
from .._inputs.labels import is_multilabel, label_cells
from .._inputs.options import check_integer
from .._inputs.splits.folds import assign_folds, read_folds
from .._inputs.splits.splitters import is_pairs, is_splitter, split_rows
from .._inputs.training import TrainingData, read_training_data
from .adapter import EstimatorAdapter
from .rows import length_of

_BY_ROW = ("sample_weight", "groups", "covariates", "exposure", "trials", "dates")
_BY_COLUMN = ("starts",)
_REFUSED = {
    "resamples": "they name rows of all the data. Each fold draws its own",
    "process_group": "each fit runs in this process",
    "sharded": "each fit runs in this process, on all rows",
}


@dataclass(frozen=True)
class ValidationData:
    """A model, and the arguments of its `fit`: those with an entry for each row, and the rest."""

    estimator: EstimatorAdapter
    by_row: dict[str, Data]
    options: dict[str, Any]
    training: TrainingData
    observed: Tensor  # (n, q): values, or the codes of classes; NaN where there is none
    weights: Tensor  # (n, q), 0 for a cell that is not scored

    @staticmethod
    def read(
        estimator: EstimatorAdapter, X: Data, Y: Data, arguments: Mapping[str, Any]
    ) -> "ValidationData":
        """Check all rows at once, so that an error names the user's row and not a fold's."""
        given = {name: value for name, value in arguments.items() if value is not None}
        for name, reason in _REFUSED.items():
            if given.get(name, False) is not False:
                raise ValueError(f"A validation does not take {name}: {reason}.")
        if estimator.target == "classes" and is_multilabel(Y):
            estimator.target = "two classes"
        beside = {name: given[name] for name in _BY_ROW[2:] if name in given}
        shared = given.get("sample_weight"), given.get("groups")
        training = read_training_data(X, Y, *shared, **estimator.read_options, beside=beside)
        n, by_row = len(training.x.values), {"X": X, "Y": Y}
        for name, value in list(given.items()):
            length = None if name in _BY_COLUMN else length_of(value)
            if length is not None and (name in _BY_ROW or length == n):
                check_rows(name, length, n)
                by_row[name] = given.pop(name)
        y = training.y.values
        observed = y if training.observed is None else y.where(training.observed, torch.nan)
        if estimator.target == "classes":
            observed = y.argmax(1, keepdim=True).to(y).where(~observed[:, :1].isnan(), torch.nan)
        weights = training.row_weights[:, None] * ~observed.isnan()
        if estimator.model.missing == "drop":
            weights = weights * ~training.x.values.isnan().any(1, keepdim=True)
        return ValidationData(estimator, by_row, given, training, observed, weights)

    def _strata(self) -> Tensor:
        """The strata (n,) that random folds spread evenly: the classes, and the unscored rows."""
        counts = (self.weights > 0).any(1, keepdim=True).long()
        keys = counts if self.training.classes is None else self.observed.nan_to_num(2).long() + 1
        return (keys * counts).cpu().unique(dim=0, return_inverse=True)[1]  # type: ignore[no-any-return]

    def folds(self, folds: Data, repeats: int, generator: Callable[[], torch.Generator]) -> Tensor:
        """The fold (repeats, n) of each row, from 0, on the CPU."""
        groups = self.training.group_codes
        used = torch.ones(len(self.observed), dtype=torch.bool, device="cpu")
        if isinstance(folds, Number):
            count = check_integer("folds", folds, 2)
            strata = self._strata()
            if groups is not None and getattr(self.estimator.model, "holdout", None) == "rows":
                strata = groups
                groups = None
            draws = (
                assign_folds(count, groups, used, generator(), strata=strata)
                for _ in range(repeats)
            )
            return torch.stack(list(draws))
        if not (is_splitter(folds) or isinstance(folds, Iterable)):
            raise TypeError(f'folds must be a number, "loo", labels or a splitter; got {folds!r}.')
        if repeats > 1:
            raise ValueError(
                "repeats needs a number of folds: these would be the same each time. A splitter "
                "such as RepeatedKFold brings its own repeats."
            )
        if isinstance(folds, str):
            return assign_folds(folds, groups, used, 0)[None]
        if is_splitter(folds):
            coded = replace(self.training, y=replace(self.training.y, values=self.observed))
            folds = split_rows(folds, coded, rounds=True)
        elif is_pairs(folds) or not hasattr(folds, "__len__"):
            folds = read_folds(folds, rounds=True)
        whole = None if self.estimator.has_group_effects else groups
        rounds = np.atleast_2d(label_cells(folds, "folds").T)
        return torch.stack([assign_folds(labels, whole, used, 0) for labels in rounds])

"""scikit-learn's splitters, and their (train, test) pairs, as a fold label for each row."""

import importlib
import inspect
from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np
from torch import Tensor

from ..training import TrainingData

#: The classes of `sklearn.model_selection` that a saved file may name.
_REBUILT = (
    "KFold",
    "StratifiedKFold",
    "GroupKFold",
    "StratifiedGroupKFold",
    "RepeatedKFold",
    "RepeatedStratifiedKFold",
    "LeaveOneOut",
    "LeaveOneGroupOut",
    "PredefinedSplit",
)


def is_splitter(folds: Any) -> bool:
    """Whether this is a splitter, or what `describe_splitter` made of one."""
    if isinstance(folds, Mapping):
        return "splitter" in folds
    return hasattr(type(folds), "split") and not hasattr(folds, "__len__")


def is_pairs(folds: Any) -> bool:
    """Whether this is a list of (train, test) indices."""
    first = folds[0] if isinstance(folds, list | tuple) and folds else None
    return isinstance(first, list | tuple) and len(first) == 2 and np.ndim(first[0]) == 1


def _is_sklearns(splitter: Any) -> bool:
    return bool(type(splitter).__module__.startswith("sklearn."))


def describe_splitter(splitter: Any) -> dict[str, Any]:
    """Plain values that a file can hold: the name, and the options if they suffice to rebuild."""
    if isinstance(splitter, Mapping):
        return dict(splitter)
    name = type(splitter).__name__
    if _is_sklearns(splitter) and name in _REBUILT:
        held = vars(splitter) | getattr(splitter, "cvargs", {})
        options = {key: held[key] for key in inspect.signature(type(splitter)).parameters}
        if all(isinstance(value, Integral | np.ndarray | None) for value in options.values()):
            return {
                "splitter": name,
                "options": {k: np.array(v).tolist() for k, v in options.items()},
            }
    return {"splitter": name}


def _rebuild(saved: Mapping[str, Any]) -> Any:
    if (name := saved["splitter"]) not in _REBUILT or "options" not in saved:
        raise ValueError(
            f"folds was a {name}, of which a file keeps only the name. To fit again, set the "
            "model's folds to a splitter."
        )
    return getattr(importlib.import_module("sklearn.model_selection"), name)(**saved["options"])


def label_pairs(pairs: Iterable[Any], n_rows: int, rounds: bool) -> list[Any]:
    """Fold labels (n,), or with `rounds` (n, rounds) if the pairs cover the rows several times."""
    done, labels, fold = [], np.full(n_rows, -1), 0
    for pair in pairs:
        train, test = (part.cpu() if isinstance(part, Tensor) else part for part in pair)
        rows, test = np.sort(np.concatenate([train, test])), np.asarray(test, dtype=np.int64)
        if not np.array_equal(rows, np.arange(n_rows)) or (labels[test] >= 0).any():
            fold = -1
            break
        labels[test], fold = fold, fold + 1
        if (labels >= 0).all():
            done.append(labels)
            labels, fold = np.full(n_rows, -1), 0
    if fold or not done:
        raise ValueError(
            f"folds must hold out each of the {n_rows} rows once, and train on all the others, as "
            "KFold and GroupKFold do. For other splits, fit and score in a loop over them."
        )
    if len(done) > 1 and not rounds:
        raise ValueError(
            f"folds repeats the cross-validation {len(done)} times, which only CCR can use. Pass "
            "a splitter with one round, such as KFold."
        )
    return list((np.stack(done, 1) if len(done) > 1 else done[0]).tolist())


def split_rows(folds: Any, data: TrainingData, rounds: bool = False) -> Any:
    """For a splitter, the `label_pairs` of its splits of all rows. Other `folds` pass unchanged."""
    if not is_splitter(folds):
        return folds
    splitter = _rebuild(folds) if isinstance(folds, Mapping) else folds
    X, Y = data.x.values.cpu().numpy(), data.y.values.nan_to_num(-1).cpu().numpy()
    groups = None if data.groups is None else data.groups.codes.numpy()
    if _is_sklearns(splitter) and "Group" not in type(splitter).__name__:
        groups = None  # it would warn that it ignores them
    elif _is_sklearns(splitter) and groups is None:
        raise ValueError(f"folds is a {type(splitter).__name__}: pass groups with the data.")
    return label_pairs(splitter.split(X, Y[:, 0] if Y.shape[1] == 1 else Y, groups), len(X), rounds)

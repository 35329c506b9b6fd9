"""What a cross-validation found, and the summaries of that and of a permutation test."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from .._report.tables.classes import confusion_table
from .._report.tables.latent import FACT_HEADERS
from .._report.tables.summary import Summary, Table
from .._report.values import host
from .._results.class_scores import f1_score
from .schemes import SCHEMES

LABELS = {
    "r2": "R²",
    "rmse": "RMSE",
    "accuracy": "accuracy",
    "balanced_accuracy": "balanced accuracy",
    "auc": "AUC",
    "log_loss": "log loss",
    "micro_f1": "micro-F1",
}
_HEADERS = FACT_HEADERS | {
    "n_folds": "folds",
    "n_repeats": "repeats",
    "n_rows": "held-out rows",
    "n_selected": "selected variables",
    "n_permutations": "permutations",
    "p_value": "p-value",
    "scheme": "permuted",
}
_SHARES = {name: ".3f" for name in LABELS if name != "rmse"}


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidationFields:
    """The fields of `CrossValidation`, which documents them. Its reports read only these."""

    predictions: Tensor | NDArray[np.str_]
    probabilities: Tensor | None
    scores: dict[str, Tensor]
    confusion: Tensor | None
    classes: list[Any] | None
    folds: Tensor
    x_frequency: Tensor
    n_selected: Tensor
    n_components: Tensor
    feature_names: list[str]
    target_names: list[str]
    warnings: list[str]
    _model: str
    _observed: Tensor  # (n, q), NaN where a cell is not scored
    _is_grouped: bool
    _blocks: list[str] | None  # (p,), the block of each variable
    _weights: Tensor | None = None  # (n, q); a pickle of format 2 has none


def _design(result: CrossValidationFields) -> dict[str, Any]:
    return {
        "n_samples": result.folds.shape[1],
        "n_features": len(result.feature_names),
        "n_folds": int(result.folds.max()) + 1,
        "n_repeats": len(result.folds),
    }


def _responses(result: CrossValidationFields) -> Table:
    columns: dict[str, Any] = {"name": result.target_names}
    for name, values in result.scores.items():
        columns[name] = values.mean(0)
        columns[f"{name}_sd"] = values.std(0) if len(values) > 1 else None
    spread = ", and their sd over repeats" * (len(result.folds) > 1)
    units = "; RMSE is in the units of each response" * (result.classes is None)
    return Table(
        f"Scores of held-out rows{spread}{units}",
        columns,
        headers=LABELS | {f"{name}_sd": "sd" for name in LABELS},
        formats=_SHARES | {f"{name}_sd": ".3f" for name in _SHARES},
    )


def _variables(result: CrossValidationFields) -> Table:
    frequency = host(result.x_frequency)
    order = np.argsort(-frequency, kind="stable")[: np.count_nonzero(frequency)]
    return Table(
        "Variables, by the share of the fits that select them",
        {
            "name": [result.feature_names[j] for j in order],
            "column": order,
            "frequency": frequency[order],
        },
        formats={"frequency": ".2f"},
    )


def _folds(result: CrossValidationFields) -> Table:
    sizes = [np.bincount(numbers) for numbers in host(result.folds)]
    columns = {
        "repeat": np.repeat(range(len(sizes)), list(map(len, sizes))),
        "fold": np.concatenate([np.arange(len(own)) for own in sizes]),
        "n_rows": np.concatenate(sizes),
        "n_components": result.n_components,
        "n_selected": result.n_selected,
    }
    return Table("The fit of each fold", columns, headers=_HEADERS, max_rows=10)


def summarize(result: CrossValidationFields) -> Summary:
    """The facts, tables and notes of a cross-validation."""
    means = {name: values.nanmean() for name, values in result.scores.items() if name != "rmse"}
    if result.confusion is not None and result.confusion.ndim == 3:
        means["micro_f1"] = f1_score(result.confusion.sum(0))
    tables = {"responses": _responses(result)}
    if result.confusion is not None and result.classes is not None:
        counts = host(result.confusion).reshape(-1, *result.confusion.shape[-2:]).sum(0)
        rows = "Held-out rows" + " of all responses" * (len(result.target_names) > 1)
        tables["confusion"] = confusion_table(counts, list(map(str, result.classes)), rows)
    notes = ["Each fold repeated the whole fit, tuning included, without its own rows."]
    notes += ["Groups were held out whole."] * result._is_grouped
    if unscored := int(result._observed.isnan().sum()):
        notes.append(f"{unscored:,} of the cells of Y are not scored: missing, or of weight 0.")
    return Summary(
        f"Cross-validation of {result._model}",
        _design(result) | means | {"n_selected": host(result.n_selected).mean()},
        tables | {"variables": _variables(result), "folds": _folds(result)},
        notes=[*notes, *result.warnings],
        headers=_HEADERS | {name: f"{label}, held out" for name, label in LABELS.items()},
        formats=_SHARES | {"n_selected": ".1f"},
    )


def summarize_test(
    result: CrossValidationFields, facts: Mapping[str, Any], null: Tensor
) -> Summary:
    """The summary of a permutation test, whose observed cross-validation is `result`."""
    quantiles, label = [0, 0.05, 0.5, 0.95, 1], LABELS[facts["scoring"]]
    table = Table(
        f"Held-out {label} of the permuted data",
        {"quantile": quantiles, "statistic": np.quantile(host(null), quantiles)},
        headers={"statistic": label},
        formats={"quantile": ".0%", "statistic": ".3f"},
    )
    notes = [SCHEMES[facts["scheme"]]]
    if facts["p_value"] == 1 / (1 + len(null)):
        notes.append("No permutation did as well, so more of them may give a smaller p-value.")
    return Summary(
        f"Permutation test of {result._model}",
        {**_design(result), "n_permutations": len(null), **facts},
        {"null": table},
        notes=[*notes, *result.warnings],
        headers=_HEADERS | {"statistic": f"{label}, held out"},
        formats={"statistic": ".3f"},
        hidden=["scoring"],
    )

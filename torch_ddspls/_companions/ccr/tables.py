"""The summary of a CCR fit. The rows of all responses share each table."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from ..._inputs.options import check_number
from ..._report.tables.summary import Summary, Table
from ..._report.values import jsonable
from .results import CCRCurve, CCRResult, CCRRows, standard_errors
from .state import CCRState

NAMES = {"r2": "R²", "nmse": "NMSE", "accuracy": "accuracy", "auc": "AUC"}
_HEADERS = NAMES | {f"{key}_se": f"SE {name}" for key, name in NAMES.items()}
_HEADERS |= {"n_components": "components", "n_predictors": "predictors", "n_rows": "rows"}
_HEADERS |= {"n_missing": "missing", "n_present": "present"}
_FORMATS = {f"{key}{end}": ".4f" for key in NAMES for end in ("", "_se")} | {"correct": ".4f"}
_EQUATION_TERMS = 20

Columns = dict[str, Any]
#: Gives blocks of rows for one response. A column that does not apply is None.
Builder = Callable[[CCRState, int, CCRResult], Iterator[Columns]]


def samples(result: CCRResult) -> dict[str, CCRRows]:
    """The training rows, and the validation rows if there are any."""
    both = {"training": result.training, "validation": result.validation}
    return {name: rows for name, rows in both.items() if rows is not None}


def retained(fit: CCRState, column: int) -> Tensor:
    """The positions of a response's predictors, strongest first."""
    strength = fit.standardized_coef_[column].abs()
    return strength.argsort(descending=True, stable=True)[: int((strength > 0).sum())]


def _named(fit: CCRState, index: Tensor) -> list[str]:
    names = fit.feature_names
    return [names[j] for j in index.tolist()]


def _averaged(statistics: dict[str, Tensor]) -> Columns:
    """The mean over the first axis, and its standard error."""
    errors = standard_errors(statistics) or {}
    means = {name: values.mean(0) for name, values in statistics.items()}
    return means | {f"{name}_se": errors.get(name) for name in statistics}


def _models(fit: CCRState, column: int, result: CCRResult) -> Iterator[Columns]:
    yield {
        "n_components": [result.n_components],
        "n_predictors": [len(result.predictors)],
        "intercept": fit.intercept_[column, None],
        "equation": [result.equation],
    }


def _fit(fit: CCRState, column: int, result: CCRResult) -> Iterator[Columns]:
    for name, rows in samples(result).items():
        size, values = [len(rows.index)], {k: [v] for k, v in rows.statistics.items()}
        yield {"sample": [name], "n_rows": size, **values, **{f"{k}_se": None for k in values}}
        if name == "training" and (cv := result.cv_statistics):
            averages = _averaged({key: rounds[:, None] for key, rounds in cv.items()})
            yield {"sample": ["cross-validation"], "n_rows": size, **averages}


def _curve(curve: CCRCurve | None, key: str) -> Iterator[Columns]:
    if curve is not None:
        selected = curve.sizes == curve.selected
        yield {key: curve.sizes, **_averaged(curve.statistics), "selected": selected}


def _components(fit: CCRState, column: int, result: CCRResult) -> Iterator[Columns]:
    return _curve(result.component_curve, "n_components")


def _step_down(fit: CCRState, column: int, result: CCRResult) -> Iterator[Columns]:
    for block in _curve(result.step_down_curve, "n_predictors"):
        yield {key: None if values is None else values.flip(0) for key, values in block.items()}


def _rounds(fit: CCRState, column: int, result: CCRResult) -> Iterator[Columns]:
    if (curve := result.step_down_curve) and (cv := result.cv_statistics):
        sizes = curve.best_per_round
        yield {"round": range(1, len(sizes) + 1), "n_predictors": sizes, **cv}


def _counts(fit: CCRState, column: int, result: CCRResult) -> Iterator[Columns]:
    if (curve := result.step_down_curve) and (counts := curve.predictor_counts) is not None:
        totals, order = counts.sum(1).sort(descending=True, stable=True)
        order = order[totals > 0]
        rounds = {f"round_{r + 1}": values for r, values in enumerate(counts[order].T)}
        yield {"feature": _named(fit, order), "total": totals[totals > 0], **rounds}


def _coefficients(fit: CCRState, column: int, result: CCRResult) -> Iterator[Columns]:
    order = retained(fit, column)
    yield {
        "feature": _named(fit, order),
        "coef": fit.coef_[column, order],
        "standardized_coef": fit.standardized_coef_[column, order],
    }


def _component_weights(fit: CCRState, column: int, result: CCRResult) -> Iterator[Columns]:
    yield {
        "component": range(1, result.n_components + 1),
        "weight": fit.component_weights_[column, result.components],
        "standardized_weight": fit.standardized_component_weights_[column, result.components],
    }


def _loadings(attribute: str) -> Builder:
    def build(fit: CCRState, column: int, result: CCRResult) -> Iterator[Columns]:
        order = retained(fit, column)
        loadings = getattr(fit, attribute)[order, result.components].T
        numbered = {f"component_{k + 1}": values for k, values in enumerate(loadings)}
        yield {"feature": _named(fit, order), **numbered}

    return build


def _predictions(fit: CCRState, column: int, result: CCRResult) -> Iterator[Columns]:
    for name, rows in samples(result).items():
        yield {
            "sample": [name] * len(rows.index),
            "row": rows.index,
            "weight": rows.weights,
            "observed": rows.observed,
            "predicted": rows.predicted,
            "residual": rows.residuals,
            "standardized_residual": rows.standardized_residuals,
        }


def _classification(cut_point: float) -> Builder:
    def build(fit: CCRState, column: int, result: CCRResult) -> Iterator[Columns]:
        for name, rows in samples(result).items() if fit.classes else ():
            counts = rows.classification_table(cut_point)
            right = torch.cat([counts.diagonal(), counts.trace()[None]])
            counts = torch.cat([counts, counts.sum(0, keepdim=True)])
            yield {
                "sample": [name] * 3,
                "observed": [*map(str, fit.classes or ()), "(all)"],
                "predicted_0": counts[:, 0],
                "predicted_1": counts[:, 1],
                "total": counts.sum(1),
                "correct": right / counts.sum(1),
            }

    return build


def _table(fit: CCRState, results: list[CCRResult], title: str, build: Builder) -> Table | None:
    """The blocks of all responses, one below the other."""
    blocks = []
    for column, result in enumerate(results):
        for block in build(fit, column, result):
            size = len(next(iter(block.values())))
            blocks.append({"target": [result.target] * size, **jsonable(block)})
    columns: Columns = {}
    for key in dict.fromkeys(key for block in blocks for key in block):
        cells = [v for b in blocks for v in b.get(key) or [None] * len(b["target"])]
        columns[key] = cells if any(b.get(key) is not None for b in blocks) else None
    if not columns:
        return None
    headers = {f"predicted_{k}": f"predicted {c}" for k, c in enumerate(fit.classes or ())}
    return Table(
        title,
        columns,
        headers=_HEADERS | headers,
        formats=_FORMATS,
        max_rows=len(results) * (20 if build is _step_down else 10),
        hidden=["equation"] + ["target"] * (len(results) == 1),  # a cell would cut the equation
    )


def _descriptive_tables(fit: CCRState) -> dict[str, Table]:
    found, names = fit.descriptives, fit.target_names + fit.feature_names
    columns = {
        "variable": names,
        "n_rows": [found.n_rows] * len(names),
        "n_missing": found.n_missing,
        "n_present": found.n_present,
        "mean": found.mean,
        "sd": found.sd,
    }
    # Names can repeat, so the keys of the matrix are positions.
    shown = {f"variable_{j}": names[j] for j in found.correlated.tolist()}
    matrix = {"variable": list(shown.values()), **dict(zip(shown, found.correlation, strict=True))}
    formats = dict.fromkeys(shown, ".2f")
    return {
        "descriptives": Table("Descriptives", columns, headers=_HEADERS, max_rows=10),
        "correlations": Table("Correlations", matrix, headers=shown, formats=formats, max_rows=11),
    }


def summarize(fit: CCRState, cut_point: float) -> Summary:
    """The tables that apply to this fit."""
    cut_point = check_number("cut_point", cut_point, 0, 1)
    results = [fit.result(column) for column in range(len(fit.coef_))]
    builders: dict[str, tuple[str, Builder]] = {
        "models": ("Models", _models),
        "fit": ("Fit", _fit),
        "classification": (f"Classification at cut-point {cut_point}", _classification(cut_point)),
        "components": ("Cross-validation by number of components", _components),
        "step_down": ("Cross-validation by number of predictors", _step_down),
        "rounds": ("Best number of predictors in each round", _rounds),
        "predictor_counts": ("Folds that retain each predictor", _counts),
        "coefficients": ("Coefficients", _coefficients),
        "component_weights": ("Component weights", _component_weights),
        "loadings": ("Loadings", _loadings("loadings_")),
        "standardized_loadings": ("Standardized loadings", _loadings("standardized_loadings_")),
        "predictions": ("Predictions and residuals", _predictions),
    }
    tables = {key: _table(fit, results, *entry) for key, entry in builders.items()}
    curve, folds = results[0].component_curve, results[0].folds
    facts = {
        "method": fit.method,
        "n_samples": fit.roles.shape[1],
        "n_features": fit.n_features_in_,
        "n_targets": len(results),
        "n_components": fit.n_components_,
        "n_selected_features": int(fit.x_support_.sum()),
        "classes": fit.classes,
        "n_folds": None if folds is None else int(folds.max()) + 1,
        "rounds": None if folds is None else len(folds),
        "criterion": None if curve is None else curve.criterion,
    }
    notes = [result.equation for result in results if len(result.predictors) <= _EQUATION_TERMS]
    if not fit.classes:
        notes.append("R² is the squared correlation of y and its prediction.")
    for result in results:
        # Squaring hides the negative correlation that held-out rows have with a useless model.
        if (cv := result.cv_statistics) and "nmse" in cv and float(cv["nmse"].mean()) >= 1:
            notes.append(
                f"In cross-validation the model predicts {result.target} no better than its mean "
                "(NMSE ≥ 1), whatever R² says."
            )
    if results[0].step_down_curve:
        notes.append(
            "The cross-validation row of the fit table takes each round at its own best number "
            "of predictors, so it is optimistic."
        )
    present = {key: table for key, table in tables.items() if table is not None}
    title = "Correlated Component Regression"
    return Summary(title, facts, present | _descriptive_tables(fit), notes=notes)

"""The summary of a ddsPLS fit."""

from typing import Any

import numpy as np

from ..._report.tables import latent
from ..._report.tables.blocks import block_tables
from ..._report.tables.summary import Summary, Table
from ..._report.values import counted, host
from ..results import PruningCurve, SelectionPath, SparseResult, Tuning
from .classes import HELD_OUT_HEADERS, class_report

_STATISTICS = {"r2": "R²", "r2_component": "R²_r", "q2": "Q²", "q2_component": "Q²_r"}
#: Unused Q² is worth a hint above this amount, and above this share of the model's own Q².
#: Sparse signals leave up to about a tenth, which the next component takes up.
_UNUSED, _UNUSED_SHARE = 0.02, 0.15
_STABLE = 0.8  # the mean frequency of the selected variables, below which the summary warns


def _component_table(fit: SparseResult, tuning: Tuning | None) -> Table:
    count = fit.n_components_
    columns: dict[str, Any] = dict.fromkeys([*_STATISTICS, "q2_sd"])
    if tuning is None:
        explained = latent.percentages(fit)[1].mean(0) / 100
        columns.update(r2=explained.cumsum(), r2_component=explained)
        source = "R² on the training rows"
    else:
        if fit.component_scores is None:
            for key in columns:
                columns[key] = [float(getattr(c, key)[c.chosen]) for c in tuning.curves[:count]]
        else:
            r2, q2, own, sd = host(fit.component_scores)
            columns.update(r2=r2, r2_component=np.diff(r2, prepend=0), q2=q2)
            columns.update(q2_component=own, q2_sd=sd)
        source = f"R² in the bag and Q² out of it, over {counted(tuning.n_resamples, 'resample')}"
        if fit.path is not None:
            source = f"R² in training and Q² held out, over {counted(tuning.n_resamples, 'fold')}"
    return Table(
        f"Components, with {source}",
        {
            "component": range(1, count + 1),
            "lambda": fit.lambdas_ if fit.path is None else None,
            **columns,
            "n_features": np.count_nonzero(host(fit.x_weights_), axis=0),
            "n_targets": np.count_nonzero(host(fit.y_loadings_), axis=0),
        },
        headers={"lambda": "λ", **_STATISTICS, "q2_sd": "sd of Q²", **latent.FACT_HEADERS},
        formats=dict.fromkeys(["lambda", *columns], ".3f"),
        max_rows=30,
    )


def _pruning_table(curve: PruningCurve) -> Table:
    columns = {
        "n_features": curve.sizes,
        "q2": curve.q2,
        "q2_sd": curve.q2_sd,
        "n_components": curve.n_components,
        "ridge": curve.ridges,
        "best": [index == curve.chosen for index in range(len(curve.sizes))],
    }
    return Table(
        "Pruning, with the out-of-bag Q² of each size",
        columns,
        headers={**_STATISTICS, "q2_sd": "sd of Q²", **latent.FACT_HEADERS},
        formats={"q2": ".3f", "q2_sd": ".3f", "ridge": ".2g"},
        max_rows=30,
    )


def _path_table(path: SelectionPath, names: list[str]) -> Table:
    sizes, order = path.sizes.tolist(), path.order.tolist()
    steps = (order[before:size] for before, size in zip([0, *sizes], sizes, strict=False))
    columns = {
        "n_features": sizes,
        "error": 1 - host(path.q2),
        "q2": path.q2,
        "q2_sd": path.q2_sd,
        "chosen": [index == path.chosen for index in range(len(sizes))],
        "enters": [
            ", ".join([names[j] for j in own[:2]] + ["…"] * (len(own) > 2)) for own in steps
        ],
    }
    return Table(
        "Cross-validated error by the number of columns, as a share of the variance of Y",
        columns,
        headers={**_STATISTICS, "q2_sd": "sd over folds", **latent.FACT_HEADERS},
        formats=dict.fromkeys(["error", "q2", "q2_sd"], ".3f"),
        max_rows=50,
    )


def _hint(tuning: Tuning, count: int) -> str | None:
    """The advice to try "predict", if "gap" passed over a clearly higher Q²."""
    if tuning.criterion != "gap" or not count:
        return None
    curves = tuning.curves[:count]
    chosen = np.array([float(curve.q2[curve.chosen]) for curve in curves])
    best = np.array([host(c.q2)[host(c.admissible)].max(initial=-np.inf) for c in curves])
    unused = (best - chosen).sum()  # a diffuse signal leaves a little at each of many components
    if unused <= max(_UNUSED, _UNUSED_SHARE * chosen[-1]):
        return None
    return (
        f'Summed over the components, "gap" left a Q² of {unused:.3f} unused at admissible '
        'thresholds. The signal may be spread over many variables: try criterion="predict".'
    )


def _mean_frequency(fit: SparseResult) -> float | None:
    """The share of the selected variables that a resample selects too, on average."""
    if fit.stability is None or not (support := host(fit.x_support_)).any():
        return None
    return float(host(fit.stability.x_frequency)[support].mean())


def _instability(fit: SparseResult) -> str | None:
    """The warning that the list of variables is one of many."""
    if (share := _mean_frequency(fit)) is None or fit.stability is None:
        return None
    frequency, support = host(fit.stability.x_frequency), host(fit.x_support_)
    size, added = int(support.sum()), frequency[~support].sum()
    if share >= _STABLE and added <= size:
        return None
    return (
        f"The selection is unstable: on average a resample keeps {share:.0%} of the "
        f"{counted(size, 'selected variable')}, and takes {added:,.0f} others. Of the selected, "
        f"{(frequency[support] > 0.9 - 1e-6).sum():,} recur in at least 90% of the resamples."
    )


def _notes(fit: SparseResult, tuning: Tuning | None) -> list[str]:
    notes = []
    if not fit.n_components_:
        guess = "the mean" if fit.classes is None else "the most frequent class"
        guess = "each label's more frequent value" if fit.multilabel else guess
        notes.append(f"The model has no component, so it predicts {guess}.")
    if fit.n_rows and (fit.classes or fit.held_out):
        figures = "confusion table and the accuracy" if fit.classes else "errors out of bag"
        if fit.held_out_logits is not None:
            figures = "logistic regression and its scores"
        notes.append(f"The {figures} are from a sample of the {fit.n_rows:,} rows.")
    if tuning is None:
        return [*notes, "The thresholds were given, so there is no Q² and no selection frequency."]
    notes.append(f"Why the search stopped: {tuning.stop_reason}")
    if fit.n_components_:
        figures = "figures out of bag" if fit.path is None else "cross-validated figures"
        notes.append(f"The {figures} chose the model, so report those of cross_validate.")
    return [*notes, *filter(None, [_instability(fit), _hint(tuning, fit.n_components_)])]


def summarize(fit: SparseResult, title: str) -> Summary:
    """The facts, tables and notes of a fit."""
    tuning, stability = fit.tuning, fit.stability
    facts = latent.fit_facts(fit) | {
        "n_selected_features": fit.x_support_.sum(),
        "n_selected_targets": fit.y_support_.sum(),
        "ridge": fit.ridge_,
        "scale": fit.scale_,
        "criterion": tuning and tuning.criterion,
        "rule": tuning and tuning.rule,
        "q2_by_rule": tuning and tuning.q2_by_rule,
        "n_resamples": tuning and tuning.n_resamples,
        "stop_reason": tuning and tuning.stop_reason,
        "mean_frequency": _mean_frequency(fit),
    }
    tables = {
        "components": _component_table(fit, tuning),
        "explained_variance": latent.variance_table(fit),
        **block_tables(fit),
        "responses": latent.response_table(
            fit, selected=fit.y_support_, frequency=stability and stability.y_frequency
        ),
        "variables": latent.variable_table(
            fit, fit.x_support_, frequency=stability and stability.x_frequency
        ),
        **({} if fit.classes else {"errors": latent.error_table(fit)}),
        "coefficients": latent.coefficient_table(
            fit, stability and stability.coef_sd, stability and stability.x_frequency
        ),
    }
    headers = (
        latent.FACT_HEADERS
        | HELD_OUT_HEADERS
        | {
            "n_selected_features": "selected variables",
            "n_selected_targets": "selected responses",
            "scale": "X scaled",
            "q2_by_rule": "Q² out of bag, by rule",
            "mean_frequency": "mean selection frequency",
            "n_resamples": "resamples",
        }
    )
    if fit.path is not None:
        tables["path"] = _path_table(fit.path, fit.feature_names)
    if fit.pruning is not None:
        tables["pruning"] = _pruning_table(fit.pruning)
    if fit.classes is not None:
        own_facts, own_tables = class_report(fit)
        facts, tables, noun = (
            facts | own_facts,
            tables | own_tables,
            "labels" if fit.multilabel else "classes",
        )
        headers.update(n_targets=noun, n_selected_targets=f"selected {noun}")
    has_rivals = tuning is not None and len(tuning.q2_by_rule) > 1
    return Summary(
        title,
        facts,
        tables,
        notes=_notes(fit, tuning),
        headers=headers,
        formats={
            "x_percent": ".2f",
            "y_percent": ".2f",
            "q2_by_rule": ".3f",
            "mean_frequency": ".2f",
            **dict.fromkeys(HELD_OUT_HEADERS, ".3f"),
        },
        hidden=[
            "stop_reason",
            "n_resamples",
            *["ridge"] * (not fit.ridge_),
            *["scale"] * fit.scale_,
            *(() if has_rivals else ("rule", "q2_by_rule")),
        ],
    )

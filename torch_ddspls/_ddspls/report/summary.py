"""The summary of a ddsPLS fit."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._report.tables import latent
from ..._report.tables.blocks import block_tables
from ..._report.tables.classes import confusion_table
from ..._report.tables.summary import Summary, Table
from ..._report.values import counted, host
from ..results import PruningCurve, SparseResult, Tuning

_STATISTICS = {"r2": "R²", "r2_component": "R²_r", "q2": "Q²", "q2_component": "Q²_r"}
#: Unused Q² is worth a hint above this amount, and above this share of the model's own Q².
#: Sparse signals leave up to about a tenth, which the next component takes up.
_UNUSED, _UNUSED_SHARE = 0.02, 0.15
_STABLE = 0.8  # the mean frequency of the selected variables, below which the summary warns


def confusion(fit: SparseResult, observed: Any = None, logits: Any = None) -> NDArray[Any]:
    """Counts (K, K) of observed by predicted classes; by default, of the training rows."""
    if logits is None:
        observed = host(fit.y_observed).argmax(1)
        # The rows that the scores stand for have the same scores, and so the same logits.
        slopes = host(fit.coef_).astype(float) * host(fit.x_scale_) @ host(fit.x_loadings_)
        logits = host(fit.x_scores_) @ slopes.T + host(fit.y_mean_)
        if fit.y_known is not None:
            observed, logits = (values[host(fit.y_known[:, 0])] for values in (observed, logits))
    counts = np.zeros((len(fit.coef_),) * 2, int)
    np.add.at(counts, (observed, host(logits).argmax(1)), 1)
    return counts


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
    return Table(
        f"Components, with {source}",
        {
            "component": range(1, count + 1),
            "lambda": fit.lambdas_,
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


def _hint(tuning: Tuning, count: int) -> str | None:
    """The advice to try "prune", if "gap" passed over a clearly higher Q²."""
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
        'thresholds. The signal may be spread over many variables: try criterion="prune".'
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
        notes.append(f"The model has no component, so it predicts {guess}.")
    if fit.n_rows and (fit.classes or fit.held_out):
        figures = "confusion table and the accuracy" if fit.classes else "errors out of bag"
        notes.append(f"The {figures} are from a sample of the {fit.n_rows:,} rows.")
    if tuning is None:
        return [*notes, "The thresholds were given, so there is no Q² and no selection frequency."]
    notes.append(f"Why the search stopped: {tuning.stop_reason}")
    if fit.n_components_:
        notes.append("The figures out of bag chose the model, so report those of cross_validate.")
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
    headers = latent.FACT_HEADERS | {
        "n_selected_features": "selected variables",
        "n_selected_targets": "selected responses",
        "scale": "X scaled",
        "q2_by_rule": "Q² out of bag, by rule",
        "mean_frequency": "mean selection frequency",
        "n_resamples": "resamples",
    }
    if fit.pruning is not None:
        tables["pruning"] = _pruning_table(fit.pruning)
    if fit.classes is not None:
        counts = confusion(fit)
        facts["training_accuracy"] = counts.trace() / counts.sum()
        tables["confusion"] = confusion_table(counts, fit.target_names, latent.training_rows(fit))
        headers.update(n_targets="classes", n_selected_targets="selected classes")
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
        },
        hidden=[
            "stop_reason",
            "n_resamples",
            *["ridge"] * (not fit.ridge_),
            *["scale"] * fit.scale_,
            *(() if has_rivals else ("rule", "q2_by_rule")),
        ],
    )

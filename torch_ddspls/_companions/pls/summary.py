"""The summary of a `PLS` fit."""

from typing import Any

import numpy as np

from ..._report.tables import latent
from ..._report.tables.blocks import block_tables
from ..._report.tables.summary import Summary, Table
from ..._report.values import host
from .results import PLSResult

_HEADERS = {
    "q2": "Q²",
    "q2_total": "Q² against the mean",
    "press": "PRESS, held out",
    "rss": "RSS, training",
    "rmse_held_out": "RMSE, held out",
}


def _q2_tables(fit: PLSResult) -> dict[str, Table]:
    """One row for each component, and one for each component and scored column."""
    scores, names = fit.cross_validation, fit.scored_names
    q2, each = np.zeros(0), np.zeros((0, len(names)))
    press, rss = each, np.zeros((1, len(names)))
    if scores is not None:
        q2, each = host(scores.q2), host(scores.q2_per_response)
        press, rss = host(scores.press), host(scores.rss)
    numbers = np.arange(1, len(q2) + 1)
    totals = {
        "component": numbers,
        "press": press.sum(1),
        "rss": rss[1:].sum(1),
        "q2": q2,
        "q2_total": 1 - press.sum(1) / rss[0].sum(),
        "kept": numbers <= fit.n_components_,
    }
    columns: dict[str, Any] = {
        "component": numbers.repeat(len(names)),
        "name": names * len(q2),
        "press": press.ravel(),
        "rss": rss[1:].ravel(),
        "q2": each.ravel(),
        "rmse_held_out": None,
    }
    if fit.held_out is not None and fit.settings["mode"] == "regression":
        total = host(fit.held_out.weights.sum(0))
        columns["rmse_held_out"] = (np.sqrt(press / total) * host(fit.y_scale_)).ravel()
    noun = "variable" if fit.settings["mode"] == "canonical" else "response"
    look: dict[str, Any] = {"headers": _HEADERS, "formats": {"q2": ".4f", "q2_total": ".4f"}}
    return {
        "q2": Table("Cross-validation", totals, max_rows=30, **look),
        "q2_per_response": Table(f"Cross-validation of each {noun}", columns, max_rows=12, **look),
    }


def _notes(fit: PLSResult) -> list[str]:
    settings, passed = fit.settings, fit.n_significant_
    if not fit.n_components_:
        return ["X and Y do not covary, so the model predicts the mean."]
    if fit.q2_ is None or passed is None:
        return ["The number of components was fixed. Set folds to cross-validate them."]
    limit = f"{settings['min_q2']:g}"
    if passed < len(fit.q2_):
        notes = [f"Component {passed + 1} is the first whose Q² is below {limit}."]
    else:
        notes = [f"Every component that was tried has a Q² of at least {limit}."]
    if settings["max_components"] is None:
        notes.append("The number of components was fixed.")
    elif passed == settings["max_components"]:
        notes.append("Raise max_components to try more.")
    elif passed == 0:
        notes.append("No component is significant; the model keeps one all the same.")
    if settings["mode"] == "canonical":
        notes.append("In canonical mode, Q² scores the reconstruction of X.")
    if settings["press"] == "deflated":
        notes.append("Held-out rows shaped the earlier components, so this PRESS is optimistic.")
    return notes


def summarize(fit: PLSResult) -> Summary:
    """The facts, tables and notes of a fitted model."""
    settings, scores = fit.settings, fit.cross_validation
    facts = {
        "mode": settings["mode"],
        "scale": settings["scale"],
        **latent.fit_facts(fit),
        "n_folds": None if scores is None else int(scores.folds.max()) + 1,
        "press": None if scores is None else settings["press"],
        "n_significant": fit.n_significant_,
    }
    tables = {
        **_q2_tables(fit),
        "explained_variance": latent.variance_table(fit),
        **block_tables(fit),
        "responses": latent.response_table(fit),
        "variables": latent.variable_table(fit),
        "errors": latent.error_table(fit),
        "coefficients": latent.coefficient_table(fit),
    }
    headers = {"scale": "scaled", "n_folds": "folds", "n_significant": "significant components"}
    headers |= latent.FACT_HEADERS | {"press": "PRESS"}
    return Summary("PLS", facts, tables, notes=_notes(fit), headers=headers)

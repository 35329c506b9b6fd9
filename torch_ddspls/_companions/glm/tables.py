"""The summaries of `SCGLR` and `PanelGLMM`."""

from typing import Any

import numpy as np

from ..._report.tables.latent import FACT_HEADERS
from ..._report.tables.summary import Summary, Table
from ..._report.values import host
from .space import TUNED
from .state import GeneralizedState, PanelState, SCGLRState

_HEADERS = FACT_HEADERS | {"n_groups": "groups", "n_dates": "dates", "n_iter": "iterations"}


def _by_response(
    state: GeneralizedState, title: str, labels: dict[str, Any], key: str, values: Any
) -> Table:
    """The columns `labels` and `values` (q, rows). Keys use positions, since names may repeat."""
    headers = {f"{key}_{k}": name for k, name in enumerate(state.target_names)}
    columns = labels | dict(zip(headers, values, strict=True))
    return Table(title, columns, headers=headers, max_rows=10)


def _tables(state: GeneralizedState) -> dict[str, Table]:
    names, correlations = state.feature_names, host(state.fit.x_correlations)
    inertia = 100 * host(state.fit.x_explained_variance_ratio)
    closest = [[names[j] for j in np.argsort(-abs(c), kind="stable")[:3]] for c in correlations.T]
    tables = {}
    if len(inertia):
        tables["components"] = Table(
            "Components",
            {
                "component": range(1, len(inertia) + 1),
                "x_percent": inertia,
                "x_cumulative": inertia.cumsum(),
                "closest_variables": closest,
            },
            headers={"x_percent": "X explained, %", "x_cumulative": "cumulated"},
            formats={"x_percent": ".2f", "x_cumulative": ".2f"},
        )
    gaussian = np.array(state.fit.families) == "gaussian"
    tables["responses"] = Table(
        "Responses",
        {
            "name": state.target_names,
            "family": state.fit.families,
            "deviance_percent": 100 * state.fit.deviance_explained,
            "intercept": state.intercept_,
            "group_variance": state.fit.group_variance if state.fit.group_levels else None,
            "dispersion": np.where(gaussian, host(state.fit.dispersion), np.nan),
        },
        headers={"deviance_percent": "deviance explained, %", "dispersion": "residual variance"},
        formats={"deviance_percent": ".2f"},
        hidden=[] if gaussian.any() else ["dispersion"],
    )
    standard = host(state.coef_ * state.x_scale_)
    spread = np.linalg.norm(standard, axis=1, keepdims=True)  # so that no response's unit decides
    order = np.argsort(-np.square(standard / np.where(spread > 0, spread, 1)).sum(0), kind="stable")
    title = "Coefficients in raw units, the most influential variables first"
    ranked = {"name": [names[j] for j in order], "column": order}
    tables["variables"] = _by_response(state, title, ranked, "coef", host(state.coef_)[:, order])
    for key, title, noun, labels, values in (
        ("covariates", "Covariates", "coef", state.covariate_names, state.fit.covariate_coef),
        ("groups", "Group effects", "effect", state.fit.group_levels, state.fit.group_effects),
    ):
        if labels:
            tables[key] = _by_response(state, title, {"name": labels}, noun, values)
    return tables


def _shared(state: GeneralizedState) -> tuple[dict[str, Any], dict[str, Table], list[str]]:
    """The facts, tables and notes of both models."""
    facts = {
        "n_samples": len(state.fit.x_scores),
        "n_features": state.n_features_in_,
        "n_targets": len(state.coef_),
        "n_groups": len(state.fit.group_levels) or None,
        "n_components": state.n_components_,
        "n_iter": state.fit.n_iter,
        "converged": state.fit.converged,
    }
    return facts, _tables(state), [] if state.fit.converged else ["The fit did not converge."]


def scglr_summary(state: SCGLRState) -> Summary:
    facts, tables, notes = _shared(state)
    facts |= {k: getattr(state, f"{k}_") for k in TUNED}
    if (found := state.cross_validation) is not None:
        scores = host(found.criterion)
        order = np.argsort(scores, axis=None, kind="stable")
        rows, counts = np.unravel_index(order, scores.shape)
        tables["cross_validation"] = Table(
            "Cross-validation, the best first",
            {
                "n_components": counts,
                **dict(zip(TUNED, host(found.settings)[rows].T, strict=True)),
                "criterion": scores[rows, counts],
                "chosen": (rows == found.best) & (counts == found.n_components),
            },
            headers={"n_components": "components", "criterion": "mean log loss"},
            formats={"criterion": ".4f"},
            max_rows=8,
        )
        if not found.converged:
            notes.append("Some fits of the cross-validation did not converge.")
    title = "Mixed SCGLR" if state.fit.group_levels else "SCGLR"
    return Summary(title, facts, tables, notes=notes, headers=_HEADERS)


def panel_summary(state: PanelState) -> Summary:
    facts, tables, notes = _shared(state)
    facts |= {
        "n_dates": len(state.fit.date_levels),
        "penalty": state.fit.penalty,
        "group_variance": state.fit.group_variance[0],
        "time_variance": state.fit.time_variance[0],
        "rho": state.fit.rho[0],
    }
    columns = {"date": state.fit.date_levels, "effect": state.fit.time_effects[0]}
    tables["dates"] = Table("Time effects", columns, formats={"date": ".10g"}, max_rows=10)
    if not state.fit.time_variance:
        notes.append("The time effect has variance 0, so rho says nothing.")
    headers = _HEADERS | {"n_groups": "individuals", "time_variance": "innovation variance"}
    return Summary("Panel GLMM", facts, tables, notes=notes, headers=headers)

"""The summaries of `SCGLR` and `PanelGLMM`."""

from typing import Any

import numpy as np

from ..._report.tables.latent import FACT_HEADERS
from ..._report.tables.summary import Summary, Table
from ..._report.values import host
from .base import GeneralizedModel
from .model import SCGLR
from .panel import PanelGLMM

_HEADERS = FACT_HEADERS | {"n_groups": "groups", "n_dates": "dates", "n_iter": "iterations"}


def _by_response(model: GeneralizedModel, key: str, values: Any) -> tuple[Any, dict[str, str]]:
    """Columns from (q, rows), and their headers. Keys use positions, since names may repeat."""
    headers = {f"{key}_{k}": name for k, name in enumerate(model._target_names())}
    return dict(zip(headers, values, strict=True)), headers


def _facts(model: GeneralizedModel) -> dict[str, Any]:
    return {
        "n_samples": len(model.x_scores_),
        "n_features": model.n_features_in_,
        "n_targets": len(model.coef_),
        "n_groups": len(model.group_levels_) or None,
        "n_components": model.n_components_,
        "n_iter": model.n_iter_,
        "converged": model.converged_,
    }


def _tables(model: GeneralizedModel) -> dict[str, Table]:
    names, correlations = model._feature_names(), host(model.x_correlations_)
    inertia = 100 * host(model.x_explained_variance_ratio_)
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
    gaussian = np.array(model.families_) == "gaussian"
    tables["responses"] = Table(
        "Responses",
        {
            "name": model._target_names(),
            "family": model.families_,
            "deviance_percent": 100 * model.deviance_explained_,
            "intercept": model.intercept_,
            "group_variance": model.group_variance_ if model.group_levels_ else None,
            "dispersion": np.where(gaussian, host(model.dispersion_), np.nan),
        },
        headers={"deviance_percent": "deviance explained, %", "dispersion": "residual variance"},
        formats={"deviance_percent": ".2f"},
        hidden=[] if gaussian.any() else ["dispersion"],
    )
    standard = host(model.coef_ * model.x_scale_)
    spread = np.linalg.norm(standard, axis=1, keepdims=True)  # so that no response's unit decides
    order = np.argsort(-np.square(standard / np.where(spread > 0, spread, 1)).sum(0), kind="stable")
    columns, headers = _by_response(model, "coef", host(model.coef_)[:, order])
    tables["variables"] = Table(
        "Coefficients in raw units, the most influential variables first",
        {"name": [names[j] for j in order], "column": order, **columns},
        headers=headers,
        max_rows=10,
    )
    for key, title, noun, labels, values in (
        ("covariates", "Covariates", "coef", model._covariate_names(), model.covariate_coef_),
        ("groups", "Group effects", "effect", model.group_levels_, model.group_effects_),
    ):
        if labels:
            columns, headers = _by_response(model, noun, values)
            tables[key] = Table(title, {"name": labels, **columns}, headers=headers, max_rows=10)
    return tables


def _notes(model: GeneralizedModel) -> list[str]:
    return [] if model.converged_ else ["The fit did not converge."]


def scglr_summary(model: SCGLR) -> Summary:
    facts = _facts(model) | {k: getattr(model, f"{k}_") for k in ("tradeoff", "locality", "tau")}
    tables, notes = _tables(model), _notes(model)
    if (found := model.cross_validation_) is not None:
        scores = host(found.criterion)
        order = np.argsort(scores, axis=None, kind="stable")
        rows, counts = np.unravel_index(order, scores.shape)
        tables["cross_validation"] = Table(
            "Cross-validation, the best first",
            {
                "n_components": counts,
                **dict(
                    zip(("tradeoff", "locality", "tau"), host(found.settings)[rows].T, strict=True)
                ),
                "criterion": scores[rows, counts],
                "chosen": (rows == found.best) & (counts == found.n_components),
            },
            headers={"n_components": "components", "criterion": "mean log loss"},
            formats={"criterion": ".4f"},
            max_rows=8,
        )
        if not found.converged:
            notes.append("Some fits of the cross-validation did not converge.")
    title = "Mixed SCGLR" if model.group_levels_ else "SCGLR"
    return Summary(title, facts, tables, notes=notes, headers=_HEADERS)


def panel_summary(model: PanelGLMM) -> Summary:
    facts = _facts(model) | {
        "n_dates": len(model.date_levels_),
        "penalty": model.penalty_,
        "group_variance": model.group_variance_[0],
        "time_variance": model.time_variance_[0],
        "rho": model.rho_[0],
    }
    columns = {"date": model.date_levels_, "effect": model.time_effects_[0]}
    tables = _tables(model) | {
        "dates": Table("Time effects", columns, formats={"date": ".10g"}, max_rows=10)
    }
    notes = _notes(model)
    if not model.time_variance_:
        notes.append("The time effect has variance 0, so rho says nothing.")
    headers = _HEADERS | {"n_groups": "individuals", "time_variance": "innovation variance"}
    return Summary("Panel GLMM", facts, tables, notes=notes, headers=headers)

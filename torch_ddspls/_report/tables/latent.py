"""The facts and tables that the summary of any `LatentResult` holds.

Further keyword arguments of a table are columns, in the order of the data.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._results.latent import LatentResult
from ..values import host
from .summary import Table

FACT_HEADERS = {
    "n_samples": "rows",
    "n_features": "variables",
    "n_targets": "responses",
    "n_components": "components",
    "x_percent": "X explained, %",
    "y_percent": "Y explained, %",
}


def percentages(fit: LatentResult) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The percent of X (R,) and of each response (q, R) that each component explains."""
    x, y = fit.x_explained_variance_ratio_, fit.y_explained_variance_ratio_
    return 100 * host(x).astype(float), 100 * host(y).astype(float)


def fit_facts(fit: LatentResult) -> dict[str, Any]:
    """The size of the fit, and the variance that it explains in total."""
    x, y = percentages(fit)
    return {
        "n_samples": fit.n_rows or len(fit.x_scores_),
        "n_features": fit.n_features_in_,
        "n_targets": len(y),
        "n_components": fit.n_components_,
        "x_percent": x.sum(),
        "y_percent": y.mean(0).sum(),
    }


def variance_table(fit: LatentResult) -> Table:
    """The variance of standardized X and Y that each component explains, alone and cumulated."""
    x, y = percentages(fit)
    columns = {
        "x_percent": x,
        "x_cumulative": x.cumsum(),
        "y_percent": y.mean(0),
        "y_cumulative": y.mean(0).cumsum(),
    }
    return Table(
        "Explained variance, %",
        {"component": range(1, len(x) + 1), **columns},
        headers=dict(zip(columns, ["X", "X cumulated", "Y", "Y cumulated"], strict=True)),
        formats=dict.fromkeys(columns, ".2f"),
        max_rows=30,
    )


def _ranked(names: list[str], order: NDArray[Any], columns: dict[str, Any]) -> dict[str, Any]:
    rest = {key: None if v is None else host(v)[order] for key, v in columns.items()}
    return {"name": [names[index] for index in order], "column": order, **rest}


def response_table(fit: LatentResult, **extra: Any) -> Table:
    """The explained variance of each response, the best explained first."""
    y = percentages(fit)[1]
    each = {f"percent_{r + 1}": values for r, values in enumerate(y.T)}
    cumulated = {f"cumulative_{r + 1}": values for r, values in enumerate(y.cumsum(1).T)}
    columns = {**extra, "percent": y.sum(1), **each, **cumulated}
    return Table(
        "Responses, by explained variance in %",
        _ranked(fit.target_names, np.argsort(-y.sum(1), kind="stable"), columns),
        headers={
            "percent": "total",
            **{key: f"comp {r + 1}" for r, key in enumerate(each)},
            **{key: f"comp 1-{r + 1}" for r, key in enumerate(cumulated)},
        },
        formats=dict.fromkeys(["frequency", "percent", *each, *cumulated], ".2f"),
        hidden=cumulated,
    )


def variable_table(fit: LatentResult, support: Any = None, **extra: Any) -> Table:
    """The variables, or only those of the boolean `support` (p,), by descending VIP."""
    order = np.argsort(-host(fit.vip_), kind="stable")
    return Table(
        "Variables, by VIP" if support is None else "Selected variables, by VIP",
        _ranked(
            fit.feature_names,
            order if support is None else order[host(support)[order]],
            {"vip": fit.vip_, **extra},
        ),
        headers={"vip": "VIP"},
        formats={"vip": ".3f", "frequency": ".2f"},
    )

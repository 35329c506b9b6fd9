"""The facts and tables that the summary of any `LatentResult` holds.

Further keyword arguments of a table are columns, in the order of the data.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._results.latent import LatentResult
from ..values import host
from .blocks import owners
from .summary import Table

FACT_HEADERS = {
    "n_samples": "rows",
    "n_features": "variables",
    "n_targets": "responses",
    "n_components": "components",
    "x_percent": "X explained in training, %",
    "y_percent": "Y explained in training, %",
}
_LEADING, _FEWEST = 15, 3  # coefficients in all, and of each response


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


def training_rows(fit: LatentResult) -> str:
    """What to call the rows whose scores a fit keeps, which may be a sample."""
    return (
        f"{len(fit.x_scores_):,} of {fit.n_rows:,} training rows" if fit.n_rows else "training rows"
    )


def _training_rmse(fit: LatentResult, r2: NDArray[Any]) -> NDArray[Any]:
    """`y_rmse` (2, q). An older file has the rows instead, but not their weights."""
    if fit.y_rmse is not None:
        return host(fit.y_rmse).astype(float)
    Y = host(fit.y_observed).astype(float)
    squares = np.stack([Y.var(0), np.square(Y - host(fit.fitted)).mean(0)])
    is_unweighted = np.allclose(
        squares[1], (1 - r2) * squares[0], rtol=1e-3, atol=1e-6 * squares[0]
    )
    return host(np.sqrt(squares * (1 if is_unweighted else np.nan)))


def errors(fit: LatentResult) -> dict[str, Any]:
    """R² and RMSE (q,) of the training rows, and of held-out ones or None. NaN if not known."""
    r2 = percentages(fit)[1].sum(1) / 100
    sd, rmse = _training_rmse(fit, r2)
    held = None if fit.held_out is None else host(fit.held_out.rmse).astype(float)
    return {
        "r2": r2,
        "rmse": rmse,
        "r2_held_out": None if held is None else 1 - (held / np.where(sd > 0, sd, np.nan)) ** 2,
        "rmse_held_out": held,
    }


def error_table(fit: LatentResult) -> Table:
    """The `errors` of each response, the best explained first."""
    columns, held = errors(fit), fit.held_out_name
    headers = ["R², training", "RMSE, training", f"R², {held}", f"RMSE, {held}"]
    return Table(
        "Errors, with the RMSE in the units of each response",
        _ranked(fit.target_names, columns["r2"], columns),
        headers=dict(zip(columns, headers, strict=True)),
        formats={"r2": ".3f", "r2_held_out": ".3f"},
    )


def slopes(fit: LatentResult) -> tuple[NDArray[Any], NDArray[Any]]:
    """The regression coefficients (q, p) in raw units, and the factors that standardize them.

    Those of a classifier are of its one-hot classes, not of its logits.
    """
    parts = fit.y_loadings_, fit.x_rotations_, fit.x_loadings_, fit.x_scale_, fit.y_scale_
    C, W, P, x_scale, y_scale = (host(values).astype(float) for values in parts)
    raw = C @ W.T * y_scale[:, None] / x_scale if fit.classes else host(fit.coef_).astype(float)
    x_sd = np.sqrt(P**2 @ host(fit.score_variance) + host(fit.residual_variance)) * x_scale
    # Without scaling, the variance of a response follows from the share that the scores explain.
    share = percentages(fit)[1].sum(1) / 100
    own = np.sqrt(C**2 @ host(fit.score_variance) / np.where(share > 0, share, np.inf))
    y_sd = y_scale if fit.y_was_scaled else own
    return raw, x_sd / np.where(y_sd > 0, y_sd, np.inf)[:, None]


def coefficient_table(fit: LatentResult, sd: Any = None, frequency: Any = None) -> Table:
    """The largest standardized coefficients of each response, with their raw `sd` (q, p)."""
    raw, factors = slopes(fit)
    ranked = np.argsort(-percentages(fit)[1].sum(1), kind="stable")
    ranked, standardized = ranked[raw[ranked].any(1)], raw * factors
    each = min(max(_FEWEST, _LEADING // max(1, len(ranked))), raw.shape[1])
    j = np.argsort(-np.abs(standardized[ranked]), axis=1, kind="stable")[:, :each].ravel()
    k = ranked.repeat(each)
    k, j = k[raw[k, j] != 0], j[raw[k, j] != 0]
    targets, features = fit.target_names, fit.feature_names
    return Table(
        "Leading coefficients of each " + ("class, coded 0 or 1" if fit.classes else "response"),
        {
            "response": [targets[index] for index in k],
            "name": [features[index] for index in j],
            "column": j,
            "coefficient": raw[k, j],
            "sd": None if sd is None else host(sd)[k, j],
            "standardized": standardized[k, j],
            "frequency": None if frequency is None else host(frequency)[j],
        },
        headers={"sd": "sd over resamples", "response": "class" if fit.classes else "response"},
        formats={"coefficient": "+.4g", "sd": ".3g", "standardized": "+.3g", "frequency": ".2f"},
    )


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
        "Explained variance of the training rows, %",
        {"component": range(1, len(x) + 1), **columns},
        headers=dict(zip(columns, ["X", "X cumulated", "Y", "Y cumulated"], strict=True)),
        formats=dict.fromkeys(columns, ".2f"),
        max_rows=30,
    )


def _ranked(names: list[str], by: Any, columns: dict[str, Any], keep: Any = None) -> dict[str, Any]:
    """The names, positions and `columns` of the rows to `keep`, by descending `by`."""
    order = np.argsort(-host(by), kind="stable")
    order = order if keep is None else order[host(keep)[order]]
    rest = {key: None if v is None else host(v)[order] for key, v in columns.items()}
    return {"name": [names[index] for index in order], "column": order, **rest}


def response_table(fit: LatentResult, **extra: Any) -> Table:
    """The explained variance of each response, the best explained first."""
    y = percentages(fit)[1]
    each = {f"percent_{r + 1}": values for r, values in enumerate(y.T)}
    cumulated = {f"cumulative_{r + 1}": values for r, values in enumerate(y.cumsum(1).T)}
    columns = {**extra, "percent": y.sum(1), **each, **cumulated}
    return Table(
        "Responses, by explained variance of the training rows, %",
        _ranked(fit.target_names, y.sum(1), columns),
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
    block = {"block": owners(fit)} if fit.blocks else {}
    return Table(
        "Variables, by VIP" if support is None else "Selected variables, by VIP",
        _ranked(fit.feature_names, fit.vip_, {**block, "vip": fit.vip_, **extra}, support),
        headers={"vip": "VIP"},
        formats={"vip": ".3f", "frequency": ".2f"},
    )

"""From checked data to the state of a fitted `CCR`: one search for each response."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._inputs.checks import Block, impute_means
from ..._numerics.moments import column_moments
from .data import Problem
from .descriptives import describe
from .fit import CCRFit
from .results import CCRCurve, pack_curve
from .sample import fill_missing

UNUSED, TRAINING, VALIDATION = 0, 1, 2
#: A fit keeps the correlations of at most this many predictors with each other.
MAX_CORRELATED = 100

#: The folds, the model and the two curves of a response.
Found = tuple[Tensor | None, CCRFit, CCRCurve | None, CCRCurve | None]
Finder = Callable[[int, Tensor], Found]  # from its column and its training rows


def _response_state(
    problem: Problem, column: int, roles: Tensor, x_mean: Tensor, find: Finder
) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """One response's part of each tensor, and its record. `roles` is (n,)."""
    X, rows = problem.x.values, (roles == TRAINING).nonzero()[:, 0]
    folds, fit, by_components, by_predictors = find(column, rows)
    predictor = fit.offset.new_zeros(len(X))
    predictor[rows] = (fit.x_scores * fit.component_weights).sum(1) + fit.offset
    if bool((aside := roles == VALIDATION).any()):  # these rows are filled with their own means
        predictor[aside] = fit.predict(fill_missing(X[aside], problem.weights[aside], fit.x_mean))
    codes = rows.new_zeros(0 if folds is None else len(folds), len(X))
    if folds is not None:
        codes[:, rows] = folds
    counts = None if by_predictors is None else by_predictors.predictor_counts
    tensors = {
        "coef_": fit.coef,
        "intercept_": fit.intercept,
        "standardized_coef_": fit.standardized_coef,
        "y_mean_": fit.offset + fit.coef @ (x_mean - fit.x_mean),
        "y_scale_": fit.y_scale,
        "loadings_": fit.loadings[:, fit.built],
        "standardized_loadings_": fit.standardized_loadings[:, fit.built],
        "component_weights_": fit.component_weights[fit.built],
        "standardized_component_weights_": fit.standardized_component_weights[fit.built],
        "_predictor": predictor,
        "_folds": codes,
        "_predictor_counts": rows.new_zeros(X.shape[1], 0) if counts is None else counts,
    }
    record = {
        "n_components": int(fit.built.sum()),
        "component_curve": pack_curve(by_components),
        "step_down_curve": pack_curve(by_predictors),
    }
    return tensors, record


def fitted_state(problem: Problem, aside: Tensor, find: Finder) -> dict[str, Any]:
    """Everything that `CCR.fit` commits. `aside` (n,) marks the validation rows."""
    X, Y = problem.x.values, problem.y.values
    roles = (problem.usable * (TRAINING + aside.long())[:, None]).to(torch.uint8)
    weights = problem.weights * (roles == TRAINING).any(1)
    if (used := int((weights > 0).sum())) < 2:
        raise ValueError(f"A fit needs at least 2 usable training rows; got {used}.")
    filled = impute_means(Block(X, problem.x.names, False), weights).values
    x = column_moments(filled, weights)
    mean, scale = x.mean, x.scale
    del x
    found = [_response_state(problem, j, roles[:, j], mean, find) for j in range(Y.shape[1])]

    state: dict[str, Any] = {}
    for name in found[0][0]:  # the components of all responses stand side by side
        parts = [tensors[name] for tensors, _ in found]
        if name.endswith("loadings_"):
            state[name] = torch.cat(parts, 1)
        elif name.endswith("component_weights_"):
            state[name] = torch.block_diag(*(part[None] for part in parts))
        else:
            state[name] = torch.stack(parts)
    strength = state["standardized_coef_"].abs().amax(0)
    chosen = strength.argsort(descending=True, stable=True)[:MAX_CORRELATED]
    if len(strength) > MAX_CORRELATED:
        chosen = chosen[strength[chosen] > 0]
    summary = describe(X, Y, weights, ~aside & (problem.weights > 0), chosen.sort().values)
    return state | {
        **{f"_described_{name}": value for name, value in vars(summary).items()},
        "n_features_in_": X.shape[1],
        "n_components_": state["loadings_"].shape[1],
        "feature_names_in_": problem.x.names,
        "target_names_in_": problem.y.names,
        "x_mean_": mean,
        "x_scale_": scale,
        "x_rotations_": state["loadings_"] * scale[:, None],
        "x_scores_": (filled - mean) @ state["loadings_"],
        "x_support_": (state["coef_"] != 0).any(0),
        "_y_was_1d": problem.y.was_1d,
        "_classes": problem.classes,
        "_records": [record for _, record in found],
        "_roles": roles.T,
        "_observed": Y.nan_to_num().T,
        "_row_weights": problem.weights,
    }

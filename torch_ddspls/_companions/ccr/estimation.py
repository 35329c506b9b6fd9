"""From checked data to the state of a fitted `CCR`: one search for each response."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._inputs.checks import Matrix
from ..._inputs.training import TrainingData, impute_means
from ..._numerics.moments import column_moments
from .descriptives import describe
from .fit import CCRFit
from .results import CCRCurve, pack_curve
from .sample import fill_missing
from .state import TRAINING, VALIDATION, CCRState

#: A fit keeps the correlations of at most this many predictors with each other.
MAX_CORRELATED = 100

#: The folds, the model and the two curves of a response.
Found = tuple[Tensor | None, CCRFit, CCRCurve | None, CCRCurve | None]
Finder = Callable[[int, Tensor], Found]  # from its column and its training rows


def _predictor(data: TrainingData, roles: Tensor, fit: CCRFit) -> Tensor:
    """One response's linear predictor (n,), for the rows that have one of these `roles` (n,)."""
    X, predictor = data.x.values, fit.offset.new_zeros(len(roles))
    predictor[roles == TRAINING] = (fit.x_scores * fit.component_weights).sum(1) + fit.offset
    if bool((aside := roles == VALIDATION).any()):  # these rows are filled with their own means
        predictor[aside] = fit.predict(fill_missing(X[aside], data.row_weights[aside], fit.x_mean))
    return predictor


def _fold_codes(roles: Tensor, folds: Tensor | None) -> Tensor:
    """The folds (rounds, n) of all rows, from those of the training rows."""
    codes = roles.new_zeros(0 if folds is None else len(folds), len(roles), dtype=torch.int64)
    if folds is not None:
        codes[:, roles == TRAINING] = folds
    return codes


def fitted_state(
    data: TrainingData, usable: Tensor, aside: Tensor, find: Finder, method: str
) -> CCRState:
    """The result for the `usable` cells (n, q) of Y. `aside` (n,) marks the validation rows."""
    X, Y = data.x.values, data.y.values
    roles = (usable * (TRAINING + aside.long())[:, None]).to(torch.uint8).T
    weights = data.row_weights * (roles == TRAINING).any(0)
    if (used := int((weights > 0).sum())) < 2:
        raise ValueError(f"A fit needs at least 2 usable training rows; got {used}.")
    filled = impute_means(Matrix(X, data.x.names, False), weights).values
    x = column_moments(filled, weights)
    mean, scale = x.mean, x.scale
    del x
    found = [find(j, (own == TRAINING).nonzero()[:, 0]) for j, own in enumerate(roles)]
    folds, fits, _, by_predictors = zip(*found, strict=True)

    def stacked(name: str) -> Tensor:
        return torch.stack([getattr(fit, name) for fit in fits])

    def built(name: str) -> list[Tensor]:  # the components of all responses stand side by side
        return [getattr(fit, name)[..., fit.built] for fit in fits]

    coef, loadings = stacked("coef"), torch.cat(built("loadings"), 1)
    strength = stacked("standardized_coef").abs().amax(0)
    chosen = strength.argsort(descending=True, stable=True)[:MAX_CORRELATED]
    if len(strength) > MAX_CORRELATED:
        chosen = chosen[strength[chosen] > 0]
    no_counts = chosen.new_zeros(X.shape[1], 0)
    return CCRState(
        n_features_in_=X.shape[1],
        n_components_=loadings.shape[1],
        feature_names_in_=data.x.names,
        target_names_in_=data.y.names,
        x_mean_=mean,
        x_scale_=scale,
        x_rotations_=loadings * scale[:, None],
        x_scores_=(filled - mean) @ loadings,
        x_support_=(coef != 0).any(0),
        coef_=coef,
        intercept_=stacked("intercept"),
        standardized_coef_=stacked("standardized_coef"),
        y_mean_=torch.stack([fit.offset + fit.coef @ (mean - fit.x_mean) for fit in fits]),
        y_scale_=stacked("y_scale"),
        loadings_=loadings,
        standardized_loadings_=torch.cat(built("standardized_loadings"), 1),
        component_weights_=torch.block_diag(*built("component_weights")),
        standardized_component_weights_=torch.block_diag(*built("standardized_component_weights")),
        y_was_1d=data.y.was_1d,
        classes=data.classes,
        method=method,
        records=[
            {
                "n_components": int(fit.built.sum()),
                "component_curve": pack_curve(component_curve),
                "step_down_curve": pack_curve(step_down_curve),
            }
            for _, fit, component_curve, step_down_curve in found
        ],
        roles=roles,
        observed=Y.nan_to_num().T,
        predictor=torch.stack([_predictor(data, *pair) for pair in zip(roles, fits, strict=True)]),
        row_weights=data.row_weights,
        folds=torch.stack(list(map(_fold_codes, roles, folds))),
        predictor_counts=torch.stack(
            [c.predictor_counts if c else no_counts for c in by_predictors]
        ),
        descriptives=describe(
            data.given_x, Y, weights, ~aside & (data.row_weights > 0), chosen.sort().values
        ),
    )

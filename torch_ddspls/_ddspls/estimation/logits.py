"""A fit to coded labels, with a linear predictor that gives their logits."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..._inputs.arrays import listing
from ..._inputs.training import TrainingData
from ..._numerics.moments import safe_divide
from ..._results.latent import TrainingMoments
from ..._runtime.errors import warn
from ..results import SparseResult
from ..search.options import SearchOptions
from .candidates import Candidate
from .discriminant import discriminant


def with_logits(
    fit: SparseResult, chosen: Candidate, moments: TrainingMoments | None, options: SearchOptions
) -> SparseResult:
    """The `fit` of the `chosen` model, as a classifier."""
    data, logistic, priors = chosen.data.training, chosen.logistic, fit.y_mean_.clamp(0, 1)
    if logistic is None:
        coef, offsets = discriminant(fit, chosen, moments)
    else:
        coef, offsets = logistic.coef, logistic.intercepts
        fit = replace(fit, held_out_logits=logistic.held_out)
    if data.classes is None:
        fit = replace(fit, classes=[0, 1], multilabel=True)
    else:
        if moments is None:
            priors = data.row_weights @ data.y.values / data.row_weights.sum()
        # A class without rows stays far below the others' mean logit, and so below their largest.
        present, lowest = priors > 0, math.log(torch.finfo(priors.dtype).tiny)
        coef = torch.where(present[:, None], coef, coef[present].mean(0))
        offsets = torch.where(present, offsets, offsets[present].mean() + lowest)
        fit = replace(fit, classes=data.classes)
        if fit.n_components_:  # without one, there is a warning already
            remedies = ["raise n_components", "give lambdas with a low threshold for it"]
            if logistic is not None:  # only a limit that is reached can cost it a component
                limits = (
                    ("n_components", options.n_components, fit.n_components_),
                    ("max_features", options.max_features, int(fit.x_support_.sum())),
                )
                remedies = [f"raise {name}" for name, most, count in limits if count == most]
            _warn_of_unpredicted(fit, data, coef, offsets, priors, remedies)
    coef = coef / fit.x_scale_
    intercept = offsets - coef @ fit.x_mean_
    return replace(fit, priors_=priors, y_mean_=offsets, coef_=coef, intercept_=intercept)


def _warn_of_unpredicted(
    fit: SparseResult,
    data: TrainingData,
    coef: Tensor,
    offsets: Tensor,
    priors: Tensor,
    remedies: list[str],
) -> None:
    """Warn of classes that are predicted for no training row and for no class's mean."""
    covariances = fit.y_loadings_ * fit.score_variance * fit.y_scale_[:, None]
    scores = torch.cat([fit.x_scores_, safe_divide(covariances, priors[:, None])])
    predicted = torch.addmm(offsets, scores, (coef @ fit.x_loadings_).T).argmax(1)
    used = (torch.cat([data.row_weights, priors]) > 0).to(priors.dtype)
    counts = torch.zeros_like(priors).index_add_(0, predicted, used)
    if codes := ((counts == 0) & (priors > 0)).nonzero()[:, 0].tolist():
        labels = [(data.classes or [])[code] for code in codes]
        advice = "If such a class is distinct, the fit lacks its component: "
        advice = f"{advice}{', or '.join(remedies)}. If it" if remedies else "If such a class"
        warn(
            f"The model never predicts some classes on its training rows: {listing(labels)}, "
            f"with at most {float(priors[codes].max()):.2%} of the rows each. "
            f"{advice} overlaps a larger class, balance them with sample_weight."
        )

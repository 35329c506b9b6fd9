"""From checked data to a result: draw resamples, choose a model, and say what fell short."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._diagnostics.cap import warn_of_cap
from ..._inputs.splits.resampling import bootstrap, k_fold, make_generator
from ..._results.held_out import HeldOut
from ..._results.latent import latent_result
from ..._runtime.collective import Collective
from ..._runtime.devices import memory_budget
from ..._runtime.errors import warn
from ..._runtime.progress import Progress
from ..resampling.interface import Dataset
from ..resampling.scheduler import Resamples
from ..results import SparseResult
from ..search.averaging_rules import N_FOLDS
from ..search.elimination_rules import resamples_to_use
from ..search.options import SearchOptions
from .candidates import (
    Candidate,
    at_thresholds,
    by_averaging,
    by_elimination,
    by_thresholds,
    warn_of_underfit,
)
from .duration import warn_of_slow_search
from .logits import with_logits
from .settings import Settings


def _draw(data: Dataset[Any], settings: Settings, collective: Collective) -> Tensor:
    """The in-bag counts (B, units), as rank 0 draws them."""
    generator = make_generator(settings.random_state if collective.rank == 0 else 0)
    if settings.search.criterion == "predict":
        return collective.broadcast(data.draw(N_FOLDS, generator, k_fold))
    counts = data.draw(settings.n_bootstrap, generator, bootstrap)
    if settings.search.criterion == "prune":
        counts = counts[: resamples_to_use(len(counts), data.n_responses)]
    return collective.broadcast(counts)


def _tune(
    scalings: list[Dataset[Any]], counts: Tensor, settings: Settings, collective: Collective
) -> Candidate:
    """The model with the best Q² over the scalings of X; of equal ones, the first."""
    searches = {"prune": by_elimination, "predict": by_averaging}
    search = searches.get(settings.search.criterion, by_thresholds)
    if search is by_averaging:
        counts = pad(counts, (0, 0, 1, 0), value=1)
    else:
        warn_of_slow_search(scalings[0], len(collective.local_share(counts)), settings)
    with Progress(
        False if collective.rank else settings.progress, "Tuning", unit="resample"
    ) as bar:
        memory = memory_budget(settings.max_memory, scalings[0].like.device)
        resamples = partial(Resamples, counts, memory, collective, bar)
        found = [search(data, resamples(), settings) for data in scalings]
    best = max(candidate.final_q2 for candidate in found)
    first = next(index for index, each in enumerate(found) if each.final_q2 >= best - 1e-6)
    chosen = found[collective.broadcast(first)]
    _warn_of_shortfall(chosen, settings.search)
    warn_of_underfit(chosen, resamples())
    return chosen


def _warn_of_shortfall(chosen: Candidate, options: SearchOptions) -> None:
    count, asked = len(chosen.path), options.n_components
    reason = chosen.search and chosen.search.stop_reason
    if count == 0:
        guess = "the most frequent class" if options.classifies else "the mean"
        if options.classifies and chosen.data.training.classes is None:
            guess = "each label's more frequent value"
        remedies = ['criterion="predict" finds signals that no single column shows'] * (
            options.criterion != "predict"
        ) + ["n_components builds components even on weak evidence"]
        advice = "" if asked else f" If you expect a signal: {', and '.join(remedies)}."
        warn(f"No component was built, so the model predicts {guess}. {reason}{advice}")
    elif count < (asked or 0):
        warn(f"Only {count} of {asked} components were built. {reason}")
    elif chosen.search is not None and chosen.search.is_cut_short:
        warn_of_cap(count)


def _in_raw_units(fit: SparseResult, unit: float) -> SparseResult:
    """The same model for X that is only centred, from that for X divided by `unit`."""
    return replace(
        fit,
        x_scale_=torch.ones_like(fit.x_scale_),
        x_scores_=fit.x_scores_ * unit,
        y_loadings_=fit.y_loadings_ / unit,
        score_variance=fit.score_variance * unit**2,
        residual_variance=fit.residual_variance * unit**2,
    )


def estimate(
    data: Dataset[Any], counts: Tensor | None, settings: Settings, collective: Collective
) -> SparseResult:
    """The ddsPLS model of the data. `counts` (B, n) are the user's own resamples."""
    options, training = settings.search, data.training
    scalings = [data if scale else data.unscaled() for scale in settings.scales]
    if settings.averages and training.has_missing_y:
        raise ValueError(
            'criterion="predict" needs whole rows of Y, and this Y has missing values. Drop those '
            "rows, fit each response on its own rows, or use the default criterion."
        )
    if options.classifies and training.classes is None and not settings.averages:
        raise ValueError(
            'y has several labels in a row, which needs criterion="predict", and no lambdas. '
            "If its columns are the one-hot coding of classes, pass the classes."
        )
    if settings.lambdas is not None:
        lambdas = settings.lambdas[: options.n_components]
        chosen = at_thresholds(scalings[0], lambdas, options.ridge or 0.0)
    else:
        counts = _draw(data, settings, collective) if counts is None else counts
        chosen = _tune(scalings, counts, settings, collective)

    data, fit, moments = chosen.data, chosen.fit, chosen.data.training_moments(chosen.fit)
    if len(fit.x_scores) < len(training.x.values):  # the search kept only a sample of the rows
        fit = replace(fit, x_scores=fit.transform(training.x.values))
    latent = latent_result(fit, training, options.n_components, moments)
    if chosen.summary is not None:
        weights = (data.error_weights * chosen.summary.held_out)[:, None]
        if training.observed is not None and training.has_missing_y:
            weights = weights * training.observed
        held_out = HeldOut.of(chosen.summary.row_errors, weights, data.error_groups)
        latent = replace(latent, held_out=held_out)
    choice = chosen.choice(options.criterion, 0 if counts is None else len(counts))
    result = SparseResult(**vars(latent), **vars(choice))
    if options.classifies:
        result = with_logits(result, chosen, moments, options)
    return result if data.unit is None else _in_raw_units(result, data.unit)

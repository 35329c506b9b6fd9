"""From checked data to a result: draw resamples, choose a model, and say what fell short."""

from dataclasses import replace

import torch
from torch import Tensor

from ..._inputs.splits.resampling import make_generator
from ..._results.held_out import HeldOut
from ..._results.latent import latent_result
from ..._runtime.collective import Collective
from ..._runtime.errors import warn
from ..._runtime.progress import Progress
from ..results import SparseResult
from ..search.elimination_rules import resamples_to_use
from ..search.thresholds import Rules
from .candidates import Candidate, at_thresholds, by_pruning, by_search, warn_of_underfit
from .discriminant import with_logits
from .samples import Sample
from .settings import Settings


def _draw(sample: Sample, settings: Settings, collective: Collective) -> Tensor:
    """The in-bag counts (B, units), as rank 0 draws them."""
    with collective.sync_errors():
        generator = make_generator(settings.random_state if collective.rank == 0 else 0)
        counts = sample.draw(settings.n_bootstrap, generator)
    if settings.rules.criterion == "prune":
        counts = counts[: resamples_to_use(len(counts), sample.data.y.values.shape[1])]
    return collective.broadcast(counts)


def _tune(
    samples: list[Sample], counts: Tensor, settings: Settings, collective: Collective
) -> Candidate:
    """The model with the best Q² over the scalings of X; of equal ones, the first."""
    search = by_pruning if settings.rules.criterion == "prune" else by_search
    with Progress(
        settings.progress if collective.rank == 0 else False, "Tuning", unit="resample"
    ) as bar:
        found = [search(sample, counts, settings, collective, bar) for sample in samples]
    best = max(candidate.final_q2 for candidate in found)
    return found[
        collective.broadcast(next(i for i, c in enumerate(found) if c.final_q2 >= best - 1e-6))
    ]


def _warn_of_shortfall(chosen: Candidate, rules: Rules, has_classes: bool) -> None:
    count, asked = len(chosen.path), rules.n_components
    reason = chosen.search and chosen.search.stop_reason
    if count == 0:
        guess = "the most frequent class" if has_classes else "the mean"
        remedies = ['criterion="prune" finds signals that no single column shows'] * (
            rules.criterion != "prune"
        ) + ["n_components builds components even on weak evidence"]
        advice = "" if asked else f" If you expect a signal: {', and '.join(remedies)}."
        warn(f"No component was built, so the model predicts {guess}. {reason}{advice}")
    elif count < (asked or 0):
        warn(f"Only {count} of {asked} components were built. {reason}")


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
    scaled: Sample, counts: Tensor | None, settings: Settings, collective: Collective
) -> SparseResult:
    """The ddsPLS model of the data. `counts` (B, n) are the user's own resamples."""
    rules, data = settings.rules, scaled.data
    samples = [scaled if scale else scaled.unscaled() for scale in settings.scales]
    if settings.lambdas is not None:
        lambdas = settings.lambdas[: rules.n_components]
        chosen = at_thresholds(samples[0], lambdas, settings.ridge or 0.0)
    else:
        counts = _draw(scaled, settings, collective) if counts is None else counts
        chosen = _tune(samples, counts, settings, collective)
        _warn_of_shortfall(chosen, rules, data.classes is not None)
        if rules.criterion == "gap" and not data.has_missing_y:  # its ridge needs whole rows of Y
            warn_of_underfit(chosen, counts, settings.max_memory, collective)

    sample, spread = chosen.sample, chosen.sample.spread(chosen.fit)
    fit = chosen.fit
    if len(fit.x_scores) < len(data.x.values):  # the search kept only a sample of the rows
        fit = replace(fit, x_scores=fit.transform(data.x.values))
    latent = latent_result(fit, data, rules.n_components, spread)
    if chosen.review is not None:
        weights = (sample.error_weights * chosen.review.held_out)[:, None]
        if data.observed is not None and data.has_missing_y:
            weights = weights * data.observed
        held_out = HeldOut.of(chosen.review.row_errors, weights, sample.error_groups)
        latent = replace(latent, held_out=held_out)
    choice = chosen.choice(rules.criterion, 0 if counts is None else len(counts))
    result = SparseResult(**vars(latent), **vars(choice))
    if data.classes is not None:
        result = with_logits(result, data, chosen.ridge, spread)
    return result if sample.unit is None else _in_raw_units(result, sample.unit)

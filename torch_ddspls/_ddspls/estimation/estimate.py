"""From checked data to a result: draw resamples, choose a model, and say what fell short."""

from dataclasses import replace

import torch
from torch import Tensor

from .._inputs.resampling import bootstrap_counts, make_generator
from .._inputs.training import TrainingData
from .._results.held_out import HeldOut
from .._results.latent import LatentResult, latent_result
from .._runtime.errors import warn
from .._runtime.modes import fitting
from .._runtime.progress import Progress
from .._runtime.team import Team
from .candidates import Candidate, at_thresholds, by_search
from .discriminant import with_logits
from .fit import start_fit
from .results import SparseResult
from .search.rows import RowSample
from .search.tuning import Sample
from .settings import Settings


def _draw(data: TrainingData, settings: Settings, team: Team) -> Tensor:
    """The in-bag counts (B, n), as rank 0 draws them. Classes are drawn apart."""
    with team.together():
        counts = bootstrap_counts(
            len(data.x.values),
            settings.n_bootstrap,
            make_generator(settings.random_state if team.rank == 0 else 0),
            groups=data.group_codes,
            strata=data.y.values.argmax(1).cpu() if data.classes else None,
            weights=data.weights,
        )
    return team.lead(counts)


def _tune(samples: list[Sample], counts: Tensor, settings: Settings, team: Team) -> Candidate:
    """The model with the best Q² over the scalings of X; of equal ones, the first."""
    with Progress(settings.progress if team.rank == 0 else False, "Tuning", unit="resample") as bar:
        found = [by_search(sample, counts, settings, team, bar) for sample in samples]
    best = max(candidate.final_q2 for candidate in found)
    return found[team.lead(next(i for i, c in enumerate(found) if c.final_q2 >= best - 1e-6))]


def _warn_of_shortfall(chosen: Candidate, asked: int | None, has_classes: bool) -> None:
    count, reason = len(chosen.path), chosen.search and chosen.search.stop_reason
    if count == 0:
        guess = "the most frequent class" if has_classes else "the mean"
        warn(f"No component was built, so the model predicts {guess}. {reason}")
    elif count < (asked or 0):
        warn(f"Only {count} of {asked} components were built. {reason}")


def _in_raw_units(fit: LatentResult, unit: float) -> LatentResult:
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
    data: TrainingData, counts: Tensor | None, settings: Settings, team: Team
) -> SparseResult:
    """The ddsPLS model of the data. `counts` (B, n) are the user's own resamples."""
    rules = settings.rules
    with fitting(data.x.values.device):
        scaled = RowSample(start_fit(data.x.values, data.y.values, data.weights), data.row_weights)
        samples: list[Sample] = [scaled if s else scaled.unscaled() for s in settings.scales]
        if settings.lambdas is not None:
            lambdas = settings.lambdas[: rules.n_components]
            chosen = at_thresholds(samples[0], lambdas, settings.ridge or 0.0)
        else:
            counts = _draw(data, settings, team) if counts is None else counts
            chosen = _tune(samples, counts, settings, team)
            _warn_of_shortfall(chosen, rules.n_components, data.classes is not None)

        latent = latent_result(chosen.fit, data, rules.n_components)
        if chosen.sample.unit is not None:
            latent = _in_raw_units(latent, chosen.sample.unit)
        if chosen.review is not None:
            weights = (data.row_weights * chosen.review.held_out)[:, None]
            latent = replace(latent, held_out=HeldOut.of(chosen.review.row_errors, weights))
        choice = chosen.choice(rules.criterion, 0 if counts is None else len(counts))
        result = SparseResult(**vars(latent), **vars(choice))
        return result if data.classes is None else with_logits(result, data)

"""From checked data to a result: at given thresholds or by a search, then for classes by LDA."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._inputs.resampling import bootstrap_counts, make_generator
from .._inputs.training import TrainingData
from .._numerics.deflation import Deflation
from .._numerics.moments import safe_divide
from .._results.components import ComponentFit, component_fit
from .._results.latent import latent_result
from .._runtime.errors import warn
from .._runtime.modes import fitting
from .._runtime.progress import Progress
from .._runtime.team import Team
from .fit import add_components, start_fit
from .results import Choice, SparseResult
from .search.rules import Rules
from .search.tuning import Grid, Tuner


@dataclass(frozen=True)
class Settings:
    """The checked options of a fit."""

    lambdas: list[float] | None
    rules: Rules
    grid: Grid
    n_bootstrap: int
    random_state: int | torch.Generator | None
    max_memory: int
    progress: bool | None


def _fit_given(state: Deflation, lambdas: list[float]) -> tuple[ComponentFit, Choice]:
    kept: list[float] = []
    dropped: list[float] = []
    for threshold in lambdas:
        extended = add_components(state, [threshold])
        if extended.built[-1]:
            state = extended
        (kept if state is extended else dropped).append(threshold)
    if dropped:
        warn(
            f"The thresholds {dropped} leave their components empty, and are dropped: no "
            f"correlation that is left exceeds them. The model has {len(kept)} components."
        )
    choice = Choice(lambdas_=state.w.new_tensor(kept), q2_=None, tuning_notes=None)
    return component_fit(state), choice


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


def _fit_tuned(
    start: Deflation, weights: Tensor, counts: Tensor, settings: Settings, team: Team
) -> tuple[ComponentFit, Choice]:
    rules, show = settings.rules, settings.progress if team.rank == 0 else False
    with Progress(show, "Tuning", unit="resample") as bar:
        tuner = Tuner(start, weights, counts, settings.grid, rules, settings.max_memory, team, bar)
        fit, choice = tuner.run()
    count, reason = len(choice.lambdas_), (choice.tuning_notes or {})["stop_reason"]
    if count == 0:
        warn(f"No component was built, so the model predicts the mean. {reason}")
    elif count < (rules.n_components or 0):
        warn(f"Only {count} of {rules.n_components} components were built. {reason}")
    return fit, choice


def discriminant(scores: Tensor, members: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """LDA on scores (n, R), where `members` (n, K) holds each row's weight in its class.

    Returns the slopes (K, R) and offsets (K,) of the logits, and the priors (K,).
    """
    limits = torch.finfo(scores.dtype)
    sizes, weights = members.sum(0), members.sum(1)
    total = sizes.sum()
    unit = (weights @ scores.square() / total).sqrt()
    scores = scores / unit
    means = safe_divide(members.T @ scores, sizes[:, None])
    within = scores - members.sign() @ means
    rows = torch.maximum(total, (weights > 0).sum())
    correction = rows / (rows - (sizes > 0).sum()).clamp_min(1)  # the divisor is n − K
    values, vectors = torch.linalg.eigh((within.T * weights) @ within * (correction / total))
    # Scores that separate the classes exactly have no spread within them.
    slopes = (means @ vectors / values.clamp_min(limits.eps**0.5)) @ vectors.T
    priors = sizes / total
    offsets = priors.clamp_min(limits.tiny).log() - (slopes * means).sum(1) / 2
    return slopes / unit, offsets, priors


def estimate(
    data: TrainingData, counts: Tensor | None, settings: Settings, team: Team
) -> SparseResult:
    """The ddsPLS model of the data. `counts` (B, n) are the user's own resamples."""
    width = settings.rules.n_components
    with fitting(data.x.values.device):
        start = start_fit(data.x.values, data.y.values, data.weights)
        if settings.lambdas is not None:
            fit, choice = _fit_given(start, settings.lambdas[:width])
        else:
            counts = _draw(data, settings, team) if counts is None else counts
            fit, choice = _fit_tuned(start, data.row_weights, counts, settings, team)
        result = SparseResult(**vars(latent_result(fit, data, width)), **vars(choice))
        if data.classes is None:
            return result
        members = data.y.values * data.row_weights[:, None]
        slopes, offsets, priors = discriminant(fit.x_scores, members)
        coef = slopes @ fit.x_rotations.T / fit.x_scale
        result = replace(result, classes=data.classes, priors_=priors, y_mean_=offsets)
        return replace(result, coef_=coef, intercept_=offsets - coef @ fit.x_mean)

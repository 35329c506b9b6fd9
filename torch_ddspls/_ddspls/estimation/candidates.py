"""The models that a fit chooses between: at given thresholds, or from a search."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from ..._results.components import ComponentFit
from ..._runtime.errors import UnderfitWarning, warn
from ..fit import Path
from ..resampling.accumulator import ResampleSummary
from ..resampling.interface import Dataset, SweepOptions, ThresholdFits
from ..resampling.logistic_models import LogisticFit
from ..resampling.scheduler import Array, Resamples
from ..results import ROWS, Choice, PruningCurve, SelectionPath
from ..search.averaging import average_and_project
from ..search.elimination import EliminationPath
from ..search.elimination_rules import EliminationResult, prefers_published
from ..search.threshold_trials import ThresholdTrials
from ..search.thresholds import ThresholdPath, select
from ..search.underfit import dense_errors
from .settings import Settings


@dataclass(frozen=True)
class Candidate:
    """A model of `data`, in their standardized units. The optional fields come from a search."""

    data: Dataset[Any]
    fit: ComponentFit
    path: Path
    ridge: float
    q2: list[float] = field(default_factory=list)  # after each component
    search: ThresholdPath | None = None
    q2_by_rule: dict[str, float] = field(default_factory=dict)
    summary: ResampleSummary | None = None
    pruning: PruningCurve | None = None
    resample_q2: Array | None = None  # (B,), of the model of "gap"
    selection: SelectionPath | None = None
    logistic: LogisticFit | None = None

    @property
    def final_q2(self) -> float:
        return self.q2[-1] if self.q2 else 0.0

    def choice(self, criterion: str, n_resamples: int) -> Choice:
        """The record to keep, with thresholds and penalty in the units of X."""
        like, unit, search = self.data.like, self.data.unit or 1.0, self.search
        notes, curves, pruning = None, None, self.pruning
        if search is not None:
            table = np.concatenate([np.zeros((len(ROWS), 0)), *search.tables], 1)
            table[ROWS.index("lambdas")] *= unit
            curves = torch.from_numpy(table).to(like.dtype).to(like.device)
            tried = zip(search.tables, search.floors, search.chosen, strict=True)
            notes = {
                "criterion": criterion,
                "rule": search.rule,
                "q2_by_rule": self.q2_by_rule,
                "stop_reason": search.stop_reason,
                "n_resamples": n_resamples,
                "curves": [
                    {"length": rows.shape[1], "floor": floor * unit, "chosen": chosen}
                    for rows, floor, chosen in tried
                ],
            }
        return Choice(
            lambdas_=like.new_tensor([threshold * unit for threshold in self.path]),
            ridge_=self.ridge * unit**2,
            scale_=self.data.unit is None,
            q2_=None if search is None else like.new_tensor(self.q2),
            tuning_notes=notes,
            curves=curves,
            component_scores=None if self.summary is None else self.summary.scores,
            pruning=None if pruning is None else replace(pruning, ridges=pruning.ridges * unit**2),
            path=self.selection,
            stability=None if self.summary is None else self.summary.stability,
        )


def at_thresholds(data: Dataset[Any], lambdas: list[float], ridge: float) -> Candidate:
    """The model at those of the thresholds that give a component."""
    unit, dropped = data.unit or 1.0, []
    path: Path = ()
    for threshold in lambdas:
        if data.builds((*path, threshold / unit)):
            path += (threshold / unit,)
        else:
            dropped.append(threshold)
    if dropped:
        measure = "correlation" if data.unit is None else "covariance"
        warn(
            f"The thresholds {dropped} leave their components empty, and are dropped: no "
            f"{measure} that is left exceeds them. The model has {len(path)} components."
        )
    return Candidate(data, data.fit(path, ridge / unit**2), path, ridge / unit**2)


def _threshold_fits(
    data: Dataset[Any], resamples: Resamples, settings: Settings
) -> ThresholdFits[Any]:
    search = settings.search
    depth, is_greedy = search.n_components or search.max_components, search.criterion == "gap"
    return data.threshold_fits(resamples, SweepOptions(len(settings.grid), depth, is_greedy))


def by_thresholds(data: Dataset[Any], resamples: Resamples, settings: Settings) -> Candidate:
    """The model that the published search chooses under the criterion."""
    unit, fits = data.unit or 1.0, _threshold_fits(data, resamples, settings)
    trials = ThresholdTrials(fits, settings.grid.divided(unit))
    search, q2_by_rule = select(trials, settings.search)
    ridge = (settings.search.ridge or 0.0) / unit**2
    fit, summary = fits.summarize(search.path, ridge)
    q2 = search.q2 if summary.scores is None else summary.scores[1].tolist()
    found = Candidate(data, fit, search.path, ridge, q2, search, q2_by_rule, summary)
    if settings.search.criterion != "gap":
        return found
    each = trials.resample_q2(search.path)
    return replace(found, resample_q2=each + (found.final_q2 - each.mean()))  # what a ridge adds


def warn_of_underfit(found: Candidate, resamples: Resamples) -> None:
    """Warn if a dense ridge regression is far better, out of bag, than a model of "gap"."""
    if found.search is None or found.resample_q2 is None:
        return
    n_sweeps, memory = sum(table.size > 0 for table in found.search.tables), resamples.max_memory
    errors = dense_errors(found.data, resamples.counts, found.resample_q2, n_sweeps, memory)
    if (errors := resamples.agreed(errors)) is not None:
        warn(
            f"This model seems to underfit: on a few resamples its out-of-bag error is "
            f"{errors[1]:.2f} of the variance of Y, and that of a dense ridge regression is "
            f'{errors[0]:.2f}. criterion="predict" searches for such models with few columns.',
            UnderfitWarning,
        )


def _pruning_curve(found: EliminationResult, gap: Candidate, size: int) -> PruningCurve:
    like, steps = gap.data.like, found.steps
    return PruningCurve(
        sizes=like.new_tensor([step.size for step in steps], dtype=torch.int64),
        q2=like.new_tensor([step.q2 for step in steps]),
        q2_sd=like.new_tensor([step.q2_sd for step in steps]),
        n_components=like.new_tensor([step.n_components for step in steps], dtype=torch.int64),
        ridges=like.new_tensor([step.ridge for step in steps]),
        chosen=found.chosen,
        gap_size=size,
        gap_n_components=len(gap.path),
        gap_q2=gap.final_q2,
    )


def by_elimination(data: Dataset[Any], resamples: Resamples, settings: Settings) -> Candidate:
    """The better of backward elimination's model and that of "gap", on the same resamples."""
    given, most = settings.search, settings.search.max_features
    gap = by_thresholds(data, resamples, replace(settings, search=replace(given, criterion="gap")))
    size = resamples.agreed(int((gap.fit.coef != 0).any(0).sum()))
    options = given if given.ridge is None else replace(given, ridge=gap.ridge)
    elimination = EliminationPath(data, resamples, options)
    found = elimination.search()
    q2_by_rule, curve = {"gap": gap.final_q2, "prune": found.q2}, _pruning_curve(found, gap, size)
    gap = replace(gap, q2_by_rule=q2_by_rule, pruning=curve, resample_q2=None)
    if prefers_published(found, gap.final_q2, size, most):
        return gap
    assert gap.search is not None
    is_cut = elimination.would_go_on(found, gap.search.is_cut_short)
    search = replace(gap.search, rule="prune", stop_reason=found.reason, is_cut_short=is_cut)
    if found.chosen is None:  # and the model of "gap" has too many columns
        fit, summary = _threshold_fits(data, resamples, settings).summarize((), 0)
        return replace(gap, fit=fit, path=(), q2=[], search=search, summary=summary)
    fit, summary = elimination.finish(found)
    assert summary.scores is not None
    path, ridge = (0.0,) * len(fit.built), found.steps[found.chosen].ridge
    q2 = summary.scores[1].tolist()
    return Candidate(data, fit, path, ridge, q2, search, q2_by_rule, summary, curve)


def by_averaging(data: Dataset[Any], resamples: Resamples, settings: Settings) -> Candidate:
    """The projection of an average of many models. The first resample is the whole sample."""
    found = average_and_project(data, resamples, settings.search)
    assert found.summary.scores is not None
    q2 = found.summary.scores[1].tolist()
    search = ThresholdPath("predict", stop_reason=found.reason)
    ridge = found.logistic.penalty if found.logistic and q2 else 0.0
    model = Candidate(data, found.fit, (0.0,) * len(q2), ridge, q2, search, summary=found.summary)
    by_rule = {"predict": model.final_q2}
    return replace(model, q2_by_rule=by_rule, selection=found.path, logistic=found.logistic)

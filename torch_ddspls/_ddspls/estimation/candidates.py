"""The models that a fit chooses between: at given thresholds, or from a search."""

from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from ..._results.components import ComponentFit
from ..._runtime.collective import Collective
from ..._runtime.errors import UnderfitWarning, warn
from ..._runtime.progress import Progress
from ..kernels.state import STATISTICS
from ..resampling.accumulator import ResampleSummary
from ..resampling.missing_y.operators import GapLadder
from ..results import ROWS, Choice, PruningCurve
from ..search import elimination_rules as pruning_rules
from ..search.elimination import EliminationPath
from ..search.threshold_trials import Tuner
from ..search.thresholds import Array, Search, select
from ..search.underfit import dense_errors
from .samples import Sample
from .settings import Settings


@dataclass(frozen=True)
class Candidate:
    """A model of a `Sample`, in the units of that. Without a search, the rest is empty."""

    sample: Sample
    fit: ComponentFit
    path: tuple[float, ...]
    ridge: float
    q2: list[float] = field(default_factory=list)  # after each component
    search: Search | None = None
    q2_by_rule: dict[str, float] = field(default_factory=dict)
    review: ResampleSummary | None = None
    pruning: PruningCurve | None = None
    resample_q2: Array | None = None  # (B,), of the model of "gap"

    @property
    def final_q2(self) -> float:
        return self.q2[-1] if self.q2 else 0.0

    def choice(self, criterion: str, n_resamples: int) -> Choice:
        """The record to keep, with thresholds and penalty in the units of X."""
        like, unit, search = self.sample.like, self.sample.unit or 1.0, self.search
        notes, curves, pruning = None, None, self.pruning
        if search is not None:
            table = np.concatenate([np.zeros((len(ROWS), 0)), *search.tables], 1)
            table[ROWS.index("lambdas")] *= unit
            curves = torch.from_numpy(table).to(like.dtype).to(like.device)
            notes = {
                "criterion": criterion,
                "rule": search.rule,
                "q2_by_rule": self.q2_by_rule,
                "stop_reason": search.stop_reason,
                "n_resamples": n_resamples,
                "curves": [
                    {"length": rows.shape[1], "floor": floor * unit, "chosen": chosen}
                    for rows, floor, chosen in zip(
                        search.tables, search.floors, search.chosen, strict=True
                    )
                ],
            }
        return Choice(
            lambdas_=like.new_tensor([threshold * unit for threshold in self.path]),
            ridge_=self.ridge * unit**2,
            scale_=self.sample.unit is None,
            q2_=None if search is None else like.new_tensor(self.q2),
            tuning_notes=notes,
            curves=curves,
            component_scores=None if self.review is None else self.review.scores,
            pruning=None if pruning is None else replace(pruning, ridges=pruning.ridges * unit**2),
            stability=None if self.review is None else self.review.stability,
        )


def at_thresholds(sample: Sample, lambdas: list[float], ridge: float) -> Candidate:
    """The model at those of the thresholds that give a component."""
    unit, dropped = sample.unit or 1.0, []
    path: tuple[float, ...] = ()
    for threshold in lambdas:
        if sample.builds((*path, threshold / unit)):
            path += (threshold / unit,)
        else:
            dropped.append(threshold)
    if dropped:
        measure = "correlation" if sample.unit is None else "covariance"
        warn(
            f"The thresholds {dropped} leave their components empty, and are dropped: no "
            f"{measure} that is left exceeds them. The model has {len(path)} components."
        )
    return Candidate(sample, sample.fit(path, ridge / unit**2), path, ridge / unit**2)


def by_search(
    sample: Sample, counts: Tensor, settings: Settings, collective: Collective, bar: Progress
) -> Candidate:
    """The model that the criterion chooses on the resamples with these in-bag `counts`."""
    unit, rules = sample.unit or 1.0, settings.rules
    grid, ridge = settings.grid.divided(unit), (settings.ridge or 0.0) / unit**2
    tuner = Tuner(sample, counts, grid, rules, settings.max_memory, collective, bar)
    search, q2_by_rule = select(tuner, rules)
    fit, review = tuner.finish(search.path, ridge)
    q2 = search.q2 if review.scores is None else review.scores[1].tolist()
    found = Candidate(sample, fit, search.path, ridge, q2, search, q2_by_rule, review)
    if rules.criterion != "gap":
        return found
    each = np.zeros(len(counts))
    if search.path:
        trials = (tuner.trial(search.path[:-1], kind) for kind in ("above", "all"))
        last = next(trial for trial in trials if search.path[-1] in trial.lambdas)
        each = last.statistics[STATISTICS.index("q2"), :, last.lambdas == search.path[-1]][0]
    return replace(found, resample_q2=each + (found.final_q2 - each.mean()))  # what a ridge adds


def warn_of_underfit(
    found: Candidate, counts: Tensor, max_memory: int, collective: Collective
) -> None:
    """Warn if a dense ridge regression is far better, out of bag, than a model of "gap"."""
    assert found.search is not None
    assert found.resample_q2 is not None
    n_sweeps, errors = sum(table.size > 0 for table in found.search.tables), None
    with collective.sync_errors():
        if collective.rank == 0:
            source = found.sample.pruning_source()
            errors = dense_errors(source, counts, found.resample_q2, n_sweeps, max_memory)
    if (errors := collective.broadcast(errors)) is not None:
        warn(
            f"This model seems to underfit: on a few resamples its out-of-bag error is "
            f"{errors[1]:.2f} of the variance of Y, and that of a dense ridge regression is "
            f'{errors[0]:.2f}. criterion="prune" searches for such models with few columns.',
            UnderfitWarning,
        )


def _pruning_curve(
    found: pruning_rules.EliminationResult, gap: Candidate, size: int
) -> PruningCurve:
    like, steps = gap.sample.like, found.steps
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


def by_pruning(
    sample: Sample, counts: Tensor, settings: Settings, collective: Collective, bar: Progress
) -> Candidate:
    """The better of the ladder's model and that of "gap", on the same resamples."""
    rules, most, memory = settings.rules, settings.max_features, settings.max_memory
    gap = by_search(
        sample, counts, replace(settings, rules=replace(rules, criterion="gap")), collective, bar
    )
    size = collective.broadcast(int((gap.fit.coef != 0).any(0).sum()))
    ridge = None if settings.ridge is None else gap.ridge
    options = pruning_rules.EliminationOptions(
        rules.max_components, rules.n_components, ridge, most, rules.min_effect
    )
    with collective.sync_errors():
        source = sample.pruning_source()
    elimination = (GapLadder if sample.data.has_missing_y else EliminationPath)(
        source, counts, options, memory, collective, bar
    )
    found = elimination.search()
    q2_by_rule = {"gap": gap.final_q2, "prune": found.q2}
    gap = replace(gap, q2_by_rule=q2_by_rule, pruning=_pruning_curve(found, gap, size))
    if pruning_rules.prefers_published(found, gap.final_q2, size, most):
        return gap
    assert gap.search is not None
    search = replace(gap.search, rule="prune", stop_reason=found.reason)
    if found.chosen is None:  # and the model of "gap" has too many columns
        fit, review = Tuner(sample, counts, settings.grid, rules, memory, collective, bar).finish(
            (), 0
        )
        return replace(gap, fit=fit, path=(), q2=[], search=search, review=review)
    pruned = elimination.finish(found, sample.fit)
    assert pruned.review.scores is not None
    path, q2 = (0.0,) * len(pruned.fit.built), pruned.review.scores[1].tolist()
    return Candidate(
        sample, pruned.fit, path, pruned.ridge, q2, search, q2_by_rule, pruned.review, gap.pruning
    )

"""The models that a fit chooses between: at given thresholds, or from a search."""

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from .._results.components import ComponentFit
from .._runtime.errors import warn
from .._runtime.progress import Progress
from .._runtime.team import Team
from .results import ROWS, Choice
from .search.review import Review
from .search.rules import Search, select
from .search.tuning import Sample, Tuner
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
    review: Review | None = None

    @property
    def final_q2(self) -> float:
        return self.q2[-1] if self.q2 else 0.0

    def choice(self, criterion: str, n_resamples: int) -> Choice:
        """The record to keep, with thresholds and penalty in the units of X."""
        like, unit, search = self.sample.like, self.sample.unit or 1.0, self.search
        notes = curves = None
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
    sample: Sample, counts: Tensor, settings: Settings, team: Team, bar: Progress
) -> Candidate:
    """The model that the criterion chooses on the resamples with these in-bag `counts`."""
    unit, rules = sample.unit or 1.0, settings.rules
    grid, ridge = settings.grid.divided(unit), (settings.ridge or 0.0) / unit**2
    tuner = Tuner(sample, counts, grid, rules, settings.max_memory, team, bar)
    search, q2_by_rule = select(tuner, rules)
    fit, review = tuner.finish(search.path, ridge)
    q2 = search.q2 if review.scores is None else review.scores[1].tolist()
    return Candidate(sample, fit, search.path, ridge, q2, search, q2_by_rule, review)

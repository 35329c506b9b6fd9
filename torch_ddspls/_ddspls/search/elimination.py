"""The search of `criterion="prune"`: ridge PLS on ever fewer columns. See docs/pruning.md."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._diagnostics.cap import is_worth_adding
from ..._report.values import counted
from ..._results.components import ComponentFit
from ..q2 import explained_share
from ..resampling.accumulator import ResampleSummary
from ..resampling.interface import Dataset
from ..resampling.scheduler import Resamples
from ..resampling.subset_fits import Elimination, SubsetFits
from . import elimination_rules as rules
from .elimination_rules import EliminationResult, Step
from .options import SearchOptions


class EliminationPath:
    """Backward elimination, in which each resample ranks and drops its own columns."""

    def __init__(self, data: Dataset[Any], resamples: Resamples, options: SearchOptions) -> None:
        self._data, self._options, self._progress = data, options, resamples.progress
        self._fits = SubsetFits(data, resamples, len(rules.ridge_grid(1.0, options)))
        self._rules_of_whole: list[Elimination] = []  # the whole sample's rule at each step

    def _steps(self) -> list[Step]:
        """The best model on each number of columns."""
        options, fits = self._options, self._fits
        sizes = rules.step_sizes(fits.sizes[0], options)
        grid = rules.ridge_grid(fits.mean_variance, options)
        steps: list[Step] = []
        self._progress.restart("Pruning", len(sizes))
        for index, size in enumerate(sizes):
            depth = rules.depth_on(size, steps, self._data.n_rows, options)
            ridges = rules.ridges_on(depth, steps, grid)
            step = rules.best_at_step(size, fits.q2(index, depth, ridges), ridges, options)
            steps.append(step)
            if size > sizes[-1]:
                weights = [1.0]
                if self._data.n_responses > 1:
                    gains = fits.gains(index, step.n_components, step.resample_ridge)
                    weights = rules.ranking_weights(*gains, options).tolist()
                ridge = rules.ranking_ridge(step.resample_ridge, options)
                rule = Elimination(sizes[index + 1], step.n_components, ridge, weights)
                fits.eliminate(rule)
                ridge = rules.ranking_ridge(step.ridge, options)
                self._rules_of_whole.append(replace(rule, ridge=ridge))
            self._progress.advance()
        return steps

    def search(self) -> EliminationResult:
        """Take every resample through all steps, and choose a step and the responses."""
        options, n_rows = self._options, self._data.n_rows
        none = (False,) * self._data.n_responses
        if not self._fits.sizes[0]:
            return EliminationResult((), None, none, 0.0, "No column of X varies.", n_rows)
        steps = tuple(self._steps())
        step = steps[index := rules.choose_step(steps, n_rows, options)]
        gains, totals = self._fits.gains(index, step.n_components, step.resample_ridge)
        kept = rules.choose_responses(gains, totals, options)
        q2 = explained_share(gains @ kept, totals.sum(1))
        if options.n_components is None and not rules.beats_chance(q2, self._fits.p_value, options):
            reason = "No number of columns improves Q² by more than chance (min_effect)."
            return EliminationResult(steps, None, none, 0.0, reason, n_rows)
        columns, components = counted(step.size, "column"), counted(step.n_components, "component")
        reason = f"Pruning kept {columns}, with {components}."
        responses = tuple(kept.tolist())
        return EliminationResult(steps, index, responses, float(q2.mean()), reason, n_rows)

    def would_go_on(self, found: EliminationResult, published_would: bool) -> bool:
        """Whether the chosen model has `max_components`, and would clearly gain from one more.

        Elimination drops the columns that only further components need, so the verdict of the
        published search, `published_would`, counts too.
        """
        if found.chosen is None or self._options.n_components is not None:
            return False
        step = found.steps[found.chosen]
        count = step.n_components
        if count < self._options.max_components:
            return False
        if published_would or count >= min(step.size, self._data.n_rows - 1):
            return published_would
        try:
            gains, totals = self._fits.gains(found.chosen, count + 1, step.resample_ridge)
        except ValueError:  # `max_memory` has no room for another component
            return False
        q2 = explained_share(gains @ np.array(found.responses), totals.sum(1))
        return is_worth_adding(found.q2, float(q2.mean()), count)

    def finish(self, found: EliminationResult) -> tuple[ComponentFit, ResampleSummary]:
        """The whole sample's model at the chosen step, and the summary of the resamples'."""
        assert found.chosen is not None
        step = found.steps[found.chosen]
        fit = self._fits.fit(self._rules_of_whole[: found.chosen], step.n_components, step.ridge)
        return self._fits.summarize(found.chosen, step.resample_ridge, found.responses, fit)

"""The bootstrap search: joins a source of statistics, the ranks and the selection rules."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from torch import Tensor

from ..._numerics.deflation import component_noise
from ..._results.components import ComponentFit
from ..._runtime.collective import Collective
from ..._runtime.progress import Progress
from ..kernels.state import STATISTICS
from ..resampling.accumulator import ResampleSummary, ResampleSums, review
from ..resampling.rows.sweep import Path
from .thresholds import Array, Mask, Rules, Trial


@dataclass(frozen=True)
class Grid:
    """The thresholds to try: a count or ascending values, and a floor (None: the noise floor)."""

    values: int | tuple[float, ...]
    floor: float | None

    def __len__(self) -> int:
        return self.values if isinstance(self.values, int) else len(self.values)

    def divided(self, unit: float) -> "Grid":
        """The same thresholds, for X divided by `unit`."""
        values = (
            self.values if isinstance(self.values, int) else tuple(v / unit for v in self.values)
        )
        return Grid(values, self.floor and self.floor / unit)


class Source(Protocol):
    """One rank's resamples of a `Sample`."""

    def limits(self, path: Path, with_floor: bool) -> list[float]:
        """The largest covariance left after `path`, and the noise floor or else 0."""

    def sweep(self, path: Path, thresholds: list[float], progress: Progress) -> Tensor:
        """The `STATISTICS` (6, b, L) of a component after `path`, at ascending thresholds."""

    def estimate(self, path: Path, thresholds: list[float], progress: Progress) -> Tensor:
        """The same, perhaps faster. Then a seventh row estimates the scores' relative errors."""

    def sums(self, path: Path, fit: ComponentFit, ridge: float) -> ResampleSums:
        """How the resamples' models compare with the `fit` of all rows."""


class Sample(Protocol):
    """All the data, standardized. No method here or in its `Source` is collective."""

    like: Tensor  # has their device and precision
    unit: float | None  # what X was divided by, if not by its standard deviations

    def builds(self, path: Path) -> bool:
        """Whether the last threshold of `path` gives a component."""

    def fit(self, path: Path, ridge: float, columns: Tensor | None = None) -> ComponentFit:
        """The model at these thresholds, of all columns or with weights only on `columns`."""

    def source(self, counts: Tensor, n_thresholds: int, rules: Rules, max_memory: int) -> Source:
        """The resamples with these in-bag `counts`."""


class Tuner:
    """The `Evaluator` for `select`, with the resamples shared over a team."""

    def __init__(
        self,
        sample: Sample,
        counts: Tensor,
        grid: Grid,
        rules: Rules,
        max_memory: int,
        collective: Collective,
        progress: Progress,
    ) -> None:
        self._sample, self._count, self._grid = sample, len(counts), grid
        with collective.sync_errors():
            self._source = sample.source(
                collective.local_share(counts), len(grid), rules, max_memory
            )
        self._collective, self._progress = collective, progress
        self._trials: dict[tuple[Path, str], Trial] = {}
        self._values = None if isinstance(grid.values, int) else np.array(grid.values)

    def builds(self, path: Path) -> bool:
        with self._collective.sync_errors():
            built = self._sample.builds(path)
        return self._collective.broadcast(built)

    def trial(self, path: Path, kind: str) -> Trial:
        if (path, kind) not in self._trials:  # the searches of "auto" begin alike
            self._trials[path, kind] = self._evaluate(path, kind)
        return self._trials[path, kind]

    def _evaluate(self, path: Path, kind: str) -> Trial:
        given = 0.0 if kind == "dense" else self._grid.floor
        with self._collective.sync_errors():
            limits = self._source.limits(path, given is None)
        largest, floor = self._collective.broadcast(limits)
        floor = given or floor
        if self._values is None:
            self._values = np.linspace(0, largest, len(self._grid))
        ceiling = largest - component_noise(self._sample.like.dtype)
        lambdas = self._values[self._values < ceiling]
        if kind == "above":
            lambdas = lambdas[lambdas >= floor]
        elif kind == "dense" or not len(lambdas):
            lambdas = np.zeros(int(ceiling > 0))
        known = self._trials.get((path, "above")) if kind == "all" else None
        new = lambdas[: len(lambdas) - (0 if known is None else len(known.lambdas))]
        statistics, errors = self._sweep(self._source.estimate, path, new)
        if known is not None:
            statistics = np.concatenate([statistics, known.statistics], 2)
            errors = np.concatenate([errors, known.errors], 1)
        if not (errors.max(initial=0) < 1 and math.isfinite(statistics.sum())):
            errors[~np.isfinite(statistics).all(0) | ~np.isfinite(errors)] = 1  # float32 overflowed
            statistics[:, errors >= 1] = 0
        return Trial(lambdas, statistics, floor, errors)

    def _sweep(
        self, sweep: Callable[[Path, list[float], Progress], Tensor], path: Path, lambdas: Array
    ) -> tuple[Array, Array]:
        """The statistics (6, B, L) of all ranks, and their errors (B, L)."""
        found = np.zeros((len(STATISTICS) + 1, self._count, len(lambdas)))
        if len(lambdas):
            self._progress.restart(
                f"Component {len(path) + 1}", -(-self._count // self._collective.size)
            )
            with self._collective.sync_errors():
                own = sweep(path, lambdas.tolist(), self._progress).cpu().numpy()
            start = 0
            for part in self._collective.gather(own):  # only some ranks may have errors
                found[: len(part), start : start + part.shape[1]] = part
                start += part.shape[1]
        return found[:-1], found[-1]

    def _exact(self, trial: Trial, path: Path, which: Mask) -> Trial:
        statistics, errors = trial.statistics.copy(), trial.errors.copy()
        found = self._sweep(self._source.sweep, path, trial.lambdas[which])
        statistics[..., which], errors[:, which] = found
        return Trial(trial.lambdas, statistics, trial.floor, errors)

    def refine(self, path: Path, kind: str, which: Mask) -> Trial:
        rough = self._trials[path, kind]
        trial = self._exact(rough, path, which)
        # If the estimate of the error fails where it can be checked, it is not believed elsewhere.
        moved = np.abs((trial.statistics - rough.statistics)[:3].mean(1)).max(0)
        if (moved > rough.margins[0]).any():
            trial = self._exact(trial, path, np.max(trial.errors, 0) > 0)
        self._trials[path, kind] = trial
        return trial

    def finish(self, path: Path, ridge: float) -> tuple[ComponentFit, ResampleSummary]:
        """The model of all rows at the chosen thresholds, and what the resamples say of it."""
        with self._collective.sync_errors():
            fit = self._sample.fit(path, ridge)
            sums = self._source.sums(path, fit, ridge)
        return fit, review(sums.over(self._collective), self._count, fit, ridge > 0)

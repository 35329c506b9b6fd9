"""The thresholds that the published search tries for a component, and their statistics."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._numerics.deflation import component_noise
from ..fit import Path
from ..q2 import STATISTICS
from ..resampling.interface import ThresholdFits
from ..resampling.scheduler import Array

Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Grid:
    """The thresholds to try: a count or ascending values, and a floor (None: the noise floor)."""

    values: int | tuple[float, ...]
    floor: float | None

    def __len__(self) -> int:
        return self.values if isinstance(self.values, int) else len(self.values)

    def divided(self, unit: float) -> "Grid":
        """The same thresholds, for X divided by `unit`."""
        given = self.values
        values = given if isinstance(given, int) else tuple(value / unit for value in given)
        return Grid(values, self.floor and self.floor / unit)


@dataclass(frozen=True)
class Trial:
    """The `STATISTICS` (6, B, L) of one more component at thresholds (L,)."""

    lambdas: Array
    statistics: Array
    floor: float
    errors: Array  # (B, L), estimates of the scores' relative errors; 0 where they are exact

    @cached_property
    def margins(self) -> Array:
        """How far the means may be off, (2, L): those of R², Q² and R² − Q², and that of Q²_r."""
        if not self.errors.any():
            return np.zeros((2, len(self.lambdas)))
        r2, r2_component, q2, q2_component, gain, _ = self.statistics
        left = np.abs(2 - r2 + r2_component - q2 + gain)  # what the component could explain
        # A gain is the square of a covariance with what is left, so a small one errs less.
        sizes = np.array(
            [left * (r2_component + np.abs(gain)), r2_component + np.abs(q2_component)]
        )
        variances = (np.abs(sizes) + 4 * self.errors) * np.square(self.errors)
        margins: Array = np.sqrt(variances.sum(1)) * (2 / len(r2))  # resamples err independently
        return margins


class ThresholdTrials:
    """Tries the thresholds of a `grid` on the resamples' `fits`: roughly, then exactly if asked."""

    def __init__(self, fits: ThresholdFits[Any], grid: Grid) -> None:
        self.fits, self._grid = fits, grid
        self._trials: dict[tuple[Path, str], Trial] = {}  # the searches of "auto" begin alike
        self._values = None if isinstance(grid.values, int) else np.array(grid.values)

    def trial(self, path: Path, kind: str) -> Trial:
        """Try the thresholds "above" the floor, "all" of them, or only 0 ("dense") after `path`."""
        if (path, kind) not in self._trials:
            self._trials[path, kind] = self._evaluate(path, kind)
        return self._trials[path, kind]

    def _evaluate(self, path: Path, kind: str) -> Trial:
        given = 0.0 if kind == "dense" else self._grid.floor
        largest, floor = self.fits.limits(path, given is None)
        floor = given or floor
        if self._values is None:
            self._values = np.linspace(0, largest, len(self._grid))
        ceiling = largest - component_noise(self.fits.data.like.dtype)
        lambdas = self._values[self._values < ceiling]
        if kind == "above":
            lambdas = lambdas[lambdas >= floor]
        elif kind == "dense" or not len(lambdas):
            lambdas = np.zeros(int(ceiling > 0))
        known = self._trials.get((path, "above")) if kind == "all" else None
        new = lambdas[: len(lambdas) - (0 if known is None else len(known.lambdas))]
        statistics, errors = self.fits.sweep(path, new.tolist(), rough=True)
        if known is not None:
            statistics = np.concatenate([statistics, known.statistics], 2)
            errors = np.concatenate([errors, known.errors], 1)
        if not (errors.max(initial=0) < 1 and math.isfinite(statistics.sum())):
            errors[~np.isfinite(statistics).all(0) | ~np.isfinite(errors)] = 1  # float32 overflowed
            statistics[:, errors >= 1] = 0
        return Trial(lambdas, statistics, floor, errors)

    def _exact(self, trial: Trial, path: Path, which: Mask) -> Trial:
        statistics, errors = trial.statistics.copy(), trial.errors.copy()
        found = self.fits.sweep(path, trial.lambdas[which].tolist(), rough=False)
        statistics[..., which], errors[:, which] = found
        return Trial(trial.lambdas, statistics, trial.floor, errors)

    def refine(self, path: Path, kind: str, which: Mask) -> Trial:
        """Make the rough trial after `path` exact at the thresholds `which` (L,), and return it."""
        rough = self._trials[path, kind]
        trial = self._exact(rough, path, which)
        # If the estimate of the error fails where it can be checked, it is not believed elsewhere.
        moved = np.abs((trial.statistics - rough.statistics)[:3].mean(1)).max(0)
        if (moved > rough.margins[0]).any():
            trial = self._exact(trial, path, np.max(trial.errors, 0) > 0)
        self._trials[path, kind] = trial
        return trial

    def resample_q2(self, path: Path) -> Array:
        """Each resample's Q² (B,) at a `path` that a search by "gap" has chosen."""
        if not path:
            return np.zeros(len(self.fits.resamples.counts))
        trials = (self.trial(path[:-1], kind) for kind in ("above", "all"))
        last = next(trial for trial in trials if path[-1] in trial.lambdas)
        return np.asarray(last.statistics[STATISTICS.index("q2"), :, last.lambdas == path[-1]][0])

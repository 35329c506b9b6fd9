"""The bootstrap search: joins the full-data fit, the resamples and the selection rules."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..._numerics.deflation import Deflation, component_noise
from ..._results.components import ComponentFit, component_fit
from ..._runtime.progress import Progress
from ..._runtime.team import Team
from ..fit import add_components
from ..kernels.budget import Budget, plan
from ..kernels.ensemble import Ensemble, Path
from ..kernels.sweep import STATISTICS
from ..results import ROWS, Choice, Stability
from .floor import noise_floor
from .rules import Rules, Trial, select

#: Most searches end within this many components, whose state leaves room for larger chunks.
_SHALLOW = 4


@dataclass(frozen=True)
class Grid:
    """The thresholds to try: a count or ascending values, and a floor (None: the noise floor)."""

    values: int | tuple[float, ...]
    floor: float | None


class Tuner:
    """Evaluates candidate components for `select`, with the resamples shared over a team."""

    def __init__(
        self,
        start: Deflation,
        weights: Tensor,
        counts: Tensor,
        grid: Grid,
        rules: Rules,
        max_memory: int,
        team: Team,
        progress: Progress,
    ) -> None:
        self._start, self._weights, self._grid, self._rules = start, weights, grid, rules
        self._team, self._progress, self._n_resamples = team, progress, len(counts)
        self._own = team.share(counts)
        self._full: tuple[Path, Deflation] = ((), start)
        self._trials: dict[tuple[Path, str], Trial] = {}
        self._values = None if isinstance(grid.values, int) else np.array(grid.values)
        (n, p), q = start.x.block.values.shape, len(start.residual)
        depth = min(rules.n_components or rules.max_components, n, p)
        size = grid.values if isinstance(grid.values, int) else len(grid.values)

        def budget(components: int) -> Budget:
            return plan((n, p, q), max(1, len(self._own)), size, components, max_memory, weights)

        with team.together():
            self._deep = budget(depth)
        shallow = budget(min(depth, _SHALLOW))
        self._use(shallow if shallow.resamples > self._deep.resamples else self._deep)

    def _use(self, budget: Budget) -> None:
        self._budget, keep = budget, self._rules.criterion == "gap"
        self._ensemble = Ensemble(self._start, self._weights, self._own, budget, keep)

    def _state(self, path: Path) -> Deflation:
        """The fit on all rows after `path`."""
        done, state = self._full
        if path[: len(done)] != done:
            done, state = (), self._start
        state = add_components(state, path[len(done) :])
        self._full = (path, state)
        return state

    def builds(self, path: Path) -> bool:
        with self._team.together():
            built = bool(self._state(path).built[-1])
        return self._team.lead(built)

    def _limits(self, path: Path, with_floor: bool) -> list[float]:
        """The largest correlation left after `path`, and the floor."""
        state = self._state(path)
        largest = state.covariance.abs().max()
        if with_floor and self._grid.floor is None:
            floor = noise_floor(state, self._weights, min(self._budget.tile, self._cpu_tile()))
            return torch.stack([largest, floor]).tolist()
        return [float(largest), (self._grid.floor or 0.0) if with_floor else 0.0]

    def _cpu_tile(self) -> int:
        return max(64, 2**19 // len(self._weights)) if self._weights.is_cpu else self._budget.tile

    def trial(self, path: Path, kind: str) -> Trial:
        if (path, kind) not in self._trials:  # the searches of "auto" begin alike
            self._trials[path, kind] = self._evaluate(path, kind)
        return self._trials[path, kind]

    def _evaluate(self, path: Path, kind: str) -> Trial:
        if len(path) >= _SHALLOW and self._budget is not self._deep:
            self._use(self._deep)
        with self._team.together():
            limits = self._limits(path, kind != "dense")
        largest, floor = self._team.lead(limits)
        if self._values is None:
            assert isinstance(self._grid.values, int)
            self._values = np.linspace(0, largest, self._grid.values)
        ceiling = largest - component_noise(self._weights.dtype)
        lambdas = self._values[self._values < ceiling]
        if kind == "above":
            lambdas = lambdas[lambdas >= floor]
        elif kind == "dense" or not len(lambdas):
            lambdas = np.zeros(int(ceiling > 0))
        known = self._trials.get((path, "above")) if kind == "all" else None
        new = lambdas[: len(lambdas) - (0 if known is None else len(known.lambdas))]
        statistics = np.zeros((len(STATISTICS), self._n_resamples, 0))
        if len(new):
            self._progress.restart(f"Component {len(path) + 1}", len(self._own))
            with self._team.together():
                own = self._ensemble.sweep(path, new.tolist(), self._progress).cpu().numpy()
            statistics = np.concatenate(self._team.gather(own), 1, dtype=np.float64)
        if known is not None:
            statistics = np.concatenate([statistics, known.statistics], 2)
        return Trial(lambdas, statistics, floor)

    def _stability(self, path: Path, fit: ComponentFit) -> Stability:
        with self._team.together():
            sums = self._ensemble.stability_sums(path, fit)
        own_sums = sums if self._team.size == 1 else [total.cpu() for total in sums]
        count, like = self._n_resamples, self._weights
        x, y, weights, weights_square, coef, coef_square = (
            torch.stack(parts).sum(0).to(like.device) / count
            for parts in zip(*self._team.gather(own_sums), strict=True)
        )

        def sd(mean: Tensor, square: Tensor) -> Tensor:
            return ((square - mean.square()).clamp_min(0) * (count / max(1, count - 1))).sqrt()

        units = fit.y_scale[:, None] / fit.x_scale
        return Stability(
            x_frequency=x,
            y_frequency=y,
            x_weights_mean=fit.x_weights + weights.T,
            x_weights_sd=sd(weights, weights_square).T,
            coef_mean=(fit.y_loadings @ fit.x_rotations.T + coef) * units,
            coef_sd=sd(coef, coef_square) * units,
        )

    def run(self) -> tuple[ComponentFit, Choice]:
        """The tuned fit on all rows, and the record of the search."""
        search, q2_by_rule = select(self, self._rules)
        fit, like = component_fit(self._state(search.path)), self._weights
        table = np.concatenate([np.zeros((len(ROWS), 0)), *search.tables], 1)
        curves = zip(search.tables, search.floors, search.chosen, strict=True)
        return fit, Choice(
            lambdas_=like.new_tensor(search.path),
            q2_=like.new_tensor(search.q2),
            curves=torch.from_numpy(table).to(like.dtype).to(like.device),
            tuning_notes={
                "criterion": self._rules.criterion,
                "rule": search.rule,
                "q2_by_rule": q2_by_rule,
                "stop_reason": search.stop_reason,
                "n_resamples": self._n_resamples,
                "curves": [
                    {"length": rows.shape[1], "floor": floor, "chosen": chosen}
                    for rows, floor, chosen in curves
                ],
            },
            stability=self._stability(search.path, fit),
        )

"""The `Dataset` that has every row."""

from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from ...._inputs.splits.resampling import Sampler, draw_counts
from ...._inputs.training import TrainingData
from ...._numerics.deflation import Deflation
from ...._results.components import ComponentFit, component_fit
from ...fit import Path, PathCache, add_components, add_ridge, start_fit
from ..interface import Dataset, ResampleBatch, SweepOptions
from ..scheduler import Resamples
from . import association, operators
from .floor import NoiseFloor
from .sweep import RowThresholdFits


class RowData(Dataset[Deflation]):
    """The rows of `training`, and their deflation before any component, `start`."""

    def __init__(self, training: TrainingData, start: Deflation | None = None) -> None:
        self.training = training
        self.error_y, self.error_groups = training.y.values, training.group_codes
        self.weights = self.like = self.error_weights = weights = training.row_weights
        self.start = start = start or self._standardize()
        self.states, x = PathCache(start), start.x
        self.varies, self.n_responses = x.varies, len(start.y.centre)
        self.whole = torch.ones_like(weights)[None]
        self.n_rows = len(weights) if training.weights is None else int((weights > 0).sum())
        self.unit, self.variances = None, self.varies.to(weights.dtype)
        if x.block.common is not None:
            squares = start.w[0] @ x.block.squares - start.w[0].sum() * x.centre.square()
            self.unit, self.variances = float(x.block.common), squares * x.inv_std.square()

    def _standardize(self) -> Deflation:
        return start_fit(self.training.x.values, self.training.y.values, self.training.weights)

    def unscaled(self) -> "RowData":
        return type(self)(self.training, replace(self.start, x=self.start.x.unscaled()))

    def draw(self, count: int, generator: torch.Generator, sampler: Sampler) -> Tensor:
        data, n = self.training, len(self.weights)
        strata = data.y.values.argmax(1).cpu() if data.classes else None
        units = {"groups": data.group_codes, "strata": strata, "weights": data.weights}
        return draw_counts(n, count, generator, sampler, **units)

    def fit(self, path: Path, ridge: float, columns: Tensor | None = None) -> ComponentFit:
        if columns is None:
            return component_fit(add_ridge(self.states.after(path), ridge))
        x = self.start.x
        state = add_ridge(add_components(replace(self.start, x=x.select(columns)), path), ridge)
        zeros = x.centre.new_zeros(1, len(x.centre))
        weights = tuple(zeros.index_copy(1, columns, u) for u in state.x_weights)
        return component_fit(replace(state, x=x, x_weights=weights))  # all columns have loadings

    @cached_property
    def floor(self) -> NoiseFloor:
        """Computes the noise floor after any components."""
        return NoiseFloor(self.start, self.weights)

    def deflated_y(self, state: Deflation) -> Tensor:
        """Y (q, n) for the noise floor. A component deflates only the responses that it keeps."""
        if not state.scores.shape[0] or self.n_responses == 1:
            return state.residual
        return torch.addmm(state.y.standardized().T, state.y_loadings.T, state.scores, alpha=-1)

    def limits(self, path: Path, with_floor: bool, tile: int) -> list[float]:
        state = self.states.after(path)
        if not with_floor:
            return [float(state.covariance.abs().max()), 0.0]
        if self.weights.is_cpu:
            tile = min(tile, max(64, 2**17 // self.weights.shape[0]))
        state.prepare()
        total = self.floor.total(state, self.deflated_y(state), tile)
        largest, total = torch.stack([state.covariance.abs().max(), total]).tolist()
        return [largest, float(total) * self.floor.factor]

    def threshold_fits(self, resamples: Resamples, options: SweepOptions) -> RowThresholdFits:
        return RowThresholdFits(self, resamples, options)

    def batch(self, counts: Tensor, spare: int) -> ResampleBatch:
        return operators.RowBatch(self.start, self.weights, counts, spare)

    def footprint(self, size: int, depth: int, spare: int) -> tuple[int, int]:
        n, p, q = len(self.weights), len(self.varies), self.n_responses
        kind, elements = operators.cheapest(self.start, size, depth, spare)
        return elements + 5 * p + (6 * q + 4 * depth + 8) * n, 2 * n if kind == "kernel" else size

    def score_footprint(self) -> tuple[int, int, int]:
        n, p = len(self.weights), len(self.varies)
        return n, 8 * p + 3 * self.n_responses * n, min(n, p)

    def ridge_costs(self, size: int) -> tuple[float, float, float] | None:
        n, p = len(self.weights), len(self.varies)
        side = size if size <= n else 0.7 * n  # a kernel has only the rows in the bag
        return 0.4 * n * p, n * (p / 2 + size * (2 + min(n, size) / 16)), side

    def p_value(self, counts: Tensor | None = None) -> float:
        if counts is None:
            codes = self.error_groups
            counts = (torch.arange(len(self.weights), device="cpu") if codes is None else codes)[
                None
            ]
        return association.p_value(self.start.x, self.start.y, self.weights, counts)

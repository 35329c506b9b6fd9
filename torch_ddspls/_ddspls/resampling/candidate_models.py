"""The many small ridge models that a batch of resamples averages."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .forward import NestedRidge, forward_selection
from .scores import ScoreSpace


@dataclass(frozen=True)
class CandidateGrid:
    """The sizes and penalties of two families of models. Each lists its models size by size."""

    forward_sizes: list[int]
    forward_penalties: list[float]
    screened_sizes: list[int]
    screened_penalties: list[list[float]]  # for each size


class CandidateModels:
    """Ridge regressions of scores y (b, 1, r, d), on columns that each resample selects itself.

    One family takes its columns by forward selection. The other takes those with the largest
    covariance with a response. `gains` (b, C, r) is what each of the C models takes off the errors
    out of the bag: NaN for a model that could not be solved.
    """

    def __init__(self, space: ScoreSpace, y: Tensor, grid: CandidateGrid) -> None:
        self._grid, sizes = grid, grid.forward_sizes
        penalties = y.new_tensor(grid.forward_penalties)
        columns = forward_selection(space, y, penalties, sizes)
        self._forward = NestedRidge.of(space, columns, penalties, y, y)
        self._last = columns.new_tensor(sizes) - 1  # the last column of each size
        gains = [self._forward.gains.index_select(2, self._last).transpose(1, 2).flatten(1, 2)]

        strength = space.with_x(y).abs_().amax(2).float()  # rounding must not order equal columns
        self._ridge = space.ridge(strength.argsort(dim=2, descending=True, stable=True))
        self._solutions = []
        tried = zip(grid.screened_sizes, y.new_tensor(grid.screened_penalties), strict=True)
        for size, penalties in tried:
            solutions, fitted = self._ridge.solve(size, y, penalties)
            gains.append(space.gains(y, fitted))
            self._solutions.append(solutions.nan_to_num_(0, 0, 0))
        self.gains = torch.cat(gains, 1)

    def average(self, weights: Tensor) -> Tensor:
        """The coefficients (b, 1, r, p) of the sum of the models, with `weights` (b, C, r)."""
        (b, A, k, r), order = self._forward.slopes.shape, self._ridge.order
        forward, screened = weights.tensor_split([A * len(self._last)], 1)
        has_column = torch.arange(k, device=order.device)[:, None] <= self._last
        shares = has_column.to(weights) @ forward.unflatten(1, (-1, A)).transpose(1, 2)
        coef = weights.new_zeros(b, 1, r, order.shape[2])
        parts = screened.unflatten(1, (len(self._solutions), -1)).unbind(1)
        for size, solutions, part in zip(
            self._grid.screened_sizes, self._solutions, parts, strict=True
        ):
            solution = (solutions * part[..., None]).sum(1, keepdim=True)
            coef[..., :size] += self._ridge.coefficients(size, solution)
        coef = torch.empty_like(coef).scatter_(3, order[:, None].expand_as(coef), coef)
        own = self._forward.coefficients(shares).split(1, 1)
        for columns, values in zip(self._forward.columns.split(1, 1), own, strict=True):
            coef.scatter_add_(3, columns[:, None].expand_as(values), values)
        return coef

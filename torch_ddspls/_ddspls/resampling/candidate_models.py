"""The many small ridge models that a batch of resamples averages."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._numerics.moments import safe_divide
from .forward import NestedRidge, forward_selection
from .ridge_fits import LeadingColumns, RidgeFits
from .scores import ScoreSpace


@dataclass(frozen=True)
class CandidateGrid:
    """The sizes and penalties of two families of models. Each lists its models size by size."""

    forward_sizes: list[int]
    forward_penalties: list[float]
    screened_sizes: list[int]
    screened_penalties: list[list[float]]  # for each size; the last is that of soft thresholding
    depth: int  # the blocks of PLS components, where a ridge regression is too large to solve


class CandidateModels:
    """Ridge regressions of scores y (b, 1, r, d), on columns that each resample selects itself.

    One family takes its columns by forward selection. The other takes those with the largest
    covariances with the responses. At each of its sizes, the last model is fitted on the scores of
    the soft-thresholded covariances alone, as in ddsPLS. `gains` (b, C, r) is what each of the C
    models takes off the errors out of the bag: NaN for a model that could not be solved.
    """

    def __init__(self, space: ScoreSpace, y: Tensor, grid: CandidateGrid) -> None:
        self._grid, sizes = grid, grid.forward_sizes
        penalties = y.new_tensor(grid.forward_penalties)
        columns = forward_selection(space, y, penalties, sizes)
        self._forward = NestedRidge.of(space, columns, penalties, y, y)
        self._last = columns.new_tensor(sizes) - 1  # the last column of each size
        gains = [self._forward.gains.index_select(2, self._last).transpose(1, 2).flatten(1, 2)]

        cross = space.with_x(y)
        strength = cross.square().sum(2, keepdim=True).sqrt_()
        # Rounding must not decide the order of equal columns.
        order = strength[:, 0].float().argsort(dim=2, descending=True, stable=True)
        leading, self._p = LeadingColumns(space, order), order.shape[2]
        thresholds = pad(strength.gather(3, order[:, None]), (0, 1))
        self._screened: list[RidgeFits] = []
        tried = zip(grid.screened_sizes, y.new_tensor(grid.screened_penalties), strict=True)
        for size, penalties in tried:
            subset = leading.subset(size)
            kept = 1 - safe_divide(thresholds[..., size, None], subset.of(strength))
            for fits, x in (
                leading.ridge(size, y, penalties[:-1], grid.depth, cross),
                subset.ridge(subset.of(cross).mul_(kept), 1, y, penalties[-1:]),
            ):
                gains.append(space.gains_of(y, fits.solutions, x))
                self._screened.append(fits)
        self.gains = torch.cat(gains, 1)

    def average(self, weights: Tensor) -> Tensor:
        """The coefficients (b, 1, r, p) of the sum of the models, with `weights` (b, C, r)."""
        b, A, k, r = self._forward.slopes.shape
        counts = [fits.solutions.shape[1] for fits in self._screened]
        forward, *parts = weights.split([A * len(self._last), *counts], 1)
        coef = weights.new_zeros(b, 1, r, self._p)
        for fits, part in zip(self._screened, parts, strict=True):
            fits.add_to(coef, part[..., None])
        has_column = torch.arange(k, device=coef.device)[:, None] <= self._last
        shares = has_column.to(weights) @ forward.unflatten(1, (-1, A)).transpose(1, 2)
        own = self._forward.coefficients(shares).split(1, 1)
        for columns, values in zip(self._forward.columns.split(1, 1), own, strict=True):
            coef.scatter_add_(3, columns[:, None].expand_as(values), values)
        return coef

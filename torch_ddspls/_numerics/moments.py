"""Weighted means and standard deviations, for one row of weights or for many over one X.

A resample, a fold and the full sample differ only in their weights, so one X serves them all.
Everything here is differentiable and takes leading batch dimensions.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

_FARTHEST = 1e8
_FEW_ROWS, _TILE = 10, 2**18
#: An X of more entries leaves a CPU's cache, and each pass over it should serve many rows.
CACHED_X = 2**21


def common_shape(*shapes: tuple[int, ...]) -> tuple[int, ...]:
    """Broadcast shapes. `torch.broadcast_shapes` is slow, and its first call imports SymPy."""
    if torch.compiler.is_compiling():
        return tuple(torch.broadcast_shapes(*shapes))
    return np.broadcast_shapes(*shapes)


def is_inference() -> bool:
    """Whether no derivative can be asked for."""
    return not torch.compiler.is_compiling() and torch.is_inference_mode_enabled()


def safe_divide(numerator: Tensor | float, denominator: Tensor) -> Tensor:
    """The quotient where the denominator is positive and 0 elsewhere, with finite gradients."""
    return numerator / torch.threshold(denominator, 0, torch.inf)


def safe_rsqrt(values: Tensor, valid: Tensor) -> Tensor:
    """1/√values where `valid` and 0 elsewhere, with finite gradients."""
    return torch.where(valid, values, torch.inf).rsqrt()


def as_counts(weights: Tensor) -> Tensor:
    """Weights (..., n) as numbers of rows: positive ones that average below 1 are scaled up."""
    total = weights.sum(-1, keepdim=True)
    return weights * (torch.maximum(total, (weights > 0).sum(-1, keepdim=True)) / total)


def degrees_of_freedom(weights: Tensor) -> Tensor:
    """The divisor Σw − 1 of a variance, (..., n) to (..., 1), for weights read `as_counts`."""
    total = weights.sum(-1, keepdim=True)
    rows = weights.detach().sign().sum(-1, keepdim=True).clamp_min(2)
    return total - total / torch.maximum(total, rows)


def common_divisor(sd: Tensor) -> Tensor:
    """The power of 2 (..., 1) that brings the largest of `sd` (..., p) just below 1.

    Nothing depends on its value but the guards against rounding, which expect sizes near 1.
    """
    largest = sd.amax(-1, keepdim=True)
    return torch.where(largest > 0, largest, 1.0).log2().ceil().exp2()


@dataclass(frozen=True)
class Shifted:
    """A block as `origin + unit * values`, made ready for moments by matrix products.

    The origin is each column's observed value nearest its mean. Unlike the mean itself, it
    leaves the repeated value of a constant or sparse column exactly 0, and one outlier cannot
    drag it from the other rows, so E[z²] − E[z]² stays accurate for any subset of rows.
    """

    values: Tensor  # (..., n, p), at most 1 in magnitude on the rows in use
    squares: Tensor  # (..., n, p)
    origin: Tensor  # (..., p)
    unit: Tensor  # (..., p)
    common: Tensor | None = None  # (..., 1): divide all columns by this, and not by their sds

    def select(self, columns: Tensor) -> "Shifted":
        """The block of the `columns` (k,) alone."""
        values, squares = (part.mT[..., columns, :].mT for part in (self.values, self.squares))
        origin, unit = self.origin[..., columns], self.unit[..., columns]
        return Shifted(values, squares, origin, unit, self.common)


def shift_columns(block: Tensor, used: Tensor | None = None, *, by_column: bool = False) -> Shifted:
    """Shift and scale the columns of (..., n, p). Only `used` rows (..., n) set origin and unit.

    `by_column` stores each column of (n, p) in one piece, and allows no derivatives.
    """
    data, out = block.detach(), block.new_empty(block.shape[::-1]).T if by_column else None
    if used is None:
        distance = torch.sub(data, data.mean(-2, keepdim=True), out=out).abs_()
    else:
        keep = used[..., None]
        mean = torch.where(keep, data, 0.0).sum(-2, keepdim=True) / keep.sum(-2, keepdim=True)
        distance = torch.sub(data, mean, out=out).abs_().masked_fill_(~keep, torch.inf)
    origin = data.expand_as(distance).gather(-2, distance.min(-2, keepdim=True).indices)
    # Fresh memory would cost more than the copy.
    values = torch.sub(data, origin, out=out) if by_column else distance.copy_(block).sub_(origin)
    del distance
    size = values.detach() if used is None else values.detach() * used[..., None]
    unit = torch.maximum(size.amax(-2, keepdim=True), -size.amin(-2, keepdim=True))
    del size
    # Values that differ only in their last bits, as 0.1 + 0.2 and 0.3 do, are one constant.
    limits = torch.finfo(block.dtype)
    varies = unit > (2 * limits.eps * origin.abs()).clamp_min(limits.tiny)
    unit = torch.where(varies, unit, 1.0)
    values = values.mul_(varies / unit)
    if used is not None:  # an unused row may hold a fill value, and 0 × its square must be 0
        values = values.clamp(-_FARTHEST, _FARTHEST)
    return Shifted(values, values.square(), origin.squeeze(-2), unit.squeeze(-2))


@dataclass(frozen=True)
class Moments:
    """The weighted moments of a `Shifted` block, one set for each row of weights."""

    block: Shifted
    centre: Tensor  # (..., p), the mean of block.values
    inv_std: Tensor  # (..., p), standardizes block.values; 0 for a constant column

    @property
    def varies(self) -> Tensor:
        """Which columns are not constant, (..., p)."""
        return self.inv_std > 0

    @property
    def mean(self) -> Tensor:
        """The mean in raw units, (..., p)."""
        return self.block.origin + self.block.unit * self.centre

    @property
    def scale(self) -> Tensor:
        """The standard deviation in raw units, (..., p); 1 for a constant column."""
        varies = self.varies
        return torch.where(varies, self.block.unit / torch.where(varies, self.inv_std, 1.0), 1.0)

    def unscaled(self) -> "Moments":
        """A copy that divides all columns by the `common_divisor`, and not by their own sds."""
        varies = self.varies
        common = common_divisor(self.scale.detach() * varies)
        block = replace(self.block, common=common)
        return Moments(block, self.centre, varies * block.unit / common)

    def select(self, columns: Tensor) -> "Moments":
        """The moments of the `columns` (k,) alone."""
        centre, inv_std = self.centre[..., columns], self.inv_std[..., columns]
        return Moments(self.block.select(columns), centre, inv_std)

    def standardized(self) -> Tensor:
        """All rows, standardized: (..., n, p). This is one copy for each row of weights."""
        return (self.block.values - self.centre[..., None, :]) * self.inv_std[..., None, :]


def _in_tiles(rows: Tensor, matrix: Tensor, width: int) -> Tensor:
    if not is_inference():
        return torch.cat([rows @ tile for tile in matrix.split(width, 1)], 1)
    product = rows.new_empty(len(rows), matrix.shape[1])
    for tile, out in zip(matrix.split(width, 1), product.split(width, 1), strict=True):
        torch.mm(rows, tile, out=out)
    return product


def times(rows: Tensor, matrix: Tensor) -> Tensor:
    """(..., k, n) @ (..., n, p), without copying a matrix that is shared along batch dimensions."""
    if matrix.ndim == 2:
        if matrix.is_cpu and matrix.stride(0) == 1 and matrix.numel() > CACHED_X:
            # With few rows, BLAS spends most of its time on copying a long matrix.
            flat, width = rows.reshape(-1, len(matrix)).contiguous(), _TILE // len(matrix)
            if 0 < len(flat) <= _FEW_ROWS:
                return (matrix.T @ flat.T).T.contiguous().view(*rows.shape[:-1], -1)
            if 0 < len(flat) <= 8 * _FEW_ROWS and width >= 256:
                return _in_tiles(flat, matrix, width).view(*rows.shape[:-1], -1)
        return rows.contiguous() @ matrix
    return torch.einsum("...kn,...np->...kp", rows, matrix)


class Weighting:
    """Weights (..., n), for the moments of any number of blocks. The divisor is Σw − `ddof`."""

    def __init__(self, weights: Tensor, ddof: int = 1) -> None:
        total = weights.sum(-1, keepdim=True)
        self.divisor = degrees_of_freedom(weights) if ddof else total
        self._shares, self._correction = (weights / total).unsqueeze(-2), total / self.divisor

    def moments(self, block: Shifted) -> Moments:
        """The means and standard deviations of a block's columns under these weights."""
        centre = times(self._shares, block.values).squeeze(-2)
        square = times(self._shares, block.squares).squeeze(-2)
        variance = torch.addcmul(square, centre, centre, value=-1)
        # A column that is constant under these weights leaves only the rounding of that difference.
        limits = torch.finfo(variance.dtype)
        rounding = (16 + 2 * self._shares.shape[-1] ** 0.5) * limits.eps
        varies = torch.sub(variance, square, alpha=rounding) > limits.tiny
        if block.common is not None:
            return Moments(block, centre, varies * block.unit / block.common)
        return Moments(block, centre, safe_rsqrt(variance * self._correction, varies))


def weighted_moments(block: Shifted, weights: Tensor, *, ddof: int = 1) -> Moments:
    """Moments under weights (..., n), with divisor Σw − `ddof` (0 or 1)."""
    return Weighting(weights, ddof).moments(block)


def column_moments(block: Tensor, weights: Tensor | None = None, *, ddof: int = 1) -> Moments:
    """The moments of the columns of (..., n, p). Weights may add batch dimensions of their own."""
    if weights is None:
        return weighted_moments(shift_columns(block), block.new_ones(block.shape[-2]), ddof=ddof)
    # Rows that no weighting of this block uses must not influence it.
    used = weights.detach().expand(common_shape(weights.shape, block.shape[:-1]))
    return weighted_moments(
        shift_columns(block, used.sum_to_size(block.shape[:-1]) > 0), weights, ddof=ddof
    )

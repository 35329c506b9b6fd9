"""Which rows and columns of the cross-covariances M pass which thresholds.

A row or column passes if its largest magnitude does. These maxima are sorted once, on the host, so
that a binary search counts the active rows and columns at any threshold.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..._numerics.deflation import component_noise, entry_noise
from ..._numerics.leading import max_abs

Indices = NDArray[np.intp]

_COPIED = 2**18  # entries of M, up to which a copy costs less than two more passes


def _maxima(M: Tensor) -> tuple[Tensor, Tensor]:
    """The largest size in each row (b, q), and in each column (p,) of any resample."""
    if M.numel() > _COPIED:
        return max_abs(M, 2), max_abs(M.flatten(0, 1), 0)
    sizes = M.abs()
    return sizes.amax(2), sizes.amax((0, 1))


class ScreeningIndex:
    """The largest magnitude in each row and column of M (b, q, p). It synchronizes once."""

    def __init__(self, M: Tensor) -> None:
        b, q, _ = M.shape
        self.M, (self.row_max, columns) = M, _maxima(M)
        # Sizes are negated, so that the strongest come first and `searchsorted` counts them.
        both = -torch.cat([self.row_max.flatten(), columns]).cpu().numpy()
        self._rows, self._columns = both[: b * q].reshape(b, q), both[b * q :]
        self._rows.sort()
        self._top, self._sorted = -self._rows[:, :1], (self._rows.min(0), np.sort(self._columns))
        self.smallest_maximum = float(self._top.min())  # of the resamples' largest entries

    @cached_property
    def row_order(self) -> Tensor:
        """The rows (b, q) of each resample's M, by descending largest magnitude."""
        return self.row_max.argsort(1, descending=True)

    def active_columns(self, cut: float, in_order: bool) -> Tensor:
        """The columns that exceed `cut`; `in_order`, the strongest in any resample first."""
        (index,) = (self._columns < -cut).nonzero()
        index = index[self._columns[index].argsort()] if in_order else index
        return torch.from_numpy(index).to(self.M.device)

    def heights_by_resample(self, values: list[float]) -> Indices:
        """How many rows (b, L) of each resample pass each threshold."""
        cuts = np.array(values, self._rows.dtype) + entry_noise(self.M.dtype)
        heights: Indices = (self._rows[..., None] < -cuts).sum(1)
        return heights

    def at(self, values: list[float]) -> "ActiveSets":
        """The rows and columns that pass each of the ascending thresholds `values`."""
        dtype, table = self.M.dtype, np.empty((2 + len(self._top), len(values)), self._top.dtype)
        table[0], excess = values, table[2:]
        negated = -np.add(table[0], entry_noise(dtype), out=table[1])
        np.subtract(self._top, table[0], out=excess)
        excess *= excess > component_noise(dtype)
        heights, widths = (sizes.searchsorted(negated).tolist() for sizes in self._sorted)
        both = torch.from_numpy(table).to(self.M.device)
        lowest_cut = -float(negated[0])
        return ActiveSets(self, values, lowest_cut, both[0], both[1], both[2:], heights, widths)


@dataclass(frozen=True)
class ActiveSets:
    """L thresholds, with the numbers of the rows and columns of M that pass each of them."""

    screening: ScreeningIndex
    values: list[float]  # ascending
    lowest_cut: float
    thresholds: Tensor  # (L,), the values
    cuts: Tensor  # (L,), what an entry must exceed to count
    excess: Tensor  # (b, L), of the largest entry; 0 where that leaves only rounding
    heights: list[int]  # for each threshold, the most rows that pass it in one resample
    widths: list[int]  # for each threshold, the columns that pass it in any resample


@dataclass(frozen=True)
class Scores:
    """The scores X·u that a sweep strategy finds for each resample and threshold."""

    raw: Tensor  # (b, L, n), X·u before deflation; its reader may overwrite it
    squared_norms: Tensor  # (b, L), ‖u‖², or a bound that is at most q times as large
    error_bound: Tensor | None  # (b, L), the relative error of u in a rough sweep

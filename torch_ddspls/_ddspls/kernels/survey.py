"""Which rows and columns of the cross-covariances pass which thresholds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..._numerics.deflation import component_noise, entry_noise
from ..._numerics.leading import largest_size

Indices = NDArray[np.intp]


def _passing(negated: NDArray[np.floating], cuts: NDArray[np.floating]) -> list[int]:
    """How many sizes exceed each of the ascending cuts."""
    counts: list[int] = np.sort(negated[negated < -cuts[0]]).searchsorted(-cuts).tolist()
    return counts


class Survey:
    """The strength of the rows and columns of M (b, q, p). Synchronizes once."""

    def __init__(self, M: Tensor) -> None:
        b, q, _ = M.shape
        self.M, self.row_top = M, largest_size(M, 2)  # (b, q)
        columns = largest_size(M.flatten(0, 1), 0)
        # Sizes are negated, so that the strongest come first and `searchsorted` counts them.
        both = -torch.cat([self.row_top.flatten(), columns]).cpu().numpy()
        rows, self._columns = np.sort(both[: b * q].reshape(b, q)), both[b * q :]
        self._rows, self._top = rows, -rows[:, :1]
        self.weakest = float(self._top.min())  # the lowest of the resamples' largest entries

    @cached_property
    def row_order(self) -> Tensor:
        """(b, q), the strongest first."""
        return self.row_top.argsort(1, descending=True)

    def strongest(self, cut: float) -> Tensor:
        """The columns that exceed `cut`, the strongest in any resample first."""
        index = np.flatnonzero(self._columns < -cut)
        return torch.from_numpy(index[self._columns[index].argsort()]).to(self.M.device)

    def own_heights(self, values: list[float]) -> Indices:
        """How many rows (b, L) of each resample pass each threshold."""
        cuts = np.array(values, self._rows.dtype) + entry_noise(self.M.dtype)
        heights: Indices = (self._rows[..., None] < -cuts).sum(1)
        return heights

    def at(self, values: list[float]) -> "Levels":
        """What passes each of the ascending thresholds."""
        thresholds, dtype = np.array(values, self._top.dtype), self.M.dtype
        cuts, excess = thresholds + entry_noise(dtype), self._top - thresholds
        excess *= excess > component_noise(dtype)
        table = torch.from_numpy(np.vstack([thresholds, cuts, excess])).to(self.M.device)
        heights, widths = _passing(self._rows.min(0), cuts), _passing(self._columns, cuts)
        return Levels(self, values, float(cuts[0]), table[0], table[1], table[2:], heights, widths)


@dataclass(frozen=True)
class Levels:
    """What both sweep strategies, and the choice between them, need to know of L thresholds."""

    survey: Survey
    values: list[float]  # ascending
    lowest_cut: float
    thresholds: Tensor  # (L,), the values
    cuts: Tensor  # (L,), what an entry must exceed to count
    excess: Tensor  # (b, L), of the largest entry; 0 where that leaves only rounding
    heights: list[int]  # for each threshold, the most rows that pass it in one resample
    widths: list[int]  # for each threshold, the columns that pass it in any resample


@dataclass(frozen=True)
class Scores:
    """What a strategy finds for the weights u of each resample and threshold."""

    raw: Tensor  # (b, L, n), X·u before deflation; its reader may overwrite it
    lengths: Tensor  # (b, L), ‖u‖², or a bound that is at most q times as large
    doubt: Tensor | None  # (b, L), the relative error of u in a rough sweep

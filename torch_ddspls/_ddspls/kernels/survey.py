"""Which rows and columns of the cross-covariances pass which thresholds."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..._numerics.deflation import entry_noise


def largest_size(values: Tensor, axis: int) -> Tensor:
    """The largest magnitude along an axis, without a copy."""
    return torch.maximum(values.amax(axis), values.amin(axis).neg_())


class Survey:
    """The strength of the rows and columns of M (b, q, p). Synchronizes once."""

    def __init__(self, M: Tensor) -> None:
        self.M = M
        self.row_top = largest_size(M, 2)  # (b, q)
        # Sizes are negated, so that the strongest come first and `searchsorted` counts them.
        self.rows, self.row_order = self.row_top.neg().sort(1)
        self.top = -self.rows[:, 0]  # (b,)
        columns = largest_size(M.flatten(0, 1), 0).neg_()
        both = torch.cat([self.rows.amin(0), columns, self.top.amin(0, keepdim=True)]).cpu().numpy()
        self._rows, self._unsorted = both[: M.shape[1]], both[M.shape[1] : -1]
        self.weakest = float(both[-1])  # the lowest of the resamples' largest entries
        self._columns = np.sort(self._unsorted)

    def strongest(self, count: int) -> Tensor:
        """The `count` columns that pass some threshold, the strongest in any resample first."""
        index = np.flatnonzero(self._unsorted <= (self._columns[count - 1] if count else -np.inf))
        return torch.from_numpy(index[self._unsorted[index].argsort()]).to(self.M.device)

    def at(self, values: list[float]) -> "Levels":
        """What passes each of the ascending thresholds."""
        thresholds, noise = self.M.new_tensor(values), entry_noise(self.M.dtype)
        cuts = np.array(values, self._rows.dtype) + self._rows.dtype.type(noise)
        heights, widths = (top.searchsorted(-cuts).tolist() for top in (self._rows, self._columns))
        return Levels(self, values, thresholds, thresholds + noise, heights, widths)


@dataclass(frozen=True)
class Levels:
    """What both sweep strategies, and the choice between them, need to know of L thresholds."""

    survey: Survey
    values: list[float]  # ascending
    thresholds: Tensor  # (L,), the same
    cuts: Tensor  # (L,), what an entry must exceed to count
    heights: list[int]  # for each threshold, the most rows that pass it in one resample
    widths: list[int]  # for each threshold, the columns that pass it in any resample

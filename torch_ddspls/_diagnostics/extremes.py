"""Finding the cells and rows that lie far beyond all others.

Skewed data have far values too, but no wide gap before them. So the test is a jump in the sorted
distances from the median. Only columns that pass a cheap screen are sorted.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._numerics.moments import safe_divide
from .._numerics.ranking import median

FEWEST_ROWS = 8
_ROW_JUMP, _CELL_JUMP, _WIDEST_JUMP = 3.0, 5.0, 20.0
_SHARE = 0.25  # of a column's sum of squares, which values must hold to matter
_SMALL = 50  # rows, below which wide jumps arise by chance
_SAMPLE = 48  # the rows behind the screen
_ROW_COLUMNS, _FEWEST_COLUMNS = 32, 3  # on which rows are judged
_OFF_MEDIAN = 5  # ordinary values that a column needs beside its median, to have a scale
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Extremes:
    """What stands out in a table of n rows. The cells of extreme rows are not listed again."""

    rows: list[int]
    columns: Tensor  # (k,), those with extreme cells
    cells: Tensor  # (n, k), boolean
    deviations: Tensor  # (n, k), from the medians, at most 1 in size; NaN became 0


def _typical_difference(values: Tensor) -> Tensor:
    """A power mean (p,) of the nonzero differences between a few rows, or else NaN.

    It is about half the sd for a normal column, and extreme values hardly move it.
    """
    # Multiples of the golden ratio spread evenly, and follow no period of a design.
    rows = [int(len(values) * (step * _GOLDEN % 1)) for step in range(min(_SAMPLE, len(values)))]
    powers = values[rows].diff(dim=0).abs_().rsqrt_()
    return powers.nan_to_num_(posinf=torch.nan).nanmean(0).pow_(-2)


def _deviations(values: Tensor) -> Tensor:
    """The columns (n, k) less their medians, in units of their largest deviations."""
    centred = values - median(values, 0)
    return safe_divide(centred, centred.abs().amax(0))


def _usual(distances: Tensor) -> Tensor:
    """The median (k,) of each column's positive distances (n, k)."""
    return median(distances.masked_fill(distances == 0, torch.nan), 0)[0]


def _beyond_jump(distances: Tensor, factor: float) -> Tensor:
    """The entries of (n, k) that are at least `factor` times as large as all smaller ones.

    They are at most a tenth of their column, or a third if they are equal, as a code's are. Where
    the smaller ones have a long tail, the jump must be as wide as that tail is long.
    """
    most = len(distances) // 3
    top = distances.topk(most + _OFF_MEDIAN, 0).values
    far, below = top[:most], top[1 : most + 1]
    factor *= max(1, (_SMALL / len(distances)) ** 0.5)
    jumps = far >= below * (below / _usual(distances)).clamp_min(factor).clamp_max(_WIDEST_JUMP)
    few = max(1, len(distances) // 10)
    jumps[few:] &= far[few:] == far[0]
    return distances >= torch.where(jumps & (top[_OFF_MEDIAN:] > 0), far, torch.inf).amin(0)


def _matter(marked: Tensor, deviations: Tensor, weights: Tensor) -> Tensor:
    """Whether the `marked` cells hold a large share of each column's sum of squares, (k,)."""
    squares = deviations.square()
    return weights @ (squares * marked) > _SHARE * (weights @ squares)


def _extreme_rows(values: Tensor, weights: Tensor) -> list[int]:
    """The rows that are far out in over half of some columns (n, k)."""
    deviations = _deviations(values)
    sizes = deviations.abs()
    far = _beyond_jump(median(sizes / _usual(sizes), 1), _ROW_JUMP)
    far &= 2 * _matter(far, deviations, weights).sum() > values.shape[1]
    return far.nonzero()[:, 0].tolist()


def _spreads(values: Tensor) -> Tensor:
    """The range and the typical difference (2, p) of each column, on the CPU: a GPU waits once."""
    ranges = values.amax(0) - values.amin(0)  # several times faster than aminmax
    return torch.stack([ranges, _typical_difference(values)]).cpu()


def find_extremes(values: Tensor, weights: Tensor) -> Extremes | None:
    """The extremes of a table (n, p) that may have NaN, under positive weights (n,)."""
    ranges, typical = _spreads(values)
    if bool(ranges.isnan().any()):
        values = torch.where(values.isnan(), median(values, 0), values).nan_to_num_()
        ranges, typical = _spreads(values)
    ranges = ranges / typical
    (varying,), rows = (ranges > 0).nonzero().T, []
    # To hold its share of the squares, a row must lie over √n / 2 standard deviations out.
    if 2 * int((ranges > len(values) ** 0.5).sum()) > len(varying) >= _FEWEST_COLUMNS:
        spaced = varying[:: math.ceil(len(varying) / _ROW_COLUMNS)]
        rows = _extreme_rows(values[:, spaced], weights)
    # The range of a normal column is below 2·√(2 ln n) standard deviations.
    (columns,) = (ranges > 6 * math.sqrt(2 * math.log(len(values)))).nonzero().T
    if not (rows or len(columns)):
        return None
    columns = columns.to(values.device)
    deviations = _deviations(values[:, columns])
    # Among many columns, wide jumps arise by chance, and one column has less influence.
    factor = min(max(_CELL_JUMP, len(varying) ** 0.5), _WIDEST_JUMP)
    cells = _beyond_jump(deviations.abs(), factor)
    if rows:
        cells[rows] = False
    kept = _matter(cells, deviations, weights)
    return Extremes(rows, columns[kept], cells[:, kept], deviations[:, kept])

"""Finding the cells and rows that lie far beyond all others.

Skewed data have far values too, but no wide gap before them. So the test is a jump in the sorted
distances from the median. Only columns that pass a cheap screen are sorted.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._numerics.moments import safe_divide

FEWEST_ROWS = 10
CELL_JUMP, ROW_JUMP = 10.0, 3.0
_SHARE = 0.25  # of a column's sum of squares, which values must hold to matter
_GROUPS, _GROUP_ROWS = 4, 8  # of the sample behind the screen
_ROW_COLUMNS, _FEWEST_COLUMNS = 16, 3  # on which rows are judged
_OFF_MEDIAN = 5  # ordinary values that a column needs beside its median, to have a scale
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Extremes:
    """What stands out in a table of n rows. The cells of extreme rows are not listed again."""

    rows: list[int]
    columns: Tensor  # (k,), those with extreme cells
    cells: Tensor  # (n, k), boolean
    deviations: Tensor  # (n, k), from the medians, at most 1 in size; NaN became 0


def _range(values: Tensor) -> Tensor:
    return values.amax(0) - values.amin(0)  # several times faster than aminmax


def _stretch(values: Tensor) -> Tensor:
    """Each column's range (p,), over the smallest positive one among a few groups of rows.

    This is 2 to 5 for a normal column, and 0 for one that is constant in every group.
    """
    size = min(_GROUP_ROWS, len(values) // (_GROUPS + 1))
    # Multiples of the golden ratio spread evenly, and follow no period of a design.
    steps = [j + size * group for j in range(size) for group in range(_GROUPS)]
    rows = [int(len(values) * (step * _GOLDEN % 1)) for step in steps]
    sample = values.index_select(0, torch.tensor(rows, device=values.device))
    ranges = _range(sample.view(size, _GROUPS, -1))
    return _range(values) / torch.threshold(ranges, 0, torch.inf).amin(0)


def _deviations(values: Tensor) -> Tensor:
    """The columns (n, k) less their medians, in units of their largest deviations."""
    centred = values - values.median(0).values
    return safe_divide(centred, centred.abs().amax(0))


def _beyond_jump(distances: Tensor, factor: float) -> Tensor:
    """The entries of (n, k) above a jump by `factor` within the largest tenth of their column."""
    most = len(distances) // 10
    top = distances.topk(most + _OFF_MEDIAN, 0).values
    jumps = (top[:most] >= factor * top[1 : most + 1]) & (top[_OFF_MEDIAN:] > 0)
    return distances >= torch.where(jumps, top[:most], torch.inf).amin(0)


def _matter(marked: Tensor, deviations: Tensor, weights: Tensor) -> Tensor:
    """Whether the `marked` cells hold a large share of each column's sum of squares, (k,)."""
    squares = deviations.square()
    return weights @ (squares * marked) > _SHARE * (weights @ squares)


def _extreme_rows(values: Tensor, weights: Tensor) -> Tensor:
    """The rows (n,) that are far out in over half of some columns (n, k)."""
    deviations = _deviations(values)
    sizes = deviations.abs()
    usual = sizes.masked_fill(sizes == 0, torch.nan).nanmedian(0).values
    far = _beyond_jump((sizes / usual).median(1, keepdim=True).values, ROW_JUMP)
    return far[:, 0] & (2 * _matter(far, deviations, weights).sum() > values.shape[1])


def find_extremes(values: Tensor, weights: Tensor) -> Extremes | None:
    """The extremes of a table (n, p) that may have NaN, under positive weights (n,).

    Clean data cost two passes over the table, and mostly one transfer to the host.
    """
    stretch = _stretch(values)
    # A normal column's range grows with n, and so does the distance at which a row matters.
    limits = stretch.new_tensor([[0], [max(ROW_JUMP, 0.75 * math.log(len(values)))], [8]])
    above = torch.cat([stretch > limits, stretch.isnan()[None]])
    n_varying, n_wide, n_suspect, n_incomplete = above.sum(1).tolist()
    if n_incomplete:
        filled = torch.where(values.isnan(), values.nanmedian(0).values, values).nan_to_num_()
        return find_extremes(filled, weights) if bool(values.isnan().any()) else None
    may_have_rows = n_varying >= _FEWEST_COLUMNS and 2 * n_wide > n_varying
    if not (n_suspect or may_have_rows):
        return None
    columns, rows = above[2].nonzero()[:, 0], []
    deviations = _deviations(values[:, columns])
    cells = _beyond_jump(deviations.abs(), CELL_JUMP)
    if may_have_rows:
        spaced = above[0].nonzero()[:: math.ceil(n_varying / _ROW_COLUMNS), 0]
        rows = _extreme_rows(values[:, spaced], weights).nonzero()[:, 0].tolist()
        cells[rows] = False
    kept = _matter(cells, deviations, weights).nonzero()[:, 0]
    if not (rows or len(kept)):
        return None
    return Extremes(rows, columns[kept], cells[:, kept], deviations[:, kept])

"""The parts of M that pass each threshold, soft-thresholded in stacks for the dense strategy.

Rows and columns are sorted by their largest entry, so what passes is a leading submatrix. Those of
similar size are grouped on the host, and taken at the size of the largest, to save operator calls.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad, softshrink

from ..._numerics.deflation import entry_noise
from ..._numerics.leading import max_abs
from . import eigen
from .accuracy import FEW_THRESHOLDS, Accuracy
from .budget import SORT_RESPONSES_ABOVE, Budget
from .screening import ActiveSets, Indices
from .workspace import Workspace

_SMALL = 768  # entries of S, below which a call for each threshold costs more than three passes

#: Pairs of a resample and a threshold, as an index of (b, L): two slices, or two of (N, 1).
Pairs = tuple[slice, slice] | tuple[Tensor, Tensor]


@dataclass(frozen=True)
class SizeGroup:
    """Consecutive thresholded matrices that are all processed at one size."""

    span: slice
    rows: int
    columns: int
    shared: int  # the columns of X that any of them may use


def group_thresholds(sizes: Indices, limit: int, slack: int) -> list[SizeGroup]:
    """Group thresholds by their falling `sizes` (3, L): rows, columns and shared columns.

    For each resample, a group has up to `limit` entries or one threshold, and wastes up to `slack`.
    """
    (rows, columns, shared), areas = sizes.tolist(), (sizes[0] * sizes[1]).tolist()
    found, start, end = [], 0, np.count_nonzero(areas)
    while start < end:
        stop, wasted, most = start + 1, 0, limit // max(areas[start], shared[start])
        while stop < min(end, start + most):
            wasted += areas[start] - areas[stop]
            if wasted > slack:
                break
            stop += 1
        found.append(SizeGroup(slice(start, stop), rows[start], columns[start], shared[start]))
        start = stop
    return found


def group_pairs(
    sizes: Indices, n: int, b: int, limit: int, slack: int
) -> tuple[Indices, list[SizeGroup]]:
    """Sort matrices of `sizes` (3, N), the costliest first. Returns the order and its groups.

    At one threshold, the largest S of `b` resamples has two or three times the entries of an
    average one. `limit` and `slack` are for each resample, and X has `n` rows.
    """

    def cost(rows: Indices, columns: Indices, shared: Indices) -> Indices:
        return rows * (columns + rows) + shared * (16 + n) // 64

    order = np.argsort(-cost(*sizes), kind="stable")
    bounds = np.maximum.accumulate(sizes[:, order[::-1]], 1)[:, ::-1]
    costs, found, start = cost(*bounds), [], 0
    while start < len(order):
        rows, columns, shared = bounds[:, start].tolist()
        most = b * max(1, limit // max(rows * columns, shared))
        wasted = np.cumsum(costs[start] - costs[start : start + most])
        stop = start + int(wasted.searchsorted(b * slack, "right"))
        found.append(SizeGroup(slice(start, stop), rows, columns, shared))
        start = stop
    return order, found


@dataclass(frozen=True)
class MatrixStack:
    """The thresholded matrices of some pairs. They are valid until the next stack is made."""

    pairs: Pairs
    shape: tuple[int, int]  # of what `pairs` picks: (b, k) or (N, 1)
    group: SizeGroup
    S: Tensor  # (b·k or N, rows, columns)


def _soft_threshold(M: Tensor, limits: Tensor, out: Tensor) -> Tensor:
    """Soft thresholding at `limits` that broadcast. `clamp` is slow with two such bounds."""
    return torch.sub(M, torch.clamp_min(M, -limits, out=out).clamp_max_(limits), out=out)


class ActiveSubmatrices:
    """The rows and columns of a batch's M that pass the lowest threshold of `active`, sorted."""

    def __init__(
        self, active: ActiveSets, accuracy: Accuracy, budget: Budget, workspace: Workspace
    ) -> None:
        self._active, self._budget, self._workspace = active, budget, workspace
        self._is_rough, count = accuracy.is_rough, len(active.values)
        self.M, (b, q, p) = active.screening.M, active.screening.M.shape
        #: The columns of X that M has, or None for all; and (b, 1, k) each resample's own order.
        self.columns: Tensor | None = None
        self.places: Tensor | None = None
        sizes = np.array([[[q] * count], [active.widths], [active.widths]])
        if count <= FEW_THRESHOLDS and not accuracy.is_rough and 2 * active.widths[0] > p:
            sizes[1:] = p
        else:
            self.columns = active.screening.active_columns(active.lowest_cut, in_order=count > 1)
            self._take_columns(workspace.cast("S", accuracy.dtype, self.M), self.columns, "M")
        self.width = int(sizes[2, 0, 0])
        if q > SORT_RESPONSES_ABOVE and active.widths[0]:
            sizes = sizes.repeat(b, 1)
            if count > FEW_THRESHOLDS:
                sizes[1] = self._sort_columns()
            if count > FEW_THRESHOLDS or 4 * active.heights[0] < 3 * q:
                sizes[0] = self._sort_rows()
        self._sizes = sizes  # (3, b or 1, L): rows, own columns and shared columns
        slack = budget.slack if count > FEW_THRESHOLDS else budget.block
        self.groups = group_thresholds(sizes.max(1), budget.block, slack)

    def _take_columns(self, M: Tensor, index: Tensor, name: str) -> None:
        """Keep the columns `index` (k,) or (b, 1, k)."""
        out = self._workspace.take(name, M.dtype, *M.shape[:2], index.shape[-1])
        self.M = torch.gather(M, 2, index.expand_as(out), out=out)

    def _sort_columns(self) -> Indices:
        """Sort each resample's columns, the largest first. Returns how many (b, L) pass."""
        # Rounding is monotonic, so the sizes miss no entry that passes in this precision.
        top, places = max_abs(self.M, 1).neg_().sort(1)
        cuts = self._active.cuts.to(top.dtype).neg().expand(len(top), -1).contiguous()
        widths: Indices = torch.searchsorted(top, cuts).cpu().numpy()
        self.places = places[:, None, : int(widths.max())]
        self._take_columns(self.M, self.places, "spread")
        return widths

    def _sort_rows(self) -> Indices:
        """Sort and zero-pad the rows, which does not affect u. Returns how many (b, L) to use."""
        (b, q, k), screening = self.M.shape, self._active.screening
        heights = np.array([eigen.padded(height) for height in range(q + 1)])
        heights = heights[screening.heights_by_resample(self._active.values)]
        order = pad(screening.row_order, (0, int(heights.max()) - q))
        rows = (torch.arange(0, b * q, q, device=order.device).unsqueeze(1) + order).view(-1)
        out = self._workspace.take("own", self.M.dtype, rows.shape[0], k)
        self.M = torch.index_select(self.M.flatten(0, 1), 0, rows, out=out).view(b, -1, k)
        if self.M.shape[1] > q:
            self.M[:, q:].zero_()
        return heights

    def _without_noise(self, S: Tensor) -> Tensor:
        return S if self._is_rough else torch.hardshrink(S, entry_noise(S.dtype), out=S)

    def _thresholded(self, M: Tensor, span: slice) -> Tensor:
        """S (b, k, r, c) of M (b, r, c) at k thresholds. Each resample stays with one thread."""
        (b, rows, columns), (lowest, *others) = M.shape, self._active.values[span]
        S = self._workspace.take("S", M.dtype, b, 1 + len(others), rows, columns)
        if len(others) > 2 and (rows * columns < _SMALL or not M.is_cpu):
            first = self._workspace.take("spread", M.dtype, b, 1, rows, columns)
            limits = self._active.thresholds[span, None, None].to(M.dtype)
            _soft_threshold(first.copy_(M.unsqueeze(1)), limits, S)
        else:
            # The others come from the first, since short rows are shrunk several times slower.
            first, *outs = S.unbind(1)
            softshrink(M, lowest, out=first)  # type: ignore[call-arg]
            for value, out in zip(others, outs, strict=True):
                softshrink(first, value - lowest, out=out)  # type: ignore[call-arg]
        return self._without_noise(S)

    def all_pairs(self) -> Iterator[MatrixStack]:
        """Yield the matrices S of all resamples, in one stack for each group of thresholds."""
        for group in self.groups:
            S = self._thresholded(self.M[:, : group.rows, : group.columns], group.span)
            pairs = slice(None), group.span
            yield MatrixStack(pairs, (S.shape[0], S.shape[1]), group, S.flatten(0, 1))

    def chosen_pairs(self, chosen: Indices) -> Iterator[MatrixStack]:
        """Yield the matrices S at the flat positions `chosen` in (b, L), stacked by size."""
        b, budget, take, dtype = self.M.shape[0], self._budget, self._workspace.take, self.M.dtype
        pairs = np.stack(np.divmod(chosen, len(self._active.values)))
        sizes = self._sizes[:, pairs[0] % self._sizes.shape[1], pairs[1]]
        order, groups = group_pairs(sizes, budget.n_rows, b, budget.block, budget.slack)
        index = torch.from_numpy(pairs[:, order, None]).to(self.M.device)
        limits = self._active.thresholds.to(dtype)[index[1]].unsqueeze(2)
        for group in groups:
            resamples, thresholds = index[:, group.span]
            M, count = self.M[:, : group.rows, : group.columns], thresholds.shape[0]
            picked, S = (take(name, dtype, count, *M.shape[1:]) for name in ("spread", "S"))
            if b <= count:  # whole matrices are picked faster than submatrices
                M = S[:b].copy_(M)
            torch.index_select(M, 0, resamples.view(-1), out=picked)
            _soft_threshold(picked, limits[group.span], S)
            yield MatrixStack((resamples, thresholds), (count, 1), group, self._without_noise(S))

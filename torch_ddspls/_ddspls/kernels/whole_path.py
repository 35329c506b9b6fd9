"""The sparse sweep strategy: all thresholds at once, from the entries of M that pass the lowest.

An entry of S is linear in λ from the threshold at which it enters. So S·X' is linear, and S·S'
quadratic, in λ, with coefficients that are running sums over the entries in order of entry.
The cost has no term in thresholds × columns.
"""

import warnings

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from . import eigen
from .survey import Survey
from .workspace import Workspace


def _add_from_above(sums: Tensor) -> None:
    """In place, sums[l] += sums[l + 1:]. Several times faster than `cumsum` over this axis."""
    levels = sums.unbind()
    for level in range(len(levels) - 2, -1, -1):
        levels[level].add_(levels[level + 1])


def _levels(survey: Survey, sizes: Tensor) -> Tensor:
    """The position of the highest cut below each of `sizes`, which all pass the lowest."""
    values, last = survey.values, len(survey.values) - 1
    step = (values[-1] - values[0]) / max(last, 1)
    if step < 1e-4 or any(abs(v - values[0] - k * step) > step / 4 for k, v in enumerate(values)):
        return torch.searchsorted(survey.cuts, sizes, out_int32=True).sub_(1)
    # On an even grid, one comparison with the nearest cut replaces the search.
    nearest = (sizes - (values[0] - step / 2)).div_(step).clamp_max_(last).to(torch.int32)
    return nearest.sub_((sizes <= survey.cuts.index_select(0, nearest)).to(torch.int32))


def _sparse_product(
    offsets: Tensor, indices: Tensor, values: Tensor, dense: Tensor, out: Tensor
) -> None:
    """A matrix in compressed-row form times a dense one."""
    if dense.dtype == torch.float32:  # only this precision has a fast `embedding_bag`
        out.copy_(
            embedding_bag(
                indices,
                dense,
                offsets,
                mode="sum",
                per_sample_weights=values,
                include_last_offset=True,
            )
        )
        return
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant checks)")
        sparse = torch.sparse_csr_tensor(
            offsets,
            indices,
            values,
            (len(out), len(dense)),
            device=dense.device,
            check_invariants=False,
        )
    torch.addmm(out, sparse, dense, beta=0, out=out)


def memory_needed(survey: Survey, n: int, n_entries: int, n_pairs: int) -> int:
    """A bound on the bytes that `WholePath` takes."""
    side = eigen.padded(survey.heights[0])
    cells = len(survey.values) * len(survey.M) * side * (10 * side + 3 * n)
    return survey.M.element_size() * cells + 160 * n_entries + 96 * n_pairs


class WholePath:
    """The entries of a surveyed chunk that are `active` (b, q, p) at the lowest threshold."""

    def __init__(self, survey: Survey, active: Tensor, workspace: Workspace) -> None:
        self._survey, self._workspace = survey, workspace
        b, q, p = active.shape
        # A column's entries stay together. 32-bit indices halve the traffic of all that follows.
        found = active.mT.nonzero().T.to(torch.int32, memory_format=torch.contiguous_format)
        resample, self._column, row = found
        self._slot = torch.add(self._column, resample, alpha=p)
        row.add_(resample, alpha=q)
        values = survey.M.view(-1).index_select(0, torch.add(self._column, row, alpha=p))
        self._sign, size = values.sign(), values.abs_()
        # An entry counts from the highest threshold below it; the strongest rows come first.
        self._cell = _levels(survey, size).mul_(b).add_(resample)
        self._row = survey.row_order.argsort(1).to(torch.int32).view(-1).index_select(0, row)
        # Measured from its resample's largest entry, S = (offset + depth)·sign cancels nothing big.
        top = survey.row_top.amax(1)
        self._offset = size.sub_(top.index_select(0, resample))
        self._depth = top - survey.thresholds[:, None]  # (L, b)

    def _grams(self, size: int, n_pairs: int) -> Tensor:
        """S·S' for each threshold and resample, (L, b, size, size)."""
        count, b = self._depth.shape
        sums = self._workspace.take("sums", 3, count, b, size, size).zero_()
        constant, linear, quadratic = sums.view(3, -1)
        cell, row, offset, sign = self._cell * size**2, self._row, self._offset, self._sign

        # One triangle is summed and then mirrored, so the diagonal gets half.
        index = torch.add(cell, row, alpha=size + 1)
        constant.index_add_(0, index, offset * offset, alpha=0.5)
        linear.index_add_(0, index, offset)
        quadratic.index_add_(0, index, sign * sign, alpha=0.5)
        if n_pairs:
            # Pair each entry with those before it in its column. Both must have entered.
            position = torch.arange(len(cell), dtype=cell.dtype, device=cell.device)
            start = position.mul(self._slot != self._slot.roll(1)).cummax(0).values
            before = position - start
            second = torch.repeat_interleave(before, output_size=n_pairs)
            first = position.sub_(before.cumsum(0, dtype=cell.dtype)).index_select(0, second)
            first += torch.arange(n_pairs, dtype=cell.dtype, device=cell.device)
            (cell1, cell2), (row1, row2), (offset1, offset2), (sign1, sign2) = (
                (values.index_select(0, first), values.index_select(0, second))
                for values in (cell, row, offset, sign)
            )
            index = torch.minimum(cell1, cell2, out=cell1).add_(row1, alpha=size).add_(row2)
            quadratic.index_add_(0, index, sign1.mul_(sign2))
            linear.index_add_(0, index, torch.add(offset1, offset2, out=sign2).mul_(sign1))
            constant.index_add_(0, index, offset1.mul_(offset2).mul_(sign1))
        _add_from_above(sums.transpose(0, 1))
        depth = self._depth[..., None, None]
        half = sums[0].addcmul_(sums[1].addcmul_(sums[2], depth), depth)
        return torch.add(half, half.mT, out=self._workspace.take("gram", *half.shape))

    def scores(self, columns: Tensor, inverse: Tensor, n_pairs: int) -> tuple[Tensor, Tensor]:
        """X·u (L, b, n) and ‖u‖² (L, b), from the columns (p, n) of X and their 1/sd (b, p)."""
        workspace, (count, b), n = self._workspace, self._depth.shape, columns.shape[1]
        rows = self._survey.heights[0]
        grams = self._grams(eigen.padded(rows), n_pairs).flatten(0, 1)
        if rows > 1:
            v = eigen.settle(eigen.gram_vectors, grams, workspace).contiguous()[:, None]
            lengths = (torch.bmm(v, grams) * v).sum(2).view(count, b)
        else:
            lengths = grams.view(count, b).clone()

        # One sparse row for each threshold, resample and row of M.
        key, order = torch.add(self._row, self._cell, alpha=rows).sort(stable=True)
        ends = torch.arange(count * b * rows + 1, dtype=torch.int32, device=key.device)
        offsets = torch.searchsorted(key, ends, out_int32=True)
        indices = self._column.index_select(0, order)
        scale = inverse.reshape(-1).index_select(0, self._slot).mul_(self._sign)
        sums = workspace.take("sums", 2, count, b, rows, n)
        for part, values in zip(sums, (self._offset * scale, scale), strict=True):
            weights = values.index_select(0, order)
            _sparse_product(offsets, indices, weights, columns, part.view(-1, n))
        _add_from_above(sums.transpose(0, 1))
        scores = workspace.take("t", count, b, n)
        if rows == 1:
            torch.addcmul(sums[0, :, :, 0], sums[1, :, :, 0], self._depth[..., None], out=scores)
        else:
            v, target = v[..., :rows], scores.view(-1, 1, n)
            torch.bmm(v, sums[0].flatten(0, 1), out=target)
            target.baddbmm_(v * self._depth.view(-1, 1, 1), sums[1].flatten(0, 1))
        return scores, lengths

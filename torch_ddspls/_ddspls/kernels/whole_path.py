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
from .accuracy import Accuracy
from .survey import Levels, largest_size
from .workspace import Workspace

_SLAB = 2**13  # entries of S·X' for each resample
BYTES = 32  # that `Entries` takes for each row of a slot


def _add_from_above(sums: Tensor) -> None:
    """In place, sums[l] += sums[l + 1:]. Several times faster than `cumsum` over this axis."""
    levels = sums.unbind()
    for level in range(len(levels) - 2, -1, -1):
        levels[level].add_(levels[level + 1])


def _positions(levels: Levels, sizes: Tensor) -> Tensor:
    """The position of the highest cut below each of `sizes`, which all pass the lowest."""
    values, last, cuts = levels.values, len(levels.values) - 1, levels.cuts
    step = (values[-1] - values[0]) / max(last, 1)
    if step < 1e-4 or any(abs(v - values[0] - k * step) > step / 4 for k, v in enumerate(values)):
        return torch.searchsorted(cuts, sizes, out_int32=True).sub_(1)
    # On an even grid, one comparison with the nearest cut replaces the search.
    nearest = (sizes - (values[0] - step / 2)).div_(step).clamp_max_(last).to(torch.int32)
    return nearest.sub_((sizes <= cuts.index_select(0, nearest)).to(torch.int32))


def _sparse_product(offsets: Tensor, indices: Tensor, values: Tensor, dense: Tensor) -> Tensor:
    """A matrix in compressed-row form times a dense one."""
    if dense.dtype == torch.float32:  # only this precision has a fast `embedding_bag`
        return embedding_bag(
            indices, dense, offsets, mode="sum", per_sample_weights=values, include_last_offset=True
        )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant checks)")
        shape = (len(offsets) - 1, len(dense))
        sparse = torch.sparse_csr_tensor(
            offsets, indices, values, shape, device=dense.device, check_invariants=False
        )
    out = dense.new_empty(shape[0], dense.shape[1])
    return torch.addmm(out, sparse, dense, beta=0, out=out)


def _slabs(heights: list[int], n: int) -> list[tuple[int, int]]:
    """Ranges of thresholds whose sums of rows stay in cache."""
    slabs, start = [], 0
    while start < len(heights) and heights[start]:
        stop = min(len(heights), start + max(1, _SLAB // (heights[start] * n)))
        slabs.append((start, stop))
        start = stop
    return slabs


def count_entries(sizes: Tensor) -> tuple[int, int]:
    """How many entries there are in columns of these `sizes`, and how many pairs share a column."""
    count, squares = torch.stack([sizes.sum(), sizes.square().sum()]).tolist()
    return count, (squares - count) // 2


class Entries:
    """The entries of a contiguous M (b, q, p) above a `cut`, in the `slots` from `passing`."""

    @staticmethod
    def passing(M: Tensor, cut: Tensor) -> Tensor:
        """The columns (k,) that hold any, counted through all resamples."""
        top = largest_size(M, 1) if M.shape[1] > 1 else M.abs()
        # 32-bit indices halve the traffic of all that follows.
        return (top > cut).flatten().nonzero()[:, 0].to(torch.int32)

    def __init__(self, M: Tensor, cut: Tensor, slots: Tensor) -> None:
        _, q, p = M.shape
        self.slots, self.resamples = slots, slots // p
        rows = torch.arange(0, q * p, p, dtype=slots.dtype, device=M.device)[:, None]
        index = torch.add(slots, self.resamples, alpha=(q - 1) * p) + rows
        self.values = M.view(-1).index_select(0, index.flatten()).view(index.shape)  # (q, k)
        self.active = self.values.abs() > cut
        self.sizes = self.active.view(torch.uint8).sum(0, dtype=torch.uint8).to(slots.dtype)
        self.count, self.n_pairs = count_entries(self.sizes)


def memory_needed(levels: Levels, entries: Entries, n: int, dtype: torch.dtype) -> int:
    """A bound on the bytes that `WholePath` takes."""
    side = eigen.padded(levels.heights[0])
    cells = len(levels.values) * len(levels.survey.M) * side * (10 * side + 4 * n)
    return (
        dtype.itemsize * cells
        + BYTES * entries.values.numel()
        + 200 * entries.count
        + 96 * entries.n_pairs
    )


class WholePath:
    """The entries of a surveyed chunk that pass the lowest threshold."""

    def __init__(
        self, levels: Levels, entries: Entries, accuracy: Accuracy, workspace: Workspace
    ) -> None:
        self._heights, self._accuracy, self._workspace = levels.heights, accuracy, workspace
        (b, q, p), survey, dtype = levels.survey.M.shape, levels.survey, accuracy.dtype
        # A column's entries stay together.
        active = torch.stack(entries.active.unbind(), 1).flatten()
        found = active.nonzero_static(size=entries.count)[:, 0].to(torch.int32)
        place, self._n_pairs = found // q, entries.n_pairs
        row = found.sub_(place, alpha=q)
        index = torch.add(place, row, alpha=len(entries.slots))
        values = entries.values.view(-1).index_select(0, index)
        self._slot, resample = (
            t.index_select(0, place) for t in (entries.slots, entries.resamples)
        )
        self._column = torch.sub(self._slot, resample, alpha=p)
        row.add_(resample, alpha=q)
        if self._n_pairs:  # the position of the first entry in each one's column
            ends = entries.sizes.cumsum(0, dtype=torch.int32)
            self._start = ends.sub_(entries.sizes).index_select(0, place)
        self._sign, size = values.to(dtype).sign(), values.abs_()
        # An entry counts from the highest threshold below it; the strongest rows come first.
        self._cell = _positions(levels, size).mul_(b).add_(resample)
        self._row = survey.row_order.argsort(1).to(torch.int32).view(-1).index_select(0, row)
        # Measured from its resample's largest entry, S = (offset + depth)·sign cancels nothing big.
        self._offset = size.sub_(survey.top.index_select(0, resample)).to(dtype)
        self._depth = (survey.top - levels.thresholds[:, None]).to(dtype)  # (L, b)

    def _grams(self, size: int) -> tuple[Tensor, Tensor]:
        """S·S' (L, b, size, size), and the size (L, b) of the terms that cancel in it."""
        (count, b), dtype = self._depth.shape, self._depth.dtype
        sums = self._workspace.take("sums", dtype, 3, count, b, size, size).zero_()
        constant, linear, quadratic = sums.view(3, -1)
        cell, row, offset, sign = self._cell * size**2, self._row, self._offset, self._sign

        # One triangle is summed and then mirrored, so the diagonal gets half.
        index = torch.add(cell, row, alpha=size + 1)
        constant.index_add_(0, index, offset * offset, alpha=0.5)
        linear.index_add_(0, index, offset)
        quadratic.index_add_(0, index, sign * sign, alpha=0.5)
        if n_pairs := self._n_pairs:
            # Pair each entry with those before it in its column. Both must have entered.
            position = torch.arange(len(cell), dtype=cell.dtype, device=cell.device)
            before = position - self._start
            second = torch.repeat_interleave(before, output_size=n_pairs)
            first = position.sub_(before.cumsum(0, dtype=cell.dtype)).index_select(0, second)
            first += torch.arange(n_pairs, dtype=cell.dtype, device=cell.device)
            # Two numbers say all of an entry: its place, and its offset (< 0) times its sign.
            places = torch.add(row, self._cell, alpha=eigen.LARGEST_GRAM)
            signed = offset.clamp_max(-torch.finfo(dtype).tiny).mul_(sign)
            (place1, place2), (value1, value2) = (
                (values.index_select(0, first), values.index_select(0, second))
                for values in (places, signed)
            )
            last = eigen.LARGEST_GRAM - 1
            index = torch.minimum(place1, place2).bitwise_right_shift_(last.bit_length())
            index.mul_(size).add_(place1.bitwise_and_(last)).mul_(size).add_(
                place2.bitwise_and_(last)
            )
            sign1, sign2 = value1.sign(), value2.sign()
            quadratic.index_add_(0, index, sign1 * sign2)
            linear.index_add_(0, index, sign1.mul_(value2).addcmul_(sign2, value1), alpha=-1)
            constant.index_add_(0, index, value1.mul_(value2))
        _add_from_above(sums.transpose(0, 1))
        depth = self._depth[..., None, None]
        half = sums[0].addcmul_(sums[1].addcmul_(sums[2], depth), depth)
        terms = sums[2].diagonal(0, 2, 3).sum(2).mul_(self._depth.square())
        return torch.add(half, half.mT, out=self._workspace.take("gram", dtype, *half.shape)), terms

    def scores(self, columns: Tensor, inverse: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """X·u (L, b, n), ‖u‖² and the error of u (L, b), from X' (p, n) and 1/sd (b, p)."""
        workspace, (count, b), n = self._workspace, self._depth.shape, columns.shape[1]
        rows, dtype = self._heights[0], columns.dtype
        grams, terms = self._grams(eigen.padded(rows))
        v, errors = eigen.settle(eigen.gram_vectors, grams.flatten(0, 1), self._accuracy, workspace)
        v = v.contiguous()[:, None]
        lengths = (torch.bmm(v, grams.flatten(0, 1)) * v).sum(2).view(count, b)
        limits = torch.finfo(dtype)
        errors = errors.view(count, b).addcdiv(terms, lengths.abs() + limits.tiny, value=limits.eps)

        scores = workspace.take("t", dtype, count, b, n)
        self._project(v.view(count, b, 1, -1), columns, inverse, scores)
        return scores, lengths, errors

    def _project(self, v: Tensor, columns: Tensor, inverse: Tensor, out: Tensor) -> None:
        """Write v'·S·X' to (L, b, n), for v (L, b, 1, rows), from the highest threshold down."""
        (count, b, n), heights = out.shape, self._heights
        slabs = _slabs(heights, n)
        # One sparse row for each threshold, resample and row of M that passes in that slab.
        rows = [heights[start] for start, stop in slabs for _ in range(start, stop)]
        sizes = self._cell.new_tensor(rows).repeat_interleave(b)
        ends = sizes.cumsum(0, dtype=torch.int32)
        key, order = (ends - sizes).index_select(0, self._cell).add_(self._row).sort(stable=True)
        firsts = [b * sum(rows[:start]) for start, _ in slabs] + [b * sum(rows)]
        offsets = torch.bincount(key.add_(1), minlength=firsts[-1] + 1).cumsum(0, dtype=torch.int32)
        bounds = offsets[firsts].tolist()
        indices = self._column.index_select(0, order)
        scale = inverse.reshape(-1).index_select(0, self._slot).to(out.dtype).mul_(self._sign)
        values = torch.stack([w.index_select(0, order) for w in (self._offset * scale, scale)])

        out[len(rows) :], above = 0, None
        deep = v * self._depth.view(count, b, 1, 1)
        for k, (start, stop) in reversed(list(enumerate(slabs))):
            span, height = slice(bounds[k], bounds[k + 1]), rows[start]
            own = offsets[firsts[k] : firsts[k + 1] + 1] - span.start
            own = torch.cat([own[:-1], own + (span.stop - span.start)])  # both sums in one product
            sums = _sparse_product(own, indices[span].repeat(2), values[:, span].flatten(), columns)
            sums = sums.view(2, stop - start, b, height, n)
            if above is not None:
                sums[:, -1, :, : above.shape[2]] += above
            _add_from_above(sums.transpose(0, 1))
            above, (constant, linear) = sums[:, 0], sums.flatten(1, 2)
            first, second = (w[start:stop, ..., :height].flatten(0, 1) for w in (v, deep))
            target = out[start:stop].view(-1, 1, n)
            if height == 1:
                torch.mul(constant, first, out=target).addcmul_(linear, second)
            else:
                torch.bmm(first, constant, out=target).baddbmm_(second, linear)

"""The sparse sweep strategy: all thresholds at once, from the entries of M that pass the lowest.

Below its own size, an entry of S is linear in λ. So S·S' is quadratic, with coefficients that are
sums over the entries between two thresholds. And at every threshold, an entry equals a mixture of
two that lie on the thresholds next to it, the *knots*. So S·X' needs one sum of columns of X for
each knot and row. The cost has no term in thresholds × columns.
"""

from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from . import eigen
from .accuracy import Accuracy
from .entries import Entries, stable_order
from .products import sparse_product
from .screening import ActiveSets, Indices, Scores
from .workspace import Workspace

_MIN_SPACING = 1e-30
_NEARLY_ALL = 0.8  # of the knots; with more in use, it does not pay to leave out the others


def most_knots(active: ActiveSets, n_entries: int) -> int:
    """A bound on the knots in use in one resample."""
    return min(active.heights[0] * (len(active.values) + 1), 2 * n_entries)


def indices_fit(active: ActiveSets) -> bool:
    """Whether `SparseSweep` can number its cells in float32, and M's entries twice in int32."""
    b, q, p = active.screening.M.shape
    return b * q * q * (len(active.values) + 1) <= 2**24 and b * q * p < 2**30


def memory_needed(active: ActiveSets, entries: Entries, n: int, dtype: torch.dtype) -> int:
    """A bound on the bytes that `SparseSweep` takes."""
    (b, q, p), count = active.screening.M.shape, len(active.values) + 1
    knots = min(q * count, int(most_knots(active, entries.count) / _NEARLY_ALL) + 1)
    cells = b * (count * (7 * eigen.padded(q) ** 2 + 12 * q) + 2 * knots * (n + count))
    lists = 100 * entries.count + 100 * entries.n_pairs + 6 * b * (q + 1) * p
    return dtype.itemsize * (cells + 8 * count**2) + lists


def _locate(active: ActiveSets, sizes: Tensor) -> tuple[Tensor, Tensor]:
    """The position, as a float, and the value of the highest threshold below each of `sizes`.

    A size within rounding of a threshold may go to either side: its entry of S is 0 there.
    """
    values, last = active.values, len(active.values) - 1
    step, rounding = (values[-1] - values[0]) / max(last, 1), torch.finfo(sizes.dtype).eps
    if step < 1e-4 or any(abs(v - values[0] - k * step) > rounding for k, v in enumerate(values)):
        thresholds = active.thresholds.to(sizes.dtype)
        index = torch.searchsorted(thresholds[1:], sizes)
        return index.to(sizes.dtype), thresholds.index_select(0, index)
    index = (sizes - values[0]).mul_(1 / step).clamp_(0, last).floor_()
    return index, (index * step).add_(values[0])


def _tables(values: list[float], dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Two lookup tables for the knots: the L thresholds `values`, and a last knot above them.

    The first (2, L + 1) has the start and slope of the even knot's share of an entry, from each
    threshold up. The second (3, L + 1, L) has the powers 0 to 2 of each knot's height above each
    threshold.
    """
    knots, count = np.array([*values, values[-1] + 1]), len(values)
    lines, powers = np.zeros((2, count + 1)), np.empty((3, count + 1, count))
    lines[0, ::2] = 1
    lines[1, :-1] = (1 - 2 * lines[0, :-1]) / np.maximum(knots[1:] - knots[:-1], _MIN_SPACING)
    np.subtract(knots[:, None], knots[:-1], out=powers[1])
    powers[0] = powers[1] >= 0
    powers[1] *= powers[0]
    np.square(powers[1], out=powers[2])
    return torch.from_numpy(lines).to(dtype), torch.from_numpy(powers).to(dtype)


def _knots_in_use(counts: Indices) -> tuple[Indices, Indices]:
    """The knots (b, c) that are next to an entry, from the `counts` (b, q, L + 1) above each.

    Each comes as its place in (q, L + 1), and with the number (b, c) of those entries. The even
    knots of a resample come first. They cover its entries once, in order, and so do the odd ones.
    """
    sizes, places = counts.copy(), np.arange(counts[0].size).reshape(counts.shape[1:])
    sizes[..., 1:] += counts[..., :-1]
    order = np.concatenate([places[:, ::2], places[:, 1::2]], None)
    sizes = sizes.reshape(len(sizes), -1).take(order, 1)
    is_empty = sizes == 0
    if (most := len(order) - is_empty.sum(1).min()) > _NEARLY_ALL * len(order):
        return np.broadcast_to(order, sizes.shape), sizes
    chosen = is_empty.argsort(1, kind="stable")[:, :most]
    return order.take(chosen), sizes.take(chosen + np.arange(0, sizes.size, len(order))[:, None])


class SparseSweep:
    """Computes the scores of a batch of resamples from the entries that pass the lowest cut."""

    def __init__(
        self, active: ActiveSets, entries: Entries, accuracy: Accuracy, workspace: Workspace
    ) -> None:
        self._active, self._entries = active, entries
        self._accuracy, self._workspace = accuracy, workspace
        M, dtype = entries.source, accuracy.dtype
        (b, q, p), self._positions = M.shape, entries.positions()
        short = self._positions.astype(np.int32)  # which halves the traffic of all that follows
        self._rows = short // p
        self._columns = short - self._rows * p
        self._slots = short if q == 1 else self._rows // q * p + self._columns
        # The values, and the first cell of each one's row. To count in floats saves passes.
        self._both = M.new_empty(2, len(short))
        self._values, rows = self._both.unbind()
        torch.index_select(M.view(-1), 0, torch.from_numpy(short), out=self._values)
        rows.copy_(torch.from_numpy(self._rows)).mul_(len(active.values) + 1.0)
        sizes = self._values.abs()
        index, below = _locate(active, sizes)
        self._offsets = sizes.sub_(below)  # measured from the knot below, nothing cancels later
        lines, self._powers = _tables(active.values, dtype)
        self._cells = index.add_(rows).long()
        start, slope = lines.repeat(1, b * q).gather(1, self._cells.expand(2, -1)).unbind()
        self._shares = start.addcmul_(slope, self._offsets)  # of the even knot

    def _add_pairs(self, sums: Tensor) -> None:
        """Add the coefficients of the products of two entries, which hold below the smaller."""
        (b, q, _), take = self._active.screening.M.shape, self._workspace.take
        places, lengths = self._entries.table_places(self._positions, self._slots)
        table = take("M", sums.dtype, 3, len(lengths), lengths[0] + 1)
        table[:2].view(2, -1).scatter_(1, torch.from_numpy(places).expand(2, -1), self._both)
        terms, start = take("spread", sums.dtype, 4, self._entries.n_pairs), 0
        for rank, length in enumerate(lengths):  # each entry with those above it
            value, row, size = table[:, rank, :length].unbind()
            torch.abs(value, out=size)
            if rank:
                values, rows, sizes = table[:, :rank, :length].unbind()
                part, start = terms[:, start : start + rank * length], start + rank * length
                low, both, sign, cell = part.view(4, rank, -1).unbind()
                torch.minimum(sizes, size, out=low)
                torch.add(sizes, size, out=both)
                torch.mul(values, value, out=sign)
                torch.sub(row, rows, out=cell).mul_(float(b * q)).add_(rows)
        low, both, signs, cells = terms.unbind()
        index, below = _locate(self._active, low)
        both.sub_(below, alpha=2)
        low.sub_(below).mul_(torch.sub(both, low, out=below)).mul_(signs.sign_())
        both.mul_(signs)
        sums.scatter_add_(1, cells.add_(index).long().expand(3, -1), terms[:3])

    def _products(self) -> Tensor:
        """The products (q, b, q, L) of the rows r and r + d of S, at [d, :, r]."""
        (b, q, _), (_, knots, count) = self._active.screening.M.shape, self._powers.shape
        offsets, dtype = self._offsets, self._offsets.dtype
        sums = self._workspace.take("S", dtype, 3, q * b * q * knots).zero_()
        terms = self._workspace.take("spread", dtype, 3, len(offsets))
        torch.mul(offsets, offsets, out=terms[0])
        torch.add(offsets, offsets, out=terms[1])
        terms[2] = 1
        sums.scatter_add_(1, self._cells.expand_as(terms), terms)
        if self._entries.n_pairs:
            self._add_pairs(sums)
        out = self._workspace.take("M", dtype, q * b * q, count)
        return out.addbmm_(sums.view(3, -1, knots), self._powers, beta=0).view(q, b, q, count)

    def _vectors(self, products: Tensor) -> tuple[Tensor, Tensor]:
        """The leading left singular vectors (b·q, L) of S, and their errors (b, L)."""
        q, b, _, count = products.shape
        axis = np.arange(eigen.padded(q))
        index = np.abs(axis[:, None] - axis) * (b * q) + np.minimum(axis[:, None], axis)
        index[q:] = index[:, q:] = (q - 1) * (b * q + 1)  # a product that no two rows have
        index = index.reshape(-1, 1) + np.arange(0, b * q, q)
        grams = self._workspace.take("S", products.dtype, index.size, count)
        torch.index_select(products.view(-1, count), 0, torch.from_numpy(index.ravel()), out=grams)
        grams = grams.view(len(axis), len(axis), -1).permute(2, 0, 1)
        vectors, errors = eigen.solve(eigen.gram_vectors, grams, self._accuracy, self._workspace)
        return vectors[:, :q].view(b, count, q).mT.reshape(-1, count), errors.view(b, count)

    def _sums(self, columns: Tensor, inv_std: Tensor) -> tuple[Tensor, Indices]:
        """The sums (b, c, n) of standardized columns at the knots in use, and the knots (b, c)."""
        (b, q, _), cells = self._active.screening.M.shape, self._cells.numpy()
        counts = np.bincount(cells, minlength=b * q * self._powers.shape[1])
        order = stable_order(cells, len(counts))
        knots, sizes = _knots_in_use(counts.reshape(b, q, -1))
        scale = inv_std.reshape(-1).index_select(0, torch.from_numpy(self._slots))
        shares = self._workspace.take("spread", columns.dtype, 2, len(order))
        even, odd = shares.unbind()
        odd.copy_(scale).copysign_(self._values).sub_(torch.mul(odd, self._shares, out=even))
        weights = np.empty(shares.shape, f"f{shares.element_size()}")
        index = torch.from_numpy(order).expand(2, -1)
        torch.gather(shares, 1, index, out=torch.from_numpy(weights))
        offsets = np.zeros(sizes.size + 1, np.int32)
        np.cumsum(sizes, out=offsets[1:])
        # Each resample lists its entries twice, for its even and its odd knots.
        spans = [slice(*ends) for ends in pairwise((offsets[:: sizes.shape[1]] // 2).tolist())]
        indices, values = (
            torch.from_numpy(np.concatenate([part[span] for span in spans for part in both]))
            for both in ([self._columns.take(order)] * 2, list(weights))
        )
        sums = sparse_product(torch.from_numpy(offsets), indices, values, columns)
        return sums.view(*knots.shape, -1), knots

    def scores(self, columns: Tensor, inv_std: Tensor) -> Scores:
        """The scores at all thresholds, from the columns (p, n) of X and their 1/sd (b, p)."""
        products, (sums, knots) = self._products(), self._sums(columns, inv_std)
        (q, b, _, count), take = products.shape, self._workspace.take
        vectors, errors = self._vectors(products) if q > 1 else (None, None)
        lengths, (rows, places) = products[0].sum(1), np.divmod(knots, count + 1)
        # What each sum adds to the score at each threshold.
        mixture = take("S", sums.dtype, knots.size, count)
        torch.index_select(self._powers[1], 0, torch.from_numpy(places.ravel()), out=mixture)
        if vectors is not None:
            index = torch.from_numpy((rows + np.arange(0, b * q, q)[:, None]).ravel())
            out = take("M", sums.dtype, *mixture.shape)
            mixture *= torch.index_select(vectors, 0, index, out=out)
        raw = take("t", sums.dtype, b, count, sums.shape[2])
        torch.bmm(mixture.view(b, -1, count).mT, sums, out=raw)
        if not self._accuracy.is_rough:
            return Scores(raw, lengths, None)
        return Scores(raw, lengths, torch.zeros_like(lengths) if errors is None else errors)

"""The covariances of resamples of rows, by whichever of four ways is cheapest."""

from abc import abstractmethod
from collections.abc import Iterator

import torch
from torch import Tensor

from ...._numerics.deflation import Deflation
from ...._numerics.moments import Weighting, safe_divide
from ..covariance import CovarianceOperator, SplitMoments
from ..interface import ResampleBatch
from .scores import RowScores

_CPU_TILE = 2**18  # entries of X that are copied at once, to stay in cache


def cheapest(whole: Deflation, size: int, depth: int, spare: int) -> tuple[str, int]:
    """The fastest operator on `size` columns within `spare` elements, and the elements it holds."""
    (n, p), k = whole.x.block.values.shape, size
    q = min(whole.residual.shape[0], n)
    if not depth:
        return ("kernel", 4 * n * n) if k > n else ("covariance", k * (2 * n + k))
    vectors = k * depth * (depth + 4 * q + q * q / 8) / 2  # costs are rough nanoseconds on a CPU
    gram = k * n * (2 + min(k, n) / 16)
    kinds = [
        (p * n * depth / 4 + vectors, "shared", (depth + q) * p * (k < p)),
        (k * n * (2 + depth) + vectors, "copied", k * n),
    ]
    if k <= n:
        kinds.append((gram + vectors, "covariance", k * (2 * n + k)))
    elif whole.w.dtype == torch.float64:  # a kernel leaves half the digits to weights
        kinds.append((gram, "kernel", 4 * n * n))
    return min(kind for kind in kinds if kind[1] == "shared" or kind[2] <= spare)[1:]


class RowBatch(ResampleBatch):
    """Resamples, as `counts` (b, n), of the rows of `whole`, which have `weights` (n,)."""

    def __init__(self, whole: Deflation, weights: Tensor, counts: Tensor, spare: int) -> None:
        self._whole, self.spare, counts = whole, spare, counts.to(weights)
        self._weights = counts * weights
        weighting = Weighting(self._weights)
        self.x, y = weighting.moments(whole.x.block), weighting.moments(whole.y.block)
        self.y_ratio, self.left_out = safe_divide(y.inv_std, whole.y.inv_std), counts == 0
        self.inside = (self._weights / weighting.divisor).unsqueeze(1)  # (b, 1, n)
        self.outside = (self.left_out * weights)[:, None]
        self.y = (y.block.values.mT - y.centre[..., None]) * whole.y.inv_std[:, None]  # (b, q, n)
        self.weighted_y, squares = self.y * self.inside, self.y * self.y
        self.totals = [(squares * w).sum(2) for w in (self.inside, self.outside)]

    def x_ratio(self, columns: Tensor) -> Tensor:
        return safe_divide(self.x.inv_std.gather(1, columns), self._whole.x.inv_std[columns])

    def scores(self, used: Tensor) -> RowScores:
        return RowScores(self.x, self.y, self.inside, self.outside, used)

    def operator(self, columns: Tensor, depth: int) -> CovarianceOperator:
        kind, _ = cheapest(self._whole, columns.shape[1], depth, self.spare)
        if kind == "kernel":
            return _Kernel(self, columns)
        if kind == "shared":
            return Shared(self, columns)
        return _Copied(self, columns, kind == "covariance")


class _OnRows(CovarianceOperator):
    """An operator that can give the scores of all rows."""

    def __init__(self, batch: RowBatch, columns: Tensor) -> None:
        self._batch, self._columns = batch, columns
        self._values = batch.x.block.values.mT  # (p, n)
        self._centre = batch.x.centre.gather(1, columns)[:, None]  # (b, 1, k)
        self._inv_std = batch.x.inv_std.gather(1, columns)[:, None]

    def _copy(self, part: slice = slice(None)) -> Tensor:
        """Some of each resample's columns, centred and scaled: (b, k, n)."""
        columns = self._columns[:, part]
        copy = self._values.index_select(0, columns.flatten()).view(*columns.shape, -1)
        return copy.sub_(self._centre[..., part].mT).mul_(self._inv_std[..., part].mT)

    @abstractmethod
    def _scores(self, coordinates: Tensor) -> Tensor:
        """The centred scores (b, r, n) of weights (b, r, d)."""

    def split_moments(self, coordinates: Tensor) -> tuple[SplitMoments, SplitMoments]:
        batch, scores = self._batch, self._scores(coordinates)

        def moments(weighted: Tensor, total: Tensor) -> SplitMoments:
            return SplitMoments(weighted @ scores.mT, weighted @ batch.y.mT, total)

        inside = moments(scores * batch.inside, batch.totals[0])
        return inside, moments(scores * batch.outside, batch.totals[1])

    def held_out_gains(self, coordinates: Tensor) -> tuple[Tensor, Tensor]:
        batch, total = self._batch, self._batch.totals[1].sum(1, keepdim=True)
        errors = self._scores(coordinates.flatten(1, 2)).view(*coordinates.shape[:3], -1)
        return total - (errors.sub_(batch.y[:, None]).square_().sum(2) * batch.outside).sum(
            2
        ), total

    def row_errors(self, coordinates: Tensor) -> Tensor:
        return self._batch.y - self._scores(coordinates)


class Shared(_OnRows):
    """Products with all of X, which the resamples share. Nothing is copied."""

    def __init__(self, batch: RowBatch, columns: Tensor) -> None:
        super().__init__(batch, columns)
        self._has_all = columns.shape[1] == len(self._values)
        self.cross = self._times_x(batch.weighted_y)

    def _times_x(self, weighted: Tensor) -> Tensor:
        """Weighted rows (b, r, n) times the standardized columns."""
        product = weighted.contiguous() @ self._values.mT
        if not self._has_all:
            product = product.gather(2, self._columns[:, None].expand(-1, product.shape[1], -1))
        product.addcmul_(weighted.sum(2, keepdim=True), self._centre, value=-1)
        return product.mul_(self._inv_std)

    def _scores(self, coordinates: Tensor) -> Tensor:
        scaled = (coordinates * self._inv_std).contiguous()
        mean = scaled @ self._centre.mT
        if not self._has_all:
            full = scaled.new_zeros(*scaled.shape[:2], len(self._values))
            scaled = full.scatter_(2, self._columns[:, None].expand_as(scaled), scaled)
        return (scaled @ self._values).sub_(mean)

    def apply(self, vectors: Tensor) -> Tensor:
        return self._times_x(self._scores(vectors).mul_(self._batch.inside))


class _Copied(_OnRows):
    """Each resample's own copy of its columns and, if asked, their k × k covariances."""

    def __init__(self, batch: RowBatch, columns: Tensor, with_covariance: bool) -> None:
        super().__init__(batch, columns)
        self._x = self._copy()
        self._covariance = (self._x * batch.inside) @ self._x.mT if with_covariance else None
        self.cross = batch.weighted_y @ self._x.mT

    def _scores(self, coordinates: Tensor) -> Tensor:
        return torch.bmm(coordinates, self._x)

    def matrix(self) -> Tensor:
        return super().matrix() if self._covariance is None else self._covariance

    def apply(self, vectors: Tensor) -> Tensor:
        if self._covariance is None:
            return torch.bmm(self._scores(vectors).mul_(self._batch.inside), self._x.mT)
        return torch.bmm(vectors, self._covariance)


class _Kernel(_OnRows):
    """Weight vectors as combinations of the m in-bag rows, each times the root of its weight."""

    def __init__(self, batch: RowBatch, columns: Tensor) -> None:
        super().__init__(batch, columns)
        b, _, n = batch.inside.shape
        roots, rows = batch.inside.sqrt().sort(dim=2, descending=True, stable=True)
        m = int((roots > 0).sum(2).max())  # a smaller bag is filled up with rows of weight 0
        self._roots, self._rows = roots[..., :m], rows[..., :m]  # (b, 1, m)
        kernel = roots.new_zeros(b, n, n)
        for tile in self._tiles():
            kernel.baddbmm_(tile.mT, tile)
        self._to_all = kernel.gather(1, self._rows.mT.expand(b, m, n)).mul_(self._roots.mT)
        self._kernel = self._in_bag(self._to_all)
        self.cross = self._in_bag(batch.y)

    def _in_bag(self, values: Tensor) -> Tensor:
        return values.gather(2, self._rows.expand(-1, values.shape[1], -1)).mul_(self._roots)

    def _tiles(self) -> Iterator[Tensor]:
        b, _, n = self._batch.inside.shape
        width = max(1, self._batch.spare // (2 * b * n))
        if self._values.is_cpu:
            width = min(width, max(128, _CPU_TILE // (b * n)))
        return (self._copy(slice(j, j + width)) for j in range(0, self._columns.shape[1], width))

    def matrix(self) -> Tensor:
        return self._kernel

    def lift(self, coordinates: Tensor) -> Tensor:
        return torch.cat([coordinates, torch.bmm(coordinates, self._kernel)], 2)

    def expand(self, coordinates: Tensor) -> Tensor:
        rows = coordinates.new_zeros(*coordinates.shape[:2], self._values.shape[1])
        rows.scatter_(2, self._rows.expand_as(coordinates), coordinates * self._roots)
        return torch.cat([torch.bmm(rows, tile.mT) for tile in self._tiles()], 2)

    def apply(self, vectors: Tensor) -> Tensor:
        return self.lift(vectors[..., self._kernel.shape[1] :])  # X'X·X'a = X'·(XX'a)

    def _scores(self, coordinates: Tensor) -> Tensor:
        return torch.bmm(coordinates, self._to_all)

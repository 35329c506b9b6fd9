"""The covariances of resamples of buckets of rows, from the buckets' Gram matrices alone."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._numerics.gram import GramDeflation
from ...._numerics.moments import safe_divide, safe_rsqrt
from ..covariance import CovarianceOperator, SplitMoments
from ..interface import ResampleBatch
from .scores import GramScores


def _moments(products: Tensor, counts: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The divisor (b, 1) of a variance, and the means and variances (b, m) of [1, X, Y]."""
    sums, squares = counts @ products[:, 0], counts @ products.diagonal(0, 1, 2)
    total = sums[:, :1]
    divisor, centre = total - total / total.clamp_min(2), sums / total
    scatter = squares - sums * centre
    # A column that is constant in these buckets leaves only the rounding of that difference.
    limits = torch.finfo(products.dtype)
    varies = scatter > 256 * limits.eps * squares + limits.tiny
    return divisor, centre, scatter * varies / divisor


class GramMatrices:
    """The weighted cross-products (K, m, m) of the rows [1, X, Y] of each of K buckets.

    `sample` has some of those rows (r, m) and their buckets (r,), for out-of-bag errors.
    `x_inv_std` (p,) multiplies the columns of X in every resample, in place of 1 / sd.
    """

    def __init__(
        self, products: Tensor, p: int, sample: tuple[Tensor, Tensor], x_inv_std: Tensor | None
    ) -> None:
        self.products, self.sample, self._x_inv_std = products, sample, x_inv_std
        self.x, self.y = slice(1, 1 + p), slice(1 + p, None)
        variances = _moments(products, products.new_ones(1, len(products)))[2]
        self.inv_std = self.standardizers(variances)[0]
        self.variances = (variances[0] * self.inv_std.square())[self.x]

    def standardizers(self, variances: Tensor) -> Tensor:
        """What multiplies each of [1, X, Y], (b, m); 0 for a constant."""
        inv_std = safe_rsqrt(variances, variances > 0)
        if self._x_inv_std is not None:
            inv_std[:, self.x] = inv_std[:, self.x].sign() * self._x_inv_std
        return inv_std


class GramBatch(ResampleBatch):
    """Resamples, as `counts` (b, K) of the buckets whose matrices are `grams`."""

    def __init__(self, grams: GramMatrices, counts: Tensor, spare: int) -> None:
        self._grams, self._counts, self._spare = grams, counts.to(grams.products), spare
        self._divisor, self._centre, variances = _moments(grams.products, self._counts)
        self._inv_std = grams.standardizers(variances)
        self.y_ratio = safe_divide(self._inv_std, grams.inv_std)[:, grams.y]
        self._inv_std[:, grams.y] = grams.inv_std[grams.y]
        self.left_out = (self._counts == 0)[:, grams.sample[1]]

    def row_errors(self, coef: Tensor, columns: Tensor) -> Tensor:
        """The errors (b, q, r) of the sampled rows, under `coef` (b, q, k) of `columns`."""
        y, index = self._grams.y, (columns + 1)[:, None].expand_as(coef)
        weights = coef.new_zeros(*coef.shape[:2], self._inv_std.shape[1]).scatter_(2, index, -coef)
        weights[:, :, y].diagonal(0, 1, 2).fill_(1)
        return self._on_sample(weights[..., 1:])

    def _on_sample(self, weights: Tensor) -> Tensor:
        """The centred values (b, ·, r) on the sampled rows, of weights (b, ·, p + q) on [X, Y]."""
        slopes = pad(weights, (1, 0)) * self._inv_std[:, None]
        slopes[:, :, :1] -= slopes @ self._centre[..., None]  # the first column is 1
        return slopes @ self._grams.sample[0].T

    def x_ratio(self, columns: Tensor) -> Tensor:
        return safe_divide(self._inv_std.gather(1, columns + 1), self._grams.inv_std[columns + 1])

    def scores(self, used: Tensor) -> GramScores:
        return GramScores(self.moments(self.all_columns()), used, self._on_sample)

    def operator(self, columns: Tensor, depth: int) -> CovarianceOperator:
        return _Covariance(self, columns)

    def all_columns(self) -> Tensor:
        """Every column of X, for each resample: (b, p)."""
        p, counts = len(self._grams.variances), self._counts
        return torch.arange(p, device=counts.device).expand(len(counts), p)

    def start(self) -> tuple[GramDeflation, tuple[Tensor, Tensor]]:
        """The deflation before any component, and the `moments` of all columns."""
        moments, p = self.moments(self.all_columns()), len(self._grams.variances)
        cross = moments[0][:, p:, :p] * self.y_ratio[..., None]
        return GramDeflation.start(moments[0][:, :p, :p], cross), moments

    def moments(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Of [X on columns (b, k), Y]: covariances in the bag, and sums of products out of it."""
        products, b = self._grams.products, len(columns)
        K, m, _ = products.shape
        responses = torch.arange(self._grams.y.start, m, device=columns.device).expand(b, -1)
        own = torch.cat([torch.zeros_like(columns[:, :1]), columns + 1, responses], 1)
        centre, inv_std = (t.gather(1, own)[:, None, 1:] for t in (self._centre, self._inv_std))
        used, places = own.unique(return_inverse=True)
        if 4 * len(used) <= m and K * len(used) ** 2 <= self._spare:  # sum only what is needed
            products, own = products[:, used[:, None], used], places

        def sums(counts: Tensor) -> Tensor:
            """Σ w·z·z' of each resample's own standardized [X, Y]."""
            G = (counts @ products.flatten(1)).view(b, *products.shape[1:])
            if own.shape[1] < G.shape[1]:
                G = G.gather(1, own[..., None].expand(-1, -1, G.shape[2]))
                G = G.gather(2, own[:, None].expand(-1, G.shape[1], -1))
            # Σ w(z − c)(z − c)' = Σ wzz' − h·c' − c·h', where h = Σ wz − c·Σw / 2.
            h = G[:, :1, 1:] - centre * G[:, :1, :1] / 2
            pair = torch.cat([h, centre], 1)
            centred = torch.baddbmm(G[:, 1:, 1:], pair.mT, pair.flip(1), alpha=-1)
            return centred.mul_(inv_std).mul_(inv_std.mT)

        inside = sums(self._counts / self._divisor)
        return inside, sums((self._counts == 0).to(inside.dtype))


class _Covariance(CovarianceOperator):
    """Holds the moments (b, k + q, k + q) of [X, Y] themselves, in the bag and out of it."""

    def __init__(self, batch: GramBatch, columns: Tensor) -> None:
        self._batch, self._columns, self._k = batch, columns, columns.shape[1]
        self._moments = batch.moments(columns)
        self.cross = self._moments[0][:, self._k :, : self._k]

    def row_errors(self, coordinates: Tensor) -> Tensor:
        return self._batch.row_errors(coordinates, self._columns)

    def apply(self, vectors: Tensor) -> Tensor:
        return torch.bmm(vectors, self._moments[0][:, : self._k, : self._k])

    def _split(self, weights: Tensor, moments: Tensor) -> SplitMoments:
        k = self._k
        product = weights @ moments[:, :k]
        total = moments.diagonal(0, 1, 2)[:, k:].clamp_min(0)
        return SplitMoments(product[..., :k] @ weights.mT, product[..., k:], total)

    def split_moments(self, coordinates: Tensor) -> tuple[SplitMoments, SplitMoments]:
        inside, outside = (self._split(coordinates, moments) for moments in self._moments)
        return inside, outside

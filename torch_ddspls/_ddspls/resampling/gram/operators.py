"""Resamples of buckets of rows, of which only the cross-products are known."""

import torch
from torch import Tensor

from ...._numerics.moments import safe_divide, safe_rsqrt
from ..interface import CovarianceOperator, SplitMoments


def _moments(products: Tensor, counts: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The divisor (b, 1) of a variance, and the means and variances (b, m) of [1, X, Y]."""
    sums, squares = counts @ products[:, 0], counts @ products.diagonal(0, 1, 2)
    total = sums[:, :1]
    divisor, centre = total - total / total.clamp_min(2), sums / total
    spread = squares - sums * centre
    # A column that is constant in these buckets leaves only the rounding of that difference.
    limits = torch.finfo(products.dtype)
    varies = spread > 256 * limits.eps * squares + limits.tiny
    return divisor, centre, spread * varies / divisor


class Buckets:
    """The weighted cross-products (K, m, m) of the rows [1, X, Y] of each of K buckets.

    `x_inv_std` (p,) multiplies the columns of X in every resample, in place of 1 / sd. `kept` are
    some of the rows (r, m) with their buckets (r,), whose out-of-bag errors are wanted.
    """

    def __init__(
        self,
        products: Tensor,
        n_rows: int,
        n_responses: int,
        x_inv_std: Tensor | None = None,
        kept: tuple[Tensor, Tensor] | None = None,
    ) -> None:
        self.n_rows, self.kept = n_rows, kept
        self.products, self.n_responses, self._x_inv_std = products, n_responses, x_inv_std
        self.x = slice(1, products.shape[1] - n_responses)
        self.y = slice(self.x.stop, None)
        self.whole = products.new_ones(1, len(products))
        variances = _moments(products, self.whole)[2]
        self.inv_std = self.standardizers(variances)[0]
        self.varies = self.inv_std[self.x] > 0
        self.variances = (variances[0] * self.inv_std.square())[self.x]

    def standardizers(self, variances: Tensor) -> Tensor:
        """What multiplies each of [1, X, Y], (b, m); 0 for a constant."""
        inv_std = safe_rsqrt(variances, variances > 0)
        if self._x_inv_std is not None:
            inv_std[:, self.x] = inv_std[:, self.x].sign() * self._x_inv_std
        return inv_std

    def batch(self, counts: Tensor, spare: int) -> "GramBatch":
        return GramBatch(self, counts.to(self.products), spare)

    def p_value(self, counts: Tensor) -> float:
        return 1.0

    def footprint(self, size: int, depth: int, spare: int) -> tuple[int, int]:
        m, own = self.products.shape[1], 1 + size + self.n_responses
        return m * (m + own + 8) + 3 * own * own, size


class GramBatch:
    def __init__(self, source: Buckets, counts: Tensor, spare: int) -> None:
        self._source, self._counts, self._spare = source, counts, spare
        self._divisor, self._centre, variances = _moments(source.products, counts)
        self._inv_std = source.standardizers(variances)
        self.y_ratio = safe_divide(self._inv_std, source.inv_std)[:, source.y]
        self._inv_std[:, source.y] = source.inv_std[source.y]

    @property
    def left_out(self) -> Tensor:
        """Which of the kept rows are out of the bag, (b, r)."""
        assert self._source.kept is not None
        return self._counts[:, self._source.kept[1]] == 0

    def held_out_errors(self, coef: Tensor, columns: Tensor) -> Tensor | None:
        """Their squared errors (b, q, r), 0 in the bag, under `coef` (b, q, k) of `columns`."""
        if self._source.kept is None:
            return None
        y, index = self._source.y, (columns + 1)[:, None].expand_as(coef)
        slopes = coef.new_zeros(*coef.shape[:2], self._inv_std.shape[1]).scatter_(2, index, -coef)
        slopes[:, :, y].diagonal(0, 1, 2).fill_(1)
        slopes *= self._inv_std[:, None]
        slopes[:, :, :1] -= slopes @ self._centre[..., None]  # the first column is 1
        return (slopes @ self._source.kept[0].T).square_().mul_(self.left_out[:, None])

    def x_ratio(self, columns: Tensor) -> Tensor:
        return safe_divide(self._inv_std.gather(1, columns + 1), self._source.inv_std[columns + 1])

    def on(self, columns: Tensor, depth: int) -> CovarianceOperator:
        return _Covariance(self, columns)

    def moments(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Of [X on columns (b, k), Y]: covariances in the bag, and sums of products out of it."""
        products, b = self._source.products, len(columns)
        K, m, _ = products.shape
        responses = torch.arange(self._source.y.start, m, device=columns.device).expand(b, -1)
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
    """The moments (b, k + q, k + q) of [X, Y], in the bag and out of it."""

    def __init__(self, batch: GramBatch, columns: Tensor) -> None:
        self._batch, self._columns, self._k = batch, columns, columns.shape[1]
        self._moments = batch.moments(columns)
        self.cross = self._moments[0][:, self._k :, : self._k]

    def held_out_errors(self, coordinates: Tensor) -> Tensor | None:
        return self._batch.held_out_errors(coordinates, self._columns)

    def apply(self, vectors: Tensor) -> Tensor:
        return torch.bmm(vectors, self._moments[0][:, : self._k, : self._k])

    def _side(self, weights: Tensor, moments: Tensor) -> SplitMoments:
        k = self._k
        product = weights @ moments[:, :k]
        total = moments.diagonal(0, 1, 2)[:, k:].clamp_min(0)
        return SplitMoments(product[..., :k] @ weights.mT, product[..., k:], total)

    def sides(self, coordinates: Tensor) -> tuple[SplitMoments, SplitMoments]:
        inside, outside = (self._side(coordinates, moments) for moments in self._moments)
        return inside, outside

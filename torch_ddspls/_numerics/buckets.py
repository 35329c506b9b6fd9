"""The weighted means and cross-products of rows that were assigned to buckets.

Each bucket is centred on its own mean, and two sets of rows join by the rule of Chan, Golub and
LeVeque. So nothing cancels, however far the data lie from 0 or drift.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._runtime.devices import supported_dtype
from .moments import safe_divide

_STRIP = 128  # columns in one product, of which only those below the diagonal are made


@dataclass(frozen=True)
class BucketMoments:
    """K buckets of rows with m columns. The tensors change in place."""

    weight: Tensor  # (K,)
    rows: Tensor  # (K,), the number of rows behind that weight
    mean: Tensor  # (K, m)
    scatter: Tensor  # (K, m, m), Σ w·(z − mean)(z − mean)'; only the lower triangle holds

    @staticmethod
    def empty(count: int, width: int, device: torch.device) -> "BucketMoments":
        dtype = supported_dtype(torch.float64, device)
        shapes = (count,), (count,), (count, width), (count, width, width)
        return BucketMoments(*(torch.zeros(shape, dtype=dtype, device=device) for shape in shapes))

    def decay(self, factor: float) -> None:
        """Multiply the weights of all rows so far."""
        if factor != 1:
            for tensor in (self.weight, self.rows, self.scatter):
                tensor.mul_(factor)

    def add(self, values: Tensor, weights: Tensor, decayed: Tensor, buckets: Tensor) -> None:
        """Add rows (r, m) with positive `weights` (r,) to their `buckets` (r,), a CPU tensor.

        A row counts as `decayed` (r,) rows. Products are made in the precision of the rows.
        """
        low, high = values.amin(0), values.amax(0)  # several times faster than aminmax
        unit = torch.where(high > low, high - low, 1.0)  # no square leaves the range of float32
        own_unit, heaviest = unit.to(self.mean), weights.max()
        units = own_unit[:, None] * own_unit * heaviest
        order = buckets.argsort(stable=True).to(values.device)
        for k, index in enumerate(order.split(buckets.bincount().tolist())):
            if not len(index):
                continue
            rows, w = values.index_select(0, index), weights.index_select(0, index)
            origin, total = rows[0].clone(), w.sum(dtype=self.weight.dtype)
            centre = (w / total) @ rows.sub_(origin)  # a constant column stays exactly constant
            rows.sub_(centre).div_(unit).mul_((w / heaviest).sqrt()[:, None])
            step = origin.to(self.mean) - self.mean[k] + centre
            share = total / (self.weight[k] + total)
            between = step * (self.weight[k] * share).sqrt()
            for start in range(0, len(unit), _STRIP):
                strip, left = slice(start, start + _STRIP), slice(start + _STRIP)
                block = self.scatter[k, strip, left]
                block.addcmul_(rows[:, strip].T @ rows[:, left], units[strip, left])
                block.addcmul_(between[strip, None], between[left])
            self.mean[k] += share * step
            self.weight[k] += total
            self.rows[k] += decayed.index_select(0, index).sum()

    def widened(self, positions: Tensor, width: int) -> "BucketMoments":
        """A copy with the columns at ascending `positions` (m,), among others that are all 0."""
        wider = BucketMoments.empty(len(self.weight), width, self.weight.device)
        wider.mean[:, positions] = self.mean
        wider.scatter[:, positions[:, None], positions] = self.scatter
        return BucketMoments(self.weight.clone(), self.rows.clone(), wider.mean, wider.scatter)

    def all_reduce(self, origin: Tensor, summed: Callable[[Tensor], Tensor]) -> None:
        """Merge each bucket with that of the other ranks. `summed` is an in-place all-reduce.

        All ranks give the same `origin` (m,), a row of the data.
        """
        own, offset = self.weight.clone()[:, None], self.mean - origin
        centre = safe_divide(summed(own * offset), summed(self.weight)[:, None])
        between = (offset - centre) * own.sqrt()
        summed(self.scatter.addcmul_(between[:, :, None], between[:, None]))
        summed(self.rows)
        self.mean.copy_(origin + centre)

    def standardized(self, used: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
        """The cross-products (k, 1 + m, 1 + m) of the rows [1, z] in each of the buckets `used`.

        z is standardized over all rows, and weights are numbers of rows. Also returns the means
        and standard deviations (m,); a constant column has 0.
        """
        weight, means = self.weight[used], self.mean[used]
        factor = torch.maximum(weight.sum(), self.rows.sum()) / weight.sum()
        offset = means - means[0]
        centre = (weight / weight.sum()) @ offset
        mean, offset, total = means[0] + centre, offset - centre, factor * weight.sum()
        squares = self.scatter.diagonal(0, 1, 2)[used].sum(0) + weight @ offset.square()
        sd = (factor * squares / (total - total / total.clamp_min(2))).sqrt()
        sd *= sd > torch.finfo(dtype).eps * mean.abs()  # values that differ in their last bits
        inv_std = safe_divide(1.0, sd)
        units = inv_std[:, None] * inv_std * factor
        centres = torch.nn.functional.pad(offset * inv_std, (1, 0), value=1)
        products = centres.new_empty(len(used), *centres.shape[1:] * 2, dtype=dtype)
        for product, k, w, z in zip(products, used.tolist(), factor * weight, centres, strict=True):
            whole, lower = torch.outer(w * z, z), (self.scatter[k] * units).tril_()
            whole[1:, 1:].add_(lower).add_(lower.tril_(-1).T)
            product.copy_(whole)
        return products, mean.to(dtype), sd.to(dtype)

"""The data as a batch of B fits sees them: one X, and a row of weights for each fit."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._inputs.checks import Matrix
from ..._inputs.training import impute_means
from ..._numerics.moments import Moments, as_counts, column_moments, degrees_of_freedom, times


def fill_missing(X: Tensor, weights: Tensor, fallback: Tensor | float = 0.0) -> Tensor:
    """X (n, p) with NaN filled by the means under weights (n,), or `fallback` where none exists."""
    absent = X.isnan()
    unseen = (absent | (weights <= 0)[:, None]).all(0)
    known = torch.where(absent & unseen, fallback, X)
    return impute_means(Matrix(known, None, False), weights).values


@dataclass(frozen=True)
class Sample:
    """Standardized X is `(columns - centre) * inv_std`, which is never formed in full."""

    columns: Tensor  # (p, n), or (B, p, n) where the fits do not share their values
    centre: Tensor  # (B, 1, p)
    inv_std: Tensor  # (B, 1, p), 0 for a column that a fit cannot use
    scale: Tensor  # (B, 1, p), the raw standard deviations
    counts: Tensor  # (B, 1, n), the weights as numbers of rows
    w: Tensor  # (B, 1, n), scaled so that Σ w·a·b is a covariance
    target: Tensor  # (B, 1, n), y centred; a continuous y is also standardized
    y_mean: Tensor  # (B, 1, 1)
    y_scale: Tensor  # (B, 1, 1)

    @staticmethod
    def of(x: Moments, y: Tensor, weights: Tensor, binary: bool) -> "Sample":
        """From the moments of X under weights (B, n), and y (n,) or (B, n)."""
        response = column_moments(y[..., None], weights)
        size, p = len(weights), x.centre.shape[-1]
        y_mean, y_scale = response.mean[..., None], response.scale[..., None]
        centre, inv_std, scale = (
            value.expand(size, p)[:, None] for value in (x.centre, x.inv_std, x.scale)
        )
        return Sample(
            columns=x.block.values.mT.contiguous(),
            centre=centre,
            inv_std=inv_std,
            scale=scale,
            counts=as_counts(weights)[:, None],
            w=(weights / degrees_of_freedom(weights))[:, None],
            target=y[..., None, :] - y_mean if binary else response.standardized().mT,
            y_mean=y_mean,
            y_scale=y_scale,
        )

    def dot(self, a: Tensor, b: Tensor) -> Tensor:
        """The covariances (B, k, 1) of centred rows (B, k, n)."""
        return (a * self.w * b).sum(-1, keepdim=True)

    def covariances(self, rows: Tensor) -> Tensor:
        """Of rows (B, k, n) with each standardized column: (B, k, p)."""
        weighted = rows * self.w
        drift = weighted.sum(-1, keepdim=True)
        return (times(weighted, self.columns.mT) - drift * self.centre) * self.inv_std

    def combine(self, loadings: Tensor) -> Tensor:
        """The sums (B, k, n) of standardized columns with coefficients (B, k, p)."""
        scaled = loadings * self.inv_std
        return times(scaled, self.columns) - (scaled * self.centre).sum(-1, keepdim=True)

    def standardized(self, fits: slice, index: Tensor) -> Tensor:
        """The standardized columns `index` (b, g) of a range of fits: (b, g, n)."""
        p, n = self.columns.shape[-2:]
        columns, rows = self.columns, index
        if columns.ndim == 3:
            columns = columns[fits].flatten(0, 1)
            rows = index + p * torch.arange(len(index), device=index.device)[:, None]
        centre, inv_std = (
            v[fits, 0].gather(1, index)[..., None] for v in (self.centre, self.inv_std)
        )
        values = columns.index_select(0, rows.flatten()).view(*index.shape, n)
        return values.sub_(centre).mul_(inv_std)

    def narrowed(self, index: Tensor) -> "Sample":
        """Only the columns `index` (m,)."""
        return replace(
            self,
            columns=self.columns.index_select(-2, index),
            centre=self.centre[..., index],
            inv_std=self.inv_std[..., index],
            scale=self.scale[..., index],
        )

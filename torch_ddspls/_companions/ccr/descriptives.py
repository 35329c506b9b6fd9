"""Counts, means, standard deviations and correlations of the responses and predictors."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._numerics.moments import as_counts, column_moments, degrees_of_freedom
from .sample import fill_missing


@dataclass(frozen=True)
class Descriptives:
    """Statistics of v = q + p variables: the responses, then the predictors.

    Means and standard deviations are weighted, and are those of the values that are present.
    Correlations fill the others with the mean, and are 0 for a constant variable.

    Attributes:
        n_rows: The number of rows, before any is dropped for missing values.
        n_missing: (v,) how many of them lack the variable.
        mean, sd: (v,).
        y_correlation: (q, v) of each response with every variable.
        correlation: (m, m) among the variables `correlated`.
        correlated: (m,) their positions among the v.

    Examples:
        >>> from torch_ddspls import CCR, datasets
        >>> X, Y = datasets.make_latent(50, 1000, random_state=0)
        >>> found = CCR("lm", 2).fit(X, Y[:, 0]).descriptives_
        >>> found.y_correlation.shape, found.correlation.shape, int(found.n_present[0])
        (torch.Size([1, 1001]), torch.Size([101, 101]), 50)
    """

    n_rows: int
    n_missing: Tensor
    mean: Tensor
    sd: Tensor
    y_correlation: Tensor
    correlation: Tensor
    correlated: Tensor

    @property
    def n_present(self) -> Tensor:
        """(v,) how many rows have the variable."""
        return self.n_rows - self.n_missing


def describe(
    X: Tensor, Y: Tensor, weights: Tensor, counted: Tensor, chosen: Tensor
) -> Descriptives:
    """Describe X (n, p) and Y (n, q), which may hold NaN.

    Moments follow `weights` (n,), and counts the rows `counted` (n,). The correlation matrix
    covers the responses and the predictors `chosen` (m,).
    """
    table, q, weights = torch.cat([Y, X], 1), Y.shape[1], as_counts(weights)
    absent, divisor = table.isnan(), degrees_of_freedom(weights)
    moments = column_moments(fill_missing(table, weights), weights)
    sd = moments.scale * moments.varies
    gaps = absent.any(0)  # the filled values add to the divisor, but not to the squares
    sd[gaps] *= (divisor / degrees_of_freedom(weights * ~absent[:, gaps].T)[:, 0]).sqrt()
    rows = moments.standardized() * (weights / divisor).sqrt()[:, None]
    correlated = torch.cat([torch.arange(q, device=X.device), chosen + q])
    return Descriptives(
        n_rows=int(counted.sum()),
        n_missing=absent[counted].sum(0),
        mean=moments.mean,
        sd=sd.nan_to_num(0.0),
        y_correlation=(rows[:, :q].T @ rows).clamp(-1, 1),
        correlation=(rows[:, correlated].T @ rows[:, correlated]).clamp(-1, 1),
        correlated=correlated,
    )

"""Forward selection under a ridge penalty, and the nested models that an order of columns gives.

Both minimize var(y − Xb) + α·‖b − b₀‖² for all resamples and A penalties α at once. `centre` is b₀,
of shape (b, 1, r, p), or None for 0.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .scores import ScoreSpace, penalized_factor

_ROUNDING = 1000  # in eps of a column's variance: what is left of it after so many updates


def _pull(centre: Tensor, columns: Tensor, penalties: Tensor) -> Tensor:
    """α·b₀ on columns (b, A, k), as (b, A, k, r)."""
    return centre.mT.take_along_dim(columns[..., None], 2) * penalties[:, None, None]


def forward_selection(
    space: ScoreSpace, y: Tensor, penalties: Tensor, sizes: list[int], centre: Tensor | None = None
) -> Tensor:
    """The columns (b, A, k) in the order in which they enter. Each step reaches one of the `sizes`.

    This is a Cholesky factorization of cov(X, X) + α·I with pivoting. A column would lower the
    objective by the squares of its covariances with the residuals, over the variance that it has
    left. After a step of one column both are updated by one product with X, whatever the number of
    responses. After a larger step only the covariances are, and they are computed anew.
    """
    (b, _, _, d), A = y.shape, len(penalties)
    alpha = penalties[:, None]
    least = torch.add(alpha, space.variances, alpha=_ROUNDING * torch.finfo(y.dtype).eps)
    left = space.variances + least

    def squared_covariances(residuals: Tensor) -> Tensor:
        covariances = space.with_x(residuals)
        if centre is not None:
            covariances = covariances.addcmul(centre, alpha[..., None])
        return covariances.square_().sum(2)

    squares, residuals = squared_covariances(y).expand_as(left).clone(), y.repeat(1, A, 1, 1)
    scores = y.new_empty(b, A, sizes[-1], d)  # of the columns so far, each given the earlier ones
    steps, k = [], 0
    for size in sizes:
        columns = (squares / left).topk(size - k).indices
        steps.append(columns)
        if size == sizes[-1]:
            break
        x = space.columns(columns)
        overlap, slopes = space.products(x, scores[:, :, :k]), space.products(x, residuals)
        if centre is not None:
            slopes += _pull(centre, columns, penalties)
        new = x - overlap @ scores[:, :, :k]
        if size == k + 1:
            scale = left.gather(2, columns).rsqrt_()[..., None]
            new, slopes = new.mul_(scale), slopes.mul_(scale)
            change = (new * (slopes @ slopes.mT)).sub_(slopes @ residuals, alpha=2)
            loadings, changes = space.with_x(torch.cat([new, change], 2)).unbind(2)
            if centre is not None:
                changes = changes.addcmul((slopes @ centre)[:, :, 0], alpha, value=-2)
            squares.addcmul_(loadings, changes).scatter_(2, columns, -torch.inf)
            left.addcmul_(loadings, loadings, value=-1).clamp_(min=least)
            residuals.addcmul_(slopes.mT, new, value=-1)
        else:
            gram = space.products(x, x) - overlap @ overlap.mT
            gram.diagonal(0, 2, 3).add_(least.gather(2, columns) - alpha)
            factor = penalized_factor(gram, penalties)
            new, slopes = (
                torch.linalg.solve_triangular(factor, part, upper=False).nan_to_num_(0, 0, 0)
                for part in (new, slopes)
            )
            residuals -= slopes.mT @ new
            squares = squared_covariances(residuals).scatter_(2, torch.cat(steps, 2), -torch.inf)
        scores[:, :, k:size], k = new, size
    return torch.cat(steps, 2)


@dataclass(frozen=True)
class NestedRidge:
    """The models on the first 1, 2, …, k of `columns` (b, A, k), from one Cholesky factor."""

    columns: Tensor
    factor: Tensor  # (b, A, k, k)
    slopes: Tensor  # (b, A, k, r); their squares are what each column takes off the objective
    gains: Tensor  # (b, A, k, r), what each model takes off the errors out of the bag

    @staticmethod
    def of(
        space: ScoreSpace,
        columns: Tensor,
        penalties: Tensor,
        y: Tensor,
        observed: Tensor,
        centre: Tensor | None = None,
    ) -> "NestedRidge":
        """The models are fitted to the scores `y`, and their errors are those of `observed`."""
        x = space.columns(columns)
        factor = penalized_factor(space.products(x, x), penalties)
        cross = space.products(y, x).mT
        if centre is not None:
            cross = cross + _pull(centre, columns, penalties)
        slopes = torch.linalg.solve_triangular(factor, cross, upper=False)
        scores = torch.linalg.solve_triangular(factor.mT, x.mT, upper=True, left=False).mT
        gram = space.products(scores, scores, held_out=True).tril_()
        gram.diagonal(0, 2, 3).div_(2)
        steps = space.products(observed, scores, held_out=True).mT - gram @ slopes
        return NestedRidge(columns, factor, slopes, steps.mul_(slopes).mul_(2).cumsum(2))

    def coefficients(self, shares: Tensor) -> Tensor:
        """Those (b, A, r, k) of a sum of models; `shares` (b, A, k, r) of it have each column."""
        solved = torch.linalg.solve_triangular(self.factor.mT, self.slopes * shares, upper=True)
        return solved.nan_to_num_(0, 0, 0).mT  # type: ignore[no-any-return]

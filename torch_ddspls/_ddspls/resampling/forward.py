"""Forward selection under a ridge penalty, and the nested models that an order of columns gives.

Both minimize var(y − Xb) + α·‖b − b₀‖² for all resamples and A penalties α at once. `centre` is b₀,
of shape (b, 1, r, p), or None for 0.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .scores import ScoreSpace, penalized_factor, take

_ROUNDING = 1000  # in eps of a column's variance: what is left of it after so many updates


def _factorize(
    space: ScoreSpace, columns: Tensor, penalties: Tensor, y: Tensor, centre: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """The scores of `columns` (b, A, k), and the `factor` and `slopes` of a `NestedRidge`."""
    x = space.columns(columns)
    factor, cross = penalized_factor(space.products(x, x), penalties), space.products(y, x)
    if centre is not None:
        cross.addcmul_(take(centre, columns[:, :, None], 3), penalties[:, None, None])
    return x, factor, torch.linalg.solve_triangular(factor, cross.mT, upper=False)


def forward_selection(
    space: ScoreSpace, y: Tensor, penalties: Tensor, sizes: list[int], centre: Tensor | None = None
) -> Tensor:
    """The columns (b, A, k) in the order in which they enter. Each step reaches one of the `sizes`.

    A column would lower the objective by the squares of its covariances with the residuals, over
    the variance that it has left. Steps of one column come first, and update both by one product
    with X: they are a Cholesky factorization of cov(X, X) + α·I with pivoting. After a larger step
    only the covariances change, and they are computed anew.
    """
    (b, _, r, _), A, p = y.shape, len(penalties), space.variances.shape[2]
    alpha, n_single = penalties[:, None, None], sum(k == size for k, size in enumerate(sizes, 1))
    least = alpha.add(space.variances[:, None], alpha=_ROUNDING * torch.finfo(y.dtype).eps)
    pull = alpha * (y.new_zeros(()) if centre is None else centre)
    # One gather then reads all that a step needs of its column.
    table = y.new_empty(b, A, 1 + r + n_single, p)
    left, cross, loadings = table.split([1, r, n_single], 2)
    torch.add(space.variances[:, None], least, out=left)
    torch.add(space.with_x(y), pull, out=cross)
    taken, steps = torch.zeros_like(left), []
    for k, size in zip([0, *sizes], sizes, strict=False):
        gains = taken.addcdiv(cross.square().sum(2, keepdim=True), left)
        columns = gains.max(3, keepdim=True)[1] if k < n_single else gains.topk(size - k)[1]
        steps.append(columns[:, :, 0])
        if size == sizes[-1]:
            break
        taken.scatter_(3, columns, -torch.inf)
        if k < n_single:
            own = table.gather(3, columns.expand(-1, -1, 1 + r + k, -1))
            scale, new = own[:, :, :1].rsqrt(), space.with_x(space.columns(steps[-1]))
            earlier = own[:, :, 1 + r :].mT @ loadings[:, :, :k]
            new = torch.mul(new.sub_(earlier), scale, out=loadings[:, :, k : k + 1])
            cross.addcmul_(own[:, :, 1 : 1 + r] * scale, new, value=-1)
            left.addcmul_(new, new, value=-1).clamp_(min=least)
        else:
            x, factor, slopes = _factorize(space, torch.cat(steps, 2), penalties, y, centre)
            coef = torch.linalg.solve_triangular(factor.mT, slopes, upper=True).nan_to_num_(0, 0, 0)
            cross = space.with_x(y - coef.mT @ x).add_(pull)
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
        x, factor, slopes = _factorize(space, columns, penalties, y, centre)
        scores = torch.linalg.solve_triangular(factor.mT, x.mT, upper=True, left=False).mT
        gram = space.products(scores, scores, held_out=True).tril_()
        gram.diagonal(0, 2, 3).div_(2)
        steps = space.products(observed, scores, held_out=True).mT - gram @ slopes
        return NestedRidge(columns, factor, slopes, steps.mul_(slopes).mul_(2).cumsum(2))

    def coefficients(self, shares: Tensor) -> Tensor:
        """Those (b, A, r, k) of a sum of models; `shares` (b, A, k, r) of it have each column."""
        solved = torch.linalg.solve_triangular(self.factor.mT, self.slopes * shares, upper=True)
        return solved.nan_to_num_(0, 0, 0).mT  # type: ignore[no-any-return]

"""Leading eigenvectors of small symmetric matrices by squaring, with bounds on their errors.

Squaring A k times gives A^(2^k), whose columns all approach the leading eigenvector. The column of
the largest diagonal entry is the answer, or the start of a few steps of power iteration.
"""

import torch
from torch import Tensor

from .products import left_multiplier
from .workspace import Workspace

#: Unit vectors (N, m), and their errors (N,).
Solution = tuple[Tensor, Tensor]
TINY = 6  # up to this size, products are faster elementwise, with the batch as the inner axis


def norm(values: Tensor, axes: int | tuple[int, int] = -1, guard: bool = True) -> Tensor:
    """Euclidean norms along `axes`. The `guard` keeps them above 0, so that they can divide."""
    if values.stride(-1) == 1:
        norm: Tensor = torch.linalg.vector_norm(values, dim=axes, keepdim=True)
    else:  # where `vector_norm` is slow
        norm = (values * values).sum(axes, keepdim=True).sqrt_()
    return norm.clamp_min_(torch.finfo(values.dtype).tiny ** 0.5) if guard else norm


def normalize_(vectors: Tensor) -> Tensor:
    """Scale (..., m) to unit length, in place."""
    return vectors.div_(norm(vectors))


def _square(matrices: Tensor, out: Tensor) -> Tensor:
    """Write the squares of symmetric matrices (N, m, m) to `out`."""
    if matrices.is_contiguous():
        return torch.bmm(matrices, matrices.mT, out=out)
    return torch.sum(matrices.unsqueeze(3) * matrices.unsqueeze(1), 2, out=out)


def power(matrices: Tensor, squarings: int, workspace: Workspace, is_few: bool) -> Tensor:
    """A^(2^squarings) of (N, m, m), scaled so that its squared eigenvalues add up to 1."""
    (count, size, _), dtype = matrices.shape, matrices.dtype
    if is_inner := size <= TINY and not is_few:
        both = workspace.take("power", dtype, 2, size, size, count).permute(0, 3, 1, 2)
    else:
        both = workspace.take("power", dtype, 2, count, size, size)
    (current, spare), limits = both.unbind(), torch.finfo(dtype)
    if is_inner or not matrices.is_contiguous():
        matrices = current.copy_(matrices)
    torch.div(matrices, norm(matrices, (1, 2)), out=current)
    # The top eigenvalue is between 1/√m and 1, so it survives a run of squarings unscaled.
    run = 6 if dtype == torch.float64 else 4
    for done in range(1, squarings + 1):
        current, spare = _square(current, spare), current
        if done % run == 0 and done < squarings:
            # Flush the entries whose products would be denormal, which is slow.
            torch.hardshrink(current.div_(norm(current, (1, 2))), limits.eps**2, out=current)
    return current.div_(norm(current, (1, 2)))


def largest_column(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The largest diagonal entry (N,), and its column (N, m), which is 0 outside its block."""
    (count, size, _), (value, top) = matrices.shape, matrices.diagonal(0, 1, 2).max(1)
    if matrices.is_contiguous():
        top += torch.arange(0, count * size, size, device=top.device)
        return value, matrices.view(-1, size).index_select(0, top)
    return value, matrices.permute(1, 2, 0).gather(0, top.expand(1, size, -1))[0].T


def power_iteration(matrices: Tensor, steps: int, workspace: Workspace) -> Solution:
    """Leading eigenvectors and bounds on their errors, by power steps on a result of `power`."""
    limits = torch.finfo(matrices.dtype)
    (diagonal, vector), step = largest_column(matrices), left_multiplier(matrices, workspace)
    for _ in range(steps):
        vector = step(vector)
    image = step(normalize_(vector))
    value = norm(image)
    change = norm(vector.sub_(image.div_(value)), 1, guard=False).view(-1)
    change.add_(diagonal, alpha=limits.eps)
    # The top eigenvalue is at least `value`, so no other is above √(1 − value²). A step shrinks
    # the error by their ratio, and the error that is left is the sum of all further changes.
    ratio = (value * value).sub_(1.0).abs_().rsqrt_().mul_(value).view(-1)
    # Without an eigengap the error is large, except for a matrix of zeros.
    return image, change.div_(ratio.sub_(1.0).clamp_min_(limits.eps**2))


def from_high_power(matrices: Tensor) -> Solution:
    """Leading eigenvectors as columns of a high `power`. Its trace, 1 at rank 1, gives errors."""
    excess = matrices.diagonal(0, 1, 2).sum(1).sub_(1.0).clamp_min_(0)
    return normalize_(largest_column(matrices)[1]), excess.mul_(matrices.shape[1] ** 0.5)

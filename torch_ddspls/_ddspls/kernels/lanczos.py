"""Leading eigenvectors of large matrices A = S·S' by Lanczos steps.

The steps reduce A to a small tridiagonal matrix, whose leading eigenvector gives the Ritz vector.
Its error is at most its residual over the eigengap, the distance between the top two eigenvalues.
The steps give the residual. The three public functions differ in how they learn the eigengap.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._numerics.leading import gram_eigh
from .powers import Solution, largest_column, norm, power
from .products import left_multiplier
from .workspace import Workspace

Product = Callable[[Tensor], Tensor]  # of vectors (N, r) with A

_LONG_RUN = 32  # steps, which only few matrices take
_PROOF_STEPS = 28
_ASSUMED_EIGENGAP = 0.1  # as a share of the top eigenvalue
_EIGENGAP_RANGE = (1e-4, 0.2)  # the least and the most that an estimate may claim


def _product(S: Tensor, steps: int, workspace: Workspace) -> Product:
    """A function that multiplies vectors by S·S', in the cheapest form for so many `steps`."""
    if S.shape[1] <= min(S.shape[2], 7 * steps):
        return left_multiplier(torch.bmm(S, S.mT), workspace)
    forth, back = left_multiplier(S, workspace), left_multiplier(S.mT, workspace)
    return lambda vectors: back(forth(vectors))


def _run(
    product: Product, start: Tensor, steps: int, workspace: Workspace
) -> tuple[Tensor, Tensor, Tensor]:
    """Run the steps: unit vectors (N, r), their change in a last power step, eigenvalues (N, 1)."""
    vectors = [start / norm(start)]
    alphas: list[Tensor] = []
    betas: list[Tensor] = []
    for step in range(steps):
        vector = vectors[step]
        image = product(vector)
        if step:
            image.addcmul_(betas[-1], vectors[step - 1], value=-1)
        alphas.append((image * vector).sum(-1, keepdim=True))
        image.addcmul_(alphas[-1], vector, value=-1)
        betas.append(norm(image))
        vectors.append(image.div_(betas[-1]))
    # The basis V is not kept orthogonal, but A·V = V·T holds to rounding, where T has one more
    # row. That gives the image of the Ritz vector, and so its true residual, without A.
    alpha, beta = torch.cat(alphas + betas, 1).chunk(2, 1)
    T = start.new_zeros(start.shape[0], steps, steps + 1)
    for offset, entries in ((-1, beta[:, :-1]), (0, alpha), (1, beta)):
        T.diagonal(offset, 1, 2).copy_(entries)
    small, scale = T[..., :-1], alpha.amax(1, keepdim=True)
    if steps >= _LONG_RUN:  # copies of the top eigenvalue then form, too near it for squaring
        ritz = gram_eigh(small.nan_to_num())[1][..., -1]
    else:  # in a short run, more would half resolve a near tie, and hide its error
        squarings = 15 if steps == _PROOF_STEPS else 6 + steps // 8
        ritz = largest_column(power(small, squarings, workspace, True))[1]
    scaled = ritz / scale.clamp_min(torch.finfo(start.dtype).tiny)
    mixtures = torch.stack([pad(ritz, (0, 1)), torch.bmm(scaled.unsqueeze(1), T).squeeze(1)], 1)
    both = torch.bmm(mixtures, torch.stack(vectors, 1))
    sizes = norm(both)
    (vector, image), (before, after) = both.div_(sizes).unbind(1), sizes.unbind(1)
    return image, (image - vector).mul_(scale.sign()), after.div_(before).mul_(scale)


def with_assumed_eigengap(S: Tensor, start: Tensor, steps: int, workspace: Workspace) -> Solution:
    """Leading eigenvectors of S·S', with errors at a typical eigengap: for a tiny tolerance."""
    vectors, change, _ = _run(_product(S, steps, workspace), start, steps, workspace)
    residual = norm(change, guard=False).view(-1)
    # A residual of mere rounding cannot be improved on.
    residual = torch.hardshrink(residual, 64 * torch.finfo(S.dtype).eps)
    return vectors, residual.div_(_ASSUMED_EIGENGAP)


def with_estimated_eigengap(S: Tensor, start: Tensor, steps: int, workspace: Workspace) -> Solution:
    """Leading eigenvectors of S·S', with errors at the eigengap that the residual suggests.

    Its Rayleigh quotient is the second eigenvalue when a near tie is all that is left in it.
    Otherwise the eigengap comes out too wide, and so it is squared. The error remains an estimate.
    """
    vectors, change, values = _run(_product(S, steps, workspace), start, steps, workspace)
    residual = norm(change)
    image = norm(left_multiplier(S, workspace)(change.div_(residual)), guard=False)
    ratio = image.mul_(image).div_(values.clamp_min_(torch.finfo(S.dtype).tiny))
    eigengap = ratio.sub_(1.0).clamp_max_(0).square_().clamp_(*_EIGENGAP_RANGE)
    return vectors, residual.div_(eigengap).view(-1)


def with_certified_error(grams: Tensor, error: float, workspace: Workspace) -> Solution:
    """Leading eigenvectors of `grams` (N, r, r). An error is proven below `error`, or is 1."""
    start = workspace.start_vector(grams.shape[1], grams.dtype).expand(grams.shape[:2])
    vectors, change, values = _run(
        left_multiplier(grams, workspace), start, _PROOF_STEPS, workspace
    )
    needed = norm(change).add_(torch.finfo(grams.dtype).eps).div_(error)
    # All other eigenvalues are below a limit if limit·I − (A − value·v·v') is positive definite.
    rest = torch.baddbmm(grams, (values * vectors).unsqueeze(2), vectors.unsqueeze(1), beta=-1)
    rest.diagonal(0, 1, 2).add_(values * (1 - needed))
    failed = torch.linalg.cholesky_ex(rest).info.sign().to(grams.dtype)
    return vectors, failed.clamp_min_(error)

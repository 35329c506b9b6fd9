"""Leading eigenvectors of thousands of matrices at once, without gradients.

Batched `eigh` would be the whole cost of a sweep. These iterations find the one vector that is
needed, and say which results they can vouch for.
"""

import torch
from torch import Tensor

from .._core.leading import eigh

#: Up to this size, products are faster elementwise, with the batch as the inner axis.
TINY = 8
LANCZOS_STEPS = (16, 40)  # the first try, and the second


def tolerance(dtype: torch.dtype) -> float:
    """The residual at which a unit vector counts as converged."""
    return 2e-11 if dtype == torch.float64 else 1e-5


def _unit(vectors: Tensor) -> Tensor:
    """Scale (..., m) to unit length, in place."""
    length = (vectors * vectors).sum(-1, keepdim=True).sqrt_()
    return vectors.div_(length.clamp_min_(torch.finfo(vectors.dtype).tiny))


def _product(rows: Tensor, matrices: Tensor) -> Tensor:
    """(N, k, m) @ (N, m, m), for symmetric matrices."""
    if matrices.shape[-1] > TINY:
        return torch.bmm(rows, matrices.mT)
    terms = zip(rows.split(1, 2), matrices.split(1, 1), strict=True)
    result = torch.mul(*next(terms))
    for column, row in terms:
        result.addcmul_(column, row)
    return result


def _trace_one(matrices: Tensor) -> Tensor:
    """Rescale, and flush entries whose products would be denormal, which are slow."""
    limits = torch.finfo(matrices.dtype)
    trace = matrices.diagonal(0, 1, 2).sum(1).clamp_min_(limits.tiny)
    return torch.hardshrink(matrices / trace[:, None, None], limits.eps**2)


def _power(matrices: Tensor, squarings: int) -> Tensor:
    """A^(2^squarings), at trace 1, of matrices (N, m, m) of trace 1."""
    # The top eigenvalue starts above 1/m, so it survives this many squarings unscaled.
    run = 4 if matrices.dtype == torch.float64 or matrices.shape[-1] <= 64 else 3
    for done in range(1, squarings + 1):
        matrices = _product(matrices, matrices)
        if done % run == 0 or done == squarings:
            matrices = _trace_one(matrices)
    return matrices


def _largest_column(matrices: Tensor) -> Tensor:
    """The column with the largest diagonal entry, (N, 1, m). It is zero outside its block."""
    top = matrices.diagonal(0, 1, 2).max(1).indices
    column = torch.empty_like(matrices[:, :1])
    return torch.gather(matrices, 1, top[:, None, None].expand_as(column), out=column)


def _iterate(matrices: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """Power steps on matrices of trace 1: unit vectors (N, m), and which are in doubt (N,)."""
    vector = _unit(_largest_column(matrices))
    for _ in range(steps):
        vector = _product(vector, matrices)
    image = _product(_unit(vector), matrices)
    value = (image * vector).sum(-1, keepdim=True)
    residual = torch.addcmul(image, value, vector, value=-1).square_().sum(-1, keepdim=True)
    # The other eigenvalues add up to at most 1 − value. Above ½ this is therefore the top one,
    # at least 2·value − 1 from the next, which bounds the error by the residual.
    bound = (2 * value - 1).clamp_min_(0).mul_(tolerance(vector.dtype)).square_()
    doubtful = (residual >= bound) & (value > 0)
    return _unit(image)[:, 0], doubtful.flatten()


def by_squaring(grams: Tensor) -> Tensor:
    """Unit leading eigenvectors (N, m) of positive semi-definite (N, m, m). Synchronizes twice."""
    if grams.shape[-1] <= TINY:
        grams = grams.permute(1, 2, 0).contiguous().permute(2, 0, 1)
    double = grams.dtype == torch.float64
    powers = _power(_trace_one(grams), 4)
    vectors, doubtful = _iterate(powers, 6 if double else 3)
    (hard,) = doubtful.nonzero(as_tuple=True)
    if len(hard):
        vectors[hard], doubtful = _iterate(_power(powers[hard], 8), 2)
        tied = hard[doubtful]
        if len(tied):
            vectors[tied] = eigh(grams[tied])[1][..., -1]
    return vectors


def by_lanczos(S: Tensor, steps: int, guess: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Leading left singular vectors (N, r) of (N, r, c), and which are in doubt (N,).

    No Gram matrix is formed, and nothing synchronizes.
    """
    count, size, _ = S.shape
    tiny = torch.finfo(S.dtype).tiny
    basis = S.new_empty(steps, count, 1, size)
    # S is often block diagonal, so the start must have a generic part in every row.
    generic = torch.arange(1, size + 1, dtype=S.dtype, device=S.device).square_().sin_().add_(2)
    basis[0] = generic if guess is None else guess[:, None] + generic * (1e-3 / size)
    vectors, transposed = basis.unbind(), S.mT
    _unit(vectors[0])
    alphas: list[Tensor] = []
    betas: list[Tensor] = []
    for step, vector in enumerate(vectors):
        image = torch.bmm(torch.bmm(vector, S), transposed)
        if step:
            image.addcmul_(betas[-1], vectors[step - 1], value=-1)
        alphas.append((image * vector).sum(-1, keepdim=True))
        if step + 1 < steps:
            image.addcmul_(alphas[-1], vector, value=-1)
            betas.append(torch.linalg.vector_norm(image, dim=-1, keepdim=True))
            torch.div(image, betas[-1].clamp_min(tiny**0.5), out=vectors[step + 1])
    small = torch.diag_embed(torch.cat(alphas, 1)[..., 0])
    for offset in (-1, 1):
        small.diagonal(offset, 1, 2).copy_(torch.cat(betas, 1)[..., 0])
    ritz = _largest_column(_power(_trace_one(small), 12))
    vector = _unit(torch.bmm(_unit(ritz), basis[:, :, 0].transpose(0, 1)))

    # The basis is not kept orthogonal, so only the true residual can vouch for the result.
    image = torch.bmm(torch.bmm(vector, S), transposed)
    value = (image * vector).sum(-1, keepdim=True)
    error = (image / value.clamp_min(tiny) - vector).square_().sum(-1, keepdim=True)
    doubtful = ~(error <= tolerance(S.dtype) ** 2) & (alphas[0] > 0)
    return _unit(image)[:, 0], doubtful.flatten()

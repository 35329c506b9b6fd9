"""Leading eigenvectors of thousands of matrices at once, without gradients.

Batched `eigh` would be the whole cost of a sweep. These iterations find the one vector that is
needed, and say which results they cannot vouch for. The caller gathers those and tries them
again with the next `effort`; the last is `eigh`. So no solver waits for the device.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._numerics.leading import eigh
from .workspace import Workspace

#: Gram matrices up to this size are squared; beyond it, Lanczos steps on S are cheaper.
LARGEST_GRAM = 40
_TINY = 6  # up to this size, products are faster elementwise, with the batch as the inner axis
EFFORTS = (0, 1, 2)
_LANCZOS_STEPS = (16, 32)  # for each effort but the last
_SQUARINGS_AND_STEPS = ((3, 8), (8, 8))
_TINY_SQUARINGS_AND_STEPS = ((5, 4), (10, 4))


def tolerance(dtype: torch.dtype) -> float:
    """The error at which a unit vector counts as converged."""
    return 1e-9 if dtype == torch.float64 else 1e-5


def padded(size: int) -> int:
    """The size to store a Gram matrix at: matrix kernels are faster at multiples of 4."""
    return size if size <= _TINY else -(-size // 4) * 4


def _unit(vectors: Tensor) -> Tensor:
    """Scale (..., m) to unit length, in place."""
    length = (vectors * vectors).sum(-1, keepdim=True).sqrt_()
    return vectors.div_(length.clamp_min_(torch.finfo(vectors.dtype).tiny))


def _product(rows: Tensor, matrices: Tensor, out: Tensor) -> Tensor:
    """(N, k, m) @ (N, m, m), for symmetric matrices."""
    if matrices.shape[-1] > _TINY:
        return torch.bmm(rows, matrices.mT, out=out)
    terms = zip(rows.unsqueeze(3).unbind(2), matrices.unsqueeze(1).unbind(2), strict=True)
    torch.mul(*next(terms), out=out)
    for column, row in terms:
        out.addcmul_(column, row)
    return out


def _trace_one(matrices: Tensor, out: Tensor) -> Tensor:
    trace = matrices.diagonal(0, 1, 2).sum(1).clamp_min_(torch.finfo(matrices.dtype).tiny)
    return torch.mul(matrices, trace.reciprocal_()[:, None, None], out=out)


def _power(matrices: Tensor, squarings: int, workspace: Workspace) -> Tensor:
    """A^(2^squarings), at trace 1, of (N, m, m) with m ≤ 128."""
    count, size, _ = matrices.shape
    current, spare = (
        workspace.take(name, size, size, count).permute(2, 0, 1)
        if size <= _TINY
        else workspace.take(name, count, size, size)
        for name in ("power", "spare")
    )
    _trace_one(matrices, current)
    # The top eigenvalue starts above 1/m, so it survives a run of squarings unscaled.
    run = 5 if matrices.dtype == torch.float64 else 3
    for done in range(1, squarings + 1):
        current, spare = _product(current, current, spare), current
        if done % run == 0 and done < squarings:
            _trace_one(current, current)
            # Flush the entries whose products would be denormal, which is slow.
            torch.hardshrink(current, torch.finfo(current.dtype).eps ** 2, out=current)
    return _trace_one(current, current)


def _largest_column(matrices: Tensor) -> Tensor:
    """The unit column (N, 1, m) with the largest diagonal entry. It is 0 outside its block."""
    top = matrices.diagonal(0, 1, 2).max(1).indices
    column = torch.empty_like(matrices[:, :1])
    return _unit(torch.gather(matrices, 1, top[:, None, None].expand_as(column), out=column))


def _iterate(
    grams: Tensor, squarings: int, steps: int, workspace: Workspace
) -> tuple[Tensor, Tensor]:
    """Squarings, then power steps: unit vectors (N, m), and which of them are in doubt (N,)."""
    matrices = _power(grams, squarings, workspace)
    vector = _largest_column(matrices)
    spare = torch.empty_like(vector)
    for _ in range(steps):
        vector, spare = _product(vector, matrices, spare), vector
    image = _product(_unit(vector), matrices, spare)
    value = (image * vector).sum(-1, keepdim=True)
    residual = torch.addcmul(image, value, vector, value=-1).square_().sum(-1, keepdim=True)
    # The other eigenvalues add up to at most 1 − value. Above ½ this is therefore the top one,
    # the vector is within residual / (2·value − 1) of it, and its image nearer by the ratio of
    # the two.
    error = residual.sqrt_().mul_(1 - value)
    doubtful = error > (2 * value - 1).mul_(value).mul_(tolerance(vector.dtype))
    return _unit(image)[:, 0], doubtful.flatten()


def gram_vectors(grams: Tensor, effort: int, workspace: Workspace) -> tuple[Tensor, Tensor]:
    """Unit leading eigenvectors (N, m) of Gram matrices (N, m, m), and which are in doubt (N,)."""
    if effort == EFFORTS[-1]:
        return eigh(grams)[1][..., -1], grams.new_zeros(len(grams), dtype=torch.bool)
    plans = _TINY_SQUARINGS_AND_STEPS if grams.shape[-1] <= _TINY else _SQUARINGS_AND_STEPS
    squarings, steps = plans[effort]
    if grams.dtype != torch.float64:  # half the digits
        squarings -= 1
    return _iterate(grams, squarings, steps, workspace)


def _lanczos(
    S: Tensor, steps: int, workspace: Workspace, guess: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Leading left singular vectors (N, r) of (N, r, c), and which are in doubt (N,).

    No Gram matrix is formed, and nothing synchronizes.
    """
    count, size, _ = S.shape
    tiny = torch.finfo(S.dtype).tiny
    basis = workspace.take("basis", steps, count, 1, size)
    # S is often block diagonal, so the start must have a generic part in every row.
    generic = torch.arange(1, size + 1, dtype=S.dtype, device=S.device).square_().sin_().add_(2)
    share = tolerance(S.dtype) ** 0.25 / size**0.5
    basis[0] = generic if guess is None else torch.add(generic * share, guess)[:, None]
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
    small = S.new_zeros(count, padded(steps), padded(steps))
    for offset, entries in ((-1, betas), (0, alphas), (1, betas)):
        small.diagonal(offset, 1, 2)[:, : len(entries)] = torch.cat(entries, 1)[..., 0]
    ritz = _largest_column(_power(small, 8 + steps // 10, workspace))[..., :steps]
    vector = _unit(torch.bmm(ritz, basis[:, :, 0].transpose(0, 1)))

    # The basis is not kept orthogonal, so only the true residual can vouch for the result.
    image = torch.bmm(torch.bmm(vector, S), transposed)
    value = (image * vector).sum(-1, keepdim=True)
    error = (image / value.clamp_min(tiny) - vector).square_().sum(-1, keepdim=True)
    # The error is the residual over a gap that is not known, so ask for more where it can be had.
    bound = max(tolerance(S.dtype) / 10, 64 * torch.finfo(S.dtype).eps)
    doubtful = ~(error <= bound**2) & (alphas[0] > 0)
    return _unit(image)[:, 0], doubtful.flatten()


def right_vectors(
    S: Tensor, effort: int, workspace: Workspace, guess: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor | None]:
    """Leading right singular vectors (N, c) of (N, r, c), of any length, and which are in doubt.

    The third result, where there is one, is a `guess` (N, r) that speeds up similar matrices.
    """
    wide = S.shape[1] <= S.shape[2]
    if min(S.shape[1:]) > LARGEST_GRAM and effort < EFFORTS[-1]:
        left, doubtful = _lanczos(S, _LANCZOS_STEPS[effort], workspace, guess)
        # What is left of the other diagonal blocks must not count as selected.
        left = torch.hardshrink(left, tolerance(S.dtype) / 10)
        return torch.bmm(left[:, None], S)[:, 0], doubtful, left
    short = S if wide else S.mT
    vectors, doubtful = gram_vectors(torch.bmm(short, short.mT), effort, workspace)
    vectors = vectors.contiguous()
    return (torch.bmm(vectors[:, None], S)[:, 0] if wide else vectors), doubtful, None


def settle(
    solve: Callable[[Tensor, int, Workspace], tuple[Tensor, Tensor] | tuple[Tensor, Tensor, Any]],
    matrices: Tensor,
    workspace: Workspace,
    efforts: tuple[int, ...] = EFFORTS,
) -> Tensor:
    """The vectors of `gram_vectors` or `right_vectors`, with all doubts resolved."""
    vectors, doubtful = solve(matrices, efforts[0], workspace)[:2]
    if len(efforts) > 1:
        (hard,) = doubtful.nonzero(as_tuple=True)
        if len(hard):
            vectors[hard] = settle(solve, matrices[hard], workspace, efforts[1:])
    return vectors

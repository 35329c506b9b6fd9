"""Leading eigenvectors of thousands of matrices at once, without gradients.

Batched `eigh` would be the whole cost of a sweep. These iterations find the one vector that is
needed, and its error. The caller gathers those whose error is above the tolerance, and tries them
again with the next `effort`; the last is `eigh`. So a sweep seldom waits for the device.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._numerics.leading import gram_eigh, same_block
from .accuracy import Accuracy, exact
from .products import row_mixer
from .workspace import Workspace

#: Gram matrices up to this size are always squared, and are padded.
LARGEST_GRAM = 32
_TINY = 6  # up to this size, products are faster elementwise, with the batch as the inner axis
_LONG_RUN = 32  # Lanczos steps, which only few matrices take
_COLD = 0.25  # how much of a start from a neighbour is generic
_LIKELY_GAP = 0.1  # between the top two eigenvalues, as a share of the first


def padded(size: int) -> int:
    """The size to store a Gram matrix at: matrix kernels are faster at multiples of 4."""
    return -(-size // 4) * 4 if _TINY < size <= LARGEST_GRAM else size


def squaring_wins(rows: int, columns: int) -> bool:
    """Whether S·S' and its squares cost less than Lanczos steps on S."""
    return rows <= LARGEST_GRAM or rows * (columns + 4 * rows) <= 64 * columns


def _length(values: Tensor, axes: int | tuple[int, int] = -1, guard: bool = True) -> Tensor:
    """Euclidean lengths; with the `guard`, they can be divided by."""
    if values.stride(-1) == 1:
        length: Tensor = torch.linalg.vector_norm(values, dim=axes, keepdim=True)
    else:  # where `vector_norm` is slow
        length = (values * values).sum(axes, keepdim=True).sqrt_()
    return length.clamp_min_(torch.finfo(values.dtype).tiny ** 0.5) if guard else length


def _unit(vectors: Tensor) -> Tensor:
    """Scale (..., m) to unit length, in place."""
    return vectors.div_(_length(vectors))


def _square(matrices: Tensor, out: Tensor) -> Tensor:
    """Of symmetric (N, m, m)."""
    if matrices.is_contiguous():
        return torch.bmm(matrices, matrices.mT, out=out)
    return torch.sum(matrices.unsqueeze(3) * matrices.unsqueeze(1), 2, out=out)


def _power(matrices: Tensor, squarings: int, workspace: Workspace, is_few: bool) -> Tensor:
    """A^(2^squarings) of (N, m, m), scaled so that its squared eigenvalues add up to 1."""
    (count, size, _), dtype = matrices.shape, matrices.dtype
    if is_inner := size <= _TINY and not is_few:
        both = workspace.take("power", dtype, 2, size, size, count).permute(0, 3, 1, 2)
    else:
        both = workspace.take("power", dtype, 2, count, size, size)
    (current, spare), limits = both.unbind(), torch.finfo(dtype)
    if is_inner or not matrices.is_contiguous():
        matrices = current.copy_(matrices)
    torch.div(matrices, _length(matrices, (1, 2)), out=current)
    # The top eigenvalue is between 1/√m and 1, so it survives a run of squarings unscaled.
    run = 6 if dtype == torch.float64 else 4
    for done in range(1, squarings + 1):
        current, spare = _square(current, spare), current
        if done % run == 0 and done < squarings:
            # Flush the entries whose products would be denormal, which is slow.
            torch.hardshrink(current.div_(_length(current, (1, 2))), limits.eps**2, out=current)
    return current.div_(_length(current, (1, 2)))


def _largest_column(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The largest diagonal entry (N,), and its column (N, m), which is 0 outside its block."""
    (count, size, _), (value, top) = matrices.shape, matrices.diagonal(0, 1, 2).max(1)
    if matrices.is_contiguous():
        top += torch.arange(0, count * size, size, device=top.device)
        return value, matrices.view(-1, size).index_select(0, top)
    return value, matrices.permute(1, 2, 0).gather(0, top.expand(1, size, -1))[0].T


def _iterate(matrices: Tensor, steps: int, workspace: Workspace) -> tuple[Tensor, Tensor]:
    """Power steps on a `_power`: unit vectors (N, m), and bounds (N,) on their errors."""
    limits = torch.finfo(matrices.dtype)
    (diagonal, vector), step = _largest_column(matrices), row_mixer(matrices, workspace)
    for _ in range(steps):
        vector = step(vector)
    image = step(_unit(vector))
    value = _length(image)
    change = (
        _length(vector.sub_(image.div_(value)), 1, False).view(-1).add_(diagonal, alpha=limits.eps)
    )
    # The top eigenvalue is at least `value`, so no other is above √(1 − value²). A step shrinks
    # the error by their ratio, and the error that is left is the sum of all further changes.
    ratio = (value * value).sub_(1.0).abs_().rsqrt_().mul_(value).view(-1)
    # Without a gap the error is large, except for a matrix of zeros.
    return image, change.div_(ratio.sub_(1.0).clamp_min_(limits.eps**2))


def gram_vectors(
    grams: Tensor, accuracy: Accuracy, effort: int, workspace: Workspace
) -> tuple[Tensor, Tensor]:
    """Unit leading eigenvectors (N, m) of Gram matrices (N, m, m), and their errors (N,)."""
    size = grams.shape[-1]
    if size == 1:
        return grams.new_ones(len(grams), 1), grams.new_zeros(len(grams))
    if effort == accuracy.efforts[-1]:
        values, vectors = gram_eigh(grams)
        top, vector, limits = values[:, -1], vectors[..., -1], torch.finfo(grams.dtype)
        if not accuracy.is_rough:  # rounding must not count as selected
            vector = _unit(vector * same_block(grams, vector))
        return vector, limits.eps * top / (top - values[:, -2]).clamp_min(limits.tiny)
    squarings, steps = accuracy.squarings[effort], accuracy.power_steps
    if size <= _TINY:  # a squaring costs hardly more than a step
        squarings, steps = squarings + 3, steps // 4
    return _iterate(_power(grams, squarings, workspace, accuracy.is_few), steps, workspace)


def _lanczos(S: Tensor, steps: int, start: Tensor, workspace: Workspace) -> tuple[Tensor, Tensor]:
    """Leading left singular vectors (N, r) of (N, r, c), and their likely errors (N,)."""
    count, size, _ = S.shape
    tiny = torch.finfo(S.dtype).tiny
    basis = workspace.take("basis", S.dtype, steps + 1, count, size)
    vectors, forth, back = basis.unbind(), row_mixer(S, workspace), S.mT
    _unit(vectors[0].copy_(start))
    alphas: list[Tensor] = []
    betas: list[Tensor] = []
    for step, out in enumerate(basis[1:].unsqueeze(2).unbind()):
        vector, image = vectors[step : step + 2]
        torch.bmm(forth(vector).unsqueeze(1), back, out=out)
        if step:
            image.addcmul_(betas[-1], vectors[step - 1], value=-1)
        alphas.append((image * vector).sum(-1, keepdim=True))
        image.addcmul_(alphas[-1], vector, value=-1)
        betas.append(_length(image))
        image.div_(betas[-1])
    # The basis V is not kept orthogonal, but S·S'·V = V·T holds to rounding, where T has one more
    # row. That gives the image of the Ritz vector, and so its true residual, without S.
    alpha, beta = torch.cat(alphas + betas, 1).chunk(2, 1)
    T = S.new_zeros(count, steps, steps + 1)
    for offset, entries in ((-1, beta[:, :-1]), (0, alpha), (1, beta)):
        T.diagonal(offset, 1, 2).copy_(entries)
    small = T[..., :-1]
    if steps >= _LONG_RUN:  # copies of the top eigenvalue then form, too near it for squaring
        ritz = gram_eigh(small.nan_to_num())[1][:, None, :, -1]
    else:  # more squarings would half resolve a near tie, whose residual then hides its error
        ritz = _largest_column(_power(small, 6 + steps // 8, workspace, True))[1].unsqueeze(1)
    scaled = ritz / alpha.amax(1).clamp_min_(tiny).view(-1, 1, 1)
    mixtures = torch.cat([pad(ritz, (0, 1)), torch.bmm(scaled, T)], 1)
    vector, image = _unit(torch.bmm(mixtures, basis.transpose(0, 1))).unbind(1)
    error = torch.linalg.vector_norm(image - vector, dim=1).mul_(1 / _LIKELY_GAP)
    return image, error.mul_(alpha[:, 0].sign())  # zeros have no error


def left_vectors(
    S: Tensor, accuracy: Accuracy, effort: int, workspace: Workspace, guess: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Unit leading left singular vectors (N, r) of (N, r, c), and their errors (N,)."""
    _, rows, columns = S.shape
    if effort == accuracy.efforts[-1] or squaring_wins(min(rows, columns), max(rows, columns)):
        short = S if rows <= columns else S.mT
        vectors, errors = gram_vectors(torch.bmm(short, short.mT), accuracy, effort, workspace)
        if rows > columns:
            vectors = _unit(row_mixer(short, workspace)(vectors))
        return vectors, errors
    # S is often block diagonal, so the start must have a generic part in every row.
    start = torch.arange(1, rows + 1, dtype=S.dtype, device=S.device).square_().sin_().add_(2)
    if guess is not None:
        share = accuracy.tolerance**0.25 if effort else _COLD
        start = torch.add(guess.nan_to_num(), start, alpha=share / rows**0.5)
    vectors, errors = _lanczos(S, accuracy.lanczos_steps[effort], start, workspace)
    if accuracy.is_rough:
        return vectors, errors
    # What is left of the other diagonal blocks must not count as selected. And a residual of
    # mere rounding cannot be improved on.
    errors.masked_fill_(errors <= 64 * torch.finfo(S.dtype).eps / _LIKELY_GAP, 0)
    return torch.hardshrink(vectors, accuracy.tolerance / 10), errors


def settle(
    solve: Callable[[Tensor, Accuracy, int, Workspace], tuple[Tensor, Tensor]],
    matrices: Tensor,
    accuracy: Accuracy,
    workspace: Workspace,
    effort: int = 0,
) -> tuple[Tensor, Tensor]:
    """`gram_vectors` or `left_vectors`, with as much effort as each matrix needs."""
    vectors, errors = solve(matrices, accuracy, effort, workspace)
    if effort == accuracy.efforts[-1] or vectors.shape[1] == 1:
        return vectors, errors
    (hard,) = (~(errors <= accuracy.tolerance)).nonzero(as_tuple=True)
    if len(hard):
        vectors[hard], errors[hard] = settle(solve, matrices[hard], accuracy, workspace, effort + 1)
    return vectors, errors


def right_vectors(S: Tensor, workspace: Workspace) -> Tensor:
    """Leading right singular vectors (N, c) of (N, r, c), to rounding and of any length."""
    left, _ = settle(left_vectors, S, exact(S.dtype), workspace)
    return row_mixer(S, workspace)(left)

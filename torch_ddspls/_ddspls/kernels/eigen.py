"""Leading eigenvectors of thousands of matrices at once, without gradients.

Batched `eigh` would be the whole cost of a sweep. These iterations find the one vector that is
needed, and its error. The caller gathers those whose error is above the tolerance, and tries them
again in the next `attempt`; the last is `eigh`. So a sweep seldom waits for the device. Small
matrices are solved by squaring their Gram matrix (`powers`), and large ones by `lanczos` steps.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._numerics.leading import gram_eigh, same_block
from . import lanczos, powers
from .accuracy import Accuracy, exact
from .powers import Solution
from .products import left_multiplier
from .workspace import Workspace

#: Gram matrices up to this size are always squared, and are padded.
LARGEST_GRAM = 32


def padded(size: int) -> int:
    """The size to store a Gram matrix at: matrix kernels are faster at multiples of 4."""
    return -(-size // 4) * 4 if powers.TINY < size <= LARGEST_GRAM else size


def uses_gram(S: Tensor, accuracy: Accuracy, attempt: int) -> bool:
    """Whether (N, r, c) is solved by S·S', with a bound on the error, or else by Lanczos steps."""
    short, long = sorted(S.shape[1:])
    is_cheaper = short <= LARGEST_GRAM or short * (long + 4 * short) <= 64 * long
    return is_cheaper or attempt >= len(accuracy.lanczos_steps)


def gram_vectors(grams: Tensor, accuracy: Accuracy, attempt: int, workspace: Workspace) -> Solution:
    """Unit leading eigenvectors (N, m) of Gram matrices (N, m, m), and their errors (N,)."""
    size, limits = grams.shape[-1], torch.finfo(grams.dtype)
    if size == 1:
        return grams.new_ones(len(grams), 1), grams.new_zeros(len(grams))
    if attempt == accuracy.attempts[-1]:
        values, vectors = gram_eigh(grams)
        top, vector = values[:, -1], vectors[..., -1]
        if not accuracy.is_rough:  # rounding must not count as selected
            vector = powers.normalize_(vector * same_block(grams, vector))
        return vector, limits.eps * top / (top - values[:, -2]).clamp_min(limits.tiny)
    if size > LARGEST_GRAM and attempt >= len(accuracy.lanczos_steps):
        return lanczos.with_certified_error(grams, accuracy.tolerance / 2, workspace)
    squarings, steps = accuracy.squarings[attempt], accuracy.power_steps
    is_few = accuracy.is_few or attempt > 0
    if size > powers.TINY and not is_few:
        power = powers.power(grams, squarings, workspace, False)
        return powers.power_iteration(power, steps, workspace)
    squarings += (2 * steps).bit_length()  # here one costs hardly more than a step
    vectors, errors = powers.from_high_power(powers.power(grams, squarings, workspace, is_few))
    if accuracy.is_rough and attempt:  # an eigengap that needs so many squarings magnifies rounding
        errors += limits.eps * 2**squarings / 8
    return vectors, errors


def left_vectors(
    S: Tensor, accuracy: Accuracy, attempt: int, workspace: Workspace, start: Tensor | None = None
) -> Solution:
    """Unit leading left singular vectors (N, r) of (N, r, c), and their errors (N,)."""
    _, rows, columns = S.shape
    if uses_gram(S, accuracy, attempt):
        short = S if rows <= columns else S.mT
        vectors, errors = gram_vectors(torch.bmm(short, short.mT), accuracy, attempt, workspace)
        if rows > columns:
            vectors = powers.normalize_(left_multiplier(short, workspace)(vectors))
        return vectors, errors
    if start is None:
        start = workspace.start_vector(rows, S.dtype).expand(S.shape[:2])
    steps = accuracy.lanczos_steps[attempt]
    if accuracy.is_rough:
        return lanczos.with_estimated_eigengap(S, start, steps, workspace)
    vectors, errors = lanczos.with_assumed_eigengap(S, start, steps, workspace)
    # What is left of the other diagonal blocks must not count as selected.
    return torch.hardshrink(vectors, accuracy.tolerance / 10), errors


def solve(
    method: Callable[[Tensor, Accuracy, int, Workspace], Solution],
    matrices: Tensor,
    accuracy: Accuracy,
    workspace: Workspace,
    attempt: int = 0,
) -> Solution:
    """Run `gram_vectors` or `left_vectors`, with as many attempts as each matrix needs."""
    vectors, errors = method(matrices, accuracy, attempt, workspace)
    if attempt == accuracy.attempts[-1] or vectors.shape[1] == 1:
        return vectors, errors
    (retry,) = (~(errors <= accuracy.tolerance)).nonzero(as_tuple=True)
    if len(retry):
        vectors[retry], errors[retry] = solve(
            method, matrices[retry], accuracy, workspace, attempt + 1
        )
    return vectors, errors


def right_vectors(S: Tensor, workspace: Workspace) -> Tensor:
    """Leading right singular vectors (N, c) of (N, r, c), to rounding and of any length."""
    left, _ = solve(left_vectors, S, exact(S.dtype), workspace)
    return left_multiplier(S, workspace)(left)

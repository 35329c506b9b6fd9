"""The leading singular pair of a matrix, with exact zeros and finite derivatives."""

import torch
from torch import Tensor

from .._runtime.devices import is_mps
from .moments import is_inference, safe_divide

#: Batched `eigh` is reported to fail on CUDA near twice this many matrices.
MAX_EIGH_BATCH = 16_000


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eigh` of (..., m, m), in batches and on a device that can do it."""
    if is_mps(matrices.device):
        values, vectors = eigh(matrices.cpu())
        return values.to(matrices.device), vectors.to(matrices.device)
    if matrices.shape[:-2].numel() <= MAX_EIGH_BATCH:
        values, vectors = torch.linalg.eigh(matrices)
        return values, vectors
    parts = [torch.linalg.eigh(part) for part in matrices.flatten(0, -3).split(MAX_EIGH_BATCH)]
    values, vectors = (torch.cat(pieces) for pieces in zip(*parts, strict=True))
    return values.view(matrices.shape[:-1]), vectors.view(matrices.shape)


def gram_eigh(grams: Tensor) -> tuple[Tensor, Tensor]:
    """`eigh` of positive semi-definite (..., m, m) that may be mostly zero.

    In float32, LAPACK can fail to converge on many eigenvalues near 0. A shift moves them away.
    """
    diagonal = grams.diagonal(0, -2, -1)
    shift = diagonal.amax(-1, keepdim=True)
    values, vectors = eigh(grams + shift.expand_as(diagonal).diag_embed())
    return values - shift, vectors


def max_abs(values: Tensor, axis: int) -> Tensor:
    """The largest magnitude along an axis, without a copy."""
    return torch.maximum(values.amax(axis), values.amin(axis).neg_())


def normalize(vectors: Tensor) -> Tensor:
    """Scale (..., m) to unit length. A zero vector stays zero."""
    length = (vectors * vectors).sum(-1, keepdim=True)
    return vectors * torch.threshold(length, 0, torch.inf).rsqrt()


def largest_entry_sign(vectors: Tensor) -> Tensor:
    """The sign (..., 1) that makes the largest entry of (..., m) positive.

    Of entries that are equal but for rounding the first counts, so that signs are stable.
    """
    values = vectors.detach()
    size = values.abs()
    nearly = size.amax(-1, keepdim=True) * (1 - 64 * torch.finfo(size.dtype).eps)
    first = values.gather(-1, torch.minimum(size, nearly).argmax(-1, keepdim=True))
    return torch.copysign(torch.ones_like(first), first + 0.0)  # which turns −0 into 0


def same_block(gram: Tensor, vector: Tensor) -> Tensor:
    """1 for the entries that `gram` connects to the largest entry of `vector`, else 0.

    Thresholding often leaves a block-diagonal matrix. The leading vector then lives in one
    block, and whatever `eigh` puts elsewhere is rounding noise.
    """
    size = gram.shape[-1]
    if is_inference() and gram.is_cpu and gram.all():
        return torch.ones_like(vector)
    linked = gram.sign().abs().float()
    for step in range(max(size - 2, 0).bit_length()):  # each squaring doubles the path length
        linked = linked @ linked
        linked = linked.sign() if step % 2 else linked  # before the number of paths overflows
    top = vector.abs().argmax(-1)[..., None, None].expand(*vector.shape[:-1], 1, size)
    return linked.gather(-2, top).squeeze(-2).sign().to(gram.dtype)


def _leading_eigenvector(gram: Tensor) -> Tensor:
    """The unit leading eigenvector (..., m) of a positive semi-definite (..., m, m)."""
    values, vectors = gram_eigh(gram.detach().nan_to_num())  # NaN passes on, but `eigh` would raise
    support = same_block(gram.detach(), vectors[..., -1])
    vector = normalize(vectors[..., -1] * support)
    if is_inference():
        return vector
    # Autograd through eigh divides by every eigenvalue gap, and thresholding makes most of
    # them 0. Newton steps from the solution leave its value alone, need only the eigengaps
    # to the top, and each makes one more order of derivative exact. Tied directions get none.
    eigengaps = values[..., -1:] - values
    tie = torch.finfo(gram.dtype).eps ** 0.75 * values[..., -1:]
    resolvent = (
        vectors * safe_divide(1.0, eigengaps * (eigengaps > tie))[..., None, :]
    ) @ vectors.mT
    for _ in range(2):
        image = (gram * vector[..., None, :]).sum(-1)
        residual = image - (image * vector).sum(-1, keepdim=True) * vector
        step = (resolvent * residual[..., None, :]).sum(-1)
        vector = normalize(vector + step * support)
    return vector


def leading_pair(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Unit leading singular vectors (..., q) and (..., p) of (..., q, p); zeros if it is zero.

    The largest entry of the right vector is positive. Twice differentiable.
    """
    wide = matrix.shape[-2] <= matrix.shape[-1]
    short = matrix if wide else matrix.mT
    # The vectors do not depend on the scale, and the Gram matrix must not underflow.
    largest = short.detach().abs().amax((-2, -1), keepdim=True)
    short = safe_divide(short, largest)
    if short.shape[-2] == 1:
        first, second = largest.squeeze(-1).sign(), normalize(short.squeeze(-2))
    else:
        first = _leading_eigenvector(short @ short.mT)
        second = normalize((first.unsqueeze(-2) @ short).squeeze(-2))
    left, right = (first, second) if wide else (second, first)
    sign = largest_entry_sign(right)
    return left * sign, right * sign

"""Two products that are faster on a CPU as an `embedding_bag`, a weighted sum of a table's rows."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from .workspace import Workspace

_FEWEST_COPIED = 400  # entries, below which a matrix is not worth copying for BLAS
#: Each width of an embedding gets its own machine code, which is never freed.
_WIDEST_EMBEDDING = 512


def _embedding_bag(offsets: Tensor, indices: Tensor, values: Tensor, dense: Tensor) -> Tensor:
    return torch.embedding_bag(dense, indices, offsets, False, 0, False, values, True)[0]


def sparse_product(offsets: Tensor, indices: Tensor, values: Tensor, dense: Tensor) -> Tensor:
    """A matrix in compressed-row form times a dense one, on the CPU."""
    if dense.dtype == torch.float32:  # only this precision has a fast `embedding_bag`
        return _embedding_bag(offsets, indices, values, dense)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant checks)")
        shape = (len(offsets) - 1, len(dense))
        sparse = torch.sparse_csr_tensor(
            offsets, indices, values, shape, device=dense.device, check_invariants=False
        )
    out = dense.new_empty(shape[0], dense.shape[1])
    return torch.addmm(out, sparse, dense, beta=0, out=out)


def left_multiplier(matrices: Tensor, workspace: Workspace) -> Callable[[Tensor], Tensor]:
    """A function from vectors (N, r) to their products (N, c) with `matrices` (N, r, c)."""
    count, rows, columns = matrices.shape
    is_plain = matrices.is_cpu and matrices.dtype == torch.float32 and matrices.is_contiguous()
    if is_plain and columns <= _WIDEST_EMBEDDING and count * rows < 2**30:  # twice as fast as BLAS
        numbers, table = workspace.arange(count * rows + 1), matrices.view(-1, columns)
        indices, offsets = numbers[:-1], numbers[::rows].contiguous()
        return lambda vectors: _embedding_bag(offsets, indices, vectors.reshape(-1), table)
    if rows * columns < _FEWEST_COPIED and not matrices.is_contiguous():
        return lambda vectors: (vectors.unsqueeze(2) * matrices).sum(1)
    return lambda vectors: torch.bmm(vectors.contiguous().unsqueeze(1), matrices).squeeze(1)

"""A factor model of X alone, whose conditional means fill missing cells.

A row is `mean + scale * (loadings @ z + noise)`, with k independent standard normal factors z
and a noise variance for each column. Nothing here is larger than p × k or rows × k × k.
"""

from dataclasses import dataclass, fields

import torch
from torch import Tensor

from .._runtime.modes import full_precision, values_are_readable

BLOCK_ELEMENTS = 2**19  # of the k × k matrices that are made at once


def masked_grams(mask: Tensor, vectors: Tensor) -> Tensor:
    """Σ_j mask[..., j]·v_j·v_j' for a mask (..., p) and vectors (p, k): (..., k, k)."""
    k = vectors.shape[1]
    step, total = max(1, BLOCK_ELEMENTS // k**2), mask.new_zeros(())
    for part, block in zip(mask.split(step, -1), vectors.split(step), strict=True):
        total = total + part @ (block[:, :, None] * block[:, None, :]).flatten(1)
    return total.reshape(*mask.shape[:-1], k, k)


def _rounding(gram: Tensor) -> float:
    """The share of its diagonal that keeps rounding from making a Gram matrix indefinite."""
    return 4 * int(gram.shape[-1]) * torch.finfo(gram.dtype).eps


def cholesky(gram: Tensor, prior: Tensor | float) -> Tensor:
    """The Cholesky factor of `gram` (..., k, k) plus the diagonal `prior` (..., k)."""
    diagonal = prior + _rounding(gram) * gram.diagonal(0, -2, -1)
    factor: Tensor = torch.linalg.cholesky_ex(gram + diagonal.diag_embed())[0]
    return factor


def solve(factor: Tensor, right: Tensor) -> Tensor:
    """Solve for vectors (..., k), given the `cholesky` factor (..., k, k) of each one's matrix."""
    half = torch.linalg.solve_triangular(factor, right[..., None], upper=False)
    solution: Tensor = torch.linalg.solve_triangular(factor.mT, half, upper=True)
    return solution[..., 0]


def _gauss_jordan(gram: Tensor, right: Tensor) -> Tensor:
    """(I + gram)⁻¹ right by Gauss and Jordan, for ONNX, which has no solver."""
    k = gram.shape[-1]
    identity = torch.eye(k, dtype=gram.dtype, device=gram.device)
    system = torch.cat([gram + identity * (1 + _rounding(gram) * gram), right[..., None]], -1)
    for j in range(k):
        row = system[..., j : j + 1, :] / system[..., j : j + 1, j : j + 1]
        unit = identity[:, j : j + 1]
        system = (system - system[..., j : j + 1] * row) * (1 - unit) + unit * row
    return system[..., k]


@dataclass(frozen=True)
class LowRank:
    """A fitted factor model of X. The first axis of every field is the column of X."""

    mean: Tensor  # (p,)
    scale: Tensor  # (p,), 0 for a constant column
    loadings: Tensor  # (p, k)
    noise: Tensor  # (p,), a variance
    low: Tensor  # (p,), the bounds of a standardized value, on its way in and out
    high: Tensor  # (p,)

    def select(self, columns: Tensor) -> "LowRank":
        """The model of these columns alone."""
        return LowRank(*(getattr(self, field.name)[columns] for field in fields(self)))

    def _filled(self, rows: Tensor) -> Tensor:
        absent, W = rows.isnan(), self.loadings.to(rows.dtype)
        if W.shape[1] == 0:
            return torch.where(absent, self.mean, rows)
        inv_std = (self.scale > 0) / torch.where(self.scale > 0, self.scale, 1.0)
        values = (torch.where(absent, self.mean, rows) - self.mean) * inv_std
        precision = self.noise.to(rows.dtype).rsqrt()
        whitened = W * precision[:, None]
        # E[z | observed] = (I + W'Ψ⁻¹W)⁻¹ W'Ψ⁻¹x, with both sums over the observed columns.
        gram = masked_grams((~absent).to(rows.dtype), whitened)
        right = (values.clamp(self.low, self.high) * precision) @ whitened
        is_onnx = torch.onnx.is_in_onnx_export()
        scores = _gauss_jordan(gram, right) if is_onnx else solve(cholesky(gram, 1.0), right)
        expected = (scores @ W.T).clamp(self.low, self.high)
        return torch.where(absent, self.mean + self.scale * expected, rows)

    def fill(self, rows: Tensor) -> Tensor:
        """Rows (..., p) with each NaN replaced by its mean given the rest of its row."""
        with full_precision(rows.device):
            if not values_are_readable(rows):
                return self._filled(rows)
            table = rows.reshape(-1, rows.shape[-1])
            (incomplete,) = table.detach().isnan().any(1).nonzero().T
            if not len(incomplete):
                return rows
            step = max(256, BLOCK_ELEMENTS // max(table.shape[1], self.loadings.shape[1] ** 2))
            result = table.clone()
            for part in incomplete.split(step):
                result[part] = self._filled(table[part])
            return result.view(rows.shape)

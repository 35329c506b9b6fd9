"""The components of a batch of linear models: weight vectors with uncorrelated scores."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import vector_norm
from torch.nn.functional import pad

from ..._numerics.leading import gram_eigh, largest_entry_sign
from ..._numerics.moments import safe_divide
from .scores import ScoreSpace, take


def principal_axes(gram: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues (..., r) of `gram`, descending, and its eigenvectors as rows.

    An eigenvalue that is too small beside the largest to be told from rounding is 0, with its row.
    """
    values, vectors = gram_eigh(gram)
    values, axes = values.flip(-1), vectors.mT.flip(-2)
    is_real = values > torch.finfo(gram.dtype).eps ** (2 / 3) * values[..., :1].abs()
    return values * is_real, axes * is_real[..., None]


def krylov_basis(space: ScoreSpace, start: Tensor, depth: int) -> tuple[Tensor, Tensor]:
    """Orthonormal weights (b, 1, depth·r, p) that span `start`, Σ·`start`, …; and their scores.

    Σ is cov(X, X). From the r rows of cov(Y, X), this is the span of the PLS weights. A weight
    vector that would add nothing to the span is 0.
    """
    (b, _, r, p), limits = start.shape, torch.finfo(start.dtype)
    basis, block = start.new_empty(b, depth * r, p), start[:, 0]
    scores: list[Tensor] = []
    tiny, rounding = start.new_full((), limits.tiny**0.5), (16 + 4 * r) * limits.eps
    identity, zero = torch.eye(r, dtype=start.dtype, device=start.device), start.new_zeros(())

    def orthonormal(block: Tensor, earlier: Tensor, noise: Tensor | float) -> Tensor:
        """A row becomes 0 if it adds less than the `noise` to the span of those before it."""
        if earlier.shape[1]:
            block = block.baddbmm_(block @ earlier.mT, earlier, alpha=-1)
        gram = block @ block.mT
        gram.diagonal(0, 1, 2).add_(noise)
        factor = torch.linalg.cholesky_ex(gram)[0]
        block = torch.bmm(torch.linalg.solve_triangular(factor, identity, upper=False), block)
        return block.where(vector_norm(block, dim=2, keepdim=True) > 0.7, zero)

    for k in range(0, depth * r, r):
        if k:
            block = space.with_x(scores[-1])[:, 0]
        noise = torch.addcmul(tiny, length := vector_norm(block, dim=2), length, value=rounding)
        for each in (noise, rounding):  # the second pass removes the rounding of the first
            block = orthonormal(block, basis[:, :k], each)
        basis[:, k : k + r] = block
        scores.append(space.combine(block[:, None]))
    return basis[:, None], torch.cat(scores, 2)


@dataclass(frozen=True)
class Components:
    """R components of each resample. A component that the data do not give is 0."""

    weights: Tensor  # (b, 1, R, p), of length 1
    scores: Tensor  # (b, 1, R, d), uncorrelated in the bag
    y_loadings: Tensor  # (b, 1, R, q)

    @staticmethod
    def normalized(weights: Tensor, scores: Tensor, y_loadings: Tensor) -> "Components":
        """From weights of any length and sign."""
        length, sign = weights.norm(dim=3, keepdim=True), largest_entry_sign(weights)
        scale = safe_divide(sign, length)
        return Components(weights * scale, scores * scale, y_loadings * (sign * length))

    @staticmethod
    def of(space: ScoreSpace, coef: Tensor, basis: Tensor) -> "Components":
        """Those of `coef` (b, 1, r, p), which predicts the combinations `basis` (..., r, q) of Y.

        They are the principal components of the predictions, by the variance of Y they explain.
        """
        fitted = space.combine(coef)
        values, axes = principal_axes(space.products(fitted, fitted))
        explained = space.gains(axes @ (basis @ space.y), axes @ fitted, held_out=False)
        order = explained.masked_fill(values == 0, -torch.inf).argsort(2, descending=True)
        axes = take(axes, order[..., None], 2)
        return Components.normalized(axes @ coef, axes @ fitted, axes @ basis)

    @staticmethod
    def none(space: ScoreSpace) -> "Components":
        """No component at all."""
        parts = space.variances[:, None], space.y, space.y.mT
        return Components(*(part[:, :, :0] for part in parts))

    def variances(self, space: ScoreSpace) -> Tensor:
        """Of each component's predictions, summed over the responses: (b, 1, R)."""
        return space.paired(self.scores, self.scores) * self.y_loadings.square().sum(3)

    def errors(self, space: ScoreSpace) -> Tensor:
        """The squared errors (b, 2, R + 1), in the bag and out of it, after 0 to R components."""
        C, T, errors = self.y_loadings, self.scores, []
        for held_out in (False, True):
            gram = space.products(T, T, held_out) * (C @ C.mT)
            gains = 2 * space.paired(C @ space.y, T, held_out)
            gains += gram.diagonal(0, 2, 3) - 2 * gram.tril().sum(3)
            total = space.paired(space.y, space.y, held_out).sum(2, keepdim=True)
            errors.append(total - pad(gains, (1, 0)).cumsum(2))
        return torch.cat(errors, 1)

    def first(self, count: int) -> "Components":
        """The first components."""
        return Components(*(part[:, :, :count] for part in vars(self).values()))

    def extended(self, space: ScoreSpace, count: int) -> "Components":
        """Up to `count`, with further components whose loadings are 0.

        They have the most variance among many PLS directions. The next PLS directions themselves
        would fit the noise of Y, and mislead a model that is trained on them.
        """
        R = self.weights.shape[2]
        if count <= R:
            return self
        found = krylov_basis(space, self.weights, 2 + 3 * count // R)
        weights, scores = (part[:, :, R:] for part in found)
        variances = space.paired(self.scores, self.scores)
        for _ in range(2):
            overlap = safe_divide(space.products(scores, self.scores), variances[:, :, None])
            weights, scores = weights - overlap @ self.weights, scores - overlap @ self.scores
        values, axes = principal_axes(space.products(scores, scores))
        axes *= (values > torch.finfo(values.dtype).eps * variances[..., :1])[..., None]
        axes = axes[:, :, : count - R]
        return Components.normalized(
            torch.cat([self.weights, axes @ weights], 2),
            torch.cat([self.scores, axes @ scores], 2),
            pad(self.y_loadings, (0, 0, 0, count - R)),
        )

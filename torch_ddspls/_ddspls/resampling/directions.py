"""Weight vectors with uncorrelated scores, for a batch of resamples: components of a linear model."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._numerics.leading import gram_eigh, largest_entry_sign
from ..._numerics.moments import safe_divide, safe_rsqrt
from .scores import ScoreSpace


def principal_axes(gram: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues (..., r) of `gram`, descending, and its eigenvectors as rows.

    An eigenvalue that is too small beside the largest to be told from rounding is 0, with its row.
    """
    values, vectors = gram_eigh(gram)
    values, axes = values.flip(-1), vectors.mT.flip(-2)
    is_real = values > torch.finfo(gram.dtype).eps ** (2 / 3) * values[..., :1].abs()
    return values * is_real, axes * is_real[..., None]


def krylov_basis(space: ScoreSpace, mask: Tensor, start: Tensor, count: int) -> Tensor:
    """Orthonormal weights (b, 1, count, p) that span `start`, Σ·`start`, Σ²·`start` and so on.

    Σ is cov(X, X) on the columns of `mask` (b, 1, 1, p). Weights are 0 once those are exhausted.
    From cov(Y, X), this is the span of the PLS weights.
    """
    basis, block = start[:, :, :0], start
    while True:
        noise = block.square().sum((2, 3))[..., None] * (100 * torch.finfo(block.dtype).eps) ** 2
        for _ in range(2):  # the second pass removes the rounding of the first
            block = block - (block @ basis.mT) @ basis
        values, axes = principal_axes(block @ block.mT)
        block = (axes * safe_rsqrt(values, values > noise)[..., None]) @ block
        basis = torch.cat([basis, block], 2)
        if basis.shape[2] >= count:
            return basis[:, :, :count]
        block = space.with_x(space.combine(block)).mul_(mask)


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
        axes = axes.take_along_dim(order[..., None], 2)
        return Components.normalized(axes @ coef, axes @ fitted, axes @ basis)

    @staticmethod
    def none(space: ScoreSpace) -> "Components":
        """No component at all."""
        return Components(
            space.variances[:, :0, None].transpose(1, 2), space.y[:, :, :0], space.y.mT[:, :, :0]
        )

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

    def extended(self, space: ScoreSpace, mask: Tensor, count: int) -> "Components":
        """With further PLS directions on the columns of `mask`, up to `count`, that predict nothing."""
        R = self.weights.shape[2]
        if count <= R:
            return self
        weights = krylov_basis(space, mask, self.weights, count)[:, :, R:]
        scores, variances = space.combine(weights), space.paired(self.scores, self.scores)
        for _ in range(2):
            overlap = safe_divide(space.products(scores, self.scores), variances[:, :, None])
            weights, scores = weights - overlap @ self.weights, scores - overlap @ self.scores
        values, axes = principal_axes(space.products(scores, scores))
        axes *= (values > torch.finfo(values.dtype).eps * variances[..., :1])[..., None]
        return Components.normalized(
            torch.cat([self.weights, axes @ weights], 2),
            torch.cat([self.scores, axes @ scores], 2),
            pad(self.y_loadings, (0, 0, 0, count - R)),
        )

"""The span of the PLS weights of each resample, and ridge regression inside it.

Components at λ = 0 are nested, and so are the leading blocks of a Cholesky factor. So one factor
for each penalty gives the errors after every number of components.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._numerics.leading import eigh
from ..._numerics.moments import safe_divide, safe_rsqrt
from ..q2 import explained_share
from .covariance import CovarianceOperator, SplitMoments

#: From so many responses on, it pays to rotate them to the principal axes of MM'.
ROTATE_RESPONSES_FROM = 13
#: A leading vector comes from so many squarings of a Gram matrix, and then `_STEPS` power steps.
_SQUARINGS, _SQUARINGS_IF_ROTATED, _STEPS = 7, 3, 3


def _leading(gram: Tensor, squarings: int) -> Tensor:
    """Unit leading eigenvectors (b, 1, q), at a fixed cost and without waiting for the device.

    Eigenvalues that are close give a mixture of their vectors. The next components then take the
    rest, so the span hardly changes.
    """
    tiny = torch.finfo(gram.dtype).tiny
    for done in range(squarings + 1):
        if done:
            gram = torch.bmm(gram, gram)
        # The largest entry starts at 1, so only overflow threatens: in float32, soon.
        if not done or gram.dtype != torch.float64 or done == _SQUARINGS:
            gram /= gram.abs().amax((1, 2), keepdim=True).clamp_min_(tiny)
    top = gram.diagonal(0, 1, 2).max(1, keepdim=True).indices
    vector = gram.gather(1, top[..., None].expand(-1, 1, gram.shape[2]))
    for _ in range(_STEPS):
        vector = torch.bmm(vector, gram)
    return vector.div_(torch.bmm(vector, vector.mT).sqrt_().clamp_min_(tiny))


def _weights(operator: CovarianceOperator, y_ratio: Tensor, depth: int) -> Tensor:
    """The weight vectors (b, depth, ·) of PLS, of any length; 0 once the data are exhausted."""
    b, q, d = operator.cross.shape
    M = operator.cross * y_ratio[..., None]
    if q > d:  # only M'M matters
        M = torch.linalg.qr(M, mode="r").R
    M, squarings = operator.lift(M).contiguous(), _SQUARINGS
    if q >= ROTATE_RESPONSES_FROM:  # on its principal axes, MM' stays nearly diagonal
        M, squarings = eigh(M[..., :d] @ M[..., -d:].mT)[1].mT @ M, _SQUARINGS_IF_ROTATED
    plain, image = M[..., :d], M[..., -d:].mT
    eps = torch.finfo(M.dtype).eps
    # Coordinates that carry an image give squared lengths only to eps, and others to eps².
    resolution = 16 * eps if M.shape[2] > d else (16 * eps) ** 2
    floor = (plain * image.mT).sum((1, 2), keepdim=True).mul_(resolution).add_((16 * eps) ** 2)
    # The loadings are those of uncorrelated scores of variance 1.
    weights: Tensor = M.new_empty(b, depth, M.shape[2])
    loadings = torch.empty_like(weights)
    largest = torch.zeros_like(floor)
    for r in range(depth):
        u = M if M.shape[1] == 1 else torch.bmm(_leading(torch.bmm(plain, image), squarings), M)
        u_image = u[..., -d:].mT
        loading = operator.apply(u)
        if r:
            earlier = loadings[:, :r]
            loading.baddbmm_(torch.bmm(earlier[..., :d], u_image).mT, earlier, alpha=-1)
        length, variance = torch.bmm(u[..., :d], u_image), torch.bmm(loading[..., :d], u_image)
        if not r:
            largest = safe_divide(variance * (4 * eps), length)
        built = (length > floor) & (variance > largest * length)
        scale = torch.where(built, variance.rsqrt(), 0.0)
        loadings[:, r : r + 1] = loading.mul_(scale)
        weights[:, r : r + 1] = u = u * scale
        M.baddbmm_(torch.bmm(plain, u[..., -d:].mT), loading, alpha=-1)
    return weights


def _gains(inverse: Tensor, cross: Tensor, split: SplitMoments) -> Tensor:
    """What each component takes from the squared error of each response, (b, A, R, q).

    `inverse` (b, A, R, R) is L⁻¹, where LL' is the penalized Gram matrix. The coefficients of the
    scores T·L⁻ᵀ are z = L⁻¹·cross, whatever the number of components.
    """
    b, A, R, _ = inverse.shape
    q = cross.shape[2]
    products = inverse.reshape(b, A * R, R) @ torch.cat([cross, split.cross, split.gram], 2)
    z, with_y, half = products.view(b, A, R, -1).tensor_split([q, 2 * q], 3)
    gram = (half @ inverse.mT).tril_()
    gram.diagonal(0, 2, 3).div_(2)
    return (with_y - gram @ z).mul_(z).mul_(2)


@dataclass(frozen=True)
class PLSSubspace:
    """The first R dense PLS components of b resamples, and their moments in and out of the bag."""

    operator: CovarianceOperator
    basis: Tensor  # (b, R, d), the coordinates of the unit weight vectors
    metric: Tensor  # (b, R, R), their inner products: the identity, but for rounding
    built: Tensor  # (b, R)
    inside: SplitMoments
    outside: SplitMoments

    @staticmethod
    def of(operator: CovarianceOperator, y_ratio: Tensor, depth: int) -> "PLSSubspace":
        d = operator.cross.shape[2]
        weights = _weights(operator, y_ratio, depth)
        metric = weights[..., :d] @ weights[..., -d:].mT
        built = metric.diagonal(0, 1, 2) > 0
        scale = safe_rsqrt(metric.diagonal(0, 1, 2), built)[..., None]
        basis = weights[..., :d] * scale
        del weights
        splits = operator.split_moments(basis)
        return PLSSubspace(operator, basis, metric * scale * scale.mT, built, *splits)

    def first(self, R: int) -> "PLSSubspace":
        """The first R components."""
        own = self.basis[:, :R], self.metric[:, :R, :R], self.built[:, :R]
        return PLSSubspace(self.operator, *own, self.inside.first(R), self.outside.first(R))

    def _inverses(self, ridges: Tensor) -> Tensor:
        """L⁻¹ (b, A, R, R) for penalties (A,). Rows from a failed pivot on are 0."""
        R = self.built.shape[1]
        eye = torch.eye(R, dtype=ridges.dtype, device=ridges.device)
        gram = self.inside.gram + eye * ~self.built[:, None]
        penalized = torch.addcmul(gram[:, None], ridges[:, None, None], self.metric[:, None])
        factor, failed = torch.linalg.cholesky_ex(penalized)
        order = torch.arange(1, R + 1, device=ridges.device)[:, None]
        is_valid = order < torch.where(failed > 0, failed, R + 1)[..., None, None]
        factor = torch.where(is_valid, factor, eye)
        inverse: Tensor = torch.linalg.solve_triangular(factor, eye, upper=False)
        return inverse.mul_(is_valid).contiguous()

    def _held_out_gains(self, ridges: Tensor) -> Tensor:
        """The fall (b, A, R) of the out-of-bag error of all responses, after each component."""
        cross, split = self.inside.cross, self.outside
        if cross.shape[2] > cross.shape[1]:  # the predictions lie in R combinations of responses
            rotation = torch.linalg.qr(cross.mT).Q
            cross, split = cross @ rotation, replace(split, cross=split.cross @ rotation)
        return _gains(self._inverses(ridges), cross, split).sum(3).cumsum(2)

    def q2(self, ridges: Tensor) -> Tensor:
        """The out-of-bag Q² (b, A, R) at each penalty (A,), after each component."""
        total = self.outside.total.sum(1)[:, None, None]
        return explained_share(self._held_out_gains(ridges), total)

    def gains(self, ridge: float, *splits: SplitMoments) -> Tensor:
        """The fall of each response's squared error (b, splits, R, q) after each component."""
        inverse, cross = self._inverses(self.basis.new_full((1,), ridge)), self.inside.cross
        return torch.cat([_gains(inverse, cross, split) for split in splits], 1).cumsum(2)

    def slopes(self, ridge: float) -> Tensor:
        """The coefficients (b, q, R) of the basis."""
        inverse = self._inverses(self.basis.new_full((1,), ridge))[:, 0]
        return (inverse @ self.inside.cross).mT @ inverse

    def importance(self, ridge: float, response_weights: Tensor) -> Tensor:
        """Each column's squared coefficients (b, k), summed over responses of weights (q,)."""
        slopes = self.slopes(ridge) * response_weights[:, None]
        if slopes.shape[1] <= slopes.shape[2]:
            return self.operator.expand(slopes @ self.basis).square_().sum(1)
        weights = self.operator.expand(self.basis)
        return ((slopes.mT @ slopes) @ weights).mul_(weights).sum(1)

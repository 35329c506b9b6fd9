"""The span of the PLS weights of each resample, and ridge regression inside it.

Components at λ = 0 are nested, and so are the leading blocks of a Cholesky factor. So one factor
for each penalty gives the errors after every number of components.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._numerics.moments import safe_divide, safe_rsqrt
from .source import Form, Side

#: A leading vector comes from a Gram matrix to the power 2^_SQUARINGS · (_STEPS + 1).
_SQUARINGS, _STEPS = 7, 3


def _leading(gram: Tensor) -> Tensor:
    """Unit leading eigenvectors (b, 1, q), at a fixed cost and without waiting for the device.

    Eigenvalues within a few per cent of each other give a mixture of their vectors. The next
    component then takes the rest, so the span hardly changes.
    """
    limits = torch.finfo(gram.dtype)
    run = _SQUARINGS if gram.dtype == torch.float64 else 2  # squarings that cannot underflow
    for done in range(_SQUARINGS):
        if done % run == 0:
            gram = gram / torch.linalg.matrix_norm(gram, keepdim=True).clamp_min_(limits.tiny)
        gram = torch.bmm(gram, gram)
    size, top = gram.diagonal(0, 1, 2).max(1, keepdim=True)
    gram /= size.clamp_min_(limits.tiny)[..., None]
    vector = gram.gather(1, top[..., None].expand(-1, 1, gram.shape[2]))
    for _ in range(_STEPS):
        vector = torch.bmm(vector, gram)
    return torch.nn.functional.normalize(vector, dim=2, eps=limits.tiny)


def _weights(form: Form, y_ratio: Tensor, depth: int) -> Tensor:
    """The weight vectors (b, depth, ·) of PLS, of any length; 0 once the data are exhausted."""
    b, q, d = form.cross.shape
    M = form.cross * y_ratio[..., None]
    if q > d:  # only M'M matters
        M = torch.linalg.qr(M, mode="r").R
    M = form.lift(M).contiguous()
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
        u = M if M.shape[1] == 1 else torch.bmm(_leading(torch.bmm(plain, image)), M)
        u_image = u[..., -d:].mT
        loading = form.apply(u)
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


def _explained(inverse: Tensor, cross: Tensor, side: Side) -> Tensor:
    """What each component takes from the squared error of each response on a side, (b, A, R, q).

    `inverse` (b, A, R, R) is L⁻¹, where LL' is the penalized Gram matrix. The coefficients of the
    scores T·L⁻ᵀ are z = L⁻¹·cross, whatever the number of components.
    """
    b, A, R, _ = inverse.shape
    q = cross.shape[2]
    products = inverse.reshape(b, A * R, R) @ torch.cat([cross, side.cross, side.gram], 2)
    z, with_y, half = products.view(b, A, R, -1).tensor_split([q, 2 * q], 3)
    gram = (half @ inverse.mT).tril_()
    gram.diagonal(0, 2, 3).div_(2)
    return (with_y - gram @ z).mul_(z).mul_(2)


@dataclass(frozen=True)
class Span:
    """R components of each resample of a chunk."""

    form: Form
    basis: Tensor  # (b, R, d), the coordinates of the unit weight vectors
    metric: Tensor  # (b, R, R), their inner products: the identity, but for rounding
    built: Tensor  # (b, R)
    inside: Side
    outside: Side

    @staticmethod
    def of(form: Form, y_ratio: Tensor, depth: int) -> "Span":
        d = form.cross.shape[2]
        weights = _weights(form, y_ratio, depth)
        metric = weights[..., :d] @ weights[..., -d:].mT
        built = metric.diagonal(0, 1, 2) > 0
        scale = safe_rsqrt(metric.diagonal(0, 1, 2), built)[..., None]
        basis = weights[..., :d] * scale
        del weights
        return Span(form, basis, metric * scale * scale.mT, built, *form.sides(basis))

    def _inverses(self, ridges: Tensor) -> Tensor:
        """L⁻¹ (b, A, R, R) for penalties (A,). Rows from a failed pivot on are 0."""
        R = self.built.shape[1]
        eye = torch.eye(R, dtype=ridges.dtype, device=ridges.device)
        gram = self.inside.gram + eye * ~self.built[:, None]
        penalized = torch.addcmul(gram[:, None], ridges[:, None, None], self.metric[:, None])
        factor, failed = torch.linalg.cholesky_ex(penalized)
        order = torch.arange(1, R + 1, device=ridges.device)[:, None]
        sound = order < torch.where(failed > 0, failed, R + 1)[..., None, None]
        factor = torch.where(sound, factor, eye)
        inverse: Tensor = torch.linalg.solve_triangular(factor, eye, upper=False)
        return inverse.mul_(sound).contiguous()

    def q2(self, ridges: Tensor) -> Tensor:
        """The out-of-bag Q² (b, A, R) of all responses together."""
        cross, side = self.inside.cross, self.outside
        if cross.shape[2] > cross.shape[1]:  # the predictions lie in R combinations of responses
            turn = torch.linalg.qr(cross.mT).Q
            cross, side = cross @ turn, Side(side.gram, side.cross @ turn, side.total)
        explained = _explained(self._inverses(ridges), cross, side).sum(3).cumsum(2)
        return safe_divide(explained, side.total.sum(1)[:, None, None])

    def explained(self, ridge: float) -> Tensor:
        """The fall of the squared errors (b, 2, R, q) after each component: in the bag, and out."""
        inverse, cross = self._inverses(self.basis.new_full((1,), ridge)), self.inside.cross
        sides = [_explained(inverse, cross, side) for side in (self.inside, self.outside)]
        return torch.cat(sides, 1).cumsum(2)

    def slopes(self, n_components: int, ridge: float) -> Tensor:
        """The coefficients (b, q, R) of the basis, with only its first components in use."""
        inverse = self._inverses(self.basis.new_full((1,), ridge))[:, 0, :n_components]
        return (inverse @ self.inside.cross).mT @ inverse

    def importance(self, n_components: int, ridge: float) -> Tensor:
        """The squared coefficients of each column, summed over the responses: (b, k)."""
        slopes = self.slopes(n_components, ridge)[..., :n_components]
        if slopes.shape[1] > slopes.shape[2]:
            slopes = torch.linalg.qr(slopes, mode="r").R
        return self.form.expand(slopes @ self.basis[:, :n_components]).square_().sum(1)

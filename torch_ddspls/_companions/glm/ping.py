"""The criterion of one component, and its maximization on the unit sphere."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._numerics.leading import eigh, normalize
from ..._numerics.moments import safe_divide, safe_rsqrt
from .algebra import cholesky, weighted_cross

_PING_STEPS, _PING_ANGLES = 8, 10
_NEWTON_STEPS, _NEWTON_LENGTHS, _HALVINGS = 60, 4, 48
_SAME_START = 0.9999  # the cosine beyond which two searches have merged


@dataclass(frozen=True)
class Relevance:
    """Structural relevance: φ(v) = (Σ_j |c_j|^2l)^(1/l), for c = `covariances` (p, d) @ v."""

    covariances: Tensor
    locality: float

    def _powers(self, v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        c = v @ self.covariances.T
        top = c.abs().amax(-1, keepdim=True).clamp_min(torch.finfo(c.dtype).tiny)
        c = c / top  # so that no power overflows
        return c, c.square().pow(self.locality - 1), top

    def log(self, v: Tensor) -> Tensor:
        """log φ (m,) at v (m, d)."""
        c, powers, top = self._powers(v)
        return (powers * c.square()).sum(-1).log() / self.locality + 2 * top[:, 0].log()

    def gradient(self, v: Tensor) -> Tensor:
        """∇ log φ (m, d)."""
        c, powers, top = self._powers(v)
        odd = powers * c
        return (odd @ self.covariances) * (2 / (top * (odd * c).sum(-1, keepdim=True)))

    def derivatives(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient (d,) and Hessian (d, d) of log φ at v (d,)."""
        c, powers, top = self._powers(v)
        shares = powers * (2 / (top * (powers * c.square()).sum()))
        gradient = (shares * c) @ self.covariances
        outer = (self.covariances.T * (shares * (2 * self.locality - 1) / top)) @ self.covariances
        return gradient, outer.addr_(gradient, gradient, alpha=-self.locality)


class Criterion:
    """J(v) = s·log φ(v) + (1 − s)·fit(v), for a component `scores` (n, d) @ v.

    E(v) = Σ_k (b_kᵀv)² / vᵀG_k v is the weighted sum of squares of z (q, n) that the component
    explains beyond `basis` (n, b). The fit is log ψ, where ψ is E plus what the basis explains,
    with each z_k standardized. With `likelihood` it is E/2, on z and w as they are.
    G_k = scoresᵀW_k·scores − C_kᵀC_k is only ever applied, so no response holds a (d, d) matrix.
    """

    def __init__(
        self,
        scores: Tensor,
        basis: Tensor,
        z: Tensor,
        w: Tensor,
        relevance: Relevance,
        tradeoff: float,
        *,
        likelihood: bool = False,
    ) -> None:
        self.eps = torch.finfo(z.dtype).eps
        if not likelihood:
            w = w / w.sum(1, keepdim=True)
            z = z - (w * z).sum(1, keepdim=True)
            variance = (w * z.square()).sum(1, keepdim=True)
            z = z * safe_rsqrt(variance, variance > 0)
        columns, count = torch.cat([basis, scores], 1), basis.shape[1]
        # (q, b + 1, b + d): the basis and z, each against all columns
        cross = torch.cat([weighted_cross(w, basis, columns), ((w * z) @ columns)[:, None]], 1)
        right = torch.cat([cross[:, count:, :count].mT, cross[:, :count, count:]], 2)
        white = torch.linalg.solve_triangular(
            cholesky(cross[:, :count, :count]), right, upper=False
        )
        self.c = white[..., 1:].contiguous()  # (q, b, d)
        self.b = cross[:, count, count:] - (white[..., :1] * self.c).sum(1)  # (q, d)
        self.base = None if likelihood else white[..., 0].square().sum() + self.eps
        self.scores, self.z, self.w = scores, z, w
        self.relevance, self.tradeoff = relevance, tradeoff

    def _slopes(self, v: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        """For v (m, d): scores (m, n), C·v (m, q, b), 1/vᵀGv and slopes t (m, q), and E (m,)."""
        f = v @ self.scores.T
        cv = (v @ self.c.flatten(0, 1).T).unflatten(1, self.c.shape[:2])
        whole = f.square() @ self.w.T
        # A component inside the basis leaves only rounding, and must explain nothing.
        inverse = safe_divide(
            1.0, torch.maximum(whole - cv.square().sum(-1), 64 * self.eps * whole)
        )
        along = v @ self.b.T
        t = along * inverse
        return f, cv, inverse, t, (t * along).sum(1)

    def value(self, v: Tensor) -> Tensor:
        """J (m,) at unit vectors v (m, d)."""
        explained = self._slopes(v)[-1]
        fit = explained / 2 if self.base is None else (self.base + explained).log()
        return torch.lerp(fit, self.relevance.log(v), self.tradeoff)

    def gradient(self, v: Tensor) -> Tensor:
        """∇J (m, d)."""
        f, cv, _, t, explained = self._slopes(v)
        squares = t.square()
        half = t @ self.b - ((squares @ self.w) * f) @ self.scores
        half += (squares[..., None] * cv).flatten(1) @ self.c.flatten(0, 1)
        fit = half if self.base is None else half * (2 / (self.base + explained[:, None]))
        return torch.lerp(fit, self.relevance.gradient(v), self.tradeoff)

    def derivatives(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient (d,) and Hessian (d, d) of J at v (d,)."""
        f, cv, inverse, t, explained = (part[0] for part in self._slopes(v[None]))
        pull = t[:, None] * ((self.w * f) @ self.scores - (cv[..., None] * self.c).sum(1))  # t·Gv
        gradient, turn = t @ (self.b - pull), self.b - 2 * pull
        tc = (t[:, None, None] * self.c).flatten(0, 1)
        hessian = (turn.T * inverse) @ turn + tc.T @ tc
        hessian -= (self.scores.T * (t.square() @ self.w)) @ self.scores  # so far, those of E/2
        if self.base is not None:
            factor = 2 / (self.base + explained)
            gradient = gradient * factor
            hessian = (hessian * factor).addr_(gradient, gradient, alpha=-1)
        slope, curvature = self.relevance.derivatives(v)
        return gradient.lerp(slope, self.tradeoff), hessian.lerp(curvature, self.tradeoff)


def ping(criterion: Criterion, v: Tensor) -> Tensor:
    """Projected iterated normed gradient from the unit rows of v (m, d), all at once.

    Halving the way to the normed gradient halves an angle, so the halvings are tried together.
    The last angle is 0, and so J never falls.
    """
    fractions = v.new_tensor([0.5**k for k in range(_PING_ANGLES)] + [0.0])[:, None]
    rows = torch.arange(len(v), device=v.device)
    for _ in range(_PING_STEPS):
        gradient = criterion.gradient(v)
        radial = (gradient * v).sum(1, keepdim=True)
        tangent = gradient - radial * v
        angles = torch.atan2(tangent.norm(dim=1, keepdim=True), radial)[:, None] * fractions
        trials = normalize(angles.cos() * v[:, None] + angles.sin() * normalize(tangent)[:, None])
        values = criterion.value(trials.flatten(0, 1)).view(len(v), -1)
        v = trials[rows, values.nan_to_num(-math.inf).argmax(1)]
    return v


def newton_step(criterion: Criterion, v: Tensor) -> tuple[Tensor, float]:
    """One step on the sphere from v (d,) that does not lower J, and the gain that it expected.

    It has the fixed points of PING, which crawls near them when the columns are collinear.
    """
    if len(v) == 1:
        return v, 0.0
    gradient, hessian = criterion.derivatives(v)
    radial = gradient @ v
    tangent = gradient - radial * v
    # Minus the Hessian on the sphere, made definite along v, which no step follows.
    hessian.neg_().diagonal().add_(radial)
    size = hessian.diagonal().abs().amax() + 1
    image = hessian @ v
    hessian.addr_(v, image - (image @ v + size) * v, alpha=-1).addr_(image, v, alpha=-1)
    floor = 16 * criterion.eps * size
    hessian.diagonal().add_(floor)
    factor, indefinite = torch.linalg.cholesky_ex(hessian)
    if bool(indefinite):  # climb along directions of upward curvature too
        values, vectors = eigh(hessian)
        step = vectors @ ((tangent @ vectors) / values.abs().clamp_min(floor))
    else:
        step = torch.cholesky_solve(tangent[:, None], factor)[:, 0]
    gain, length = float(step @ tangent), float(step.norm())
    if not gain > 0:
        return v, 0.0
    if length < 0.01 and gain < criterion.eps**0.5:  # values of J could not confirm it
        return normalize(v + step), gain
    lengths = v.new_tensor([0.0] + [0.5**k for k in range(_NEWTON_LENGTHS)])[:, None]
    step = step / max(length, 1.0)
    for _ in range(_HALVINGS // _NEWTON_LENGTHS):
        trials = normalize(v + lengths * step)
        if best := int(criterion.value(trials).nan_to_num(-math.inf).argmax()):
            return trials[best], gain
        step = step * 0.5**_NEWTON_LENGTHS
    return v, 0.0


def slope_step(criterion: Criterion, v: Tensor) -> Tensor:
    """`newton_step` for a likelihood with no basis and unit weights, which large counts make huge.

    Its values then round off whole units of J. But in the slopes β = t·v it is a quadratic, whose
    changes are exact, and its Hessian is diagonal on the axes of the scores.
    """
    scores, z, s = criterion.scores, criterion.z[0], criterion.tradeoff
    t = safe_divide((f := scores @ v) @ z, f @ f)
    frame, roots, axes = torch.linalg.svd(scores, full_matrices=False)
    # For δ = (β′ − β) / t, structure is log φ(v + δ) − log ‖v + δ‖², as φ has degree 2.
    slope, curvature = criterion.relevance.derivatives(v)
    curvature.addr_(v, v, alpha=4).diagonal().sub_(2)
    pull, stiffness = (1 - s) * t * roots * ((z - t * f) @ frame), (1 - s) * (t * roots).square()
    factor, failed = torch.linalg.cholesky_ex(stiffness.diag() - s * axes @ curvature @ axes.T)
    if bool(failed) and criterion.eps * stiffness[0] > 1:  # then structure counts by its slope
        factor, failed = torch.linalg.cholesky_ex((stiffness + s).diag())
    if not bool(failed):
        step = torch.cholesky_solve((pull + s * axes @ (slope - 2 * v))[:, None], factor)[:, 0]
        steps = v.new_tensor([0.5**k for k in range(_PING_ANGLES)])[:, None] * step
        trials = normalize(v + steps @ axes)
        gains = steps @ pull - steps.square() @ stiffness / 2
        gains += s * (criterion.relevance.log(trials) - criterion.relevance.log(v[None]))
        if bool((rises := gains > -64 * criterion.eps).any()):  # take the longest of them
            return trials[rises.int().argmax()]
    return newton_step(criterion, v)[0]


def maximize(criterion: Criterion, starts: Tensor) -> Tensor:
    """The best of the maxima (d,) that are reached from the unit rows of `starts` (m, d)."""
    if starts.shape[1] == 1:
        return starts[0]
    found: list[Tensor] = []
    for v in ping(criterion, starts):
        for _ in range(_NEWTON_STEPS):
            if any(abs(float(v @ other)) > _SAME_START for other in found):
                break
            v, gain = newton_step(criterion, v)
            if gain < criterion.eps**0.5:
                break
        found.append(v)
    values = criterion.value(torch.stack(found)).tolist()
    # Of maxima that are equal but for rounding the first counts, so that fits are stable.
    enough = max(values) - 64 * criterion.eps * (1 + abs(max(values)))
    return next((v for v, value in zip(found, values, strict=True) if value >= enough), found[0])

"""The fixed-point iteration of Hyvärinen (1999), on white data."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from ..._inputs.options import check_choice, check_integer, check_number
from ..._numerics.leading import normalize
from ..._runtime.progress import Progress

Algorithm = Literal["parallel", "deflation"]
Contrast = Literal["logcosh", "exp"]
_SMALL_STEP = 0.01  # 8 degrees: a longer one can land beside any fixed point by chance


@dataclass(frozen=True)
class Settings:
    """The checked options of the iteration."""

    algorithm: Algorithm
    fun: Contrast
    alpha: float
    tol: float | None
    max_iter: int

    def __post_init__(self) -> None:
        check_choice("algorithm", self.algorithm, ("parallel", "deflation"))
        check_choice("fun", self.fun, ("logcosh", "exp"))
        check_number("alpha", self.alpha, 1, 2)
        if self.tol is not None:
            check_number("tol", self.tol, 0, 1)
        check_integer("max_iter", self.max_iter)


def _nearest_orthogonal(W: Tensor) -> Tensor:
    """(WWᵀ)^(−1/2) W, by a route that also works for a singular W."""
    left, _, right = torch.linalg.svd(W)
    return torch.mm(left, right)


class Solver:
    """Finds the rotation of white signals Z (k, n) under weights (n,) that sum to 1."""

    def __init__(self, Z: Tensor, shares: Tensor | None, settings: Settings, bar: Progress) -> None:
        self.Z, self.settings, self.bar = Z, settings, bar
        self.shares = Z.new_full(Z.shape[1:], 1 / Z.shape[1]) if shares is None else shares
        # E[a·zᵀ] is a @ weighted * factor; equal weights need no copy of Z.
        self.weighted = Z.T if shares is None else (Z * shares).T
        self.factor = 1 / Z.shape[1] if shares is None else 1.0
        self.drift = Z @ self.shares  # E[z], which is 0 but for rounding
        default = 1e-10 if Z.dtype == torch.float64 else 1e-6
        self.tol = default if settings.tol is None else float(settings.tol)
        # Reused by every step: fresh memory would cost as much as the arithmetic.
        rows = len(Z) if settings.algorithm == "parallel" else 1
        self.work = Z.new_empty(2 if settings.fun == "exp" else 1, rows, Z.shape[1])

    def _step(self, W: Tensor) -> Tensor:
        """E[g(Wz) zᵀ] − E[g′(Wz)] W, for rows W (rows, k)."""
        if self.settings.fun == "logcosh":
            alpha = float(self.settings.alpha)
            # tanh(u) = 2s − 1 for s = sigmoid(2u), which torch computes several times as fast.
            s = torch.mm(W * (2 * alpha), self.Z, out=self.work[0]).sigmoid_()
            pull = s @ self.weighted * (2 * self.factor) - self.drift
            slope = s.addcmul_(s, s, value=-1) @ self.shares * (4 * alpha)  # 1 − tanh² = 4s(1 − s)
        else:
            u = torch.mm(W, self.Z, out=self.work[0])
            bell = torch.mul(u, u, out=self.work[1]).mul_(-0.5 / math.log(2)).exp2_()
            slope = bell @ self.shares
            pull = bell.mul_(u) @ self.weighted * self.factor
            slope -= (pull * W).sum(1)  # E[u·g(u)], as u = Wz
        return pull - slope[:, None] * W

    def _iterate(
        self, W: Tensor, constrain: Callable[[Tensor], Tensor]
    ) -> tuple[Tensor, int, bool]:
        """The last iterate, the number of steps, and whether it converged."""
        W, before = constrain(W), math.inf
        rounding = (16 * torch.finfo(W.dtype).eps) ** 2 * W.shape[1]
        for step in range(1, self.settings.max_iter + 1):
            old, W = W, constrain(self._step(W))
            # 1 − |w·w′| is half the squared distance up to sign, which does not cancel.
            distances = torch.minimum((W - old).square().sum(1), (W + old).square().sum(1))
            change = float(distances.max()) / 2
            self.bar.advance()
            # Steps are also small near a repelling fixed point, but there they grow.
            shrinks = change <= before <= max(self.tol, _SMALL_STEP)
            if (shrinks and change <= self.tol) or max(change, before) <= rounding:
                return W, step, True
            before = change
        return W, self.settings.max_iter, change <= self.tol

    def solve(self, start: Tensor) -> tuple[Tensor, int, bool]:
        """An orthogonal (k, k), the most steps that a row took, and whether all converged."""
        if self.settings.algorithm == "parallel":
            return self._iterate(start, _nearest_orthogonal)
        found, most, converged = start[:0], 0, True

        def constrain(w: Tensor) -> Tensor:
            for _ in range(2):  # the second pass removes the rounding of the first
                w = w - (w @ found.T) @ found
            if not bool(w.any()):  # it lay among the earlier rows: take the axis furthest away
                rest = torch.eye(len(start), dtype=w.dtype, device=w.device) - found.T @ found
                w = rest[rest.diagonal().argmax()][None]
            return normalize(w)

        for row in start.split(1):
            w, steps, done = self._iterate(row, constrain)
            found, most, converged = torch.cat([found, w]), max(most, steps), converged and done
        return found, most, converged

"""The two random effects of a panel: one for each individual, and an AR(1) one for each date."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._numerics.moments import safe_divide
from .algebra import cholesky, group_sums

MAX_RHO = 0.9999
_RHO_STEP = 0.2


class Variances(NamedTuple):
    """The variance parameters, in the units of `Working`. `time` is the stationary variance."""

    group: float
    time: float
    rho: float
    dispersion: float


@dataclass(frozen=True)
class Layout:
    """The individual and the step of each row, (n,)."""

    groups: Tensor
    steps: Tensor
    n_groups: int
    n_steps: int


def best_rho(whole: float, lagged: float, inner: float, count: int) -> float:
    """The ρ that maximizes the expected AR(1) likelihood, with its variance profiled out.

    The arguments are the expected sums of ξ_t², of ξ_t·ξ_t+1, and of ξ_t² less the two ends.
    The derivative is a cubic that is positive at −1 and negative at 1.
    """
    low, high = -MAX_RHO, MAX_RHO
    for _ in range(55):
        rho = (low + high) / 2
        slope = ((count - 1) * inner * rho - (count - 2) * lagged) * rho**2
        slope += count * lagged - (count * inner + whole) * rho
        low, high = (rho, high) if slope > 0 else (low, rho)
    return rho


class Posterior:
    """The effects given row weights w (n,), with C = (UᵀWU + D⁻¹)⁻¹ factored through the dates.

    The individuals' block is diagonal, so the cost is linear in their number. No variance is
    ever divided by, so each may be 0.
    """

    def __init__(self, layout: Layout, w: Tensor, variances: Variances) -> None:
        self.layout, self.w, self.variances = layout, w, variances
        count, (group, time, rho, _) = layout.n_steps, variances
        cells = layout.groups * count + layout.steps
        self._table = table = group_sums(w, cells, layout.n_groups * count).view(-1, count)
        self._kept = kept = 1 / (1 + group * table.sum(1))
        # What the data say of the dates. Its row sums give its diagonal without cancellation.
        information = (table.T * (-group * kept) @ table).fill_diagonal_(0)
        information.diagonal().add_(kept @ table - information.sum(1))
        self._information = information
        steps = torch.arange(count, dtype=w.dtype, device=w.device)
        self._lags = (steps[:, None] - steps).abs()
        # The time effects are `root` @ independent shocks of variance 1.
        self._root = (rho**self._lags).tril() * math.sqrt(time)
        self._root[:, 1:] *= math.sqrt(1 - rho**2)
        inner = self._root.T @ information @ self._root
        inner.diagonal().add_(1)
        self._factor = cholesky(inner, definite=True)
        shocks = torch.cholesky_inverse(self._factor)
        self.time_covariance = self._root @ shocks @ self._root.T
        shared = ((table @ self.time_covariance) * table).sum(1)
        self._precision = kept * (table.sum(1) - kept * shared)  # the diagonal of U₁ᵀV⁻¹U₁
        #: The degrees of freedom of the effects, tr(C·UᵀWU).
        self.freedom = float(group * self._precision.sum() + count - shocks.trace())

    def _solve(self, columns: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For columns (k, n): U₁ᵀV⁻¹·columns (k, groups), date totals and shocks (k, steps)."""
        layout, weighted = self.layout, columns * self.w
        by_group = group_sums(weighted, layout.groups, layout.n_groups)
        totals = group_sums(weighted, layout.steps, layout.n_steps)
        totals -= (by_group * (self.variances.group * self._kept)) @ self._table
        shocks = torch.cholesky_solve((totals @ self._root).T, self._factor).T
        return (by_group - shocks @ self._root.T @ self._table.T) * self._kept, totals, shocks

    def absorb(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Regress columns (k, n) on the effects: their estimates m and the weighted residuals.

        The estimates are (k, groups + steps). The residuals (k, n + groups + steps) end with
        D^(−1/2)·m, so that plain least squares on them solves Henderson's equations.
        """
        layout, variance = self.layout, self.variances.group
        scores, _, shocks = self._solve(columns)
        groups, dates = variance * scores, shocks @ self._root.T
        left = (columns - groups[:, layout.groups] - dates[:, layout.steps]) * self.w.sqrt()
        residuals = torch.cat([left, math.sqrt(variance) * scores, shocks], 1)
        return torch.cat([groups, dates], 1), residuals

    def m_step(self, effects: Tensor, fixed_rho: bool) -> tuple[float, float, float]:
        """EM's next group variance, time variance and ρ."""
        groups, dates = effects.split([self.layout.n_groups, self.layout.n_steps])
        group, _, rho, _ = self.variances
        second = self.time_covariance.addr(dates, dates)
        parts = second.diagonal(), second.diagonal(1), second.diagonal()[1:-1]
        whole, lagged, inner = (float(part.sum()) for part in parts)
        rho = rho if fixed_rho else best_rho(whole, lagged, inner, len(dates))
        innovation = max(whole - 2 * rho * lagged + rho**2 * inner, 0) / len(dates)
        group += float(groups @ groups - group**2 * self._precision.sum()) / len(groups)
        return max(group, 0), innovation / (1 - rho**2), rho

    def scoring_step(self, residual: Tensor, fixed_rho: bool) -> tuple[float, float, float]:
        """The same three by Fisher scoring, from z less the fixed effects (n,).

        It solves the equations that EM solves. But where a variance is near 0, or ρ near ±1,
        EM's steps vanish long before it arrives.
        """
        group, time, rho, _ = self.variances
        scores, totals, _ = self._solve(residual[None])
        slope, size = (scores[0].square() - self._precision).sum(), self._precision.square().sum()
        group += float(safe_divide(slope, size))

        lags = self._lags
        falling = lags, lags * (lags - 1)
        # The correlation matrix, and its first two derivatives in ρ.
        shapes = torch.stack(
            [rho**lags, *(f * rho ** (lags - k).clamp_min(0) for k, f in enumerate(falling, 1))]
        )
        system = self._information @ shapes[0] * time
        system.diagonal().add_(1)
        solved = torch.linalg.solve_ex(system, torch.cat([self._information, totals.T], 1))[0]
        precision, score = solved[:, :-1], solved[:, -1]  # U₂ᵀV⁻¹U₂ and U₂ᵀV⁻¹·residual
        by_time, by_rho, bend = (shapes * (score.outer(score) - precision)).sum((1, 2)).tolist()
        products = precision @ shapes[:2]
        (tt, tr), (_, rr) = (products.flatten(1) @ products.mT.flatten(1).T).tolist()
        if not tt > 0:
            return max(group, 0), time, rho
        turn = 0.0
        if not fixed_rho:  # with the variance profiled out
            curvature = time * max(rr - tr**2 / tt, 0) + max(-bend, 0)
            turn = (by_rho - by_time * tr / tt) / max(curvature, 1e-300)
            turn = max(-_RHO_STEP, -MAX_RHO - rho, min(turn, _RHO_STEP, MAX_RHO - rho))
        return max(group, 0), max(time + (by_time - tr * time * turn) / tt, 0), rho + turn

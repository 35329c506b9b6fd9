"""The two random effects of a panel: one for each individual, and an AR(1) one for each date."""

import math
from dataclasses import dataclass
from functools import cached_property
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

    @cached_property
    def linked(self) -> Tensor:
        """A label (steps,) that steps share if a chain of individuals connects them."""
        labels = torch.arange(self.n_steps, device=self.steps.device)
        unset = labels.new_full((self.n_groups,), self.n_steps)
        while True:  # each step takes the lowest label of those that share an individual with it
            lowest = unset.scatter_reduce(0, self.groups, labels[self.steps], "amin")
            merged = labels.scatter_reduce(0, self.steps, lowest[self.groups], "amin")
            if merged.equal(labels):
                return labels
            labels = merged[merged]


class Contrasts:
    """The time effects as P·θ, where θ holds differences between linked dates, then their levels.

    The heaviest of linked dates carries their level, and the heaviest differences come first.
    Each method multiplies (steps, k) from the left.
    """

    def __init__(self, linked: Tensor, mass: Tensor) -> None:
        self._anchors = torch.where(linked[:, None] == linked, mass, -1.0).argmax(1)
        self._differs = (self._anchors != torch.arange(len(mass), device=mass.device))[:, None]
        self._order = torch.where(self._differs[:, 0], -mass, 1.0).argsort(stable=True)
        self._back = self._order.argsort()
        self.is_level = ~self._differs[self._order]  # (steps, 1)

    def times(self, theta: Tensor) -> Tensor:
        by_date = theta[self._back]
        return by_date + by_date[self._anchors] * self._differs

    def inverse(self, by_date: Tensor) -> Tensor:
        return (by_date - by_date[self._anchors] * self._differs)[self._order]

    def transposed(self, by_date: Tensor) -> Tensor:
        return by_date.index_add(0, self._anchors, by_date * self._differs)[self._order]

    def inverse_transposed(self, theta: Tensor) -> Tensor:
        by_date = theta[self._back]
        return by_date.index_add(0, self._anchors, by_date * self._differs, alpha=-1)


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

    The data cannot tell the level of linked dates from that of their individuals. Under large
    weights, what the priors say of it would drown in the rounding of the rest. So the equations
    are written in `Contrasts`, and all that concerns a level is computed without subtraction.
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
        self._contrasts = contrasts = Contrasts(layout.linked, table.sum(0))
        levels = contrasts.transposed(contrasts.transposed((kept @ table).diag()).T)
        information = contrasts.transposed(contrasts.transposed(information).T)
        either = contrasts.is_level | contrasts.is_level.T
        self._information = torch.where(either, levels, information)
        steps = torch.arange(count, dtype=w.dtype, device=w.device)
        self._lags = (steps[:, None] - steps).abs()
        # θ is `root` @ independent shocks of variance 1. Being triangular, it leaves the last
        # shocks to the entries of least information.
        by_date = (rho**self._lags).tril()
        by_date[:, 1:] *= math.sqrt(1 - rho**2)
        self._root = torch.linalg.qr(contrasts.inverse(by_date).T, mode="r").R.T * math.sqrt(time)
        self._date_root, self._half = contrasts.times(self._root), self._information @ self._root
        inner = self._root.T @ self._half
        inner.diagonal().add_(1)
        self._factor = cholesky(inner, definite=True)
        shocks = torch.cholesky_inverse(self._factor)
        self.time_covariance = self._date_root @ shocks @ self._date_root.T
        shares = kept[:, None] * table
        #: The diagonal of U₁ᵀV⁻¹U₁.
        self._precision = shares.sum(1) - ((shares @ self.time_covariance) * shares).sum(1)
        #: The degrees of freedom of the effects, tr(C·UᵀWU).
        self.freedom = float(group * self._precision.sum() + count - shocks.trace())

    def _solve(self, columns: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For columns (k, n): U₁ᵀV⁻¹·columns (k, groups), totals for θ and shocks (k, steps)."""
        layout, table, kept = self.layout, self._table, self._kept
        by_group = group_sums(columns * self.w, layout.groups, layout.n_groups)
        means = safe_divide(by_group, table.sum(1))
        within = (columns - means[:, layout.groups]) * self.w  # sums to 0 over linked dates
        contrasts, by_step = self._contrasts, group_sums(within, layout.steps, layout.n_steps)
        totals = contrasts.transposed(by_step.T) * ~contrasts.is_level
        totals = (totals + contrasts.transposed(table.T @ (means * kept).T)).T
        shocks = torch.cholesky_solve((totals @ self._root).T, self._factor).T
        return (by_group - shocks @ self._date_root.T @ table.T) * kept, totals, shocks

    def absorb(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Regress columns (k, n) on the effects: their estimates m and the weighted residuals.

        The estimates are (k, groups + steps). The residuals (k, n + groups + steps) end with
        D^(−1/2)·m, so that plain least squares on them solves Henderson's equations.
        """
        layout, variance = self.layout, self.variances.group
        scores, _, shocks = self._solve(columns)
        groups, dates = variance * scores, shocks @ self._date_root.T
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
        system, back = self._half @ self._root.T, self._contrasts.inverse_transposed
        system.diagonal().add_(1)
        right = torch.cat([back(self._information).T, totals.T], 1)
        size = system.abs().amax(1, keepdim=True)  # so that no pivot is chosen for its weight
        solved = back(torch.linalg.solve_ex(system / size, right / size)[0])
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

"""The EM iteration of the panel model, with ridge or supervised components for X."""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ..._numerics.moments import safe_divide
from ..._runtime.progress import Progress
from .effects import Layout, Posterior, Variances
from .path import PATIENCE, Design, Relaxation
from .ping import Criterion, maximize, newton_step, slope_step
from .ridge import Ridge
from .space import Space
from .working import Runaway

#: GCV estimates the dispersion, which for counts and classes is known to be 1. Left to take it for
#: much less, it interpolates, and each linearization at that fit confirms the choice.
_LEAST_DISPERSION = 0.9
_STEEP = 100  # the mean weight of a row from which counts need `slope_step`
_EM_STEPS = 6  # before Fisher scoring finishes the variances


@dataclass(frozen=True)
class Estimate:
    """One solution of Henderson's equations, in the units of `Working`."""

    fixed: Tensor  # (b,), of the basis
    slopes: Tensor  # of the columns that stand for X
    effects: Tensor  # (groups + steps,)
    eta: Tensor  # (n,)
    time_covariance: Tensor  # (steps, steps)


@dataclass
class PanelSolver:
    """The state of a panel fit. Each `settle` carries on from the one before."""

    design: Design
    layout: Layout
    space: Space
    rho: float | None
    progress: Progress
    #: For each iteration: the components, the `Variances`, the penalty and the largest change.
    history: list[list[float]] = field(default_factory=list)
    penalty: float = math.nan
    converged: bool = True

    def __post_init__(self) -> None:
        working = self.design.working
        self.basis = self.design.basis().T
        self.eta = working.clip(torch.zeros_like(working.target))
        dispersion = 0.5 if working.any_linear else 1.0
        self.variances = Variances(dispersion / 2, dispersion / 2, self.rho or 0.0, dispersion)
        self.floor = torch.finfo(self.eta.dtype).eps
        self._v: Tensor | None = None
        effects = self.layout.n_groups + self.layout.n_steps - 2
        #: Whether X and the effects can fit every row. The likelihood then has no maximum.
        self.saturated = len(self.basis) + len(self.design.x.spread) + effects >= self.eta.numel()

    def _component(
        self, columns: Tensor, z: Tensor, noise: Tensor, starts: Tensor | None, steep: bool
    ) -> Tensor:
        """The slopes (d,) of the best component, for residuals `columns` (d, m) and z (m,)."""
        space, ones = self.space, torch.ones_like(z)[None]
        criterion = Criterion(
            columns.T, columns.T[:, :0], z[None], ones, space.relevance, space.settings.tradeoff,
            likelihood=True,
        )  # fmt: skip
        if self._v is None:
            self._v = maximize(criterion, space.starts(space.on_axes(columns @ z)[None], starts))
        elif steep:
            self._v = slope_step(criterion, self._v)
        else:
            self._v = newton_step(criterion, self._v)[0]
        scores = self._v @ columns
        size = scores @ scores
        return self._v * safe_divide(scores @ z, size * (size > noise))

    def _step(
        self, columns: Tensor, penalty: float | str | None, starts: Tensor | None, by_em: bool
    ) -> tuple[Estimate, Variances]:
        """Linearize, solve for the coefficients and effects together, and take the M step."""
        working, weights, layout = self.design.working, self.design.problem.weights, self.layout
        dispersion, count, n = self.variances.dispersion, len(self.basis), len(weights)
        z, w = (part[0] for part in working.linearize(self.eta, weights.new_tensor([dispersion])))
        posterior = Posterior(layout, w, self.variances)
        estimates, residuals = posterior.absorb(torch.cat([self.basis, columns, z[None]]))
        frame, triangle = torch.linalg.qr(residuals[:count].T)
        # A component that repeats a covariate adds no direction.
        pivots = triangle.diagonal()
        repeated = pivots.abs() <= self.floor**0.7 * residuals[:count].norm(dim=1)
        frame = frame * ~repeated
        pivots.masked_fill_(repeated, 1.0)
        along = residuals[count:] @ frame
        rest = residuals[count:] - along @ frame.T
        noise = (32 * self.floor) ** 2 * residuals[count:-1].square().sum()
        spent = 0.0
        if not len(columns):
            slopes = z[:0]
        elif penalty is None:
            steep = not working.any_linear and bool(w.mean() > _STEEP)
            slopes = self._component(rest[:-1], rest[-1], noise, starts, steep)
        else:
            ridge = Ridge(rest[:-1], rest[-1], n, noise)
            free = float(weights.sum() - frame[:n].square().sum()) - posterior.freedom
            self.penalty = ridge.best_penalty(free) if isinstance(penalty, str) else penalty
            if isinstance(penalty, str) and not working.any_linear:
                self.penalty = max(self.penalty, ridge.best_penalty(free, _LEAST_DISPERSION))
            slopes = ridge.coef(self.penalty)
            if self.saturated and self.penalty:  # as random effects, the slopes keep κ from 0
                spent = posterior.freedom + ridge.freedom(self.penalty)
        right = (along[-1] - slopes @ along[:-1])[:, None]
        fixed = torch.linalg.solve_triangular(triangle, right, upper=True)[:, 0]
        effects = estimates[-1] - torch.cat([fixed, slopes]) @ estimates[:-1]
        eta = fixed @ self.basis + slopes @ columns
        if by_em:
            group, time, rho = posterior.m_step(effects, self.rho is not None)
        else:
            group, time, rho = posterior.scoring_step(z - eta, self.rho is not None)
        eta += effects[layout.groups] + effects[layout.n_groups + layout.steps]
        if working.any_linear:  # tr(C·UᵀU) is κ times the effects' degrees of freedom
            squares, total = float((z - eta).square() @ weights), float(weights.sum())
            if spent:  # the fixed point of EM's step, which crawls when few rows are to spare
                dispersion = squares / max(total - spent, self.floor**0.5 * total)
            else:
                dispersion = (squares + dispersion * posterior.freedom) / total
            dispersion = max(dispersion, self.floor)
        variances = Variances(group, time, rho, dispersion)
        return Estimate(fixed, slopes, effects, eta, posterior.time_covariance), variances

    def settle(
        self, columns: Tensor, penalty: float | str | None = None, starts: Tensor | None = None
    ) -> Estimate:
        """Iterate on `columns` (d, n): with a ridge `penalty`, or else for one component.

        If the response runs away, the iteration starts again with pseudo-observations.
        """
        before, count = (self.eta, self.variances), len(self.history)
        try:
            return self._iterate(columns, penalty, starts)
        except Runaway as runaway:
            without_x = replace(self, history=[]).settle(columns[:0])
            self.design = self.design.steadied(runaway.which, without_x.eta[None])
        (self.eta, self.variances), self._v, self.history = before, None, self.history[:count]
        return self._iterate(columns, penalty, starts)

    def _iterate(
        self, columns: Tensor, penalty: float | str | None, starts: Tensor | None
    ) -> Estimate:
        working, settings = self.design.working, self.space.settings
        weights = working.weights
        number = self.space.found.shape[1] + (penalty is None and len(columns) > 0)
        relax, relax_variances, quiet = Relaxation(), Relaxation(), 0
        # A penalty that was given, and fit alone, are taken at their word.
        watched = len(columns) and (settings.tradeoff if penalty is None else penalty == "gcv")
        first = 1 + len(self.design.covariates.spread)
        for n_iter in range(1, settings.max_iter + 1):
            before, v = self.variances, self._v
            by_em = len(self.history) < _EM_STEPS
            estimate, proposal = self._step(columns, penalty, starts, by_em)
            self.variances = proposal
            if not by_em:
                start, end = torch.tensor([before, proposal], dtype=torch.float64, device="cpu")
                moved = start + relax_variances((end - start)[:, None])[:, 0]
                self.variances = Variances(*moved.tolist())
            move = working.clip(estimate.eta[None]) - self.eta
            self.eta = self.eta + relax(move.clamp(-working.stride, working.stride))
            change = max(
                _distance(before, proposal),
                math.sqrt(move[0].square() @ weights / weights.sum()),
                0.0 if v is None or self._v is None else float(settings.movement(v, self._v)),
            )
            self.history.append([number, *self.variances, self.penalty, change])
            self.progress.advance()
            # A small step of EM proves little.
            quiet = quiet + 1 if change <= settings.tolerance(weights.dtype) and not by_em else 0
            if watched and (quiet == 2 or n_iter >= PATIENCE):
                from_x = estimate.fixed[first:] @ self.basis[first:] + estimate.slopes @ columns
                working.watch(estimate.eta[None], from_x[None])
            if quiet == 2:
                return estimate
        self.converged = False
        return estimate

    def add_component(self, starts: Tensor | None) -> Estimate:
        """Fit one more component, and freeze it. Its coefficient is the last of `fixed`."""
        space = self.space
        estimate = self.settle(space.scores.T.contiguous(), None, starts)
        assert self._v is not None
        v, self._v = self._v * space.sign(self._v), None
        component, weights = space.component(v)[:, 0], self.design.problem.weights
        coefficient = (space.scores @ estimate.slopes) @ (component * weights) / weights.sum()
        space.add(v)
        self.basis = torch.cat([self.basis, component[None]])
        fixed = torch.cat([estimate.fixed, coefficient[None]])
        return Estimate(fixed, v[:0], estimate.effects, estimate.eta, estimate.time_covariance)


def _distance(old: Variances, new: Variances) -> float:
    """The largest change. That of ρ counts only as far as there is a time effect."""
    return max(
        abs(new.group - old.group) / (0.1 + old.group),
        abs(new.time - old.time) / (0.1 + old.time),
        abs(new.rho - old.rho) * min(1.0, 100 * old.time),
        abs(math.sqrt(new.dispersion) - math.sqrt(old.dispersion)),
    )

"""SCGLR, fixed or mixed: one component after another, with the fit that each leaves."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._numerics.moments import safe_divide
from ..._runtime.errors import warn
from .algebra import henderson, solve, weighted_cross
from .families import among
from .ping import Criterion, maximize, newton_step
from .problem import Problem
from .space import Axes, Space, principal_axes
from .working import Runaway, Working

_PLAIN_ITERATIONS = 5
#: Until then a fit may overshoot and come back, so it is not yet watched for running away.
PATIENCE = 25


@dataclass(frozen=True)
class Design:
    """What all fits to the same rows share, whatever their settings."""

    problem: Problem
    x: Axes
    covariates: Axes
    working: Working

    @classmethod
    def of(cls, problem: Problem) -> "Design":
        x, covariates = (
            principal_axes(b, problem.weights) for b in (problem.x, problem.covariates)
        )
        working = Working(problem.y, problem.size, problem.weights, problem.families)
        return cls(problem, x, covariates, working)

    def basis(self) -> Tensor:
        """The intercept and the covariates, (n, 1 + their rank)."""
        return torch.cat([torch.ones_like(self.problem.x[:, :1]), self.covariates.scores], 1)

    def steadied(self, which: Tensor, eta: Tensor) -> "Design":
        """With pseudo-observations at `eta` (q, n) for the responses `which` (q,)."""
        return replace(self, working=self.working.steady(which, eta, len(self.x.spread)))

    def raw_coefficients(self, fixed: Tensor) -> tuple[Tensor, Tensor]:
        """`y_mean` (q,) and `covariate_coef` (q, r), from the first coefficients of (q, ...)."""
        working, axes = self.working, self.covariates
        slopes = fixed[:, 1 : 1 + len(axes.spread)] / axes.spread @ axes.vectors.T / axes.scale
        return working.centre + working.scale * fixed[:, 0], slopes * working.scale[:, None]

    def raw_dispersion(self, dispersion: Tensor) -> Tensor:
        """The residual variance (q,) of Gaussian responses, and 1 for the others."""
        working = self.working
        gaussian = among(self.problem.families, ["gaussian"], dispersion)
        return torch.where(gaussian, dispersion * working.scale.square() * working.varies, 1.0)

    def warn_of_shortfalls(self, eta: Tensor, steadied: Tensor, asked: int, built: int) -> None:
        """Warn of missing components and of separated classes.

        Some direction of X separates, or nearly, every response that was `steadied` (q,). That is
        taken for chance unless the steadied fit, or a single column, separates it too.
        """
        if built < asked:
            warn(f"Only {built} of {asked} components were built, because that is the rank of X.")
        names, working = self.problem.data.y.names, self.working
        separated, columns = working.separated(eta, self.basis()), self.problem.x.T
        for k in steadied.nonzero()[:, 0].tolist():
            separated[k] |= any(working.sorted_by(k, s) for s in (eta[k, None], columns, -columns))
        for k in separated.nonzero()[:, 0].tolist():
            warn(
                f"Response {repr(names[k]) if names else k} is separated, or nearly: the data set "
                "no limit to its coefficients. They are finite, but their size means little. "
                "Use fewer components or covariates, or a larger tradeoff or penalty."
            )


@dataclass(frozen=True)
class Stage:
    """The fit on the basis and the first h components, in the units of `Working`."""

    coef: Tensor  # (q, basis + h), for columns of variance 1
    effects: Tensor  # (q, groups)
    variance: Tensor  # (q,)
    dispersion: Tensor  # (q,)
    eta: Tensor  # (q, n)
    steadied: Tensor  # (q,), True for a response with pseudo-observations
    n_iter: int
    converged: bool


class Relaxation:
    """Aitken's step length (q, 1) for a fixed-point iteration, used only to damp oscillation."""

    def __init__(self) -> None:
        self._previous: Tensor | None = None
        self._length: Tensor | float = 1.0
        self._count = 0

    def __call__(self, move: Tensor) -> Tensor:
        self._count += 1
        if self._previous is not None and self._count > _PLAIN_ITERATIONS:
            turn = move - self._previous
            ratio = safe_divide(-(self._previous * turn).sum(1), turn.square().sum(1))[:, None]
            self._length = (self._length * torch.where(ratio > 0, ratio, 1.5)).clamp(0.05, 1)
        self._previous = move
        return self._length * move


def _settle(
    design: Design, space: Space, basis: Tensor, last: Stage | None, starts: Tensor | None
) -> Stage:
    """Iterate to the fit on `basis` alone or, after the stage `last`, with one more component.

    Raises `Runaway`, and leaves `space` as it was, if that component separates a response.
    """
    problem, working, settings = design.problem, design.working, space.settings
    codes, n_groups, weights = problem.groups, len(problem.levels), problem.weights
    total, linear = weights.sum(), working.linear[:, 0]
    shares, eps = weights / total, torch.finfo(weights.dtype).eps
    if last is None:
        eta, dispersion = torch.zeros_like(working.target), torch.ones_like(working.scale)
        variance = dispersion * (codes is not None)
    else:
        eta, dispersion, variance = last.eta, last.dispersion, last.variance
    eta, v, columns = working.clip(eta), None, basis
    effects, freedom = eta[:, :0], torch.zeros_like(variance)
    relax, relax_variance = Relaxation(), Relaxation()

    n_iter, converged = 0, False
    while n_iter < settings.max_iter and not converged:
        n_iter += 1
        z, w = working.linearize(eta, dispersion)
        changes = []
        if last is not None:
            criterion = Criterion(space.scores, basis, z, w, space.relevance, settings.tradeoff)
            if v is None:
                covariances = (criterion.w * criterion.z) @ design.x.scores
                v = maximize(criterion, space.starts(covariances, starts))
            else:
                before, v = v, newton_step(criterion, v)[0]
                changes.append(settings.movement(before, v))
            columns = torch.cat([basis, space.component(v)], 1)

        if codes is None:
            coef = solve(weighted_cross(w, columns, columns), (w * z) @ columns)
            fitted = coef @ columns.T
        else:
            coef, effects, freedom, proposal = henderson(columns, z, w, codes, n_groups, variance)
            fitted = coef @ columns.T + effects[:, codes]
            changes.append((proposal - variance).abs() / (0.1 + variance))
            variance = variance + relax_variance((proposal - variance)[:, None])[:, 0]
        if working.any_linear:
            left = (total - freedom).clamp_min(eps**0.5 * total)
            estimate = ((z - fitted).square() @ weights / left).clamp_min(eps)
            estimate = torch.where(linear, estimate, 1.0)
            changes.append((estimate.sqrt() - dispersion.sqrt()).abs())
            dispersion = estimate
        move = working.clip(fitted) - eta
        changes.append((move.square() @ shares).sqrt())
        eta = eta + relax(move.clamp(-working.stride, working.stride))
        converged = n_iter > 1 and float(torch.cat(changes).max()) <= settings.tolerance(eta.dtype)
        if v is not None and settings.tradeoff and (converged or n_iter >= PATIENCE):
            first = 1 + len(design.covariates.spread)
            working.watch(fitted, coef[:, first:] @ columns[:, first:].T)

    if v is not None:
        sign = space.sign(v)
        coef[:, -1] *= sign
        space.add(v * sign)
    return Stage(coef, effects, variance, dispersion, fitted, working.steadied, n_iter, converged)


def grow(design: Design, space: Space, count: int, starts: Tensor | None = None) -> Iterator[Stage]:
    """The fits with 0, 1, ... `count` components, or up to the rank of X. `space` gains each.

    A component with which a response runs away is sought again, with pseudo-observations.
    """
    basis = design.basis()
    stage = plain = _settle(design, space, basis, None, None)
    yield stage
    while space.found.shape[1] < count and not space.exhausted:
        try:
            stage = _settle(design, space, basis, stage, starts)
        except Runaway as runaway:
            design = design.steadied(runaway.which, plain.eta)
            continue
        yield stage
        basis = torch.cat([basis, design.x.scores @ space.found[:, -1:]], 1)

"""The fit of the panel model, and its forecasts."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..._inputs.arrays import Data
from ..._inputs.labels import read_labels
from ..._inputs.options import check_choice, check_count, check_number
from ..._runtime.errors import warn
from ..._runtime.modes import fitting
from ..._runtime.progress import Progress
from .dates import Calendar, calendar_labels, locate_dates, read_dates
from .effects import MAX_RHO, Layout
from .em import PanelSolver
from .path import Design
from .problem import Problem
from .result import GeneralizedFit, flat_rows, ordinary, shared_fields
from .space import Settings, Space

_VARIANCES = ("group_variance", "time_variance", "rho", "dispersion")
HISTORY = ("n_components", *_VARIANCES, "penalty", "change")
_COLLAPSE = 1e-4  # the residual variance of a standardized response that counts as none
#: The number of components, or None for ridge; the penalty; and ρ if it is not estimated.
PanelOptions = tuple[int | None, float | str, float | None]


@dataclass(frozen=True)
class PanelFit(GeneralizedFit):
    """An immutable panel fit. `PanelGLMM` describes the fields, under names that end in "_".

    Examples:
        >>> from torch_ddspls import datasets, functional
        >>> X, Y = datasets.make_latent(200, 80, random_state=0)
        >>> row = torch.arange(200)
        >>> fit = functional.fit_panel_glmm(X, Y[:, 0], groups=row // 10, dates=2000 + row % 10)
        >>> fit.time_effects.shape, fit.date_levels[-1]
        (torch.Size([1, 10]), 2009)
    """

    time_effects: Tensor
    time_variance: Tensor
    rho: Tensor
    penalty: float | None
    _calendar: Calendar = field(repr=False)
    _history: Tensor = field(repr=False)  # (iterations, len(HISTORY))
    _time_uncertainty: Tensor = field(repr=False)  # (R,) the posterior variances

    @property
    def date_levels(self) -> list[Any]:
        """The R dates, as numbers or ISO text."""
        return calendar_labels(self._calendar, self.time_effects.shape[1])

    @property
    def history(self) -> dict[str, Tensor]:
        """The parameters (n_iter,) after each iteration, by name."""
        return dict(zip(HISTORY, self._history.T, strict=True))

    def _time(self, steps: Tensor) -> tuple[Tensor, Tensor]:
        """The effect at steps (n,), and the variance of the innovations still to come: (n, 1)."""
        nearest = steps.clamp(0, self.time_effects.shape[1] - 1)
        decay = self.rho ** (steps - nearest).abs()[:, None]
        stationary = self.time_variance / (1 - self.rho.square())
        return decay * self.time_effects.T[nearest], stationary * (1 - decay.square())

    def _link(
        self, rows: Tensor, covariates: Data = None, groups: Data = None, dates: Data = None
    ) -> tuple[Tensor, Tensor]:
        eta, variance = GeneralizedFit._link(self, rows, covariates, groups)
        if dates is None:
            return eta, variance + self.time_variance / (1 - self.rho.square())
        steps = locate_dates(read_labels(flat_rows(dates, rows), "dates", len(eta)), self._calendar)
        effect, unknown = self._time(torch.tensor(steps, dtype=torch.int64, device=eta.device))
        return eta + effect, variance + unknown

    def predict(
        self,
        X: Data,
        *,
        groups: Data = None,
        dates: Data = None,
        covariates: Data = None,
        exposure: Data = None,
        trials: Data = None,
        link: bool = False,
        marginal: bool = False,
    ) -> Tensor:
        """Predictions (..., 1) for X (..., p). `PanelGLMM.predict` describes the arguments.

        Examples:
            >>> from torch_ddspls import datasets, functional
            >>> X, Y = datasets.make_latent(200, 80, random_state=0)
            >>> row = torch.arange(200)
            >>> fit = functional.fit_panel_glmm(X, Y[:, 0], groups=row // 10, dates=row % 10)
            >>> fit.predict(X[:2], groups=[0, 0], dates=[10, 11]).shape
            torch.Size([2, 1])
        """
        data = {"covariates": covariates, "groups": groups, "dates": dates}
        rows = self._rows(X, **data, exposure=exposure, trials=trials)
        return self._predict(rows, exposure, trials, link, marginal, **data)


def read_panel_options(n_components: object, penalty: object, rho: object) -> PanelOptions:
    if isinstance(penalty, str):
        check_choice("penalty, unless a number,", penalty, ("gcv",))
    elif n_components is not None:
        raise ValueError(
            f"penalty is {penalty!r} and n_components is {n_components!r}. Give a penalty for "
            "ridge, or a number of components, not both."
        )
    return (
        check_count(n_components, 0),
        penalty if isinstance(penalty, str) else check_number("penalty", penalty, 0),
        None if rho is None else check_number("rho", rho, -MAX_RHO, MAX_RHO),
    )


def _read_layout(problem: Problem, dates: Data) -> tuple[Layout, Calendar]:
    if problem.y.shape[1] != 1:
        raise ValueError(f"A panel model has one response, but Y has {problem.y.shape[1]} columns.")
    if problem.groups is None or dates is None:
        raise ValueError("A panel model needs groups (the individuals) and dates.")
    steps, calendar, labels = read_dates(dates, len(problem.x))
    first: dict[tuple[int, int], int] = {}
    for row, pair in enumerate(zip(problem.groups.tolist(), steps, strict=True)):
        if first.setdefault(pair, row) != row:
            raise ValueError(
                f"Rows {first[pair]} and {row} both hold individual {problem.levels[pair[0]]!r} "
                f"at date {labels.levels[labels.codes[row]]!r}. Keep one, or merge them."
            )
    used = problem.weights > 0
    kept = problem.groups.new_tensor(steps)[used]
    return Layout(problem.groups[used], kept, len(problem.levels), max(steps) + 1), calendar


def fit_panel(
    problem: Problem,
    dates: Data,
    options: PanelOptions,
    settings: Settings,
    starts: Tensor | None,
    show: bool | None,
) -> PanelFit:
    """Fit by ridge-EM or by supervised-component EM, with a warning for whatever fell short."""
    count, penalty, rho = options
    if starts is not None and count is None:
        raise ValueError("starts are for components, and a ridge fit has none. Give n_components.")
    layout, calendar = _read_layout(problem, dates)
    with fitting(problem.x.device), Progress(show, "Fitting", unit="iteration") as progress:
        design = Design.of(problem.rows(problem.weights > 0))
        axes, scale, space = design.x, design.working.scale, Space(design.x, settings)
        solver = PanelSolver(design, layout, space, rho, progress)
        square = float(scale) ** 2
        if count is None:  # the weights of a standardized response are `square` times as large
            scaled = penalty if isinstance(penalty, str) else penalty * square
            estimate = solver.settle((axes.scores * axes.spread).T, scaled)
        elif count == 0 or space.exhausted:
            estimate = solver.settle(axes.scores.T[:0])
        while space.found.shape[1] < (count or 0) and not space.exhausted:
            estimate = solver.add_component(starts)
        eta = estimate.eta[None]
        steadied = solver.design.working.steadied
        design.warn_of_shortfalls(eta, steadied, count or 0, space.found.shape[1])
        if solver.saturated and solver.variances.dispersion < _COLLAPSE and design.working.varies:
            warn(
                "The fit passes through every row, and its residual variance is about 0. Use a "
                "larger penalty or tradeoff, or fewer components."
            )

        fields = shared_fields(problem, design, space, estimate.fixed[None], eta)
        if count is None:
            fields["coef"] = (axes.vectors @ estimate.slopes * scale / axes.scale)[None]
        spread = square * float(design.working.varies)
        chosen = solver.penalty / square if isinstance(penalty, str) else penalty
        history = eta.new_tensor(solver.history)
        history[:, 1:3] *= spread
        history[:, 2] *= 1 - history[:, 3].square()
        history[:, 4], history[:, 5] = design.raw_dispersion(history[:, 4]), history[:, 5] / square
        by_group, by_date = (estimate.effects[None] * scale).split(
            [layout.n_groups, layout.n_steps], 1
        )
        fields |= dict(zip(_VARIANCES, history[-1, 1:5, None], strict=True)) | {
            "group_effects": by_group,
            "time_effects": by_date,
            "penalty": None if math.isnan(chosen) else chosen,
            "n_iter": len(history),
            "converged": solver.converged,
            "_calendar": calendar,
            "_history": history,
            "_time_uncertainty": estimate.time_covariance.diagonal() * spread,
        }
    if not solver.converged:
        warn(
            f"PanelGLMM did not converge in {settings.max_iter} iterations. Raise max_iter or "
            'tol; plot("convergence") shows which parameter still moves.'
            + " Large counts may need dtype=torch.float64."
            * (eta.dtype == torch.float32)
        )
    return PanelFit(**ordinary(fields))

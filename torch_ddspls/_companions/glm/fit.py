"""The fit of SCGLR, fixed or mixed, at given settings."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._inputs.arrays import Data
from ..._inputs.options import check_integer
from ..._runtime.errors import warn
from ..._runtime.modes import fitting
from ..._runtime.progress import Progress
from .path import Design, Stage, grow
from .problem import Problem
from .result import GeneralizedFit, ordinary, shared_fields
from .space import Settings, Space


@dataclass(frozen=True)
class SCGLRFit(GeneralizedFit):
    """An immutable SCGLR fit. `SCGLR` describes the fields, under names that end in "_" or "_in_".

    Examples:
        >>> from torch_ddspls import datasets, functional
        >>> fit = functional.fit_scglr(*datasets.make_latent(50, 120, random_state=0), 2)
        >>> fit.coef.shape, fit.converged
        (torch.Size([3, 120]), True)
    """

    #: (H + 1, q, 2 + r + N + H): what `_link` needs of the fit with each number of components.
    _stages: Tensor = field(repr=False)

    def _link(
        self, rows: Tensor, covariates: Data = None, groups: Data = None, n_components: Data = None
    ) -> tuple[Tensor, Tensor]:
        """With `n_components`, from the fit that had only so many: refitted, not cut."""
        if n_components is None:
            return GeneralizedFit._link(self, rows, covariates, groups)
        count = self.x_rotations.shape[1]
        stage = self._stages[check_integer("n_components", n_components, 0, count)]
        sizes = [1, 1, len(self.covariate_mean), len(self.group_levels), count]
        y_mean, variance, covariate_coef, effects, loadings = stage.split(sizes, 1)
        fewer = replace(
            self,
            coef=(loadings[:, None] * self.x_rotations).sum(-1) / self.x_scale,
            covariate_coef=covariate_coef,
            y_mean=y_mean[:, 0],
            group_effects=effects,
            group_variance=variance[:, 0],
        )
        return fewer._link(rows, covariates, groups)

    def predict(
        self,
        X: Data,
        n_components: int | None = None,
        *,
        covariates: Data = None,
        groups: Data = None,
        exposure: Data = None,
        trials: Data = None,
        link: bool = False,
        marginal: bool = False,
    ) -> Tensor:
        """Predictions (..., q) for X (..., p). `SCGLR.predict` describes the arguments.

        Examples:
            >>> from torch_ddspls import datasets, functional
            >>> X, Y = datasets.make_latent(50, 120, random_state=0)
            >>> functional.fit_scglr(X, Y, 2).predict(X, n_components=1).shape
            torch.Size([50, 3])
        """
        data = {"covariates": covariates, "groups": groups, "n_components": n_components}
        rows = self._rows(X, **data, exposure=exposure, trials=trials)
        return self._predict(rows, exposure, trials, link, marginal, **data)


def _pack(design: Design, stage: Stage, spread: Tensor) -> Tensor:
    scale = design.working.scale[:, None]
    y_mean, covariate_coef = design.raw_coefficients(stage.coef)
    slopes = stage.coef[:, 1 + len(design.covariates.spread) :]
    loadings = pad(slopes, (0, len(spread) - slopes.shape[1])) * scale / spread
    variance = stage.variance[:, None] * scale.square()
    return torch.cat(
        [y_mean[:, None], variance, covariate_coef, stage.effects * scale, loadings], 1
    )


def fit_design(
    problem: Problem,
    design: Design,
    settings: Settings,
    count: int,
    starts: Tensor | None,
    progress: Progress,
) -> tuple[SCGLRFit, Stage]:
    """The fit to the rows of `design`, without warnings, and its last stage."""
    space, stages = Space(design.x, settings), []
    for stage in grow(design, space, count, starts):
        stages.append(replace(stage, eta=stage.eta[:, :0].clone()))  # only the last is needed
        progress.advance(len(stages) > 1)
    scale, spread = design.working.scale, space.weights()[1]
    fields = shared_fields(problem, design, space, stage.coef, stage.eta) | {
        "group_effects": stage.effects * scale[:, None],
        "group_variance": stage.variance * scale.square(),
        "dispersion": design.raw_dispersion(stage.dispersion),
        "n_iter": max(each.n_iter for each in stages),
        "converged": all(each.converged for each in stages[bool(len(spread)) :]),
        "_stages": torch.stack([_pack(design, each, spread) for each in stages]),
    }
    return SCGLRFit(**ordinary(fields)), stage


def fit_problem(
    problem: Problem, settings: Settings, count: int, starts: Tensor | None, show: bool | None
) -> SCGLRFit:
    """The fit to all rows, with a warning for whatever fell short."""
    with fitting(problem.x.device), Progress(show, "Fitting", count, "component") as progress:
        design = Design.of(problem.rows(problem.weights > 0))
        fit, stage = fit_design(problem, design, settings, count, starts, progress)
        design.warn_of_shortfalls(stage.eta, stage.steadied, count, fit.x_rotations.shape[1])
    if not fit.converged:
        warn(
            f"SCGLR did not converge in {settings.max_iter} iterations. Raise max_iter, tol or "
            "tradeoff, or ask for fewer components."
        )
    return fit

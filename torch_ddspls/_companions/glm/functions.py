"""SCGLR and the panel model as pure functions. Predictions are differentiable; fits are not."""

from typing import Literal

import torch

from ..._inputs.arrays import Data
from ..._inputs.options import check_integer
from ..._inputs.training import read_training_data
from .families import FamilyOption
from .fit import SCGLRFit, fit_problem
from .panel_fit import PanelFit, fit_panel, read_panel_options
from .problem import read_problem
from .space import read_settings, read_starts
from .validation import Candidates, SCGLRValidation, Splitting, cross_validate, read_grid


def fit_scglr(
    X: Data,
    Y: Data,
    n_components: int,
    *,
    family: FamilyOption = "gaussian",
    tradeoff: float = 0.5,
    locality: float = 1,
    tau: float = 1,
    covariates: Data = None,
    groups: Data = None,
    exposure: Data = None,
    trials: Data = None,
    sample_weight: Data = None,
    starts: Data = None,
    tol: float = 1e-6,
    max_iter: int = 200,
    progress: bool | None = False,
) -> SCGLRFit:
    """Fit SCGLR to X (n, p) and Y (n, q) or (n,); with `groups`, the mixed model.

    `SCGLR` and its `fit` describe the other arguments.

    Examples:
        >>> from torch_ddspls.datasets import make_latent
        >>> X, Y = make_latent(100, 80, random_state=0)
        >>> sites = torch.arange(100) // 10
        >>> fit = fit_scglr(X, Y.exp().round(), 2, family="poisson", groups=sites)
        >>> fit.group_effects.shape
        torch.Size([3, 10])
    """
    count = check_integer("n_components", n_components, 0)
    settings = read_settings(tradeoff, locality, tau, tol, max_iter)
    beside = {"covariates": covariates, "exposure": exposure, "trials": trials}
    problem = read_problem(read_training_data, family, X, Y, sample_weight, groups, **beside)
    return fit_problem(problem, settings, count, read_starts(starts, problem.x), progress)


def cross_validate_scglr(
    X: Data,
    Y: Data,
    max_components: int,
    *,
    family: FamilyOption = "gaussian",
    tradeoff: Candidates = 0.5,
    locality: Candidates = 1,
    tau: Candidates = 1,
    folds: Data = None,
    holdout: Literal["groups", "rows"] = "groups",
    loss: Literal["deviance", "pearson"] = "deviance",
    covariates: Data = None,
    groups: Data = None,
    exposure: Data = None,
    trials: Data = None,
    sample_weight: Data = None,
    tol: float = 1e-6,
    max_iter: int = 200,
    random_state: int | torch.Generator | None = None,
    progress: bool | None = False,
) -> SCGLRValidation:
    """Score 0 to `max_components` components, for every combination of the candidates.

    X is (n, p) and Y (n, q) or (n,). Each fold standardizes its own training rows. `SCGLR` and
    its `fit` describe the other arguments.

    Examples:
        >>> from torch_ddspls.datasets import make_latent
        >>> X, Y = make_latent(100, 80, random_state=0)
        >>> cross_validate_scglr(X, Y, 3, locality=4, random_state=0).n_components
        2
    """
    count = check_integer("max_components", max_components)
    grid = read_grid(tradeoff, locality, tau, tol, max_iter)
    splitting = Splitting(folds, holdout, loss, random_state)
    beside = {"covariates": covariates, "exposure": exposure, "trials": trials, "folds": folds}
    problem = read_problem(read_training_data, family, X, Y, sample_weight, groups, **beside)
    return cross_validate(problem, grid, count, splitting, progress)


def fit_panel_glmm(
    X: Data,
    Y: Data,
    n_components: int | None = None,
    *,
    groups: Data,
    dates: Data,
    family: str = "gaussian",
    penalty: Literal["gcv"] | float = "gcv",
    tradeoff: float = 0.95,
    locality: float = 4,
    tau: float = 1,
    rho: float | None = None,
    covariates: Data = None,
    exposure: Data = None,
    trials: Data = None,
    sample_weight: Data = None,
    starts: Data = None,
    tol: float = 1e-6,
    max_iter: int = 200,
    progress: bool | None = False,
) -> PanelFit:
    """Fit the panel model to X (n, p) and Y (n,): by ridge, or with `n_components` components.

    `PanelGLMM` and its `fit` describe the other arguments.

    Examples:
        >>> from torch_ddspls.datasets import make_latent
        >>> X, Y = make_latent(200, 80, random_state=0)
        >>> row = torch.arange(200)
        >>> fit_panel_glmm(X, Y[:, 0], 2, groups=row // 10, dates=row % 10).x_scores.shape
        torch.Size([200, 2])
    """
    options = read_panel_options(n_components, penalty, rho)
    settings = read_settings(tradeoff, locality, tau, tol, max_iter)
    beside = {"covariates": covariates, "exposure": exposure, "trials": trials, "dates": dates}
    problem = read_problem(read_training_data, family, X, Y, sample_weight, groups, **beside)
    return fit_panel(problem, dates, options, settings, read_starts(starts, problem.x), progress)

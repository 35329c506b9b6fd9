"""Cross-validation of the number of components and of the criterion's settings."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..._inputs.arrays import Data
from ..._inputs.options import check_choice, check_random_state
from ..._inputs.splits.folds import assign_folds, read_folds
from ..._inputs.splits.splitters import split_rows
from ..._numerics.moments import column_moments
from ..._runtime.errors import warn
from ..._runtime.modes import fitting
from ..._runtime.progress import Progress
from .families import among, unit_loss
from .fit import fit_design
from .path import Design
from .problem import Problem
from .result import ordinary
from .space import TUNED, Settings, read_settings

Candidates = float | Sequence[float] | Tensor
_FOLDS = 10


@dataclass(frozen=True)
class SCGLRValidation:
    """Held-out losses for G settings, 0 to H components and q responses, and the choice made.

    Attributes:
        settings: (G, 3) the trade-off, locality and τ of each.
        loss: (G, H + 1, q) the mean loss of the held-out rows. For a Gaussian response it is the
            squared error over the variance of the response.
        criterion: (G, H + 1) the mean of log `loss` over the responses that are not constant.
        folds: (n,) the fold of each row, from 0; −1 for a row of weight 0.
        best: The row of `settings` that was chosen.
        n_components, tradeoff, locality, tau: The choice.
        converged: Whether every fit of every fold met the tolerance.

    Examples:
        >>> from torch_ddspls.datasets import make_latent
        >>> from torch_ddspls.functional import cross_validate_scglr
        >>> X, Y = make_latent(50, 120, random_state=0)
        >>> cross_validate_scglr(X, Y, 2, tradeoff=[0.3, 0.7], folds=3, random_state=0).loss.shape
        torch.Size([2, 3, 3])
    """

    settings: Tensor
    loss: Tensor
    criterion: Tensor
    folds: Tensor
    best: int
    n_components: int
    tradeoff: float
    locality: float
    tau: float
    converged: bool


def read_grid(
    tradeoff: Candidates, locality: Candidates, tau: Candidates, tol: float, max_iter: int
) -> list[Settings]:
    """Every combination of the candidates."""
    axes = []
    for name, value in zip(TUNED, (tradeoff, locality, tau), strict=True):
        plain: Data = value.tolist() if isinstance(value, Tensor | np.ndarray) else value
        axes.append(list(plain) if np.iterable(plain) and not isinstance(plain, str) else [plain])
        if not axes[-1]:
            raise ValueError(f"{name} is empty: give a number, or at least one candidate.")
    combinations = itertools.product(*axes)
    return list(dict.fromkeys(read_settings(s, k, t, tol, max_iter) for s, k, t in combinations))


@dataclass(frozen=True)
class Splitting:
    """How rows are held out and scored. Building one checks its options."""

    folds: Data
    holdout: str
    loss: str
    random_state: int | torch.Generator | None

    def __post_init__(self) -> None:
        check_choice("holdout", self.holdout, ("groups", "rows"))
        check_choice("loss", self.loss, ("pearson", "deviance"))
        check_random_state(self.random_state)
        read_folds(self.folds)

    def assign(self, problem: Problem) -> Tensor:
        """The fold (n,) of each row. Given labels and splitters are taken as they are."""
        used, groups = problem.weights > 0, problem.groups
        whole = groups if self.holdout == "groups" else None
        if (folds := read_folds(split_rows(self.folds, problem.data))) is None:
            n_units = int(used.sum()) if whole is None else len(whole[used].unique())
            folds = max(2, min(_FOLDS, n_units))
        whole = None if isinstance(folds, list) else whole
        strata = groups if whole is None else None
        return assign_folds(folds, whole, used, self.random_state, strata=strata).to(used.device)


def cross_validate(
    problem: Problem,
    grid: Sequence[Settings],
    count: int,
    splitting: Splitting,
    show: bool | None,
    *,
    fixed_count: bool = False,
    starts: Tensor | None = None,
) -> SCGLRValidation:
    """Score 0 to `count` components for each setting. With `fixed_count`, choose only a setting."""
    folds, families = splitting.assign(problem), problem.families
    n_folds, unsettled = int(folds.max()) + 1, 0
    bar = Progress(show, "Cross-validating", n_folds * len(grid) * count, "component")
    with fitting(problem.x.device), bar:
        rate = column_moments(problem.y / problem.size, problem.weights)
        unit = torch.where(among(families, ["gaussian"], problem.y), rate.scale, 1.0)
        loss = problem.y.new_zeros(len(grid), count + 1, len(families))
        reached = 0
        for fold in range(n_folds):
            train, test = problem.rows((folds != fold) & (folds >= 0)), problem.rows(folds == fold)
            design = Design.of(train)
            covariates = test.covariates if test.covariates.shape[1] else None
            groups = None if test.groups is None else [test.levels[g] for g in test.groups.tolist()]
            for totals, settings in zip(loss, grid, strict=True):
                fit = fit_design(train, design, settings, count, starts, bar)[0]
                built = fit.x_rotations.shape[1]
                reached, unsettled = max(reached, built), unsettled + (not fit.converged)
                for h, total in enumerate(totals):
                    eta = fit._link(test.x, covariates, groups, min(h, built))[0]
                    losses = unit_loss(
                        test.y / unit, test.size, eta / unit, families, splitting.loss
                    )
                    total += test.weights / problem.weights.sum() @ losses
        loss = loss[:, : reached + 1]
        logs = loss.clamp_min(torch.finfo(loss.dtype).eps).log()
        criterion = (logs * rate.varies).sum(-1) / rate.varies.sum().clamp_min(1)
        # Of scores that differ only by the tolerance of the fits, the smaller model wins.
        first = reached if fixed_count else 0
        scores = criterion[:, first:].T
        good = scores <= scores.min() + grid[0].tolerance(loss.dtype)
        extra, best = good.nonzero()[0].tolist()
    if unsettled:
        warn(
            f"{unsettled} of the {n_folds * len(grid)} fits of the cross-validation did not "
            "converge. Raise max_iter, tol or tradeoff, or try fewer components."
        )
    table = problem.y.new_tensor([[s.tradeoff, s.locality, s.tau] for s in grid])
    return SCGLRValidation(
        **ordinary({"settings": table, "loss": loss, "criterion": criterion, "folds": folds}),
        best=best,
        n_components=first + extra,
        **{name: getattr(grid[best], name) for name in TUNED},
        converged=not unsettled,
    )

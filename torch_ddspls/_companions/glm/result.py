"""What the fits of `SCGLR` and `PanelGLMM` share, and how new rows are predicted."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._inputs.arrays import Data, to_tensor
from ..._inputs.checks import DROP_HINT, check_rows
from ..._inputs.containers import column_labels
from ..._inputs.options import check_flag
from ..._inputs.pairing import check_row_order
from ..._inputs.rows import read_rows
from ..._numerics.moments import safe_divide
from ..._runtime.modes import full_precision
from .families import deviance_explained, inverse_link
from .path import Design
from .problem import Problem, find_groups, read_sizes
from .space import Space


def flat_rows(values: Data, rows: Tensor) -> Data:
    """Merge the leading dimensions of an array that goes with `rows` (..., p)."""
    if rows.ndim > 2 and tuple(getattr(values, "shape", ()))[: rows.ndim - 1] == rows.shape[:-1]:
        return values.reshape(-1, *values.shape[rows.ndim - 1 :])
    if rows.ndim > 1 or values is None or isinstance(values, list | tuple):
        return values
    return values if getattr(values, "shape", ()) or column_labels(values) else [values]


@dataclass(frozen=True)
class GeneralizedFit:
    """The fields and the arithmetic that `SCGLRFit` and `PanelFit` share and document."""

    families: list[str]
    coef: Tensor
    covariate_coef: Tensor
    y_mean: Tensor
    x_mean: Tensor
    x_scale: Tensor
    covariate_mean: Tensor
    x_rotations: Tensor
    x_loadings: Tensor
    y_loadings: Tensor
    x_scores: Tensor
    x_correlations: Tensor
    y_correlations: Tensor
    x_explained_variance_ratio: Tensor
    group_levels: list[Any]
    group_effects: Tensor
    group_variance: Tensor
    dispersion: Tensor
    deviance_explained: Tensor
    feature_names: list[str] | None
    target_names: list[str] | None
    covariate_names: list[str] | None
    n_iter: int
    converged: bool

    @property
    def intercept(self) -> Tensor:
        """The linear predictor (q,) where X and the covariates are 0."""
        with full_precision(self.x_mean.device):
            return self.y_mean - self.coef @ self.x_mean - self.covariate_coef @ self.covariate_mean

    def _rows(self, X: Data, **beside: Data) -> Tensor:
        check_row_order(X=X, **beside)
        return read_rows(X, self.x_mean, self.feature_names, hint=DROP_HINT)[0]

    def transform(self, X: Data) -> Tensor:
        """The components (..., H) of X (..., p).

        Examples:
            >>> from torch_ddspls import datasets, functional
            >>> X, Y = datasets.make_latent(50, 120, random_state=0)
            >>> functional.fit_scglr(X, Y, 2).transform(X).shape
            torch.Size([50, 2])
        """
        with full_precision(self.x_mean.device):
            return (self._rows(X) - self.x_mean) / self.x_scale @ self.x_rotations

    def _link(
        self, rows: Tensor, covariates: Data = None, groups: Data = None
    ) -> tuple[Tensor, Tensor]:
        """The linear predictor (n, q) of rows (..., p), and the variance of the unknown effects."""
        count = len(self.covariate_mean)
        if covariates is None and count:
            raise ValueError(f"The model was fitted with {count} covariates: pass covariates.")
        if covariates is not None and not count:
            raise ValueError("The model was fitted without covariates: pass none.")
        if groups is not None and not self.group_levels:
            raise ValueError("The model was fitted without groups: pass none.")
        centred = rows.reshape(-1, rows.shape[-1]) - self.x_mean
        with full_precision(rows.device):
            eta = centred @ self.coef.to(rows.dtype).T + self.y_mean
            if count:
                mean, given = self.covariate_mean.to(rows.dtype), flat_rows(covariates, rows)
                if count == 1 and column_labels(given) is None:  # a vector is one column
                    given = to_tensor(given, "covariates")
                    given = given.reshape(-1, 1) if given.ndim < 2 else given
                names = self.covariate_names
                extra = read_rows(given, mean, names, block="covariates", hint=DROP_HINT)[0]
                check_rows("covariates", len(extra := extra.reshape(-1, count)), len(eta))
                eta = eta + (extra - mean) @ self.covariate_coef.to(rows.dtype).T
        if groups is None:
            return eta, self.group_variance.expand_as(eta)
        positions = find_groups(flat_rows(groups, rows), self.group_levels)
        check_rows("groups", len(positions), len(eta))
        index = torch.tensor(positions, dtype=torch.int64, device=eta.device)
        effects = torch.nn.functional.pad(self.group_effects, (0, 1)).T[index]
        return eta + effects, self.group_variance * (index == len(self.group_levels))[:, None]

    def _predict(
        self,
        rows: Tensor,
        exposure: Data = None,
        trials: Data = None,
        link: bool = False,
        marginal: bool = False,
        **data: Data,
    ) -> Tensor:
        """Predictions (..., q) for checked rows (..., p). `data` are the keywords of `_link`."""
        eta, variance = self._link(rows, **data)
        unknown = variance.to(eta.dtype) if check_flag("marginal", marginal) else None
        if not check_flag("link", link):
            with full_precision(eta.device):
                eta = inverse_link(eta, self.families, unknown)
        if exposure is not None or trials is not None:
            given = flat_rows(exposure, rows), flat_rows(trials, rows)
            size = read_sizes(*given, self.families, self.target_names, eta.detach())
            eta = eta if link else eta * size
        return eta.reshape(*rows.shape[:-1], len(self.families))


def shared_fields(
    problem: Problem, design: Design, space: Space, fixed: Tensor, eta: Tensor
) -> dict[str, Any]:
    """Most fields of a `GeneralizedFit`, from coefficients (q, basis + H) and `eta` (q, rows).

    `problem` has all rows, and `design` only those of positive weight.
    """
    axes, working, used = design.x, design.working, design.problem
    rotations, spread = space.weights()
    slopes = fixed[:, fixed.shape[1] - len(spread) :]  # of components with variance 1
    y_mean, covariate_coef = design.raw_coefficients(fixed)
    y_loadings = slopes * working.scale[:, None] / spread
    x_correlations = (axes.vectors * axes.spread) @ space.found
    fitted = working.centre + working.scale * eta.T
    return {
        "families": problem.families,
        "coef": y_loadings @ rotations.T / axes.scale,
        "covariate_coef": covariate_coef,
        "y_mean": y_mean,
        "x_mean": axes.mean,
        "x_scale": axes.scale,
        "covariate_mean": design.covariates.mean,
        "x_rotations": rotations,
        "x_loadings": x_correlations / spread,
        "y_loadings": y_loadings,
        "x_scores": (problem.x - axes.mean) / axes.scale @ rotations,
        "x_correlations": x_correlations,
        "y_correlations": safe_divide(slopes, slopes.norm(dim=1, keepdim=True)),
        "x_explained_variance_ratio": x_correlations.square().sum(0) / axes.spread.square().sum(),
        "group_levels": problem.levels,
        "deviance_explained": deviance_explained(
            used.y, used.size, used.weights, fitted, used.families
        ),
        "feature_names": problem.data.x.names,
        "target_names": problem.data.y.names,
        "covariate_names": problem.covariate_names,
    }


def ordinary(fields: Mapping[str, Any]) -> dict[str, Any]:
    """Copies that autograd accepts, of tensors that were made in inference mode."""
    with torch.inference_mode(False):
        return {k: v.clone() if isinstance(v, Tensor) else v for k, v in fields.items()}

"""What the modules `SCGLR` and `PanelGLMM` share."""

from dataclasses import fields
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import torch
from torch import Tensor, nn

from ..._base.layers import make_linear
from ..._base.linear import LinearModel, Output
from ..._inputs.arrays import Data, select_columns
from ..._inputs.checks import read_beside, read_weights
from .families import LOGIT, FamilyOption, check_family, deviance_explained
from .problem import Problem, check_responses, read_sizes
from .result import GeneralizedFit, flat_rows

if TYPE_CHECKING:
    from ..._report.tables.weights import Weights

F = TypeVar("F", bound=GeneralizedFit)


def _attribute(name: str) -> str:
    """What a module calls a field of its fit."""
    return name if name.startswith("_") else name + ("_in_" if name.endswith("_names") else "_")


class GeneralizedModel(LinearModel):
    """A module that holds a `GeneralizedFit`. `SCGLR` documents the attributes."""

    _fit_class: ClassVar[type[GeneralizedFit]]

    family: FamilyOption
    families_: list[str]
    covariate_coef_: Tensor
    covariate_mean_: Tensor
    covariate_names_in_: list[str] | None
    x_weights_: Tensor
    x_loadings_: Tensor
    y_loadings_: Tensor
    x_scores_: Tensor
    x_support_: Tensor
    x_correlations_: Tensor
    y_correlations_: Tensor
    x_explained_variance_ratio_: Tensor
    group_levels_: list[Any]
    group_effects_: Tensor
    group_variance_: Tensor
    dispersion_: Tensor
    deviance_explained_: Tensor
    n_iter_: int
    converged_: bool

    def _check_options(self) -> None:
        super()._check_options()
        check_family(self.family)

    def _keep(self, fit: GeneralizedFit, problem: Problem, **extra: Any) -> None:
        self._commit(
            **{_attribute(field.name): getattr(fit, field.name) for field in fields(fit)},
            **extra,
            n_features_in_=len(fit.x_mean),
            n_components_=fit.x_rotations.shape[1],
            _y_was_1d=problem.data.y.was_1d,
            intercept_=fit.intercept,
            x_weights_=fit.x_rotations,
            x_support_=(fit.coef != 0).any(0),
        )

    def _held(self, kind: type[F]) -> F:
        """The fit, on the module's present device and in its present precision."""
        self._require_fit()
        return kind(**{name: getattr(self, _attribute(name)) for name in kind.__match_args__})

    def _predict(self, rows: Tensor, **data: Data) -> Tensor:
        """Predictions for checked rows, with the keywords of `predict`."""
        return self._like_y(self._held(self._fit_class)._predict(rows, **data))

    def forward(self, X: Data, **data: Data) -> Tensor:
        """Predictions (..., q) or scores (..., components) of X (..., p), as `output` says.

        For predictions, the keywords are those of `predict`: covariates, groups and so on.

        Examples:
            >>> from torch_ddspls import SCGLR
            >>> from torch_ddspls.datasets import make_latent
            >>> X, Y = make_latent(50, 120, random_state=0)
            >>> SCGLR(2, "poisson").fit(X, Y.exp().round())(X.view(5, 10, 120)).shape
            torch.Size([5, 10, 3])
        """
        rows, dtype = self._read_layer_input(X)
        if self.output == "scores":
            return self._project(rows).to(dtype)
        return self._predict(rows, **data).to(dtype)

    def _score(
        self, eta: Tensor, Y: Data, exposure: Data, trials: Data, sample_weight: Data
    ) -> float:
        """The mean deviance explained by linear predictors (..., q), or (...,) for 1-D y."""
        shaped = eta[..., None] if self._y_was_1d else eta
        Y, exposure, trials, sample_weight = (
            flat_rows(values, shaped) for values in (Y, exposure, trials, sample_weight)
        )
        families, eta = self.families_, shaped.detach().reshape(-1, len(self.families_))
        eta = eta.to(torch.promote_types(eta.dtype, torch.float32))
        y = read_beside(select_columns(Y, self.target_names_in_, "Y"), "Y", eta).values
        if y.shape != eta.shape:
            raise ValueError(f"Y has {y.shape[1]} columns, but the model predicts {len(families)}.")
        size = read_sizes(exposure, trials, families, self.target_names_in_, y)
        weights = read_weights(sample_weight, y)
        check_responses(y, size, families, self.target_names_in_, trials)
        weights = torch.ones_like(y[:, 0]) if weights is None else weights
        return float(deviance_explained(y, size, weights, eta, families).mean())

    def _covariate_names(self) -> list[str]:
        return self.covariate_names_in_ or [f"a{j}" for j in range(len(self.covariate_mean_))]

    def _weights(self) -> "Weights":
        weights = super()._weights()
        links = dict.fromkeys(LOGIT, "logit") | {"gaussian": "identity", "poisson": "log"}
        weights.info.update(families=self.families_, links=[links[f] for f in self.families_])
        weights.add_axis("covariate", self._covariate_names())
        weights.add_axis("group", self.group_levels_)
        for axis in ("target", "component"):  # in CSV, a row for each covariate and group
            weights.names[axis] = weights.names.pop(axis)
        for name, *axes in (
            ("x_weights", "feature", "component"),
            ("x_loadings", "feature", "component"),
            ("y_loadings", "target", "component"),
            ("covariate_coef", "target", "covariate"),
            ("covariate_mean", "covariate"),
            ("group_effects", "target", "group"),
            ("group_variance", "target"),
            ("dispersion", "target"),
        ):
            weights.add(name, getattr(self, f"{name}_"), *axes)
        return weights

    def to_linear(self, output: Output | None = None, *, keep_zeros: bool = False) -> nn.Linear:
        """A trainable `nn.Linear` on raw data, with the standardization folded in.

        The layer has no link and no random effect, does not impute, and keeps its last axis.

        Args:
            output: "predictions" takes X followed by any covariates, (..., p + r), to the linear
                predictor (..., q). "scores" takes X (..., p) to (..., components). The default
                is the model's own `output`.
            keep_zeros: Hold zero weights at zero in training.

        Examples:
            >>> from torch_ddspls import SCGLR
            >>> from torch_ddspls.datasets import make_latent
            >>> X, Y = make_latent(50, 120, random_state=0)
            >>> SCGLR(2).fit(X[:, :118], Y, covariates=X[:, 118:]).to_linear()
            Linear(in_features=120, out_features=3, bias=True)
        """
        layer = super().to_linear(output, keep_zeros=keep_zeros)
        if (output or self.output) == "scores" or not len(self.covariate_mean_):
            return layer
        weight = torch.cat([self.coef_, self.covariate_coef_], 1)
        return make_linear(weight, self.intercept_, keep_zeros)

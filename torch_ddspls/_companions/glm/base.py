"""What the modules `SCGLR` and `PanelGLMM` share."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from ..._base.layers import make_linear
from ..._base.linear import LinearModel, Output
from ..._inputs.arrays import Data
from ..._inputs.checks import read_weights
from ..._inputs.pairing import check_row_order
from ..._inputs.rows import read_observed
from ..._report.tables.weights import Weights
from ..._results.scoring import lacks_spread, scored_rows
from ..._runtime.modes import full_precision
from .families import LOGIT, FamilyOption, check_family, deviance_explained
from .problem import check_responses, read_sizes
from .result import flat_rows
from .state import GeneralizedState


class GeneralizedModel(LinearModel):
    """A module that holds a `GeneralizedFit`. `SCGLR` documents the attributes."""

    _result_class: ClassVar[type[GeneralizedState]]
    _plan: Callable[..., Any]  # checks the subclass's own options, and returns them

    family: FamilyOption
    families_: list[str]
    covariate_coef_: Tensor
    covariate_mean_: Tensor
    covariate_names_in_: list[str] | None
    x_weights_: Tensor
    x_loadings_: Tensor
    y_loadings_: Tensor
    x_scores_: Tensor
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
        self._plan()

    def _reach(self) -> Tensor:
        if self.n_components_:
            return (self.x_scores_ @ self.y_loadings_.T).abs().amax(0)
        # A ridge fit keeps no scores. This is 4 sds of its predictor, for uncorrelated columns.
        return 4 * (self.coef_ * self.x_scale_).square().sum(1).sqrt()

    def _predict(self, X: Data, as_layer: bool = False, **data: Data) -> Tensor:
        """Predictions for X, with the keywords of `predict`."""
        check_row_order(X=X, **data)
        state = self._held(self._result_class)
        rows, dtype = state.read(X, as_layer=True) if as_layer else self._read_new(state, X)
        return state.like_y(state.fit._predict(rows, **data)).to(dtype)

    def forward(self, X: Data, **data: Data) -> Tensor:
        """Predictions (..., q) or scores (..., components) of X (..., p), as `output` says.

        For predictions, the keywords are those of `predict`: covariates, groups and so on.

        Examples:
            >>> from torch_ddspls import SCGLR, datasets
            >>> X, Y = datasets.make_latent(50, 120, random_state=0)
            >>> SCGLR(2, "poisson").fit(X, Y.exp().round())(X.view(5, 10, 120)).shape
            torch.Size([5, 10, 3])
        """
        return super().forward(X) if self.output == "scores" else self._predict(X, True, **data)

    def _score(
        self, X: Data, Y: Data, exposure: Data, trials: Data, sample_weight: Data, **data: Data
    ) -> float:
        """The mean deviance explained. `data` are the other keywords of `predict`."""
        state, sizes = self._held(self._result_class), {"exposure": exposure, "trials": trials}
        rows = scored_rows(state, X, Y=Y, **data, **sizes, sample_weight=sample_weight)
        shaped = state.fit._predict(self._read_new(state, rows)[0], link=True, **data)
        Y, exposure, trials, sample_weight = (
            flat_rows(values, shaped) for values in (Y, exposure, trials, sample_weight)
        )
        families, eta = self.families_, shaped.detach().reshape(-1, len(self.families_))
        y = read_observed(Y, self.target_names_in_, eta)
        size = read_sizes(exposure, trials, families, self.target_names_in_, y)
        if lacks_spread(y):
            return math.nan
        weights = read_weights(sample_weight, y)
        check_responses(y, size, families, self.target_names_in_, trials)
        weights = torch.ones_like(y[:, 0]) if weights is None else weights
        with full_precision(y.device):
            return float(deviance_explained(y, size, weights, eta, families).mean())

    def _weights(self) -> Weights:
        weights = super()._weights()
        links = dict.fromkeys(LOGIT, "logit") | {"gaussian": "identity", "poisson": "log"}
        weights.info.update(families=self.families_, links=[links[f] for f in self.families_])
        weights.add_axis("covariate", self._held(self._result_class).covariate_names)
        weights.add_axis("group", self.group_levels_)
        weights.take(self, "x_weights x_loadings", "feature", "component")
        weights.take(self, "y_loadings", "target", "component")
        weights.take(self, "covariate_coef", "target", "covariate")
        weights.take(self, "covariate_mean", "covariate")
        weights.take(self, "group_effects", "target", "group")
        weights.take(self, "group_variance dispersion", "target")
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
            >>> from torch_ddspls import SCGLR, datasets
            >>> X, Y = datasets.make_latent(50, 120, random_state=0)
            >>> SCGLR(2).fit(X[:, :118], Y, covariates=X[:, 118:]).to_linear()
            Linear(in_features=120, out_features=3, bias=True)
        """
        layer = super().to_linear(output, keep_zeros=keep_zeros)
        if (output or self.output) == "scores" or not len(self.covariate_mean_):
            return layer
        weight = torch.cat([self.coef_, self.covariate_coef_], 1)
        return make_linear(weight, self.intercept_, keep_zeros)

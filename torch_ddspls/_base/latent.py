"""The base of the models that are made of PLS components."""

from typing import Any, TypeVar

from torch import Tensor

from .._inputs.arrays import Data
from .._inputs.blocks.layout import spans
from .._inputs.options import check_flag
from .._inputs.training import TrainingData
from .._report.tables.blocks import add_blocks
from .._report.tables.weights import Weights
from .._results.latent import LatentResult, OutlierDistances
from .._results.linear import ScoreResult
from .._runtime.collective import Collective
from .linear import LinearModel

L = TypeVar("L", bound=LatentResult)


class LatentModel(LinearModel):
    """A linear model made of PLS components, with their weights, loadings and scores."""

    keep_signs: bool
    y_scale_: Tensor
    y_support_: Tensor
    x_weights_: Tensor
    y_weights_: Tensor
    x_loadings_: Tensor
    y_loadings_: Tensor
    x_scores_: Tensor
    vip_: Tensor
    x_explained_variance_ratio_: Tensor
    y_explained_variance_ratio_: Tensor
    q2_: Tensor | None

    @property
    def blocks_(self) -> dict[str, slice] | None:
        """Where each block lies among the p joined columns; None unless X was a dict."""
        blocks = self._held(ScoreResult).blocks
        return None if blocks is None else spans(blocks)

    def _read(self, *data: Data, **kind: Any) -> TrainingData:
        return super()._read(*data, **kind, takes_blocks=True, takes_missing_y=True)

    def _oriented(self, result: L, collective: Collective | None = None, always: bool = False) -> L:
        """With `keep_signs` or `always`, flip components to match rank 0's previous fit."""
        collective, signs = collective or Collective(None), None
        if not (self.keep_signs or always):
            return result
        with collective.sync_errors():
            if self._fitted and collective.rank == 0:
                signs = result.signs_towards(self._held(ScoreResult)).tolist()
        signs = collective.broadcast(signs)
        return result if signs is None else result.flipped(result.x_mean_.new_tensor(signs))

    def _x_sd(self) -> Tensor:
        # `x_scale_` is 1 without scaling, but the scores and the residual make up each variance.
        fit = self._held(LatentResult)
        explained = (fit.x_loadings_.square() * fit.score_variance).sum(1)
        return (explained + fit.residual_variance).sqrt() * fit.x_scale_

    def _reach(self) -> Tensor:
        used = self._held(LatentResult).used_rows
        scores = self.x_scores_ if used is None else self.x_scores_[used]
        return (scores @ ((self.coef_ * self.x_scale_) @ self.x_loadings_).T).abs().amax(0)

    def _check_options(self) -> None:
        super()._check_options()
        check_flag("keep_signs", self.keep_signs)

    def _weights(self) -> Weights:
        weights = super()._weights()
        weights.take(self, "x_weights x_loadings", "feature", "component")
        weights.take(self, "vip x_support", "feature")
        weights.take(self, "y_scale", "target")
        weights.take(self, "y_weights y_loadings", "target", "component")
        weights.take(self, "y_support", "target")
        add_blocks(weights, self._held(LatentResult))
        return weights

    def inverse_transform(self, T: Data) -> Tensor:
        """The rows of X (..., p), in raw units, that scores T (..., components) stand for.

        Examples:
            >>> from torch_ddspls import DDSPLS, datasets
            >>> X, Y = datasets.make_latent(50, 120, random_state=0)
            >>> model = DDSPLS([0.5]).fit(X, Y)
            >>> model.inverse_transform(model.transform(X)).shape
            torch.Size([50, 120])
        """
        return self._held(LatentResult).reconstruct(T, self.x_loadings_)

    def outlier_distances(self, X: Data) -> OutlierDistances:
        """The distances (...,) of rows X (..., p) within the components' space and away from it.

        Examples:
            >>> from torch_ddspls import DDSPLS, datasets
            >>> X, Y = datasets.make_latent(50, 120, random_state=0)
            >>> model = DDSPLS([0.5]).fit(X, Y)
            >>> bool(model.outlier_distances(X[0] + 10).residual > 10)
            True
        """
        return self._held(LatentResult).outlier_distances(X)

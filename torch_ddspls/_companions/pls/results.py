"""What a `PLS` holds."""

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from ..._inputs.training import TrainingData
from ..._results.latent import LatentResult, latent_result
from ..._results.saved import part
from .components import PLSFit, unscaled
from .validation import Q2Scores


@dataclass(frozen=True, kw_only=True)
class PLSResult(LatentResult):
    """`PLS` documents the public fields."""

    y_scores_: Tensor
    y_score_loadings_: Tensor
    q2_: Tensor | None
    n_significant_: int | None
    settings: dict[str, Any]  # the options of the fit, which the module's may no longer be
    cross_validation: Q2Scores | None = part(Q2Scores, lambda f: "q2_" if f == "q2" else f"_{f}")

    def flipped(self, signs: Tensor) -> "PLSResult":
        scores, loadings = self.y_scores_ * signs, self.y_score_loadings_ * signs
        return replace(super().flipped(signs), y_scores_=scores, y_score_loadings_=loadings)

    @property
    def held_out_name(self) -> str:
        return "cross-validated"

    @property
    def y_was_scaled(self) -> bool:
        return bool(self.settings["scale"])

    @property
    def scored_names(self) -> list[str]:
        """The columns whose errors Q² sums."""
        return self.feature_names if self.settings["mode"] == "canonical" else self.target_names


def unscaled_result(standardized: PLSFit, data: TrainingData, width: int | None) -> LatentResult:
    """The `latent_result` on blocks that are only centred."""
    fit = unscaled(standardized)
    # `latent_result` needs values near 1, and one unit for a whole block changes no ratio.
    x_unit, y_unit = standardized.x_scale.max(), standardized.y_scale.max()
    near_one = replace(
        fit,
        x_scale=fit.x_scale * x_unit,
        y_scale=fit.y_scale * y_unit,
        x_scores=fit.x_scores / x_unit,
        y_loadings=fit.y_loadings * (x_unit / y_unit),
    )
    result = latent_result(near_one, data, width)
    return replace(
        result,
        x_scale_=fit.x_scale,
        y_scale_=fit.y_scale,
        x_scores_=fit.x_scores,
        y_loadings_=fit.y_loadings,
        score_variance=result.score_variance * x_unit.square(),
        residual_variance=result.residual_variance * x_unit.square(),
    )

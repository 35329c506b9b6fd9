"""What `SCGLR` and `PanelGLMM` hold: the fit that `functional` returns, and how it was chosen."""

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from ..._results.linear import LinearResult
from ..._results.saved import part
from .fit import SCGLRFit
from .panel_fit import PanelFit
from .result import GeneralizedFit
from .validation import SCGLRValidation


def _attribute(name: str) -> str:
    """What a module calls a field of its fit."""
    return name if name.startswith("_") else name + ("_in_" if name.endswith("_names") else "_")


@dataclass(frozen=True, kw_only=True)
class GeneralizedState(LinearResult):
    x_weights_: Tensor
    fit: GeneralizedFit = part(GeneralizedFit, _attribute)

    @property
    def covariate_names(self) -> list[str]:
        return self.fit.covariate_names or [f"a{j}" for j in range(len(self.fit.covariate_mean))]


def linear_part(fit: GeneralizedFit, y_was_1d: bool) -> LinearResult:
    """The fit without its link, covariates and effects."""
    return LinearResult(
        n_features_in_=len(fit.x_mean),
        n_components_=fit.x_rotations.shape[1],
        feature_names_in_=fit.feature_names,
        target_names_in_=fit.target_names,
        x_mean_=fit.x_mean,
        x_scale_=fit.x_scale,
        x_rotations_=fit.x_rotations,
        x_support_=(fit.coef != 0).any(0),
        coef_=fit.coef,
        intercept_=fit.intercept,
        y_mean_=fit.y_mean,
        y_was_1d=y_was_1d,
    )


@dataclass(frozen=True, kw_only=True)
class SCGLRState(GeneralizedState):
    fit: SCGLRFit = part(SCGLRFit, _attribute)
    tradeoff_: float
    locality_: float
    tau_: float
    cv_choice: dict[str, Any] | None  # the fields of the validation that are not tensors
    cv_settings: Tensor | None = None
    cv_loss: Tensor | None = None
    cv_criterion: Tensor | None = None
    cv_folds: Tensor | None = None

    def validated(self, found: SCGLRValidation) -> "SCGLRState":
        choice = {k: v for k, v in vars(found).items() if not isinstance(v, Tensor)}
        state = replace(self, cv_choice=choice, cv_settings=found.settings, cv_folds=found.folds)
        return replace(state, cv_loss=found.loss, cv_criterion=found.criterion)

    @property
    def cross_validation(self) -> SCGLRValidation | None:
        curves: Any = self.cv_settings, self.cv_loss, self.cv_criterion, self.cv_folds
        return None if self.cv_choice is None else SCGLRValidation(*curves, **self.cv_choice)


@dataclass(frozen=True, kw_only=True)
class PanelState(GeneralizedState):
    fit: PanelFit = part(PanelFit, _attribute)

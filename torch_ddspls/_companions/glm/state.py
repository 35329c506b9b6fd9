"""What `SCGLR` and `PanelGLMM` hold: the fit that `functional` returns, and how it was chosen."""

from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

from torch import Tensor

from ..._inputs.pairing import order_digest
from ..._inputs.training import TrainingData
from ..._results.linear import LinearResult
from ..._results.saved import part
from .fit import SCGLRFit
from .panel_fit import PanelFit
from .result import GeneralizedFit
from .validation import SCGLRValidation

S = TypeVar("S", bound="GeneralizedState")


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

    @classmethod
    def of(cls: type[S], fit: GeneralizedFit, data: TrainingData, **own: Any) -> S:
        """The state of a fit to `data`. Its `LinearResult` has no link, covariates or effects."""
        entries = {_attribute(name): value for name, value in vars(fit).items()}
        shared = {f.name: entries[f.name] for f in fields(LinearResult) if f.name in entries}
        return cls(
            n_features_in_=len(fit.x_mean),
            n_components_=fit.x_rotations.shape[1],
            x_support_=(fit.coef != 0).any(0),
            x_weights_=fit.x_rotations,
            intercept_=fit.intercept,
            y_was_1d=data.y.was_1d,
            row_order=order_digest(data.index),
            fill=data.fill,
            fit=fit,
            **shared | own,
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

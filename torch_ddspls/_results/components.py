"""The immutable result of a PLS fit, which `functional` returns."""

from dataclasses import dataclass, fields

import torch
from torch import Tensor

from .._inputs.arrays import Data
from .._internals.transforms import pytree_registrar
from .._numerics.deflation import Deflation
from .._runtime.modes import full_precision
from .named import NamedFit, named


@dataclass(frozen=True)
class ComponentFit(NamedFit):
    """An immutable PLS fit with R components. Every field has the fit's batch dimensions first.

    Weights, loadings and rotations refer to standardized X and Y. An empty component is a
    column of zeros.

    Attributes:
        x_mean, x_scale: (..., p). A constant column has scale 1.
        y_mean, y_scale: (..., q).
        x_weights, x_loadings, x_rotations: (..., p, R).
        y_weights, y_loadings: (..., q, R).
        x_scores: (..., n, R), also for rows of weight 0.
        built: (..., R), False for an empty component.

    Examples:
        >>> from torch_ddspls import datasets, functional
        >>> X, Y = datasets.make_latent(50, 120, random_state=0)
        >>> fit = functional.fit_ddspls(X, Y, [0.5, 2.0])
        >>> fit.coef.shape, fit.transform(X).shape, fit.built.tolist()
        (torch.Size([3, 120]), torch.Size([50, 2]), [True, False])
    """

    x_mean: Tensor
    x_scale: Tensor
    y_mean: Tensor
    y_scale: Tensor
    x_weights: Tensor
    y_weights: Tensor
    x_loadings: Tensor
    y_loadings: Tensor
    x_rotations: Tensor
    x_scores: Tensor
    built: Tensor

    @property
    def coef(self) -> Tensor:
        """Coefficients in raw units, (..., q, p)."""
        with full_precision(self.x_mean.device):
            standardized = self.y_loadings @ self.x_rotations.mT
        return standardized * self.y_scale[..., None] / self.x_scale[..., None, :]

    @property
    def intercept(self) -> Tensor:
        """Intercepts in raw units, (..., q)."""
        return self.y_mean - (self.coef * self.x_mean[..., None, :]).sum(-1)

    def transform(self, X: Data) -> Tensor:
        """Scores (..., m, R) of raw rows (..., m, p).

        Examples:
            >>> from torch_ddspls import datasets, functional
            >>> X, Y = datasets.make_latent(50, 120, random_state=0)
            >>> functional.fit_ddspls(X, Y, [0.5, 0.5]).transform(X[:10]).shape
            torch.Size([10, 2])
        """
        with full_precision(self.x_mean.device):
            centred = self._rows(X) - self.x_mean[..., None, :]
            return centred @ (self.x_rotations / self.x_scale[..., None])

    def predict(self, X: Data) -> Tensor:
        """Predictions (..., m, q) for raw rows (..., m, p).

        Examples:
            >>> from torch_ddspls import datasets, functional
            >>> X, Y = datasets.make_latent(50, 120, random_state=0)
            >>> functional.fit_ddspls(X, Y, [0.5, 0.5]).predict(X[:10]).shape
            torch.Size([10, 3])
        """
        with full_precision(self.x_mean.device):
            slopes = self.y_loadings * self.y_scale[..., None]
            return self.y_mean[..., None, :] + self.transform(X) @ slopes.mT


def register_pytree(kind: type[ComponentFit]) -> None:
    """As a pytree, a fit can be returned from `torch.func.vmap` and compiled functions."""
    if register := pytree_registrar():  # at import: the first fit may be made while torch traces
        register(
            kind,
            lambda fit: ([getattr(fit, field.name) for field in fields(fit)], fit._feature_names),
            lambda values, names: named(kind(*values), names),
            serialized_type_name=f"torch_ddspls.functional.{kind.__name__}",
        )


register_pytree(ComponentFit)


def component_fit(state: Deflation) -> ComponentFit:
    """The fit that a deflation has reached."""
    batch, x, y = state.scores.shape[:-2], state.x, state.y
    U, V = (
        torch.cat(rows, -2) if rows else state.w.new_zeros(*batch, 0, block.centre.shape[-1])
        for rows, block in ((state.x_weights, x), (state.y_weights, y))
    )
    return ComponentFit(
        x_mean=x.mean.expand(*batch, -1),
        x_scale=x.scale.expand(*batch, -1),
        y_mean=y.mean.expand(*batch, -1),
        y_scale=y.scale.expand(*batch, -1),
        x_weights=U.mT,
        y_weights=V.mT,
        x_loadings=state.x_loadings.mT,
        y_loadings=state.y_loadings.mT,
        x_rotations=(state.mixing @ U).mT,
        x_scores=state.scores.mT,
        built=state.built,
    )

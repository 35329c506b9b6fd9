"""The immutable result of a PLS fit."""

from dataclasses import dataclass, fields

from torch import Tensor
from torch.utils import _pytree

from .._inputs.arrays import Data
from .._inputs.checks import read_rows
from .._runtime.modes import full_precision


@dataclass(frozen=True)
class ComponentFit:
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
        >>> from torch_ddspls import functional
        >>> from torch_ddspls.datasets import make_latent
        >>> X, Y = make_latent(50, 120, random_state=0)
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
            >>> from torch_ddspls import functional
            >>> from torch_ddspls.datasets import make_latent
            >>> X, Y = make_latent(50, 120, random_state=0)
            >>> functional.fit_ddspls(X, Y, [0.5, 0.5]).transform(X[:10]).shape
            torch.Size([10, 2])
        """
        with full_precision(self.x_mean.device):
            centred = read_rows(X, self.x_mean) - self.x_mean[..., None, :]
            return centred @ (self.x_rotations / self.x_scale[..., None])

    def predict(self, X: Data) -> Tensor:
        """Predictions (..., m, q) for raw rows (..., m, p).

        Examples:
            >>> from torch_ddspls import functional
            >>> from torch_ddspls.datasets import make_latent
            >>> X, Y = make_latent(50, 120, random_state=0)
            >>> functional.fit_ddspls(X, Y, [0.5, 0.5]).predict(X[:10]).shape
            torch.Size([10, 3])
        """
        return responses(self, self.transform(X))


# As a pytree, a fit can be returned from `torch.func.vmap` and compiled functions.
_pytree.register_pytree_node(
    ComponentFit,
    lambda fit: ([getattr(fit, field.name) for field in fields(fit)], None),
    lambda values, _: ComponentFit(*values),
    serialized_type_name="torch_ddspls.functional.ComponentFit",
)


def responses(fit: ComponentFit, scores: Tensor) -> Tensor:
    """Raw predictions (..., m, q) from scores (..., m, R)."""
    with full_precision(scores.device):
        return fit.y_mean[..., None, :] + scores @ (fit.y_loadings * fit.y_scale[..., None]).mT

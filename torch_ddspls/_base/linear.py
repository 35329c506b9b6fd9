"""Models that are linear in X: scores alone, and scores with predictions."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import torch
from torch import Tensor, nn

from .._inputs.arrays import Data, select_columns
from .._inputs.checks import TrainingData, read_beside, read_training_data, read_weights
from .._inputs.loader import gather_batches
from .._inputs.options import check_choice, check_flag, check_integer
from .._numerics.moments import column_moments, safe_divide
from .._runtime.modes import full_precision
from .layers import make_linear
from .model import Model

if TYPE_CHECKING:
    from .._report.tables.weights import Weights

Output = Literal["predictions", "scores"]
OUTPUTS = ("predictions", "scores")
S = TypeVar("S", bound="LinearModel")


class ScoreModel(Model):
    """A model whose scores are `(X - x_mean_) / x_scale_ @ x_rotations_`."""

    n_components_: int
    x_rotations_: Tensor  # (p, components)

    def _describe(self) -> str:
        return f"{super()._describe()}, {self.n_components_} components"

    def _rotations(self, n_components: int | None = None) -> Tensor:
        """The (p, score columns) matrix that `transform` applies."""
        if n_components is None:
            return self.x_rotations_
        count = check_integer("n_components", n_components, 0, self.x_rotations_.shape[1])
        return self.x_rotations_[:, :count]

    def _project(self, rows: Tensor, n_components: int | None = None) -> Tensor:
        rotations = self._rotations(n_components).to(rows.dtype) / self.x_scale_[:, None]
        with full_precision(rows.device):
            return (rows - self.x_mean_) @ rotations

    def _score_layer(self, keep_zeros: bool) -> nn.Linear:
        self._require_fit()
        weight = self._rotations().T / self.x_scale_
        bias = -(weight * self.x_mean_).sum(1)
        return make_linear(weight, bias, check_flag("keep_zeros", keep_zeros))

    def _weights(self) -> "Weights":
        weights = super()._weights()
        weights.add_axis("component", range(1, self.x_rotations_.shape[1] + 1))
        weights.add("x_rotations", self.x_rotations_, "feature", "component")
        return weights

    def transform(self, X: Data, n_components: int | None = None) -> Tensor:
        """The scores (..., components) of X (..., p), or only the first `n_components`.

        Examples:
            >>> from torch_ddspls import DDSPLS
            >>> from torch_ddspls.datasets import make_latent
            >>> X, Y = make_latent(50, 120, random_state=0)
            >>> DDSPLS([0.5, 0.5]).fit(X, Y).transform(X).shape
            torch.Size([50, 2])
        """
        rows, dtype = self._read_rows(X)
        return self._project(rows, n_components).to(dtype)


class LinearModel(ScoreModel):
    """A supervised model with the linear predictor `X @ coef_.T + intercept_`."""

    output: Output
    coef_: Tensor  # (q, p)
    intercept_: Tensor  # (q,)
    #: The predictor at `x_mean_`. Centring first keeps far-off columns from cancelling.
    y_mean_: Tensor
    target_names_in_: list[str] | None
    _y_was_1d: bool
    fit: Callable[..., Any]

    def _check_options(self) -> None:
        super()._check_options()
        check_choice("output", self.output, OUTPUTS)

    def _describe(self) -> str:
        return f"{super()._describe()}, {len(self.coef_)} responses"

    def _target_names(self) -> list[str]:
        """What reports call the responses."""
        return self.target_names_in_ or [f"y{k}" for k in range(len(self.coef_))]

    def _weights(self) -> "Weights":
        weights = super()._weights()
        weights.add_axis("target", self._target_names())
        weights.names["component"] = weights.names.pop("component")  # in CSV, a row per target
        weights.add("coef", self.coef_, "target", "feature")
        weights.add("intercept", self.intercept_, "target")
        weights.add("y_mean", self.y_mean_, "target")
        return weights

    def _read_training_data(self, X: Data, Y: Data, sample_weight: Data) -> TrainingData:
        return read_training_data(
            X, Y, sample_weight, missing=self.missing, device=self.device, dtype=self.dtype
        )

    def _linear_predictor(self, rows: Tensor) -> Tensor:
        """(..., p) to (..., q)."""
        with full_precision(rows.device):
            return (rows - self.x_mean_) @ self.coef_.to(rows.dtype).T + self.y_mean_

    def _like_y(self, values: Tensor) -> Tensor:
        """Drop the response axis of (..., q) if y had none."""
        return values.squeeze(-1) if self._y_was_1d else values

    def _predict_rows(self, rows: Tensor) -> Tensor:
        """What `forward` gives for checked rows when `output` is "predictions"."""
        return self._like_y(self._linear_predictor(rows))

    def _r2(self, predictions: Tensor, Y: Data, sample_weight: Data) -> float:
        """The mean over responses of 1 − RSS/TSS. A constant response scores 1 if exact, else 0."""
        q = len(self.coef_)
        predictions = predictions.detach().reshape(-1, q)
        predictions = predictions.to(torch.promote_types(predictions.dtype, torch.float32))
        if isinstance(Y, Tensor) and Y.ndim > (1 if self._y_was_1d else 2):
            Y = Y.flatten(0, -1 if self._y_was_1d else -2)
        Y = select_columns(Y, self.target_names_in_, "Y")
        observed = read_beside(Y, "Y", predictions).values
        if observed.shape[1] != q:
            raise ValueError(f"Y has {observed.shape[1]} columns, but the model predicts {q}.")
        weights = read_weights(sample_weight, observed)
        y = column_moments(observed, weights, ddof=0)
        if weights is None:
            weights = torch.ones_like(observed[:, 0])
        errors = ((observed - predictions) / y.scale).square()
        loss = safe_divide((weights[:, None] * errors).sum(0), weights.sum())
        return float(torch.where(y.varies, 1 - loss, (loss == 0).to(loss.dtype)).mean())

    def forward(self, X: Data) -> Tensor:
        """Predictions (..., q) or scores (..., components) of X (..., p), as `output` says.

        Examples:
            >>> from torch_ddspls import DDSPLS
            >>> from torch_ddspls.datasets import make_latent
            >>> X, Y = make_latent(50, 120, random_state=0)
            >>> DDSPLS([0.5], output="scores").fit(X, Y)(X.view(5, 10, 120)).shape
            torch.Size([5, 10, 1])
        """
        rows, dtype = self._read_layer_input(X)
        result = self._project(rows) if self.output == "scores" else self._predict_rows(rows)
        return result.to(dtype)

    def fit_transform(self, X: Data, Y: Data, **fit_options: Any) -> Tensor:
        """Fit on X (n, p) and Y (n, q), and return the scores (n, components) of X.

        Examples:
            >>> from torch_ddspls import DDSPLS
            >>> from torch_ddspls.datasets import make_latent
            >>> DDSPLS([0.5]).fit_transform(*make_latent(50, 120, random_state=0)).shape
            torch.Size([50, 1])
        """
        self.fit(X, Y, **fit_options)
        return self.transform(X)

    def fit_loader(
        self: S,
        loader: Iterable[Any],
        encoder: Callable[[Any], Tensor] | None = None,
        **fit_options: Any,
    ) -> S:
        """Fit on all (input, target) batches of a loader, which are gathered in memory.

        Args:
            loader: Gives inputs (batch, ...) and targets (batch,) or (batch, q).
            encoder: Turns inputs into features (batch, p). It runs on its own device, in eval
                mode and without gradients, and gets its modes back afterwards.
            **fit_options: Passed to `fit`. Entries for each row follow the loader's order.

        Examples:
            >>> from torch.utils.data import DataLoader, TensorDataset
            >>> from torch_ddspls import DDSPLS
            >>> from torch_ddspls.datasets import make_latent
            >>> loader = DataLoader(TensorDataset(*make_latent(50, 120, random_state=0)), 16)
            >>> DDSPLS([0.5]).fit_loader(loader, nn.Tanh()).coef_.shape
            torch.Size([3, 120])
        """
        self.fit(*gather_batches(loader, encoder, self.progress), **fit_options)
        return self

    def to_linear(self, output: Output | None = None, *, keep_zeros: bool = False) -> nn.Linear:
        """A trainable `nn.Linear` on raw X (..., p), with the standardization folded in.

        The layer neither imputes nor applies a link, and always keeps its last axis.

        Args:
            output: "predictions" for the linear predictor (..., q), or "scores" for
                (..., components). The default is the model's own `output`.
            keep_zeros: Hold zero weights at zero in training, by `torch.nn.utils.parametrize`.

        Examples:
            >>> from torch_ddspls import DDSPLS
            >>> from torch_ddspls.datasets import make_latent
            >>> DDSPLS([0.5]).fit(*make_latent(50, 120, random_state=0)).to_linear("scores")
            Linear(in_features=120, out_features=1, bias=True)
        """
        output = self.output if output is None else output
        check_choice("output", output, OUTPUTS)
        if output == "scores":
            return self._score_layer(keep_zeros)
        return make_linear(self.coef_, self.intercept_, check_flag("keep_zeros", keep_zeros))

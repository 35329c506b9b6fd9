"""The base of the supervised models, which are linear in X."""

import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, Literal, TypeVar

import torch
from torch import Tensor, nn

from .._diagnostics.prediction import warn_of_far_values
from .._inputs.arrays import Data
from .._inputs.batches.gathering import gather_batches
from .._inputs.batches.loader import Batch, read_batches
from .._inputs.batches.parts import ROW_KEYS
from .._inputs.options import check_choice
from .._report.tables.weights import Weights
from .._results.linear import LinearResult
from .._runtime.modes import values_are_readable
from .direct import direct_predictions, direct_scores
from .layers import make_linear, score_layer
from .model import Model

Output = Literal["predictions", "scores"]
OUTPUTS = ("predictions", "scores")
S = TypeVar("S", bound="LinearModel")


class LinearModel(Model):
    """A supervised model whose predictor is linear in X, with `coef_` and `intercept_`."""

    output: Output
    coef_: Tensor
    intercept_: Tensor
    y_mean_: Tensor
    x_support_: Tensor
    target_names_in_: list[str] | None
    fit: Callable[..., Any]
    predict: Callable[..., Any]

    def _check_options(self) -> None:
        super()._check_options()
        check_choice("output", self.output, OUTPUTS)

    def _describe(self) -> str:
        return f"{super()._describe()}, {len(self.coef_)} responses"

    def _weights(self) -> Weights:
        weights, fit = super()._weights(), self._held(LinearResult)
        weights.add_axis("target", fit.target_names)
        weights.take(self, "coef", "target", "feature")
        weights.take(self, "intercept y_mean", "target")
        if fit.classes:
            weights.info["classes"] = fit.classes
        if fit.multilabel:
            weights.info["multilabel"] = True
        return weights

    def _x_sd(self) -> Tensor:
        """The standard deviations (p,) of the training columns that vary."""
        return self.x_scale_

    def _reach(self) -> Tensor:
        """How far (q,) the part of the training rows' predictor that X gives lies from its mean."""
        raise NotImplementedError

    def _read_new(self, fit: LinearResult, X: Data) -> tuple[Tensor, torch.dtype]:
        """`fit.read` for `predict` and its kin, with a warning of values that would dominate."""
        rows, dtype = fit.read(X)
        if values_are_readable(rows) and rows.numel():
            with torch.no_grad():
                warn_of_far_values(fit, X, rows.detach(), self._x_sd(), self._reach)
        return rows, dtype

    def forward(self, X: Data) -> Tensor:
        """Predictions (..., q) or scores (..., components) of X (..., p), as `output` says.

        Examples:
            >>> from torch_ddspls import DDSPLS, datasets
            >>> X, Y = datasets.make_latent(50, 120, random_state=0)
            >>> DDSPLS([0.5], output="scores").fit(X, Y)(X.view(5, 10, 120)).shape
            torch.Size([5, 10, 1])
        """
        direct = direct_scores if self.output == "scores" else direct_predictions
        if (answer := direct(self, X)) is not None:
            return answer
        fit = self._held(LinearResult)
        rows, dtype = fit.read(X, as_layer=True)
        if self.output == "scores":
            return fit.project(rows).to(dtype)
        return fit.like_y(fit.linear_predictor(rows)).to(dtype)

    def fit_transform(self, X: Data, Y: Data, **fit_options: Any) -> Tensor:
        """Fit on X (n, p) and Y (n, q), and return the scores (n, components) of X.

        Examples:
            >>> from torch_ddspls import DDSPLS, datasets
            >>> DDSPLS([0.5]).fit_transform(*datasets.make_latent(50, 120, random_state=0)).shape
            torch.Size([50, 1])
        """
        self.fit(X, Y, **fit_options)
        return self.transform(X)

    def _batches(
        self,
        loader: Iterable[Any],
        encoder: Callable[[Any], Tensor] | None,
        fit_options: Mapping[str, Any],
    ) -> Iterator[Batch]:
        """A loader's batches, encoded, and checked against the arguments of this model's `fit`."""
        self._check_options()
        arguments = inspect.signature(self.fit).parameters
        takes_any_keyword = any(p.kind is p.VAR_KEYWORD for p in arguments.values())
        beside = {name: fit_options.get(name) for name in (*ROW_KEYS, "resamples")}
        folds = getattr(self, "folds", None)
        beside["folds"] = getattr(folds, "test_fold", folds)  # the labels of a PredefinedSplit
        accepted = ROW_KEYS if takes_any_keyword else arguments
        is_shard = bool(fit_options.get("sharded"))
        # Groups that `predict` takes are random effects, which the user must ask for.
        has_group_effects = "groups" in inspect.signature(self.predict).parameters
        return read_batches(
            loader,
            encoder,
            self.progress,
            accepted=accepted,
            beside=beside,
            may_be_empty=is_shard,
            groups_tokens="groups" in accepted and not has_group_effects,
        )

    def fit_loader(
        self: S,
        loader: Iterable[Any],
        encoder: Callable[[Any], Tensor] | None = None,
        **fit_options: Any,
    ) -> S:
        """Fit on all batches of a loader, which are gathered in memory.

        Args:
            loader: Gives pairs of inputs (batch, ...) and targets (batch,) or (batch, q), or
                dicts with "X" and "Y". A dict may also hold the arguments of `fit` that have an
                entry for each row, such as "sample_weight". A third item of a tuple is a dict of
                those, or floating-point weights (batch,).
            encoder: Turns inputs into features (batch, p), as `LayerFeatures` does. Its modules
                run in eval mode and without gradients, on inputs of their device and precision. It
                gets the keys of a dict, or the mask of (inputs, mask, targets), as keywords if it
                names them. With features (batch, tokens, p) and targets (batch, tokens), the rows
                are the tokens, less padding and those labelled −100.
            **fit_options: Passed to `fit`. Entries for each row need a loader that keeps the
                rows in order.

        Examples:
            >>> from torch.utils.data import DataLoader, TensorDataset
            >>> from torch_ddspls import DDSPLS
            >>> from torch_ddspls.datasets import make_latent
            >>> loader = DataLoader(TensorDataset(*make_latent(50, 120, random_state=0)), 16)
            >>> DDSPLS([0.5]).fit_loader(loader, nn.Tanh()).coef_.shape
            torch.Size([3, 120])
        """
        rows = gather_batches(self._batches(loader, encoder, fit_options))
        self.fit(rows.features, rows.targets, **fit_options | rows.extras)
        return self

    def to_linear(self, output: Output | None = None, *, keep_zeros: bool = False) -> nn.Linear:
        """A trainable `nn.Linear` on raw X (..., p), with the standardization folded in.

        The layer does not fill missing values, and `missing="model"` warns of that. It applies no
        link, and always keeps its last axis.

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
        self._warn_of_no_fill()
        if output == "scores":
            return score_layer(self._held(LinearResult), keep_zeros)
        return make_linear(self.coef_, self.intercept_, keep_zeros)

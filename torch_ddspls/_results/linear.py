"""Results that are linear in X: scores alone, and scores with predictions."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import linear, pad

from .._inputs.arrays import Data, to_tensor
from .._inputs.blocks.joining import join_new_rows
from .._inputs.blocks.layout import Block, names_as_in
from .._inputs.containers import is_dict, library
from .._inputs.options import check_integer
from .._inputs.rows import read_rows
from .._numerics.low_rank import LowRank
from .._runtime.devices import supported_dtype
from .._runtime.modes import full_precision, may_overflow
from .saved import part


@dataclass(frozen=True, kw_only=True)
class ScoreResult:
    """A fit whose scores are `(X - x_mean_) / x_scale_ @ x_rotations_`."""

    n_features_in_: int
    n_components_: int
    feature_names_in_: list[str] | None
    x_mean_: Tensor  # (p,)
    x_scale_: Tensor  # (p,)
    x_rotations_: Tensor  # (p, R)
    n_score_columns: int | None = None  # at least R; the rest are zeros
    blocks: list[Block] | None = None  # if X was a dict
    dropped_blocks: list[str] | None = None  # by `compact`. New rows may still have them.
    missing: str = field(default="error", metadata={"option": True})  # the module's, not saved
    fill: LowRank | None = part(LowRank, "_fill_{}".format)  # for missing="model"

    @property
    def feature_names(self) -> list[str]:
        """What reports call the columns of X."""
        return self.feature_names_in_ or [f"x{j}" for j in range(self.n_features_in_)]

    def names_beside(self, other: "ScoreResult") -> Sequence[str] | None:
        """The names to match with those of another fit, which may have had the blocks joined."""
        if self.blocks is None or other.blocks is not None:
            return self.feature_names_in_
        return names_as_in(other.feature_names_in_, self.blocks, self.feature_names_in_)

    def read(
        self, X: Data, *, as_layer: bool = False, whole: bool = False
    ) -> tuple[Tensor, torch.dtype]:
        """New rows (..., p), ready to compute with, and the precision to answer in.

        `whole` asks also for the blocks that the scores do without.
        """
        if not isinstance(X, Tensor) and (is_dict(X) or (self.blocks and library(X))):
            X = join_new_rows(
                X,
                self.blocks,
                self.feature_names_in_,
                self.x_mean_,
                ignored=self.dropped_blocks or (),
                fills=self.missing != "error",
                whole=whole,
                as_layer=as_layer,
            )
        check = not (as_layer and may_overflow(X))
        names, missing = self.feature_names_in_, self.missing
        return read_rows(
            X, self.x_mean_, names, missing=missing, fill=self.fill, check=check, promote=True
        )

    def rotations(self, n_components: int | None = None) -> Tensor:
        """The matrix (p, score columns) that gives the scores of standardized X."""
        count = self.n_score_columns or self.n_components_
        if n_components is not None:
            count = check_integer("n_components", n_components, 0, count)
        if count <= self.n_components_:
            return self.x_rotations_[:, :count]
        return pad(self.x_rotations_, (0, count - self.n_components_))

    def project(self, rows: Tensor, n_components: int | None = None) -> Tensor:
        """The scores (..., score columns) of checked rows (..., p)."""
        rotations = self.rotations(n_components).to(rows.dtype) / self.x_scale_[:, None]
        with full_precision(rows.device):
            return (rows - self.x_mean_) @ rotations

    def reconstruct(self, T: Data, loadings: Tensor, noun: str = "score columns") -> Tensor:
        """The raw rows (..., p) that the first scores T stand for, given loadings (p, R)."""
        mean, scores, width = self.x_mean_, to_tensor(T, "T"), self.rotations().shape[1]
        if scores.ndim == 0 or scores.shape[-1] > width:
            raise ValueError(f"T has shape {tuple(scores.shape)}, but there are {width} {noun}.")
        answer = supported_dtype(
            (scores if scores.is_floating_point() else mean).dtype, mean.device
        )
        scores = scores[..., : self.n_components_].to(mean)
        with full_precision(mean.device):
            return (scores @ loadings[:, : scores.shape[-1]].T * self.x_scale_ + mean).to(answer)


@dataclass(frozen=True, kw_only=True)
class LinearResult(ScoreResult):
    """A supervised fit with the linear predictor `X @ coef_.T + intercept_`."""

    coef_: Tensor  # (q, p)
    intercept_: Tensor  # (q,)
    #: The predictor at `x_mean_`. Centring first keeps far-off columns from cancelling.
    y_mean_: Tensor
    x_support_: Tensor  # (p,)
    target_names_in_: list[str] | None
    y_was_1d: bool
    classes: list[Any] | None = None
    multilabel: bool | None = None  # True if each of the q logits has a label of its own
    row_order: list[int] | None = None  # the `order_digest` of the training rows

    @property
    def target_names(self) -> list[str]:
        """What reports call the responses."""
        return self.target_names_in_ or [f"y{k}" for k in range(len(self.coef_))]

    def linear_predictor(self, rows: Tensor) -> Tensor:
        """Checked rows (..., p) to (..., q)."""
        with full_precision(rows.device):
            coef, y_mean = self.coef_.to(rows.dtype), self.y_mean_.to(rows.dtype)
            return linear(rows - self.x_mean_, coef, y_mean)

    def like_y(self, values: Tensor) -> Tensor:
        """Drop the response axis of (..., q) if y had none."""
        return values.squeeze(-1) if self.y_was_1d else values

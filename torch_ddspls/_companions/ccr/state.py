"""What a fitted `CCR` holds, and the results that are read from it."""

from dataclasses import fields
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from ..._base.linear import LinearModel
from ..._inputs.arrays import listing
from ..._inputs.options import check_integer
from ..._numerics.moments import as_counts
from .descriptives import Descriptives
from .estimation import TRAINING, VALIDATION
from .results import CCRResult, CCRRows, unpack_curve

if TYPE_CHECKING:
    from ..._report.tables.weights import Weights


class CCRState(LinearModel):
    """The fit of a `CCR`, which documents the attributes."""

    standardized_coef_: Tensor
    y_scale_: Tensor
    loadings_: Tensor
    standardized_loadings_: Tensor
    component_weights_: Tensor
    standardized_component_weights_: Tensor
    x_scores_: Tensor
    x_support_: Tensor
    _method: str  # that of the fit: a state_dict may load into a module with other options
    _n_score_columns: int  # at least `n_components_`; the rest are zeros
    _classes: list[Any] | None
    _records: list[dict[str, Any]]
    _roles: Tensor  # (q, n)
    _observed: Tensor  # (q, n)
    _predictor: Tensor  # (q, n)
    _row_weights: Tensor  # (n,)
    _folds: Tensor  # (q, rounds, n)
    _predictor_counts: Tensor  # (q, p, rounds)
    _described_n_rows: int
    _described_n_missing: Tensor
    _described_mean: Tensor
    _described_sd: Tensor
    _described_y_correlation: Tensor
    _described_correlation: Tensor
    _described_correlated: Tensor

    @property
    def classes_(self) -> Tensor | NDArray[np.str_] | None:
        """The two sorted labels; None for "lm" and "pls". Log-odds are those of the second."""
        device, labels = self.coef_.device, self._classes
        if labels is None:
            return None
        return np.array(labels) if type(labels[0]) is str else torch.tensor(labels, device=device)

    @property
    def descriptives_(self) -> Descriptives:
        """Counts, means, standard deviations and correlations of the training sample."""
        self._require_fit()
        return Descriptives(*(getattr(self, f"_described_{f.name}") for f in fields(Descriptives)))

    def _rotations(self, n_components: int | None = None) -> Tensor:
        width = self._n_score_columns
        count = width if n_components is None else n_components
        padded = pad(self.x_rotations_, (0, width - self.n_components_))
        return padded[:, : check_integer("n_components", count, 0, width)]

    def _position(self, target: int | str) -> int:
        self._require_fit()
        names = self._target_names()
        if not isinstance(target, str):
            return check_integer("target", target, 0, len(names) - 1)
        if target not in names:
            raise ValueError(f"target must be one of {listing(names)}; got {target!r}.")
        return names.index(target)

    def _rows(self, column: int, role: int, residual_scale: float) -> CCRRows:
        index = (self._roles[column] == role).nonzero()[:, 0]
        values = (self._row_weights, self._observed[column], self._predictor[column])
        dtype = torch.promote_types(self.coef_.dtype, torch.float32)
        weights, observed, predictor = (value[index].to(dtype) for value in values)
        return CCRRows(index, weights, observed, predictor, residual_scale, bool(self._classes))

    def result(self, target: int | str = 0) -> CCRResult:
        """The statistics, curves, rows and equation of a response, given by position or name.

        Examples:
            >>> from torch_ddspls import CCR, StepDown
            >>> from torch_ddspls.datasets import make_latent
            >>> X, Y = make_latent(50, 30, random_state=0)
            >>> result = CCR("lm", 2, step_down=StepDown(3, 3)).fit(X, Y).result("y1")
            >>> result.n_components, result.components, len(result.predictors)
            (2, slice(2, 4, None), 3)
        """
        column = self._position(target)
        record, name = self._records[column], self._target_names()[column]
        count, like = record["n_components"], self.coef_[column]
        start = sum(earlier["n_components"] for earlier in self._records[:column])

        plain = self._rows(column, TRAINING, 0.0)
        counts, unit = as_counts(plain.weights), float(self.y_scale_[column])
        spare = float(counts.sum()) - count - 1
        squares = float((counts * (plain.residuals / unit).square()).sum())
        scale = unit * (squares / spare) ** 0.5 if spare > 0 else 0.0
        validation = self._rows(column, VALIDATION, scale)

        names = self._feature_names()
        terms = [(names[j], value) for j, value in enumerate(like.tolist()) if value]
        left = f"logit P({name} = {self._classes[1]})" if self._classes else name
        right = "".join(f" {'-+'[value > 0]} {abs(value):.6g} * {x}" for x, value in terms)
        return CCRResult(
            target=name,
            n_components=count,
            components=slice(start, start + count),
            predictors=[x for x, _ in terms],
            equation=f"{left} = {float(self.intercept_[column]):.6g}{right}",
            training=self._rows(column, TRAINING, scale),
            validation=validation if len(validation.index) else None,
            folds=self._folds[column][:, plain.index] if self._folds.shape[1] else None,
            component_curve=unpack_curve(record["component_curve"], like),
            step_down_curve=unpack_curve(
                record["step_down_curve"], like, self._predictor_counts[column]
            ),
        )

    def _weights(self) -> "Weights":
        weights = super()._weights()
        weights.info.update(method=self._method, link="logit" if self._classes else "identity")
        if self._classes:
            weights.info["classes"] = self._classes
        arrays = {
            "x_support": ("feature",),
            "y_scale": ("target",),
            "standardized_coef": ("target", "feature"),
            "loadings": ("feature", "component"),
            "standardized_loadings": ("feature", "component"),
            "component_weights": ("target", "component"),
            "standardized_component_weights": ("target", "component"),
        }
        for name, axes in arrays.items():
            weights.add(name, getattr(self, f"{name}_"), *axes)
        if self._predictor_counts.shape[-1]:
            weights.add("predictor_counts", self._predictor_counts.sum(-1), "target", "feature")
        return weights

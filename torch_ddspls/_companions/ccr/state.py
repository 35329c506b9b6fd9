"""What a fitted `CCR` holds, and the results that are read from it."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._inputs.arrays import listing
from ..._inputs.options import check_integer
from ..._numerics.moments import as_counts
from ..._results.linear import LinearResult
from ..._results.saved import part
from .descriptives import Descriptives
from .results import CCRResult, CCRRows, unpack_curve

UNUSED, TRAINING, VALIDATION = 0, 1, 2


@dataclass(frozen=True, kw_only=True)
class CCRState(LinearResult):
    """The fit of a `CCR`, which documents the public fields."""

    standardized_coef_: Tensor
    y_scale_: Tensor
    loadings_: Tensor
    standardized_loadings_: Tensor
    component_weights_: Tensor
    standardized_component_weights_: Tensor
    x_scores_: Tensor
    method: str  # that of the fit: a state_dict may load into a module with other options
    records: list[dict[str, Any]]
    roles: Tensor  # (q, n)
    observed: Tensor  # (q, n)
    predictor: Tensor  # (q, n)
    row_weights: Tensor  # (n,)
    folds: Tensor  # (q, rounds, n)
    predictor_counts: Tensor  # (q, p, rounds)
    descriptives: Descriptives = part(Descriptives, "_described_{}".format)

    def position(self, target: int | str) -> int:
        names = self.target_names
        if not isinstance(target, str):
            return check_integer("target", target, 0, len(names) - 1)
        if target not in names:
            raise ValueError(f"target must be one of {listing(names)}; got {target!r}.")
        return names.index(target)

    def _rows(self, column: int, role: int, residual_scale: float) -> CCRRows:
        index = (self.roles[column] == role).nonzero()[:, 0]
        values = (self.row_weights, self.observed[column], self.predictor[column])
        dtype = torch.promote_types(self.coef_.dtype, torch.float32)
        weights, observed, predictor = (value[index].to(dtype) for value in values)
        return CCRRows(index, weights, observed, predictor, residual_scale, bool(self.classes))

    def result(self, target: int | str = 0) -> CCRResult:
        """What was found for one response."""
        column = self.position(target)
        record, name = self.records[column], self.target_names[column]
        count, like = record["n_components"], self.coef_[column]
        start = sum(earlier["n_components"] for earlier in self.records[:column])

        plain = self._rows(column, TRAINING, 0.0)
        counts, unit = as_counts(plain.weights), float(self.y_scale_[column])
        spare = float(counts.sum()) - count - 1
        squares = float((counts * (plain.residuals / unit).square()).sum())
        scale = unit * (squares / spare) ** 0.5 if spare > 0 else 0.0
        validation = self._rows(column, VALIDATION, scale)

        names = self.feature_names
        terms = [(names[j], value) for j, value in enumerate(like.tolist()) if value]
        left = f"logit P({name} = {self.classes[1]})" if self.classes else name
        right = "".join(f" {'-+'[value > 0]} {abs(value):.6g} * {x}" for x, value in terms)
        return CCRResult(
            target=name,
            n_components=count,
            components=slice(start, start + count),
            predictors=[x for x, _ in terms],
            equation=f"{left} = {float(self.intercept_[column]):.6g}{right}",
            training=self._rows(column, TRAINING, scale),
            validation=validation if len(validation.index) else None,
            folds=self.folds[column][:, plain.index] if self.folds.shape[1] else None,
            component_curve=unpack_curve(record["component_curve"], like),
            step_down_curve=unpack_curve(
                record["step_down_curve"], like, self.predictor_counts[column]
            ),
        )

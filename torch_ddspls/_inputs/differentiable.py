"""Training data for the differentiable functions, which keep graphs and take batches of fits."""

import numpy as np
import torch
from torch import Tensor, nn

from .._numerics.moments import common_shape
from .._runtime.modes import may_overflow
from .arrays import Data, column_names, to_tensor, working_dtype
from .checks import Wording, check_beside, check_finite, check_rows, check_weight_values
from .labels import check_class_codes
from .pairing import check_counters, check_row_order


def traceable(data: Data) -> Data:
    """While compiling, lists and arrays as tensors: the checked conversion would break a graph."""
    if data is None or isinstance(data, Tensor) or not torch.compiler.is_compiling():
        return data
    if isinstance(data, np.ndarray):
        return torch.as_tensor(data)
    if isinstance(data, (int, float)):
        return torch.tensor(data, dtype=torch.float64)
    if not isinstance(data, (list, tuple, nn.ParameterList)):
        return data
    if not any(isinstance(item, Tensor) for item in data):
        return torch.tensor(data, dtype=torch.float64)
    return [traceable(item) for item in data]


def read_differentiable(
    X: Data, Y: Data, sample_weight: Data, wording: Wording, **beside: Tensor
) -> tuple[Tensor, Tensor, Tensor | None]:
    """X (..., n, p), Y (..., n, q) and weights (..., n), whose batches broadcast.

    So must those of the vectors (..., size) in `beside`. An overflow in mixed precision is let
    through, to make the result and its gradients NaN.
    """
    X, Y, sample_weight = traceable(X), traceable(Y), traceable(sample_weight)
    x_may_overflow, y_may_overflow = may_overflow(X), may_overflow(Y) and Y.requires_grad
    check_row_order(X=X, **{wording.y: Y}, sample_weight=sample_weight)
    names, X = column_names(X), to_tensor(X, "X")
    X = X.to(working_dtype(X, X.device))
    if X.ndim < 2 or X.shape[-2] < 2 or not X.numel():
        raise ValueError(f"X must be (..., rows ≥ 2, columns ≥ 1); got {tuple(X.shape)}.")
    given, Y = Y, to_tensor(Y, wording.y).to(X)
    if Y.ndim == 1:
        Y = Y[..., None]
    if Y.ndim < 2 or Y.shape[-1] < 1:
        raise ValueError(f"Y must have shape (..., rows, columns ≥ 1); got {tuple(Y.shape)}.")
    if Y.shape == X.shape[:-1] and Y.shape[-2] != X.shape[-2]:
        raise ValueError("A batch of single responses needs its last axis: pass Y[..., None].")
    check_beside(wording.y, Y.shape, X.shape)
    check_counters(X, "X", names)
    check_class_codes(given, wording.y, any_integers=True)
    if not x_may_overflow:
        check_finite(X, "X", names, hint=wording.x_hint)
    if not y_may_overflow:
        check_finite(Y, wording.y, hint=wording.y_hint)
    weights = None
    if sample_weight is not None:
        weights = torch.atleast_1d(to_tensor(sample_weight, "sample_weight").to(X))
        check_rows("sample_weight", weights.shape[-1], X.shape[-2])
        check_weight_values(weights)
        beside["sample_weight"] = weights
    batches = {"X": X.shape[:-2], "Y": Y.shape[:-2]} | {k: v.shape[:-1] for k, v in beside.items()}
    try:
        common_shape(*batches.values())
    except ValueError as error:
        found = ", ".join(f"{name} {tuple(shape)}" for name, shape in batches.items())
        raise ValueError(f"The batch dimensions do not broadcast: {found}.") from error
    return X, Y, weights

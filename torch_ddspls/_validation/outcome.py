"""What a cross-validation found, as its reports read it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor


@dataclass(frozen=True, eq=False, repr=False)
class Outcome:
    """`CrossValidation` documents the fields."""

    predictions: Tensor | NDArray[np.str_]
    probabilities: Tensor | None
    scores: dict[str, Tensor]
    confusion: Tensor | None
    classes: list[Any] | None
    folds: Tensor
    x_frequency: Tensor
    n_selected: Tensor
    n_components: Tensor
    feature_names: list[str]
    target_names: list[str]
    warnings: list[str]
    _model: str
    _observed: Tensor  # (n, q), NaN where a cell is not scored
    _is_grouped: bool
    _blocks: list[str] | None  # (p,), the block of each variable

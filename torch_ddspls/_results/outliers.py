"""Which rows stand out, and what they are called."""

from typing import Any

import torch
from torch import Tensor

QUANTILE = 0.95
_NAMED = 8


def limits_of(training: Tensor, used: Tensor | None) -> Tensor:
    """The `QUANTILE` (2,) of both distances (2, n), over all rows or those `used` (n,)."""
    training = training if used is None else training[:, used]
    ordered, position = training.sort(1).values, QUANTILE * (training.shape[1] - 1)
    return ordered[:, int(position)].lerp(ordered[:, int(position) + 1], position % 1)


def name_farthest(distances: Tensor, limits: Tensor, index: Any) -> list[tuple[int, str]]:
    """The few rows of `distances` (2, n) farthest beyond `limits` (2,), each with its label."""
    excess = (distances / torch.where(limits > 0, limits, torch.inf)[:, None]).amax(0)
    order = excess.argsort(descending=True, stable=True)[:_NAMED]
    rows = order[excess[order] > 1].tolist()
    return [(row, _text(row if index is None else index[row])) for row in rows]


def _text(label: object) -> str:
    parts = label if isinstance(label, tuple) else (label,)
    return ", ".join(str(part).removesuffix(" 00:00:00") for part in parts)


def training_outliers(
    score: Tensor, residual: Tensor, used: Tensor | None, index: Any
) -> list[tuple[int, str]] | None:
    """The only row labels that a fit keeps: those that its plot shows. None without an index."""
    if index is None:
        return None
    distances = torch.stack([score, residual])
    return name_farthest(distances, limits_of(distances, used), index)

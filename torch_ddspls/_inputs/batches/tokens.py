"""Tokens as rows: features (sequences, tokens, p) beside targets (sequences, tokens)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..arrays import Data
from ..containers import is_dict
from ..labels import IGNORE_LABEL


def are_tokens(X: Data, Y: Data) -> bool:
    """Whether X, or each of its blocks, has features for each token that Y has a target for."""
    blocks = [block for block in X.values() if block is not None] if is_dict(X) else [X]
    if not (blocks and all(isinstance(data, Tensor | np.ndarray) for data in (*blocks, Y))):
        return False
    return Y.ndim in (2, 3) and all(b.ndim == 3 and b.shape[:2] == Y.shape[:2] for b in blocks)


def counted_tokens(Y: Data, inputs: Any = None) -> Tensor:
    """Which tokens (sequences, tokens) are rows, on the CPU.

    The others have `IGNORE_LABEL` as their target, or 0 in the `attention_mask` of the inputs.
    """
    if isinstance(Y, Tensor) and not Y.dtype.is_signed:
        Y = Y.long()  # or else the label would wrap round
    kept = torch.as_tensor(Y != IGNORE_LABEL, device="cpu")
    kept = kept.any(2) if kept.ndim == 3 else kept
    mask = inputs.get("attention_mask") if isinstance(inputs, Mapping) else None
    if mask is not None and getattr(mask, "shape", None) == kept.shape:
        kept = kept & torch.as_tensor(mask != 0, device="cpu")
    return kept


def token_rows(data: Data, kept: Tensor, name: str) -> Data:
    """The entries of the `kept` tokens, from those of all tokens or those of their sequences."""
    if is_dict(data):
        return {key: token_rows(part, kept, name) for key, part in data.items() if part is not None}
    values = data if isinstance(data, Tensor) else np.asarray(data)
    if values.shape[:1] != kept.shape[:1]:
        raise ValueError(
            f"{name} has shape {tuple(values.shape)}, but needs an entry for each sequence or for "
            f"each token of a batch of shape {tuple(kept.shape)}."
        )
    index = kept.nonzero(as_tuple=True)[: 2 if values.shape[:2] == kept.shape else 1]
    return values[index if isinstance(values, Tensor) else tuple(axis.numpy() for axis in index)]

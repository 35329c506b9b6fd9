"""One row of features for each sample, from those of its tokens or of its places in a map."""

from typing import Literal

import torch
from torch import Tensor

from .._runtime.errors import warn

Pool = Literal["mean", "first", "last"] | None
POOLS = ("mean", "first", "last", None)


def pool_positions(values: Tensor, mask: Tensor | None, pool: Pool, path: str) -> Tensor:
    """Pool tokens (rows, tokens, units) under a boolean mask, or a map (rows, ..., units).

    A row that has only padding gives zeros. `path` names the layer in errors.
    """
    if values.ndim > 3:
        if pool != "mean":
            raise ValueError(
                f"Layer {path!r} gives a map over {values.ndim - 2} axes, which has no {pool} "
                'token. Use pool="mean".'
            )
        if mask is not None:
            warn(
                f"Layer {path!r} gives {values.ndim} axes, so it is pooled as a map of an image, "
                "without attention_mask. If it has tokens, use pool=None and pool them yourself."
            )
        return values.mean(tuple(range(1, values.ndim - 1)))
    if mask is None:
        return values.mean(1) if pool == "mean" else values[:, 0 if pool == "first" else -1]
    if mask.shape != values.shape[:2]:
        raise ValueError(
            f"Layer {path!r} gives {tuple(values.shape[:2])} rows and tokens, but attention_mask "
            f"has shape {tuple(mask.shape)}. Choose a layer with an output for each token, or "
            "use pool=None."
        )
    kept = mask.to(values.device)
    if pool != "mean":
        kept = kept & (kept.cumsum(1) == (1 if pool == "first" else kept.sum(1, keepdim=True)))
    # Padding may hold NaN, and a sum may overflow in 16 bits.
    precision = torch.promote_types(values.dtype, torch.float32)
    total = values.where(kept[..., None], 0).sum(1, dtype=precision)
    return (total / kept.sum(1, keepdim=True).clamp_min(1)).to(values.dtype)

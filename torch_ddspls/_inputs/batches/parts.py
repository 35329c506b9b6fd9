"""The parts of a loader's batch: its input, its target, and other entries for each row."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..._runtime.encoder import with_items
from ..._runtime.errors import warn
from ..._runtime.keywords import Keywords
from ..arrays import listing

#: The arguments of a `fit` that have an entry for each row, which a batch may carry.
ROW_KEYS = ("sample_weight", "groups", "covariates", "dates", "exposure", "trials", "validation")
_INPUT_KEYS = ("X", "x", "input", "inputs", "features")
TARGET_KEYS = ("Y", "y", "target", "targets", "label", "labels")
_MASK_HINT = (
    'Give a mask to the encoder in a dict, such as {"input_ids": ids, "attention_mask": mask, '
    '"labels": y}. If the second item is the target, write (input, target, {"sample_weight": ...}).'
)


def _split_dict(
    batch: Mapping[str, Any], index: int, keywords: Keywords | None, needs_target: bool
) -> tuple[Any, Any, Any]:
    targets = [key for key in batch if key in TARGET_KEYS]
    rest = {key: batch[key] for key in batch if key not in (*TARGET_KEYS, *ROW_KEYS)}
    is_nested = False
    if keywords is not None:  # keys beside a plain input may be misspelled, unless they are taken
        is_taken = len(rest) > 0 and set(rest) <= set(keywords.names) & set(keywords.among(rest))
        is_nested = is_taken or (len(rest) > 1 and not set(rest) & set(_INPUT_KEYS))
    if not needs_target <= len(targets) <= 1 or not (len(rest) == 1 or is_nested):
        raise ValueError(
            f"Batch {index} has the keys {listing(list(batch))}. It needs one input, such as 'X', "
            f"and one target, under one of {listing(TARGET_KEYS)}. The only other keys are "
            f"{listing(ROW_KEYS)}. Blocks of columns go into a dict of their own, under 'X'."
        )
    extras = {key: batch[key] for key in ROW_KEYS if key in batch}
    inputs = with_items(batch, rest) if is_nested else next(iter(rest.values()))
    return inputs, batch[targets[0]] if targets else None, extras


def _is_weights(item: Any) -> bool:
    """Whether this is a vector of floats. Integers could as well be groups or row numbers."""
    return getattr(item, "ndim", 0) == 1 and "float" in str(item.dtype).lower()


def mask_parameter(batch: Any, keywords: Keywords | None, needs_target: bool) -> str | None:
    """The encoder's parameter for the mask, if a batch is (input, mask, target).

    A mask has a 0 or a 1 for each token, and pads all rows on one side. If the encoder takes
    none, token ids with a mask are refused, and less certain cases get a warning. So does
    (input, mask), unless the caller `needs_target`.
    """
    sizes = (3,) if needs_target else (2, 3)
    if not isinstance(batch, list | tuple) or len(batch) not in sizes or hasattr(batch, "_asdict"):
        return None
    if isinstance(batch[-1], Mapping) or not all(hasattr(item, "__dlpack__") for item in batch[:2]):
        return None
    inputs, mask = batch[:2]
    if mask.ndim != 2 or mask.shape != inputs.shape[:2] or not ((mask == 0) | (mask == 1)).all():
        return None
    ones = mask != 0 if isinstance(mask, Tensor) else torch.from_numpy(mask != 0)
    if bool((ones.sum(1) <= 1).all()):  # classes, coded one-hot
        return None
    steps = ones.int().diff()
    is_padding = bool((steps <= 0).all() or (steps >= 0).all())
    name = keywords.mask if is_padding and keywords is not None else None
    if len(batch) == 2:
        if name:
            warn(
                "The second item of a batch seems to be an attention mask, but is read as the "
                'target. Without a target, write {"input_ids": ids, "attention_mask": mask}.'
            )
        return None
    if name:
        return name
    are_ids = keywords is not None and inputs.ndim == 2 and "int" in str(inputs.dtype)
    seems = "The second of the three items in a batch seems to be an attention mask"
    if is_padding and (are_ids or not _is_weights(batch[2]) or bool((batch[2] < 0).any())):
        raise ValueError(
            f"{seems}, and there is no encoder with one parameter for it. {_MASK_HINT}"
        )
    if _is_weights(batch[2]) and (is_padding or (are_ids and "float" not in str(mask.dtype))):
        warn(f"{seems}, but is read as the target, with the third as weights. {_MASK_HINT}")
    return None


def split_batch(
    batch: Any, index: int, keywords: Keywords | None, mask_name: str | None, needs_target: bool
) -> tuple[Any, Any, Mapping[str, Any]]:
    """The input, the target and the extras of a batch, for an encoder with these `keywords`.

    Unless the caller `needs_target`, a batch may be an input alone. Its target is then None.
    """
    if isinstance(batch, tuple) and hasattr(batch, "_asdict") and len(batch) > 2:
        batch = batch._asdict()
    if isinstance(batch, Mapping):
        return _split_dict(batch, index, keywords, needs_target)
    if not needs_target and hasattr(batch, "shape"):
        return batch, None, {}
    if not needs_target and isinstance(batch, list | tuple) and len(batch) == 1:
        return batch[0], None, {}
    if isinstance(batch, list | tuple) and len(batch) in (2, 3):
        if keywords is not None and mask_name and len(batch) == 3:
            return {keywords.names[0]: batch[0], mask_name: batch[1]}, batch[2], {}
        inputs, target, extras = batch[0], batch[1], batch[2] if len(batch) == 3 else {}
        if isinstance(extras, Mapping):
            return inputs, target, extras
        if _is_weights(extras):
            return inputs, target, {"sample_weight": extras}
    raise TypeError(
        f"Batch {index} of the loader is not an (input, target) pair or a dict. A third item must "
        'be floating-point weights (rows,), or a dict such as {"groups": ...}. Several inputs, '
        "such as token ids and their attention mask, go into a dict."
    )

"""Exact values inside floating-point buffers.

Tools do arithmetic on every buffer of a network: weight averaging subtracts booleans, which
raises, lets integers decay, and turns infinity into NaN. Such a tensor is held as small whole
numbers in the fit's precision, which the average of equal values leaves alone.
"""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

#: The name of the tensor's dtype, and whether a last axis holds its bits as 16-bit digits.
Code = tuple[str, bool]


def dtype_name(dtype: torch.dtype) -> str:
    """The name under which `torch` has a dtype."""
    return str(dtype).removeprefix("torch.")


def _copy(tensor: Tensor) -> Tensor:
    return tensor.detach().clone(memory_format=torch.contiguous_format)


def encode(tensor: Tensor, precision: torch.dtype) -> tuple[Tensor, Code | None]:
    """A contiguous copy to hold as a buffer, and its code if it needs `decode`."""
    own, name = _copy(tensor), dtype_name(tensor.dtype)
    has_values = not own.is_meta and own.numel() > 0
    if own.is_floating_point():
        if not has_values or not own.isinf().any():
            return own, None
    elif not has_values or own.element_size() <= 2 or bool((own == own.to(torch.int16)).all()):
        return own.to(precision), (name, False)
    return own.view(-1).view(torch.int16).view(*own.shape, -1).to(precision), (name, True)


def encode_all(
    tensors: Mapping[str, Tensor], precision: torch.dtype
) -> dict[str, tuple[Tensor, Code | None]]:
    """`encode` each. One wait for the device shows that those in `precision` are all finite."""
    plain = {k: _copy(v) for k, v in tensors.items() if v.dtype == precision and not v.is_meta}
    sums = [tensor.sum() for tensor in plain.values()]
    if len({total.device for total in sums}) != 1 or not math.isfinite(torch.stack(sums).sum()):
        plain = {}
    return {k: (plain[k], None) if k in plain else encode(v, precision) for k, v in tensors.items()}


def decode(buffer: Tensor, code: Code) -> Tensor:
    """Undo `encode`. Floating-point values take the precision that the buffer now has."""
    if code[0] == "bool":
        return buffer.bool()
    dtype, in_digits = getattr(torch, code[0]), code[1]
    if not in_digits:
        return buffer.round().to(dtype)
    values = buffer.round().to(torch.int16).view(dtype)[..., 0]
    return values.to(buffer.dtype) if dtype.is_floating_point else values

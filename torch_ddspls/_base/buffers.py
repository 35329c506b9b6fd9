"""Storing booleans, integers and infinities in floating-point buffers, without loss.

Tools do arithmetic on every buffer of a network: weight averaging subtracts booleans, which
raises, lets integers decay, and turns infinity into NaN. Such a tensor is held as small whole
numbers in the fit's precision, which the average of equal values leaves alone.
"""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from .._runtime.devices import is_mps

#: How to decode a buffer: the original dtype's name, and whether an extra last axis has the
#: original's bits as 16-bit digits.
Code = tuple[str, bool]


def dtype_name(dtype: torch.dtype) -> str:
    """A dtype's name without its prefix, such as "float32"."""
    return str(dtype).removeprefix("torch.")


def _copy(tensor: Tensor) -> Tensor:
    return tensor.detach().clone(memory_format=torch.contiguous_format)


def encode(tensor: Tensor, precision: torch.dtype) -> tuple[Tensor, Code | None]:
    """A contiguous floating-point copy to store as a buffer, and its `Code` if it needs one."""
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
    """`encode` all tensors, with one device sync to check that those in `precision` are finite."""
    plain = {k: _copy(v) for k, v in tensors.items() if v.dtype == precision and not v.is_meta}
    sums = [tensor.sum() for tensor in plain.values()]
    if len({total.device for total in sums}) != 1 or not math.isfinite(torch.stack(sums).sum()):
        plain = {}
    return {k: (plain[k], None) if k in plain else encode(v, precision) for k, v in tensors.items()}


def decode(buffer: Tensor, code: Code) -> Tensor:
    """The tensor that `encode` stored in a buffer. Floats take the buffer's current precision."""
    if code[0] == "bool":
        return buffer.bool()
    dtype, in_digits = getattr(torch, code[0]), code[1]
    if not in_digits:
        return buffer.round().to(dtype)
    digits = buffer.round().to(torch.int16)
    if not dtype.is_floating_point:
        return digits.view(dtype)[..., 0]
    return (digits.cpu() if is_mps(buffer.device) else digits).view(dtype)[..., 0].to(buffer)

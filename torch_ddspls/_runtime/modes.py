"""Detecting and setting torch's modes: tracing, autocast and gradients."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import torch
from torch import Tensor

from .._internals.transforms import inside_func_transform
from .matmul import EXACT_PRODUCTS


def values_are_readable(tensor: Tensor) -> bool:
    """Whether Python may branch on values: not when compiled, traced or under `torch.func`."""
    return not (
        torch.compiler.is_compiling()
        or torch.jit.is_tracing()  # type: ignore[attr-defined, no-untyped-call]
        or inside_func_transform()
        or tensor.is_meta
    )


def is_autocast(device: torch.device) -> bool:
    """Whether autocast is on for this kind of device."""
    kind = device.type
    return kind in ("cpu", "cuda", "mps", "xpu") and torch.is_autocast_enabled(kind)


def may_overflow(data: object) -> bool:
    """Whether `data` is an activation of mixed precision, whose overflow `GradScaler` handles."""
    if not isinstance(data, Tensor):
        return False
    return is_autocast(data.device) or (data.requires_grad and data.dtype == torch.float16)


@contextmanager
def _exact_without_autocast(device: torch.device) -> Iterator[None]:
    with EXACT_PRODUCTS, torch.autocast(device.type, enabled=False):
        yield


def full_precision(device: torch.device) -> AbstractContextManager[object]:
    """Switch autocast and TF32 off: coefficients of correlated variables cancel too much."""
    if torch.compiler.is_compiling():  # a graph cannot hold the setting for TF32
        return torch.autocast(device.type, enabled=False) if is_autocast(device) else nullcontext()
    return _exact_without_autocast(device) if is_autocast(device) else EXACT_PRODUCTS


@contextmanager
def fitting(device: torch.device) -> Iterator[None]:
    """The mode of every `fit`: full precision, and no autograd bookkeeping."""
    with torch.inference_mode(), full_precision(device):
        yield

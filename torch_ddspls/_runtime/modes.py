"""How torch is running us: tracing, autocast and gradient modes."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import torch
from torch import Tensor


def values_are_readable(tensor: Tensor) -> bool:
    """Whether Python may branch on values: not when compiled, traced or under `torch.func`."""
    return not (
        torch.compiler.is_compiling()
        or torch.jit.is_tracing()  # type: ignore[attr-defined, no-untyped-call]
        or torch._C._are_functorch_transforms_active()
        or tensor.is_meta
    )


def is_autocast(device: torch.device) -> bool:
    """Whether autocast is on for this kind of device."""
    return device.type in ("cpu", "cuda", "mps", "xpu") and torch.is_autocast_enabled(device.type)


def full_precision(device: torch.device) -> AbstractContextManager[object]:
    """Switch autocast off: coefficients of correlated variables cancel too much for 16 bits."""
    return torch.autocast(device.type, enabled=False) if is_autocast(device) else nullcontext()


@contextmanager
def fitting(device: torch.device) -> Iterator[None]:
    """The mode of every `fit`: full precision, and no autograd bookkeeping."""
    with torch.inference_mode(), full_precision(device):
        yield

"""What differs between devices: the precisions that they have, and their free memory."""

import torch

DEFAULT_MEMORY = 2**30  # bytes, for `max_memory=None` where free memory is not known
MPS = "mps"  # the type of Apple's GPUs, which have neither float64 nor `eigh`


def is_mps(device: torch.device | str | None) -> bool:
    """Whether this is one of Apple's GPUs."""
    return device is not None and torch.device(device).type == MPS


def supported_dtype(dtype: torch.dtype, device: torch.device | str | None) -> torch.dtype:
    """`dtype`, or float32 in place of a float64 that the device lacks."""
    return torch.float32 if dtype == torch.float64 and is_mps(device) else dtype


def _free_memory(device: torch.device) -> int | None:
    """The bytes that this process can still get on a card; None for any other device."""
    backend = getattr(torch, device.type, None)
    if backend is None or not hasattr(backend, "mem_get_info"):
        return None
    try:
        free, total = backend.mem_get_info(device)
    except RuntimeError:  # some of Intel's cards do not report it
        return None
    if hasattr(backend, "get_per_process_memory_fraction"):
        total *= backend.get_per_process_memory_fraction(device)
    # The driver counts the unused blocks of torch's cache as taken.
    return int(
        min(free + backend.memory_reserved(device), total) - backend.memory_allocated(device)
    )


def memory_budget(max_memory: int | None, device: torch.device) -> int:
    """The bytes of working memory that the option `max_memory` gives on a device.

    For None on a card, that is half its free memory, in whole GiB so that fits repeat their
    batches. Below 2 GiB it is nine tenths of what is free, up to 1 GiB.
    """
    if max_memory is not None:
        return int(max_memory)
    if torch.compiler.is_compiling() or (free := _free_memory(device)) is None:
        return DEFAULT_MEMORY
    return max(free // 2 // 2**30 * 2**30, min(DEFAULT_MEMORY, free * 9 // 10), 1)

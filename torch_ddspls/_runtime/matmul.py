"""Suspending TF32 and bfloat16 in float32 matrix products, a setting that all threads share."""

import threading
from collections.abc import Callable
from typing import Any

import torch

#: The settings for each device. Older torch has only `set_float32_matmul_precision`.
_BACKENDS: list[Any] = (
    [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]
    if hasattr(torch.backends, "fp32_precision")
    else []
)


def _suspend() -> Callable[[], None] | None:
    """Set float32 products to full precision. Returns a function to undo that, if needed."""
    try:
        if torch.get_float32_matmul_precision() == "highest":
            return None
    except RuntimeError:  # it refuses to answer while the setting of a device contradicts it
        pass
    before = [backend.fp32_precision for backend in _BACKENDS]
    for index, backend in enumerate(_BACKENDS):
        backend.fp32_precision = "none"
        if backend.fp32_precision == before[index]:  # inherited, and should stay so
            before[index] = "none"
        backend.fp32_precision = "ieee"
    overall = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")

    def restore() -> None:
        torch.set_float32_matmul_precision(overall)
        for backend, value in zip(_BACKENDS, before, strict=True):
            backend.fp32_precision = value

    return restore


class _ExactProducts:
    """Full-precision products, in contexts that may overlap. The last exit restores settings."""

    def __init__(self) -> None:
        self._lock, self._n_active = threading.Lock(), 0
        self._restore: Callable[[], None] | None = None

    def __enter__(self) -> None:
        with self._lock:
            self._restore = self._restore or _suspend()
            self._n_active += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._n_active -= 1
            if not self._n_active and self._restore is not None:
                self._restore()
                self._restore = None


EXACT_PRODUCTS = _ExactProducts()

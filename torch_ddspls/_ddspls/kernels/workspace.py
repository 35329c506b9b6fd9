"""Scratch memory for the sweep: one buffer for each name, which grows on demand and is reused."""

import torch
from torch import Tensor

_LINE = 64  # bytes


class Workspace:
    """Named buffers that outlive a sweep: fresh memory costs more than the arithmetic in it.

    The first `reserve` bytes come from one block. Once an allocator has seen a block of that size,
    it stops returning smaller ones to the system, which would cost a page fault for every 4 KiB.
    """

    def __init__(self, like: Tensor, reserve: int = 0) -> None:
        self._reserve, self._used = like.new_empty(reserve // like.element_size()), 0
        self._buffers: dict[str, dict[torch.dtype, Tensor]] = {}
        self._start_vectors: dict[torch.dtype, Tensor] = {}
        self._numbers = like.new_empty(0, dtype=torch.int32)

    def _allocate(self, size: int) -> Tensor:
        start, count = self._used, (size + _LINE - size % _LINE) // self._reserve.element_size()
        if start + count > self._reserve.shape[0]:
            return self._reserve.new_empty(count)
        self._used += count
        return self._reserve[start : self._used]

    def take(self, name: str, dtype: torch.dtype, *shape: int) -> Tensor:
        """An uninitialized tensor, valid until the next `take` of this name in any precision."""
        size, strides = 1, []
        for length in reversed(shape):
            strides.append(size)
            size *= length
        if name not in self._buffers or self._buffers[name][dtype].numel() < size:
            self._buffers.pop(name, None)
            buffer = self._allocate(size * dtype.itemsize)
            self._buffers[name] = {torch.float32: buffer.view(torch.float32), buffer.dtype: buffer}
        return self._buffers[name][dtype].as_strided(shape, strides[::-1])

    def arange(self, count: int) -> Tensor:
        """The integers 0 to `count` − 1. The caller must not change them."""
        if self._numbers.shape[0] < count:
            self._numbers = torch.arange(count, dtype=torch.int32, device=self._numbers.device)
        return self._numbers[:count]

    def start_vector(self, size: int, dtype: torch.dtype) -> Tensor:
        """A fixed pseudo-random vector with entries from 1 to 3. The caller must not change it."""
        if (known := self._start_vectors.get(dtype)) is None or known.shape[0] < size:
            numbers = torch.arange(1, size + 1, dtype=dtype, device=self._numbers.device)
            known = self._start_vectors[dtype] = numbers.square_().sin_().add_(2)
        return known[:size]

    def cast(self, name: str, dtype: torch.dtype, values: Tensor) -> Tensor:
        """Return `values` as `dtype`. If that takes a copy, it goes to the buffer `name`."""
        if values.dtype == dtype:
            return values
        return self.take(name, dtype, *values.shape).copy_(values)

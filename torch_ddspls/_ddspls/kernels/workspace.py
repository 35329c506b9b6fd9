"""Scratch memory for the sweep."""

import torch
from torch import Tensor


class Workspace:
    """Named buffers that outlive a sweep: fresh memory costs more than the arithmetic in it."""

    def __init__(self, like: Tensor) -> None:
        self._like = like
        self._buffers: dict[str, dict[torch.dtype, Tensor]] = {}

    def take(self, name: str, dtype: torch.dtype, *shape: int) -> Tensor:
        """An uninitialized tensor, valid until the next `take` of this name in any precision."""
        size, strides = 1, []
        for length in reversed(shape):
            strides.append(size)
            size *= length
        if name not in self._buffers or self._buffers[name][dtype].numel() < size:
            self._buffers.pop(name, None)
            buffer = self._like.new_empty(-(-size * dtype.itemsize // self._like.element_size()))
            self._buffers[name] = {torch.float32: buffer.view(torch.float32), buffer.dtype: buffer}
        return self._buffers[name][dtype].as_strided(shape, strides[::-1])

    def cast(self, name: str, dtype: torch.dtype, values: Tensor) -> Tensor:
        """`values` in a precision: themselves, or a copy in the buffer of this name."""
        if values.dtype == dtype:
            return values
        return self.take(name, dtype, *values.shape).copy_(values)

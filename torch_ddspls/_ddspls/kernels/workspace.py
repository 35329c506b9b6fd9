"""Scratch memory for the sweep."""

import math

from torch import Tensor


class Workspace:
    """Named buffers that outlive a sweep: fresh memory costs more than the arithmetic in it."""

    def __init__(self, like: Tensor) -> None:
        self._like = like
        self._buffers: dict[str, Tensor] = {}

    def take(self, name: str, *shape: int) -> Tensor:
        """An uninitialized tensor, valid until the next `take` of this name."""
        size = math.prod(shape)
        if name not in self._buffers or self._buffers[name].numel() < size:
            self._buffers.pop(name, None)
            self._buffers[name] = self._like.new_empty(size)
        return self._buffers[name][:size].view(shape)

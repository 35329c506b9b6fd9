"""A cached property that `torch.compile` can trace."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import torch

T = TypeVar("T")


class cached_property(Generic[T]):
    """`functools.cached_property` without its lock, which would break a compiled graph."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: object, owner: type | None = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        value = self._compute(instance)
        if not torch.compiler.is_compiling():
            vars(instance)[self._compute.__name__] = value
        return value

"""Running a user's encoder for inference, whatever wraps its modules."""

import re
import threading
from collections import UserDict
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from copy import copy
from dataclasses import is_dataclass
from functools import partial
from inspect import isclass, isfunction, ismethod, ismodule
from itertools import chain, islice
from typing import Any

import torch
from torch import Tensor, nn

from .keywords import Keywords

# How far the search for modules goes. A forward hook finds the others when they are called.
_DEPTH, _WIDTH = 4, 64
#: The words of torch's errors for tensors that differ in device or precision.
_MISMATCH = re.compile(r"\b(d?types?|devices?(?!-side)|backend)\b", re.IGNORECASE)


def _referents(value: Any) -> list[Any]:
    """The objects that a callable or a container refers to directly."""
    if ismethod(value):
        return [value.__self__, value.__func__]
    if isinstance(value, partial):
        return [value.func, *value.args, *value.keywords.values()]
    if isfunction(value):
        found = [*(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values()]
        for cell in value.__closure__ or ():
            with suppress(ValueError):  # not yet assigned
                found.append(cell.cell_contents)
        return found + [value.__globals__.get(name) for name in value.__code__.co_names]
    if isclass(value) or ismodule(value):
        return []
    held = value if isinstance(value, dict | list | tuple) else getattr(value, "__dict__", ())
    return list(islice(held.values() if isinstance(held, dict) else held, _WIDTH))


def _find_modules(encoder: object) -> list[nn.Module]:
    """The modules that a callable is or refers to, nearest first."""
    modules, level, seen = [], [encoder], {}
    for _ in range(_DEPTH + 1):
        unseen = {id(value): value for value in level if id(value) not in seen}
        seen.update(unseen)
        modules += [value for value in unseen.values() if isinstance(value, nn.Module)]
        level = [r for v in unseen.values() if not isinstance(v, nn.Module) for r in _referents(v)]
    return modules


def _owner(encoder: Any) -> nn.Module | None:
    """The module that an encoder is, or is a method of. None for any other callable."""
    while isinstance(encoder, partial):
        encoder = encoder.func
    owner = encoder.__self__ if ismethod(encoder) else encoder
    return owner if isinstance(owner, nn.Module) else None


def with_items(like: Mapping[Any, Any], items: dict[Any, Any]) -> Mapping[Any, Any]:
    """A mapping of these items, which has the class of `like` if that can be built."""
    if isinstance(like, UserDict):  # a tokenizer's batch holds more than its items
        result = copy(like)
        result.data = items
        return result
    kind: Any = type(like)
    builders: list[Callable[[], Any]] = [lambda: kind(items), lambda: kind(**items)]
    for build in builders:
        with suppress(TypeError, ValueError):
            if list(built := build()) == list(items):
                return built  # type: ignore[no-any-return]
    if isinstance(like, dict):
        emptied = copy(like)
        emptied.clear()
        emptied.update(items)
        return emptied
    return items


def _map_tensors(change: Callable[[Tensor], Tensor], value: Any) -> Any:
    """A copy of nested inputs, of the same types, with each tensor changed."""
    visit = partial(_map_tensors, change)
    if isinstance(value, Tensor):
        return change(value)
    if isinstance(value, Mapping):
        return with_items(value, {key: visit(item) for key, item in value.items()})
    if isinstance(value, list | tuple):
        return getattr(value, "_make", type(value))([visit(item) for item in value])
    if is_dataclass(value) and hasattr(value, "__dict__") and not isclass(value):
        value = copy(value)
        vars(value).update(visit(vars(value)))
    return value


@contextmanager
def _eval_mode(known: list[nn.Module], with_hook: bool) -> Iterator[None]:
    """Eval mode for the `known` modules and, if `with_hook`, for all that this thread calls."""
    modes: dict[nn.Module, bool] = {}
    thread = threading.get_ident()

    def switch(module: nn.Module, *_: object) -> None:
        if torch.compiler.is_compiling() or threading.get_ident() != thread or module in modes:
            return
        parts = {
            part: modes.pop(part, getattr(part, "training", False)) for part in module.modules()
        }
        modes.update(parts)  # parents come before their children
        if any(parts.values()):
            with suppress(NotImplementedError):  # an exported module's mode is fixed
                module.eval()

    with ExitStack() as stack:
        if with_hook:
            stack.enter_context(nn.modules.module.register_module_forward_pre_hook(switch))
        try:
            for module in known:
                switch(module)
            yield
        finally:
            for module, mode in modes.items():
                if getattr(module, "training", mode) != mode:
                    module.train(mode)


class Encoder:
    """Calls an encoder in eval mode, on inputs that have its device and precision.

    A dict of inputs is passed as keywords if the encoder's parameters are named after its keys.
    Between calls, every module is in the mode that it had.
    """

    def __init__(self, encoder: Callable[..., Any]) -> None:
        self._call, self._modules, owner = encoder, _find_modules(encoder), _owner(encoder)
        owners = self._modules if owner is None else [owner]
        weights = [tensor for module in owners for tensor in module.parameters()]
        held = chain(weights, *(module.buffers() for module in owners))
        self._device = next((tensor.device for tensor in held), None)
        dtypes = {tensor.dtype for tensor in weights if tensor.is_floating_point()}
        self._dtype = dtypes.pop() if len(dtypes) == 1 else None
        # A function may prepare its inputs itself, so it gets them as they are until that fails
        # for their device or precision.
        self._moves_inputs = owner is not None
        self.keywords = Keywords(encoder)

    def _move(self, tensor: Tensor) -> Tensor:
        return tensor.to(self._device, self._dtype if tensor.is_floating_point() else None)

    def _run(self, inputs: Any) -> Any:
        if isinstance(inputs, Mapping) and self.keywords.among(inputs):
            return self._call(**self.keywords.accepted(inputs))
        return self._call(inputs)

    def _is_mismatch(self, inputs: Any, error: Exception) -> bool:
        """Whether the error is about a device or precision that moving the inputs would change."""
        if self._device is None or not _MISMATCH.search(str(error)) or "memory" in str(error):
            return False
        moved = []

        def note(tensor: Tensor) -> Tensor:
            moved.append(self._move(tensor) is not tensor)
            return tensor

        _map_tensors(note, inputs)
        return any(moved)

    def __call__(self, inputs: Any) -> Any:
        with _eval_mode(self._modules, with_hook=not isinstance(self._call, nn.Module)):
            if not self._moves_inputs:
                try:
                    return self._run(inputs)
                except (RuntimeError, ValueError) as error:
                    if not self._is_mismatch(inputs, error):
                        raise
                    self._moves_inputs = True
            return self._run(_map_tensors(self._move, inputs))

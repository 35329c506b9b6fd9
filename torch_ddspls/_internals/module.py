"""The private attributes and methods of `nn.Module`, behind names of our own."""

from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .lookup import lookup, warn_missing

#: The methods that are overridden below, and what is lost if torch no longer calls them.
_OVERRIDDEN = {
    "_apply": "`.to()` does not bind later fits and loads, and `.half()` rounds a fit",
    "_save_to_state_dict": "what `state_dict` and `save` give cannot be loaded: use pickle",
    "_load_from_state_dict": "`load_state_dict` and `load` cannot restore a fit: use pickle",
}


class ManagedBuffersModule(nn.Module):
    """A module that replaces, converts, saves and loads the buffers in `_tensor_names` itself.

    `FittedModule` defines and describes the three methods that torch's private ones call here.
    """

    _convert: Callable[[Callable[[Tensor], Tensor], Callable[[], object]], None]
    _save_entries: Callable[[dict[str, Any], str, bool], None]
    _load_entries: Callable[[dict[str, Any], str, bool, list[str]], Collection[str]]

    def __init__(self) -> None:
        super().__init__()
        self._tensor_names: tuple[str, ...] = ()
        for name, consequence in _OVERRIDDEN.items():
            lookup(f"torch.nn.Module.{name}", consequence)

    def _plain_buffers(self) -> dict[str, Tensor] | None:
        """The buffers by name, or None if parameters, submodules or compiling need `getattr`."""
        if torch.compiler.is_compiling():
            return None
        state = self.__dict__
        try:
            return None if state["_parameters"] or state["_modules"] else state["_buffers"]
        except KeyError as error:
            warn_missing(f"torch.nn.Module.{error.args[0]}", "small predictions are slower")
            return None

    def _replace_buffers(self, buffers: Mapping[str, Tensor], /, **attributes: Any) -> None:
        """Replace the managed buffers and set attributes, in one step that nothing interrupts."""
        if "_buffers" in self.__dict__:
            others = {k: v for k, v in self._buffers.items() if k not in self._tensor_names}
            attributes["_buffers"] = {**others, **buffers}
        else:
            warn_missing("torch.nn.Module._buffers", "an interrupt can leave half a fit")
            for name in self._tensor_names:
                delattr(self, name)
            for name, buffer in buffers.items():
                self.register_buffer(name, buffer)
        self.__dict__.update(attributes, _tensor_names=tuple(buffers))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        self._convert(fn, partial(super()._apply, fn, recurse))
        return self

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        self._save_entries(destination, prefix, keep_vars)

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Any],
        prefix: str,
        local_metadata: dict[str, Any],
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        assign = bool(local_metadata.get("assign_to_params_buffers"))
        try:
            own = self._load_entries(state_dict, prefix, assign, missing_keys)
        except ValueError as error:
            error_msgs.append(str(error))
            return
        # What a subclass registered, and unexpected keys, are torch's to deal with.
        rest = {k: v for k, v in state_dict.items() if k.removeprefix(prefix) not in own}
        lacking: list[str] = []
        super()._load_from_state_dict(
            rest, prefix, local_metadata, strict, lacking, unexpected_keys, error_msgs
        )
        missing_keys.extend(k for k in lacking if k.removeprefix(prefix) not in self._tensor_names)

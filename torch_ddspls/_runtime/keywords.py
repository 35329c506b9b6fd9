"""Which named inputs an encoder takes as keyword arguments."""

from collections.abc import Collection, Mapping
from functools import partial
from inspect import Parameter, signature
from typing import Any

from torch import nn

from .errors import warn

#: A parameter of such a name may stand for a whole dict, even one with only this key.
_PLAIN_NAMES = ("X", "x", "input", "inputs", "features", "batch", "data")
_VARIADIC = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)


def _parameters(encoder: Any) -> list[Parameter]:
    """Those of a function or of `forward`, seen through wrappers such as `DataParallel`."""
    if isinstance(encoder, partial) and isinstance(encoder.func, nn.Module):
        encoder = partial(encoder.func.forward, *encoder.args, **encoder.keywords)
    is_module = isinstance(encoder, nn.Module)
    try:
        found = list(signature(encoder.forward if is_module else encoder).parameters.values())
    except (AttributeError, TypeError, ValueError):  # built in, or scripted
        schema = getattr(getattr(encoder, "forward", None), "schema", None)
        return (
            [Parameter(a.name, Parameter.KEYWORD_ONLY) for a in schema.arguments[1:]]
            if schema
            else []
        )
    children = list(encoder.children()) if is_module else []
    is_wrapper = tuple(p.kind for p in found) == _VARIADIC and len(children) == 1
    return _parameters(children[0]) if is_wrapper else found


class Keywords:
    """The parameters of an encoder that can be given by name: `names`, in their order."""

    def __init__(self, encoder: Any) -> None:
        found = _parameters(encoder)
        self.names = [p.name for p in found if p.kind not in (*_VARIADIC, p.POSITIONAL_ONLY)]
        self.takes_any = any(p.kind is p.VAR_KEYWORD for p in found)
        self._first = (
            found[0].name if found and found[0].kind is not Parameter.VAR_KEYWORD else None
        )
        self._first_is_optional = bool(found) and found[0].default is not Parameter.empty
        self._unused: set[Any] = set()

    @property
    def mask(self) -> str | None:
        """The name of the parameter for a mask of tokens, unless there are several or none."""
        masks = [name for name in self.names[1:] if "mask" in name.lower()]
        return (
            "attention_mask" if "attention_mask" in masks else masks[0] if len(masks) == 1 else None
        )

    def among(self, keys: Collection[Any]) -> list[str]:
        """The keys of a dict to pass as keywords. None of them, if the encoder takes the dict."""
        named = [key for key in keys if key in self.names]
        if self._first in named:
            # One word, as in `tokens["tokens"]`, may name a dict of several keys; `input_ids` not.
            is_plain = self._first in _PLAIN_NAMES or (len(keys) > 1 and "_" not in named[0])
            takes_dict = len(named) == 1 and is_plain
        else:
            takes_dict = self._first is not None and not (self._first_is_optional and named)
        return [] if takes_dict else list(keys) if self.takes_any else named

    def accepted(self, inputs: Mapping[Any, Any]) -> dict[str, Any]:
        """The inputs that the encoder has a parameter for. Warns once of each other key."""
        taken = {key: inputs[key] for key in inputs if self.takes_any or key in self.names}
        if unused := [key for key in inputs if key not in (*taken, *self._unused)]:
            self._unused.update(unused)
            warn(f"The encoder has no parameter for the batch's keys {unused}. They are left out.")
        return taken

"""Calling a network on tensors, keywords or a tokenizer's batch, with its attention mask."""

from typing import Any

import torch
from torch import Tensor, nn

from .._inputs.batches.parts import ROW_KEYS, TARGET_KEYS
from .._runtime.errors import warn
from .._runtime.keywords import Keywords
from .._runtime.modes import values_are_readable


def _takes_only_a_tensor(network: nn.Module) -> bool:
    """Whether the network begins with one of torch's own layers, none of which takes a dict."""
    while isinstance(network, nn.Sequential) and len(network):
        network = network[0]
    return type(network).__module__.startswith("torch.nn.modules.")


def _read_mask(mask: Any) -> Tensor:
    if not isinstance(mask, Tensor) or mask.ndim != 2:
        found = f"shape {tuple(mask.shape)}" if isinstance(mask, Tensor) else type(mask).__name__
        raise TypeError(
            f"attention_mask must be a tensor (rows, tokens); got {found}. A tokenizer gives "
            'that with padding=True and return_tensors="pt".'
        )
    if mask.is_floating_point() and values_are_readable(mask) and bool((mask < 0).any()):
        raise ValueError("attention_mask must hold 1 for tokens and 0 for padding.")
    return mask != 0


def _has_tokens(value: Any, mask: Tensor) -> bool:
    return isinstance(value, Tensor) and value.ndim <= 3 and value.shape[:2] == mask.shape


def _rolled(value: Tensor, mask: Tensor, sign: int) -> Tensor:
    """Tokens (rows, tokens, ...) with the mask's leading padding moved to the end, or back (−1)."""
    rows, tokens = (torch.arange(size, device=mask.device) for size in mask.shape)
    index = (tokens + sign * mask.int().argmax(1, keepdim=True)) % len(tokens)
    return value[rows[:, None].to(value.device), index.to(value.device)]


class NetworkCall:
    """One call of a network. `mask` (rows, tokens) is true for real tokens; None without one."""

    def __init__(self, network: nn.Module, first: tuple[Any, ...], named: dict[str, Any]) -> None:
        self.network, self._keywords, self._first = network, Keywords(network), first
        names, mask = self._keywords.names, named.get("attention_mask")
        self.mask = None if mask is None else _read_mask(mask)
        self._named = {  # given "labels", a network would put its loss in front of its output
            key: value
            for key, value in named.items()
            if key not in (*TARGET_KEYS, *ROW_KEYS) or (key in names and key != "labels")
        }
        if not (first or self._named.keys() - {"attention_mask"}):
            raise TypeError("LayerFeatures was called without an input for the network.")
        # A network that numbers the positions itself may count padding on the left, so that the
        # features of a text depend on the others in its batch. It gets the padding on the right.
        self._left_padded = None
        if self.mask is not None and "position_ids" in names and "position_ids" not in named:
            inputs = (*first, *(value for value in named.values() if value is not mask))
            is_right = values_are_readable(self.mask) and bool(self.mask[:, 0].all())
            if not is_right and any(_has_tokens(value, self.mask) for value in inputs):
                self._left_padded = self.mask

    def _right_padded(self, value: Any) -> Any:
        mask = self._left_padded
        return _rolled(value, mask, 1) if mask is not None and _has_tokens(value, mask) else value

    def run(self) -> object:
        """The network's output."""
        keywords, first = self._keywords, [self._right_padded(value) for value in self._first]
        named = {key: self._right_padded(value) for key, value in self._named.items()}
        others = [key for key in named if key != "attention_mask"]
        if not first and len(others) == 1 and _takes_only_a_tensor(self.network):
            first = [named.pop(others[0])]
        if not first and not keywords.among(named):
            return self.network(named)
        if (mask := named.pop("attention_mask", None)) is not None:
            if keywords.mask == "mask":
                named.setdefault("mask", mask)
            elif "attention_mask" in keywords.names or keywords.takes_any:
                named["attention_mask"] = mask
        return self.network(*first, **keywords.accepted(named))

    def in_given_order(self, output: Tensor, unit_axis: int) -> Tensor:
        """A layer's output, with its tokens where the input had them."""
        mask, axis = self._left_padded, 2 if (output.ndim, unit_axis) == (3, 1) else 1
        if mask is None or output.ndim < 3 or (len(output), output.shape[axis]) != mask.shape:
            return output
        return _rolled(output.movedim(axis, 1), mask, -1).movedim(1, axis)

    def warn_of_other_masks(self, output: Tensor) -> None:
        """Warn if tokens are pooled without a mask that came under another name."""
        for key, value in self._named.items() if self.mask is None else ():
            if key.endswith("mask") and getattr(value, "shape", None) == output.shape[:2]:
                warn(
                    f"The tokens are pooled with their padding, since {key!r} may mark either. "
                    "Also pass attention_mask, with 1 for tokens and 0 for padding."
                )

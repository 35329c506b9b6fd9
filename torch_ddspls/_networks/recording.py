"""Recording what the layers of a network give, with hooks that last for one call."""

import threading
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import Tensor, nn

from .call import NetworkCall

_CONVOLUTIONS = (
    *(nn.Conv1d, nn.Conv2d, nn.Conv3d),
    *(nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d),
)
#: The layers whose units are known to lie on the second axis, or else on the last.
_OF_KNOWN_LAYOUT = (*_CONVOLUTIONS, nn.Linear, nn.LayerNorm, nn.Embedding, nn.RNNBase)


@dataclass(frozen=True)
class LayerOutput:
    """A copy of a layer's output (rows, ...), and the axis of its units or channels."""

    values: Tensor
    unit_axis: int


def _first_tensor(output: Any) -> Tensor | None:
    """The `last_hidden_state` of nested outputs, or their first floats with rows and columns."""
    if isinstance(output, Tensor):
        return output if output.is_floating_point() and output.ndim > 1 else None
    if not isinstance(output, list | tuple):
        named = output if isinstance(output, Mapping) else getattr(output, "__dict__", {})
        output = [named.get("last_hidden_state"), *named.values()]
    parts = (item for item in output if isinstance(item, Tensor | list | tuple | Mapping))
    return next((found for found in map(_first_tensor, parts) if found is not None), None)


def _unit_axis(shape: Sequence[int], source: Any, table_width: int | None) -> int:
    """1 or −1, for an output whose last layer of known layout was `source`.

    Tokens have their units last and maps have them first, unless that layer shows otherwise.
    A later layer that gave a table (rows, `table_width`) counts only if that is the last axis: the
    table may have been split into tokens, or may be a gate on the channels.
    """
    if shape[-1] == table_width != shape[1]:
        return -1
    if len(shape) == 3 and isinstance(source, _CONVOLUTIONS):
        is_first, is_last = (shape[axis] == source.out_channels for axis in (1, -1))
        return 1 if (is_first if is_first != is_last else len(source.kernel_size) == 1) else -1
    if len(shape) > 3 and isinstance(source, nn.Linear | nn.LayerNorm):
        width = source.out_features if isinstance(source, nn.Linear) else source.normalized_shape[0]
        return -1 if shape[-1] == width != shape[1] else 1
    return -1 if len(shape) <= 3 else 1


def record_layers(call: NetworkCall, paths: Sequence[str]) -> dict[str, LayerOutput]:
    """Run the network, and return the output of each layer. Other threads' calls are ignored."""
    calls: dict[str, list[LayerOutput]] = {path: [] for path in paths}
    thread, source, table_width = threading.get_ident(), None, None

    def note_layout(layer: nn.Module, _: Any, output: Any) -> None:
        nonlocal source, table_width
        if threading.get_ident() != thread:
            return
        if (ndim := getattr(output, "ndim", 0)) == 2:
            table_width = output.shape[1]
        # Networks for audio transpose their maps for a layer norm, and then back.
        elif ndim > 3 or not isinstance(layer, nn.LayerNorm):
            source, table_width = layer, None

    def record(path: str, _: nn.Module, __: Any, output: Any) -> None:
        if threading.get_ident() != thread:
            return
        if (values := _first_tensor(output)) is None:
            raise ValueError(
                f"Layer {path!r} gives a {type(output).__name__} that has no floating-point "
                "features (rows, ..., units). Choose another layer."
            )
        if values.is_nested:  # `nn.TransformerEncoder` has dropped the padding
            size = None if call.mask is None else (*call.mask.shape, values.size(-1))
            values = values.to_padded_tensor(0.0, size)
        axis = _unit_axis(values.shape, source, table_width)
        calls[path].append(LayerOutput(values.clone(), axis))  # a later layer may work in place

    with ExitStack() as hooks:
        for layer in call.network.modules():
            if isinstance(layer, _OF_KNOWN_LAYOUT):
                hooks.enter_context(layer.register_forward_hook(note_layout))
        for path in paths:
            hook = partial(record, path)
            hooks.enter_context(call.network.get_submodule(path).register_forward_hook(hook))
        call.run()
    for path, outputs in calls.items():
        if len(outputs) != 1:
            raise ValueError(
                f"Layer {path!r} was called {len(outputs)} times in one pass of the network. "
                "Choose a layer that is called once, such as the module around it."
                + " If the network is compiled, compile the LayerFeatures instead."
                * (not outputs)
            )
    return {path: output for path, (output,) in calls.items()}

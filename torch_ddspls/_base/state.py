"""The `state_dict` of a fit: its tensors, and a header that describes them and holds the rest."""

import json
from collections.abc import Collection, Mapping
from typing import Any

import torch
from torch import Tensor

from .._runtime.devices import supported_dtype
from .._runtime.errors import warn
from .buffers import dtype_name
from .versions import FORMAT_VERSION, check_version, migrate

#: The entry that holds all that is not a tensor, as UTF-8 JSON. Being a tensor itself, it passes
#: through safetensors and through code that maps over a `state_dict`.
HEADER = "header"
PRECISIONS = (torch.float32, torch.float64)
_NON_FLOAT_DTYPES = {
    dtype_name(dtype): dtype
    for dtype in (torch.bool, torch.uint8, torch.int8, torch.int16, torch.int32, torch.int64)
}


def header_text(model: str, entries: Mapping[str, Any]) -> str:
    """The JSON that describes the entries of a fit of the class called `model`."""
    tensors = {name: value for name, value in entries.items() if isinstance(value, Tensor)}
    header = {
        "version": FORMAT_VERSION,
        "model": model,
        "shapes": {name: list(tensor.shape) for name, tensor in tensors.items()},
        "dtypes": {k: dtype_name(v.dtype) for k, v in tensors.items() if not v.is_floating_point()},
        "values": {name: value for name, value in entries.items() if name not in tensors},
    }
    return json.dumps(header)


def write_header(model: str, entries: Mapping[str, Any]) -> Tensor:
    """The header entry of a `state_dict`: the JSON that describes a fit, as a uint8 tensor."""
    text = bytearray(header_text(model, entries).encode())
    return torch.frombuffer(text, dtype=torch.uint8).clone()


def _round_to(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """Restore booleans or integers that a cast or an average of checkpoints made floats."""
    return (tensor.round() if tensor.is_floating_point() else tensor).to(dtype)


def read_header(encoded: Tensor, model: str, known: Collection[str]) -> dict[str, Any]:
    """Parse a header, and check that it is of the class `model` and has only `known` entries."""
    try:
        header = dict(json.loads(bytes(_round_to(encoded, torch.uint8).tolist())))
        version = header["version"]
        header["dtypes"] = {k: _NON_FLOAT_DTYPES[v] for k, v in header.get("dtypes", {}).items()}
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise ValueError(f"The {HEADER!r} entry of the state_dict is damaged.") from error
    check_version(version, "The state_dict")
    saved, shapes, values = header.get("model"), header.get("shapes"), header.get("values")
    if not (isinstance(shapes, dict) and isinstance(values, dict)):
        raise ValueError(f"The {HEADER!r} entry of the state_dict is damaged.")
    if saved != model:
        raise ValueError(f"The state_dict is that of a {saved}, not a {model}.")
    if unknown := sorted({*shapes, *values} - set(known)):
        raise ValueError(f"The state_dict has entries that a {model} lacks: {unknown}.")
    return header


def read_entries(
    header: Mapping[str, Any],
    tensors: Mapping[str, Tensor],
    device: torch.device | str | None,
    dtype: torch.dtype | None,
) -> dict[str, Any]:
    """All entries of a fit, on a device and in a precision; None keeps what was saved."""
    placed, rounded = {}, None
    for name, tensor in tensors.items():
        if not isinstance(tensor, Tensor) or list(tensor.shape) != header["shapes"][name]:
            raise ValueError(f"{name} must be a tensor of shape {header['shapes'][name]}.")
        if name in header["dtypes"] or not tensor.is_floating_point():
            placed[name] = _round_to(tensor, header["dtypes"].get(name, tensor.dtype)).to(device)
        elif tensor.dtype in PRECISIONS:
            placed[name] = tensor.to(device, dtype or supported_dtype(tensor.dtype, device))
        else:
            placed[name], rounded = tensor.to(device, dtype or torch.float32), tensor.dtype
    if (placed or header["values"]) and "x_mean_" not in placed:
        raise ValueError(f"The {HEADER!r} entry of the state_dict is damaged.")
    if rounded is not None:
        warn(
            f"The fit in this state_dict was cast to {rounded}, which can ruin predictions from "
            "correlated or uncentred columns. Keep its entries in float32 when you cast the rest."
        )
    return migrate(placed | header["values"], header["model"], header["version"])

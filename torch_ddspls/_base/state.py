"""The `state_dict` of a fit: its tensors, and a header that describes them and holds the rest."""

import json
from collections.abc import Collection, Mapping
from typing import Any

import torch
from torch import Tensor

from .versions import FORMAT_VERSION, check_version, migrate

#: The entry that holds all that is not a tensor, as UTF-8 JSON. Being a tensor itself, it passes
#: through safetensors and through code that maps over a `state_dict`.
HEADER = "header"


def write_header(model: str, tensors: Mapping[str, Tensor], values: Mapping[str, Any]) -> Tensor:
    """The header of a fit of the class called `model`."""
    shapes = {name: list(tensor.shape) for name, tensor in tensors.items()}
    header = {"version": FORMAT_VERSION, "model": model, "shapes": shapes, "values": values}
    return torch.frombuffer(bytearray(json.dumps(header).encode()), dtype=torch.uint8).clone()


def read_header(encoded: Tensor, model: str, known: Collection[str]) -> dict[str, Any]:
    """Undo `write_header`, for the class called `model`, which has the `known` entries."""
    try:
        header = dict(json.loads(bytes(encoded.to(torch.uint8).tolist())))
        version = header["version"]
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise ValueError(f"The {HEADER!r} entry of the state_dict is damaged.") from error
    check_version(version, "The state_dict")
    saved, shapes, values = header.get("model"), header.get("shapes"), header.get("values")
    if not (isinstance(shapes, dict) and isinstance(values, dict)):
        raise ValueError(f"The {HEADER!r} entry of the state_dict is damaged.")
    if saved != model:
        raise ValueError(f"The state_dict is that of a {saved}, not a {model}.")
    if foreign := sorted({*shapes, *values} - set(known)):
        raise ValueError(f"The state_dict has entries that a {model} lacks: {foreign}.")
    return header


def read_entries(
    header: Mapping[str, Any],
    tensors: Mapping[str, Tensor],
    device: torch.device | str | None,
    dtype: torch.dtype | None,
) -> dict[str, Any]:
    """All entries of a fit, on a device and in a precision; None keeps what was saved."""
    placed = {}
    for name, tensor in tensors.items():
        if not isinstance(tensor, Tensor) or list(tensor.shape) != header["shapes"][name]:
            raise ValueError(f"{name} must be a tensor of shape {header['shapes'][name]}.")
        placed[name] = tensor.to(device, dtype if tensor.is_floating_point() else None)
    return migrate(placed | header["values"], header["model"], header["version"])

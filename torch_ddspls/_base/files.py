"""The container format of saved models."""

import io
import zipfile
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import IO, Any, cast

import numpy as np
import torch
from torch import Tensor

from .._inputs.arrays import frame_library
from .._runtime.writing import File, as_path, atomic_write, describe
from .buffers import dtype_name
from .versions import FORMAT_VERSION, check_version

FORMAT = "torch_ddspls"


def write_model(path: File, model: str, options: Mapping[str, Any], state: Any) -> None:
    """Write a model's class name, options and `state_dict`."""
    content = {
        "format": FORMAT,
        "version": FORMAT_VERSION,
        "model": model,
        "options": {name: encode_option(value) for name, value in options.items()},
        "state": {name: tensor.cpu() for name, tensor in state.items()},
    }
    with atomic_write(path) as file:
        torch.save(content, file)


def _open(source: File) -> IO[bytes]:
    """Open a path, or copy the rest of a file object, so that the caller may seek and close."""
    path = as_path(source, "read")
    return io.BytesIO(cast(IO[bytes], source).read()) if path is None else open(path, "rb")


def read_model(source: File, model: str) -> dict[str, Any]:
    """Read and verify a model file of the class called `model`, without running any code."""
    path = describe(source)
    with _open(source) as file:
        try:
            with zipfile.ZipFile(file) as archive:  # torch.load does not verify checksums
                # They are all 0 after `torch.serialization.set_crc32_options(False)`.
                if any(item.CRC for item in archive.infolist()) and (damaged := archive.testzip()):
                    raise zipfile.BadZipFile(f"wrong checksum of {damaged}")
            file.seek(0)
            content = torch.load(file, map_location="cpu", weights_only=True, mmap=False)
        except Exception as error:  # damage surfaces as almost any exception type
            raise ValueError(
                f"{path} is truncated, damaged or not a torch_ddspls model file."
            ) from error
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ValueError(
            f"{path} is not a torch_ddspls model file. Read a state_dict with load_state_dict."
        )
    check_version(content.get("version"), path)
    if (saved := content.get("model")) != model:
        raise ValueError(f"{path} holds a {saved}, not a {model}. Use {saved}.load.")
    return content


def encode_option(value: Any) -> Any:
    """An option as the plain values and tensors that `weights_only=True` reads."""
    if isinstance(value, torch.Generator):
        if value.device.type != "cpu":  # its state would not load on a machine without the device
            return value.initial_seed()
        return {"type": "generator", "value": value.get_state()}
    if isinstance(value, torch.dtype):
        return {"type": "dtype", "value": dtype_name(value)}
    if is_dataclass(value):
        items = {field.name: encode_option(getattr(value, field.name)) for field in fields(value)}
        return {"type": type(value).__name__, "value": items}
    if isinstance(value, Mapping):
        items = {encode_option(key): encode_option(item) for key, item in value.items()}
        return {"type": "dict", "value": items}
    if isinstance(value, Tensor | np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple | range) or frame_library(value):
        entries = [encode_option(item) for item in value]
        return tuple(entries) if isinstance(value, tuple) else entries
    if value is None or type(value) in (bool, int, float, str):
        return value
    raise TypeError(f"Cannot save the option value {value!r}: use numbers, text or lists.")


def decode_option(value: Any, classes: Mapping[str, type]) -> Any:
    """An option from its saved, plain form. Only the dataclasses in `classes` can be built."""
    if isinstance(value, list | tuple):
        return type(value)(decode_option(item, classes) for item in value)
    if not isinstance(value, dict):
        return value
    kind, content = value["type"], value["value"]
    if kind == "generator":
        return torch.Generator().set_state(content)
    if kind == "dtype":
        return {"float32": torch.float32, "float64": torch.float64}[content]
    items = {key: decode_option(item, classes) for key, item in content.items()}
    return items if kind == "dict" else classes[kind](**items)

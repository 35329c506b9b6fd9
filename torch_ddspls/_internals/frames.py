"""Reading the call stack: where a warning should point, and arguments that no hook receives."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import FrameType
from typing import Any

import torch

from .lookup import lookup

_LIBRARIES = (f"{Path(__file__).parents[1]}{os.sep}", f"{Path(torch.__file__).parent}{os.sep}")


def _stack(consequence: str) -> Iterator[FrameType]:
    """The frames from the caller of the function that iterates over this, outwards."""
    get_frame = lookup("sys._getframe", consequence)
    frame = get_frame and get_frame(2)
    while frame is not None:
        yield frame
        frame = frame.f_back


def user_stacklevel() -> int:
    """The `stacklevel` at which the caller's warning points outside this package and torch."""
    level = 1
    for frame in _stack("warnings do not point at your code"):
        if not frame.f_code.co_filename.startswith(_LIBRARIES):
            break
        level += 1
    return level


def torch_callers(consequence: str) -> Iterator[tuple[str, Mapping[str, Any]]]:
    """The name and local variables of each function of torch on the stack, innermost first."""
    for frame in _stack(consequence):
        if frame.f_globals.get("__name__", "").startswith("torch."):
            yield frame.f_code.co_name, frame.f_locals

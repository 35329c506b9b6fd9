"""What only the call stack tells."""

import sys
from collections.abc import Iterator, Mapping
from types import FrameType
from typing import Any


def torch_callers() -> Iterator[Mapping[str, Any]]:
    """The variables of torch's functions that are calling us, for what they pass to no hook."""
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        if frame.f_globals.get("__name__", "").startswith("torch."):
            yield frame.f_locals
        frame = frame.f_back

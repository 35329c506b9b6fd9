"""Tensors as host values, and those as JSON and as text that lines up."""

import math
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor


def host(values: Any) -> NDArray[Any]:
    """A tensor of any device or precision, or anything array-like, as a NumPy array."""
    if not isinstance(values, Tensor):
        return np.asarray(values)
    values = values.detach().cpu()
    is_half = values.is_floating_point() and values.element_size() < 4
    return np.asarray((values.float() if is_half else values).numpy())


def jsonable(value: Any) -> Any:
    """Nested plain values for strict JSON: NaN and infinity become None."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, Tensor | np.ndarray | np.generic):
        array = host(value)
        is_clean = array.dtype.kind in "biuU" or (
            array.dtype.kind == "f" and np.isfinite(array).all()
        )
        return array.tolist() if is_clean else jsonable(array.tolist())
    if value is None or isinstance(value, int | str):
        return value
    if isinstance(value, Mapping):
        return {str(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [jsonable(item) for item in value]
    return str(value)


def width(text: str) -> int:
    """The terminal cells that text takes: two for a wide character, none for an accent."""
    return sum(
        1 + (unicodedata.east_asian_width(character) in "WF")
        for character in text
        if unicodedata.category(character) not in ("Mn", "Me", "Cf")
    )


def one_line(text: object, limit: int | None = None) -> str:
    """Text with control characters spelled out, and its middle cut to fit `limit` cells."""
    line = "".join(
        repr(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cs", "Zl", "Zp") else c
        for c in str(text)
    )
    if limit is None or width(line) <= limit:
        return line
    head, tail = line[: limit // 2], line[-((limit - 1) // 2) :]  # names often differ at the end
    while width(head + tail) >= limit:
        head, tail = (head[:-1], tail) if len(head) > len(tail) else (head, tail[1:])
    return f"{head}…{tail}"


def counted(count: int, noun: str) -> str:
    """A count and its noun: "1 row", "2,000 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"

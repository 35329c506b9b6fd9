"""What warnings call rows and columns, also where a model sees only a part or a copy of a table."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

from torch import Tensor

from .._inputs.arrays import Data, column_names
from .._inputs.containers import row_index

_LISTED = 3
_ORIGIN: ContextVar[dict[str, Any]] = ContextVar("origin")


@contextmanager
def _with_origin(**facts: Any) -> Iterator[None]:
    token = _ORIGIN.set(_ORIGIN.get({}) | facts)
    try:
        yield
    finally:
        _ORIGIN.reset(token)


def numbered_as(positions: Any) -> AbstractContextManager[None]:
    """Within the block, row i of a model's data is row `positions[i]` of the user's."""
    return _with_origin(positions=positions)


def labelled_as(X: Data, Y: Data = None) -> AbstractContextManager[None]:
    """Within the block, arrays have the row labels and column names of these tables."""
    return _with_origin(index=row_index(X), X=column_names(X), Y=column_names(Y))


def name_row(row: int, index: Any) -> str:
    """A row's number in the user's data, and its label in a pandas `index` if that differs."""
    origin = _ORIGIN.get({})
    number = int(origin["positions"][row]) if "positions" in origin else row
    index = origin.get("index") if index is None else index
    label = str(number if index is None else index[row])
    return f"row {number}" + f" ({label!r})" * (label != str(number))


def name_column(column: int, names: Sequence[str] | None, block: str = "X") -> str:
    """A column's number in the `block`, "X" or "Y", and its name if it has one."""
    names = names or _ORIGIN.get({}).get(block)
    return f"column {column}" + (f" ({names[column]!r})" if names else "")


def first_few(items: Sequence[Any] | Tensor, describe: Callable[[Any], str]) -> str:
    """The first items as `describe` words them, and the number of the others."""
    rest = f"; and {len(items) - _LISTED:,} more" * (len(items) > _LISTED)
    return "; ".join(map(describe, items[:_LISTED])) + rest

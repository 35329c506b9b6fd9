"""Rows are paired by position. These warnings say where their labels suggest a mistake."""

import re
import sys
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .._runtime.errors import warn
from .arrays import Data, listing
from .containers import column_labels, is_counter, row_index

#: What pandas, polars, Arrow, NumPy and R call an index that became a column.
_INDEX_NAME = re.compile(r"|Unnamed[:_ ]+0(\.\d+)?|__index_level_\d+__|level_\d+|index|row_nr")
_COUNTER_WORD = re.compile(
    r"(?<![a-z])(unnamed|index|idx|id|row(s|id|num|names?)?|no|nr|number|obs|sample|counter)"
    r"(?![a-z])|(?-i:[a-z]I[Dd])$|^(x|v1|f0|_c0|\.\.\.1)$",
    re.IGNORECASE,
)
ALIGN_HINT = (
    "To align frames by their labels: X = {key: frame.reindex(Y.index) for key, frame in "
    "X.items()}, or the same with any other index. A sample that a frame lacks becomes a missing "
    'block, which the "missing" option can fill.'
)
_FEWEST = 5  # rows, below which a measurement often looks like a counter


def _comparable(index: Any) -> Any:
    """pandas can neither hash nor look up every mix of objects, so those become text."""
    return index.map(str) if index.dtype == object and index.inferred_type != "string" else index


def _alike(first: Any, second: Any) -> tuple[Any, Any]:
    """Two indexes whose labels can be compared: if one is text, both are."""
    first, second = _comparable(first), _comparable(second)
    if (first.inferred_type == "string") != (second.inferred_type == "string"):
        return first.map(str), second.map(str)
    return first, second


def _is_reordered(first: Any, second: Any) -> bool:
    """Whether two indexes of one length share their labels, but not the order of those."""
    if first.equals(second):
        return False
    first, second = _alike(first, second)
    shared = first[first.isin(second)], second[second.isin(first)]
    # A counter from reset_index shares some numbers with any index, by chance.
    is_reset = any(hasattr(index, "step") and index[0] == 0 for index in (first, second))
    enough = min(map(len, shared)) >= (len(first) if is_reset else len(first) / 2)
    return enough and len(shared[0]) == len(shared[1]) and not shared[0].equals(shared[1])


def _warn_of_order(name: str, other: str, detail: str = "") -> None:
    warn(
        f"The index of {name} has the labels of {other} in another order{detail}. Rows are paired "
        f"by position, not by label: reorder {name} with .loc, or pass an array if they are right."
    )


def check_row_order(**given: Data) -> None:
    """Warn of each argument whose index is that of the first labelled one, in another order."""
    first = None
    for name, data in given.items():
        if (index := row_index(data)) is None:
            continue
        if first is None:
            first = name, index
        elif len(index) == len(first[1]) and _is_reordered(first[1], index):
            pairs = enumerate(zip(index, first[1], strict=True))
            moved = (f": row {i} is {a!r}, not {b!r}" for i, (a, b) in pairs if str(a) != str(b))
            _warn_of_order(name, first[0], next(moved, ""))


def check_same_samples(blocks: Mapping[str, Data]) -> None:
    """Refuse equally long frames whose labels name different samples; then `check_row_order`."""
    frames = {name: data for name, data in blocks.items() if getattr(data, "ndim", 0) == 2}
    indexes = [(name, row_index(data)) for name, data in frames.items()]
    named = [(name, own) for name, own in indexes if own is not None and not is_counter(own)]
    for name, index in named[1:]:
        if index.equals(named[0][1]):
            continue
        first, own = _alike(named[0][1], index)
        sides = {named[0][0]: first[~first.isin(own)], name: own[~own.isin(first)]}
        if only := [f"only {k} has {listing(v.tolist())}" for k, v in sides.items() if len(v)]:
            raise ValueError(
                f"The blocks of X hold different samples: {', and '.join(only)}. {ALIGN_HINT} If "
                "the rows do belong together as they stand, give the frames the same index."
            )
    check_row_order(**frames)


def check_column_order(X: Data, name: str, data: Data) -> None:
    """`check_row_order` for a series or frame that has a row for each column of X."""
    if (
        (index := row_index(data)) is not None
        and (labels := column_labels(X))
        and len(index) == len(labels)
    ):
        columns = sys.modules["pandas"].Index(labels, tupleize_cols=False)
        if _is_reordered(columns, index):
            _warn_of_order(name, "the columns of X")


def order_digest(index: Any) -> list[int] | None:
    """Checksums of an index as a set and as a sequence, which a fit keeps in place of it."""
    if index is None:
        return None
    hashes = (
        sys.modules["pandas"].util.hash_pandas_object(_comparable(index), categorize=False).values
    )
    return [zlib.crc32(values.astype("<u8").tobytes()) for values in (hashes.sum(), hashes)]


def check_training_order(digest: Sequence[int] | None, name: str, data: Data) -> None:
    """`check_row_order` against the training rows, of which only the `order_digest` is left."""
    own = order_digest(row_index(data)) if digest else None
    if digest and own and own[0] == digest[0] and own[1] != digest[1]:
        _warn_of_order(name, "the training rows")


def check_counters(values: Tensor, block: str, names: Sequence[str] | None) -> None:
    """Warn of the columns of (n, columns) that only number the rows, by their name and values."""
    if not names or values.shape[1:] != (len(names),) or len(values) < _FEWEST:
        return
    head = values.detach()[:_FEWEST]
    whole_at_first = (head == head.round()).all(0).nonzero()[:, 0].tolist()
    suspects = [
        j
        for j in whole_at_first
        if _INDEX_NAME.fullmatch(names[j]) or _COUNTER_WORD.search(names[j])
    ]
    if not suspects:
        return
    ordered = values.detach()[:, suspects].cpu().sort(0).values
    steps, whole = ordered.diff(dim=0), (ordered == ordered.round()).all(0)
    # An index may have gaps from dropped rows, and repeats from joined files.
    is_index = torch.tensor([bool(_INDEX_NAME.fullmatch(names[j])) for j in suspects], device="cpu")
    counts = whole & ((steps == 1).all(0) | (is_index & ((steps > 0).sum(0) >= _FEWEST - 1)))
    if found := [names[j] for j, is_one in zip(suspects, counts.tolist(), strict=True) if is_one]:
        warn(
            f"{block} has a column that seems to number its rows: {listing(found)}. It is fitted "
            "as a variable, so the order of the rows can pass for a signal. Drop it, or read the "
            "file with index_col=0."
        )


def check_empty_rows(values: Tensor, block: str = "X", used: Tensor | None = None) -> None:
    """Warn of the rows of (..., p) that are nothing but NaN, among those that are `used`."""
    empty = values.isnan().all(-1).flatten()
    if rows := (empty if used is None else empty & used).nonzero()[:, 0].tolist():
        warn(
            f"{block} has no value at all in row{'s' * (len(rows) > 1)} {listing(rows)}. Such a "
            "row is filled with the means, so nothing about it is known or predicted. Drop it."
        )

"""The batches of a data loader, checked one at a time and optionally encoded."""

import sys
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sized
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import default_collate

from ..._runtime.encoder import Encoder
from ..._runtime.progress import Progress
from ..arrays import Data, column_names, frame_library, listing, select_columns, to_tensor
from ..blocks.joining import given_blocks
from ..blocks.layout import label
from ..checks import POOLING_HINT, check_rows
from ..containers import column_labels, count_rows, is_dict, library, unwrapped
from ..labels import IGNORE_LABEL, label_cells, label_list
from .parts import ROW_KEYS, mask_parameter, split_batch
from .sampling import array_lengths, check_order
from .tokens import are_tokens, counted_tokens, token_rows

_END = object()


@dataclass(frozen=True)
class Batch:
    """Rows of one batch. They may share memory that the loader or the encoder reuses."""

    features: Data  # (rows, p): a tensor, a frame with the first batch's columns, or a dict of such
    targets: Data  # (rows, ...): a tensor, a frame, a series, an array of text, or None
    extras: dict[str, Data]  # (rows, ...) each, under the same `ROW_KEYS` in every batch

    def __len__(self) -> int:
        return count_rows(self.features)

    def first(self, count: int) -> tuple[Data, Data]:
        """The features and the targets of the first rows."""
        X = self.features
        rows = {key: block[:count] for key, block in X.items()} if is_dict(X) else X[:count]
        return rows, self.targets[:count]


def _has_text(values: Data) -> bool:
    """Whether a list or an array holds text, perhaps after missing labels."""
    if isinstance(values, np.ndarray):
        if values.dtype.kind != "O":
            return values.dtype.kind in "UT"
        values = values.ravel().tolist()
    return isinstance(values, list | tuple) and any(isinstance(cell, str) for cell in values)


def _read_block(values: Data, block: str, by_column: bool) -> Data:
    """A frame as it is, text as an array, and numbers as a tensor."""
    kind = library(values := unwrapped(values))
    if kind == "pandas" and hasattr(values, "dtype") and not hasattr(values, "iloc"):
        values = sys.modules[kind].Series(values)  # an index or an array, which cannot be joined
    if kind == "records" or (frame_library(values) and hasattr(values, "to_numpy")):
        return values
    if kind == "pyarrow":
        if column_labels(values) is not None:
            return sys.modules[kind].table(values)
        values = np.asarray(values)
    first = values[0] if isinstance(values, list | tuple | np.ndarray) and len(values) else None
    if isinstance(first, str) or (block in ("Y", "groups") and _has_text(values)):
        return label_cells(values, block)  # `fit` decides whether a label may be missing
    if block in ("groups", "dates") and not isinstance(values, Tensor):
        return np.asarray(values)  # large integers and dates do not survive as floats
    tensor = to_tensor(values, block).detach()
    # torch's default collation gives lists transposed.
    return tensor.movedim(0, 1) if by_column and isinstance(first, Tensor) else tensor


def _read_features(
    data: Data, name: str, by_column: bool, seen: dict[str, tuple[Any, int]], index: int
) -> Data:
    """A table (rows, columns) with the names and the width that were first `seen` under `name`."""
    try:
        table = _read_block(data, name, by_column)
    except (TypeError, ValueError) as error:
        if hasattr(data, "shape") or library(data):
            raise
        problem = f"Batch {index} gives a {type(data).__name__} that is not a table: {error}"
        raise (TypeError if isinstance(error, TypeError) else ValueError)(
            problem + POOLING_HINT
        ) from None
    if name in seen and column_labels(table) is not None:
        table = select_columns(table, seen[name][0], name)
    shape = tuple(table.shape) + ((len(table.dtype),) if library(table) == "records" else ())
    if len(shape) != 2 or seen.setdefault(name, (column_names(table), shape[1]))[1] != shape[1]:
        raise ValueError(
            f"Batch {index} gives {'features' if name == 'X' else name} of shape {shape}; each "
            f"must be (rows, columns), with the same columns.{POOLING_HINT}"
        )
    return table


def _read_inputs(X: Data, by_column: bool, seen: dict[str, tuple[Any, int]], index: int) -> Data:
    """`_read_features` for one table, or for each block of a dict."""
    if seen and is_dict(X) == ("X" in seen):
        raise ValueError(f"Only one of batches 0 and {index} gives a dict of blocks.")
    if isinstance(X, tuple) and any(getattr(item, "ndim", 0) > 2 for item in X):
        raise ValueError(f"Batch {index} gives a tuple of tensors, not one table.{POOLING_HINT}")
    if not is_dict(X):
        return _read_features(X, "X", by_column, seen, index)
    blocks = given_blocks(X).items()
    return {key: _read_features(data, label(key), by_column, seen, index) for key, data in blocks}


def _check_lengths(X: Data, others: Mapping[str, Data], index: int) -> None:
    """Require equally many rows of all that a batch holds."""
    blocks = {label(key): data for key, data in X.items()} if is_dict(X) else {}
    expected = count_rows(X)
    for name, values in (blocks | dict(others)).items():
        if (rows := values.shape[0] if values.shape else 1) != expected:
            noun = "targets" if name == "Y" else f"entries of {name}"
            raise ValueError(f"Batch {index} has {expected} rows but {rows} {noun}.")


def _check_extras(
    extras: Collection[str], accepted: Collection[str], beside: Mapping[str, Any]
) -> None:
    usable = [key for key in ROW_KEYS if key in accepted]
    if foreign := [key for key in extras if key not in usable]:
        raise ValueError(
            f"The batches carry {listing(foreign)}, but this model takes only {listing(usable)}."
        )
    if twice := [key for key in extras if beside.get(key) is not None]:
        raise ValueError(f"{listing(twice)} is both in the batches and an argument. Drop one.")


def _tokens_as_rows(
    X: Data, others: Mapping[str, Data], inputs: Any, beside: Mapping[str, Any]
) -> tuple[Data, dict[str, Data]]:
    """The features, and all else that a batch holds, with a row for each token that counts."""
    if names := list(array_lengths(beside)):
        raise ValueError(
            f"The rows are tokens, so {' and '.join(names)} cannot be paired with them by "
            "position. Let each batch carry its weights and groups, for each sequence or token."
        )
    kept = counted_tokens(others["Y"], inputs)
    rows = {name: token_rows(data, kept, name) for name, data in {"X": X, **others}.items()}
    return rows.pop("X"), rows


def _length(loader: object) -> int | None:
    try:
        return len(loader) if isinstance(loader, Sized) else None
    except TypeError:  # a DataLoader over an iterable data set
        return None


def read_batches(
    loader: Iterable[Any],
    encoder: Callable[[Any], Tensor] | None = None,
    progress: bool | None = None,
    *,
    accepted: Collection[str] = ROW_KEYS,
    beside: Mapping[str, Any] | None = None,
    may_be_empty: bool = False,
    needs_target: bool = True,
    groups_tokens: bool = True,
) -> Iterator[Batch]:
    """One pass over a loader. Only shapes are checked.

    No mode of torch or of the encoder stays changed while the caller has a batch.

    Args:
        accepted: The extras that batches may carry.
        beside: By name, the caller's arguments that may refer to rows by position.
        groups_tokens: Where tokens are rows and have no groups, their sequences are the groups.
    """
    check_order(loader, beside or {})
    encode = None if encoder is None else Encoder(encoder)
    keywords, mask_name = None if encode is None else encode.keywords, None
    by_column = getattr(loader, "collate_fn", None) is default_collate
    columns: dict[str, list[str] | None] = {}
    seen: dict[str, tuple[Any, int]] = {}
    batches, had_tokens, n_sequences, n_rows = iter(loader), False, 0, 0
    with Progress(progress, "Reading batches", _length(loader), "batch") as bar:
        for index in count():
            with torch.no_grad():
                if (batch := next(batches, _END)) is _END:
                    break
                if index == 0:  # all batches are read as the first is
                    mask_name = mask_parameter(batch, keywords, needs_target)
                inputs, target, extras = split_batch(
                    batch, index, keywords, mask_name, needs_target
                )
                extras = {key: value for key, value in extras.items() if value is not None}
                _check_extras(extras, accepted, beside or {})
                X = inputs if encode is None else encode(inputs)
            given = {"Y": target, **extras} if needs_target or target is not None else extras
            blocks = {name: _read_block(data, name, by_column) for name, data in given.items()}
            columns = columns or {name: column_names(data) for name, data in blocks.items()}
            if differing := sorted(set(blocks) ^ set(columns)):
                raise ValueError(f"Only one of batches 0 and {index} has {listing(differing)}.")
            for name, data in blocks.items():
                if index and column_labels(data) is not None:
                    blocks[name] = select_columns(data, columns[name], name)
            has_tokens = are_tokens(X, blocks.get("Y"))
            if has_tokens:
                start, n_sequences = n_sequences, n_sequences + len(blocks["Y"])
                if groups_tokens:
                    blocks.setdefault("groups", torch.arange(start, n_sequences, device="cpu"))
                X, blocks = _tokens_as_rows(X, blocks, inputs, beside or {})
            X = _read_inputs(X, by_column, seen, index)
            if index and has_tokens != had_tokens:
                raise ValueError(f"Only one of batches 0 and {index} has a target for each token.")
            _check_lengths(X, blocks, index)
            had_tokens, n_rows = has_tokens, n_rows + count_rows(X)
            yield Batch(X, blocks.pop("Y", None), blocks)
            bar.advance()
    if not seen and not may_be_empty:
        raise ValueError("The loader gave no batches.")
    if had_tokens and not n_rows and not may_be_empty:
        raise ValueError(f"No token has a target: each is padding, or labelled {IGNORE_LABEL}.")


def with_entries(batches: Iterable[Batch], sample_weight: Data, groups: Data) -> Iterator[Batch]:
    """The batches, each with its own share of the weights and groups that are given for all."""
    given: dict[str, Data] = {}
    if sample_weight is not None:
        given["sample_weight"] = torch.atleast_1d(to_tensor(sample_weight, "sample_weight"))
    if groups is not None:
        given["groups"] = label_list(groups, "groups")
    stop = 0
    for batch in batches:
        start, stop = stop, stop + len(batch)
        if short := [name for name, values in given.items() if len(values) < stop]:
            raise ValueError(
                f"The loader has more rows than the {len(given[short[0]])} of {short[0]}."
            )
        own = {name: values[start:stop] for name, values in given.items()}
        yield Batch(batch.features, batch.targets, batch.extras | own)
    for name, values in given.items():
        check_rows(name, len(values), stop)

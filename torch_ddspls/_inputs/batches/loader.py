"""The batches of a data loader, checked one at a time and optionally encoded."""

import copy
import sys
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sized
from dataclasses import dataclass
from itertools import chain, count
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import default_collate

from ..._runtime.encoder import Encoder
from ..._runtime.progress import Progress
from ..arrays import Data, column_names, frame_library, listing, select_columns, to_tensor
from ..checks import check_rows
from ..containers import column_labels, library, unwrapped
from ..labels import label_list
from .sampling import check_order

#: The arguments of a `fit` that have an entry for each row, which a batch may carry.
ROW_KEYS = ("sample_weight", "groups", "covariates", "dates", "exposure", "trials", "validation")
_INPUT_KEYS = ("X", "x", "input", "inputs", "features")
_TARGET_KEYS = ("Y", "y", "target", "targets", "label", "labels")
_END = object()


@dataclass(frozen=True)
class Batch:
    """Rows of one batch. They may share memory that the loader or the encoder reuses."""

    features: Data  # (rows, p): a tensor, or a frame with the first batch's order of columns
    targets: Data  # (rows, ...): a tensor, a frame, a series or an array of text
    extras: dict[str, Data]  # (rows, ...) each, under the same `ROW_KEYS` in every batch


def _split_dict(batch: Mapping[str, Any], index: int, encoded: bool) -> tuple[Any, Any, Any]:
    targets = [key for key in batch if key in _TARGET_KEYS]
    rest = {key: batch[key] for key in batch if key not in (*_TARGET_KEYS, *ROW_KEYS)}
    is_nested = len(rest) > 1 and encoded and not set(rest) & set(_INPUT_KEYS)
    if len(targets) != 1 or not (len(rest) == 1 or is_nested):
        raise ValueError(
            f"Batch {index} has the keys {listing(list(batch))}. It needs one input, such as 'X', "
            f"and one target, under one of {listing(_TARGET_KEYS)}. The only other keys are "
            f"{listing(ROW_KEYS)}."
        )
    extras = {key: batch[key] for key in ROW_KEYS if key in batch}
    return rest if is_nested else next(iter(rest.values())), batch[targets[0]], extras


def _split(batch: Any, index: int, encoded: bool) -> tuple[Any, Any, Mapping[str, Any]]:
    """The input, the target and the extras of a batch."""
    if hasattr(batch, "_asdict") and len(batch) > 2:
        batch = batch._asdict()
    if isinstance(batch, Mapping):
        return _split_dict(batch, index, encoded)
    if isinstance(batch, list | tuple) and len(batch) in (2, 3):
        inputs, target, extras = batch[0], batch[1], batch[2] if len(batch) == 3 else {}
        if isinstance(extras, Mapping):
            return inputs, target, extras
        # Integers could as well be groups or row numbers.
        if getattr(extras, "ndim", 0) == 1 and "float" in str(batch[2].dtype).lower():
            return inputs, target, {"sample_weight": extras}
    raise TypeError(
        f"Batch {index} of the loader is not an (input, target) pair or a dict. A third item must "
        'be floating-point weights (rows,), or a dict such as {"groups": ...}.'
    )


def _read_block(values: Data, block: str, by_column: bool) -> Data:
    """A frame as it is, text as an array, and numbers as a tensor."""
    kind = library(values := unwrapped(values))
    if kind == "records" or (frame_library(values) and hasattr(values, "to_numpy")):
        return values
    if kind == "pyarrow":
        if column_labels(values) is not None:
            return sys.modules[kind].table(values)
        values = np.asarray(values)
    first = values[0] if isinstance(values, list | tuple | np.ndarray) and len(values) else None
    if isinstance(first, str):
        return np.array(label_list(values, block), dtype=object)
    if block in ("groups", "dates") and not isinstance(values, Tensor):
        return np.asarray(values)  # large integers and dates do not survive as floats
    tensor = to_tensor(values, block).detach()
    # torch's default collation gives lists transposed.
    return tensor.movedim(0, 1) if by_column and isinstance(first, Tensor) else tensor


def _check_shapes(blocks: Mapping[str, Data], width: int | None, index: int) -> int:
    """Require equally many rows in all blocks, and `width` features. Returns that width."""
    shape = tuple(blocks["X"].shape)
    if library(blocks["X"]) == "records":
        shape += (len(blocks["X"].dtype),)
    if len(shape) != 2 or width not in (None, shape[1]):
        raise ValueError(
            f"Batch {index} gives features of shape {shape}; each must be (rows, columns), "
            "with the same columns. End the encoder with nn.Flatten()."
        )
    for name, values in blocks.items():
        if (rows := values.shape[0] if values.shape else 1) != shape[0]:
            noun = "targets" if name == "Y" else f"entries of {name}"
            raise ValueError(f"Batch {index} has {shape[0]} rows but {rows} {noun}.")
    return int(shape[1])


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
) -> Iterator[Batch]:
    """One pass over a loader. Only shapes are checked.

    No mode of torch or of the encoder stays changed while the caller has a batch.

    Args:
        accepted: The extras that batches may carry.
        beside: By name, the caller's arguments that may refer to rows by position.
    """
    check_order(loader, beside or {})
    encode = None if encoder is None else Encoder(encoder)
    by_column = getattr(loader, "collate_fn", None) is default_collate
    columns: dict[str, list[str] | None] = {}
    batches, width = iter(loader), None
    with Progress(progress, "Reading batches", _length(loader), "batch") as bar:
        for index in count():
            with torch.no_grad():
                if (batch := next(batches, _END)) is _END:
                    break
                inputs, target, extras = _split(batch, index, encode is not None)
                extras = {key: value for key, value in extras.items() if value is not None}
                _check_extras(extras, accepted, beside or {})
                given = {"X": inputs if encode is None else encode(inputs), "Y": target, **extras}
            blocks = {name: _read_block(data, name, by_column) for name, data in given.items()}
            columns = columns or {name: column_names(data) for name, data in blocks.items()}
            if differing := sorted(set(blocks) ^ set(columns)):
                raise ValueError(f"Only one of batches 0 and {index} has {listing(differing)}.")
            for name, data in blocks.items():
                if index and column_labels(data) is not None:
                    blocks[name] = select_columns(data, columns[name], name)
            width = _check_shapes(blocks, width, index)
            yield Batch(blocks.pop("X"), blocks.pop("Y"), blocks)
            bar.advance()
    if width is None and not may_be_empty:
        raise ValueError("The loader gave no batches.")


def join_rows(parts: list[Data]) -> Data:
    """One block of several batches, end to end."""
    if kind := frame_library(parts[0]):
        return sys.modules[kind].concat(parts)
    if library(parts[0]) == "pyarrow":
        alike = [part.rename_columns(parts[0].column_names) for part in parts]
        return sys.modules["pyarrow"].concat_tables(alike, promote_options="permissive")
    if library(parts[0]) == "records":
        return np.ma.concatenate(parts)  # type: ignore[no-untyped-call]
    if isinstance(parts[0], Tensor):
        return torch.cat([torch.atleast_1d(part) for part in parts])
    return np.concatenate([np.atleast_1d(part) for part in parts])


def gather_batches(batches: Iterable[Batch]) -> Batch:
    """All rows of `read_batches`, in memory of their own."""
    kept: dict[str, list[Data]] = {}
    for batch in batches:
        for name, data in chain(
            [("X", batch.features), ("Y", batch.targets)], batch.extras.items()
        ):
            own = data.clone() if isinstance(data, Tensor) else copy.deepcopy(data)
            kept.setdefault(name, []).append(own)
    blocks = {name: join_rows(parts) for name, parts in kept.items()}
    return Batch(blocks.pop("X"), blocks.pop("Y"), blocks)


def first_rows(batches: Iterator[Batch], count: int) -> Iterator[Batch]:
    """The batches up to the one that reaches `count` rows. The others stay in the iterator."""
    while count > 0 and (batch := next(batches, None)) is not None:
        count -= len(batch.features)
        yield batch


def with_entries(batches: Iterable[Batch], sample_weight: Data, groups: Data) -> Iterator[Batch]:
    """The batches, each with its own share of the weights and groups that are given for all."""
    given: dict[str, Data] = {}
    if sample_weight is not None:
        given["sample_weight"] = torch.atleast_1d(to_tensor(sample_weight, "sample_weight"))
    if groups is not None:
        given["groups"] = label_list(groups, "groups")
    stop = 0
    for batch in batches:
        start, stop = stop, stop + len(batch.features)
        if short := [name for name, values in given.items() if len(values) < stop]:
            raise ValueError(
                f"The loader has more rows than the {len(given[short[0]])} of {short[0]}."
            )
        own = {name: values[start:stop] for name, values in given.items()}
        yield Batch(batch.features, batch.targets, batch.extras | own)
    for name, values in given.items():
        check_rows(name, len(values), stop)

"""The batches of a loader, end to end."""

import copy
import sys
from collections.abc import Iterable, Iterator

import numpy as np
import torch
from torch import Tensor

from ..arrays import Data, frame_library
from ..containers import count_rows, is_dict, library, row_index
from .loader import Batch


def _blank(like: Data, batch: dict[str, Data]) -> Data:
    """NaN in the container and the columns of `like`, for the rows of a batch that lacks it."""
    rows, kind = count_rows(batch), library(like)
    if kind == "pandas":
        index = row_index(batch)
        return like.iloc[:0].reindex(range(rows) if index is None else index)
    if kind == "polars":
        return like.clear(rows)
    if kind == "pyarrow":
        return like.take(sys.modules[kind].nulls(rows, "int64"))
    if kind == "records":
        return np.ma.masked_all(rows, like.dtype)  # type: ignore[no-untyped-call]
    dtype = like.dtype if like.is_floating_point() else torch.float32
    return like.new_full((rows, like.shape[1]), torch.nan, dtype=dtype)


def _copy(data: Data) -> Data:
    if is_dict(data):
        return {key: _copy(block) for key, block in data.items()}
    return data.clone() if isinstance(data, Tensor) else copy.deepcopy(data)


def join_rows(parts: list[Data]) -> Data:
    """One table, or one dict of them, from its part in each batch."""
    if is_dict(parts[0]):
        likes = {key: block for part in parts for key, block in part.items()}
        return {
            key: join_rows([part[key] if key in part else _blank(like, part) for part in parts])
            for key, like in likes.items()
        }
    if kind := frame_library(parts[0]):
        return sys.modules[kind].concat(parts)
    if library(parts[0]) == "pyarrow":
        alike = [part.rename_columns(parts[0].column_names) for part in parts]
        return sys.modules["pyarrow"].concat_tables(alike, promote_options="permissive")
    if library(parts[0]) == "records":
        return np.ma.concatenate(parts)  # type: ignore[no-untyped-call]
    if all(isinstance(part, Tensor) for part in parts):
        return torch.cat([torch.atleast_1d(part) for part in parts])
    return np.concatenate([np.atleast_1d(part) for part in parts])


def gather_batches(batches: Iterable[Batch]) -> Batch:
    """All rows of `read_batches`, in memory of their own."""
    kept: dict[str, list[Data]] = {}
    for batch in batches:
        for name, data in {"X": batch.features, "Y": batch.targets, **batch.extras}.items():
            if data is not None:
                kept.setdefault(name, []).append(_copy(data))
    blocks = {name: join_rows(parts) for name, parts in kept.items()}
    return Batch(blocks.pop("X"), blocks.pop("Y", None), blocks)


def first_rows(batches: Iterator[Batch], count: int) -> Iterator[Batch]:
    """The batches up to the one that reaches `count` rows. The others stay in the iterator."""
    while count > 0 and (batch := next(batches, None)) is not None:
        count -= len(batch)
        yield batch

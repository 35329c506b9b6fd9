"""Whether a loader gives the rows of its data set in order, as arrays beside it need."""

import gc
from collections.abc import Iterator, Mapping, Sequence, Sized
from typing import Any

from torch.utils.data import BatchSampler, DataLoader, IterableDataset, SequentialSampler
from torch.utils.data.dataloader import _BaseDataLoaderIter

_LOADERS = (DataLoader, _BaseDataLoaderIter)


def _unwrap(loader: object, depth: int = 3) -> Any:
    """The `DataLoader`, or its iterator, inside a progress bar, a generator or a `map`."""
    if isinstance(loader, _LOADERS):
        return loader
    if depth == 0 or (isinstance(loader, list | tuple) and len(loader) != 1):
        return None
    if frame := getattr(loader, "gi_frame", None):
        held = list(frame.f_locals.values())
    elif isinstance(loader, list | tuple | Iterator):
        held = [*gc.get_referents(loader), *getattr(loader, "__dict__", {}).values()]
    else:
        held = list(getattr(loader, "__dict__", {}).values())
    wrapped = [v for v in held if hasattr(type(v), "__iter__") and not isinstance(v, str | dict)]
    found = [inner for value in wrapped if (inner := _unwrap(value, depth - 1)) is not None]
    return found[0] if len({id(_setting(inner, "dataset")) for inner in found}) == 1 else None


def _setting(loader: Any, name: str, default: Any = None) -> Any:
    """An argument of a `DataLoader`. Its iterator keeps them under private names."""
    return getattr(loader, name, getattr(loader, f"_{name}", default))


def _disorder(loader: Any, lengths: set[int]) -> str | None:
    """What keeps the rows of a `DataLoader` from pairing with arrays of these `lengths`."""
    workers, dataset = _setting(loader, "num_workers", 0), _setting(loader, "dataset")
    if workers > 1 and not _setting(loader, "in_order", True):
        return "has in_order=False"
    if isinstance(dataset, IterableDataset):
        return "interleaves the rows of its workers" if workers > 1 else None
    sampler, size = loader._index_sampler, 1
    if isinstance(sampler, BatchSampler) and type(sampler).__iter__ is BatchSampler.__iter__:
        size = sampler.batch_size if sampler.drop_last else 1
        sampler = sampler.sampler
    if isinstance(sampler, Sequence):  # of rows, or of batches of rows
        rows = [row for item in sampler for row in (item if isinstance(item, Sized) else [item])]  # type: ignore[attr-defined]
        in_order = rows == list(range(len(dataset)))
    else:
        in_order = type(sampler).__iter__ is SequentialSampler.__iter__
    if not in_order:
        return f"shuffles or selects rows (its sampler is a {type(sampler).__name__})"
    dropped = len(sampler) % size
    return "has drop_last=True" if dropped and lengths != {len(sampler) - dropped} else None


def check_order(loader: object, beside: Mapping[str, Any]) -> None:
    """Refuse arrays that refer to rows by position, `beside` a loader known to reorder them.

    Numbers, text and None among them are ignored.
    """
    lengths = {
        name: len(value)
        for name, value in beside.items()
        if isinstance(value, Sized) and not isinstance(value, str) and getattr(value, "ndim", 1) > 0
    }
    inner = _unwrap(loader) if lengths else None
    if inner is not None and (reason := _disorder(inner, set(lengths.values()))):
        raise ValueError(
            f"The loader {reason}, so {' and '.join(lengths)} would be paired with the wrong "
            "rows. Use a loader that gives all rows in order, or let each batch carry its own "
            'values, as in {"X": ..., "Y": ..., "sample_weight": ...}.'
        )

"""Whether a loader gives the rows of its data set in order, as arrays beside it need."""

from collections.abc import Mapping, Sequence, Sized
from typing import Any

from torch.utils.data import BatchSampler, IterableDataset, SequentialSampler

from ..._internals.loaders import LoaderSettings, loader_settings


def _disorder(loader: LoaderSettings, lengths: set[int]) -> str | None:
    """What keeps the rows of a `DataLoader` from pairing with arrays of these `lengths`."""
    workers, dataset = loader.num_workers, loader.dataset
    if workers > 1 and not loader.in_order:
        return "has in_order=False"
    if isinstance(dataset, IterableDataset):
        return "interleaves the rows of its workers" if workers > 1 else None
    sampler, size = loader.sampler, 1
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


def array_lengths(beside: Mapping[str, Any]) -> dict[str, int]:
    """The lengths of the arguments that are arrays, and not numbers, text or None."""
    return {
        name: len(value)
        for name, value in beside.items()
        if isinstance(value, Sized) and not isinstance(value, str) and getattr(value, "ndim", 1) > 0
    }


def check_order(loader: object, beside: Mapping[str, Any]) -> None:
    """Refuse arrays that refer to rows by position, `beside` a loader known to reorder them."""
    lengths = array_lengths(beside)
    inner = loader_settings(loader) if lengths else None
    if inner is not None and (reason := _disorder(inner, set(lengths.values()))):
        raise ValueError(
            f"The loader {reason}, so {' and '.join(lengths)} would be paired with the wrong "
            "rows. Use a loader that gives all rows in order, or let each batch carry its own "
            'values, as in {"X": ..., "Y": ..., "sample_weight": ...}.'
        )

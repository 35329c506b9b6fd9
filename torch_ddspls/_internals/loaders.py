"""Finding the `DataLoader` behind an iterable, and the settings that decide the order of rows."""

import inspect
from collections.abc import Iterator
from typing import Any, NamedTuple

from torch.utils.data import DataLoader

from .lookup import lookup, warn_missing

_LOST = "arrays passed beside an iterator are not checked against the order of its DataLoader"


class LoaderSettings(NamedTuple):
    """The arguments of a `DataLoader`. `sampler` is its batch sampler, if it has one."""

    dataset: Any
    sampler: Any
    num_workers: int
    in_order: bool


def _iterator_settings(iterator: Any) -> LoaderSettings | None:
    """The settings that the iterator of a `DataLoader` has copied from it."""
    try:
        workers = iterator._num_workers
        has_option = workers > 1 and "in_order" in inspect.signature(DataLoader).parameters
        in_order = iterator._in_order if has_option else True
        return LoaderSettings(iterator._dataset, iterator._index_sampler, workers, in_order)
    except AttributeError as error:
        warn_missing(f"{error.name} in the iterator of a DataLoader", _LOST)
        return None


def loader_settings(loader: object, depth: int = 3) -> LoaderSettings | None:
    """The settings of a `DataLoader`, also inside a progress bar, a generator or a `map`."""
    if isinstance(loader, DataLoader):
        sampler = loader.sampler if loader.batch_sampler is None else loader.batch_sampler
        in_order = getattr(loader, "in_order", True)
        return LoaderSettings(loader.dataset, sampler, loader.num_workers, in_order)
    if isinstance(loader, Iterator):
        kind = lookup("torch.utils.data.dataloader._BaseDataLoaderIter", _LOST)
        if kind and isinstance(loader, kind):
            return _iterator_settings(loader)
    if depth == 0 or (isinstance(loader, list | tuple) and len(loader) != 1):
        return None
    held = list(getattr(loader, "__dict__", {}).values())
    if inspect.isgenerator(loader):
        held += inspect.getgeneratorlocals(loader).values()
    elif isinstance(loader, list | tuple | Iterator):
        get_referents = lookup("gc.get_referents", _LOST)
        held += get_referents(loader) if get_referents else []
    wrapped = [v for v in held if hasattr(type(v), "__iter__") and not isinstance(v, str | dict)]
    found = [inner for value in wrapped if (inner := loader_settings(value, depth - 1))]
    return found[0] if len({id(inner.dataset) for inner in found}) == 1 else None

"""Gathering the batches of a data loader, optionally through an encoder."""

import copy
import sys
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import default_collate

from .._runtime.progress import Progress
from .arrays import Data, column_names, frame_library, select_columns, to_tensor
from .labels import label_list


@contextmanager
def _evaluating(encoder: object) -> Iterator[None]:
    """Eval mode without gradients. Each submodule then gets back its own mode."""
    modules = list(encoder.modules()) if isinstance(encoder, nn.Module) else []
    modes = [module.training for module in modules]
    try:
        if modules:
            modules[0].eval()
        with torch.no_grad():
            yield
    finally:
        for module, mode in zip(modules, modes, strict=True):
            module.training = mode


class _Gatherer:
    """Collects the batches of one block: numbers, text labels, or frames with their names."""

    def __init__(self, block: str, loader: object) -> None:
        self._block = block
        self._by_column = getattr(loader, "collate_fn", None) is default_collate
        self._parts: list[Any] = []

    def add(self, values: Data) -> tuple[int, ...]:
        """Keep a copy, since a loader or an encoder may reuse its memory. Returns its shape."""
        first = values[0] if isinstance(values, list | tuple | np.ndarray) and len(values) else None
        if frame_library(values) and hasattr(values, "to_numpy"):
            if self._parts and hasattr(values, "columns"):
                values = select_columns(values, column_names(self._parts[0]), self._block)
            part = copy.deepcopy(values)
        elif isinstance(first, str):
            part = np.array(label_list(values, self._block), dtype=object)
        else:
            part = to_tensor(values, self._block).clone()
            if self._by_column and isinstance(first, Tensor):  # lists come transposed
                part = part.movedim(0, 1)
        self._parts.append(part)
        return tuple(part.shape)

    def join(self) -> Data:
        if not self._parts:
            raise ValueError("The loader gave no batches.")
        library = frame_library(self._parts[0])
        if library:
            return sys.modules[library].concat(self._parts)
        return (torch.cat if isinstance(self._parts[0], Tensor) else np.concatenate)(self._parts)


def gather_batches(
    loader: Iterable[Any], encoder: Callable[[Any], Tensor] | None, progress: bool | None
) -> tuple[Data, Data]:
    """All features (n, p) and all targets of a loader of (input, target) batches."""
    held = chain(encoder.parameters(), encoder.buffers()) if isinstance(encoder, nn.Module) else ()
    device = next((tensor.device for tensor in held), None)
    try:
        total = len(loader) if isinstance(loader, Sized) else None
    except TypeError:  # a DataLoader over an iterable data set
        total = None
    features, targets, width = _Gatherer("X", loader), _Gatherer("Y", loader), None
    with _evaluating(encoder), Progress(progress, "Reading batches", total, "batch") as bar:
        for index, batch in enumerate(loader):
            if not isinstance(batch, list | tuple) or len(batch) != 2:
                raise TypeError(f"Batch {index} of the loader is not an (input, target) pair.")
            inputs, target = batch
            if encoder is not None:
                inputs = encoder(inputs.to(device) if isinstance(inputs, Tensor) else inputs)
            shape = features.add(inputs)
            if len(shape) != 2 or width not in (None, shape[1]):
                raise ValueError(
                    f"Batch {index} gives features of shape {shape}; each must be (rows, columns), "
                    "with the same columns. End the encoder with nn.Flatten()."
                )
            rows, width = shape
            target_shape = targets.add(target)
            count = target_shape[0] if target_shape else 1
            if count != rows:
                raise ValueError(f"Batch {index} has {rows} rows but {count} targets.")
            bar.advance()
    return features.join(), targets.join()

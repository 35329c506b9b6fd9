"""Gathering the batches of a data loader, optionally through an encoder."""

from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from .arrays import to_tensor
from .labels import label_list
from .progress import Progress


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


def gather_batches(
    loader: Iterable[Any], encoder: Callable[[Any], Tensor] | None, progress: bool | None
) -> tuple[Tensor, Tensor | list[Any]]:
    """All features (n, p) and all targets of a loader of (input, target) batches."""
    held = chain(encoder.parameters(), encoder.buffers()) if isinstance(encoder, nn.Module) else ()
    device = next((tensor.device for tensor in held), None)
    try:
        total = len(loader) if isinstance(loader, Sized) else None
    except TypeError:  # a DataLoader over an iterable data set
        total = None
    features: list[Tensor] = []
    targets: list[Any] = []
    with _evaluating(encoder), Progress(progress, "Reading batches", total, "batch") as bar:
        for index, batch in enumerate(loader):
            if not isinstance(batch, list | tuple) or len(batch) != 2:
                raise TypeError(f"Batch {index} of the loader is not an (input, target) pair.")
            inputs, target = batch
            if encoder is not None:
                inputs = encoder(inputs.to(device) if isinstance(inputs, Tensor) else inputs)
            rows = to_tensor(inputs, "X")
            if rows.ndim != 2 or (features and rows.shape[1] != features[0].shape[1]):
                raise ValueError(
                    f"Batch {index} gives features of shape {tuple(rows.shape)}; each must be "
                    "(rows, columns), with the same columns. End the encoder with nn.Flatten()."
                )
            if len(target) != len(rows):
                raise ValueError(f"Batch {index} has {len(rows)} rows but {len(target)} targets.")
            features.append(rows.clone())  # a loader or an encoder may reuse its memory
            if len(target) and isinstance(target[0], str):
                targets.append(label_list(target, "The targets"))
            else:
                targets.append(to_tensor(target, "Y").clone())
            bar.advance()
    if not features:
        raise ValueError("The loader gave no batches.")
    is_text = isinstance(targets[0], list)
    return torch.cat(features), list(chain(*targets)) if is_text else torch.cat(targets)

"""One whole fit on all ranks of `DistributedDataParallel`.

DDP copies rank 0's buffers over the others' as one flat array, when it wraps a network and before
forward passes. Fits differ in shapes and in values that are no buffers, so that alone would mix
them or abort. Just before each copy, a rank whose fit differs in those takes all of rank 0's.
"""

import hashlib
from functools import cache
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from .._internals.ddp import may_be_joining, syncs_buffers_at_init
from .._runtime.collective import Collective
from .fitted import FittedModule
from .state import header_text

#: By model: the `_tensor_names`, which are a new object with each fit, and that fit's fingerprint.
_FINGERPRINTS: WeakKeyDictionary[FittedModule, tuple[object, int]] = WeakKeyDictionary()


def _fingerprint(model: FittedModule) -> int:
    """A hash of what copying buffers does not transfer: shapes, dtypes and non-tensor values."""
    names, fingerprint = _FINGERPRINTS.get(model, (None, 0))
    if names is not model._tensor_names:
        layout = header_text(model._saved_name, model._entries()) + repr(model._codes)
        fingerprint = int.from_bytes(hashlib.sha256(layout.encode()).digest()[:7], "big")
        _FINGERPRINTS[model] = model._tensor_names, fingerprint
    return fingerprint + (model._fitted and model.x_mean_.element_size())


def _synced_models(wrapper: Any, network: nn.Module) -> list[FittedModule]:
    """The models in `network` whose buffers the DDP `wrapper` has not been told to ignore."""
    exempt = {n.rpartition(".")[0] for n in wrapper.parameters_to_ignore if n.endswith("x_mean_")}
    modules = network.named_modules()
    return [m for name, m in modules if isinstance(m, FittedModule) and name not in exempt]


def _moved(entries: dict[str, Any], device: torch.device | str) -> dict[str, Any]:
    return {k: v.to(device) if isinstance(v, Tensor) else v for k, v in entries.items()}


def _sync_fits(models: list[FittedModule], group: Any, device: torch.device) -> None:
    """Broadcast rank 0's whole fit of each model whose fingerprint differs between ranks."""
    fingerprints = torch.tensor([_fingerprint(model) for model in models], device=device)
    bounds = torch.stack([fingerprints, -fingerprints])
    torch.distributed.all_reduce(bounds, torch.distributed.ReduceOp.MAX, group)
    collective = Collective(group)
    for model, spread in zip(models, bounds.sum(0).tolist(), strict=True):
        if not spread:
            continue
        entries = collective.broadcast(None if collective.rank else _moved(model._entries(), "cpu"))
        if not entries:
            raise ValueError(
                f"DistributedDataParallel copies the fit of rank 0, whose {type(model).__name__} "
                "is not fitted. Fit on rank 0, or on all ranks with process_group."
            )
        if collective.rank:
            model._assign(_moved(entries, model.x_mean_.device if model._fitted else device))


def _before_forward(wrapper: Any, _: object) -> None:  # pickles of a wrapper hold this name
    # Under `Join`, ranks that have run out of data would not take part.
    if wrapper.will_sync_module_buffers() and not may_be_joining(wrapper):
        _sync_fits(_synced_models(wrapper, wrapper.module), wrapper.process_group, wrapper.device)


def _on_module_registration(parent: nn.Module, name: str, child: nn.Module | None) -> None:
    if not isinstance(parent, DistributedDataParallel) or name != "module" or child is None:
        return
    if models := _synced_models(parent, child):
        if not hasattr(parent, "module") and syncs_buffers_at_init(parent):
            _sync_fits(models, parent.process_group, next(child.parameters()).device)
        parent.register_forward_pre_hook(_before_forward)


@cache
def watch_data_parallel() -> None:
    """Install, once, a global hook that sees each `DistributedDataParallel` take its network."""
    nn.modules.module.register_module_module_registration_hook(_on_module_registration)

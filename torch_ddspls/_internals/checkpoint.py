"""Entries of a `state_dict` that `torch.distributed.checkpoint` can load into any fit.

A checkpoint is read in place, into the tensors of the model that loads it, so their shapes must
be known before. A fit's are not. Entries therefore ask to be stored as objects, which replace the
old ones, and all are attached to the header too, since the model that loads may lack some.
"""

import sys
from collections.abc import Mapping
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from .frames import torch_callers
from .lookup import warn_missing


def _writes_safetensors() -> bool:
    """Whether the checkpoint that is being planned has a format without objects."""
    callers = torch_callers("a distributed checkpoint of a fit cannot be in safetensors")
    writers = (variables.get("storage_writer") for _, variables in callers)
    return any("SAFETENSORS" in str(getattr(w, "serialization_format", "")) for w in writers)


@cache
def _check_protocol() -> None:
    """Warn if torch's planner no longer calls the two methods by which a tensor saves itself."""
    from torch.distributed.checkpoint import default_planner, metadata

    probe, planner = torch.empty(0), default_planner.DefaultSavePlanner()
    vars(probe).update(__create_write_items__=lambda *_: [], __get_tensor_shard__=lambda _: None)
    planner.set_up_planner({"probe": probe}, is_coordinator=True)
    lost = "a distributed checkpoint resumes only into a fit of the same size"
    if planner.create_local_plan().items:
        warn_missing("torch's call of __create_write_items__", lost)
    if planner.lookup_object(metadata.MetadataIndex("probe")) is probe:
        warn_missing("torch's call of __get_tensor_shard__", lost)


class _StateTensor(Tensor):
    """A tensor that a distributed checkpoint stores as an object. Results and pickles are plain."""

    __torch_function__ = nn.Parameter.__torch_function__  # whose results are plain, too
    attached: Mapping[str, Tensor] | None = None

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.detach().__reduce_ex__(protocol)

    def __deepcopy__(self, memo: Any) -> Tensor:
        return _wrap(self.clone(), self.attached)

    def __repr__(self, *, tensor_contents: Any = None) -> str:  # type: ignore[override]
        return repr(self.detach())

    def new_empty(self, *size: Any, **options: Any) -> Tensor:  # how `async_save` begins its copy
        return _wrap(super().new_empty(*size, **options))

    def __create_write_items__(self, name: str, _: object) -> list[Any]:
        from torch.distributed.checkpoint import default_planner, metadata, planner

        if _writes_safetensors():
            return default_planner.create_default_local_save_plan({name: self.detach()}, True).items
        return [planner.WriteItem(metadata.MetadataIndex(name), planner.WriteItemType.BYTE_IO)]

    def __get_tensor_shard__(self, index: Any) -> Tensor:
        if index.offset is not None:  # this checkpoint has it as a tensor
            return self
        plain = self.detach().cpu()
        if self.attached is not None:  # "companions" is their name in saved checkpoints
            vars(plain)["companions"] = {k: v.detach().cpu() for k, v in self.attached.items()}
        return plain


def _wrap(tensor: Tensor, attached: Mapping[str, Tensor] | None = None) -> Tensor:
    entry = tensor.as_subclass(_StateTensor)
    entry.attached = attached
    return entry


def wrap_state(
    tensors: Mapping[str, Tensor], header: Tensor
) -> tuple[Mapping[str, Tensor], Tensor]:
    """A fit's tensors and header as `_StateTensor`s, if distributed checkpoints are imported."""
    is_imported = "torch.distributed.checkpoint" in sys.modules
    if not is_imported or any(type(t) is not Tensor for t in tensors.values()):
        return tensors, header
    _check_protocol()
    return {name: _wrap(tensor) for name, tensor in tensors.items()}, _wrap(header, tensors)


def attached_tensors(header: object) -> Mapping[str, Tensor]:
    """The tensors that are attached to a header which was read from a distributed checkpoint."""
    return {} if isinstance(header, _StateTensor) else getattr(header, "companions", None) or {}

"""The settings of a `DistributedDataParallel` that it has no public attribute for."""

from typing import Any

from .frames import torch_callers
from .lookup import warn_missing


def syncs_buffers_at_init(wrapper: object) -> bool:
    """Whether the running constructor of `wrapper` will copy rank 0's buffers to the others."""
    lost = "wrapping a network copies rank 0's fit even if told not to copy buffers"
    for function, arguments in torch_callers(lost):
        if function == "__init__" and arguments.get("self") is wrapper:
            overruled = arguments.get("forward_sync_buffers") is not None
            buffers = overruled or arguments.get("broadcast_buffers") in (None, True)
            return bool(buffers and arguments.get("init_sync", True))
    warn_missing("the constructor of DistributedDataParallel on the stack", lost)
    return True


def may_be_joining(wrapper: Any) -> bool:
    """Whether `wrapper` runs under `Join`, or that cannot be ruled out."""
    try:
        return bool(wrapper._join_config.enable)
    except AttributeError:
        lost = "a refit after wrapping is not copied to the other ranks: refit with process_group"
        warn_missing("DistributedDataParallel._join_config.enable", lost)
        return True

"""What `torch.func` and `torch.export` have no public interface for."""

from typing import Any

from .lookup import lookup


def inside_func_transform() -> bool:
    """Whether a transform of `torch.func`, such as `vmap` or `grad`, is running."""
    lost = "checks of values stay on inside torch.func, where vmap refuses them"
    are_active = lookup("torch._C._are_functorch_transforms_active", lost)
    return are_active is not None and are_active()


def pytree_registrar() -> Any:
    """torch's `register_pytree_node`, or None if it is missing."""
    lost = "a fit cannot pass into or out of torch.func and torch.export; its tensors can"
    return lookup("torch.utils._pytree.register_pytree_node", lost)

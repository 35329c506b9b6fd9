"""A second device, "mock", that computes on the CPU and is as strict as an accelerator.

Its tensors are plain `torch.Tensor`s on torch's PrivateUse1 backend, over host memory. So views,
autograd, `.numpy()` and the device checks of elementwise operators are torch's own. Importing this
file registers the backend for the whole process, so only the `check_*.py` files may.
"""

import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("mock")
DEVICE, _HOST = torch.device("mock", 0), torch.device("cpu")

_aten, _CPU = torch.ops.aten, torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
_at_address: Any = torch._C._construct_storage_from_data_pointer
_INDEXING = {"index", "_index_put_impl_"}  # which take indices from the host
_FILLS = {"fill_", "masked_fill_", "index_fill_", "_index_put_impl_"}  # and these a host scalar
_PRODUCTS = {"mm", "bmm", "addmm", "baddbmm", "addbmm", "addmv", "dot", "vdot"}
#: The host needs a value, the size of the result, or LAPACK's error code.
_WAITS = {
    *("_local_scalar_dense", "equal", "nonzero", "masked_select", "bincount", "repeat_interleave"),
    *("_unique2", "unique_dim", "unique_consecutive"),
    *("_linalg_eigh", "_linalg_svd", "cholesky_inverse"),
}


@dataclass
class Counts:
    """The switches, and the counts by (line of the library, operator)."""

    like_mps: bool = False  # refuse float64 and `eigh`, as Apple's MPS does
    other_answers: bool = False  # where torch promises no order or sign, differ from the CPU
    launches: Counter[tuple[str, str]] = field(default_factory=Counter)
    waits: Counter[tuple[str, str]] = field(default_factory=Counter)
    uploads: Counter[tuple[str, str]] = field(default_factory=Counter)


_counts = [Counts()]


@contextmanager
def counting(*, like_mps: bool = False, other_answers: bool = False) -> Iterator[Counts]:
    """Count the work of a block, under these switches."""
    _counts.append(Counts(like_mps, other_answers))
    try:
        yield _counts[-1]
    finally:
        _counts.pop()


def _line() -> str:
    frame: Any = sys._getframe()
    while frame and "/torch_ddspls/" not in frame.f_code.co_filename:
        frame = frame.f_back
    if frame is None:
        return "elsewhere"
    return f"{frame.f_code.co_filename.rpartition('/torch_ddspls/')[2]}:{frame.f_lineno}"


def _host(tensor: Tensor) -> Tensor:
    """The tensor as the CPU's kernels see it, with the same memory."""
    if tensor.is_cpu:
        return tensor
    own: Any = tensor.untyped_storage()
    if not hasattr(own, "host"):  # `pickle` looks at the memory through a storage of its own
        own.host = _at_address(own.data_ptr(), _HOST, own.nbytes())
    layout = own.host, tensor.storage_offset(), tensor.shape, tensor.stride()
    return torch.empty(0, dtype=tensor.dtype, device=_HOST).set_(*layout)


def _storage(memory: Any) -> Any:
    """The device's storage over the host's, which it keeps alive."""
    storage = _at_address(memory.data_ptr(), DEVICE, memory.nbytes())
    storage.host = memory
    return storage


def _on_device(host: Tensor, tensor: Tensor | None = None) -> Tensor:
    """Give a tensor of the device, or a new one, the memory and the layout of `host`."""
    if host.dtype == torch.float64 and _counts[-1].like_mps:
        raise TypeError("Cannot convert a mock tensor to float64: the device does not support it.")
    if tensor is None:
        tensor = torch._C._acc.create_empty_tensor((0,), host.dtype)
    layout = _storage(host.untyped_storage()), host.storage_offset(), host.shape, host.stride()
    _aten.set_.source_Storage_storage_offset.redispatch(_CPU, tensor, *layout)
    return tensor


def _check(op: Any, name: str, args: Any, kwargs: Any) -> None:
    """Raise what CUDA would, or MPS."""
    written = args[0] if name.endswith("_") or name in _INDEXING else kwargs.get("out")
    for argument in (*args, *kwargs.values()):
        if isinstance(argument, torch.Generator):
            raise RuntimeError("Expected a 'mock' device type for generator but found 'cpu'")
        is_list = isinstance(argument, list) and name not in _INDEXING
        for value in argument if is_list else [argument]:
            if isinstance(value, Tensor) and value.is_cpu:
                takes_scalars = torch.Tag.pointwise in op.tags or name in _FILLS
                if value.ndim or not takes_scalars or value is written:
                    raise RuntimeError(f"Expected all tensors to be on the same device, in {op}.")
    if name == "_linalg_eigh" and _counts[-1].like_mps:
        raise NotImplementedError("eigh is not implemented for this device")
    if name in _PRODUCTS and not args[0].is_floating_point():
        raise NotImplementedError(f'"{name}" not implemented for {args[0].dtype} on this device')


def _count(name: str, args: Any) -> None:
    now, key = _counts[-1], (_line(), name)
    if name == "_copy_from" and args[0].is_cpu != args[1].is_cpu:
        (now.uploads if args[0].is_cpu else now.waits)[key] += 1
        return
    if name != "_local_scalar_dense":
        now.launches[key] += 1
    if name in _WAITS:
        now.waits[key] += 1
    indices = [index for index in args[1] if index is not None] if name in _INDEXING else []
    is_fill = name != "index" and len(indices) == 1 and args[2].is_cpu  # torch's `masked_fill_`
    for index in indices:
        if index.is_cpu:
            now.uploads[key] += 1
        elif index.dtype == torch.bool and not is_fill:
            now.waits[key] += 1


def _other_answers(op: Any, name: str, args: Any, kwargs: Any) -> Any:
    """Another valid answer: the last of ties first, and vectors of the other sign."""
    if name == "sort" and not kwargs.get("stable") and args[0].ndim:
        axis = kwargs.get("dim", -1)
        values, order = op(args[0].flip(axis), **kwargs)
        return values, order.neg_().add_(args[0].shape[axis] - 1)
    result = op(*args, **kwargs)
    for position in {"_linalg_eigh": (1,), "_linalg_svd": (0, 2)}.get(name, ()):
        result[position].neg_()
    return result


def _kernel(op: Any, *args: Any, **kwargs: Any) -> Any:
    name, given = op.overloadpacket.__name__, {}
    if op.is_view or name == "set_":  # these touch no memory
        return op.redispatch(_CPU, *args, **kwargs)
    if name in ("empty", "empty_strided"):
        fresh = op(*args, **kwargs | {"device": _HOST})
        fresh.untyped_storage().fill_(255)  # which reads as NaN
        return _on_device(fresh)
    if name != "resize_":
        _count(name, args)
    if name == "_copy_from":
        _host(args[1]).copy_(_host(args[0]))
        return args[1]
    _check(op, name, args, kwargs)
    if not torch._C._should_allow_numbers_as_tensors(name):  # which reach Python unwrapped
        typed = zip(args, op._schema.arguments, strict=False)
        args = tuple(
            torch.from_numpy(np.array(v))
            if isinstance(v, int | float) and str(own.type) == "Tensor"
            else v
            for v, own in typed
        )

    def to_host(value: Any) -> Any:
        if isinstance(value, Tensor):
            given[id(host := _host(value))] = value
            return host
        if isinstance(value, list):
            return list(map(to_host, value))
        return _HOST if isinstance(value, torch.device) else value

    def to_device(value: Any) -> Any:
        if not isinstance(value, Tensor):
            return tuple(map(to_device, value)) if isinstance(value, list | tuple) else value
        tensor = given.get(id(value))  # if it was written in place, and perhaps resized
        is_current = tensor is not None and tensor.shape == value.shape
        return tensor if is_current else _on_device(value, tensor)

    args, kwargs = tuple(map(to_host, args)), {key: to_host(value) for key, value in kwargs.items()}
    if _counts[-1].other_answers:
        return to_device(_other_answers(op, name, args, kwargs))
    return to_device(op(*args, **kwargs))


_fallback, _direct = torch.library.Library("_", "IMPL"), torch.library.Library("aten", "IMPL")
_fallback.fallback(_kernel, "PrivateUse1")
# Torch's generic form of this would convert the indices once more than CUDA does.
_direct.impl("index.Tensor", lambda *args: _kernel(_aten.index.Tensor, *args), "PrivateUse1")
# A backend in Python has no allocator, which `deepcopy` and `torch.load` would ask for memory.
_clone = torch.UntypedStorage.clone
torch.UntypedStorage.clone = (  # type: ignore[method-assign]
    lambda self: _storage(_clone(self.host)) if hasattr(self, "host") else _clone(self)
)
torch.serialization.register_package(
    0, lambda _: None, lambda memory, place: _storage(memory) if "mock" in place else None
)

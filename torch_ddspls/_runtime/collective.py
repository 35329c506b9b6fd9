"""Work shared between `torch.distributed` ranks, where a failure stops all and hangs none."""

import hashlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor

T = TypeVar("T")


def digest(tensor: Tensor) -> str:
    """A fingerprint of a tensor's shape, precision and values."""
    checksum = hashlib.sha256(tensor.cpu().contiguous().numpy().data).hexdigest()[:12]
    return f"{tuple(tensor.shape)} {tensor.dtype} with checksum {checksum}"


class Collective:
    """Communication between the ranks of a process group. None is this process alone."""

    def __init__(self, group: Any) -> None:
        self._group, self.rank, self.size = group, 0, 1
        self._has_failed = False  # whether all ranks know of a failure, or cannot be told of it
        if group is None:
            return
        if not (
            torch.distributed.is_available() and isinstance(group, torch.distributed.ProcessGroup)
        ):
            raise TypeError(
                "process_group must be a torch.distributed group that this rank belongs to, such "
                f"as torch.distributed.group.WORLD; got {group!r}."
            )
        self.rank, self.size = group.rank(), group.size()

    def local_share(self, rows: Tensor) -> Tensor:
        """This rank's consecutive share of the rows."""
        return rows.tensor_split(self.size)[self.rank]

    def _exchange(self, value: object, error: str) -> list[tuple[Any, str]]:
        """Every rank's value and error message. All communication begins here, so it pairs up."""
        pairs: list[Any] = [None] * self.size
        self._has_failed = True  # it stays so if the exchange itself raises
        with torch.inference_mode(False):
            torch.distributed.all_gather_object(pairs, (value, error), self._group)
        self._has_failed = any(message for _, message in pairs)
        return pairs

    def gather(self, value: T) -> list[T]:
        """Every rank's value. Raises if another rank has failed inside `sync_errors`."""
        if self.size == 1:
            return [value]
        pairs = self._exchange(value, "")
        for rank, (_, message) in enumerate(pairs):
            if message:
                raise ValueError(f"The fit failed on rank {rank}. {message}")
        return [value for value, _ in pairs]

    def broadcast(self, value: T) -> T:
        """Rank 0's value, for decisions on which rounding must not make the ranks differ."""
        return self.gather(value)[0]

    def barrier(self) -> None:
        """Wait for all ranks. Raises if one of them has failed inside `sync_errors`."""
        self.gather(None)

    def _reduction_device_type(self, tensor: Tensor) -> str:
        """The type of device on which all ranks add their tensors. NCCL takes none on the CPU."""
        held = self.gather(tensor.device.type)
        try:
            backends = torch.distributed.get_backend_config(self._group).split(",")
        except (ValueError, TypeError):  # the group was made without `init_process_group`
            backends = ["cpu"]
        served = [backend.partition(":")[0] for backend in backends]  # as in "cuda:nccl"
        if len(set(held)) == 1 and held[0] in served:
            return held[0]
        return "cpu" if "cpu" in served else served[0]

    def all_reduce_(self, tensor: Tensor) -> Tensor:
        """Add a tensor over the ranks, in place. All end with the same values."""
        if self.size == 1:
            return tensor
        kind = self._reduction_device_type(tensor)
        self._has_failed = True  # if this raises, no further exchange would pair up
        total = tensor if tensor.device.type == kind else tensor.to(kind)
        torch.distributed.all_reduce(total, group=self._group)
        self._has_failed = False
        return tensor if total is tensor else tensor.copy_(total)

    @contextmanager
    def sync_errors(self) -> Iterator[None]:
        """A block that raises on all ranks if it raises on one. One goes round a whole fit.

        A rank that fails sends its error in place of whatever the others next wait for.
        """
        try:
            yield
        except Exception as error:
            if self.size > 1 and not self._has_failed:
                self._exchange(None, f"{type(error).__name__}: {error}")
            raise
        self.barrier()

    def assert_same(self, facts: Mapping[str, object]) -> None:
        """Require the same `facts` on all ranks. Tensors are compared by their `digest`."""
        if self.size == 1:
            return
        own = {k: digest(v) if isinstance(v, Tensor) else v for k, v in facts.items()}
        first, *others = self.gather(own)
        for rank, other in enumerate(others, 1):
            for name, value in first.items():
                if other.get(name) != value:
                    raise ValueError(
                        f"Ranks 0 and {rank} differ in {name}: {value} against {other.get(name)}. "
                        "Every rank must hold the same data and options."
                    )

"""Work shared between `torch.distributed` ranks, where a failure stops all and hangs none."""

import hashlib
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import torch
from torch import Tensor

T = TypeVar("T")


def digest(tensor: Tensor | None) -> str | None:
    """A fingerprint of a tensor's shape, precision and values."""
    if tensor is None:
        return None
    checksum = hashlib.sha256(tensor.cpu().contiguous().numpy().data).hexdigest()[:12]
    return f"{tuple(tensor.shape)} {tensor.dtype} with checksum {checksum}"


class Team:
    """The ranks of a process group. None is this process alone, with nothing collective."""

    def __init__(self, group: Any) -> None:
        self._group, self.rank, self.size = group, 0, 1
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

    def share(self, rows: Tensor) -> Tensor:
        """This rank's consecutive share of the rows."""
        return rows.tensor_split(self.size)[self.rank]

    def gather(self, work: Callable[[], T]) -> list[T]:
        """Every rank's result of `work`. If it raises on one rank, all of them raise."""
        if self.size == 1:
            return [work()]
        failure, value = None, None
        try:
            value = work()
        except Exception as error:
            failure = error
        message = None if failure is None else f"{type(failure).__name__}: {failure}"
        results: list[Any] = [None] * self.size
        with torch.inference_mode(False):
            torch.distributed.all_gather_object(results, (message, value), self._group)
        if failure is not None:
            raise failure
        for rank, (message, _) in enumerate(results):
            if message is not None:
                raise ValueError(f"The fit failed on rank {rank}. {message}")
        return [value for _, value in results]

    def lead(self, work: Callable[[], T]) -> T:
        """Rank 0's result of `work`, for decisions that rounding must not split."""
        return self.gather(lambda: work() if self.rank == 0 else None)[0]  # type: ignore[return-value]

    def agree(self, prepare: Callable[[], T], describe: Callable[[T], Mapping[str, object]]) -> T:
        """This rank's result of `prepare`, once all ranks have described theirs alike."""
        if self.size == 1:
            return prepare()
        prepared: list[T] = []

        def work() -> Mapping[str, object]:
            prepared.append(prepare())
            return describe(prepared[0])

        first, *others = self.gather(work)
        for rank, other in enumerate(others, 1):
            for name, value in first.items():
                if other.get(name) != value:
                    raise ValueError(
                        f"Ranks 0 and {rank} differ in {name}: {value} against {other.get(name)}. "
                        "Every rank must hold the same data and options."
                    )
        return prepared[0]

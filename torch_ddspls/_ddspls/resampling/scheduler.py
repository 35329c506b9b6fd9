"""The one scheduler: it shares resamples between ranks, and works on them in batches."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..._runtime.collective import Collective
from ..._runtime.progress import Progress
from .accumulator import ResampleModels, ResampleSummary, ResampleSums

Array = NDArray[np.float64]
Batch = TypeVar("Batch")
T = TypeVar("T")


@dataclass(frozen=True)
class BatchPlan(Generic[Batch]):
    """How to cut a rank's resamples into batches, so that they fit the memory."""

    size: int  # the resamples in a batch
    n_cached: int  # at most so many resamples are kept for the next pass
    build: Callable[[Tensor], Batch]  # from in-bag counts (b, units)


class Resamples:
    """Resamples as in-bag `counts` (B, units), of which this rank works on `own_counts`.

    A unit is a row, or a bucket of rows. A batch that is not cached is built again from its counts,
    so memory does not grow with B. All ranks get all results, and so take the same decisions.
    """

    def __init__(
        self,
        counts: Tensor,
        max_memory: int,
        collective: Collective | None = None,
        progress: Progress | None = None,
    ) -> None:
        self.counts, self.max_memory = counts, max_memory
        self.progress = progress or Progress(False, "")
        self._collective = collective or Collective(None)
        self.own_counts = self._collective.local_share(counts)
        self._cache: dict[tuple[Any, int, int], Any] = {}  # by `build`, first and last resample

    def own(self, values: Tensor) -> Tensor:
        """This rank's share of values (B, ...), which matches `own_counts`."""
        return self._collective.local_share(values)

    def agreed(self, value: T) -> T:
        """One value for all ranks, of something on the whole sample that rounding may vary."""
        return self._collective.broadcast(value)

    def map(
        self, plan: BatchPlan[Batch], work: Callable[[Batch, slice], T], *, is_last: bool = False
    ) -> list[T]:
        """The results of `work` on each batch of this rank, given its slice of `own_counts`."""
        count = len(self.own_counts)
        keys = [(plan.build, i, min(count, i + plan.size)) for i in range(0, count, plan.size)]
        self._cache = {key: self._cache[key] for key in keys if key in self._cache}
        results = []
        for key in keys:
            part = slice(*key[1:])
            batch = self._cache.pop(key, None) or plan.build(self.own_counts[part])
            results.append(work(batch, part))
            # The last batches are cached, so those that lose their place go before the rest grow.
            if count - part.start <= plan.n_cached and not is_last:
                self._cache[key] = batch
            del batch  # before the next one is built
        return results

    def collect(
        self, plan: BatchPlan[Batch], work: Callable[[Batch, slice], Tensor], axis: int = 0
    ) -> Array:
        """The results of `work` on the batches of all ranks, joined along `axis` on the host."""
        parts = self.map(plan, work)
        parts = [torch.cat(parts, axis)] if len(parts) > 1 else parts
        ranks = self._collective.gather([part.cpu().numpy() for part in parts])
        return np.concatenate([part for own in ranks for part in own], axis, dtype=np.float64)

    def summarize(
        self,
        plan: BatchPlan[Batch],
        models: Callable[[Batch, slice], ResampleModels],
        sums: ResampleSums,
        count: int | None = None,
    ) -> ResampleSummary:
        """Add the `models` of all ranks' batches to the `sums`. This last pass frees the cache.

        `count` is the number of models, if some resamples give none.
        """
        self.map(plan, lambda batch, part: sums.add(models(batch, part)), is_last=True)
        return sums.summary(count or len(self.counts), self._collective)

"""What is kept of the batches so far: the moments of buckets, and a bounded sample of rows."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor

from ..._inputs.blocks.layout import Block
from ..._inputs.checks import Matrix
from ..._inputs.training import TrainingData
from ..._numerics.buckets import BucketMoments
from ..._runtime.collective import Collective
from ..._runtime.modes import fitting
from .assignment import BucketAssigner

SAMPLE_ROWS = 2000  # for plots, outlier limits and intervals
#: Small batches wait until they hold this many numbers, since each update passes over all moments.
PENDING = 6 * 2**20
_MOST_PENDING_ROWS = 2**15


@dataclass(frozen=True)
class Layout:
    """The columns that every batch has."""

    n_features: int
    n_targets: int
    feature_names: list[str] | None
    target_names: list[str] | None
    y_was_1d: bool
    has_groups: bool
    classes: list[Any] | None
    blocks: list[Block] | None = None

    @staticmethod
    def of(data: TrainingData) -> "Layout":
        x, y, has_groups = data.x, data.y, data.groups is not None
        sizes = x.values.shape[1], y.values.shape[1]
        return Layout(*sizes, x.names, y.names, y.was_1d, has_groups, data.classes, data.blocks)

    @property
    def width(self) -> int:
        return self.n_features + self.n_targets

    def check(self, batch: "Layout") -> None:
        """Require that a batch goes with the earlier ones."""
        sizes = [("X", batch.n_features, self.n_features)]
        sizes += [("Y", batch.n_targets, self.n_targets)] * (self.classes is None)
        for name, found, expected in sizes:
            if found != expected:
                raise ValueError(
                    f"{name} has {found} columns, but the earlier batches had {expected} columns."
                )
        if batch.has_groups != self.has_groups:
            raise ValueError("groups must come with every batch, or with none.")
        self.with_classes(batch.classes)

    def with_classes(self, more: Sequence[Any] | None) -> "Layout":
        """The layout that also has a column for each of these classes."""
        if self.classes is None or more is None:
            return self
        if isinstance(more[0], str) != isinstance(self.classes[0], str):
            raise TypeError(
                f"y has labels such as {more[0]!r}, and others such as {self.classes[0]!r}."
            )
        classes = sorted({*self.classes, *more})
        names = [str(label) for label in classes]
        return replace(self, n_targets=len(classes), target_names=names, classes=classes)

    def places_in(self, wider: "Layout", device: torch.device) -> Tensor:
        """Where its columns stand among those of a layout with more classes."""
        own = [self.n_features + (wider.classes or []).index(c) for c in self.classes or ()]
        return torch.tensor([*range(self.width - len(own)), *own], device=device)


@dataclass(frozen=True)
class StreamRows:
    """Rows of [X, Y], and on the CPU what is known of each."""

    values: Tensor  # (r, m)
    weights: Tensor  # (r,)
    buckets: Tensor  # (r,)
    positions: Tensor  # (r,)
    clocks: Tensor  # (r,), the stream's when the row came
    priorities: Tensor  # (r,)

    @staticmethod
    def join(parts: Sequence["StreamRows"]) -> "StreamRows":
        return StreamRows(
            *(torch.cat([getattr(part, f.name) for part in parts]) for f in fields(StreamRows))
        )

    def take(self, index: Tensor) -> "StreamRows":
        return StreamRows(*(tensor[index.to(tensor.device)] for tensor in vars(self).values()))

    def sample(self) -> "StreamRows":
        """The `SAMPLE_ROWS` with the lowest priorities, in their order."""
        return self.take(self.priorities.argsort(stable=True)[:SAMPLE_ROWS].sort().values)

    @property
    def decayed_weights(self) -> Tensor:
        """The weights (r,) with which a sample stands for all rows, as decay has left those.

        A row's decay is divided by its chance to be in the sample, which already favours later
        rows. The latest keep their own weights.
        """
        logs = -self.clocks
        if len(logs) == SAMPLE_ROWS:  # the chance of a priority below the highest is 1 − exp(−rate)
            rates = (self.priorities.max() - self.clocks).exp()
            logs = logs - (-torch.expm1(-rates)).log()
        factors = (logs - logs.max()).exp()
        return self.weights * factors.to(self.weights.dtype).to(self.weights.device)

    def spread_to(self, places: Tensor, width: int) -> "StreamRows":
        values = self.values.new_zeros(len(self.values), width).index_copy_(1, places, self.values)
        return replace(self, values=values)

    def to(self, device: torch.device, dtype: torch.dtype) -> "StreamRows":
        values, weights = (tensor.to(device, dtype) for tensor in (self.values, self.weights))
        return replace(self, values=values, weights=weights)


class Stream:
    """Gathers checked batches in memory that does not grow with them. It works within `fitting`."""

    def __init__(self, layout: Layout, assigner: BucketAssigner, like: Tensor) -> None:
        self.layout, self.assigner = layout, assigner
        self.buckets = BucketMoments.empty(assigner.count, layout.width, like.device)
        none, real = (torch.zeros(0, dtype=t, device="cpu") for t in (torch.int64, torch.float64))
        self.kept = StreamRows(
            like.new_zeros(0, layout.width), like.new_zeros(0), none, none, real, real
        )
        self._clock = self._decayed = 0.0  # the log of all decay, and of that applied to `buckets`
        self._pending: list[StreamRows] = []
        self._n_pending = 0

    @property
    def like(self) -> Tensor:
        """Has the device and precision of the rows."""
        return self.kept.weights

    @property
    def facts(self) -> dict[str, object]:
        """What ranks that each gathered all rows must agree on."""
        rows = {"the number of rows": self.assigner.n_rows, "the rows": self.kept.values}
        return {**rows, "their weights": self.kept.weights, "the columns": self.layout}

    def widen(self, layout: Layout) -> None:
        """Make room for more classes, of which no row so far was a member."""
        if layout.width > self.layout.width:
            places = self.flush().layout.places_in(layout, self.like.device)
            self.buckets = self.buckets.spread_to(places, layout.width)
            self.kept, self.layout = self.kept.spread_to(places, layout.width), layout

    def decay(self, decay: float) -> None:
        """Multiply the weights so far by `decay`."""
        self._clock += math.log(decay)

    def add(self, data: TrainingData, decay: float = 1.0) -> None:
        """`decay`, and add a batch."""
        self.widen(self.layout.with_classes(data.classes))
        own, width = Layout.of(data), self.layout.width
        self.decay(decay)
        positions, buckets = self.assigner.assign(len(data.x.values), data.groups)
        # Under decay, a later row is the likelier to be in the sample, as it weighs more.
        priorities = self.assigner.priorities(positions) + self._clock
        facts = buckets, positions, 0 * priorities + self._clock, priorities
        step = min(_MOST_PENDING_ROWS, max(256, PENDING // width))
        columns = (data.x.values, data.y.values, data.row_weights, *map(torch.from_numpy, facts))
        for X, Y, weights, *rest in zip(*(column.split(step) for column in columns), strict=True):
            rows = StreamRows(torch.cat([X, Y], 1), weights.clone(), *rest)
            if own.width < width:
                rows = rows.spread_to(own.places_in(self.layout, X.device), width)
            self._pending.append(rows)
            self._n_pending += len(X)
            if self._n_pending >= step:
                self.flush()

    def flush(self) -> "Stream":
        """Bring the buckets and the sample up to date."""
        self.buckets.decay(math.exp(self._clock - self._decayed))
        self._decayed = self._clock
        if not self._pending:
            return self
        rows = self._pending[0] if len(self._pending) == 1 else StreamRows.join(self._pending)
        self._pending, self._n_pending = [], 0
        decayed = (self._clock - rows.clocks).exp().to(self.like.dtype).to(self.like.device)
        (used,) = (rows.weights * decayed > torch.finfo(decayed.dtype).tiny).nonzero().T
        if len(used) < len(decayed):
            rows, decayed = rows.take(used), decayed[used]
        if len(used):
            self.buckets.add(rows.values, rows.weights * decayed, decayed, rows.buckets)
            self.kept = StreamRows.join([self.kept, rows.sample()]).sample()
        return self

    def sampled(self) -> TrainingData:
        """The sample of rows, as the data of a fit."""
        layout, kept = self.layout, self.kept
        X, Y = kept.values.split([layout.n_features, layout.n_targets], 1)
        x = Matrix(X, layout.feature_names, False)
        y = Matrix(Y, layout.target_names, layout.y_was_1d)
        return TrainingData(x, y, kept.decayed_weights, None, layout.classes, blocks=layout.blocks)

    def state(self) -> dict[str, Any]:
        """A copy of everything, as tensors and plain values. The keys are part of the format."""
        with fitting(self.like.device):
            self.flush()
        tensors = {"buckets": vars(self.buckets), "rows": vars(self.kept)}
        plain = {
            "layout": asdict(self.layout),
            "dealer": asdict(self.assigner),
            "clock": self._clock,
        }
        with torch.inference_mode(False):
            return plain | {
                key: {k: v.clone() for k, v in part.items()} for key, part in tensors.items()
            }

    def placed(self, device: torch.device | str | None, dtype: torch.dtype | None) -> "Stream":
        """Itself, or a copy if it has to move."""
        stays = self.like.to(device, dtype) is self.like
        return self if stays else Stream.restore(self.state(), device, dtype)

    @staticmethod
    def restore(
        state: Mapping[str, Any], device: torch.device | str | None, dtype: torch.dtype | None
    ) -> "Stream":
        """Undo `state`, on a device and in a precision; None keeps what was saved."""
        rows = {name: tensor.cpu() for name, tensor in state["rows"].items()}
        like = state["rows"]["weights"].to(device, dtype)
        stream = Stream(
            Layout(**state["layout"]), BucketAssigner(**copy.deepcopy(state["dealer"])), like
        )
        for name, tensor in vars(stream.buckets).items():
            if state["buckets"][name].shape != tensor.shape:
                raise ValueError(f"{name} must have shape {tuple(tensor.shape)}.")
            tensor.copy_(state["buckets"][name])
        stream.kept = StreamRows.join([stream.kept, StreamRows(**rows).to(like.device, like.dtype)])
        stream._clock = stream._decayed = state["clock"]
        return stream


def join_shards(own: Stream | None, device: torch.device, collective: Collective) -> Stream | None:
    """The stream of all ranks' rows, from each one's own; None if no rank has a row."""
    with collective.sync_errors():
        shard = None
        if own is not None:
            kept = own.flush().kept.to(torch.device("cpu"), own.like.dtype)
            now = own._clock  # each rank has its own
            kept = replace(kept, priorities=kept.priorities - now, clocks=kept.clocks - now)
            shard = own.layout, own.assigner, kept
    shards = {
        rank: found for rank, found in enumerate(collective.gather(shard)) if found is not None
    }
    if not shards:
        return None
    first, (layout, assigner, kept) = next(iter(shards.items()))
    for other, _, _ in shards.values():
        layout = layout.with_classes(other.classes)
    for rank, (other, _, rows) in shards.items():
        facts = vars(other.with_classes(layout.classes)) | {"dtype": rows.values.dtype}
        for name, value in (vars(layout) | {"dtype": kept.values.dtype}).items():
            if facts[name] != value:
                raise ValueError(
                    f"The shards of ranks {first} and {rank} differ in {name}: {value} against "
                    f"{facts[name]}. Every rank must hold the same columns."
                )
    with collective.sync_errors():
        n_rows = sum(each.n_rows for _, each, _ in shards.values())
        device = device if own is None else own.like.device
        joined = Stream(layout, replace(assigner, n_rows=n_rows), kept.weights.to(device))
        if own is not None:
            places = own.layout.places_in(layout, device)
            joined.buckets = own.buckets.spread_to(places, layout.width)
        parts, start = [], 0
        for other, each, rows in shards.values():  # positions count through the ranks in turn
            rows = rows.spread_to(other.places_in(layout, rows.values.device), layout.width)
            parts.append(replace(rows, positions=rows.positions + start))
            start += each.n_rows
        joined.kept = StreamRows.join(parts).sample().to(device, kept.values.dtype)
    if len(joined.kept.values):
        joined.buckets.join(joined.kept.values[0].to(joined.buckets.mean), collective.all_reduce_)
    return joined

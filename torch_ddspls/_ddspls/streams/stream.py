"""What is kept of the batches so far: the moments of buckets, and a bounded sample of rows."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..._inputs.blocks.layout import Block
from ..._inputs.checks import Matrix
from ..._inputs.training import TrainingData
from ..._numerics.buckets import BucketMoments
from ..._runtime.devices import supported_dtype
from ..._runtime.modes import fitting
from .assignment import BucketAssigner

SAMPLE_ROWS = 2000  # for plots, outlier limits and intervals
#: Small batches wait until they hold this many numbers, since each update passes over all moments.
PENDING = 6 * 2**20
_MOST_PENDING_ROWS = 2**15
#: The keys under which a checkpoint holds the fields of `StreamRows`.
_CHECKPOINT_KEYS = ("values", "weights", "buckets", "positions", "clocks", "priorities")


@dataclass(frozen=True)
class Layout:
    """The columns that every batch of a stream must have."""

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
        if (batch.classes is None) != (self.classes is None):
            raise ValueError(
                "y must have one label for each row in all batches, or several in all."
            )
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
        """The positions of this layout's columns in a `wider` one, which has more classes."""
        own = [self.n_features + (wider.classes or []).index(c) for c in self.classes or ()]
        return torch.tensor([*range(self.width - len(own)), *own], device=device)


@dataclass(frozen=True)
class StreamRows:
    """Rows of [X, Y] and their weights. The other fields stay on the CPU."""

    values: Tensor  # (r, m)
    weights: Tensor  # (r,)
    buckets: Tensor  # (r,)
    positions: Tensor  # (r,), the row numbers in the stream
    log_decays: Tensor  # (r,), the log of the stream's total decay when the row came
    priorities: Tensor  # (r,), random; the sample keeps the rows with the lowest

    @staticmethod
    def join(parts: Sequence["StreamRows"]) -> "StreamRows":
        return StreamRows(*map(torch.cat, zip(*(vars(p).values() for p in parts), strict=True)))

    def take(self, index: Tensor) -> "StreamRows":
        return StreamRows(*(tensor[index.to(tensor.device)] for tensor in vars(self).values()))

    def subsample(self) -> "StreamRows":
        """The `SAMPLE_ROWS` with the lowest priorities, in their order."""
        return self.take(self.priorities.argsort(stable=True)[:SAMPLE_ROWS].sort().values)

    @property
    def decayed_weights(self) -> Tensor:
        """The weights (r,) with which a sample stands for all rows, as decay has left those.

        A row's decay is divided by its chance to be in the sample, which already favours later
        rows. The latest keep their own weights.
        """
        logs = -self.log_decays
        if len(logs) == SAMPLE_ROWS:  # the chance of a priority below the highest is 1 − exp(−rate)
            rates = (self.priorities.max() - self.log_decays).exp()
            logs = logs - (-torch.expm1(-rates)).log()
        factors = (logs - logs.max()).exp()
        return self.weights * factors.to(self.weights.dtype).to(self.weights.device)

    def widened(self, places: Tensor, width: int) -> "StreamRows":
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
        values, weights = like.new_zeros(0, layout.width), like.new_zeros(0)
        self.sample = StreamRows(values, weights, none, none, real, real)
        self.log_decay = self._applied_log_decay = 0.0  # of all decay; of that in `buckets`
        self._pending: list[StreamRows] = []
        self._n_pending = 0

    @property
    def like(self) -> Tensor:
        """A tensor that has the device and precision of the rows."""
        return self.sample.weights

    @property
    def facts(self) -> dict[str, object]:
        """What ranks that each gathered all rows must agree on."""
        rows = {"the number of rows": self.assigner.n_rows, "the rows": self.sample.values}
        return {**rows, "their weights": self.sample.weights, "the columns": self.layout}

    def decay(self, factor: float) -> None:
        """Multiply the weights of all rows so far."""
        self.log_decay += math.log(factor)

    def add(self, data: TrainingData, decay: float = 1.0) -> None:
        """Multiply the weights so far by `decay`, and add a batch."""
        layout = self.layout.with_classes(data.classes)
        if layout.width > self.layout.width:  # new classes, of which no row so far was a member
            places = self.flush().layout.places_in(layout, self.like.device)
            self.buckets = self.buckets.widened(places, layout.width)
            self.sample, self.layout = self.sample.widened(places, layout.width), layout
        own, width = Layout.of(data), self.layout.width
        self.decay(decay)
        positions, buckets = self.assigner.assign(len(data.x.values), data.groups)
        # Under decay, a later row is the likelier to be in the sample, as it weighs more.
        priorities = self.assigner.priorities(positions) + self.log_decay
        facts = buckets, positions, 0 * priorities + self.log_decay, priorities
        step = min(_MOST_PENDING_ROWS, max(256, PENDING // width))
        columns = (data.x.values, data.y.values, data.row_weights, *map(torch.from_numpy, facts))
        for X, Y, weights, *rest in zip(*(column.split(step) for column in columns), strict=True):
            rows = StreamRows(torch.cat([X, Y], 1), weights.clone(), *rest)
            if own.width < width:
                rows = rows.widened(own.places_in(self.layout, X.device), width)
            self._pending.append(rows)
            self._n_pending += len(X)
            if self._n_pending >= step:
                self.flush()

    def flush(self) -> "Stream":
        """Bring the buckets and the sample up to date."""
        self.buckets.decay(math.exp(self.log_decay - self._applied_log_decay))
        self._applied_log_decay = self.log_decay
        if not self._pending:
            return self
        rows = self._pending[0] if len(self._pending) == 1 else StreamRows.join(self._pending)
        self._pending, self._n_pending = [], 0
        decayed = (self.log_decay - rows.log_decays).exp().to(self.like.dtype).to(self.like.device)
        (used,) = (rows.weights * decayed > torch.finfo(decayed.dtype).tiny).nonzero().T
        if len(used) < len(decayed):
            rows, decayed = rows.take(used), decayed[used]
        if len(used):
            self.buckets.add(rows.values, rows.weights * decayed, decayed, rows.buckets)
            self.sample = StreamRows.join([self.sample, rows.subsample()]).subsample()
        return self

    def sampled(self) -> TrainingData:
        """The sample of rows, as the data of a fit."""
        layout, sample = self.layout, self.sample
        X, Y = sample.values.split([layout.n_features, layout.n_targets], 1)
        x = Matrix(X, layout.feature_names, False)
        y = Matrix(Y, layout.target_names, layout.y_was_1d)
        return TrainingData(
            x, y, sample.decayed_weights, None, layout.classes, blocks=layout.blocks
        )

    def state(self) -> dict[str, Any]:
        """A copy of everything, as tensors and plain values. The keys are part of the format."""
        with fitting(self.like.device):
            self.flush()
        rows = dict(zip(_CHECKPOINT_KEYS, vars(self.sample).values(), strict=True))
        tensors = {"buckets": vars(self.buckets), "rows": rows}
        plain: dict[str, Any] = {"layout": asdict(self.layout), "dealer": asdict(self.assigner)}
        plain["clock"] = self.log_decay
        with torch.inference_mode(False):
            return plain | {
                key: {k: v.clone() for k, v in part.items()} for key, part in tensors.items()
            }

    def placed(self, device: torch.device | str | None, dtype: torch.dtype | None) -> "Stream":
        """This stream on a device and in a precision. It is a copy only if it has to move."""
        dtype = dtype or supported_dtype(self.like.dtype, device)
        stays = self.like.to(device, dtype) is self.like
        return self if stays else Stream.restore(self.state(), device, dtype)

    @staticmethod
    def restore(
        state: Mapping[str, Any], device: torch.device | str | None, dtype: torch.dtype | None
    ) -> "Stream":
        """Undo `state`, on a device and in a precision; None keeps what was saved."""
        rows = StreamRows(*(state["rows"][key].cpu() for key in _CHECKPOINT_KEYS))
        like = state["rows"]["weights"]
        like = like.to(device, dtype or supported_dtype(like.dtype, device))
        assigner = BucketAssigner(**copy.deepcopy(state["dealer"]))
        stream = Stream(Layout(**state["layout"]), assigner, like)
        for name, tensor in vars(stream.buckets).items():
            if state["buckets"][name].shape != tensor.shape:
                raise ValueError(f"{name} must have shape {tuple(tensor.shape)}.")
            tensor.copy_(state["buckets"][name])
        stream.sample = StreamRows.join([stream.sample, rows.to(like.device, like.dtype)])
        stream.log_decay = stream._applied_log_decay = state["clock"]
        return stream

"""Reading a model's batches into a stream of moments, within its memory."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import torch

from ..._inputs.arrays import Data, listing, select_columns
from ..._inputs.batches.loader import Batch
from ..._inputs.blocks.joining import like_first
from ..._inputs.checks import Wording
from ..._inputs.labels import IGNORE_LABEL, counted_labels, read_classes
from ..._inputs.missing_y import has_label
from ..._inputs.splits.resampling import make_generator
from ..._inputs.training import TrainingData
from ..._runtime.collective import Collective
from ..._runtime.devices import DEFAULT_MEMORY, memory_budget
from ..._runtime.modes import fitting
from ..resampling.gram.data import bytes_needed
from ..streams.assignment import BucketAssigner
from ..streams.stream import Layout, Stream
from .settings import Settings

BUCKETS = 32
#: The classes of a batch, or of a stream so far, in which no row has a label.
_UNLABELLED = [IGNORE_LABEL]
_ONE_PASS = Wording(
    "A stream or a shard cannot be filled in one pass, since that needs all rows at once. Fill or "
    "remove the row, or pass all data to fit."
)
_WHOLE_ROWS = (
    "A stream or a shard needs whole rows of Y. Remove the row, or pass all data to fit with "
    'missing="model".'
)


@dataclass(frozen=True)
class Gatherer:
    """Checks batches with `read`, the model's reader of training data, and adds them to streams."""

    settings: Settings
    read: Callable[..., TrainingData]
    collective: Collective
    sharded: bool

    @property
    def _n_buckets(self) -> int:
        return BUCKETS if self.settings.lambdas is None else 1  # which needs no resample

    def bytes_needed(self, width: int, dtype: torch.dtype) -> int:
        """The memory for a fit from the moments of `width` columns of X and Y."""
        return bytes_needed(width, self._n_buckets, dtype, self.sharded)

    def _check_room(self, width: int, like: torch.Tensor) -> None:
        # solver="auto" counts on the default, whatever is free.
        memory = self.settings.max_memory or max(DEFAULT_MEMORY, memory_budget(None, like.device))
        if (needed := self.bytes_needed(width, like.dtype)) > memory:
            raise ValueError(
                f"The moments of {width:,} columns need {needed / 2**30:.3g} GiB of memory, more "
                f"than max_memory={memory}. Raise that to {needed}, use fewer "
                'columns, or pass all data to fit with solver="rows".'
            )

    def seed(self) -> int:
        """The seed that assigns a new stream's rows to buckets. Shards derive it each alone."""
        source = self.settings.random_state
        if self.settings.lambdas is not None and source is None:
            source = 0  # a fit at given thresholds leaves the global generator alone
        if self.sharded and not isinstance(source, Integral):
            source = 0
        seed = int(torch.randint(2**62, (), generator=make_generator(source), device="cpu"))
        return seed if self.sharded else self.collective.broadcast(seed)

    def read_batch(self, stream: Stream | None, batch: Batch) -> TrainingData:
        """The next rows of a stream, which must have the columns of the first."""
        X, Y, is_model = batch.features, batch.targets, self.settings.missing == "model"
        kind = {"part": True, "missing": "labels" if is_model else "error", **batch.extras}
        if self.settings.solver == "rows":
            raise ValueError('Streams and shards are fitted from moments: drop solver="rows".')
        wording = Wording() if self.settings.missing == "error" else _ONE_PASS
        kind["wording"] = replace(wording, y_hint=_WHOLE_ROWS)
        if stream is not None:
            if (stream.assigner.first_groups is None) != self.sharded:
                raise ValueError("sharded must be the same for every batch.")
            layout = stream.layout
            X = like_first(X, layout.blocks, layout.feature_names)
            Y = Y if layout.classes else select_columns(Y, layout.target_names, "Y")
            kind |= {"device": stream.like.device, "dtype": stream.like.dtype}
        data = self.read(X, Y, **kind)
        if is_model and data.classes is None:
            raise ValueError(
                'missing="model" cannot be fitted in one pass over a stream or a shard: its model '
                'of X needs all rows at once. Use fit, or fit_loader with solver="auto".'
            )
        if stream is not None:
            own = Layout.of(data)
            is_unlabelled = _UNLABELLED in (own.classes, layout.classes)
            layout.check(
                replace(own, classes=own.classes and layout.classes) if is_unlabelled else own
            )
        return data

    def known_classes(
        self, stream: Stream | None, data: TrainingData, given: Data
    ) -> list[Any] | None:
        """The classes of `partial_fit`, which the first batch fixes; None for a regression."""
        if data.classes is None:
            return None
        known = None if stream is None else stream.layout.classes
        named = None
        if given is not None:  # such as the distinct values of a y with unlabelled rows
            cells = counted_labels(given, [])
            named = read_classes(cells[has_label(cells).numpy()]).levels
        if known and named and known != named:
            raise ValueError(f"classes is {listing(named)}, but was {listing(known)} before.")
        if not (classes := known or named):
            raise ValueError("Pass classes, all the labels that will occur, with the first batch.")
        if unknown := [label for label in data.classes if label not in classes + _UNLABELLED]:
            raise ValueError(f"y has {listing(unknown)}, which classes lacks: {listing(classes)}.")
        return classes

    def add(
        self,
        stream: Stream | None,
        data: TrainingData,
        seed: int,
        decay: float = 1.0,
        classes: list[Any] | None = None,
    ) -> Stream:
        """The stream with these rows. A new one has a column for each of the `classes`."""
        X = data.x.values
        if data.classes == _UNLABELLED:  # rows of weight 0 may stand in any class
            known = classes or (stream and stream.layout.classes) or _UNLABELLED
            data = replace(data, classes=known[:1])
        assigner = BucketAssigner(self._n_buckets, seed, None if self.sharded else [])
        if stream is not None and stream.layout.classes == _UNLABELLED:
            assigner, stream = stream.assigner, None
        layout = Layout.of(data) if stream is None else stream.layout
        layout = layout.with_classes(classes or data.classes)
        if stream is None or layout.width > stream.layout.width:
            self._check_room(layout.width, X)
        with fitting(X.device):
            if stream is None:
                stream = Stream(layout, assigner, X)
            stream.add(data, decay)
        return stream

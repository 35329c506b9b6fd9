"""The ways into a fit: whole data, a loader or single batches; on one rank, or on several."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import torch

from ..._inputs.arrays import Data, listing, select_columns
from ..._inputs.batches.gathering import first_rows, gather_batches
from ..._inputs.batches.loader import Batch
from ..._inputs.blocks.joining import like_first
from ..._inputs.checks import Wording
from ..._inputs.labels import read_classes
from ..._inputs.splits.resampling import MIN_UNITS, make_generator, read_resamples
from ..._inputs.training import TrainingData
from ..._results.outliers import training_outliers
from ..._runtime.collective import Collective
from ..._runtime.modes import fitting
from ..resampling.gram.data import AllMoments, bytes_needed
from ..results import SparseResult
from ..streams.assignment import BucketAssigner
from ..streams.stream import Layout, Stream, join_shards
from .estimate import estimate
from .samples import all_rows
from .settings import Settings

TALL_ROWS = 5000  # from which solver="auto" takes the moments
BUCKETS = 32
_ONE_PASS = Wording(
    "A stream or a shard cannot be filled, since that needs all rows at once. Fill or remove the "
    "row, or pass all data to fit."
)
_WHOLE_ROWS = (
    "A stream or a shard needs whole rows of Y. Remove the row, or pass all data to fit with "
    'missing="model".'
)


@dataclass(frozen=True)
class Fitter:
    """`read` is the model's reader of training data."""

    settings: Settings
    read: Callable[..., TrainingData]
    collective: Collective
    sharded: bool
    device: torch.device  # of a rank without rows

    @property
    def _n_buckets(self) -> int:
        return BUCKETS if self.settings.lambdas is None else 1  # which needs no resample

    def _needed(self, width: int, dtype: torch.dtype) -> int:
        return bytes_needed(width, self._n_buckets, dtype, self.sharded)

    def _is_tall(self, n: int, p: int, q: int, dtype: torch.dtype) -> bool:
        return n >= max(TALL_ROWS, p) and self._needed(p + q, dtype) <= self.settings.max_memory

    def _check_room(self, width: int, dtype: torch.dtype) -> None:
        if (needed := self._needed(width, dtype)) > self.settings.max_memory:
            raise ValueError(
                f"The moments of {width:,} columns need {needed / 2**30:.3g} GiB of memory, more "
                f"than max_memory={self.settings.max_memory}. Raise that to {needed}, use fewer "
                'columns, or pass all data to fit with solver="rows".'
            )

    def on_data(
        self, X: Data, Y: Data, weights: Data, groups: Data, resamples: Data
    ) -> SparseResult:
        """The fit of data that are in memory."""
        collective, settings = self.collective, self.settings
        with collective.sync_errors():
            if resamples is not None and (self.sharded or settings.solver == "gram"):
                raise ValueError(
                    "resamples are rows, but the moments resample buckets of rows. Use "
                    'solver="rows", with all rows on every rank.'
                )
        if self.sharded:
            extras = {"sample_weight": weights, "groups": groups}
            return self.on_batches([Batch(X, Y, extras)])
        with collective.sync_errors():
            data, counts = self.read(X, Y, weights, groups), None
            if resamples is not None:
                if data.groups is not None:
                    raise ValueError(
                        "Give groups or resamples, not both: groups only steer the draw."
                    )
                counts = read_resamples(resamples, len(data.x.values), data.weights)
            if (has_missing_y := data.has_missing_y) and settings.solver == "gram":
                raise ValueError(
                    'Y has NaN, but the moments of solver="gram" need whole rows of Y. Use '
                    'solver="auto" or "rows".'
                )
        x, y = data.x.values, data.y.values
        # At given thresholds, the rows that are at hand cost less than their moments.
        may = settings.solver == "auto" and settings.lambdas is None and counts is None
        is_tall = (
            may and not has_missing_y and self._is_tall(len(x), x.shape[1], y.shape[1], x.dtype)
        )
        collective.assert_same(
            {
                "X": data.given_x,
                "Y": y,
                "the NaN of Y": data.observed,
                "sample_weight": data.weights,
                "groups": data.group_codes,
                "resamples": counts,
                "the column names": (data.x.names, data.y.names, data.y.was_1d),
                "the blocks": data.blocks,
                "whether the moments fit max_memory": is_tall,
            }
        )
        with fitting(x.device):
            if not (is_tall or settings.solver == "gram"):
                return estimate(all_rows(data), counts, settings, collective)
            seed = self.seed()
            with collective.sync_errors():
                sample = AllMoments(self.add(None, data, seed), data)
            return estimate(sample, None, settings, collective)

    def head(self, batches: Iterator[Batch]) -> tuple[Batch, bool]:
        """The first rows of a loader, and whether solver="auto" should stream the rest."""
        head = gather_batches(first_rows(batches, TALL_ROWS))
        if len(head) < TALL_ROWS:
            return head, False
        data = self.read(*head.first(2), part=True, missing="error")
        p, q = data.x.values.shape[1], data.y.values.shape[1]
        if data.classes:  # two rows do not show them all
            q = len(read_classes(head.targets, part=True).levels)
        return head, self._is_tall(len(head), p, q, data.x.values.dtype)

    def on_batches(self, batches: Iterable[Batch]) -> SparseResult:
        """The fit from one pass."""
        stream, seed = None, self.seed()
        with self.collective.sync_errors():
            for batch in batches:
                extras = (batch.extras.get(name) for name in ("sample_weight", "groups"))
                if len(batch):
                    stream = self.add(
                        stream,
                        self.read_batch(stream, batch.features, batch.targets, *extras),
                        seed,
                    )
        result = self.on_stream(stream, wait=False)
        assert result is not None
        return result

    def seed(self) -> int:
        """Of a new stream. Shards need no word between them to agree on it."""
        source = self.settings.random_state
        if self.settings.lambdas is not None and source is None:
            source = 0  # a fit at given thresholds leaves the global generator alone
        if self.sharded and not isinstance(source, Integral):
            source = 0
        seed = int(torch.randint(2**62, (), generator=make_generator(source), device="cpu"))
        return seed if self.sharded else self.collective.broadcast(seed)

    def read_batch(
        self, stream: Stream | None, X: Data, Y: Data, weights: Data, groups: Data
    ) -> TrainingData:
        """The next rows of a stream, which must have the columns of the first."""
        kind: dict[str, Any] = {"part": True, "missing": "error"}
        if self.settings.solver == "rows":
            raise ValueError('Streams and shards are fitted from moments: drop solver="rows".')
        if self.settings.missing == "model":
            raise ValueError(
                'missing="model" cannot be fitted in one pass over a stream or a shard: its model '
                'of X needs all rows at once. Use fit, or fit_loader with solver="auto".'
            )
        wording = Wording() if self.settings.missing == "error" else _ONE_PASS
        kind["wording"] = replace(wording, y_hint=_WHOLE_ROWS)
        if stream is None:
            return self.read(X, Y, weights, groups, **kind)
        if (stream.assigner.first_groups is None) != self.sharded:
            raise ValueError("sharded must be the same for every batch.")
        layout, like = stream.layout, stream.like
        X = like_first(X, layout.blocks, layout.feature_names)
        Y = Y if layout.classes else select_columns(Y, layout.target_names, "Y")
        data = self.read(X, Y, weights, groups, device=like.device, dtype=like.dtype, **kind)
        layout.check(Layout.of(data))
        return data

    def known_classes(
        self, stream: Stream | None, data: TrainingData, given: Data
    ) -> list[Any] | None:
        """The classes of `partial_fit`, which the first batch fixes; None for a regression."""
        if data.classes is None:
            return None
        known = None if stream is None else stream.layout.classes
        named = None if given is None else read_classes(given).levels
        if known and named and known != named:
            raise ValueError(f"classes is {listing(named)}, but was {listing(known)} before.")
        if not (classes := known or named):
            raise ValueError("Pass classes, all the labels that will occur, with the first batch.")
        if unknown := [label for label in data.classes if label not in classes]:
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
        layout = (Layout.of(data) if stream is None else stream.layout).with_classes(
            classes or data.classes
        )
        if stream is None or layout.width > stream.layout.width:
            self._check_room(layout.width, X.dtype)
        with fitting(X.device):
            if stream is None:
                assigner = BucketAssigner(self._n_buckets, seed, None if self.sharded else [])
                stream = Stream(layout, assigner, X)
            stream.add(data, decay)
        return stream

    def on_stream(self, stream: Stream | None, wait: bool) -> SparseResult | None:
        """The fit of the rows so far. If they are too few: None to `wait` for more, or an error."""
        collective = self.collective
        with fitting(self.device if stream is None else stream.like.device):
            if self.sharded:
                stream = join_shards(stream, self.device, collective)
            else:
                with collective.sync_errors():
                    facts = {} if stream is None else stream.flush().facts
                collective.assert_same({"having rows": bool(facts), **facts})
            with collective.sync_errors():
                if (lack := self._lack(stream)) and not wait:
                    raise ValueError(lack)
                sample = None if lack or stream is None else AllMoments(stream)
            if sample is None or stream is None:
                return None
            result = estimate(sample, None, self.settings, collective)
            positions = stream.kept.positions.tolist()
            named = training_outliers(
                result.score_distance, result.residual_distance, result.used_rows, positions
            )
        return replace(result, named_outliers=named)

    def _lack(self, stream: Stream | None) -> str | None:
        """Why these rows allow no fit yet."""
        if stream is None or len(stream.kept.values) < 2:
            return "A fit needs at least 2 rows of positive weight."
        if (classes := stream.layout.classes) is not None and len(classes) < 2:
            return f"y needs at least 2 classes; got 1 class: {listing(classes)}."
        if self.settings.lambdas is not None:
            return None
        if stream.assigner.count == 1:
            raise ValueError(
                "These moments were gathered at given lambdas, in one bucket, so they cannot be "
                "resampled. Set lambdas again, or gather the batches with a new model."
            )
        if (units := int((stream.buckets.weight > 0).sum())) < MIN_UNITS:
            kind = "groups" if stream.layout.has_groups else "rows"
            return f"Resampling needs at least {MIN_UNITS} {kind}; got {units}."
        return None

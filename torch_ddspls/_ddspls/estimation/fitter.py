"""The routes into a fit: data in memory, a loader, or batch by batch; on one rank or several."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import torch

from ..._diagnostics.naming import numbered_as
from ..._diagnostics.training import warn_of_extremes, warn_of_unsampled_extremes
from ..._inputs.arrays import Data, listing
from ..._inputs.batches.gathering import first_rows, gather_batches
from ..._inputs.batches.loader import Batch, with_entries
from ..._inputs.labels import read_classes
from ..._inputs.splits.resampling import MIN_UNITS, read_resamples
from ..._results.outliers import training_outliers
from ..._runtime.devices import DEFAULT_MEMORY
from ..._runtime.errors import warn
from ..._runtime.modes import fitting
from ..resampling.gram.data import GramData
from ..resampling.gram.folds import FoldedRowData
from ..resampling.interface import Dataset
from ..resampling.missing_y import MaskedRowData
from ..resampling.rows.data import RowData
from ..results import SparseResult
from ..streams.shards import join_shards
from ..streams.stream import Stream
from .estimate import estimate
from .gathering import Gatherer

TALL_ROWS = 5000  # from which solver="auto" takes the moments


@dataclass(frozen=True)
class Fitter(Gatherer):
    """Chooses the form in which to hold a fit's data. Use it inside `Collective.sync_errors`."""

    device: torch.device | None  # the model's own, which a rank without rows takes

    def _is_tall(self, n: int, p: int, q: int, dtype: torch.dtype) -> bool:
        # The solver changes the model, so it must not depend on how much of a card is free.
        fits = self.bytes_needed(p + q, dtype) <= (self.settings.max_memory or DEFAULT_MEMORY)
        return n >= max(TALL_ROWS, p) and fits

    def fit(
        self, X: Data, Y: Data, *, sample_weight: Data, groups: Data, resamples: Data
    ) -> SparseResult:
        """The fit of data that are in memory."""
        settings, counts = self.settings, None
        if resamples is not None and (self.sharded or settings.solver == "gram"):
            raise ValueError(
                "resamples are rows, but the moments resample buckets of rows. Use "
                'solver="rows", with all rows on every rank.'
            )
        if self.sharded:
            extras = {"sample_weight": sample_weight, "groups": groups}
            return self._in_one_pass([Batch(X, Y, extras)])
        training = self.read(X, Y, sample_weight, groups)
        x, y, has_missing_y = training.x.values, training.y.values, training.has_missing_y
        if resamples is not None:
            if training.groups is not None:
                raise ValueError("Give groups or resamples, not both: groups only steer the draw.")
            counts = read_resamples(resamples, len(x), training.weights)
        if has_missing_y and settings.solver == "gram":
            raise ValueError(
                'Y has NaN, but the moments of solver="gram" need whole rows of Y. Use '
                'solver="auto" or "rows".'
            )
        # At given thresholds, the rows that are at hand cost less than their moments.
        shape = len(x), x.shape[1], y.shape[1]
        is_free = settings.solver == "auto" and settings.lambdas is None and counts is None
        is_free &= not settings.averages  # which makes its own Gram matrices, and keeps all rows
        is_tall = is_free and not has_missing_y and self._is_tall(*shape, x.dtype)
        self.collective.assert_same(
            {
                "X": training.given_x,
                "Y": y,
                "the NaN of Y": training.observed,
                "sample_weight": training.weights,
                "groups": training.group_codes,
                "resamples": counts,
                "the column names": (training.x.names, training.y.names, training.y.was_1d),
                "the blocks": training.blocks,
                "whether the moments fit max_memory": is_tall,
            }
        )
        with fitting(x.device):
            if is_tall or settings.solver == "gram":
                data: Dataset[Any] = GramData(self.add(None, training, self.seed()), training)
            else:
                rows = FoldedRowData if settings.averages else RowData
                data = (MaskedRowData if has_missing_y else rows)(training)
            result = estimate(data, counts, settings, self.collective)
        warn_of_extremes(training, result.x_support_)
        return result

    def fit_loader(
        self, batches: Iterator[Batch], fit_options: Mapping[str, Any], may_stream: bool
    ) -> SparseResult | Batch:
        """The fit from one pass over the batches, or else all their rows, to be passed to `fit`.

        `may_stream` leaves that choice to solver="auto".
        """
        settings, rest = self.settings, dict(fit_options, process_group=None, sharded=None)
        entries = rest.pop("sample_weight", None), rest.pop("groups", None)
        others = [name for name, value in rest.items() if value is not None]
        streams = self.sharded or settings.solver == "gram"
        if streams and others:
            raise ValueError(f"A fit from the moments does not take {listing(others)}.")
        # Only all rows at once can be filled.
        if may_stream and not others and settings.solver == "auto" and settings.missing == "error":
            head = gather_batches(first_rows(batches, TALL_ROWS))
            batches, streams = chain([head], batches), self._begins_tall(head)
        if streams:
            return self._in_one_pass(with_entries(batches, *entries))
        return gather_batches(batches)

    def _begins_tall(self, head: Batch) -> bool:
        """Whether the first rows of a loader call for a fit from the moments."""
        if len(head) < TALL_ROWS:
            return False
        data = self.read(*head.first(2), part=True, missing="error")
        p, q = data.x.values.shape[1], data.y.values.shape[1]
        if data.classes:  # two rows do not show them all
            q = len(read_classes(head.targets, part=True).levels)
        return self._is_tall(len(head), p, q, data.x.values.dtype)

    def _in_one_pass(self, batches: Iterable[Batch]) -> SparseResult:
        stream, seed = None, self.seed()
        for batch in filter(len, batches):
            stream = self.add(stream, self.read_batch(stream, batch), seed)
        result = self.fit_stream(stream, wait=False)
        assert result is not None
        return result

    def add_batch(
        self, stream: Stream | None, batch: Batch, classes: Data, decay: float, is_fitted: bool
    ) -> Stream | None:
        """The stream after a batch of `partial_fit`. A bad batch, on any rank, changes nothing."""
        data, known = None, None
        if not self.sharded or len(batch):
            data = self.read_batch(stream, batch)
            known = self.known_classes(stream, data, classes)
            if stream is None and is_fitted:
                warn(
                    "This fit came without moments, so partial_fit starts anew from this batch. "
                    "To go on from earlier batches, call load_moments first."
                )
        self.collective.barrier()
        seed = self.seed() if stream is None else 0
        if data is not None:
            return self.add(stream, data, seed, decay, known)
        if stream is not None:
            stream.decay(decay)
        return stream

    def fit_stream(self, stream: Stream | None, wait: bool) -> SparseResult | None:
        """The fit of the rows so far. If they are too few: None to `wait` for more, or an error."""
        with fitting(torch.device("cpu") if stream is None else stream.like.device):
            if self.sharded:
                stream = join_shards(stream, self.device, self.collective)
            else:
                facts = {} if stream is None else stream.flush().facts
                self.collective.assert_same({"having rows": bool(facts), **facts})
        if (shortage := self._shortage(stream)) and not wait:
            raise ValueError(shortage)
        if shortage or stream is None:
            return None
        with fitting(stream.like.device):
            result = estimate(data := GramData(stream), None, self.settings, self.collective)
            positions = stream.sample.positions.tolist()
            with numbered_as(positions):
                warn_of_extremes(data.training, result.x_support_)
            if len(positions) < stream.assigner.n_rows:
                warn_of_unsampled_extremes(data.training, data.sd, result.x_support_)
            named = training_outliers(
                result.score_distance, result.residual_distance, result.used_rows, positions
            )
        return replace(result, named_outliers=named)

    def _shortage(self, stream: Stream | None) -> str | None:
        """Why these rows allow no fit yet."""
        if stream is None or len(stream.sample.values) < 2:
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

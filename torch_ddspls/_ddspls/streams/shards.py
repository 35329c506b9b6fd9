"""Joining the streams of ranks that each hold some of the rows."""

from dataclasses import replace

import torch

from ..._runtime.collective import Collective
from .stream import Stream, StreamRows


def join_shards(
    own: Stream | None, device: torch.device | None, collective: Collective
) -> Stream | None:
    """The stream of all ranks' rows, from each one's own; None if no rank has a row.

    A rank without rows gets it on `device`, or else on its own device of the type of the others'.
    """
    shard = None
    if own is not None:
        rows = own.flush().sample.to(torch.device("cpu"), own.like.dtype)
        now, device = own.log_decay, own.like.device  # each rank has decayed at its own pace
        rows = replace(rows, priorities=rows.priorities - now, log_decays=rows.log_decays - now)
        shard = own.layout, own.assigner, rows, device.type
    shards = {rank: found for rank, found in enumerate(collective.gather(shard)) if found}
    if not shards:
        return None
    first, (layout, assigner, sample, kind) = next(iter(shards.items()))
    if device is None:
        device = torch.device(kind if torch.get_device_module(kind).is_available() else "cpu")
    for other, *_ in shards.values():
        layout = layout.with_classes(other.classes)
    parts, n_rows = [], 0
    for rank, (other, each, rows, _) in shards.items():
        facts = vars(other.with_classes(layout.classes)) | {"dtype": rows.values.dtype}
        for name, value in (vars(layout) | {"dtype": sample.values.dtype}).items():
            if facts[name] != value:
                raise ValueError(
                    f"The shards of ranks {first} and {rank} differ in {name}: {value} against "
                    f"{facts[name]}. Every rank must hold the same columns."
                )
        rows = rows.widened(other.places_in(layout, rows.values.device), layout.width)
        parts.append(replace(rows, positions=rows.positions + n_rows))  # through the ranks in turn
        n_rows += each.n_rows
    joined = Stream(layout, replace(assigner, n_rows=n_rows), sample.weights.to(device))
    if own is not None:
        joined.buckets = own.buckets.widened(own.layout.places_in(layout, device), layout.width)
    joined.sample = StreamRows.join(parts).subsample().to(device, sample.values.dtype)
    if len(joined.sample.values):
        joined.buckets.all_reduce(
            joined.sample.values[0].to(joined.buckets.mean), collective.all_reduce_
        )
    return joined

"""A dict of tables as one matrix: for a fit, for its later batches, and for new rows."""

from collections.abc import Collection, Mapping, Sequence
from functools import reduce

import torch
from torch import Tensor

from ..._runtime.devices import supported_dtype
from ..._runtime.errors import warn
from ..._runtime.modes import may_overflow, values_are_readable
from ..arrays import Data, column_names, listing, select_columns, to_tensor, working_dtype
from ..checks import Matrix, check_finite, read_matrix, transpose_hint
from ..containers import column_labels, is_dict
from ..pairing import ALIGN_HINT, check_counters, check_same_samples
from .layout import Block, full_names, label, names_as_in

_FILL_HINT = 'pass missing="mean" or missing="model" to have it filled'


def given_blocks(X: Mapping[str, Data]) -> dict[str, Data]:
    """The blocks of a dict, less those that are None."""
    if odd := [key for key in X if not isinstance(key, str)]:
        raise TypeError(f"The keys of X name its blocks, so they must be text; got {listing(odd)}.")
    if not (given := {str(key): data for key, data in X.items() if data is not None}):
        raise ValueError("X is a dict without any block.")
    return given


def _check_rows(tables: Mapping[str, Tensor]) -> None:
    """Require the same rows (...,) of all blocks (..., columns)."""
    (first, like), *others = tables.items()
    for key, values in others:
        if values.shape[:-1] != like.shape[:-1]:
            is_turned = values.ndim == like.ndim == 2 and values.shape[1] == len(like)
            raise ValueError(
                f"{label(first)} has shape {tuple(like.shape)} and {label(key)} has shape "
                f"{tuple(values.shape)}, but all blocks need the same rows."
                + (transpose_hint(label(key)) if is_turned else f" {ALIGN_HINT}")
            )


def _check_present(values: Tensor, key: str, hint: str) -> None:
    """Name a row of (..., columns) for which the whole block is missing."""
    if not values_are_readable(values) or not bool(values.detach().sum().isnan()):
        return
    if rows := values.isnan().all(-1).flatten().nonzero()[:, 0].tolist():
        raise ValueError(
            f"Block {key!r} of X is missing for row{'s' * (len(rows) > 1)} {listing(rows)}: all "
            f"its values are NaN there. {hint}"
        )


def _common_dtype(tables: Collection[Tensor], otherwise: torch.dtype) -> torch.dtype:
    """The highest precision among the blocks. Integers follow it, but not below float32."""
    kinds = [values.dtype for values in tables if values.is_floating_point()]
    if not kinds:
        return otherwise
    return reduce(torch.promote_types, kinds + [torch.float32] * (len(kinds) < len(tables)))


def read_blocks(
    X: Mapping[str, Data],
    *,
    device: torch.device | str | None,
    dtype: torch.dtype | None,
    allow_nan: bool,
    hint: str,
) -> tuple[Matrix, list[Block]]:
    """`read_matrix` for the joined blocks, and their layout."""
    given = given_blocks(X)
    tables = {key: to_tensor(data, label(key)).detach() for key, data in given.items()}
    places = [values.device for values in tables.values()]
    target = torch.device(device or next((d for d in places if d.type != "cpu"), places[0]))
    common = torch.empty(0, dtype=_common_dtype(tables.values(), torch.float64), device="cpu")
    dtype, blocks = dtype or working_dtype(common, target), list[Block]()
    for key, data in given.items():
        names = column_names(data)
        tables[key] = values = read_matrix(
            tables[key], label(key), names=names, device=target, dtype=dtype, allow_nan=True
        ).values
        check_counters(values, label(key), names)
        blocks.append(Block(name=key, size=values.shape[1], columns=names, needed=True))
    _check_rows(tables)
    check_same_samples({label(key): data for key, data in given.items()})
    for block in () if allow_nan else blocks:
        key = block["name"]
        _check_present(tables[key], key, hint)
        check_finite(tables[key], label(key), block["columns"], hint=hint)
    return Matrix(torch.cat(list(tables.values()), 1), full_names(blocks), False), blocks


def _matched(
    X: Mapping[str, Data], blocks: Sequence[Block] | None, ignored: Sequence[str] = ()
) -> dict[str, Data]:
    """The blocks that are there, in the order of the fit, and so the columns within each."""
    if blocks is None:
        raise TypeError(
            "X is a dict of blocks, but the model was fitted on one table. Pass one table with "
            "those columns. To use blocks, fit DDSPLS, DDSPLSClassifier or PLS on the dict."
        )
    given, known = given_blocks(X), [block["name"] for block in blocks]
    if unknown := [key for key in given if key not in known and key not in ignored]:
        raise ValueError(
            f"X has blocks that the model does not know: {listing(unknown)}. Its blocks are "
            f"{listing(known)}."
        )
    if not any(key in given for key in known):
        raise ValueError(f"X has none of the blocks that the model kept: {listing(known)}.")
    return {
        block["name"]: select_columns(given[block["name"]], block["columns"], label(block["name"]))
        for block in blocks
        if block["name"] in given
    }


def _sized(data: Data, block: Block) -> Tensor:
    """The values (..., size) of a block whose columns are in order."""
    name, size = label(block["name"]), block["size"]
    values = to_tensor(data, name)
    if values.shape[-1:] != (size,):
        raise ValueError(
            f"{name} has shape {tuple(values.shape)}, but the model's block has {size} columns: "
            f"pass (..., {size})." + transpose_hint(name) * (values.shape[:-1] == (size,))
        )
    return values


def _select_joined(X: Data, blocks: Sequence[Block] | None, names: Sequence[str] | None) -> Data:
    """`select_columns` for one table, which may hold the blocks side by side."""
    if blocks is not None:
        is_row = getattr(X, "ndim", 2) == 1 and hasattr(X, "iloc")
        names = names_as_in(list(X.index) if is_row else column_labels(X), blocks, names)
    return select_columns(X, names, "X")


def like_first(X: Data, blocks: Sequence[Block] | None, names: Sequence[str] | None) -> Data:
    """A later batch of a stream, with the blocks and columns of the first in their order."""
    if not is_dict(X):
        return _select_joined(X, blocks, names)
    given = _matched(X, blocks)
    for block in blocks or ():
        if block["name"] not in given:
            raise ValueError(
                f"Block {block['name']!r} of X is missing from this batch. A stream or a shard "
                "cannot be filled, so each batch needs all blocks. Or pass all data to fit."
            )
        _sized(given[block["name"]], block)
    return given


def _check_absent(absent: Sequence[Block], fills: bool, whole: bool) -> None:
    if not fills and (needed := [block["name"] for block in absent if block["needed"]]):
        raise ValueError(
            f"X lacks blocks that the model uses: {listing(needed)}. Add them, or {_FILL_HINT}."
        )
    if whole and absent:
        problem = (
            f"X lacks the blocks {listing([block['name'] for block in absent])}. Outlier distances "
            "need every block, even one of which no column is selected"
        )
        if not fills:
            raise ValueError(f"{problem}. Add them, or use the distances of compact().")
        warn(f"{problem}, so these are now the distances of the filled rows.")


def join_new_rows(
    X: Data,
    blocks: Sequence[Block] | None,
    names: Sequence[str] | None,
    like: Tensor,
    *,
    ignored: Sequence[str],
    fills: bool,
    whole: bool,
    as_layer: bool,
) -> Tensor:
    """New rows (..., p) with their graphs, on the device of `like`. A missing block is NaN.

    Args:
        ignored: Keys that X may have beside those of the blocks.
        fills: The model fills NaN. If not, it can only do without a block that it does not need.
        whole: Every block counts, as in the residual of X.
        as_layer: An overflow of mixed precision passes.
    """
    if not is_dict(X):
        return to_tensor(_select_joined(X, blocks, names), "X")
    given = _matched(X, blocks, ignored)
    assert blocks is not None
    _check_absent([block for block in blocks if block["name"] not in given], fills, whole)
    tables = {b["name"]: _sized(given[b["name"]], b) for b in blocks if b["name"] in given}
    _check_rows(tables)
    check_same_samples({label(key): data for key, data in given.items()})
    dtype = supported_dtype(_common_dtype(list(tables.values()), like.dtype), like.device)
    rows, parts = next(iter(tables.values())).shape[:-1], []
    for block in blocks:
        # Where the model does without a block, any finite value will do: its weights are 0.
        if (values := tables.get(block["name"])) is None:
            blank = torch.nan if fills else 0.0
            parts.append(like.new_full((), blank, dtype=dtype).expand(*rows, block["size"]))
            continue
        if not (fills or whole or block["needed"]):
            values = values.masked_fill(values.isnan().all(-1, keepdim=True), 0)
        elif not (fills or (as_layer and may_overflow(values))):
            _check_present(values, block["name"], f"Remove those rows, or {_FILL_HINT}.")
        parts.append(values.to(like.device, dtype))
    return torch.cat(parts, -1)

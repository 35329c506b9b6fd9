"""How many resamples and thresholds to process at once.

`plan` sets aside what all resamples share, and halves the thresholds until one resample fits. The
rest of `max_memory` goes to larger batches (on a CPU, up to its cache) and to keeping them.
"""

import math
from dataclasses import dataclass

import torch

from ..._numerics.moments import CACHED_X

#: Above this many responses, it pays to sort the rows and columns of each resample on their own.
SORT_RESPONSES_ABOVE = 6

# Entries of S for each resample in a `MatrixStack`, if one threshold does not exceed it. With many
# responses, a stack takes more operator calls.
_STACK, _TALL_STACK = 2**13, 2**15
_CPU_STACK = 2**21  # entries of S in all, to stay in the last-level cache
_CPU_SCORES = 2**23
_CPU_FEWEST = 8  # with fewer resamples, products with X wait for memory
_RESERVE = 30 * 2**20  # glibc adapts to blocks below 32 MiB
_LONG_STACK, _LONG_FEWEST = 2**17, 25


@dataclass(frozen=True)
class Budget:
    """The sizes that keep tuning within `max_memory`. Memory is counted in tensor elements."""

    n_rows: int  # of X
    resamples: int  # in a batch
    thresholds: int  # in one sweep of a batch
    block: int  # entries of S for each resample in a `MatrixStack`
    slack: int  # entries of `block` that may be wasted to save operator calls
    tile: int  # columns of X that may be copied at once
    sparse: int  # bytes for the entries and running sums of the sparse strategy
    cache: int  # elements left for keeping batches between components
    reserve: int  # bytes of scratch memory to get at once
    has_float32_copy: bool  # whether there is room for X in float32, beside a more precise one


def kept_size(shape: tuple[int, int, int], depth: int, has_weights: bool = True) -> int:
    """The elements that a resample holds after `depth` components, once it is swept."""
    n, p, q = shape
    weights = has_weights * depth * (p + q)
    return (q + 3) * p + weights + (2 * q + 4 * depth + 6) * n + (depth + 9) * (depth + q)


def plan(
    shape: tuple[int, int, int],
    n_resamples: int,
    n_thresholds: int,
    depth: int,
    max_memory: int,
    like: torch.Tensor,
) -> Budget:
    """Plan for data of `shape` (n, p, q) and at most `depth` components."""
    n, p, q = shape
    available = max_memory // like.element_size()
    # The full-data fit, the stability sums, and the sorting of columns.
    shared = (4 * depth + 8 * q + 16) * p + (4 * depth + 4 * q + 8) * n
    kept = kept_size(shape, depth)
    # Copies of M and moments in the making, and the copy of a state that a component makes.
    fixed = (2 * q + 8) * p + (2 * depth + 6 * q + 8) * n + 3 * depth * (depth + q)
    each = 2 * n + 10 * q + 3 * depth + 30  # a threshold's scores and statistics
    padded = (q + 3 * (q > SORT_RESPONSES_ABOVE)) * p  # sorted rows are padded to a multiple of 4

    def stack_entries(thresholds: int, wanted: int = _STACK) -> int:
        return max(padded, min(thresholds * padded, wanted))

    def resample(thresholds: int, wanted: int = _STACK) -> int:
        # S, u and their copies for later attempts; then the Gram matrices and their powers.
        entries = stack_entries(thresholds, wanted)
        return fixed + thresholds * each + 3 * entries + 6 * min(entries, thresholds * (q + 3) ** 2)

    least = shared + kept + resample(1) + 3 * n
    if available < least:
        raise ValueError(
            f"max_memory={max_memory} is too small: one resample of these data needs "
            f"{least * like.element_size()} bytes. Raise it, or lower max_components."
        )
    # Only a rough sweep reads the copy, and it needs all resamples kept.
    for_copy = available - least - n_resamples * kept_size(shape, 1)
    has_float32_copy = like.element_size() > 4 and for_copy > 2 * n * p
    available -= has_float32_copy * (n * p // 2)
    reserve = _RESERVE * (like.is_cpu and (available - least) * like.element_size() > 16 * _RESERVE)
    available -= reserve // like.element_size()
    tile = min(p, 1 + (available - least) // (8 * 3 * n))
    available -= shared + 3 * n * tile

    thresholds = max(1, n_thresholds)
    while thresholds > 1 and kept + resample(thresholds) > available:
        thresholds //= 2
    # A CPU wants its work to stay in cache. Other devices want few, large operations.
    on_cpu, is_large = like.device.type == "cpu", n * p > CACHED_X
    wanted = max(_STACK, available // (32 * n_resamples))
    if on_cpu and is_large and n > 32 * q:  # products with X outweigh what a long stack wastes
        wanted = min(wanted, _LONG_STACK)
    elif on_cpu:
        wanted = min(wanted, _TALL_STACK) if q > SORT_RESPONSES_ABOVE else _STACK
    if kept + resample(thresholds, wanted) > available:
        wanted = _STACK
    work = resample(thresholds, wanted)
    # Building batches again costs more than working in smaller ones.
    keeps_all = n_resamples * kept <= min(0.6 * available, available - work)
    if keeps_all:
        available -= n_resamples * kept
        count = max(1, 5 * available // 6 // work)
    else:
        work += kept
        count = max(1, available // 2 // work)
    if on_cpu:
        cached = min(_CPU_STACK // stack_entries(thresholds), _CPU_SCORES // (thresholds * n))
        count = min(count, max(_LONG_FEWEST if is_large else _CPU_FEWEST, cached))
    count = math.ceil(n_resamples / math.ceil(n_resamples / count))  # batches of equal size
    entries = stack_entries(thresholds, wanted)
    slack = wanted // (2 if q > SORT_RESPONSES_ABOVE else 8) if on_cpu else entries // 2
    spare = available - count * work
    sparse = spare // (1 if keeps_all else 3) * on_cpu
    cache, room = spare - sparse + keeps_all * n_resamples * kept, sparse * like.element_size()
    return Budget(
        n, count, thresholds, entries, slack, tile, room, cache, reserve, has_float32_copy
    )

"""How many resamples and thresholds to process at once."""

import math
from dataclasses import dataclass

import torch

_BLOCK = 2**13  # entries of S for each resample in a block, if one threshold does not exceed it
_CPU_BLOCKS = 2**21  # entries of S in all, to stay in the last-level cache
_CPU_SCORES = 2**23
_CPU_FEWEST = 8  # with fewer resamples, products with X wait for memory
#: An X of more entries leaves the cache, and each pass over it should serve many rows of weights.
CACHED_X = 2**21
_LONG_BLOCK, _LONG_FEWEST = 2**17, 25


@dataclass(frozen=True)
class Budget:
    """The sizes that keep tuning within `max_memory`. Memory is counted in tensor elements."""

    resamples: int  # in a chunk
    thresholds: int  # in one sweep of a chunk
    block: int  # entries of S for each resample
    slack: int  # of those, how many may be wasted to save operator calls
    tile: int  # columns of X that may be copied at once
    sparse: int  # bytes for the entries and running sums of the whole-path strategy
    cache: int  # elements left for keeping chunks between components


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
    # A resample's state, the copy of it that the next component makes, and M in the making.
    fixed = (depth + 5 * q + 10) * p + (5 * depth + 8 * q + 12) * n + 4 * depth * (depth + q)
    each = 2 * n + 10 * q + 3 * depth + 30  # a threshold's scores and statistics
    padded = (q + 3) * p

    def block(thresholds: int, wanted: int = _BLOCK) -> int:
        return max(padded, min(thresholds * padded, wanted))

    def resample(thresholds: int, wanted: int = _BLOCK) -> int:
        # S, u and their copies for second tries; then the Gram matrices and their powers.
        entries = block(thresholds, wanted)
        return fixed + thresholds * each + 4 * entries + 6 * min(entries, thresholds * (q + 3) ** 2)

    least = shared + resample(1) + 3 * n
    if available < least:
        raise ValueError(
            f"max_memory={max_memory} is too small: one resample of these data needs "
            f"{least * like.element_size()} bytes. Raise it, or lower max_components."
        )
    tile = min(p, 1 + (available - least) // (4 * 3 * n))
    available -= shared + 3 * n * tile

    thresholds = max(1, n_thresholds)
    while thresholds > 1 and resample(thresholds) > available:
        thresholds //= 2
    # A CPU wants its work to stay in cache. Other devices want few, large operations.
    on_cpu, is_large = like.device.type == "cpu", n * p > CACHED_X
    wanted = max(_BLOCK, available // (32 * n_resamples))
    if on_cpu:  # with many rows, the products with X outweigh whatever a long block wastes
        wanted = min(wanted, _LONG_BLOCK) if is_large and n > 32 * q else _BLOCK
    if resample(thresholds, wanted) > available:
        wanted = _BLOCK
    count = max(1, available // 2 // resample(thresholds, wanted))
    if on_cpu:
        cached = min(_CPU_BLOCKS // block(thresholds), _CPU_SCORES // (thresholds * n))
        count = min(count, max(_LONG_FEWEST if is_large else _CPU_FEWEST, cached))
    count = math.ceil(n_resamples / math.ceil(n_resamples / count))  # even chunks
    entries = block(thresholds, wanted)
    slack = wanted // 16 if on_cpu else entries // 2
    spare = available - count * resample(thresholds, wanted)
    sparse = spare // 3 if on_cpu else 0
    return Budget(
        count, thresholds, entries, slack, tile, sparse * like.element_size(), spare - sparse
    )

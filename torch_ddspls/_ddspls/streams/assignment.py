"""Which bucket a row goes to. That depends on a seed and the row, never on the size of batches."""

import zlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._inputs.labels import Labels

Integers = NDArray[np.int64]


def _mix(seed: int, values: Integers) -> NDArray[np.uint64]:
    """The outputs of the generator SplitMix64 at these steps: random bits for each value."""
    z = (values.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(seed)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def _plain(label: Any) -> int | float | str:
    """A label as a checkpoint can hold it, and as all ranks spell it."""
    if isinstance(label, int | float):
        return int(label) if label == int(label) else label
    return str(label)


@dataclass
class BucketAssigner:
    """Assigns the rows of one stream to `count` buckets. Its fields are keys of a checkpoint."""

    count: int
    seed: int
    #: The first groups, which get a bucket each. None where ranks, who meet them in different
    #: orders, must agree.
    first_groups: list[int | float | str] | None = field(default_factory=list)
    n_rows: int = 0

    def by_position(self, positions: Integers) -> Integers:
        """Each run of `count` rows goes round all buckets, from a random one."""
        turns = _mix(self.seed, positions // self.count) % np.uint64(self.count)
        return (positions + turns.astype(np.int64)) % self.count

    def by_group(self, groups: Labels) -> Integers:
        """The bucket of each row, from a hash of its group's label."""
        codes, labels = groups.codes.numpy(), [_plain(level) for level in groups.levels]
        checksums = np.array([zlib.crc32(ascii(label).encode()) for label in labels])
        buckets = (_mix(self.seed, checksums) % np.uint64(self.count)).astype(np.int64)
        if (first := self.first_groups) is not None:
            in_turn = np.unique(codes, return_index=True)[1].argsort()[: 2 * self.count]
            new = [labels[code] for code in in_turn if labels[code] not in first]
            first += new[: self.count - len(first)]
            own = {label: bucket for bucket, label in enumerate(first)}
            buckets = np.array([own.get(*pair) for pair in zip(labels, buckets, strict=True)])
        return np.asarray(buckets[codes])

    def assign(self, count: int, groups: Labels | None) -> tuple[Integers, Integers]:
        """The positions and the buckets of the next `count` rows."""
        positions = np.arange(self.n_rows, self.n_rows + count, dtype=np.int64)
        buckets = self.by_position(positions) if groups is None else self.by_group(groups)
        self.n_rows += count
        return positions, buckets

    def priorities(self, positions: Integers) -> NDArray[np.float64]:
        """The logs of exponential variates. The rows with the lowest are a random sample."""
        uniform = (_mix(self.seed ^ 0x5851F42D4C957F2D, positions) >> np.uint64(12)) + 0.5
        return np.asarray(np.log(-np.log(uniform / 2**52)))

    def order(self) -> list[int]:
        """The buckets by their first groups, as a fit on rows would number those."""
        first = self.first_groups or []
        named = sorted(range(len(first)), key=lambda k: (isinstance(first[k], str), first[k]))
        return [*named, *range(len(first), self.count)]

"""Which columns of the joined X belong to which block, and what they are called."""

from collections import Counter
from collections.abc import Sequence
from itertools import accumulate
from typing import TypedDict

from torch import Tensor

from ..arrays import listing


class Block(TypedDict):
    """One block, as plain values. The keys are part of the saved format."""

    name: str
    size: int
    columns: list[str] | None
    needed: bool  # by the scores. A compiled forward pass could not read that from the weights.


def label(name: str) -> str:
    """What messages call a block."""
    return f"X[{name!r}]"


def spans(blocks: Sequence[Block]) -> dict[str, slice]:
    """The columns of each block in the joined X."""
    stops = accumulate(block["size"] for block in blocks)
    return {b["name"]: slice(stop - b["size"], stop) for b, stop in zip(blocks, stops, strict=True)}


def full_names(blocks: Sequence[Block]) -> list[str]:
    """The names (p,) of the joined columns, each as "block:column"."""
    names = [
        [f"{b['name']}:{column}" for column in b["columns"] or (f"x{j}" for j in range(b["size"]))]
        for b in blocks
    ]
    if any(":" in block["name"] for block in blocks):
        counts = Counter(name for own in names for name in set(own))
        if shared := sorted(name for name, count in counts.items() if count > 1):
            raise ValueError(
                f"Columns of two blocks would both be called {listing(shared)}. Rename the block "
                "that has a colon in its key."
            )
    return [name for own in names for name in own]


def names_as_in(
    given: Sequence[object] | None, blocks: Sequence[Block], names: Sequence[str] | None
) -> Sequence[str] | None:
    """The fit's `names`, in the form that the `given` labels of a joined table have.

    That is "block:column", (block, column) or the column alone. None says to go by position.
    """
    if not (given and names and set(map(str, given)).isdisjoint(names)):
        return names
    pairs: list[tuple[str, object]] = []
    for block, (key, span) in zip(blocks, spans(blocks).items(), strict=True):
        # A compact model has only some columns, and its names keep the numbers that they had.
        numbers = (int(name.removeprefix(f"{key}:x")) for name in names[span])
        pairs += [(key, column) for column in block["columns"] or numbers]
    if str(given[0]).startswith(tuple(f"({block['name']!r}, " for block in blocks)):
        return [str(pair) for pair in pairs]
    return [str(column) for _, column in pairs] if any(b["columns"] for b in blocks) else None


def with_needs(blocks: Sequence[Block], weights: Tensor) -> list[Block]:
    """The blocks, each `needed` if it has a non-zero entry in `weights` (p, R)."""
    used = weights.any(1).cpu().split([block["size"] for block in blocks])
    return [{**block, "needed": bool(own.any())} for block, own in zip(blocks, used, strict=True)]


def narrowed(blocks: Sequence[Block], kept: Tensor) -> list[Block]:
    """The blocks of the columns that are `kept` (p,). One that has none is dropped."""
    result: list[Block] = []
    for block, own in zip(blocks, kept.cpu().split([b["size"] for b in blocks]), strict=True):
        if positions := own.nonzero()[:, 0].tolist():
            columns = block["columns"] and [block["columns"][j] for j in positions]
            result.append({**block, "size": len(positions), "columns": columns})
    return result

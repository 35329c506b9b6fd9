"""The table of predicted classes."""

from typing import Any

from numpy.typing import NDArray

from .summary import Table


def confusion_table(counts: NDArray[Any], names: list[str], rows: str) -> Table:
    """Counts (K, K) of the classes `names`, among what is called `rows`."""
    keys = [f"predicted_{name}" for name in names]
    return Table(
        f"{rows.capitalize()}, by observed class (down) and predicted class (across)",
        {"observed": names, **dict(zip(keys, counts.T, strict=True))},
        headers=dict(zip(keys, names, strict=True)),
    )

"""The options of `DDSPLS` that decide what a search chooses."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SearchOptions:
    """`DDSPLS` documents the fields. A search gets `ridge` in the units of its `Dataset`."""

    criterion: str = "gap"
    n_components: int | None = None
    max_components: int = 30
    max_features: int | None = None
    ridge: float | None = None
    min_q2: float = 0.0
    min_built: float = 0.9
    min_effect: float = 0.4
    classifies: bool = False  # Y codes labels

"""The warning, before it starts, that a search over thresholds will take minutes.

The estimate comes from the shapes alone, so it is the same on every machine and run.
"""

from typing import Any

from ..._runtime.errors import warn
from ..resampling.interface import Dataset
from .settings import Settings

_SECONDS = 3.2e-9  # on one core, for an entry of M at one threshold of one resample
_SWEEPS = 8  # a long search costs about so many first sweeps: later ones try fewer thresholds
_SLOW = 120  # seconds


def estimated_seconds(data: Dataset[Any], n_resamples: int, settings: Settings) -> float:
    """Roughly how long the searches over thresholds take on one core, if the data have signal."""
    search = settings.search
    depth = search.n_components or min(search.max_components, data.n_responses + 3)
    searches = len(settings.scales) * (2 if search.criterion == "auto" else 1)
    sweep = n_resamples * len(settings.grid) * data.threshold_cost() * _SECONDS
    return searches * min(depth, _SWEEPS) * sweep


def warn_of_slow_search(data: Dataset[Any], n_resamples: int, settings: Settings) -> None:
    """Warn if this rank's `n_resamples` are likely to take minutes. No GPU has been timed."""
    if not data.like.is_cpu or (seconds := estimated_seconds(data, n_resamples, settings)) < _SLOW:
        return
    remedy = "A smaller n_bootstrap or lambda_grid shortens it in proportion."
    if not data.training.has_missing_y:
        remedy = f'criterion="predict" tries no thresholds, and is much faster here. {remedy}'
    warn(
        f'The search of criterion="{settings.search.criterion}" may take minutes: roughly '
        f"{float(f'{seconds / 60:.1g}'):,.0f} on one core, for X with {len(data.varies):,} columns "
        f"and Y with {data.n_responses:,}. {remedy}"
    )

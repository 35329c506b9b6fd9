"""The blocks of X, behind a plot that has the variables on its horizontal axis."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.text import Annotation
from numpy.typing import NDArray

from .lettering import plain

_LINES = 3  # on which the names of narrow blocks can step aside
_LINE_HEIGHT = 9  # points


class _Stagger(Artist):
    """Just before they are drawn, puts each name on the first line that has room for it."""

    zorder = -1

    def __init__(self, labels: list[Annotation]) -> None:
        super().__init__()
        self.labels = labels
        self.set_in_layout(False)

    def draw(self, renderer: Any) -> None:
        assert self.axes is not None
        frame, point = self.axes.bbox, renderer.points_to_pixels(1)
        ends = np.full(_LINES, -np.inf)
        for label in self.labels:
            label.set(position=(0, 0), visible=True)
            left, right = label.get_window_extent(renderer).intervalx
            shift = max(frame.x0 + 2 * point - left, 0) + min(frame.x1 - right, 0)
            if len(free := np.flatnonzero(ends < left + shift)):
                ends[free[0]] = right + shift + 3 * point
                label.set_position((shift / point, -2 - _LINE_HEIGHT * free[0]))
            label.set_visible(bool(len(free)))


def mark_blocks(ax: Axes, places: NDArray[Any], owners: Sequence[str]) -> None:
    """Shade every second run of equal `owners`, which stand at `places`, and name each run."""
    labels, stop = [], 0
    for index, (name, run) in enumerate(groupby(owners)):
        start, stop = stop, stop + len(list(run))
        first, last = places[start], places[stop - 1]
        if index % 2:
            ax.axvspan(first - 0.5, last + 0.5, color="#888888", alpha=0.15, lw=0, zorder=0)
        label = ax.annotate(
            plain(name, 18),
            ((first + last) / 2, 1),
            (0, 0),
            xycoords=("data", "axes fraction"),
            textcoords="offset points",
            ha="center",
            va="top",
            fontsize="x-small",
            fontweight="bold",
        )
        label.set_in_layout(False)
        labels.append(label)
    low, high = ax.dataLim.intervaly
    ax.update_datalim([(places[0], high + 0.2 * (high - low))])  # room for the names
    ax.add_artist(_Stagger(labels))

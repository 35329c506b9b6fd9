"""Many columns along the horizontal axis: stems, or lines where their names form a scale."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from .lettering import plain

Array = NDArray[Any]

_STEMS = 2000  # more would share pixels
_DOTS = 300  # with more, stems merge into an area
_GAP = 3  # a line breaks at a step of this many times the usual one
_MEASURE = re.compile(r"(\D*?)((?:^-)?\d+(?:\.\d+)?)(\D*)")  # such as "902 nm"


def scale_of(names: Sequence[str]) -> Array | None:
    """The numbers (p,) in names that run along a scale, as wavelengths do; otherwise None."""
    numbers, units = [], set()
    for name in names:
        if (part := _MEASURE.fullmatch(name)) is None:
            return None
        numbers.append(float(part[2]))
        units.add((part[1], part[3]))
    steps = np.diff(numbers)
    if len(steps) < 1 or len(units) > 1 or abs(np.sign(steps).sum()) < len(steps):
        return None
    # Neither "gene 1", "gene 2", … nor sorted identifiers measure anything.
    is_counter = bool(units.pop()[0]) and numbers[0] <= 1 and bool((steps == 1).all())
    # A scale that was rounded may have steps of 1 and 2.
    is_even = np.mean(np.abs(np.log(steps / np.median(steps))) < np.log(2.1)) > 0.8
    return np.array(numbers) if is_even and not is_counter else None


def _thinned(y: Array, shown: Array) -> Array:
    """The extremes of each run of columns cover the marks between them."""
    if len(shown) <= _STEMS:
        return shown
    runs = np.split(shown, np.flatnonzero(np.diff(shown * (_STEMS // 2) // len(y))) + 1)
    return np.unique([run[[y[run].argmin(), y[run].argmax()]] for run in runs])


def stems(ax: Axes, x: Array, y: Array, sd: Array | None, color: Any, n_shared: int) -> Any:
    """A stem for each value but 0. If series share many columns, `n_shared`, only a dot."""
    shown = _thinned(y, np.flatnonzero(np.nan_to_num(y)))
    if sd is not None:
        low, high = (y - sd)[shown], (y + sd)[shown]
        ax.vlines(x[shown], low, high, color="#777777", alpha=0.4, linewidth=0.8, zorder=1)
    if n_shared > _DOTS // 3:  # the stems would cover one another
        return ax.plot(x[shown], y[shown], "o", color=color, markersize=1.5, alpha=0.8)[0]
    if len(shown) <= _DOTS:
        ax.plot(x[shown], y[shown], "o", color=color, markersize=2.5)
    return ax.vlines(x[shown], 0, y[shown], color=color, linewidth=0.8, alpha=0.8)


def line(ax: Axes, x: Array, y: Array, sd: Array | None, color: Any) -> Any:
    """A line in a band of ± `sd`, which breaks where the scale has a gap."""
    steps = np.abs(np.diff(x))
    gaps = np.flatnonzero(steps > _GAP * np.median(steps)) + 1
    x, y = np.insert(x, gaps, np.nan), np.insert(y, gaps, np.nan)
    if sd is not None:
        sd = np.insert(sd, gaps, np.nan)
        ax.fill_between(x, y - sd, y + sd, color=color, alpha=0.2, linewidth=0)
    absent = np.pad(np.isnan(y), 1, constant_values=True)
    alone = (absent[:-2] & absent[2:]).tolist()  # a single point makes no line
    return ax.plot(x, y, color=color, linewidth=1, marker=".", markevery=alone)[0]


def covered(mark: Any) -> Array:
    """The ends (m, 2, 2) of the pieces of `stems` or a `line`, for labels to keep clear of."""
    if not isinstance(mark, Line2D):
        return np.reshape(mark.get_segments(), (-1, 2, 2))
    points = np.asarray(mark.get_xydata())
    ends = np.stack(
        [points, points] if mark.get_linestyle() == "None" else [points[:-1], points[1:]], 1
    )
    return np.asarray(ends[np.isfinite(ends).all((1, 2))])


def label_axis(ax: Axes, names: Sequence[str], scale: Array | None, noun: str) -> None:
    """Ticks with the names of a scale, in their order; or else with column numbers."""
    first, last = (0, len(names)) if scale is None else (scale[0], scale[-1])
    if scale is None:
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
        noun += " (column number)"
    else:
        places = np.linspace(first, last, 5)
        ticks = np.unique(np.abs(scale[:, None] - places).argmin(0))
        ax.set_xticks(scale[ticks], [plain(names[index], 10) for index in ticks])
    margin = 0.02 * (last - first)
    ax.set(xlabel=noun, xlim=(first - margin, last + margin))

"""Figures and axes for `model.plot(kind, ax=None, **options)`.

A family writes a painter `(result, canvas, *, options)` for each kind, and hands them to `draw`.
An overview gives each of its panels to another painter, as a `Canvas` of its own.

A painter checks its options before it asks for axes. Where a fit has nothing to show, such as no
component, it calls `notice`; where the request makes no sense, it raises.
"""

import inspect
import math
import textwrap
import threading
from collections.abc import Callable, Mapping
from typing import Any

import matplotlib
import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..._inputs.options import check_choice
from .lettering import add_fallback_fonts

Painter = Callable[..., None]

#: Holds only while a plot is built. The user's style decides everything else.
_STYLE: dict[Any, Any] = {
    "text.usetex": False,
    "text.parse_math": True,  # `plain` escapes dollar signs, which only the parser undoes
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": "medium",
}
#: matplotlib's settings and pyplot's figures belong to all threads, so plots take turns.
_TURN = threading.RLock()


class Canvas:
    """Where a painter draws: a new figure, the user's axes, or a sequence of axes.

    Attributes:
        is_single: One `Axes` was given, so a painter should keep to one panel if it can.
        used, created: The axes handed out, and the figure if this canvas made it.
    """

    def __init__(self, ax: Any = None) -> None:
        self._given = None if ax is None else list(np.array(ax, dtype=object).flat)
        if self._given is not None and not all(isinstance(a, Axes) for a in self._given):
            raise TypeError(
                f"ax must be None, a matplotlib Axes or a sequence of them; got {ax!r}."
            )
        self.is_single = self._given is not None and len(self._given) == 1
        self.used: list[Axes] = []
        self.created: Figure | None = None

    def axes(self, size: tuple[float, float] = (6.4, 4.4)) -> Axes:
        """One panel. `size`, in inches, applies to a new figure."""
        return self.panels(1, size=size)[0]

    def panels(
        self, count: int, *, columns: int | None = None, size: tuple[float, float] = (4.4, 3.4)
    ) -> list[Axes]:
        """`count` panels of `size` each, row by row. A single given `Axes` is split into them."""
        columns = min(count, columns or (count if count <= 3 else math.ceil(math.sqrt(count))))
        rows = math.ceil(count / columns)
        if self._given is None:
            inches = (max(4.4, size[0] * columns), max(3.4, size[1] * rows))
            self.created = pyplot.figure(figsize=inches, layout="constrained")
            grid = self.created.add_gridspec(rows, columns)
            self.used = [self.created.add_subplot(grid[index]) for index in range(count)]
        elif len(self._given) >= count:
            self.used = self._given[:count]
        elif self.is_single and (place := self._given[0].get_subplotspec()) is not None:
            figure, grid = self._given[0].figure, place.subgridspec(rows, columns)
            self._given[0].remove()
            self.used = [figure.add_subplot(grid[index]) for index in range(count)]
        else:
            raise ValueError(
                f"This plot has {count} panels, but ax holds {len(self._given)} Axes. "
                f"Pass {count}, or None for a new figure."
            )
        return self.used

    def paint_each(self, fit: object, painters: list[Painter], size: tuple[float, float]) -> None:
        """Give each painter a panel of `size`, as a `Canvas` of its own."""
        for ax, painter in zip(self.panels(len(painters), size=size), painters, strict=True):
            painter(fit, Canvas(ax))


def draw(
    kinds: Mapping[str, Painter], fit: object, kind: str, ax: Any, options: Mapping[str, Any]
) -> Figure:
    """Run `kinds[kind](fit, canvas, **options)`, and return the figure without showing it."""
    check_choice("kind", kind, tuple(kinds))
    parameters = inspect.signature(kinds[kind]).parameters.values()
    known = [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
    if unknown := [name for name in options if name not in known]:
        offer = f"Its options are {', '.join(known)}." if known else "It has no options."
        raise TypeError(f"The {kind!r} plot does not take {', '.join(unknown)}. {offer}")
    canvas = Canvas(ax)
    with _TURN:
        # Unlike `rc_context`, this leaves alone what another thread sets meanwhile.
        before = {key: matplotlib.rcParams[key] for key in _STYLE}
        try:
            matplotlib.rcParams.update(_STYLE)
            kinds[kind](fit, canvas, **options)
        except BaseException:
            if canvas.created is not None:
                pyplot.close(canvas.created)
            raise
        finally:
            matplotlib.rcParams.update(before)
        figure: Figure = canvas.used[0].figure.figure  # the second step leaves a subfigure
        add_fallback_fonts(figure)
    return figure


def notice(ax: Axes, message: str, title: str = "") -> None:
    """Say in a panel why it is empty."""
    text = textwrap.fill(message, 40)
    ax.text(0.5, 0.5, text, ha="center", va="center", transform=ax.transAxes, parse_math=False)
    ax.set_title(title)
    ax.set_axis_off()

"""Text in figures. Pass every name of the user's through `plain`, `legend` or `label_points`."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import font_manager
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Annotation, Text
from matplotlib.transforms import ScaledTranslation

from ..values import host, one_line

#: Directions from a point to its label, in order of preference.
_SIDES = ((0, 1), (1, 1), (-1, 1), (1, 0), (-1, 0), (0, -1), (1, -1), (-1, -1))


def plain(name: object, limit: int | None = 24) -> str:
    """A name on one line of at most `limit` cells, which matplotlib will not read as a formula."""
    return one_line(name, limit).replace("$", r"\$")


def legend(
    ax: Axes,
    handles: Sequence[Any] | None = None,
    labels: Sequence[object] | None = None,
    *,
    outside: bool = False,
    below: bool = False,
    limit: int = 32,
    **options: Any,
) -> None:
    """A legend of raw `labels`, or of the labelled artists: inside, `outside` (right) or `below`.

    Give users' names as `labels`: matplotlib skips an artist whose label begins with "_".
    """
    if handles is None or labels is None:
        handles, labels = ax.get_legend_handles_labels()
    if not handles:
        return
    if ax.figure.figure.get_layout_engine() is None:  # nothing would make room beside the axes
        outside = below = False
    place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False} if outside else {}
    if below:  # clear of the ticks and the axis label
        shift = ScaledTranslation(0, -0.45, ax.figure.dpi_scale_trans)
        place = {
            "loc": "upper center",
            "bbox_to_anchor": (0.5, 0),
            "bbox_transform": ax.transAxes + shift,
            "frameon": False,
            "fontsize": "x-small",
            "columnspacing": 1.0,
            "ncols": 4,
        }
    settings: dict[str, Any] = {"fontsize": "small", "title_fontsize": "small", **place, **options}
    box = ax.legend(handles, ["-"] * len(handles), **settings)
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set_text(plain(label, limit))


class _Placer(Artist):
    """Moves labels apart just before they are drawn, when the size of the axes is known."""

    zorder = -1

    def __init__(self) -> None:
        super().__init__()
        self.labels: list[tuple[Annotation, tuple[float, float]]] = []
        self.stems = np.empty((0, 2, 2))  # the ends of upright lines that no label may cover
        self.set_in_layout(False)

    def draw(self, renderer: Any) -> None:
        ax = self.axes
        assert isinstance(ax, Axes)
        frame, box = ax.bbox.padded(renderer.points_to_pixels(4)), ax.get_legend()
        taken = [] if box is None else [box.get_window_extent(renderer)]
        ends = ax.transData.transform(self.stems.reshape(-1, 2)).reshape(-1, 2, 2)
        low, high = ends.min(1), ends.max(1)
        for label, (dx, dy) in self.labels:
            label.set_visible(True)
            for sx, sy in sorted(_SIDES, key=lambda s: -(s[0] * dx + s[1] * dy) / np.hypot(*s)):
                label.set_position((4 * sx, 4 * sy))
                label.set_horizontalalignment(("center", "left", "right")[sx])
                label.set_verticalalignment(("center", "bottom", "top")[sy])
                extent = label.get_window_extent(renderer).padded(renderer.points_to_pixels(1))
                is_inside = frame.contains(*extent.min) and frame.contains(*extent.max)
                covers = ((low < extent.max) & (high > extent.min)).all(1).any()
                if is_inside and not covers and not extent.count_overlaps(taken):
                    taken.append(extent)
                    break
            else:
                label.set_visible(False)


def label_points(
    ax: Axes,
    x: Any,
    y: Any,
    names: Sequence[object],
    *,
    away: Any = None,
    stems: Any = (),
    **style: Any,
) -> None:
    """Name points (k,), the most important first. A label that finds no free place is hidden.

    `away` (k, 2) is the direction in which each label would best lie from its point. Labels
    keep clear of each other's points, and of the upright lines with the ends `stems` (m, 2, 2).
    """
    placer = next((a for a in ax.artists if isinstance(a, _Placer)), None) or _Placer()
    if placer.axes is None:
        ax.add_artist(placer)
    points = np.stack([host(x), host(y)], 1)[:, None].repeat(2, 1)
    placer.stems = np.concatenate([placer.stems, points, np.reshape(stems, (-1, 2, 2))])
    directions = np.zeros((len(names), 2)) if away is None else host(away)
    settings: dict[str, Any] = {"fontsize": "x-small", "zorder": 5, **style}
    backing = {"boxstyle": "square,pad=0.05", "fc": ax.get_facecolor(), "lw": 0, "alpha": 0.7}
    for a, b, name, (dx, dy) in zip(host(x), host(y), names, directions, strict=True):
        label = ax.annotate(
            plain(name, 18), (a, b), (0, 3), textcoords="offset points", bbox=backing, **settings
        )
        label.set_in_layout(False)
        placer.labels.append((label, (dx, dy)))


@functools.cache
def _has_glyph(path: str, character: str) -> bool:
    try:
        return bool(font_manager.get_font(path).get_char_index(ord(character)))
    except (OSError, RuntimeError):  # the font list can be older than the files
        return False


@functools.cache
def _family_with(character: str) -> str | None:
    fonts = sorted(font_manager.fontManager.ttflist, key=lambda f: ("Sans" not in f.name, f.name))
    usable = (f for f in fonts if f.style == "normal" and "Last Resort" not in f.name)
    return next((font.name for font in usable if _has_glyph(font.fname, character)), None)


def add_fallback_fonts(figure: Figure) -> None:
    """Let text in a script that its font lacks use an installed font that has it."""
    for text in figure.findobj(Text):
        if foreign := sorted({c for c in text.get_text() if not c.isascii()}):
            own = font_manager.findfont(text.get_fontproperties())
            found = [_family_with(c) for c in foreign if not _has_glyph(own, c)]
            text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *filter(None, found)])))

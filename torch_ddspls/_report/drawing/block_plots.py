"""The plot of what each block of X gives to a fit."""

import numpy as np
from matplotlib.axes import Axes

from ..._results.latent import LatentResult
from ..tables.blocks import BlockShares
from ..values import one_line
from . import marks
from .canvas import Canvas, notice
from .lettering import legend, plain


def _counts(parts: BlockShares) -> list[str]:
    return [f"{k:,} of {size:,}" for k, size in zip(parts.selected, parts.sizes, strict=True)]


def _selected(ax: Axes, parts: BlockShares) -> None:
    places, colors = range(len(parts.names)), marks.colors(len(parts.names))
    whole = ax.barh(places, 100, color=colors, alpha=0.15)
    ax.barh(places, 100 * parts.selected / parts.sizes, color=colors)
    ax.bar_label(whole, _counts(parts), padding=3, fontsize="small")
    ax.set_yticks(places, [plain(name, 18) for name in parts.names])
    ax.invert_yaxis()
    ax.set(xlabel="% of the block's variables", title="Selected variables", xlim=(0, 100))


def _shares(ax: Axes, parts: BlockShares, labels: list[str]) -> None:
    shares = 100 * np.column_stack([parts.each, parts.overall])  # (K, R + 1)
    count = parts.each.shape[1]
    x = np.append(np.arange(1, count + 1), count + 1.2 + count / 12)
    floors = 100 - shares.cumsum(0)  # the first block is on top, as in the legend
    handles = [
        ax.bar(x, heights, bottom=floor, color=color, edgecolor="white", linewidth=0.5)
        for heights, floor, color in zip(shares, floors, marks.colors(len(shares)), strict=True)
    ]
    numbers = range(1, count + 1, 1 + (count - 1) // 10)
    ax.set_xticks([*numbers, x[-1]], [*map(str, numbers), "all"])
    legend(ax, handles, labels, outside=True)
    ax.set(xlabel="component", ylabel="% of the squared X weights", ylim=(0, 100))
    ax.set_title("Shares of the blocks")


def blocks(fit: LatentResult, canvas: Canvas) -> None:
    """How many variables of each block are selected, and its share of each component."""
    parts = BlockShares.of(fit)
    if not fit.n_components_:
        notice(canvas.axes(), "No variable is selected.", "Blocks")
    elif canvas.is_single:
        pairs = zip(parts.names, _counts(parts), strict=True)
        _shares(canvas.axes(), parts, [f"{one_line(name, 12)}, {count}" for name, count in pairs])
    else:
        left, right = canvas.panels(2, size=(5.0, max(3.4, 0.25 * len(parts.names))))
        _selected(left, parts)
        _shares(right, parts, parts.names)

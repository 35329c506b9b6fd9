"""The palette, and the marks that plots are made of. All take tensors or arrays, and raw names."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from ..._inputs.arrays import Data, column_names, listing
from ..._inputs.checks import check_rows
from ..._inputs.labels import label_cells, read_labels
from ..._inputs.options import check_integer
from ..values import host
from . import columns
from .block_marks import mark_blocks
from .lettering import label_points, legend, plain

#: The colours of Okabe and Ito, which stay distinct under colour blindness, less their yellow.
PALETTE = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000")
MARKERS = ("o", "s", "^", "D", "v", "P")
GREY = "#777777"
#: For reference lines: `ax.axhline(0, **GUIDE)`.
GUIDE: dict[str, Any] = {"color": GREY, "linewidth": 0.8, "zorder": 1}

NAMED_VARIABLES = 30  # up to here, each variable has a bar and a tick
_LEVELS = 20  # of a legend


def ordered_colors(count: int) -> list[Any]:
    """`count` colours from dark to light."""
    return [tuple(color) for color in colormaps["viridis"](np.linspace(0, 0.9, count))]


def colors(count: int) -> list[Any]:
    """Colours for `count` series: the palette, or an ordered scale if that is too short."""
    return list(PALETTE[:count]) if count <= len(PALETTE) else ordered_colors(count)


def pick(chosen: Any, names: Sequence[str], option: str) -> list[int]:
    """The positions that an option asks for: a name, a position from 0, or several."""
    positions = []
    for item in np.array(host(chosen) if hasattr(chosen, "shape") else chosen, dtype=object).flat:
        if not isinstance(item, str):
            positions.append(check_integer(option, item, 0, len(names) - 1))
        elif item in names:
            positions.append(names.index(item))
        else:
            raise ValueError(f"{option} names {item!r}, which is not among {listing(names)}.")
    if not positions:
        raise ValueError(f"{option} is empty; give at least one.")
    return positions


def pick_components(chosen: Any, count: int, default: int) -> list[int]:
    """The positions of `components`, which users number from 1; for None, the first `default`."""
    if chosen is None:
        return list(range(min(count, default)))
    numbers = np.array(host(chosen) if hasattr(chosen, "shape") else chosen, dtype=object)
    if not count or not numbers.size:
        raise ValueError(f"components is {chosen!r}, but there are {count} to choose from.")
    return [check_integer("components", number, 1, count) - 1 for number in numbers.flat]


def integer_ticks(ax: Axes) -> None:
    """Keep the ticks of the horizontal axis on whole numbers."""
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))


def name_ticks(ax: Axes, names: Sequence[object]) -> None:
    """Put a name at each of 0, 1, … on the horizontal axis, upright if there is little room."""
    texts = [plain(name, 18) for name in names]
    is_tight = len(texts) * (max(map(len, texts), default=0) + 1) > 40
    size = "x-small" if len(texts) > 15 else "small"
    ax.set_xticks(range(len(texts)), texts, rotation=90 * is_tight, fontsize=size)


def plot_variables(
    ax: Axes,
    values: Any,
    names: Sequence[str],
    *,
    spread: Any = None,
    noun: str = "variable",
    n_labels: int = 8,
    series: Sequence[object] | None = None,
    join: bool = True,
    blocks: Sequence[str] | None = None,
) -> None:
    """One value (p,) for each variable, with ± `spread`, and the horizontal axis labelled.

    A few variables get named bars. Many get stems in column order, with the largest named; along
    a scale, such as wavelengths, a line takes their place if it may `join` them.
    Values (p, k) are k series in the palette's colours, which `series` names in a legend.
    `blocks` (p,) says to which block each variable belongs.
    """
    table = host(values).astype(float).reshape(len(names), -1)
    count, is_few = table.shape[1], len(names) <= NAMED_VARIABLES
    n_shared = int((np.count_nonzero(table, axis=1) > 1).sum())  # variables in several series
    abreast = count if n_shared else 1  # bars of one variable
    scale = None if is_few else columns.scale_of(names)
    places = np.arange(len(names)) if scale is None else scale
    handles: list[Any] = []
    ax.axhline(0, **GUIDE)
    for k, (y, ink) in enumerate(zip(table.T, colors(count), strict=True)):
        sd = None if spread is None else host(spread).reshape(table.shape)[:, k]
        if is_few:
            x = np.arange(len(y)) + 0.7 * ((k % abreast + 0.5) / abreast - 0.5)
            whiskers = {"ecolor": "#333333", "elinewidth": 1}
            handles.append(ax.bar(x, y, 0.7 / abreast, color=ink, yerr=sd, error_kw=whiskers))
        elif scale is not None and join:
            handles.append(columns.line(ax, scale, y, sd, ink))
        else:
            handles.append(columns.stems(ax, places, y, sd, ink, n_shared))
    if count > 1 and series is not None:
        legend(ax, handles, series, outside=is_few, below=not is_few, fontsize="x-small")
    ticks = names
    if blocks is not None:
        mark_blocks(ax, places, blocks)
        ticks = [name.removeprefix(f"{key}:") for name, key in zip(names, blocks, strict=True)]
    if is_few:
        name_ticks(ax, ticks)
        margin = max(0.6, 2 - len(names) / 2)  # one bar must not fill the panel
        ax.set(xlabel=noun, xlim=(-margin, len(names) - 1 + margin))
        return
    size = np.nan_to_num(np.abs(table))
    if scale is not None and join:  # one name for each peak
        padded = np.pad(size, ((1, 1), (0, 0)))
        size = size * ((size > padded[:-2]) & (size >= padded[2:]))
    rows = np.argsort(-size, axis=0, kind="stable")[: -(-n_labels // count)]  # (labels, k)
    top = [(int(j), table[j, k]) for (_, k), j in np.ndenumerate(rows) if size[j, k]]
    away = [(0, np.sign(y)) for _, y in top]
    stems = [stem for handle in handles for stem in columns.covered(handle)]
    named, tips = [j for j, _ in top], [y for _, y in top]
    label_points(ax, places[named], tips, [names[j] for j in named], away=away, stems=stems)
    ax.margins(y=0.15)
    columns.label_axis(ax, ticks, scale, noun)


def plot_parity(ax: Axes) -> None:
    """Give both axes the same limits, and draw the line on which they agree."""
    limits = [*ax.get_xlim(), *ax.get_ylim()]
    ax.set(xlim=(min(limits), max(limits)), ylim=(min(limits), max(limits)))
    ax.axline((min(limits),) * 2, (max(limits),) * 2, **GUIDE)
    ax.locator_params(nbins=5)


def plot_curve(
    ax: Axes, x: Any, y: Any, spread: Any = None, *, color: Any = PALETTE[0], **style: Any
) -> Line2D:
    """A line through (k,) points in a band of ± `spread`. `style` goes to `ax.plot`."""
    x, y = host(x), host(y)
    if spread is not None:
        low, high = y - host(spread), y + host(spread)
        if len(x) == 1:
            ax.vlines(x, low, high, color=color, alpha=0.4)
        else:
            ax.fill_between(x, low, high, color=color, alpha=0.15, linewidth=0)
    return ax.plot(x, y, color=color, **{"marker": "." if len(x) == 1 else "", **style})[0]


def mark_choice(ax: Axes, x: Any, y: Any, *, color: Any = PALETTE[3], **style: Any) -> Line2D:
    """The star on the point of a curve that was chosen."""
    star = {"markersize": 13, "markeredgecolor": "black", "markeredgewidth": 0.6, "zorder": 4}
    return ax.plot(host(x), host(y), "*", color=color, **{**star, **style})[0]


def point_style(count: int) -> dict[str, Any]:
    """Arguments of `ax.scatter` that suit `count` points."""
    size = float(np.clip(3000 / max(count, 1), 3, 24))
    return {"s": size, "alpha": 0.8, "linewidths": 0, "rasterized": count > 5000}


def series_style(index: int) -> dict[str, Any]:
    """The colour and marker of a series of points. Together they repeat only after 42."""
    return {"color": PALETTE[index % len(PALETTE)], "marker": MARKERS[index % len(MARKERS)]}


def plot_series(ax: Axes, x: Sequence[int], curves: Mapping[str, Any], **style: Any) -> None:
    """Named curves over the whole numbers `x`, with a legend. A shorter curve begins later."""
    for index, (label, y) in enumerate(curves.items()):
        plot_curve(ax, x[-len(y) :], y, label=label, **series_style(index), **style)
    integer_ticks(ax)
    legend(ax)


def plot_points(ax: Axes, x: Any, y: Any, color: Data = None) -> None:
    """Points (n,), coloured by `color` (n,): labels get a legend, and values a colour bar.

    Floating-point numbers are values, and so are integers with more than 20 levels. Points
    whose colour is missing are grey crosses.
    """
    x, y = host(x), host(y)
    style = point_style(len(x))
    if color is None:
        ax.scatter(x, y, color=PALETTE[0], **style)
        return
    cells = label_cells(color, "color")
    check_rows("color", len(cells), len(x))
    absent = np.array([cell is None for cell in cells.flat]).reshape(len(x), -1).all(1)
    labels = read_labels(cells[~absent], "color")
    levels, codes = labels.levels, host(labels.codes)
    crosses: dict[str, Any] = style | {"color": GREY, "marker": "x", "linewidths": 1}
    unknown = [ax.scatter(x[absent], y[absent], **crosses)] if absent.any() else []
    x, y = x[~absent], y[~absent]
    heading = plain(next(iter(column_names(color) or ()), ""))
    is_numeric = all(isinstance(level, int | float) for level in levels)
    if is_numeric and (len(levels) > _LEVELS or any(isinstance(v, float) for v in levels)):
        points = ax.scatter(x, y, c=np.array(levels, float)[codes], cmap="viridis", **style)
        ax.figure.colorbar(points, ax=ax, label=heading or "value")
        if unknown:
            legend(ax, unknown, ["missing"], fontsize="x-small")
        return
    handles = [
        ax.scatter(x[codes == code], y[codes == code], **series_style(code), **style)
        for code in range(len(levels))
    ]
    if len(levels) > _LEVELS:
        heading = f"{heading}\n(first {_LEVELS} of {len(levels)})".strip()
    shown = min(len(levels), _LEVELS)
    scale, abreast = (24 / style["s"]) ** 0.5, 1 + (shown > 12)
    legend(
        ax,
        handles[:shown] + unknown,
        levels[:shown] + ["missing"] * len(unknown),
        outside=True,
        title=heading or None,
        markerscale=scale,
        ncols=abreast,
    )


def plot_arrows(
    ax: Axes, x: Any, y: Any, names: Sequence[object], *, color: Any = PALETTE[3]
) -> None:
    """Named arrows from the origin to (k,) points. The longest get their labels first."""
    tips = np.stack([host(x), host(y)], 1)
    order = np.argsort(-np.hypot(*tips.T), kind="stable")
    tips = tips[order]
    arrow = {"arrowstyle": "->", "color": color, "linewidth": 0.9, "shrinkA": 0, "shrinkB": 0}
    for tip in tips:
        ax.annotate("", tuple(tip), (0, 0), arrowprops=arrow).set_in_layout(False)
    ax.update_datalim(np.vstack([1.15 * tips, [0, 0]]))
    ax.autoscale_view()
    label_points(
        ax, tips[:, 0], tips[:, 1], [names[index] for index in order], away=tips, color=color
    )


def plot_confusion(ax: Axes, counts: Any, classes: Sequence[object]) -> None:
    """Counts (K, K) of observed (rows) by predicted classes, shaded by their share of the row."""
    counts = host(counts)
    shares = counts / np.maximum(counts.sum(1, keepdims=True), np.finfo(float).tiny)
    image = ax.imshow(shares, cmap="Blues", vmin=0, vmax=1, aspect="auto")
    ax.figure.colorbar(image, ax=ax, label="share of the observed class")
    if len(classes) <= NAMED_VARIABLES:
        name_ticks(ax, classes)
        size = "x-small" if len(classes) > 15 else "small"
        ax.set_yticks(range(len(classes)), [plain(name, 18) for name in classes], fontsize=size)
    if len(classes) <= 12:
        for (row, column), count in np.ndenumerate(counts):
            ink = "white" if shares[row, column] > 0.6 else "black"
            ax.text(column, row, f"{count:g}", ha="center", va="center", color=ink, size="small")
    ax.set(xlabel="predicted class", ylabel="observed class")

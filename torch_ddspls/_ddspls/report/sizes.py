"""The plots of held-out Q² or error against the number of columns."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, LogLocator

from ..._report.drawing import marks
from ..._report.drawing.canvas import Canvas, notice
from ..._report.drawing.lettering import legend, plain
from ..._report.drawing.marks import GUIDE, PALETTE
from ..._report.values import counted, host
from ..results import SparseResult

_MARKED, _NAMED = (5, 10, 20), 10  # the sizes whose error is written out; the first columns to name


def _size_axis(ax: Axes, sizes: Any) -> None:
    ax.set_xscale("log")
    ax.xaxis.set_major_formatter(FuncFormatter(lambda size, _: f"{size:,.0f}"))
    if sizes.max() < 2000:
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    if sizes.max() < 10:
        ax.set_xticks(sizes)
    ax.tick_params(axis="x", which="minor", labelbottom=False)


def path(fit: SparseResult, canvas: Canvas) -> None:
    """The cross-validated error against the number of columns, and the first columns to enter."""
    curve, title = fit.path, "Error by the number of columns"
    if curve is None:
        raise ValueError('The "path" plot needs a fit with criterion="predict".')
    ax, sizes, error = canvas.axes((7.2, 4.8)), host(curve.sizes), 1 - host(curve.q2)
    if not len(sizes):
        notice(ax, "No column of X varies.", title)
        return
    entries: dict[str, Any] = {
        "model": marks.plot_curve(ax, sizes, error, curve.q2_sd, marker="o", markersize=3),
        "± sd over folds": Patch(color=PALETTE[0], alpha=0.15, lw=0),
        "average of all models": ax.axhline(1 - curve.average_q2, linestyle="--", **GUIDE),
    }
    if (at := curve.chosen) is not None:
        entries[f"chosen: {counted(sizes[at], 'column')}"] = marks.mark_choice(
            ax, sizes[at], error[at]
        )
    for size, height in zip(sizes, error, strict=True):
        if size in _MARKED:
            place: Any = {"xytext": (0, 7), "textcoords": "offset points", "ha": "center"}
            ax.annotate(f"{height:.2f}", (size, height), size="small", **place)
    _size_axis(ax, sizes)
    names, first = fit.feature_names, curve.order[:_NAMED].tolist()
    lines = [f"{rank}. {plain(names[column], 20)}" for rank, column in enumerate(first, 1)]
    corner: Any = {"transform": ax.transAxes, "ha": "left", "va": "top", "size": "x-small"}
    ax.text(1.02, 1, "\n".join(["first to enter", *lines]), linespacing=1.5, **corner)
    legend(ax, list(entries.values()), list(entries), below=True)
    coded = "" if fit.classes is None else " of the coded labels"
    ax.set(xlabel="columns", ylabel=f"1 − Q²{coded}, cross-validated", title=title)


def pruning(fit: SparseResult, canvas: Canvas) -> None:
    """The out-of-bag Q² against the number of columns, with the model of "gap" beside it."""
    curve, tuning, title = fit.pruning, fit.tuning, "Pruning"
    if curve is None or tuning is None:
        raise ValueError('The "pruning" plot needs a fit with criterion="prune".')
    ax, sizes, q2 = canvas.axes((7.2, 4.4)), host(curve.sizes), host(curve.q2)
    if not len(sizes):
        notice(ax, "No column of X varies.", title)
        return
    entries: dict[str, Any] = {
        "pruned": marks.plot_curve(ax, sizes, q2, curve.q2_sd, marker="o", markersize=3),
        "± sd": Patch(color=PALETTE[0], alpha=0.15, lw=0),
    }
    if curve.gap_size:
        mark = ax.plot(curve.gap_size, curve.gap_q2, "s", color=PALETTE[1], markersize=9)[0]
        entries[f'"gap": {counted(curve.gap_size, "column")}'] = mark
    else:
        entries['"gap": no column'] = ax.axhline(0, color=PALETTE[1], linestyle="--")
    if fit.n_components_:
        at = curve.chosen if tuning.rule == "prune" else None
        size, height = (curve.gap_size, curve.gap_q2) if at is None else (sizes[at], q2[at])
        entries[f"chosen: {counted(size, 'column')}"] = marks.mark_choice(ax, size, height)
    _size_axis(ax, sizes)
    legend(ax, list(entries.values()), list(entries), below=True)
    ax.set(xlabel="columns", ylabel="Q², out of bag", title=title)

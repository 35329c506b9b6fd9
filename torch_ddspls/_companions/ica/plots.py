"""The plots of a `FastICA` fit."""

from typing import Any

import numpy as np

from ..._inputs.arrays import Data
from ..._inputs.checks import read_beside
from ..._inputs.pairing import check_row_order
from ..._report.drawing.canvas import Canvas
from ..._report.drawing.latent_plots import component_columns
from ..._report.drawing.lettering import legend, plain
from ..._report.drawing.marks import GREY, PALETTE, integer_ticks, pick, pick_components, plot_curve
from ..._report.values import host
from .functions import ICAResult

_TRACES = 6  # of each kind, unless the user picks them


def pve(fit: ICAResult, canvas: Canvas) -> None:
    """The variance that each signal explains, alone and cumulated."""
    ax, values = canvas.axes(), host(fit.pve_)
    x = np.arange(1, len(values) + 1)
    bars = ax.bar(x, values, color=PALETTE[0])
    line = plot_curve(ax, x, values.cumsum(), color=PALETTE[1], marker="o", ms=4)
    integer_ticks(ax)
    legend(ax, [bars, line], ["each signal", "cumulated"])
    ax.set(xlabel="signal", ylabel="PVE, %", title="Explained variance", ylim=(0, 104))


def mixing(fit: ICAResult, canvas: Canvas, *, components: Any = None) -> None:
    """How strongly each signal enters each variable."""
    component_columns(canvas, fit.mixing_.T, fit.feature_names, "Mixing weight", components)


def signals(
    fit: ICAResult,
    canvas: Canvas,
    *,
    X: Data = None,
    sources: Data = None,
    components: Any = None,
    columns: Any = None,
) -> None:
    """Side by side: the true `sources` if they are known, the mixtures X, and their signals."""
    if X is None:
        raise ValueError('The model holds no rows, so pass the mixtures: plot("signals", X=X).')
    rows, names = fit.read(X)[0].reshape(-1, fit.n_features_in_), fit.feature_names
    shown = pick_components(components, fit.n_components_, _TRACES)
    mixed = pick(range(min(len(names), _TRACES)) if columns is None else columns, names, "columns")
    S, percent = host(fit.project(rows)), host(fit.pve_)
    stacks = [
        (PALETTE[1], [(f"Mixture {plain(names[j])}", host(rows[:, j])) for j in mixed]),
        (PALETTE[0], [(f"Signal {r + 1}, PVE {percent[r]:.2f}%", S[:, r]) for r in shown]),
    ]
    if sources is not None:
        check_row_order(X=X, sources=sources)
        block = read_beside(sources, "sources", rows)
        true = host(block.values).T[: max(_TRACES, len(shown))]
        labels = block.names or range(1, len(true) + 1)
        titles = (f"True signal {plain(label)}" for label in labels)
        stacks.insert(0, (GREY, list(zip(titles, true, strict=False))))
    width, height = len(stacks), max(len(traces) for _, traces in stacks)
    panels = canvas.panels(width * height, columns=width, size=(3.8, 1.9))
    for place, (color, traces) in enumerate(stacks):
        column = panels[place::width]
        for ax, (title, values) in zip(column, traces, strict=False):
            ax.plot(values, color=color, linewidth=1.2 if len(values) <= 500 else 0.5)
            ax.set(title=title, ylabel="value")
        column[len(traces) - 1].set_xlabel("row")
        for ax in column[len(traces) :]:
            ax.set_axis_off()


def overview(fit: ICAResult, canvas: Canvas) -> None:
    """The explained variance and the mixing weights."""
    canvas.paint_each(fit, [pve, mixing], size=(5.0, 3.8))


KINDS: dict[str, Any] = {"overview": overview, "pve": pve, "mixing": mixing, "signals": signals}

"""Predicted against observed values, with their R² and RMSE and the rows that those are from."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..values import one_line
from . import marks
from .canvas import Canvas
from .lettering import legend, plain

_PANELS = 12  # of responses
_OVERLAID = 4  # responses in one panel


@dataclass(frozen=True)
class Agreement:
    """What the plot shows. NaN is left out."""

    names: Sequence[str]
    observed: NDArray[Any]  # (n, q)
    predicted: NDArray[Any]  # (n, q)
    r2: NDArray[Any]  # (q,)
    rmse: NDArray[Any]  # (q,)
    rows: str  # where the figures are from
    label: str = "predicted"
    remarks: Sequence[str] = ()  # (q,), for a corner of each panel


def scored(r2: float, rmse: float) -> str:
    """Both figures, or those that are known."""
    size = f"{rmse:,.0f}" if 100 <= rmse < 1e6 else f"{rmse:.3g}"
    figures = [f"RMSE {size}"] * (not np.isnan(rmse))
    return ", ".join(figures + [f"R² {round(r2, 2) + 0.0:.2f}"] * (not np.isnan(r2)))


def _overlay(canvas: Canvas, values: Agreement, shown: list[int], title: str) -> None:
    ax, style, handles = canvas.axes(), marks.point_style(len(values.observed)), []
    for index, k in enumerate(shown):
        x, y = values.observed[:, k], values.predicted[:, k]
        mean, sd = np.nanmean(x, dtype=float), np.nanstd(x, dtype=float) or 1
        look = marks.series_style(index) | style
        handles.append(ax.scatter((x - mean) / sd, (y - mean) / sd, **look))
    marks.plot_parity(ax)
    labels = [
        f"{one_line(values.names[k], 16)}, {scored(values.r2[k], values.rmse[k])}" for k in shown
    ]
    legend(ax, handles, labels, fontsize="x-small", limit=48)
    ax.set(xlabel="observed, standardized", ylabel=f"{values.label}, standardized", title=title)


def plot_agreement(canvas: Canvas, values: Agreement, responses: Any, merit: NDArray[Any]) -> None:
    """A panel for each of the `responses`. Of many, the default is those of highest `merit`."""
    names = values.names
    is_cut = responses is None and len(names) > (_OVERLAID if canvas.is_single else _PANELS)
    shown = marks.pick(range(len(names)) if responses is None else responses, names, "responses")
    if is_cut:
        ranked = np.argsort(-merit, kind="stable").tolist()
        shown = ranked[: _OVERLAID if canvas.is_single else _PANELS - 1]
    if canvas.is_single and len(shown) > 1:
        title = f"The best {len(shown)} of {len(names)} responses" if is_cut else "Responses"
        _overlay(canvas, values, shown, f"{title}, {values.rows}")
        return
    panels = canvas.panels(len(shown) + is_cut, size=(3.3, 3.3))
    style = marks.point_style(len(values.observed))
    for ax, k in zip(panels, shown, strict=False):
        ax.scatter(values.observed[:, k], values.predicted[:, k], color=marks.PALETTE[0], **style)
        marks.plot_parity(ax)
        title = f"{plain(names[k])}, {values.rows}\n{scored(values.r2[k], values.rmse[k])}"
        ax.set(xlabel="observed", ylabel=values.label, title=title)
        if values.remarks:
            ax.text(0.03, 0.98, values.remarks[k], transform=ax.transAxes, va="top", size="small")
    if is_cut:  # the best alone would flatter the model
        r2 = np.nan_to_num(values.r2)
        marks.plot_variables(panels[-1], r2, names, noun="response", n_labels=0)
        panels[-1].set(ylabel=f"R², {values.rows}", title=f"All {len(names)} responses")

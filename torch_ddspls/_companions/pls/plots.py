"""The plots of a `PLS` fit."""

from typing import Any

import numpy as np

from ..._inputs.arrays import Data
from ..._inputs.pairing import check_training_order
from ..._report.drawing import latent_plots, marks
from ..._report.drawing.canvas import Canvas, notice
from ..._report.drawing.lettering import legend
from ..._report.drawing.marks import GUIDE, MARKERS
from ..._report.tables.blocks import owners
from ..._report.values import host
from .results import PLSResult

_LOWEST = -1.0  # of the Q² axis: a far lower value would squeeze the limit against 0


def _why_no_q2(fit: PLSResult) -> str:
    if not fit.n_components_:
        return latent_plots.NO_COMPONENT
    return "The model was not cross-validated. Set folds, and fit again."


def q2(fit: PLSResult, canvas: Canvas, *, responses: Any = None) -> None:
    """Q² of each component against the limit, and that of the chosen `responses`."""
    names, scores = fit.scored_names, fit.cross_validation
    shown = [] if responses is None else marks.pick(responses, names, "responses")
    ax, title = canvas.axes(), "Cross-validated Q² of each component"
    if scores is None or not len(scores.q2):
        notice(ax, _why_no_q2(fit), title)
        return
    curves = np.column_stack([host(scores.q2), host(scores.q2_per_response)[:, shown]]).T
    x, limit = np.arange(1, len(scores.q2) + 1), fit.settings["min_q2"]
    floor = min(_LOWEST, 2 * limit)
    handles, labels = [], ["Q²" if not shown else "all", *(names[k] for k in shown)]
    for index, (y, color) in enumerate(zip(curves, marks.colors(len(curves)), strict=True)):
        style = {"lw": 1, "ms": 3} if index else {"lw": 2, "ms": 5, "zorder": 3}
        marker = "s" if index else MARKERS[0]
        handles.append(marks.plot_curve(ax, x, y.clip(floor), color=color, marker=marker, **style))
    if (low := curves < floor).any():
        below = x[low.any(0)]
        handles += ax.plot(below, np.full(len(below), floor), "kv", ms=8, zorder=4)
        labels.append(f"below {floor:g}")
    handles.append(ax.axhline(limit, linestyle="--", color="black", linewidth=1))
    labels.append(f"limit {limit:g}")
    if (kept := fit.n_components_) <= len(x):
        handles.append(marks.mark_choice(ax, kept, max(curves[0, kept - 1], floor)))
        labels.append("last kept")
    marks.integer_ticks(ax)
    legend(ax, handles, labels, outside=len(shown) > 1 and not canvas.is_single)
    ax.set(xlabel="component", ylabel="Q²", title=title)


def press(fit: PLSResult, canvas: Canvas) -> None:
    """The squared error on held-out rows and on the training rows."""
    ax, scores, title = canvas.axes(), fit.cross_validation, "Squared errors"
    if scores is None or not len(scores.q2):
        notice(ax, _why_no_q2(fit), title)
        return
    held, fitted = host(scores.press).sum(1), host(scores.rss).sum(1)
    curves = {"PRESS, held out": held, "RSS, training": fitted}
    marks.plot_series(ax, range(len(fitted)), curves, ms=4)
    if 0 < fitted.min() < fitted.max() / 100 and held.min() > 0:
        ax.set_yscale("log")
    ax.set(xlabel="components", ylabel="sum of squares", title=title)


def xy_scores(
    fit: PLSResult, canvas: Canvas, *, components: Any = None, color: Data = None
) -> None:
    """The score of Y against that of X, in a panel for each component."""
    shown = marks.pick_components(components, fit.n_components_, 1 if canvas.is_single else 4)
    if not shown:
        notice(canvas.axes(), latent_plots.NO_COMPONENT, "Scores of X and Y")
        return
    check_training_order(fit.row_order, "color", color)
    for ax, r in zip(canvas.panels(len(shown)), shown, strict=True):
        marks.plot_points(ax, fit.x_scores_[:, r], fit.y_scores_[:, r], color)
        ax.set(xlabel="score of X", ylabel="score of Y", title=f"Component {r + 1}, training rows")


def vip(fit: PLSResult, canvas: Canvas) -> None:
    """The importance of each variable. Its mean square is 1."""
    ax = canvas.axes((8.0, 3.6))
    marks.plot_variables(ax, fit.vip_, fit.feature_names, blocks=owners(fit))
    ax.axhline(1, linestyle="--", **GUIDE)
    ax.set(ylabel="VIP", title="Variable importance")


def coefficients(
    fit: PLSResult, canvas: Canvas, *, responses: Any = None, standardized: bool | None = None
) -> None:
    """The coefficients; by default standardized if the data were scaled."""
    standardized = fit.settings["scale"] if standardized is None else standardized
    latent_plots.coefficients(fit, canvas, responses, standardized)


def overview(fit: PLSResult, canvas: Canvas) -> None:
    """Q², the explained variance, the scores and the predictions."""
    first = vip if fit.q2_ is None else q2
    rest = (latent_plots.explained_variance, latent_plots.scores, latent_plots.predictions)
    canvas.paint_each(fit, [first, *rest], size=(5.0, 3.8))


KINDS: dict[str, Any] = {
    "overview": overview,
    "q2": q2,
    "press": press,
    **latent_plots.KINDS,
    "xy_scores": xy_scores,
    "vip": vip,
    "coefficients": coefficients,
}

"""The plots of `SCGLR` and `PanelGLMM`."""

import itertools
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Circle
from matplotlib.ticker import FuncFormatter, MaxNLocator

from ..._inputs.arrays import Data
from ..._inputs.options import check_flag, check_integer, check_number
from ..._inputs.pairing import check_training_order
from ..._report.drawing import marks
from ..._report.drawing.canvas import Canvas, Painter, notice
from ..._report.drawing.latent_plots import NO_COMPONENT
from ..._report.drawing.lettering import legend, plain
from ..._report.drawing.marks import GREY, GUIDE, MARKERS, PALETTE
from ..._report.values import host
from .dates import calendar_labels
from .state import GeneralizedState, PanelState, SCGLRState

_MAX_ARROWS = 200  # of each kind; more would be one blot
_MAX_CURVES = 12
_PANELS = 6


def _axis_label(state: GeneralizedState, index: int) -> str:
    percent = 100 * float(state.fit.x_explained_variance_ratio[index])
    return f"component {index + 1} ({percent:.1f}% of X)"


def _circle(
    state: GeneralizedState, ax: Axes, pair: list[int], threshold: float, rows: bool
) -> None:
    handles, labels = [], []
    if rows:
        points = host(state.fit.x_scores)[:, pair]
        points = points / points.std(0)
        points /= np.hypot(*points.T).max()
        handles.append(ax.scatter(*points.T, color="#BBBBBB", **marks.point_style(len(points))))
        labels.append("rows, rescaled")
    for label, names, values, color in (
        ("linear predictors", state.target_names, state.fit.y_correlations, PALETTE[3]),
        ("variables", state.feature_names, state.fit.x_correlations, PALETTE[0]),
    ):
        tips = host(values)[:, pair]
        lengths = np.hypot(*tips.T)
        shown = [j for j in np.argsort(-lengths)[:_MAX_ARROWS] if lengths[j] > threshold]
        drawn = len(ax.texts)
        marks.plot_arrows(
            ax, tips[shown, 0], tips[shown, 1], [names[j] for j in shown], color=color
        )
        if label != "variables":  # in front of the many variables
            for text in ax.texts[drawn:]:
                text.set_zorder(text.get_zorder() + 1)
        handles.append(Line2D([], [], color=color))  # type: ignore[arg-type]
        labels.append(label)
    for radius, style in ((1.0, "-"), (threshold, "--")):
        ax.add_patch(Circle((0, 0), radius, fill=False, linestyle=style, **GUIDE))
    ax.axhline(0, alpha=0.4, **GUIDE)
    ax.axvline(0, alpha=0.4, **GUIDE)
    ax.set(xlim=(-1.3, 1.3), ylim=(-1.3, 1.3), aspect="equal", title="Correlations")
    ax.set(xlabel=_axis_label(state, pair[0]), ylabel=_axis_label(state, pair[1]))
    ax.set(xticks=[-1, -0.5, 0, 0.5, 1], yticks=[-1, -0.5, 0, 0.5, 1])
    legend(ax, handles, labels, loc="lower center", ncols=3, frameon=False, fontsize="x-small")


def plane(
    state: GeneralizedState,
    canvas: Canvas,
    *,
    components: Any = None,
    threshold: float = 0.5,
    scores: bool = False,
) -> None:
    """Variables and linear predictors in the unit circle, for each pair of `components`."""
    chosen = marks.pick_components(components, state.n_components_, 2)
    threshold, scores = check_number("threshold", threshold, 0, 1), check_flag("scores", scores)
    if not chosen:
        notice(canvas.axes(), NO_COMPONENT, "Correlations")
    elif len(chosen) == 1:
        ax = canvas.axes()
        marks.plot_variables(ax, state.fit.x_correlations[:, chosen[0]], state.feature_names)
        ax.set(ylabel="correlation", title=_axis_label(state, chosen[0]).replace("c", "C", 1))
    else:
        pairs = list(itertools.combinations(chosen, 2))
        for ax, pair in zip(canvas.panels(len(pairs), size=(5.6, 5.6)), pairs, strict=True):
            _circle(state, ax, list(pair), threshold, scores)


def scores(
    state: GeneralizedState, canvas: Canvas, *, components: Any = None, color: Data = None
) -> None:
    """The training rows on two components, or on one in the order of the rows."""
    check_training_order(state.row_order, "color", color)
    chosen = marks.pick_components(components, state.n_components_, 2)
    if len(chosen) > 2:
        raise ValueError(f"components must name one or two components; got {components!r}.")
    if not chosen:
        return notice(canvas.axes(), NO_COMPONENT, "Scores")
    ax, values = canvas.axes(), host(state.fit.x_scores)
    x = values[:, chosen[0]] if len(chosen) == 2 else np.arange(len(values))
    marks.plot_points(ax, x, values[:, chosen[-1]], color)
    xlabel = _axis_label(state, chosen[0]) if len(chosen) == 2 else "row"
    ax.set(xlabel=xlabel, ylabel=_axis_label(state, chosen[-1]), title="Scores")


def _each_response(
    state: GeneralizedState, canvas: Canvas, responses: Any, values: Any, noun: str, label: str
) -> None:
    """A panel for each response, with its `values` (q, ·) for each "variable" or "group"."""
    targets = state.target_names
    names = state.feature_names if noun == "variable" else list(map(str, state.fit.group_levels))
    default = range(min(len(targets), 4 if canvas.is_single else _PANELS))
    shown = marks.pick(default if responses is None else responses, targets, "responses")
    sets = [shown] if canvas.is_single else [[k] for k in shown]
    panels = canvas.panels(len(sets), columns=min(len(sets), 2), size=(5.6, 3.2))
    for ax, members in zip(panels, sets, strict=True):
        series = [targets[k] for k in members]
        marks.plot_variables(ax, host(values)[members].T, names, noun=noun, series=series)
        ax.set(ylabel=label, title=plain(series[0]) if len(series) == 1 else "")


def coefficients(state: GeneralizedState, canvas: Canvas, *, responses: Any = None) -> None:
    """The change of each linear predictor for one standard deviation of each variable."""
    values = state.coef_ * state.x_scale_
    _each_response(state, canvas, responses, values, "variable", "standardized coefficient")


def effects(state: GeneralizedState, canvas: Canvas, *, responses: Any = None) -> None:
    """The predicted random intercept of each group."""
    if not state.fit.group_levels:
        return notice(canvas.axes(), "The model was fitted without groups.", "Group effects")
    _each_response(state, canvas, responses, state.fit.group_effects, "group", "group effect")


def validation(state: SCGLRState, canvas: Canvas) -> None:
    """The cross-validated loss by number of components, with a curve for each setting."""
    ax, found = canvas.axes(), state.cross_validation
    if found is None:
        return notice(ax, "Nothing was left for cross-validation to choose.", "Cross-validation")
    curves, settings = host(found.criterion), host(found.settings)
    best = np.argsort(curves.min(1), kind="stable")[: _MAX_CURVES - 1]
    shown = sorted({*best.tolist(), found.best})
    varying = [k for k in range(3) if np.ptp(settings[:, k])] or [0]
    for index, (row, color) in enumerate(zip(shown, marks.colors(len(shown)), strict=True)):
        label = ", ".join(
            f"{('trade-off', 'locality', 'τ')[k]} {settings[row, k]:g}" for k in varying
        )
        look = {"color": color, "marker": MARKERS[index % len(MARKERS)], "markersize": 4}
        marks.plot_curve(ax, np.arange(curves.shape[1]), curves[row], label=label, **look)
    marks.mark_choice(
        ax, found.n_components, curves[found.best, found.n_components], label="chosen"
    )
    marks.integer_ticks(ax)
    ax.set(xlabel="components", ylabel="mean log held-out loss", title="Cross-validation")
    legend(ax, outside=len(shown) > 5)


def scglr_overview(state: SCGLRState, canvas: Canvas) -> None:
    """The first plane, beside the cross-validation or else the coefficients."""
    second = coefficients if state.cross_validation is None else validation
    canvas.paint_each(state, [plane, second], size=(5.8, 5.2))


def convergence(state: PanelState, canvas: Canvas) -> None:
    """The variances, ρ and the largest change, by iteration. A rule marks each new component."""
    history = {name: host(values) for name, values in state.fit.history.items()}
    panels = canvas.panels(1 if canvas.is_single else 3)
    iterations = range(1, state.fit.n_iter + 1)
    marks.plot_curve(panels[-1], iterations, np.maximum(history["change"], 1e-16), marker=".")
    title = "Converged" if state.fit.converged else "Not converged"
    panels[-1].set(yscale="log", xlabel="iteration", ylabel="largest change", title=title)
    if len(panels) > 1:
        labels = {"group_variance": "individuals", "time_variance": "innovations"}
        if state.fit.families == ["gaussian"]:
            labels["dispersion"] = "residual"
        curves = {label: history[name] for name, label in labels.items()}
        marks.plot_series(panels[0], iterations, curves, markersize=3)
        marks.plot_curve(panels[1], iterations, history["rho"], marker=".")
        panels[0].set(xlabel="iteration", ylabel="variance", title="Variances")
        panels[1].set(xlabel="iteration", ylabel="ρ", title="Autocorrelation")
    for ax in panels:
        marks.integer_ticks(ax)
        for last in np.flatnonzero(np.diff(history["n_components"])):
            ax.axvline(last + 1.5, linestyle=":", **GUIDE)


def time(state: PanelState, canvas: Canvas, *, ahead: int = 5) -> None:
    """The time effect and its forecast, ± 2 standard deviations given all other parameters."""
    fit, count = state.fit, state.fit.time_effects.shape[1]
    steps = np.arange(count + check_integer("ahead", ahead, 0))
    mean, unknown = (host(v[:, 0]) for v in fit._time(torch.tensor(steps, device=fit.rho.device)))
    decay = float(fit.rho) ** np.maximum(steps - count + 1, 0)
    known = host(fit._time_uncertainty)[np.minimum(steps, count - 1)]
    band = 2 * np.sqrt(np.maximum(unknown + decay**2 * known, 0))
    ax = canvas.axes()
    ax.axhline(0, color=GREY, linewidth=0.8)
    marks.plot_curve(
        ax, steps[:count], mean[:count], band[:count], marker=".", label="fitted ± 2 sd"
    )
    if ahead:
        later = (values[count - 1 :] for values in (steps, mean, band))
        marks.plot_curve(ax, *later, color=PALETTE[1], linestyle="--", label="forecast")
    dates = calendar_labels(fit._calendar, len(steps))
    texts = {k: d if isinstance(d, str) else f"{d:.10g}" for k, d in enumerate(dates)}
    ax.xaxis.set_major_locator(MaxNLocator(max(2, 36 // (len(texts[0]) + 2)), integer=True))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda step, _: texts.get(step, "")))
    ax.set(xlabel="date", ylabel="time effect", title=f"Time effect, ρ = {float(fit.rho):.2f}")
    legend(ax)


def panel_overview(state: PanelState, canvas: Canvas) -> None:
    """The first plane or the ridge coefficients, the time effect, and the convergence."""
    first = plane if state.n_components_ else coefficients
    canvas.paint_each(state, [first, time, convergence], size=(4.8, 4.4))


_SHARED: dict[str, Painter] = {
    "plane": plane,
    "scores": scores,
    "coefficients": coefficients,
    "effects": effects,
}
SCGLR_KINDS = {"overview": scglr_overview, **_SHARED, "cross_validation": validation}
PANEL_KINDS = {"overview": panel_overview, **_SHARED, "convergence": convergence, "time": time}

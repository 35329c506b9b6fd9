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
from ..._report.drawing.canvas import Canvas, Painter, notice
from ..._report.drawing.lettering import legend, plain
from ..._report.drawing.marks import (
    GREY,
    GUIDE,
    MARKERS,
    PALETTE,
    colors,
    integer_ticks,
    mark_choice,
    pick,
    pick_components,
    plot_arrows,
    plot_curve,
    plot_points,
    plot_variables,
    point_style,
)
from ..._report.values import host
from .base import GeneralizedModel
from .dates import calendar_labels
from .model import SCGLR
from .panel import PanelGLMM
from .panel_fit import PanelFit

_NO_COMPONENT = "The model has no component."
_MAX_ARROWS = 200  # of each kind; more would be one blot
_MAX_CURVES = 12
_PANELS = 6


def _axis_label(model: GeneralizedModel, index: int) -> str:
    return (
        f"component {index + 1} ({100 * float(model.x_explained_variance_ratio_[index]):.1f}% of X)"
    )


def _circle(
    model: GeneralizedModel, ax: Axes, pair: list[int], threshold: float, rows: bool
) -> None:
    handles, labels = [], []
    if rows:
        points = host(model.x_scores_)[:, pair]
        points = points / points.std(0)
        points /= np.hypot(*points.T).max()
        handles.append(ax.scatter(*points.T, color="#BBBBBB", **point_style(len(points))))
        labels.append("rows, rescaled")
    for label, names, values, color in (
        ("linear predictors", model._target_names(), model.y_correlations_, PALETTE[3]),
        ("variables", model._feature_names(), model.x_correlations_, PALETTE[0]),
    ):
        tips = host(values)[:, pair]
        lengths = np.hypot(*tips.T)
        shown = [j for j in np.argsort(-lengths)[:_MAX_ARROWS] if lengths[j] > threshold]
        drawn = len(ax.texts)
        plot_arrows(ax, tips[shown, 0], tips[shown, 1], [names[j] for j in shown], color=color)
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
    ax.set(xlabel=_axis_label(model, pair[0]), ylabel=_axis_label(model, pair[1]))
    ax.set(xticks=[-1, -0.5, 0, 0.5, 1], yticks=[-1, -0.5, 0, 0.5, 1])
    legend(ax, handles, labels, loc="lower center", ncols=3, frameon=False, fontsize="x-small")


def plane(
    model: GeneralizedModel,
    canvas: Canvas,
    *,
    components: Any = None,
    threshold: float = 0.5,
    scores: bool = False,
) -> None:
    """Variables and linear predictors in the unit circle, for each pair of `components`."""
    chosen = pick_components(components, model.n_components_, 2)
    threshold, scores = check_number("threshold", threshold, 0, 1), check_flag("scores", scores)
    if not chosen:
        notice(canvas.axes(), _NO_COMPONENT, "Correlations")
    elif len(chosen) == 1:
        ax = canvas.axes()
        plot_variables(ax, model.x_correlations_[:, chosen[0]], model._feature_names())
        ax.set(ylabel="correlation", title=_axis_label(model, chosen[0]).replace("c", "C", 1))
    else:
        pairs = list(itertools.combinations(chosen, 2))
        for ax, pair in zip(canvas.panels(len(pairs), size=(5.6, 5.6)), pairs, strict=True):
            _circle(model, ax, list(pair), threshold, scores)


def scores(
    model: GeneralizedModel, canvas: Canvas, *, components: Any = None, color: Data = None
) -> None:
    """The training rows on two components, or on one in the order of the rows."""
    chosen = pick_components(components, model.n_components_, 2)
    if len(chosen) > 2:
        raise ValueError(f"components must name one or two components; got {components!r}.")
    if not chosen:
        return notice(canvas.axes(), _NO_COMPONENT, "Scores")
    ax, values = canvas.axes(), host(model.x_scores_)
    x = values[:, chosen[0]] if len(chosen) == 2 else np.arange(len(values))
    plot_points(ax, x, values[:, chosen[-1]], color)
    xlabel = _axis_label(model, chosen[0]) if len(chosen) == 2 else "row"
    ax.set(xlabel=xlabel, ylabel=_axis_label(model, chosen[-1]), title="Scores")


def _each_response(
    model: GeneralizedModel,
    canvas: Canvas,
    responses: Any,
    values: Any,
    names: list[str],
    noun: str,
) -> list[Axes]:
    targets = model._target_names()
    default = range(min(len(targets), 4 if canvas.is_single else _PANELS))
    shown = pick(default if responses is None else responses, targets, "responses")
    sets = [shown] if canvas.is_single else [[k] for k in shown]
    panels = canvas.panels(len(sets), columns=min(len(sets), 2), size=(5.6, 3.2))
    for ax, members in zip(panels, sets, strict=True):
        series = [targets[k] for k in members]
        plot_variables(ax, host(values)[members].T, names, noun=noun, series=series)
        ax.set_title(plain(series[0]) if len(series) == 1 else "")
    return panels


def coefficients(model: GeneralizedModel, canvas: Canvas, *, responses: Any = None) -> None:
    """The change of each linear predictor for one standard deviation of each variable."""
    values, names = model.coef_ * model.x_scale_, model._feature_names()
    for ax in _each_response(model, canvas, responses, values, names, "variable"):
        ax.set_ylabel("standardized coefficient")


def effects(model: GeneralizedModel, canvas: Canvas, *, responses: Any = None) -> None:
    """The predicted random intercept of each group."""
    if not model.group_levels_:
        return notice(canvas.axes(), "The model was fitted without groups.", "Group effects")
    names = [str(level) for level in model.group_levels_]
    for ax in _each_response(model, canvas, responses, model.group_effects_, names, "group"):
        ax.set_ylabel("group effect")


def validation(model: SCGLR, canvas: Canvas) -> None:
    """The cross-validated loss by number of components, with a curve for each setting."""
    ax, found = canvas.axes(), model.cross_validation_
    if found is None:
        return notice(ax, "Nothing was left for cross-validation to choose.", "Cross-validation")
    curves, settings = host(found.criterion), host(found.settings)
    best = np.argsort(curves.min(1), kind="stable")[: _MAX_CURVES - 1]
    shown = sorted({*best.tolist(), found.best})
    varying = [k for k in range(3) if np.ptp(settings[:, k])] or [0]
    for index, (row, color) in enumerate(zip(shown, colors(len(shown)), strict=True)):
        label = ", ".join(
            f"{('trade-off', 'locality', 'τ')[k]} {settings[row, k]:g}" for k in varying
        )
        look = {"color": color, "marker": MARKERS[index % len(MARKERS)], "markersize": 4}
        plot_curve(ax, np.arange(curves.shape[1]), curves[row], label=label, **look)
    mark_choice(ax, found.n_components, curves[found.best, found.n_components], label="chosen")
    integer_ticks(ax)
    ax.set(xlabel="components", ylabel="mean log held-out loss", title="Cross-validation")
    legend(ax, outside=len(shown) > 5)


def scglr_overview(model: SCGLR, canvas: Canvas) -> None:
    """The first plane, beside the cross-validation or else the coefficients."""
    left, right = canvas.panels(2, size=(5.8, 5.2))
    plane(model, Canvas(left))
    (coefficients if model.cross_validation_ is None else validation)(model, Canvas(right))


def _changes(model: PanelGLMM, ax: Axes) -> None:
    changes = host(model.history_["change"])
    plot_curve(ax, np.arange(1, len(changes) + 1), np.maximum(changes, 1e-16), marker=".")
    ax.set(yscale="log", xlabel="iteration", ylabel="largest change")
    ax.set_title("Converged" if model.converged_ else "Not converged")
    integer_ticks(ax)


def convergence(model: PanelGLMM, canvas: Canvas) -> None:
    """The variances, ρ and the largest change, by iteration. A rule marks each new component."""
    history = {name: host(values) for name, values in model.history_.items()}
    panels = canvas.panels(1 if canvas.is_single else 3)
    _changes(model, panels[-1])
    iterations = np.arange(1, model.n_iter_ + 1)
    if len(panels) > 1:
        labels = {"group_variance": "individuals", "time_variance": "innovations"}
        if model.families_ == ["gaussian"]:
            labels["dispersion"] = "residual"
        for (name, label), color, marker in zip(labels.items(), PALETTE, MARKERS, strict=False):
            look = {"color": color, "marker": marker, "markersize": 3, "label": label}
            plot_curve(panels[0], iterations, history[name], **look)
        legend(panels[0])
        plot_curve(panels[1], iterations, history["rho"], marker=".")
        panels[0].set(xlabel="iteration", ylabel="variance", title="Variances")
        panels[1].set(xlabel="iteration", ylabel="ρ", title="Autocorrelation")
    for ax in panels:
        integer_ticks(ax)
        for last in np.flatnonzero(np.diff(history["n_components"])):
            ax.axvline(last + 1.5, linestyle=":", **GUIDE)


def time(model: PanelGLMM, canvas: Canvas, *, ahead: int = 5) -> None:
    """The time effect and its forecast, ± 2 standard deviations given all other parameters."""
    fit, count = model._held(PanelFit), model.time_effects_.shape[1]
    steps = np.arange(count + check_integer("ahead", ahead, 0))
    mean, unknown = (host(v[:, 0]) for v in fit._time(torch.tensor(steps, device=fit.rho.device)))
    decay = float(fit.rho) ** np.maximum(steps - count + 1, 0)
    known = host(fit._time_uncertainty)[np.minimum(steps, count - 1)]
    band = 2 * np.sqrt(np.maximum(unknown + decay**2 * known, 0))
    ax = canvas.axes()
    ax.axhline(0, color=GREY, linewidth=0.8)
    plot_curve(ax, steps[:count], mean[:count], band[:count], marker=".", label="fitted ± 2 sd")
    if ahead:
        later = (values[count - 1 :] for values in (steps, mean, band))
        plot_curve(ax, *later, color=PALETTE[1], linestyle="--", label="forecast")
    dates = calendar_labels(fit._calendar, len(steps))
    texts = {k: d if isinstance(d, str) else f"{d:.10g}" for k, d in enumerate(dates)}
    ax.xaxis.set_major_locator(MaxNLocator(max(2, 36 // (len(texts[0]) + 2)), integer=True))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda step, _: texts.get(step, "")))
    ax.set(xlabel="date", ylabel="time effect", title=f"Time effect, ρ = {float(fit.rho):.2f}")
    legend(ax)


def panel_overview(model: PanelGLMM, canvas: Canvas) -> None:
    """The first plane or the ridge coefficients, the time effect, and the convergence."""
    first, second, third = canvas.panels(3, size=(4.8, 4.4))
    (plane if model.n_components_ else coefficients)(model, Canvas(first))
    time(model, Canvas(second))
    convergence(model, Canvas(third))


_SHARED: dict[str, Painter] = {
    "plane": plane,
    "scores": scores,
    "coefficients": coefficients,
    "effects": effects,
}
SCGLR_KINDS: dict[str, Painter] = {
    "overview": scglr_overview,
    **_SHARED,
    "cross_validation": validation,
}
PANEL_KINDS: dict[str, Painter] = {
    "overview": panel_overview,
    **_SHARED,
    "convergence": convergence,
    "time": time,
}

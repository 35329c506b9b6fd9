"""The plots of a ddsPLS fit."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from ..._inputs.arrays import Data, listing
from ..._inputs.checks import check_rows
from ..._inputs.labels import label_list
from ..._report.drawing import latent_plots, marks
from ..._report.drawing.canvas import Canvas, Painter, notice
from ..._report.drawing.lettering import label_points, legend
from ..._report.drawing.marks import GREY, GUIDE, PALETTE
from ..._report.values import host
from ..results import SparseResult, Tuning, TuningCurve
from .summary import confusion

#: The title and the vertical label for each statistic of a curve.
_STATISTICS = {
    "gap": ("Gap between fit and prediction", "R² − Q²"),
    "q2": ("Out-of-bag Q²", "Q²"),
    "r2": ("In-bag R²", "R²"),
    "q2_component": ("Q² of each component", "Q²$_r$"),
    "r2_component": ("R² of each component", "R²$_r$"),
    "proportion": ("Resamples with positive Q²$_r$", "share of resamples"),
}
_BANDS = 6  # more curves than this get a colour bar, and a spread only at their choice
_FLOOR: dict[str, Any] = {"linestyle": ":", "linewidth": 1.2}
_STAR: dict[str, Any] = {"marker": "*", "markersize": 11, "markeredgecolor": "black", "ls": ""}


def _values(curve: TuningCurve, statistic: str, n_resamples: int) -> tuple[Any, Any]:
    """A statistic (L,) and its spread; for a share, that is the binomial standard error."""
    values = host(getattr(curve, statistic))
    if statistic == "proportion":
        return values, np.sqrt(values * (1 - values) / n_resamples)
    return values, host(getattr(curve, f"{statistic}_sd"))


def _against_lambda(ax: Axes, tuning: Tuning, kept: int, shown: list[int], statistic: str) -> Any:
    """Draw the curves, and return the legend's entries."""
    is_many = len(shown) > _BANDS
    colors: list[Any] = list(PALETTE)
    if is_many:
        ramp = marks.ordered_colors(max(shown) + 1)
        scale = ScalarMappable(Normalize(0.5, len(ramp) + 0.5), ListedColormap(ramp))
        ax.figure.colorbar(scale, ax=ax, label="component", ticks=MaxNLocator(integer=True))
        colors = [ramp[r] for r in shown]
    entries: dict[str, Any] = {}
    for r, color in zip(shown, colors, strict=False):
        curve = tuning.curves[r]
        x, admissible = host(curve.lambdas), host(curve.admissible)
        y, sd = _values(curve, statistic, tuning.n_resamples)
        style = {"color": color, "linestyle": "-" if r < kept else "--", "linewidth": 1.1}
        line = marks.plot_curve(ax, x, y, None if is_many else sd, **style)
        ax.plot(x[admissible], y[admissible], "o", color=color, markersize=3 - is_many)
        if curve.floor > 0:
            ax.axvline(curve.floor, color=color, alpha=0.4 if is_many else 1, **_FLOOR)
        if r < kept:
            at = curve.chosen
            marks.mark_choice(ax, x[at], y[at], color=color, markersize=9 if is_many else 13)
            if is_many:
                ax.vlines(x[at], y[at] - sd[at], y[at] + sd[at], color=color, alpha=0.4)
        if not is_many:
            entries[f"component {r + 1}" if r < kept else f"{r + 1}, rejected"] = line
        elif r >= kept:
            entries["rejected"] = Line2D([], [], color=GREY, linestyle="--")
    if any(tuning.curves[r].admissible.any() for r in shown):
        entries["admissible"] = Line2D([], [], color=GREY, marker="o", markersize=3, ls="")
    if min(shown) < kept:
        entries["chosen"] = Line2D([], [], color="white", **_STAR)
    if any(tuning.curves[r].floor > 0 for r in shown):
        entries["floor"] = Line2D([], [], color=GREY, **_FLOOR)
    ax.set_xlabel("threshold λ")
    return entries


def _against_count(ax: Axes, tuning: Tuning, kept: int, shown: list[int], statistic: str) -> Any:
    """As `_against_lambda`, where each curve is one point at the same threshold."""
    curves, x = [tuning.curves[r] for r in shown], np.array(shown) + 1
    y, sd = np.hstack([_values(curve, statistic, tuning.n_resamples) for curve in curves])
    admissible = np.array([bool(curve.admissible) for curve in curves])
    marks.plot_curve(ax, x, y, sd, linewidth=1.1)
    dots = ax.plot(x[admissible], y[admissible], "o", color=PALETTE[0], markersize=4)[0]
    entries = {"admissible": dots}
    if kept in x:
        entries["chosen"] = marks.mark_choice(ax, kept, y[x == kept][0])
    marks.integer_ticks(ax)
    ax.set_xlabel(f"components, each at λ = {float(curves[0].lambdas[0]):.3g}")
    return entries


def _curves(name: str) -> Painter:
    def painter(fit: SparseResult, canvas: Canvas, *, components: Any = None) -> None:
        tuning = fit.tuning
        if tuning is None:
            raise ValueError(
                f"The {name!r} plot shows the search for thresholds, but this model was fitted "
                "at given ones. Fit with lambdas=None."
            )
        statistic = name if name != "criterion" else "gap" if tuning.rule == "gap" else "q2"
        title, label = _STATISTICS[statistic]
        asked = marks.pick_components(components, len(tuning.curves), len(tuning.curves))
        shown = [r for r in sorted(set(asked)) if len(tuning.curves[r].lambdas)]
        ax = canvas.axes((7.2, 4.4))
        if not shown:
            notice(ax, "There was no threshold to try.", title)
            return
        grids = {tuple(tuning.curves[r].lambdas.tolist()) for r in shown}
        is_point = len(grids) == 1 and len(grids.pop()) == 1
        plot = _against_count if is_point else _against_lambda
        entries = plot(ax, tuning, fit.n_components_, shown, statistic)
        entries["± se" if statistic == "proportion" else "± sd"] = Patch(
            color=GREY, alpha=0.3, lw=0
        )
        if statistic == "proportion":
            ax.set_ylim(-0.04, 1.04)
        elif ax.get_ylim()[0] < 0:
            ax.axhline(0, **GUIDE)
        legend(ax, list(entries.values()), list(entries), below=True)
        ax.set(title=title, ylabel=label)

    return painter


def x_weights(fit: SparseResult, canvas: Canvas, *, components: Any = None) -> None:
    """The weights of X, with their standard deviation over resamples."""
    stability, names = fit.stability, fit.feature_names
    spread = stability and stability.x_weights_sd
    latent_plots.component_columns(
        canvas, fit.x_weights_, names, "X weight", components, spread=spread
    )


def _frequency_against_vip(fit: SparseResult, ax: Axes, frequency: Any) -> None:
    vip, frequency, support = host(fit.vip_), host(frequency), host(fit.x_support_)
    others = ~support & (frequency > 0)
    style = marks.point_style(int(support.sum()))
    label = f"selected ({support.sum():,})"
    ax.scatter(frequency[support], vip[support], color=PALETTE[0], label=label, **style)
    if others.any():
        label = f"only in resamples ({others.sum():,})"
        ax.scatter(frequency[others], vip[others], c=PALETTE[1], marker="s", label=label, **style)
    top = np.argsort(-vip, kind="stable")[: min(5, support.sum())]
    names = fit.feature_names
    label_points(ax, frequency[top], vip[top], [names[j] for j in top], away=[(-1, 0)] * len(top))
    ax.axhline(1, linestyle="--", label="VIP = 1", **GUIDE)
    legend(ax, below=True)
    ax.set(xlabel="selection frequency", ylabel="VIP", title="Selection", xlim=(-0.04, 1.04))


def selection(fit: SparseResult, canvas: Canvas) -> None:
    """Each variable's VIP, and the share of resamples that select it."""
    stability, names = fit.stability, fit.feature_names
    if not fit.n_components_:
        notice(canvas.axes(), "No variable is selected.", "Selection")
        return
    if canvas.is_single and stability is not None and len(names) > marks.NAMED_VARIABLES:
        _frequency_against_vip(fit, canvas.axes(), stability.x_frequency)
        return
    count = 1 if canvas.is_single or stability is None else 2
    panels = canvas.panels(count, columns=1, size=(8.0, 3.0))
    marks.plot_variables(panels[0], fit.vip_, names)
    panels[0].axhline(1, linestyle="--", **GUIDE)
    title = f"{int(fit.x_support_.sum()):,} of {len(names):,} variables selected"
    panels[0].set(ylabel="VIP", title=title)
    if stability is None:
        return
    frequency, support = host(stability.x_frequency), host(fit.x_support_)
    if count == 1:  # a few bars have room for their frequency
        bars: Any = panels[0].containers[0]
        panels[0].bar_label(bars, [f"{f:.0%}" for f in frequency], size=7)
        panels[0].set_ylabel("VIP, with selection frequency")
        panels[0].margins(y=0.1)
        return
    parts = np.stack([frequency * support, frequency * ~support], 1)
    marks.plot_variables(panels[1], parts, names, n_labels=0, series=["selected", "not selected"])
    panels[1].set(ylabel="share of resamples", title="Selection frequency", ylim=(0, 1.05))


def class_predictions(fit: SparseResult, canvas: Canvas, *, X: Data = None, Y: Data = None) -> None:
    """Predicted against observed classes, of the training rows or of new rows X with labels Y."""
    if latent_plots.is_training(X, Y):
        counts, rows = confusion(fit), "Training"
    else:
        codes = {label: code for code, label in enumerate(fit.classes or ())}
        labels = label_list(Y, "Y")
        logits = fit.linear_predictor(fit.read(X)[0]).reshape(-1, len(codes))
        check_rows("Y", len(labels), len(logits))
        if unknown := [label for label in dict.fromkeys(labels) if label not in codes]:
            raise ValueError(f"Y has classes that the model was not fitted on: {listing(unknown)}.")
        counts, rows = confusion(fit, [codes[label] for label in labels], logits), "New"
    ax = canvas.axes((5.6, 4.6))
    marks.plot_confusion(ax, counts, fit.target_names)
    ax.set_title(f"{rows} rows: {counts.trace() / counts.sum():.0%} correct")


def class_scores(
    fit: SparseResult,
    canvas: Canvas,
    *,
    components: Any = None,
    color: Data = None,
    biplot: bool = False,
    X: Data = None,
) -> None:
    """The scores, with the training rows coloured by their class unless `color` says otherwise."""
    if color is None and X is None:
        color = np.array(fit.classes, object)[host(fit.y_observed).argmax(1)]
    latent_plots.scores(fit, canvas, components=components, color=color, biplot=biplot, X=X)


def overview(fit: SparseResult, canvas: Canvas) -> None:
    """The main panels on one page."""
    tuning = fit.tuning
    if tuning is None:
        first = ["explained_variance", "outliers"]
    else:
        first = ["criterion", "q2" if tuning.rule == "gap" else "r2"]
    names = [*first, "predictions", "scores", "x_weights", "selection"]
    for name, ax in zip(names, canvas.panels(6, columns=3, size=(4.4, 4.1)), strict=True):
        kinds(fit)[name](fit, Canvas(ax))


def kinds(fit: SparseResult) -> dict[str, Painter]:
    """The painter of each kind of plot."""
    curves = {name: _curves(name) for name in ("criterion", *_STATISTICS) if name != "gap"}
    own: dict[str, Painter] = {"x_weights": x_weights, "selection": selection}
    if fit.classes is not None:
        own.update(predictions=class_predictions, scores=class_scores)
    return {"overview": overview, **curves, **latent_plots.KINDS, **own}

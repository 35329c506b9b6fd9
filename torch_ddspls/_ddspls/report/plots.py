"""The plots of a ddsPLS fit."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..._inputs.arrays import Data
from ..._report.drawing import latent_plots, marks
from ..._report.drawing.canvas import Canvas, Painter, notice
from ..._report.drawing.lettering import label_points, legend
from ..._report.drawing.marks import GUIDE, PALETTE
from ..._report.drawing.reliability import plot_reliability
from ..._report.tables.blocks import owners
from ..._report.tables.latent import training_rows
from ..._report.values import host
from ..results import SparseResult
from .classes import ClassPredictions, class_names
from .curves import STATISTICS, curves
from .sizes import path, pruning


def x_weights(fit: SparseResult, canvas: Canvas, *, components: Any = None) -> None:
    """The weights of X, with their standard deviation over resamples."""
    stability, names = fit.stability, fit.feature_names
    spread = stability and stability.x_weights_sd
    latent_plots.component_columns(
        canvas, fit.x_weights_, names, "X weight", components, spread=spread, blocks=owners(fit)
    )


def coefficients(
    fit: SparseResult, canvas: Canvas, *, responses: Any = None, standardized: bool | None = None
) -> None:
    """The coefficients, with their sd over resamples; by default standardized if X was scaled."""
    standardized = fit.scale_ if standardized is None else standardized
    sd = fit.stability and fit.stability.coef_sd
    latent_plots.coefficients(fit, canvas, responses, standardized, sd)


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
    marks.plot_variables(panels[0], fit.vip_, names, blocks=owners(fit))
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
    series = ["selected", "not selected"]
    marks.plot_variables(
        panels[1], parts, names, n_labels=0, series=series, join=False, blocks=owners(fit)
    )
    panels[1].set(ylabel="share of resamples", title="Selection frequency", ylim=(0, 1.05))
    if fit.blocks:  # their names stand above the frequencies
        panels[1].set(ylim=(0, 1.25), yticks=np.linspace(0, 1, 6))


def class_predictions(fit: SparseResult, canvas: Canvas, *, X: Data = None, Y: Data = None) -> None:
    """Predicted against observed classes, of the training rows or of new rows X with labels Y."""
    if latent_plots.is_training(X, Y):
        found, rows = ClassPredictions.in_training(fit), training_rows(fit).capitalize()
    else:
        found, rows = ClassPredictions.of_new_rows(fit, X, Y), "New rows"
    ax, counts = canvas.axes((5.6, 4.6)), found.counts().numpy()
    marks.plot_confusion(ax, counts, class_names(fit))
    rows += ", all labels" * bool(fit.multilabel)
    ax.set_title(f"{rows}: {counts.trace() / counts.sum():.0%} correct")


def reliability(fit: SparseResult, canvas: Canvas, *, X: Data = None, Y: Data = None) -> None:
    """How often the probabilities come true, in the folds or for new rows X with labels Y."""
    if not latent_plots.is_training(X, Y):
        found, rows = ClassPredictions.of_new_rows(fit, X, Y), "new rows"
    elif (held_out := ClassPredictions.held_out(fit)) is not None:
        found, rows = held_out, "cross-validated"
    else:
        raise ValueError(
            'The "reliability" plot needs held-out probabilities. Pass new rows X and Y, fit with '
            'criterion="predict", or plot the result of cross_validate.'
        )
    plot_reliability(canvas, found.probabilities, found.observed, found.weights, rows)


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
    if color is None and X is None and not fit.multilabel:
        color = np.array(fit.classes, object)[host(fit.y_observed).argmax(1)]
        if fit.y_known is not None:
            color[~host(fit.y_known[:, 0])] = None
    latent_plots.scores(fit, canvas, components=components, color=color, biplot=biplot, X=X)


def overview(fit: SparseResult, canvas: Canvas) -> None:
    """The main panels on one page."""
    tuning = fit.tuning
    if tuning is None:
        first = ["explained_variance", "outliers"]
    elif fit.path is not None:
        first = ["path", "explained_variance" if fit.classes is None else "reliability"]
    elif fit.pruning is not None:
        first = ["pruning", "explained_variance" if tuning.rule == "prune" else "criterion"]
    else:
        first = ["criterion", "q2" if tuning.rule == "gap" else "r2"]
    names = [*first, "predictions", "scores", "x_weights", "selection"]
    for name, ax in zip(names, canvas.panels(6, columns=3, size=(4.4, 4.1)), strict=True):
        kinds(fit)[name](fit, Canvas(ax))


def kinds(fit: SparseResult) -> dict[str, Painter]:
    """The painter of each kind of plot."""
    searches = {name: curves(name) for name in ("criterion", *STATISTICS) if name != "gap"}
    own: dict[str, Painter] = {
        "x_weights": x_weights,
        "selection": selection,
        "coefficients": coefficients,
    }
    if fit.classes is not None:
        own.update(predictions=class_predictions, scores=class_scores, reliability=reliability)
    return {
        "overview": overview,
        "path": path,
        "pruning": pruning,
        **searches,
        **latent_plots.KINDS,
        **own,
    }

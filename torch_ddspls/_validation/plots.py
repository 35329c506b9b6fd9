"""The plots of a cross-validation and of a permutation test."""

from typing import Any

import numpy as np
from torch import Tensor

from .._report.drawing import marks
from .._report.drawing.agreement import Agreement, plot_agreement
from .._report.drawing.canvas import Canvas, Painter
from .._report.drawing.lettering import legend, plain
from .._report.drawing.reliability import plot_reliability
from .._report.values import counted, host
from .summary import LABELS, CrossValidationFields


def predictions(result: CrossValidationFields, canvas: Canvas, *, responses: Any = None) -> None:
    """Held-out predictions against the observed values or classes."""
    names, repeats = result.target_names, len(result.folds)
    scores = {name: host(values.mean(0)) for name, values in result.scores.items()}
    if result.confusion is None or result.classes is None:
        observed = host(result._observed)
        predicted = host(result.predictions).reshape(observed.shape)
        label = "predicted" if repeats == 1 else f"mean of {repeats} predictions"
        shown = Agreement(
            names, observed, predicted, scores["r2"], scores["rmse"], "held out", label
        )
        plot_agreement(canvas, shown, responses, merit=np.nan_to_num(scores["r2"], nan=-np.inf))
        return
    first = range(1 if canvas.is_single else min(len(names), 12))
    chosen = marks.pick(first if responses is None else responses, names, "responses")
    counts = host(result.confusion).reshape(len(names), *result.confusion.shape[-2:])
    digits = max(0, 2 - int(np.floor(np.log10(counts.max()))))  # of weights, and means of repeats
    for ax, k in zip(canvas.panels(len(chosen), size=(5.6, 4.6)), chosen, strict=True):
        marks.plot_confusion(ax, counts[k].round(digits), result.classes)
        rows = "Held-out rows" if len(names) == 1 else f"{plain(names[k])}, held out"
        rows += f", mean of {repeats} repeats" * (repeats > 1)
        ax.set_title(
            f"{rows}\n{scores['accuracy'][k]:.0%} correct, {scores['balanced_accuracy'][k]:.0%} "
            f"balanced, AUC {scores['auc'][k]:.2f}"
        )


def selection(result: CrossValidationFields, canvas: Canvas) -> None:
    """The share of the fits that select each variable."""
    ax, frequency = canvas.axes((8.0, 3.6)), host(result.x_frequency)
    marks.plot_variables(ax, frequency, result.feature_names, join=False, blocks=result._blocks)
    title = f"Always selected: {(frequency == 1).sum():,} of {len(frequency):,} variables"
    ax.set(ylabel=f"share of {counted(len(result.n_selected), 'fit')}", title=title, ylim=(0, 1.12))


def reliability(result: CrossValidationFields, canvas: Canvas) -> None:
    """How often the held-out probabilities come true."""
    if result.probabilities is None:
        raise ValueError('The "reliability" plot needs a model that predicts classes.')
    probabilities = result.probabilities.view(*result._observed.shape, -1)
    weights = ~result._observed.isnan() if result._weights is None else result._weights
    plot_reliability(canvas, probabilities, result._observed, weights, "held-out rows")


KINDS: dict[str, Painter] = {kind.__name__: kind for kind in (predictions, selection, reliability)}


def null_scores(null: Tensor, canvas: Canvas, *, observed: float, p: float, scoring: str) -> None:
    """A histogram of the `null` scores of permuted data, with the `observed` score and `p`."""
    ax, values = canvas.axes(), host(null).astype(float)
    low, high = min(values.min(), observed), max(values.max(), observed)
    margin = 0.02 * (high - low) or 0.05
    label = counted(len(values), "permutation")
    ax.hist(values, 50, range=(low - margin, high + margin), color=marks.PALETTE[0], label=label)
    ax.axvline(observed, color=marks.PALETTE[3], label=f"observed, {observed:.3f}")
    ax.locator_params("y", integer=True)
    legend(ax, below=True)
    title = f"Permutation test: p = {p:.3g}"
    ax.set(xlabel=f"{LABELS[scoring]}, held out", ylabel="permutations", title=title)

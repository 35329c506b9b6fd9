"""The painters that any `LatentResult` shares.

Given one `Axes`, each of them keeps to that panel, so they also serve in an overview.
"""

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from numpy.typing import NDArray

from ..._inputs.arrays import Data
from ..._inputs.containers import row_index
from ..._inputs.options import check_flag
from ..._inputs.pairing import check_row_order, check_training_order
from ..._inputs.rows import read_observed
from ..._results.latent import LatentResult
from ..._results.outliers import QUANTILE, limits_of, name_farthest
from ..tables.blocks import owners
from ..tables.latent import errors, percentages, slopes, training_rows
from ..values import host
from . import block_plots, marks
from .agreement import Agreement, plot_agreement, scored
from .canvas import Canvas, Painter, notice
from .columns import scale_of
from .lettering import label_points, legend, plain
from .marks import GREY, GUIDE, NAMED_VARIABLES, PALETTE

Array = NDArray[Any]

NO_COMPONENT = "The model has no component."
_RESPONSES = 6  # whose coefficients are drawn
_OVERLAID = 4  # components in one panel
_ARROWS = 4  # of each block, for each of the two components


def is_training(X: Data, Y: Data) -> bool:
    """Whether a plot is of the training rows, and not of new rows X and Y, which must pair."""
    if (X is None) != (Y is None):
        raise ValueError("Give both X and Y for new rows, or neither for the training rows.")
    check_row_order(X=X, Y=Y)
    return X is None


def predictions(
    fit: LatentResult, canvas: Canvas, *, responses: Any = None, X: Data = None, Y: Data = None
) -> None:
    """Fitted against observed values, of the training rows or of new rows X and Y."""
    known, names = errors(fit), fit.target_names
    if is_training(X, Y):
        label = f"fitted, {training_rows(fit)}" if fit.n_rows else "fitted"
        values = host(fit.responses), host(fit.fitted), known["r2"], known["rmse"]
        held = map(scored, known["r2_held_out"], known["rmse_held_out"]) if fit.held_out else ()
        remarks = [f"{fit.held_out_name}:\n{text}" for text in held]
        shown = Agreement(names, *values, "training rows", label, remarks)
    else:
        predicted = fit.linear_predictor(fit.read(X)[0]).reshape(-1, len(fit.coef_))
        given = read_observed(Y, fit.target_names_in_, predicted, fit.missing == "model")
        fitted, observed = host(predicted).astype(float), host(given).astype(float)
        variance, squares = np.nanvar(observed, 0), np.nanmean(np.square(observed - fitted), 0)
        varies = np.nanmax(observed, 0) > np.nanmin(observed, 0)
        r2 = 1 - squares / np.where(varies, variance, np.nan)
        shown = Agreement(names, observed, fitted, r2, np.sqrt(squares), "new rows")
    plot_agreement(canvas, shown, responses, merit=known["r2"])


def coefficients(
    fit: LatentResult, canvas: Canvas, responses: Any, standardized: bool, sd: Any = None
) -> None:
    """A panel for each response, with ± `sd` (q, p) in raw units; by default the best explained."""
    names, (raw, factors) = fit.target_names, slopes(fit)
    factors = factors if check_flag("standardized", standardized) else np.ones_like(factors)
    if responses is None:
        best = np.argsort(-percentages(fit)[1].sum(1), kind="stable")
        responses = np.sort(best[raw[best].any(1)][: 1 if canvas.is_single else _RESPONSES])
        if not len(responses):
            notice(canvas.axes(), NO_COMPONENT, "Coefficients")
            return
    shown, blocks = marks.pick(responses, names, "responses"), owners(fit)
    label = (
        "standardized " * standardized + "coefficient" + "\n± sd over resamples" * (sd is not None)
    )
    panels = canvas.panels(len(shown), columns=1 + (len(shown) > 3), size=(7.0, 3.0))
    for ax, k in zip(panels, shown, strict=True):
        rows, noun = _nameable(raw[k, :, None], fit.feature_names, "variable")
        spread = None if sd is None else (host(sd)[k] * factors[k])[rows]
        own = np.array(fit.feature_names, object)[rows].tolist()
        values, homes = (raw[k] * factors[k])[rows], blocks and [blocks[j] for j in rows]
        marks.plot_variables(ax, values, own, spread=spread, noun=noun, blocks=homes)
        rest = f" (response {k + 1} of {len(names)})" if len(shown) < len(names) else ""
        ax.set(ylabel=label, title=plain(names[k]) + (", coded 0 or 1" if fit.classes else rest))


def _nameable(values: Array, names: list[str], noun: str) -> tuple[Array, str]:
    """The rows of `values` (variables, k) to draw: only those in use, if then all can be named."""
    used = np.flatnonzero(values.any(1))
    if 0 < len(used) <= NAMED_VARIABLES < len(names) and scale_of(names) is None:
        return used, f"{noun} (the other {len(names) - len(used):,} are zero)"
    return np.arange(len(names)), noun


def component_columns(
    canvas: Canvas,
    values: Any,
    names: list[str],
    quantity: str,
    components: Any,
    *,
    noun: str = "variable",
    spread: Any = None,
    blocks: list[str] | None = None,
) -> None:
    """A panel for each chosen column of `values` (variables, R), with ± `spread` of that shape."""
    values, title = host(values), f"{quantity}s"
    total = values.shape[1]
    shown = marks.pick_components(components, total, _OVERLAID - canvas.is_single)
    if not shown:
        notice(canvas.axes(), NO_COMPONENT, title)
        return
    if len(shown) < total:
        title += f", {len(shown)} of {total} components"
    used, noun = _nameable(values[:, shown], names, noun)
    values, names = values[used], [names[j] for j in used]
    spread = None if spread is None else host(spread)[used]
    blocks = blocks and [blocks[j] for j in used]
    is_few = len(names) <= NAMED_VARIABLES // 2
    groups = [shown] if canvas.is_single else [[r] for r in shown]
    columns = None if is_few else 1 + (len(groups) - 1) // 5
    names_height = 0.06 * min(18, max(map(len, names))) if len(names) <= NAMED_VARIABLES else 0
    size = (4.0, 3.0 + names_height) if is_few else (8.0, 2.8 + names_height)
    for ax, group in zip(
        canvas.panels(len(groups), columns=columns, size=size), groups, strict=True
    ):
        sd = None if spread is None or len(group) > 1 else spread[:, group]
        series = [f"component {r + 1}" for r in group]
        marks.plot_variables(
            ax, values[:, group], names, spread=sd, noun=noun, series=series, blocks=blocks
        )
        heading = title if len(group) > 1 else f"Component {group[0] + 1} of {total}"
        ax.set(title=heading, ylabel=quantity + ("" if sd is None else " ± sd over resamples"))


def _columns_of(block: str, quantity: str) -> Painter:
    """The painter of each column's "weight" or "loading" in each component, for "X" or "Y"."""

    def paint(fit: LatentResult, canvas: Canvas, *, components: Any = None) -> None:
        values, label = getattr(fit, f"{block.lower()}_{quantity}s_"), f"{block} {quantity}"
        if block == "Y":
            component_columns(canvas, values, fit.target_names, label, components, noun="response")
        else:
            names = fit.feature_names
            component_columns(canvas, values, names, label, components, blocks=owners(fit))

    return paint


def _biplot(fit: LatentResult, ax: Axes, pair: list[int]) -> None:
    sd = np.sqrt(host(fit.score_variance)[pair])
    blocks = (
        (fit.y_loadings_, fit.target_names, PALETTE[3]),
        (fit.x_loadings_, fit.feature_names, "#333333"),
    )
    # A loading times the sd of its scores is the covariance with the standardized component.
    longest = max(np.hypot(*(host(loadings)[:, pair] * sd).T).max() for loadings, _, _ in blocks)
    for loadings, names, color in blocks:
        tips = host(loadings)[:, pair] * sd
        top = np.unique(np.argsort(-np.abs(tips), axis=0, kind="stable")[:_ARROWS])
        top = top[tips[top].any(1)]
        x, y = (tips[top] * 2.2 * sd / longest).T  # in units of the scores
        marks.plot_arrows(ax, x, y, [names[j] for j in top], color=color)


def scores(
    fit: LatentResult,
    canvas: Canvas,
    *,
    components: Any = None,
    color: Data = None,
    biplot: bool = False,
    X: Data = None,
) -> None:
    """The rows on two components; on a single one, against their number."""
    count, biplot = fit.n_components_, check_flag("biplot", biplot)
    pair = marks.pick_components(components, count, 2)
    if len(pair) > 2 or len(set(pair)) < len(pair):
        raise ValueError(f"components must be one or two different numbers; got {components!r}.")
    if not pair:
        notice(canvas.axes(), NO_COMPONENT, "Scores")
        return
    if biplot and len(pair) == 1:
        raise ValueError(f"A biplot needs two components; got 1 of the model's {count}.")
    check_row_order(X=X, color=color)
    check_training_order(fit.row_order if X is None else None, "color", color)
    T = host(fit.x_scores_ if X is None else fit.project(fit.read(X)[0], count)).reshape(-1, count)
    x, y = percentages(fit)
    labels = [f"component {r + 1} ({x[r]:.1f}% of X, {y[:, r].mean():.1f}% of Y)" for r in pair]
    rows = training_rows(fit) if X is None else "new rows; the percentages are from training"
    ax = canvas.axes((6.4, 5.0))
    ax.axhline(0, **GUIDE)
    if len(pair) == 1:
        marks.plot_points(ax, np.arange(len(T)), T[:, pair[0]], color)
        marks.integer_ticks(ax)
        ax.set(xlabel=f"row\n{rows}", ylabel=labels[0], title="Scores")
        return
    ax.axvline(0, **GUIDE)
    marks.plot_points(ax, T[:, pair[0]], T[:, pair[1]], color)
    if biplot:
        _biplot(fit, ax, pair)
    title = "Scores, and the largest loadings" if biplot else "Scores"
    ax.set(xlabel=f"{labels[0]}\n{rows}", ylabel=labels[1], title=title)


def outliers(fit: LatentResult, canvas: Canvas, *, X: Data = None) -> None:
    """The two outlier distances of the training rows, and of new rows X."""
    known = shown = torch.stack([fit.score_distance, fit.residual_distance])  # (2, n)
    if X is not None:
        distances = fit.outlier_distances(fit.read(X, whole=True)[0])
        shown = torch.stack([distances.score, distances.residual]).detach().reshape(2, -1)
    bounds = limits_of(known, fit.used_rows)
    index = row_index(X) if getattr(X, "ndim", 2) == 2 else None  # that of one row names columns
    named = (fit.named_outliers if X is None else None) or name_farthest(shown, bounds, index)
    training, rows, limits = host(known), host(shown), host(bounds)
    new = None if X is None else rows
    ax = canvas.axes()
    color = PALETTE[0] if new is None else GREY
    ax.scatter(
        *training, color=color, label=training_rows(fit), **marks.point_style(training.shape[1])
    )
    if new is not None:
        style = marks.point_style(new.shape[1])
        ax.scatter(*new, color=PALETTE[3], marker="^", label="new rows", **style)
    ax.axvline(limits[0], linestyle="--", label=f"{QUANTILE:.0%} of training rows", **GUIDE)
    ax.axhline(limits[1], linestyle="--", **GUIDE)

    excess = rows / np.where(limits > 0, limits, np.inf)[:, None]
    far = [row for row, _ in named]
    label_points(ax, rows[0, far], rows[1, far], [label for _, label in named])
    for axis, values, limit in zip("xy", excess, limits, strict=True):
        if values.max(initial=0) > 20:  # one far row must not squeeze the rest into a corner
            linear = 10 ** np.ceil(np.log10(limit))
            getattr(ax, f"set_{axis}scale")("symlog", linthresh=linear)
    ax.margins(0.08)
    legend(ax, below=True)
    ax.set(xlabel="score distance", ylabel="residual distance", title="Outlier distances")


def explained_variance(fit: LatentResult, canvas: Canvas) -> None:
    """The cumulated variance of X and Y that the components explain."""
    ax, (x, y) = canvas.axes(), percentages(fit)
    if not len(x):
        notice(ax, NO_COMPONENT, "Explained variance")
        return
    totals = {"Y": np.append(0, y.mean(0).cumsum()), "X": np.append(0, x.cumsum())}
    marks.plot_series(ax, range(len(x) + 1), totals, ms=4)
    ax.set(xlabel="components", ylabel="cumulated, % in training", title="Explained variance")
    ax.set_ylim(0, 102)


KINDS: dict[str, Painter] = {
    "explained_variance": explained_variance,
    "predictions": predictions,
    "x_weights": _columns_of("X", "weight"),
    "y_weights": _columns_of("Y", "weight"),
    "x_loadings": _columns_of("X", "loading"),
    "y_loadings": _columns_of("Y", "loading"),
    "scores": scores,
    "outliers": outliers,
    "blocks": block_plots.blocks,
}

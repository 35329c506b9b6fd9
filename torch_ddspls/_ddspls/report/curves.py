"""The plots of the published search: its statistics against the threshold."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from ..._report.drawing import marks
from ..._report.drawing.canvas import Canvas, Painter, notice
from ..._report.drawing.lettering import legend
from ..._report.drawing.marks import GREY, GUIDE, PALETTE
from ..._report.tables.latent import percentages
from ..._report.values import host
from ..results import SparseResult, Tuning, TuningCurve

#: The title and the vertical label for each statistic of a curve.
STATISTICS = {
    "gap": ("Gap between fit and prediction", "R² in the bag − Q² out of it"),
    "q2": ("Out-of-bag Q²", "Q²"),
    "r2": ("In-bag R²", "R²"),
    "q2_component": ("Out-of-bag Q² of each component", "Q²$_r$"),
    "r2_component": ("In-bag R² of each component", "R²$_r$"),
    "proportion": ("Resamples with positive out-of-bag Q²$_r$", "share of resamples"),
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


def _component_labels(fit: SparseResult, kept: int, rule: str) -> tuple[list[str], str | None]:
    """The legend's label for each kept component, and its title, with the explained variance."""
    if rule == "prune" or not kept:  # a pruned model has other components than its curves
        return [f"component {r + 1}" for r in range(kept)], None
    percents = percentages(fit)[1].mean(0)
    names = [f"component {r + 1} ({percent:.1f}%)" for r, percent in enumerate(percents)]
    return names, f"Explained variance of Y: {percents.sum():.1f}% in total"


def _against_lambda(
    ax: Axes, tuning: Tuning, names: list[str], shown: list[int], statistic: str
) -> Any:
    """Draw the curves, and return the legend's entries. `names` labels the kept components."""
    kept = len(names)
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
            entries[names[r] if r < kept else f"{r + 1}, rejected"] = line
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


def curves(name: str) -> Painter:
    def painter(fit: SparseResult, canvas: Canvas, *, components: Any = None) -> None:
        tuning = fit.tuning
        if tuning is None:
            raise ValueError(
                f"The {name!r} plot shows the search for thresholds, but this model was fitted "
                "at given ones. Fit with lambdas=None."
            )
        if fit.path is not None:
            raise ValueError(
                f'The {name!r} plot shows a search for thresholds, and criterion="predict" tries '
                'none. The "path" plot shows its search.'
            )
        statistic = (
            name if name != "criterion" else "gap" if tuning.rule in ("gap", "prune") else "q2"
        )
        title, label = STATISTICS[statistic]
        asked = marks.pick_components(components, len(tuning.curves), len(tuning.curves))
        shown = [r for r in sorted(set(asked)) if len(tuning.curves[r].lambdas)]
        ax = canvas.axes((7.2, 4.4))
        if not shown:
            notice(ax, "There was no threshold to try.", title)
            return
        grids = {tuple(tuning.curves[r].lambdas.tolist()) for r in shown}
        is_point = len(grids) == 1 and len(grids.pop()) == 1
        kept = fit.n_components_ if fit.pruning is None else fit.pruning.gap_n_components
        names, total = _component_labels(fit, kept, tuning.rule)
        if is_point:
            entries = _against_count(ax, tuning, kept, shown, statistic)
        else:
            entries = _against_lambda(ax, tuning, names, shown, statistic)
        entries["± se" if statistic == "proportion" else "± sd"] = Patch(
            color=GREY, alpha=0.3, lw=0
        )
        if statistic == "proportion":
            ax.set_ylim(-0.04, 1.04)
        elif ax.get_ylim()[0] < 0:
            ax.axhline(0, **GUIDE)
        legend(ax, list(entries.values()), list(entries), below=True, title=total)
        ax.set(title=title + ', in the "gap" search' * (tuning.rule == "prune"), ylabel=label)

    return painter

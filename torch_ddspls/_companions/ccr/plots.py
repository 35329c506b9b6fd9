"""The plots of a CCR fit. Each shows one response."""

from typing import Any

from matplotlib.axes import Axes

from ..._inputs.options import check_choice, check_flag
from ..._report.drawing import marks
from ..._report.drawing.canvas import Canvas, Painter, notice
from ..._report.drawing.lettering import legend, plain
from ..._report.drawing.marks import GUIDE, MARKERS, NAMED_VARIABLES, PALETTE
from ..._report.values import host
from .results import CCRCurve, CCRResult
from .state import CCRState
from .tables import NAMES, samples

Target = int | str


def _title(fit: CCRState, result: CCRResult, title: str) -> str:
    return title if len(fit.coef_) == 1 else f"{title}: {plain(result.target)}"


def _draw_curve(
    canvas: Canvas, curve: CCRCurve, statistic: str | None, noun: str, title: str
) -> Axes:
    check_choice("statistic", statistic, (None, *curve.statistics))
    both = statistic is None and "auc" in curve.statistics
    names = list(curve.statistics) if both else [statistic or curve.criterion]
    ax, errors = canvas.axes(), curve.standard_error
    for name, color, marker in zip(names, PALETTE, MARKERS, strict=False):
        label = NAMES[name] + (" ± SE" if errors else "")
        style: dict[str, Any] = {"marker": marker, "markersize": 3, "label": label}
        spread = errors[name] if errors else None
        marks.plot_curve(ax, curve.sizes, curve.mean[name], spread, color=color, **style)
    height = curve.mean[statistic or curve.criterion][curve.sizes == curve.selected]
    marks.mark_choice(ax, [curve.selected], height, label=f"selected: {curve.selected}")
    marks.integer_ticks(ax)
    shown = " and ".join(NAMES[name] for name in names)
    ax.set(xlabel=f"number of {noun}", ylabel=f"cross-validated {shown}", title=title)
    legend(ax)
    return ax


def components(
    fit: CCRState, canvas: Canvas, *, target: Target = 0, statistic: str | None = None
) -> None:
    """Cross-validated statistics against the number of components."""
    result = fit.result(target)
    if result.component_curve is None:
        raise ValueError("The components plot needs cross-validation: fit with folds.")
    title = _title(fit, result, "Components")
    _draw_curve(canvas, result.component_curve, statistic, "components", title)


def _step_down_curve(result: CCRResult) -> CCRCurve:
    if result.step_down_curve is None:
        raise ValueError("This plot needs a fit with both step_down and folds.")
    return result.step_down_curve


def step_down(
    fit: CCRState, canvas: Canvas, *, target: Target = 0, statistic: str | None = None
) -> None:
    """Cross-validated statistics against the number of predictors, in the order of elimination."""
    result = fit.result(target)
    title = _title(fit, result, "Step-down")
    _draw_curve(canvas, _step_down_curve(result), statistic, "predictors", title).invert_xaxis()


def _draw_variables(fit: CCRState, ax: Axes, values: Any, label: str, title: str) -> None:
    """Values (p,): named bars if few are not zero, largest first, and otherwise in column order."""
    values, names = host(values), fit.feature_names
    order = (-abs(values)).argsort(kind="stable")[: int((values != 0).sum())]
    if not len(order):
        notice(ax, "The model has no predictor.", title)
        return
    if len(order) <= NAMED_VARIABLES:
        values, names = values[order], [names[j] for j in order]
    marks.plot_variables(ax, values, names, noun="predictor")
    ax.set(ylabel=label, title=title)


def coefficients(
    fit: CCRState, canvas: Canvas, *, target: Target = 0, standardized: bool = True
) -> None:
    """The coefficients of the retained predictors."""
    title = _title(fit, fit.result(target), "Coefficients")
    values, label = fit.coef_, "coefficient"
    if check_flag("standardized", standardized):
        values, label = fit.standardized_coef_, "standardized coefficient"
    _draw_variables(fit, canvas.axes(), values[fit.position(target)], label, title)


def predictor_counts(fit: CCRState, canvas: Canvas, *, target: Target = 0) -> None:
    """In how many folds, over all rounds, step-down retains each predictor."""
    result = fit.result(target)
    counts = host(_step_down_curve(result).predictor_counts).sum(1)
    title = _title(fit, result, "Predictor counts")
    _draw_variables(fit, canvas.axes(), counts, "folds that retain it", title)


def _scatter(ax: Axes, result: CCRResult, attribute: str) -> None:
    style = marks.point_style(len(result.training.index))
    for (name, rows), color, marker in zip(samples(result).items(), PALETTE, MARKERS, strict=False):
        x, y = host(rows.predicted), host(getattr(rows, attribute))
        ax.scatter(x, y, color=color, marker=marker, label=name, **style)
    ax.set_xlabel("predicted probability" if result.training.binary else "predicted")
    legend(ax)


def predictions(fit: CCRState, canvas: Canvas, *, target: Target = 0) -> None:
    """Observed against predicted values."""
    result, ax = fit.result(target), canvas.axes()
    _scatter(ax, result, "observed")
    if fit.classes:
        ax.set_yticks([0, 1], [plain(label) for label in fit.classes])
    else:
        centre = float(result.training.observed.mean())
        ax.axline((centre, centre), slope=1, **GUIDE)
    ax.set(ylabel="observed", title=_title(fit, result, "Predictions"))


def residuals(fit: CCRState, canvas: Canvas, *, target: Target = 0) -> None:
    """Standardized residuals against predicted values."""
    result, ax = fit.result(target), canvas.axes()
    _scatter(ax, result, "standardized_residuals")
    ax.axhline(0, **GUIDE)
    ax.set(ylabel="standardized residual", title=_title(fit, result, "Residuals"))


def roc(fit: CCRState, canvas: Canvas, *, target: Target = 0) -> None:
    """The ROC curve of each sample."""
    result = fit.result(target)
    curves = {name: (rows.roc_curve(), rows.statistics) for name, rows in samples(result).items()}
    ax = canvas.axes((4.8, 4.4))
    ax.plot([0, 1], [0, 1], **GUIDE)
    for (name, (curve, found)), color, line in zip(
        curves.items(), PALETTE, ("-", "--"), strict=False
    ):
        area = f"AUC {found['auc']:.3f}" if found["auc"] >= 0 else "one class only"
        marks.plot_curve(
            ax, curve[0], curve[1], color=color, linestyle=line, label=f"{name}, {area}"
        )
    ax.set(xlabel="1 − specificity", ylabel="sensitivity", title=_title(fit, result, "ROC curve"))
    legend(ax, loc="lower right")


def classification(
    fit: CCRState, canvas: Canvas, *, target: Target = 0, cut_point: float = 0.5
) -> None:
    """The classification table of each sample."""
    result = fit.result(target)
    tables = {name: rows.classification_table(cut_point) for name, rows in samples(result).items()}
    for ax, (name, counts) in zip(canvas.panels(len(tables)), tables.items(), strict=True):
        marks.plot_confusion(ax, counts, fit.classes or ())
        ax.set_title(_title(fit, result, f"{name.capitalize()}, cut-point {cut_point:g}"))


def overview(fit: CCRState, canvas: Canvas, *, target: Target = 0) -> None:
    """The curves that the fit has, its coefficients, and its predictions or ROC curve."""
    result = fit.result(target)
    painters: list[Painter] = [components] if result.component_curve else []
    painters += [step_down] if result.step_down_curve else []
    painters += [coefficients, roc if fit.classes else predictions]
    for ax, painter in zip(canvas.panels(len(painters)), painters, strict=True):
        painter(fit, Canvas(ax), target=target)


KINDS: dict[str, Painter] = {
    "overview": overview,
    "components": components,
    "step_down": step_down,
    "coefficients": coefficients,
    "predictor_counts": predictor_counts,
    "predictions": predictions,
    "residuals": residuals,
    "roc": roc,
    "classification": classification,
}

"""The `CCR` module."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..._base.linear import LinearModel, Output
from ..._diagnostics.cap import warn_of_cap
from ..._diagnostics.training import warn_of_extremes
from ..._inputs.arrays import Data, listing
from ..._inputs.labels import check_class_codes, label_array, pick_labels
from ..._inputs.options import check_count, check_integer
from ..._inputs.pairing import check_empty_rows
from ..._inputs.splits.resampling import make_generator
from ..._inputs.training import impute_by_model
from ..._report.tables.summary import Summary
from ..._report.tables.weights import Weights
from ..._results.linear import LinearResult
from ..._results.scoring import score_labels, score_values
from ..._runtime.devices import memory_budget
from ..._runtime.errors import warn
from ..._runtime.modes import fitting
from ..._runtime.progress import Progress
from .data import (
    WORDING,
    is_random,
    make_folds,
    plain_folds,
    planned_folds,
    usable_cells,
    validation_rows,
)
from .descriptives import Descriptives
from .estimation import Found, fitted_state
from .options import Criterion, LogisticOptions, Method, RandomFolds, Recipe, StepDown, check_group
from .results import CCRResult, above_cut
from .search import Search
from .state import TRAINING, CCRState
from .tables import summarize

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _warn_of_unpredicted(state: CCRState) -> None:
    """Warn of each response whose model has components, yet gives all training rows one class."""
    for j, name in enumerate(state.target_names):
        second = state.predictor[j, state.roles[j] == TRAINING] > 0
        if state.records[j]["n_components"] and len(second.unique()) == 1:
            label = (state.classes or [])[not second[0]]
            warn(
                f"The model never predicts the class {label!r} of {name!r} on its training rows. "
                "Balance the classes with sample_weight, or give predict another cut_point."
            )


class CCR(LinearModel):
    """Correlated Component Regression, with cross-validation and step-down selection.

    Each component averages the effects that single predictors have once the earlier components
    are in the model. Each column of y gets a model of its own.

    Args:
        method: "lm" or "pls" for a continuous y; "lda" or "logistic" for two classes.
        n_components: A number, or None for the best in cross-validation. A number fixes the
            width of `transform`: components that are not built are zero columns at the end.
        max_components: The most that are tried, and the number that is taken without folds.
        folds: A number of random folds, a `RandomFolds`, "loo", labels (n,) or (n, rounds), a
            scikit-learn splitter, or None for no cross-validation.
        criterion: "r2" (the default) or "nmse"; for two classes "accuracy" (the default) or "auc".
        step_down: A `StepDown`, to select predictors.
        scale: Whether "pls" scales X. The other methods do not depend on scale.
        logistic: `LogisticOptions`, for the method "logistic".
        output: What `forward` returns: "predictions" (for two classes, log-odds) or "scores".
        missing: "error", "drop" for incomplete rows, or "mean" or "model" to fill NaN in X. All
            but the first drop the rows without y.
        random_state, max_memory, progress, device, dtype: As in `DDSPLS`.

    Attributes:
        n_components_: K, summed over responses, whose components stand side by side.
        coef_, intercept_: (q, p) and (q,), in raw units. For two classes they give the log-odds,
            which are shrunk by one factor if the folds chose the model and found it too sure.
        standardized_coef_: (q, p), times sd(x) / sd(y).
        loadings_, component_weights_: (p, K) and (q, K), whose product is `coef_`.
        standardized_loadings_, standardized_component_weights_: The same, for unit variances.
        x_rotations_: (p, K), the loadings for standardized X.
        x_scores_: (n, K), the centred components of all the rows given to `fit`.
        x_support_: (p,), True for the predictors that any response retains.
        x_mean_, x_scale_, y_scale_: (p,), (p,) and (q,), of the training sample.
        y_mean_: (q,), the linear predictor at `x_mean_`.
        classes_: The two sorted labels, a tensor or an array of text; otherwise None.
        descriptives_: `Descriptives`, with the correlations among at most 100 predictors.
        n_features_in_, feature_names_in_, target_names_in_: As in `DDSPLS`.

    Examples:
        >>> from torch_ddspls.datasets import make_latent
        >>> X, Y = make_latent(100, 120, random_state=0)
        >>> model = CCR("lm", 2, step_down=StepDown(5, 5), random_state=0).fit(X, Y[:, 0])
        >>> int(model.x_support_.sum()), model.score(X, Y[:, 0]) > 0.8
        (5, True)
    """

    _saved_name = "CCR"
    _option_classes = (RandomFolds, StepDown, LogisticOptions)
    _missing_choices = ("error", "drop", "mean", "model")
    _result_class = CCRState

    standardized_coef_: Tensor
    y_scale_: Tensor
    loadings_: Tensor
    standardized_loadings_: Tensor
    component_weights_: Tensor
    standardized_component_weights_: Tensor
    x_scores_: Tensor

    def __init__(
        self,
        method: Method = "lm",
        n_components: int | None = None,
        *,
        max_components: int = 10,
        folds: Data = 10,
        criterion: Criterion | None = None,
        step_down: StepDown | None = None,
        scale: bool = True,
        logistic: LogisticOptions | None = None,
        output: Output = "predictions",
        missing: Literal["error", "drop", "mean", "model"] = "error",
        random_state: int | torch.Generator | None = None,
        max_memory: int | None = None,
        progress: bool | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(missing=missing, progress=progress, device=device, dtype=dtype)
        self.method, self.scale, self.logistic = method, scale, logistic
        self.n_components, self.max_components = n_components, max_components
        self.folds, self.criterion, self.step_down = folds, criterion, step_down
        self.output, self.random_state, self.max_memory = output, random_state, max_memory
        self._check_options()

    def _check_options(self) -> None:
        super()._check_options()
        Recipe.read(self.method, self.scale, self.logistic).criterion(self.criterion)
        check_count(self.n_components)
        check_integer("max_components", self.max_components)
        plain_folds(self.folds)
        check_group("step_down", self.step_down, StepDown)

    def _options(self) -> dict[str, Any]:
        return super()._options() | {"folds": plain_folds(self.folds)}

    @property
    def _target(self) -> str:
        """What Y holds."""
        return Recipe.read(self.method, self.scale, self.logistic).target

    @property
    def classes_(self) -> Tensor | NDArray[np.str_] | None:
        """The two sorted labels; None for "lm" and "pls". Log-odds are those of the second."""
        labels = self._held(LinearResult).classes
        return None if labels is None else label_array(self.coef_.device, labels)

    @property
    def descriptives_(self) -> Descriptives:
        """Counts, means, standard deviations and correlations of the training sample."""
        return self._held(CCRState).descriptives

    def result(self, target: int | str = 0) -> CCRResult:
        """The statistics, curves, rows and equation of a response, given by position or name.

        Examples:
            >>> from torch_ddspls import CCR, StepDown, datasets
            >>> X, Y = datasets.make_latent(50, 30, random_state=0)
            >>> result = CCR("lm", 2, step_down=StepDown(3, 3)).fit(X, Y).result("y1")
            >>> result.n_components, result.components, len(result.predictors)
            (2, slice(2, 4, None), 3)
        """
        return self._held(CCRState).result(target)

    def _weights(self) -> Weights:
        weights, fit = super()._weights(), self._held(CCRState)
        weights.info.update(method=fit.method, link="logit" if fit.classes else "identity")
        weights.take(self, "x_support", "feature")
        weights.take(self, "y_scale", "target")
        weights.take(self, "standardized_coef", "target", "feature")
        weights.take(self, "loadings standardized_loadings", "feature", "component")
        weights.take(
            self, "component_weights standardized_component_weights", "target", "component"
        )
        if fit.predictor_counts.shape[-1]:
            weights.add("predictor_counts", fit.predictor_counts.sum(-1), "target", "feature")
        return weights

    def _reach(self) -> Tensor:
        fit = self._held(CCRState)
        return (fit.predictor - fit.y_mean_[:, None]).where(fit.roles == TRAINING, 0).abs().amax(1)

    def fit(
        self,
        X: Data,
        Y: Data,
        *,
        sample_weight: Data = None,
        groups: Data = None,
        validation: Data = None,
    ) -> "CCR":
        """Choose and fit a model for each response. If this fails, an earlier fit stays whole.

        Args:
            X: (n, p): a tensor, array, nested list, or pandas or polars frame.
            Y: (n,) or (n, q). For the binary methods, two integer or text labels.
            sample_weight: (n,). An integer weight counts as that many copies in one fold.
            groups: (n,) case IDs. The rows of a case share their fold.
            validation: Rows to set aside: a number of random ones, a `ValidationSet`, or (n,)
                flags with 1 for those rows.

        Examples:
            >>> from torch_ddspls.datasets import make_latent
            >>> X, Y = make_latent(100, 120, random_state=0)
            >>> labels = ["up" if value > 0 else "down" for value in Y[:, 0]]
            >>> model = CCR("lda", random_state=0).fit(X, labels, validation=30)
            >>> model.classes_.tolist(), model.result().validation.statistics["auc"] > 0.9
            (['down', 'up'], True)
        """
        recipe = Recipe.read(self.method, self.scale, self.logistic)
        missing = "error" if self.missing == "error" else "keep"
        kind = {"target": recipe.target, "missing": missing, "wording": WORDING}
        beside = {"validation": validation, "folds": self.folds}
        data = self._read(X, Y, sample_weight, groups, **kind, beside=beside)
        if not recipe.binary:
            check_class_codes(Y, WORDING.y)
        plan, automatic = planned_folds(self.folds, data), self.n_components is None
        count = int(self.n_components or self.max_components)
        usable = usable_cells(data, self.missing)
        if self.missing in ("mean", "model"):
            check_empty_rows(data.x.values, used=usable.any(1))
        draws = isinstance(plan, int | RandomFolds) or is_random(validation)
        generator = make_generator(self.random_state if draws else 0)
        aside = validation_rows(validation, data, usable.any(1), generator)
        if self.missing == "model":
            data = impute_by_model(data, data.row_weights * (usable.any(1) & ~aside))
        start, progress = generator.get_state(), Progress(self.progress, "CCR", unit="fit")
        capped: list[int] = []

        def find(column: int, rows: Tensor) -> Found:
            x, y, weights = data.x.values, data.y.values[rows, column], data.row_weights[rows]
            # Each response draws the folds that it would draw alone.
            folds = make_folds(plan, data, rows, y, generator.set_state(start))
            criterion, x = recipe.criterion(self.criterion), x if len(rows) == len(x) else x[rows]
            budget = memory_budget(self.max_memory, x.device)
            search = Search(x, y, weights, folds, recipe, criterion, budget, progress)
            fit, by_components, by_predictors = search.run(count, automatic, self.step_down)
            if automatic and search.gains_beyond(by_components, count):
                capped.append(column)
            return folds, fit, by_components, by_predictors

        with fitting(data.x.values.device), progress:
            state = fitted_state(data, usable, aside, find, self.method)
        warn_of_extremes(data, state.x_support_, data.row_weights * (usable.any(1) & ~aside))
        if capped:
            warn_of_cap(count, f"the model of {listing([state.target_names[j] for j in capped])}")
        for name, record in zip(state.target_names, state.records, strict=True):
            if not (built := record["n_components"]):
                warn(f"No component was built for {name!r}, so its prediction is a constant.")
            elif built < count and not automatic and self.step_down is None:
                warn(f"The data allow only {built} of {count} components for {name!r}.")
        if state.classes is not None:
            _warn_of_unpredicted(state)
        width = state.n_components_ if automatic else count * len(state.records)
        self._commit(replace(state, n_score_columns=width, fill=data.fill))
        return self

    def predict(self, X: Data, *, cut_point: float = 0.5) -> Tensor | NDArray[np.str_]:
        """Values or labels (..., q) for X (..., p); after a fit on 1-D y, (...,).

        A row gets the second class if its probability is above `cut_point`. Text labels come as
        a NumPy array.

        Examples:
            >>> model = CCR("lda", 1, folds=None).fit([[1], [2], [3], [4]], ["a", "a", "b", "b"])
            >>> model.predict([[0], [2.6]]).tolist(), model.predict([[2.6]], cut_point=0.9).tolist()
            (['a', 'b'], ['a'])
        """
        fit = self._held(LinearResult)
        rows, dtype = self._read_new(fit, X)
        predictor = fit.like_y(fit.linear_predictor(rows))
        if fit.classes is None:
            return predictor.to(dtype)
        return pick_labels(fit.classes, above_cut(predictor, cut_point).long())

    def predict_proba(self, X: Data) -> Tensor:
        """Probabilities (..., 2) of `classes_` for X (..., p); with q > 1 responses, (..., q, 2).

        Examples:
            >>> model = CCR("logistic", 1, folds=None).fit([[1], [2], [3], [4]], [0, 1, 0, 1])
            >>> model.predict_proba([[2.5]]).round(decimals=3).tolist()
            [[0.5, 0.5]]
        """
        fit = self._held(CCRState)
        rows, dtype = self._read_new(fit, X)
        if fit.classes is None:
            raise ValueError(f'predict_proba needs "lda" or "logistic"; the fit is {fit.method!r}.')
        log_odds = fit.linear_predictor(rows).squeeze(-1)
        return torch.stack([-log_odds, log_odds], -1).sigmoid().to(dtype)

    def score(self, X: Data, Y: Data, *, sample_weight: Data = None) -> float:
        """1 − RSS/TSS, or the accuracy, for X (n, p) and Y (n, q), averaged over responses.

        Examples:
            >>> CCR("lm", 1, folds=None).fit([[0], [1]], [0, 1]).score([[2], [4]], [2, 5]) > 0.7
            True
        """
        if (fit := self._held(LinearResult)).classes is None:
            return score_values(fit, self.predict, X, Y, sample_weight)
        return score_labels(fit, self.predict, X, Y, sample_weight, len(fit.coef_))

    def summary(self, *, cut_point: float = 0.5) -> Summary:
        """All tables of the fit. `cut_point` sets that of the classification table.

        Examples:
            >>> from torch_ddspls.datasets import make_latent
            >>> X, Y = make_latent(50, 30, random_state=0)
            >>> CCR("lm", 2).fit(X, Y[:, 0], validation=10).summary()["fit"]["sample"]
            ['training', 'cross-validation', 'validation']
        """
        return summarize(self._held(CCRState), cut_point)

    def plot(self, kind: str = "overview", ax: Any = None, **options: Any) -> "Figure":
        """Draw a figure, on `ax` if given, and return it.

        Args:
            kind: "overview", "components", "step_down", "coefficients", "predictor_counts",
                "predictions", "residuals", "roc" or "classification".
            ax: A matplotlib `Axes`, or one for each panel.
            **options: `target`, a response's name or position. The two curves also take
                `statistic`, "coefficients" `standardized`, and "classification" `cut_point`.

        Examples:
            >>> from torch_ddspls.datasets import make_latent
            >>> X, Y = make_latent(50, 30, random_state=0)
            >>> figure = CCR().fit(X, Y[:, 0]).plot("components", statistic="nmse")
        """
        from ..._report.drawing.canvas import draw
        from .plots import KINDS

        return draw(KINDS, self._held(CCRState), kind, ax, options)

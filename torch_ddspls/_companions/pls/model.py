"""The `PLS` module."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import torch
from torch import Tensor

from ..._base.latent import LatentModel
from ..._base.linear import Output
from ..._diagnostics.cap import warn_of_cap
from ..._diagnostics.training import warn_of_extremes
from ..._inputs.arrays import Data
from ..._inputs.options import (
    check_choice,
    check_count,
    check_integer,
    check_number,
)
from ..._inputs.splits.folds import assign_folds, read_folds
from ..._inputs.splits.splitters import split_rows
from ..._inputs.training import TrainingData
from ..._report.tables.summary import Summary
from ..._report.tables.weights import Weights
from ..._results.held_out import HeldOut, interval
from ..._results.latent import LatentResult, latent_result
from ..._results.scoring import score_values
from ..._runtime.errors import warn
from ..._runtime.modes import fitting
from .components import Method, Mode, PLSFit, first_components, unscaled
from .functions import PLSData
from .missing_y import check_missing_y
from .results import PLSResult, unscaled_result
from .summary import summarize
from .validation import Q2_LIMIT, Press, Q2Scores, check_press

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class PLS(LatentModel):
    """Classical partial least squares, with the number of components chosen by Q².

    Q² of component h is 1 − PRESSₕ / RSSₕ₋₁. Components are kept up to the first whose Q² is
    below `min_q2`. If that is the very first, the model warns and keeps it.

    Args:
        n_components: The number; or "q2" or None, to choose it by cross-validation.
        mode: "regression" predicts Y from X. "canonical" deflates each block on its own scores,
            and its Q² scores the reconstruction of X.
        scale: Divide the centred columns of both blocks by their standard deviations.
        max_components: The most components that "q2" tries.
        folds: "loo" to leave out each row or group, a number of random folds, labels (n,), or a
            scikit-learn splitter. None is "loo" for "q2", and no cross-validation for a number.
        press: "refit" fits the whole model in each fold. "deflated" refits only the last
            component, on blocks that the full sample deflated, and is optimistic.
        min_q2: The Q² that a component must reach.
        keep_signs, output, missing, random_state, max_memory, progress, device, dtype: As in
            `DDSPLS`.

    Attributes:
        y_scores_: (n, R), of the training rows, for the R components in the model.
        y_score_loadings_: (q, R), the regression of the deflated Y on `y_scores_`. In both modes
            `y_loadings_` regress Y on the scores of X.
        q2_: (H,) the Q² of all H ≥ R components tried; None without cross-validation.
        cross_validation_: A `Q2Scores` with PRESS, RSS and Q² for each response, or None.
        n_significant_: How many components the rule accepts, which may be 0; or None.

    It also has the attributes of `DDSPLS`, but for `lambdas_`, `tuning_` and `stability_`.
    Without `scale`, the scales are 1, and weights and loadings refer to centred X and Y.

    Examples:
        >>> from torch_ddspls.datasets import make_latent
        >>> model = PLS().fit(*make_latent(100, 120, random_state=0))
        >>> model.n_components_, model.q2_.shape
        (2, torch.Size([10]))
    """

    _saved_name = "PLS"
    _result_class = PLSResult

    y_scores_: Tensor
    y_score_loadings_: Tensor
    n_significant_: int | None

    def __init__(
        self,
        n_components: Literal["q2"] | int | None = "q2",
        mode: Mode = "regression",
        *,
        scale: bool = True,
        max_components: int = 10,
        folds: Data = None,
        press: Press = "refit",
        min_q2: float = Q2_LIMIT,
        keep_signs: bool = False,
        output: Output = "predictions",
        missing: Literal["error", "mean", "model"] = "error",
        random_state: int | torch.Generator | None = None,
        max_memory: int | None = None,
        progress: bool | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(missing=missing, progress=progress, device=device, dtype=dtype)
        self.n_components = n_components
        self.mode = mode
        self.scale = scale
        self.max_components = max_components
        self.folds = folds
        self.press = press
        self.min_q2 = min_q2
        self.keep_signs = keep_signs
        self.output = output
        self.random_state = random_state
        self.max_memory = max_memory
        self._check_options()

    def _fixed_count(self) -> int | None:
        if isinstance(self.n_components, str):
            check_choice("n_components, unless an integer,", self.n_components, ("q2",))
            return None
        return check_count(self.n_components)

    def _check_options(self) -> None:
        super()._check_options()
        self._fixed_count()
        check_press(self.press, Method(self.mode, self.scale))
        check_integer("max_components", self.max_components)
        read_folds(self.folds)
        check_number("min_q2", self.min_q2, high=1)

    def _options(self) -> dict[str, Any]:
        return super()._options() | {"folds": read_folds(self.folds)}

    @property
    def cross_validation_(self) -> Q2Scores | None:
        """PRESS, RSS and Q² of all components tried; None without cross-validation."""
        return self._held(PLSResult).cross_validation

    def _components(self, data: TrainingData) -> tuple[PLSFit, Q2Scores | None, HeldOut | None]:
        """The standardized components to keep, the scores of those tried, and the rows' errors."""
        sample, fixed = PLSData(data, Method(self.mode, self.scale)), self._fixed_count()
        if data.has_missing_y:
            check_missing_y(sample.method, self.press)
        if fixed is not None and self.folds is None:
            return sample.fit(fixed), None, None
        folds = "loo" if self.folds is None else split_rows(self.folds, data)
        numbers = assign_folds(folds, data.group_codes, sample.used, self.random_state)
        count, budget = fixed or int(self.max_components), self.max_memory
        validator = sample.validator(count, numbers, self.press, budget, self.progress)
        fit, (scores, errors) = validator.fit, validator.run(keep_errors=True)
        kept = fixed or scores.n_significant(self.min_q2)
        if kept == 0 and len(fit.built):
            warn(
                f"No component is significant: Q² of the first is {float(scores.q2[0]):.4g}, "
                f"below min_q2={self.min_q2}. The model keeps that one component."
            )
        if fixed is None and kept == count:
            deeper = sample.validator(count + 1, numbers, self.press, budget, False)
            if len(deeper.fit.built) > count and deeper.run()[0].n_significant(self.min_q2) > count:
                warn_of_cap(count)
        kept = min(max(kept, 1), len(fit.built))
        own = validator.errors(kept) if errors is None else errors[kept]
        held_out = HeldOut.of(own, data.cell_weights, data.group_codes)
        if fixed is not None and kept < fixed:  # the full sample may have more room than the folds
            return sample.fit(fixed), scores, held_out
        if data.has_missing_y and kept:  # later components have moved the loadings of the first
            return sample.fit(kept), scores, held_out
        return first_components(fit, kept), scores, held_out

    def fit(self, X: Data, Y: Data, *, sample_weight: Data = None, groups: Data = None) -> "PLS":
        """Cross-validate and fit, and return the module. If this fails, an earlier fit stays whole.

        The arguments are as in `DDSPLS.fit`. The copies that an integer weight stands for are
        held out together, and so are the rows of a group.

        Examples:
            >>> from torch_ddspls.datasets import make_latent
            >>> X, Y = make_latent(100, 120, random_state=0)
            >>> subjects = [row // 2 for row in range(100)]
            >>> PLS(folds=5, random_state=0).fit(X, Y, groups=subjects).n_components_
            2
        """
        data = self._read(X, Y, sample_weight, groups, beside={"folds": self.folds})
        fixed = self._fixed_count()
        with fitting(data.x.values.device):
            fit, scores, held_out = self._components(data)
            latent = (latent_result if self.scale else unscaled_result)(fit, data, fixed)
            fit, count = fit if self.scale else unscaled(fit), len(fit.built)
        warn_of_extremes(data, latent.x_support_)
        if count == 0:
            warn("No component was built, so the model predicts the mean: X and Y do not covary.")
        elif count < (fixed or 0):
            warn(
                f"Only {count} of {fixed} components were built: the deflated X and Y have no "
                "covariance left."
            )
        result = PLSResult(
            **vars(replace(latent, held_out=held_out)),
            y_scores_=fit.y_scores,
            y_score_loadings_=fit.y_score_loadings,
            q2_=None if scores is None else scores.q2,
            n_significant_=None if scores is None else scores.n_significant(self.min_q2),
            settings={
                "mode": self.mode,
                "scale": bool(self.scale),
                "press": self.press,
                "min_q2": float(self.min_q2),
                "max_components": None if fixed else int(self.max_components),
            },
            cross_validation=scores,
        )
        self._commit(self._oriented(result))
        return self

    def predict(self, X: Data, n_components: int | None = None) -> Tensor:
        """Predictions (..., q) for X (..., p), from all components or the first `n_components`.

        After a fit on 1-D y the shape is (...,).

        Examples:
            >>> from torch_ddspls.datasets import make_latent
            >>> X, Y = make_latent(50, 120, random_state=0)
            >>> PLS(2).fit(X, Y).predict(X, n_components=1).shape
            torch.Size([50, 3])
        """
        fit = self._held(LatentResult)
        return fit.predict(*self._read_new(fit, X), n_components)

    def predict_interval(self, X: Data, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """Bounds (low, high) as in `DDSPLS.predict_interval`, from the cross-validated errors.

        Examples:
            >>> from torch_ddspls.datasets import make_latent
            >>> X, Y = make_latent(100, 120, random_state=0)
            >>> low, high = PLS(2, folds=5).fit(X, Y).predict_interval(X[:10], 0.8)
            >>> low.shape, bool((low < high).all())
            (torch.Size([10, 3]), True)
        """
        remedy = "Only cross-validation gives them: set folds, such as folds=10, and fit again."
        return interval(self.predict(X), self._held(LatentResult).held_out, level, remedy)

    def score(self, X: Data, Y: Data, *, sample_weight: Data = None) -> float:
        """R² of the predictions for X (n, p) against Y (n, q), averaged over responses.

        Examples:
            >>> from torch_ddspls.datasets import make_latent
            >>> X, Y = make_latent(400, 120, random_state=0)
            >>> round(PLS(2).fit(X[:200], Y[:200]).score(X[200:], Y[200:]), 1)
            0.6
        """
        return score_values(self._held(LatentResult), self.predict, X, Y, sample_weight)

    def _weights(self) -> Weights:
        weights, settings = super()._weights(), self._held(PLSResult).settings
        weights.info.update(mode=settings["mode"], scale=settings["scale"])
        weights.take(self, "y_score_loadings", "target", "component")
        return weights

    def summary(self) -> Summary:
        """The tables "q2", "q2_per_response", "explained_variance", "responses" and "variables".

        The first two are empty without cross-validation. "errors" has R² and RMSE, and
        "coefficients" the leading ones. A fit on a dict also has "blocks".

        Examples:
            >>> from torch_ddspls.datasets import make_latent
            >>> model = PLS(max_components=3).fit(*make_latent(100, 120, random_state=0))
            >>> model.summary()["q2"]["kept"]
            [True, True, False]
        """
        return summarize(self._held(PLSResult))

    def plot(self, kind: str = "overview", ax: Any = None, **options: Any) -> "Figure":
        """Draw one view of the fit, and return the figure without showing it.

        Args:
            kind: "overview", "q2", "press", "explained_variance", "predictions", "scores",
                "xy_scores", "x_weights", "y_weights", "x_loadings", "y_loadings", "vip",
                "coefficients", "outliers" or "blocks".
            ax: Matplotlib axes to draw on, one or a sequence; None for a new figure.
            **options: Those of the kind, such as `components`, `responses` or `color`.

        Examples:
            >>> from torch_ddspls.datasets import make_latent
            >>> figure = PLS().fit(*make_latent(100, 120, random_state=0)).plot("q2")
            >>> figure.axes[0].get_ylabel()
            'Q²'
        """
        from ..._report.drawing.canvas import draw
        from .plots import KINDS

        return draw(KINDS, self._held(PLSResult), kind, ax, options)

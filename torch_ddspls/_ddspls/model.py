"""What `DDSPLS` and `DDSPLSClassifier` share: the options, and the fit that they steer."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from numbers import Integral
from typing import TYPE_CHECKING, Any, Literal

import torch
from torch import Tensor

from .._base.files import encode_option
from .._base.latent import LatentModel, latent_state
from .._base.linear import Output
from .._inputs.arrays import Data
from .._inputs.checks import TrainingData
from .._inputs.labels import read_labels
from .._inputs.options import (
    DEFAULT_MEMORY,
    check_choice,
    check_count,
    check_integer,
    check_number,
    check_random_state,
)
from .._inputs.resampling import bootstrap_counts, make_generator, read_resamples
from .._numerics.deflation import Deflation
from .._report.tables.summary import Summary
from .._report.tables.weights import Weights
from .._results.components import ComponentFit
from .._runtime.errors import warn
from .._runtime.modes import fitting
from .._runtime.progress import Progress
from .._runtime.team import Team, digest
from .functions import read_thresholds, start_fit
from .report.summary import class_labels, summarize
from .results import Stability, Tuning, unpack_tuning
from .search.rules import Rules
from .search.tuning import Grid, Tuner

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Criterion = Literal["gap", "q2", "auto"]
_LOCAL_OPTIONS = ("max_memory", "progress", "device", "dtype")  # these may differ between ranks


@dataclass(frozen=True)
class Problem:
    """The checked arguments of a fit."""

    data: TrainingData
    groups: Tensor | None
    counts: Tensor | None  # of the resamples that the user gave
    strata: Tensor | None


class SparseModel(LatentModel):
    """A ddsPLS model. `DDSPLS` documents the options and attributes."""

    lambdas_: Tensor
    q2_: Tensor | None
    x_support_: Tensor
    y_support_: Tensor
    _curves: Tensor
    _tuning_notes: dict[str, Any] | None
    _x_frequency: Tensor
    _y_frequency: Tensor
    _x_weights_mean: Tensor
    _x_weights_sd: Tensor
    _coef_mean: Tensor
    _coef_sd: Tensor

    def __init__(
        self,
        lambdas: Sequence[float] | Tensor | None = None,
        *,
        n_components: int | None = None,
        max_components: int = 30,
        criterion: Criterion = "gap",
        lambda_grid: int | Sequence[float] | Tensor = 100,
        lambda_floor: Literal["auto"] | float = "auto",
        n_bootstrap: int = 50,
        min_q2: float = 0.0,
        min_built: float = 0.9,
        min_effect: float = 0.4,
        output: Output = "predictions",
        missing: Literal["error", "mean"] = "error",
        random_state: int | torch.Generator | None = None,
        max_memory: int = DEFAULT_MEMORY,
        progress: bool | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(missing=missing, progress=progress, device=device, dtype=dtype)
        # Thresholds are options: a learned tensor must not become a parameter or keep its graph.
        self.lambdas = lambdas.tolist() if isinstance(lambdas, Tensor) else lambdas
        self.n_components = n_components
        self.max_components = max_components
        self.criterion = criterion
        self.lambda_grid = lambda_grid.tolist() if isinstance(lambda_grid, Tensor) else lambda_grid
        self.lambda_floor = lambda_floor
        self.n_bootstrap = n_bootstrap
        self.min_q2 = min_q2
        self.min_built = min_built
        self.min_effect = min_effect
        self.output = output
        self.random_state = random_state
        self.max_memory = max_memory
        self._check_options()

    def _rules(self) -> Rules:
        check_choice("criterion", self.criterion, ("gap", "q2", "auto"))
        return Rules(
            criterion=self.criterion,
            n_components=check_count(self.n_components),
            max_components=check_integer("max_components", self.max_components),
            min_q2=check_number("min_q2", self.min_q2, high=1),
            min_built=check_number("min_built", self.min_built, 0, 1),
            min_effect=check_number("min_effect", self.min_effect, 0),
        )

    def _grid(self) -> Grid:
        floor = None
        if isinstance(self.lambda_floor, str):
            check_choice("lambda_floor, unless a number,", self.lambda_floor, ("auto",))
        else:
            floor = check_number("lambda_floor", self.lambda_floor, 0)
        if isinstance(self.lambda_grid, Integral):
            return Grid(check_integer("lambda_grid", self.lambda_grid), floor)
        values = read_thresholds(self.lambda_grid, "lambda_grid").tolist()
        if not values:
            raise ValueError("lambda_grid is empty: give a count, or at least one threshold.")
        return Grid(tuple(sorted(set(values))), floor or 0.0)

    def _check_options(self) -> None:
        super()._check_options()
        self._rules()
        self._grid()
        check_integer("n_bootstrap", self.n_bootstrap)
        check_integer("max_memory", self.max_memory)
        check_random_state(self.random_state)
        if self.lambdas is not None:
            read_thresholds(self.lambdas, "lambdas")

    @property
    def tuning_(self) -> Tuning | None:
        """All curves of the search; None after a fit at given thresholds."""
        self._require_fit()
        notes = self._tuning_notes
        return None if notes is None else unpack_tuning(self._curves, notes)

    @property
    def stability_(self) -> Stability | None:
        """The spread of the fit over the resamples; None after a fit at given thresholds."""
        if self.q2_ is None:
            return None
        return Stability(*(getattr(self, f"_{field.name}") for field in fields(Stability)))

    def summary(self) -> Summary:
        """The report on the fit, as text, HTML, plain values, JSON or data frames.

        Its tables are "components", "explained_variance", "responses" and "variables", and for
        a classifier also "confusion".

        Examples:
            >>> from torch_ddspls import DDSPLS
            >>> from torch_ddspls.datasets import make_latent
            >>> X, Y = make_latent(200, 120, random_state=0)
            >>> summary = DDSPLS(random_state=0).fit(X, Y).summary()
            >>> summary["components"]["n_features"], len(summary["variables"])
            ([50, 25], 75)
        """
        return summarize(self)

    def plot(self, kind: str = "overview", ax: Any = None, **options: Any) -> "Figure":
        """Draw the fit, and return the matplotlib figure without showing it.

        Args:
            kind: "overview"; against λ, "criterion", "q2", "r2", "q2_component", "r2_component"
                or "proportion"; "x_weights", "y_weights", "x_loadings" or "y_loadings";
                "predictions", "scores", "selection", "explained_variance" or "outliers".
            ax: None for a new figure, an `Axes`, or a sequence with one for each panel.
            **options: `components`, numbered from 1, for curves, weights, loadings and scores.
                `responses`, names or positions, for "predictions". `color` (n,) and `biplot`
                for "scores". New rows `X` (m, p) for "scores" and "outliers", and with their
                `Y` for "predictions".

        Examples:
            >>> from matplotlib import pyplot
            >>> from torch_ddspls import DDSPLS
            >>> from torch_ddspls.datasets import make_latent
            >>> X, Y = make_latent(50, 120, random_state=0)
            >>> figure = DDSPLS([0.5, 0.5]).fit(X, Y).plot("scores", color=Y[:, 0] > 0)
            >>> figure.axes[0].get_title()
            'Scores'
            >>> pyplot.close(figure)
        """
        from .._report.drawing.canvas import draw
        from .report.plots import kinds

        return draw(kinds(self), self, kind, ax, options)

    def _weights(self) -> Weights:
        weights = super()._weights()
        weights.add("lambdas", self.lambdas_, "component")
        weights.add("x_support", self.x_support_, "feature")
        weights.add("y_support", self.y_support_, "target")
        if (classes := class_labels(self)) is not None:
            weights.add("priors", self.priors_, "target")
            weights.info["classes"] = classes
        return weights

    def _describe(self) -> str:
        selected = "" if self.x_support_.is_meta else f", {int(self.x_support_.sum())} selected"
        return super()._describe() + selected

    def _fingerprint(self, problem: Problem) -> dict[str, object]:
        """What all ranks of a shared fit must agree on."""
        options = {k: v for k, v in self._options().items() if k not in _LOCAL_OPTIONS}
        if isinstance(self.random_state, torch.Generator):
            options["random_state"] = "a generator"  # only that of rank 0 is used
        data = problem.data
        tensors = {
            "X": data.x.values,
            "Y": data.y.values,
            "sample_weight": data.weights,
            "groups": problem.groups,
            "resamples": problem.counts,
        }
        return {
            "the model": self._saved_name,
            **{name: encode_option(value) for name, value in options.items()},
            **{name: digest(tensor) for name, tensor in tensors.items()},
            "the column names": (data.x.names, data.y.names, data.y.was_1d),
        }

    def _fit_given(self, state: Deflation) -> tuple[ComponentFit, dict[str, Any]]:
        kept: list[float] = []
        dropped: list[float] = []
        for threshold in read_thresholds(self.lambdas, "lambdas").tolist()[: self.n_components]:
            extended = state.add(threshold)
            if extended.mixing[-1, -1]:
                state = extended
            (kept if state is extended else dropped).append(threshold)
        if dropped:
            warn(
                f"The thresholds {dropped} leave their components empty, and are dropped: no "
                f"correlation that is left exceeds them. The model has {len(kept)} components."
            )
        untuned = {"lambdas_": state.w.new_tensor(kept), "q2_": None, "_tuning_notes": None}
        return state.result(), untuned

    def _fit_tuned(
        self, start: Deflation, weights: Tensor, problem: Problem, team: Team
    ) -> tuple[ComponentFit, dict[str, Any]]:
        def draw() -> Tensor:
            return bootstrap_counts(
                len(weights),
                int(self.n_bootstrap),
                make_generator(self.random_state),
                groups=problem.groups,
                strata=problem.strata,
                weights=problem.data.weights,
            )

        counts = team.lead(draw) if problem.counts is None else problem.counts
        show = self.progress if team.rank == 0 else False
        with Progress(show, "Tuning", unit="resample") as progress:
            fit, record = Tuner(
                start, weights, counts, self._grid(), self._rules(), self.max_memory, team, progress
            ).run()
        count, reason = len(record["lambdas_"]), record["_tuning_notes"]["stop_reason"]
        if count == 0:
            warn(f"No component was built, so the model predicts the mean. {reason}")
        elif count < (self.n_components or 0):
            warn(f"Only {count} of {self.n_components} components were built. {reason}")
        return fit, record

    def _fit_state(
        self,
        read: Callable[[], tuple[TrainingData, Tensor | None]],
        groups: Data,
        resamples: Data,
        process_group: Any,
    ) -> tuple[dict[str, Any], TrainingData]:
        """The state to commit, and the data. `read` gives the data and the strata, if any."""

        def prepare() -> Problem:
            self._check_options()
            data, strata = read()
            n = len(data.x.values)
            if groups is not None and resamples is not None:
                raise ValueError("Give groups or resamples, not both: groups only steer the draw.")
            codes = None if groups is None else read_labels(groups, "groups", n).codes
            counts = None if resamples is None else read_resamples(resamples, n, data.weights)
            return Problem(data, codes, counts, strata)

        team = Team(process_group)
        problem = team.agree(prepare, self._fingerprint)
        data = problem.data
        with fitting(data.x.values.device):
            start, weights = start_fit(data.x.values, data.y.values, data.weights)
            if self.lambdas is None:
                fit, record = self._fit_tuned(start, weights, problem, team)
            else:
                fit, record = self._fit_given(start)
            state = latent_state(fit, data) | record
            selected = state["coef_"] != 0
            state.update(x_support_=selected.any(0), y_support_=selected.any(1))
            state["_n_score_columns"] = int(self.n_components or state["n_components_"])
        return state, data

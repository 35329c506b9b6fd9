"""What `DDSPLS` and `DDSPLSClassifier` share: the options, and the fit that they steer."""

from collections.abc import Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any, Literal

import torch
from torch import Tensor

from .._base.files import encode_option
from .._base.latent import LatentModel
from .._base.linear import Output
from .._inputs.arrays import Data
from .._inputs.options import (
    DEFAULT_MEMORY,
    check_choice,
    check_count,
    check_integer,
    check_number,
    read_thresholds,
)
from .._inputs.resampling import read_resamples
from .._inputs.training import TrainingData
from .._report.tables.summary import Summary
from .._report.tables.weights import Weights
from .._runtime.team import Team
from .estimation import Settings, estimate
from .report.summary import summarize
from .results import SparseResult, Stability, Tuning
from .search.rules import Rules
from .search.tuning import Grid

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Criterion = Literal["gap", "q2", "auto"]
_LOCAL_OPTIONS = ("max_memory", "progress", "device", "dtype")  # these may differ between ranks


class SparseModel(LatentModel):
    """A ddsPLS model. `DDSPLS` documents the options and attributes."""

    _result_class = SparseResult

    lambdas_: Tensor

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

    def _settings(self) -> Settings:
        given = None if self.lambdas is None else read_thresholds(self.lambdas, "lambdas").tolist()
        return Settings(
            lambdas=given,
            rules=self._rules(),
            grid=self._grid(),
            n_bootstrap=check_integer("n_bootstrap", self.n_bootstrap),
            random_state=self.random_state,
            max_memory=int(self.max_memory),
            progress=self.progress,
        )

    def _check_options(self) -> None:
        super()._check_options()
        self._settings()

    @property
    def tuning_(self) -> Tuning | None:
        """All curves of the search; None after a fit at given thresholds."""
        return self._held(SparseResult).tuning

    @property
    def stability_(self) -> Stability | None:
        """The spread of the fit over the resamples; None after a fit at given thresholds."""
        return self._held(SparseResult).stability

    def summary(self) -> Summary:
        """The report on the fit, as text, HTML, plain values, JSON or data frames.

        Its tables are "components", "explained_variance", "responses" and "variables", and for
        a classifier also "confusion".

        Examples:
            >>> from torch_ddspls import DDSPLS, datasets
            >>> X, Y = datasets.make_latent(200, 120, random_state=0)
            >>> summary = DDSPLS(random_state=0).fit(X, Y).summary()
            >>> summary["components"]["n_features"], len(summary["variables"])
            ([50, 25], 75)
        """
        return summarize(self._held(SparseResult), self._saved_name)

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
            >>> from torch_ddspls import DDSPLS, datasets
            >>> X, Y = datasets.make_latent(50, 120, random_state=0)
            >>> figure = DDSPLS([0.5, 0.5]).fit(X, Y).plot("scores", color=Y[:, 0] > 0)
            >>> figure.axes[0].get_title()
            'Scores'
            >>> pyplot.close(figure)
        """
        from .._report.drawing.canvas import draw
        from .report.plots import kinds

        fit = self._held(SparseResult)
        return draw(kinds(fit), fit, kind, ax, options)

    def _weights(self) -> Weights:
        weights = super()._weights()
        weights.take(self, "lambdas", "component")
        return weights

    def _describe(self) -> str:
        selected = "" if self.x_support_.is_meta else f", {int(self.x_support_.sum())} selected"
        return super()._describe() + selected

    def _fingerprint(self, data: TrainingData, counts: Tensor | None) -> dict[str, object]:
        """What all ranks of a shared fit must agree on."""
        options = {k: v for k, v in self._options().items() if k not in _LOCAL_OPTIONS}
        if isinstance(self.random_state, torch.Generator):
            options["random_state"] = "a generator"  # only that of rank 0 is used
        return {
            "the model": self._saved_name,
            **{name: encode_option(value) for name, value in options.items()},
            "X": data.x.values,
            "Y": data.y.values,
            "sample_weight": data.weights,
            "groups": data.group_codes,
            "resamples": counts,
            "the column names": (data.x.names, data.y.names, data.y.was_1d),
        }

    def _fit(self, *given: Data, resamples: Data, process_group: Any, target: str) -> None:
        """Read X, Y, the weights and the groups, estimate the model, and commit it."""
        team = Team(process_group)
        with team.together():
            data, counts = self._read(*given, target=target), None
            if resamples is not None:
                if data.groups is not None:
                    raise ValueError(
                        "Give groups or resamples, not both: groups only steer the draw."
                    )
                counts = read_resamples(resamples, len(data.x.values), data.weights)
            facts = self._fingerprint(data, counts) if team.size > 1 else {}
        team.agree(facts)
        self._commit(estimate(data, counts, self._settings(), team))

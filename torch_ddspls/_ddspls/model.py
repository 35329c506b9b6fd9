"""What `DDSPLS` and `DDSPLSClassifier` share: the options, and the fit that they steer."""

import copy
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import torch
from torch import Tensor

from .._base.files import encode_option
from .._base.latent import LatentModel
from .._base.linear import Output
from .._inputs.arrays import Data
from .._inputs.options import (
    DEFAULT_MEMORY,
)
from .._inputs.resampling import read_resamples
from .._inputs.training import TrainingData
from .._report.tables.summary import Summary
from .._report.tables.weights import Weights
from .._runtime.modes import fitting
from .._runtime.team import Team
from .compact import compact
from .estimation.estimate import estimate
from .estimation.samples import AllRows
from .estimation.settings import Criterion, Settings, read_settings
from .fit import start_fit
from .report.summary import summarize
from .results import PruningCurve, SparseResult, Stability, Tuning

if TYPE_CHECKING:
    from matplotlib.figure import Figure

S = TypeVar("S", bound="SparseModel")
_LOCAL_OPTIONS = ("max_memory", "progress", "device", "dtype")  # these may differ between ranks


class SparseModel(LatentModel):
    """A ddsPLS model. `DDSPLS` documents the options and attributes."""

    _result_class = SparseResult

    lambdas_: Tensor
    ridge_: float
    scale_: bool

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
        max_features: int | None = None,
        ridge: float | None = None,
        scale: bool | Literal["auto"] = True,
        keep_signs: bool = False,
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
        self.max_features = max_features
        self.ridge = ridge.item() if isinstance(ridge, Tensor) else ridge
        self.scale = scale
        self.keep_signs = keep_signs
        self.output = output
        self.random_state = random_state
        self.max_memory = max_memory
        self._check_options()

    def _settings(self) -> Settings:
        return read_settings(self._options())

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

    @property
    def pruning_(self) -> PruningCurve | None:
        """Q² against the number of columns; None unless `criterion="prune"` tuned the fit."""
        return self._held(SparseResult).pruning

    def compact(self: S) -> S:
        """A copy that takes only the selected columns, in their order and with their names.

        It predicts and transforms as this model does. Outlier distances and the explained variance
        of X refer to those columns alone.

        Examples:
            >>> from torch_ddspls import DDSPLS, datasets
            >>> X, Y = datasets.make_latent(200, 120, random_state=0)
            >>> model = DDSPLS(random_state=0).fit(X, Y)
            >>> small = model.compact()
            >>> small.n_features_in_, small(X[:, model.x_support_]).allclose(model(X))
            (75, True)
        """
        result = compact(self._held(SparseResult))
        model = copy.deepcopy(self)
        model._commit(result)
        return model

    def summary(self) -> Summary:
        """The report on the fit, as text, HTML, plain values, JSON or data frames.

        Its tables are "components", "explained_variance", "responses" and "variables"; also
        "pruning" after that, and "confusion" for a classifier.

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
            kind: "overview"; "pruning"; against λ, "criterion", "q2", "r2", "q2_component",
                "r2_component" or "proportion"; "x_weights", "y_weights", "x_loadings" or
                "y_loadings"; "predictions", "scores", "selection", "explained_variance" or
                "outliers".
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
        weights.info.update(ridge=self.ridge_, scale=self.scale_)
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
        with fitting(data.x.values.device):
            sample = AllRows(data, start_fit(data.x.values, data.y.values, data.weights))
            result = estimate(sample, counts, self._settings(), team)
        self._commit(self._oriented(result, team))

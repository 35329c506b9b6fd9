"""The `PanelGLMM` module."""

from typing import TYPE_CHECKING, Any, Literal

import torch
from torch import Tensor

from ..._base.linear import Output
from ..._inputs.arrays import Data
from ..._report.tables.summary import Summary
from ..._report.tables.weights import Weights
from .base import GeneralizedModel
from .panel_fit import PanelOptions, fit_panel, read_panel_options
from .problem import read_problem
from .space import Settings, read_settings, read_starts
from .state import PanelState
from .tables import panel_summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class PanelGLMM(GeneralizedModel):
    """A regularized mixed model of one response, for individuals followed over time.

    Each individual has a random effect, and all share an AR(1) effect of the date. X is
    regularized by ridge, or by supervised components. The fit draws no random numbers.

    Args:
        n_components: The number of supervised components. None fits a ridge regression.
        family: "gaussian", "bernoulli", "binomial" or "poisson".
        penalty: For ridge, λ of λ‖β‖²/2 on standardized X, or "gcv" to choose it.
        tradeoff: For components, from 0, likelihood alone, to 1, structure alone. The likelihood
            grows with the rows, so useful values lie nearer to 1 than those of `SCGLR`.
        locality, tau: For components, as in `SCGLR`.
        rho: Fix the correlation of successive dates. 0 makes their effects independent.
        tol, max_iter, output, missing, progress, device, dtype: As in `SCGLR`.

    Attributes:
        time_effects_, date_levels_: (1, R), and the R dates from the first to the last, with
            any that have no row.
        time_variance_, rho_: (1,) the variance of the innovations, and the autocorrelation ρ.
            The variance of the time effects themselves is larger, by 1 / (1 − ρ²).
        penalty_: λ; None with components.
        history_: The values (n_iter_,) after each iteration of "n_components", "group_variance",
            "time_variance", "rho", "dispersion", "penalty" and "change".
        n_iter_: The iterations of all components together.

    It also has the attributes of `SCGLR`, but for those of cross-validation, with q = 1 and
    the individuals as the groups.

    Examples:
        >>> from torch_ddspls.datasets import make_latent
        >>> X, Y = make_latent(200, 80, random_state=0)
        >>> row = torch.arange(200)
        >>> model = PanelGLMM().fit(X, Y[:, 0], groups=row // 10, dates=2000 + row % 10)
        >>> model.coef_.shape, model.time_effects_.shape, model.converged_
        (torch.Size([1, 80]), torch.Size([1, 10]), True)
    """

    _saved_name = "PanelGLMM"
    _result_class = PanelState

    time_effects_: Tensor
    time_variance_: Tensor
    rho_: Tensor
    penalty_: float | None

    def __init__(
        self,
        n_components: int | None = None,
        family: str = "gaussian",
        *,
        penalty: Literal["gcv"] | float = "gcv",
        tradeoff: float = 0.95,
        locality: float = 4,
        tau: float = 1,
        rho: float | None = None,
        tol: float = 1e-6,
        max_iter: int = 200,
        output: Output = "predictions",
        missing: Literal["error", "mean", "model"] = "error",
        progress: bool | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(missing=missing, progress=progress, device=device, dtype=dtype)
        self.n_components = n_components
        self.family = family
        self.penalty = penalty
        self.tradeoff = tradeoff
        self.locality = locality
        self.tau = tau
        self.rho = rho
        self.tol = tol
        self.max_iter = max_iter
        self.output = output
        self._check_options()

    def _plan(self) -> tuple[PanelOptions, Settings]:
        options = read_panel_options(self.n_components, self.penalty, self.rho)
        if self.n_components is None and self.output == "scores":
            raise ValueError('A ridge fit has no scores: give n_components with output="scores".')
        settings = read_settings(self.tradeoff, self.locality, self.tau, self.tol, self.max_iter)
        return options, settings

    @property
    def date_levels_(self) -> list[Any]:
        """The R dates of `time_effects_`, as numbers or ISO text."""
        return self._held(PanelState).fit.date_levels

    @property
    def history_(self) -> dict[str, Tensor]:
        """The parameters (n_iter_,) after each iteration, by name."""
        return self._held(PanelState).fit.history

    def _weights(self) -> Weights:
        weights = super()._weights()
        weights.add_axis("date", self.date_levels_)
        weights.take(self, "time_effects", "target", "date")
        weights.take(self, "time_variance rho", "target")
        weights.info["penalty"] = self.penalty_
        return weights

    def fit(
        self,
        X: Data,
        Y: Data,
        *,
        groups: Data,
        dates: Data,
        covariates: Data = None,
        exposure: Data = None,
        trials: Data = None,
        sample_weight: Data = None,
        starts: Data = None,
    ) -> "PanelGLMM":
        """Fit, and return the module. Rows may come in any order, and any may be absent.

        Args:
            Y: (n,) or (n, 1).
            groups: (n,) labels of the individuals.
            dates: (n,) numbers, dates or ISO text. One step of the AR(1) is the longest that
                divides every gap between them.
            X, covariates, exposure, trials, sample_weight, starts: As in `SCGLR.fit`.

        Examples:
            >>> from torch_ddspls.datasets import make_latent
            >>> X, Y = make_latent(120, 80, random_state=0)
            >>> months = [f"2024-{row % 12 + 1:02d}" for row in range(120)]
            >>> model = PanelGLMM(2).fit(X, Y[:, 0], groups=torch.arange(120) // 12, dates=months)
            >>> model.date_levels_[:2]
            ['2024-01', '2024-02']
        """
        beside = {"covariates": covariates, "exposure": exposure, "trials": trials, "dates": dates}
        problem = read_problem(self._read, self.family, X, Y, sample_weight, groups, **beside)
        first = read_starts(starts, problem.x)
        fit = fit_panel(problem, dates, *self._plan(), first, self.progress)
        state = PanelState.of(fit, problem.data)
        problem.warn_of_extremes(state.x_support_)
        self._commit(state)
        return self

    def predict(
        self,
        X: Data,
        *,
        groups: Data = None,
        dates: Data = None,
        covariates: Data = None,
        exposure: Data = None,
        trials: Data = None,
        link: bool = False,
        marginal: bool = False,
    ) -> Tensor:
        """Predictions or forecasts (...,) for X (..., p); after a fit on 2-D Y, (..., 1).

        Args:
            groups: (...,) individuals. Without them, or for a new one, the effect is 0.
            dates: (...,). The effect j steps past the last date is ρ^j times that date's, and
                likewise before the first. Without dates it is 0.
            covariates, exposure, trials, link: As in `SCGLR.predict`.
            marginal: Average the mean over new individuals and over innovations still to come.

        Examples:
            >>> from torch_ddspls.datasets import make_latent
            >>> X, Y = make_latent(200, 80, random_state=0)
            >>> row = torch.arange(200)
            >>> model = PanelGLMM().fit(X, Y[:, 0], groups=row // 10, dates=2000 + row % 10)
            >>> model.predict(X[:2], groups=[3, 3], dates=[2010, 2011]).shape
            torch.Size([2])
        """
        data = {"groups": groups, "dates": dates, "covariates": covariates}
        sizes = {"exposure": exposure, "trials": trials}
        return self._predict(X, **data, **sizes, link=link, marginal=marginal)

    def score(
        self,
        X: Data,
        Y: Data,
        *,
        groups: Data = None,
        dates: Data = None,
        covariates: Data = None,
        exposure: Data = None,
        trials: Data = None,
        sample_weight: Data = None,
    ) -> float:
        """The share of the deviance of Y (n,) that X (n, p) explains; R² if Y is Gaussian.

        Examples:
            >>> from torch_ddspls.datasets import make_latent
            >>> X, Y = make_latent(200, 80, random_state=0)
            >>> index = {"groups": torch.arange(200) // 10, "dates": torch.arange(200) % 10}
            >>> PanelGLMM().fit(X, Y[:, 0], **index).score(X, Y[:, 0], **index) > 0.8
            True
        """
        data = {"groups": groups, "dates": dates, "covariates": covariates}
        return self._score(X, Y, exposure, trials, sample_weight, **data)

    def summary(self) -> Summary:
        """The variances, and tables of the components, variables, covariates and effects.

        Examples:
            >>> from torch_ddspls.datasets import make_latent
            >>> X, Y = make_latent(200, 80, random_state=0)
            >>> row = torch.arange(200)
            >>> model = PanelGLMM().fit(X, Y[:, 0], groups=row // 10, dates=row % 10)
            >>> len(model.summary()["dates"])
            10
        """
        return panel_summary(self._held(PanelState))

    def plot(self, kind: str = "overview", ax: Any = None, **options: Any) -> "Figure":
        """Draw on `ax` or on a new figure, and return the figure without showing it.

        Args:
            kind: "overview"; "convergence", the parameters by iteration; "time" (`ahead`), the
                time effect and its forecast; or "plane", "scores", "coefficients" or "effects",
                as in `SCGLR.plot`.
            ax: An `Axes`, or one for each panel.

        Examples:
            >>> from torch_ddspls.datasets import make_latent
            >>> X, Y = make_latent(200, 80, random_state=0)
            >>> row = torch.arange(200)
            >>> model = PanelGLMM().fit(X, Y[:, 0], groups=row // 10, dates=row % 10)
            >>> len(model.plot("convergence").axes)
            3
        """
        from ..._report.drawing.canvas import draw
        from .plots import PANEL_KINDS

        return draw(PANEL_KINDS, self._held(PanelState), kind, ax, options)

"""The `SCGLR` module."""

from typing import TYPE_CHECKING, Any, Literal

import torch
from torch import Tensor

from ..._base.linear import Output
from ..._diagnostics.cap import is_worth_adding, warn_of_cap
from ..._inputs.arrays import Data
from ..._inputs.options import check_count, check_integer
from ..._inputs.splits.folds import read_folds
from ..._report.tables.summary import Summary
from ..._runtime.errors import warn
from .base import GeneralizedModel
from .families import FamilyOption
from .fit import fit_problem
from .problem import read_problem
from .space import TUNED, Settings, read_starts
from .state import SCGLRState
from .tables import scglr_summary
from .validation import Candidates, SCGLRValidation, Splitting, cross_validate, read_grid

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _plain(option: Any) -> Any:
    """An option that is a tensor must not become a buffer or a parameter."""
    return option.tolist() if isinstance(option, Tensor) else option


class SCGLR(GeneralizedModel):
    """Supervised-component generalized linear regression, for counts, classes and grouped rows.

    All responses share a few components of X. Each component balances predicting the responses
    against lying close to a bundle of correlated columns. With `groups`, each response also has
    a random intercept for each group.

    Args:
        n_components: H, or None to choose it by cross-validation.
        family: "gaussian", "bernoulli", "binomial" or "poisson"; or one for each response, as a
            sequence or as a mapping from the column names of Y.
        tradeoff: From 0, fit alone, to 1, structure alone.
        locality: At least 1. With 1, structure means principal components; with more, narrower
            bundles of columns.
        tau: From 0 to 1. The weights satisfy τ‖u‖² + (1 − τ)·var(Xu) = 1. A sequence here, or
            for `tradeoff` or `locality`, gives candidates for cross-validation.
        max_components: The most components that cross-validation tries.
        folds: A number of random folds, "loo", a fold label for each row, or a scikit-learn
            splitter. None is 10 folds, or one for each row or held-out group if those are fewer.
        holdout: With `groups`, "groups" holds out whole groups, and so scores predictions for
            new ones. "rows" splits every group, and scores predictions for known ones.
        loss: What held-out rows are scored by: "deviance", or "pearson" as in R. The latter
            does not suit yes/no responses, where even the true model scores as the mean does.
        tol: The change of the weights, linear predictors and variances at which iteration ends.
        max_iter: The most iterations for each component.
        output, missing, random_state, progress, device, dtype: As in `DDSPLS`.

    Attributes:
        n_components_, tradeoff_, locality_, tau_: What was fitted.
        cross_validation_: An `SCGLRValidation`; None if nothing was left to choose.
        coef_, covariate_coef_, intercept_: (q, p), (q, r) and (q,): the linear predictor in raw
            units, before the group effect and the link.
        group_levels_, group_effects_, group_variance_: N labels, (q, N) and (q,). Without groups,
            N and the variances are 0.
        dispersion_: (q,) the residual variance of a Gaussian response, and 1 for the others.
        deviance_explained_: (q,) of the training rows, with the group effects.
        x_weights_, x_rotations_: (p, H), the same weights u, for standardized X.
        x_scores_: (n, H), the components of the training rows, which are uncorrelated.
        x_loadings_, y_loadings_: (p, H) and (q, H), slopes on the components.
        x_correlations_, y_correlations_: (p, H) and (q, H), of the components with X and with the
            part of each linear predictor that comes from X.
        x_explained_variance_ratio_: (H,) the inertia, the mean square of `x_correlations_`.
        x_support_: (p,) True where a coefficient is not 0.
        x_mean_, x_scale_, covariate_mean_, y_mean_: (p,), (p,), (r,), and the linear predictor
            (q,) at those means. The scale has divisor n.
        families_: The family of each response.
        n_iter_, converged_: The most iterations that a component took, and whether all settled.
        n_features_in_, feature_names_in_, target_names_in_, covariate_names_in_: As in `DDSPLS`.

    Examples:
        >>> from torch_ddspls.datasets import make_latent
        >>> X, Y = make_latent(100, 80, random_state=0)
        >>> Y[:, 1] = Y[:, 1].exp().round()
        >>> model = SCGLR(2, ["gaussian", "poisson", "gaussian"], locality=4).fit(X, Y)
        >>> model.coef_.shape, model.converged_
        (torch.Size([3, 80]), True)
    """

    _saved_name = "SCGLR"
    _result_class = SCGLRState

    tradeoff_: float
    locality_: float
    tau_: float

    def __init__(
        self,
        n_components: int | None = None,
        family: FamilyOption = "gaussian",
        tradeoff: Candidates = 0.5,
        locality: Candidates = 1,
        tau: Candidates = 1,
        *,
        max_components: int = 10,
        folds: Data = None,
        holdout: Literal["groups", "rows"] = "groups",
        loss: Literal["deviance", "pearson"] = "deviance",
        tol: float = 1e-6,
        max_iter: int = 200,
        output: Output = "predictions",
        missing: Literal["error", "mean", "model"] = "error",
        random_state: int | torch.Generator | None = None,
        progress: bool | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(missing=missing, progress=progress, device=device, dtype=dtype)
        self.n_components = n_components
        self.family = family
        self.tradeoff = _plain(tradeoff)
        self.locality = _plain(locality)
        self.tau = _plain(tau)
        self.max_components = max_components
        self.folds = _plain(folds)
        self.holdout = holdout
        self.loss = loss
        self.tol = tol
        self.max_iter = max_iter
        self.output = output
        self.random_state = random_state
        self._check_options()

    def _plan(self) -> tuple[list[Settings], int, Splitting]:
        """The candidate settings, the most components, and how to choose between them."""
        count = check_integer("max_components", self.max_components)
        if (given := check_count(self.n_components, 0)) is not None:
            count = given
        grid = read_grid(self.tradeoff, self.locality, self.tau, self.tol, self.max_iter)
        return grid, count, Splitting(self.folds, self.holdout, self.loss, self.random_state)

    def _options(self) -> dict[str, Any]:
        return super()._options() | {"folds": read_folds(self.folds)}

    @property
    def cross_validation_(self) -> SCGLRValidation | None:
        """The losses of the cross-validation; None if there was none."""
        return self._held(SCGLRState).cross_validation

    def fit(
        self,
        X: Data,
        Y: Data,
        *,
        covariates: Data = None,
        groups: Data = None,
        exposure: Data = None,
        trials: Data = None,
        sample_weight: Data = None,
        starts: Data = None,
    ) -> "SCGLR":
        """Tune and fit, and return the module. If this fails, an earlier fit stays whole.

        Args:
            X, sample_weight: (n, p) and (n,), as in `DDSPLS.fit`.
            Y: (n, q) or (n,). A binomial response holds the numbers of successes.
            covariates: (n, r) or (n,), a few columns that enter unregularized.
            groups: (n,) labels, which make this the mixed model.
            exposure: Positive, for the Poisson responses, whose means it multiplies: a number,
                (n,), or a column for each of them or for each column of Y. Columns that are named
                as those of Y are matched by name, and others by position.
            trials: Whole numbers for the binomial responses, in the same shapes.
            starts: (p, h) weights from which to seek the first h components, in place of the
                built-in starts.

        Examples:
            >>> from torch_ddspls.datasets import make_latent
            >>> X, Y = make_latent(100, 80, random_state=0)
            >>> sites = [f"site {row // 10}" for row in range(100)]
            >>> model = SCGLR(max_components=3, locality=4, random_state=0)
            >>> model.fit(X, Y, groups=sites).n_components_
            2
        """
        beside = {"covariates": covariates, "exposure": exposure, "trials": trials}
        rows = X, Y, sample_weight, groups
        problem = read_problem(self._read, self.family, *rows, **beside, folds=self.folds)
        grid, count, splitting = self._plan()
        first, settings = read_starts(starts, problem.x), grid[0]
        given, found = self.n_components is not None, None
        most = min(problem.x.shape[1], int(problem.weights.count_nonzero()) - 1)
        if not given or len(grid) > 1:
            found = cross_validate(
                problem, grid, count, splitting, self.progress, fixed_count=given, starts=first
            )
            settings, count = grid[found.best], count if given else found.n_components
            if not count and not given:
                warn("No component lowered the cross-validated loss, so the model ignores X.")
            if not given and count == self.max_components < most:
                # One more component would cost a whole validation, so the last stands in for it.
                errors = (found.criterion[found.best] - found.criterion[found.best, 0]).exp()
                if is_worth_adding(1 - float(errors[-2]), 1 - float(errors[-1]), count):
                    warn_of_cap(count)
        fit = fit_problem(problem, settings, count, first, self.progress)
        chosen = {f"{name}_": getattr(settings, name) for name in TUNED}
        state = SCGLRState.of(fit, problem.data, cv_choice=None, **chosen)
        problem.warn_of_extremes(state.x_support_)
        self._commit(state if found is None else state.validated(found))
        return self

    def predict(
        self,
        X: Data,
        n_components: int | None = None,
        *,
        covariates: Data = None,
        groups: Data = None,
        exposure: Data = None,
        trials: Data = None,
        link: bool = False,
        marginal: bool = False,
    ) -> Tensor:
        """Predictions (..., q) for X (..., p); after a fit on 1-D y, (...,).

        Args:
            n_components: Use the fit that had only this many components.
            covariates: (..., r), if the fit had any.
            groups: (...,) labels. Without them, or for a group new to the fit, the effect is 0.
            exposure, trials: As in `fit`. Without them, the result is a rate or a probability.
            link: Return the linear predictor, without the log of the exposure, not the mean.
            marginal: Average the mean over an unknown group effect, in place of setting it to 0.

        Examples:
            >>> from torch_ddspls.datasets import make_latent
            >>> X, Y = make_latent(100, 80, random_state=0)
            >>> model = SCGLR(2, "poisson").fit(X, Y.exp().round(), groups=torch.arange(100) // 10)
            >>> model.predict(X[:2], groups=[0, 99]).shape
            torch.Size([2, 3])
        """
        data = {"covariates": covariates, "groups": groups, "exposure": exposure, "trials": trials}
        return self._predict(X, **data, n_components=n_components, link=link, marginal=marginal)

    def score(
        self,
        X: Data,
        Y: Data,
        *,
        covariates: Data = None,
        groups: Data = None,
        exposure: Data = None,
        trials: Data = None,
        sample_weight: Data = None,
    ) -> float:
        """The share of the deviance of Y (n, q) that X (n, p) explains, averaged over responses.

        For a Gaussian response this is R². A constant response scores 0.

        Examples:
            >>> from torch_ddspls.datasets import make_latent
            >>> X, Y = make_latent(400, 80, random_state=0)
            >>> round(SCGLR(2).fit(X[:200], Y[:200]).score(X[200:], Y[200:]), 1)
            0.6
        """
        data = {"covariates": covariates, "groups": groups}
        return self._score(X, Y, exposure, trials, sample_weight, **data)

    def summary(self) -> Summary:
        """Tables of the components, responses, variables, covariates, groups and validation.

        Examples:
            >>> from torch_ddspls.datasets import make_latent
            >>> SCGLR(2).fit(*make_latent(50, 120, random_state=0)).summary()["responses"]["name"]
            ['y0', 'y1', 'y2']
        """
        return scglr_summary(self._held(SCGLRState))

    def plot(self, kind: str = "overview", ax: Any = None, **options: Any) -> "Figure":
        """Draw on `ax` or on a new figure, and return the figure without showing it.

        Args:
            kind: "overview", or one of these, with its options:
                "plane" (`components`, `threshold`, `scores`): correlations with the components.
                "scores" (`components`, `color`): the training rows.
                "cross_validation": the cross-validated loss.
                "coefficients" (`responses`): those of standardized X.
                "effects" (`responses`): those of the groups.
            ax: An `Axes`, or one for each panel.

        Examples:
            >>> from torch_ddspls.datasets import make_latent
            >>> model = SCGLR(2).fit(*make_latent(50, 120, random_state=0))
            >>> len(model.plot("plane", threshold=0.7).axes)
            1
        """
        from ..._report.drawing.canvas import draw
        from .plots import SCGLR_KINDS

        return draw(SCGLR_KINDS, self._held(SCGLRState), kind, ax, options)

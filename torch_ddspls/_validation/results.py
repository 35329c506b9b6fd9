"""The public results of `cross_validate` and `permutation_test`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from torch import Tensor

from .._report.tables.summary import Summary
from .summary import CrossValidationFields, summarize, summarize_test

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation(CrossValidationFields):
    """Each row's prediction by a model that did not see it, and the scores of those.

    A score pools the folds of one repeat, and is then averaged over the repeats.

    Attributes:
        predictions: (n, q) or (n,), as `predict` gives them. Over repeats, the mean or the vote.
        probabilities: (n, K) of the `classes`; (n, q, 2) for several binary responses. Or None.
        scores: (repeats, q) by name: "r2" and "rmse", or "accuracy", "balanced_accuracy",
            "log_loss" and "auc".
        confusion: (K, K) weighted counts of observed (down) by predicted classes, or (q, 2, 2).
        classes: The K sorted labels, or None.
        folds: (repeats, n) the fold of each row, from 0.
        x_frequency: (p,) the share of the fits that select each variable.
        n_selected, n_components: (fits,) the size of each fit, by repeat and then by fold.
        feature_names, target_names: What the reports call the columns.
        warnings: Each kind that the fits gave, with its count.

    Examples:
        >>> from torch_ddspls import DDSPLS, cross_validate, datasets
        >>> X, Y = datasets.make_latent(100, 120, random_state=0)
        >>> result = cross_validate(DDSPLS([0.5, 0.5]), X, Y, repeats=2, random_state=0)
        >>> result.predictions.shape, result.scores["r2"].shape, (result.r2 > 0.5).tolist()
        (torch.Size([100, 3]), torch.Size([2, 3]), [True, True, False])
    """

    def _by_response(self, name: str) -> Tensor | None:
        return self.scores[name].mean(0) if name in self.scores else None

    def _overall(self, name: str) -> float | None:
        return float(self.scores[name].nanmean()) if name in self.scores else None

    @property
    def r2(self) -> Tensor | None:
        """(q,) 1 − RSS/TSS over all rows; NaN for a constant response. None for classes."""
        return self._by_response("r2")

    @property
    def rmse(self) -> Tensor | None:
        """(q,) the root mean squared error, in the units of Y. None for classes."""
        return self._by_response("rmse")

    @property
    def accuracy(self) -> float | None:
        """The share of the rows whose class is predicted. None without classes."""
        return self._overall("accuracy")

    @property
    def balanced_accuracy(self) -> float | None:
        """The mean over classes of that share. None without classes."""
        return self._overall("balanced_accuracy")

    @property
    def auc(self) -> float | None:
        """The mean area under the ROC curve of each class against the rest, or None."""
        return self._overall("auc")

    @property
    def log_loss(self) -> float | None:
        """The mean of −log of the probability that the observed class got. None without classes."""
        return self._overall("log_loss")

    def __repr__(self) -> str:
        shown = (f"{name}={self._overall(name):.3f}" for name in self.scores if name != "rmse")
        return f"CrossValidation({self._model}, {len(self.n_selected)} fits, {', '.join(shown)})"

    def summary(self) -> Summary:
        """The tables "responses", "variables" and "folds"; for classes also "confusion".

        Examples:
            >>> from torch_ddspls import PLS, cross_validate, datasets
            >>> result = cross_validate(PLS(2), *datasets.make_latent(50, 120, random_state=0))
            >>> result.summary()["folds"]["n_rows"]
            [10, 10, 10, 10, 10]
        """
        return summarize(self)

    def plot(self, kind: str = "predictions", ax: Any = None, **options: Any) -> "Figure":
        """Draw on `ax` or on a new figure, and return the figure without showing it.

        Args:
            kind: "predictions", against the observed values or as the confusion matrix, which
                takes `responses`; "selection", the share of the fits that use each variable; or
                "reliability", how often the predicted probabilities come true.
            ax: An `Axes`, or one for each panel.

        Examples:
            >>> from torch_ddspls import PLS, cross_validate, datasets
            >>> result = cross_validate(PLS(2), *datasets.make_latent(50, 120, random_state=0))
            >>> len(result.plot(responses=[0, 1]).axes)
            2
        """
        from .._report.drawing.canvas import draw
        from .plots import KINDS

        return draw(KINDS, self, kind, ax, options)


@dataclass(frozen=True, eq=False, repr=False)
class PermutationTest:
    """A cross-validated score, beside those of data in which X says nothing of Y.

    Attributes:
        p_value: (1 + the null scores that are at least as good) / (1 + their number).
        statistic: The score of the data as they are.
        null_statistics: (n_permutations,) the scores of the permuted data.
        scoring: The name of the score, which is averaged over responses.
        scheme: What was permuted: "rows", "groups", "groups and rows", "rows within groups" or
            "series".
        cross_validation: The `CrossValidation` of the data as they are.
        null_warnings: Each kind that the fits on permuted data gave. These are not issued.

    Examples:
        >>> from torch_ddspls import PLS, datasets, permutation_test
        >>> X, Y = datasets.make_latent(50, 120, random_state=0)
        >>> test = permutation_test(PLS(2), X, Y, n_permutations=9, random_state=0)
        >>> test.p_value, test.null_statistics.shape
        (0.1, torch.Size([9]))
    """

    p_value: float
    statistic: float
    null_statistics: Tensor
    scoring: str
    scheme: str
    cross_validation: CrossValidation
    null_warnings: list[str]

    def __repr__(self) -> str:
        return (
            f"PermutationTest({self.scoring}={self.statistic:.3f}, p_value={self.p_value:.3g}, "
            f"{len(self.null_statistics)} permutations of {self.scheme})"
        )

    def summary(self) -> Summary:
        """The score, its p-value and what was permuted, with the table "null" of quantiles.

        Examples:
            >>> from torch_ddspls import PLS, datasets, permutation_test
            >>> X, Y = datasets.make_latent(50, 120, random_state=0)
            >>> permutation_test(PLS(2), X, Y, n_permutations=4).summary().facts["scheme"]
            'rows'
        """
        names = "scoring", "statistic", "p_value", "scheme"
        facts = {name: getattr(self, name) for name in names}
        return summarize_test(self.cross_validation, facts, self.null_statistics)

    def plot(self, ax: Any = None) -> "Figure":
        """Draw the null scores and the observed one, and return the figure without showing it.

        Examples:
            >>> from torch_ddspls import PLS, datasets, permutation_test
            >>> X, Y = datasets.make_latent(50, 120, random_state=0)
            >>> permutation_test(PLS(2), X, Y, n_permutations=4).plot().axes[0].get_title()
            'Permutation test: p = 0.2'
        """
        from .._report.drawing.canvas import draw
        from .plots import null_scores

        shown = {"observed": self.statistic, "p": self.p_value, "scoring": self.scoring}
        return draw({"null": null_scores}, self.null_statistics, "null", ax, shown)

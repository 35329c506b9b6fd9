"""What a CCR fit found for one response: curves, and the rows of each sample."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from ..._inputs.options import check_number
from ..._numerics.moments import safe_divide
from ..._numerics.ranking import ranks
from ..._runtime.modes import full_precision
from .statistics import fit_statistics


def above_cut(log_odds: Tensor, cut_point: float) -> Tensor:
    """Whether the probability exceeds the cut-point. Log-odds do not round to 0 or 1."""
    cut = check_number("cut_point", cut_point, 0, 1)
    return log_odds > float(torch.tensor(cut, dtype=torch.float64, device="cpu").logit())


@dataclass(frozen=True)
class CCRCurve:
    """Cross-validated statistics against the number of components, or of predictors.

    Attributes:
        sizes: (S,) the numbers that were scored, ascending.
        statistics: "r2" and "nmse", or "accuracy" and "auc", each (rounds, S).
        criterion: The statistic that chooses.
        selected: The size of the final model.
        best_per_round: (rounds,) the size that each round alone would choose.
        predictor_counts: (p, rounds), for step-down: in how many folds each predictor is in the
            model of the round's best size. None for components.

    Examples:
        >>> from torch_ddspls import CCR, RandomFolds, datasets
        >>> X, Y = datasets.make_latent(50, 120, random_state=0)
        >>> model = CCR("lm", 3, folds=RandomFolds(5, rounds=2)).fit(X, Y[:, 0])
        >>> curve = model.result().component_curve
        >>> curve.statistics["r2"].shape, curve.mean["r2"].shape, curve.selected
        (torch.Size([2, 3]), torch.Size([3]), 3)
    """

    sizes: Tensor
    statistics: dict[str, Tensor]
    criterion: str
    selected: int
    best_per_round: Tensor
    predictor_counts: Tensor | None

    @property
    def mean(self) -> dict[str, Tensor]:
        """Each statistic averaged over rounds, (S,)."""
        return {name: values.mean(0) for name, values in self.statistics.items()}

    @property
    def standard_error(self) -> dict[str, Tensor] | None:
        """The standard deviation over rounds / √rounds, each (S,); None after one round."""
        return standard_errors(self.statistics)


def standard_errors(statistics: dict[str, Tensor]) -> dict[str, Tensor] | None:
    """Of the means over the first axis, if it is longer than 1."""
    return {k: v.std(0) / len(v) ** 0.5 for k, v in statistics.items() if len(v) > 1} or None


def pack_curve(curve: CCRCurve | None) -> dict[str, Any] | None:
    """All of a curve but its counts, as JSON values. The keys are part of the saved format."""
    if curve is None:
        return None
    return {
        "sizes": curve.sizes.tolist(),
        "statistics": {name: values.tolist() for name, values in curve.statistics.items()},
        "criterion": curve.criterion,
        "selected": curve.selected,
        "best_per_round": curve.best_per_round.tolist(),
    }


def unpack_curve(
    packed: dict[str, Any] | None, like: Tensor, counts: Tensor | None = None
) -> CCRCurve | None:
    """Undo `pack_curve`, on the device and in the precision of `like`."""
    if packed is None:
        return None
    sizes, best = (torch.tensor(packed[k], device=like.device) for k in ("sizes", "best_per_round"))
    statistics = {name: like.new_tensor(values) for name, values in packed["statistics"].items()}
    return CCRCurve(sizes, statistics, packed["criterion"], packed["selected"], best, counts)


@dataclass(frozen=True)
class CCRRows:
    """The m rows of the training or the validation sample, with their predictions.

    Attributes:
        index: (m,) their positions among the rows given to `fit`.
        weights: (m,).
        observed: (m,) y; for binary methods 1 for the second of `classes_`, else 0.
        linear_predictor: (m,).
        residual_scale: √(SSE / (N − K − 1)) of the training sample; 0 if that is not defined.
        binary: Whether the method is "lda" or "logistic".

    Examples:
        >>> from torch_ddspls import CCR, datasets
        >>> X, Y = datasets.make_latent(50, 120, random_state=0)
        >>> rows = CCR("lm", 2).fit(X, Y[:, 0], validation=10).result().validation
        >>> rows.residuals.shape, sorted(rows.statistics)
        (torch.Size([10]), ['nmse', 'r2'])
    """

    index: Tensor
    weights: Tensor
    observed: Tensor
    linear_predictor: Tensor
    residual_scale: float
    binary: bool

    @property
    def predicted(self) -> Tensor:
        """(m,) predictions of y, or probabilities of the second class."""
        return self.linear_predictor.sigmoid() if self.binary else self.linear_predictor

    @property
    def residuals(self) -> Tensor:
        """(m,) observed − predicted."""
        return self.observed - self.predicted

    @property
    def standardized_residuals(self) -> Tensor:
        """(m,) residuals over `residual_scale`, or 0 where that is 0."""
        return safe_divide(self.residuals, self.observed.new_tensor(self.residual_scale))

    @property
    def statistics(self) -> dict[str, float]:
        """Either "r2" and "nmse", or "accuracy" and "auc". The AUC of a single class is NaN."""
        with full_precision(self.observed.device):
            found = fit_statistics(self.linear_predictor, self.observed, self.weights, self.binary)
        return {name: float(value) for name, value in found.items()}

    def _members(self, what: str) -> Tensor:
        """Each row's weight in each class, (m, 2)."""
        if not self.binary:
            raise ValueError(f'{what} needs the method "lda" or "logistic".')
        return one_hot(self.observed.long(), 2) * self.weights[:, None]

    def classification_table(self, cut_point: float = 0.5) -> Tensor:
        """Weighted counts (2, 2) of observed classes (rows) by predicted classes (columns).

        Examples:
            >>> from torch_ddspls import CCR
            >>> model = CCR("lda", 1, folds=None).fit([[1], [2], [3], [4]], [0, 1, 0, 1])
            >>> model.result().training.classification_table(0.1).tolist()
            [[0.0, 2.0], [0.0, 2.0]]
        """
        members = self._members("A classification table")
        second = above_cut(self.linear_predictor, cut_point)
        return torch.stack([members[~second].sum(0), members[second].sum(0)], 1)

    def roc_curve(self) -> tuple[Tensor, Tensor, Tensor]:
        """False-positive rates, true-positive rates and cut-points, each (distinct scores + 1,).

        A point counts the rows above its cut-point as the second class.

        Examples:
            >>> from torch_ddspls import CCR
            >>> model = CCR("lda", 1, folds=None).fit([[1], [2], [3], [4]], [0, 1, 0, 1])
            >>> false, true, _ = model.result().training.roc_curve()
            >>> false.tolist(), true.tolist()
            ([0.0, 0.0, 0.5, 0.5, 1.0], [0.0, 0.5, 0.5, 1.0, 1.0])
        """
        members = self._members("A ROC curve")
        codes, predicted = ranks(-self.linear_predictor), self.predicted
        levels = predicted.new_zeros(int(codes.max()) + 1)
        levels.scatter_reduce_(0, codes, predicted, "amax")
        passed = members.new_zeros(len(levels) + 1, 2).index_add_(0, codes + 1, members).cumsum(0)
        false, true = (passed / passed[-1]).unbind(1)
        return false, true, pad(levels, (0, 1))


@dataclass(frozen=True)
class CCRResult:
    """The model of one response, with K components, and how it was chosen.

    Attributes:
        target: The name of the response.
        n_components: K.
        components: The columns of the module's scores and loadings that are this model's.
        predictors: The names of those that were retained.
        equation: The linear predictor as text, to six digits.
        training, validation: `CCRRows`; `validation` is None without such rows.
        folds: (rounds, training rows) fold numbers from 0; None without cross-validation.
        component_curve, step_down_curve: A `CCRCurve`, or None if that search did not run.

    Examples:
        >>> from torch_ddspls import CCR
        >>> CCR("lm", 1, folds=None).fit([[0], [1], [2]], [1, -1, -3]).result().equation
        'y0 = 1 - 2 * x0'
    """

    target: str
    n_components: int
    components: slice
    predictors: list[str]
    equation: str
    training: CCRRows
    validation: CCRRows | None
    folds: Tensor | None
    component_curve: CCRCurve | None
    step_down_curve: CCRCurve | None

    @property
    def cv_statistics(self) -> dict[str, Tensor] | None:
        """Each cross-validated statistic of each round, (rounds,); None without folds.

        With step-down, a round counts at its own best number of predictors.
        """
        curve = self.step_down_curve or self.component_curve
        if curve is None:
            return None
        sizes = curve.best_per_round[:, None]
        if self.step_down_curve is None:
            sizes = torch.full_like(sizes, curve.selected)
        return {name: values[curve.sizes == sizes] for name, values in curve.statistics.items()}

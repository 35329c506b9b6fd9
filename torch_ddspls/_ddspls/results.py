"""What a ddsPLS fit found: the model, what each threshold scored, and which was chosen."""

import copy
from dataclasses import dataclass, fields, replace
from typing import Any

from torch import Tensor

from .._numerics.ridge import ridge_loadings
from .._results.latent import LatentResult
from .._results.saved import part


@dataclass(frozen=True)
class TuningCurve:
    """The bootstrap statistics of one component, at each of the L thresholds tried.

    Attributes:
        lambdas: (L,) ascending.
        r2, r2_component, q2, q2_component: (L,) means over resamples of R², of what the
            component adds to it, of Q², and of the component's own Q².
        gap: (L,) the mean of R² − Q².
        r2_sd, r2_component_sd, q2_sd, q2_component_sd, gap_sd: (L,) standard deviations over
            resamples.
        proportion: (L,) the share of resamples in which `q2_component` is positive.
        built: (L,) the share of resamples in which the component is not empty.
        admissible: (L,) boolean.
        floor: The lowest threshold allowed.
        chosen: The index of the threshold that the search went on with, or None.

    Examples:
        >>> from torch_ddspls import DDSPLS, datasets
        >>> model = DDSPLS(random_state=0).fit(*datasets.make_latent(200, 120, random_state=0))
        >>> curve = model.tuning_.curves[0]
        >>> bool(curve.lambdas[curve.chosen] == model.lambdas_[0])
        True
    """

    lambdas: Tensor
    r2: Tensor
    r2_component: Tensor
    q2: Tensor
    q2_component: Tensor
    gap: Tensor
    r2_sd: Tensor
    r2_component_sd: Tensor
    q2_sd: Tensor
    q2_component_sd: Tensor
    gap_sd: Tensor
    proportion: Tensor
    built: Tensor
    admissible: Tensor
    floor: float
    chosen: int | None


#: The rows of the saved table of curves. Their order is part of the saved format.
ROWS = tuple(field.name for field in fields(TuningCurve))[:14]


@dataclass(frozen=True)
class Tuning:
    """How a model's thresholds were chosen.

    Attributes:
        criterion: The option that was asked for.
        rule: The search that gave the model: "gap", "q2", "dense", "prune" or "predict".
        q2_by_rule: The final mean Q² of each search that was run.
        curves: One for each component tried. Those after `n_components_` were rejected. With
            `criterion="prune"` they are those of "gap", whichever search gave the model.
            `criterion="predict"` tries no thresholds, and has none.
        stop_reason: Why the search ended, as a sentence.
        n_resamples: The number of resamples, or of folds.

    Examples:
        >>> from torch_ddspls import DDSPLS, datasets
        >>> model = DDSPLS(random_state=0).fit(*datasets.make_latent(200, 120, random_state=0))
        >>> model.tuning_.rule, model.n_components_, len(model.tuning_.curves)
        ('gap', 2, 3)
    """

    criterion: str
    rule: str
    q2_by_rule: dict[str, float]
    curves: tuple[TuningCurve, ...]
    stop_reason: str
    n_resamples: int


@dataclass(frozen=True)
class PruningCurve:
    """The best model that `criterion="prune"` found on each of S numbers of columns.

    Attributes:
        sizes: (S,) the numbers of columns, descending.
        q2, q2_sd: (S,) the mean and standard deviation of Q² over resamples, which select their
            own columns. Here no response is left out.
        n_components, ridges: (S,) the components and the penalty.
        chosen: The index of the best size, or None if none predicts better than chance.
            `Tuning.rule` says whether its model was taken, or that of "gap".
        gap_size, gap_n_components, gap_q2: The columns, components and Q² of the model of "gap".

    Examples:
        >>> from torch_ddspls import DDSPLS, datasets
        >>> X, Y = datasets.make_latent(200, 120, random_state=0)
        >>> curve = DDSPLS(criterion="prune", random_state=0).fit(X, Y).pruning_
        >>> curve.sizes[:4].tolist(), curve.gap_size
        ([120, 72, 43, 26], 75)
    """

    sizes: Tensor
    q2: Tensor
    q2_sd: Tensor
    n_components: Tensor
    ridges: Tensor
    chosen: int | None
    gap_size: int
    gap_n_components: int
    gap_q2: float


@dataclass(frozen=True)
class SelectionPath:
    """What `criterion="predict"` would give with each of S numbers of columns.

    Attributes:
        sizes: (S,) the numbers of columns, ascending.
        q2, q2_sd: (S,) the cross-validated Q² of each size, and its standard deviation over the
            folds. Each fold selects its own columns.
        order: The positions of the columns of X, in the order in which they enter. The model of
            size k has the first k. After `compact`, only the selected columns are listed.
        chosen: The index of the size of the model, or None if the model is empty.
        average_q2: The Q² of the average of many models, which these models approximate.

    Examples:
        >>> from torch_ddspls import DDSPLS, datasets
        >>> X, Y = datasets.make_latent(200, 120, random_state=0)
        >>> model = DDSPLS(criterion="predict", max_features=5, random_state=0).fit(X, Y)
        >>> path = model.path_
        >>> int(path.sizes[path.chosen]), bool(model.x_support_[path.order[:5]].all())
        (5, True)
    """

    sizes: Tensor
    q2: Tensor
    q2_sd: Tensor
    order: Tensor
    chosen: int | None
    average_q2: float


@dataclass(frozen=True)
class Stability:
    """How the chosen fit varies over the resamples. Each selects its own columns.

    Attributes:
        x_frequency, y_frequency: (p,) and (q,), the share of resamples that select a variable.
        x_weights_mean, x_weights_sd: (p, R), with signs aligned to the full fit.
        coef_mean, coef_sd: (q, p), the regression coefficients in raw units.

    Examples:
        >>> from torch_ddspls import DDSPLS, datasets
        >>> model = DDSPLS(random_state=0).fit(*datasets.make_latent(200, 120, random_state=0))
        >>> (model.stability_.y_frequency > 0.5).tolist()
        [True, True, False]
    """

    x_frequency: Tensor
    y_frequency: Tensor
    x_weights_mean: Tensor
    x_weights_sd: Tensor
    coef_mean: Tensor
    coef_sd: Tensor


@dataclass(frozen=True, kw_only=True)
class Choice:
    """The thresholds of a fit, and the record of the search if there was one."""

    lambdas_: Tensor  # (R,)
    ridge_: float
    scale_: bool
    q2_: Tensor | None
    tuning_notes: dict[str, Any] | None
    curves: Tensor | None = None  # (len(ROWS), all thresholds tried)
    #: (4, R): the mean R², Q² and Q²_r, and the sd of Q², where the curves do not show them.
    component_scores: Tensor | None = None
    pruning: PruningCurve | None = part(PruningCurve, "_pruning_{}".format)
    path: SelectionPath | None = part(SelectionPath, "_path_{}".format)
    stability: Stability | None = part(Stability, "_{}".format)

    @property
    def tuning(self) -> Tuning | None:
        """The record of the search, which is saved as one table of curves and JSON notes."""
        if self.tuning_notes is None or self.curves is None:
            return None
        notes, start, curves = copy.deepcopy(self.tuning_notes), 0, []
        for note in notes.pop("curves"):
            table = self.curves[:, start : (start := start + note.pop("length"))]
            rows: dict[str, Any] = dict(zip(ROWS, table, strict=True))
            curves.append(TuningCurve(**rows | {"admissible": rows["admissible"] > 0}, **note))
        return Tuning(**notes, curves=tuple(curves))


@dataclass(frozen=True, kw_only=True)
class SparseResult(Choice, LatentResult):
    """What `DDSPLS` and `DDSPLSClassifier` hold. They document the public fields."""

    priors_: Tensor | None = None  # (K,)
    held_out_logits: Tensor | None = None  # (n, K), of the rows that `held_out` gives a weight

    @property
    def held_out_name(self) -> str:
        return "out of bag" if self.path is None else "cross-validated"

    def first_loadings(self, count: int) -> Tensor:
        if not self.ridge_ or count == self.n_components_:
            return self.y_loadings_[:, :count]
        W, C, variance = self.x_rotations_.T, self.y_loadings_.T, self.score_variance
        covariance = variance[:, None] * C + self.ridge_ * (W @ W.T) @ C  # what C was solved for
        return ridge_loadings(covariance[:count], variance[:count], W[:count], self.ridge_).T

    def flipped(self, signs: Tensor) -> "SparseResult":
        stability = self.stability
        if stability is not None:
            stability = replace(stability, x_weights_mean=stability.x_weights_mean * signs)
        return replace(super().flipped(signs), stability=stability)

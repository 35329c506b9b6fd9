"""Cross-validation of the number of components, and step-down selection inside each fold."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._diagnostics.cap import is_worth_adding
from ..._numerics.calibration import logit_factor
from ..._numerics.moments import Shifted, as_counts, column_moments, shift_columns, weighted_moments
from ..._numerics.ranking import LEAST_AUC_OF_SHARES, auc, auc_of_shares
from ..._runtime.progress import Progress
from .components import grow
from .fit import CCRFit, fit_models
from .options import Criterion, Recipe, StepDown, elimination_sizes
from .results import CCRCurve
from .sample import Sample, fill_missing
from .statistics import best_position, fit_statistics

_WHOLE = -1  # the number of a fold that holds out nothing
# The 99% point of χ² with one degree of freedom. Out-of-fold predictions are not independent, so
# the 95% point would rescale about a quarter of the fits that need no calibration.
_CHI_SQUARE_99 = 6.63


def _weakest(strength: Tensor, count: int) -> Tensor:
    """Mark the `count` smallest of each row (B, P). A tie, up to rounding, goes to the first."""
    limit = strength.topk(count, 1, largest=False).values[:, -1:]
    margin = limit * (1e-9 if strength.dtype == torch.float64 else 5e-5)
    below = strength < limit - margin
    tied = ~below & (strength <= limit + margin)
    return below | (tied & (tied.cumsum(1) <= count - below.sum(1, keepdim=True)))


@dataclass(frozen=True)
class Search:
    """The estimation sample of one response, and the options for choosing its model."""

    X: Tensor  # (n, p); NaN stands for the mean of the training rows
    y: Tensor  # (n,)
    weights: Tensor  # (n,), positive
    folds: Tensor | None  # (rounds, n) codes, on the device of X
    recipe: Recipe
    criterion: Criterion
    max_memory: int
    progress: Progress

    @cached_property
    def filled(self) -> Tensor:
        """X as the fit on all rows sees it."""
        return fill_missing(self.X, self.weights) if bool(self.X.isnan().any()) else self.X

    @cached_property
    def shifted(self) -> Shifted:
        """What all folds share if no value is missing, with each column contiguous."""
        return shift_columns(self.filled.T.contiguous().T)

    @cached_property
    def candidates(self) -> Tensor:
        """The columns that vary, (P,). If none does, the first stands in for them."""
        varies = weighted_moments(self.shifted, self.weights).varies
        return varies.nonzero()[:, 0] if bool(varies.any()) else varies.new_zeros(1).long()

    def _batches(self, count: int, whole: bool) -> Iterator[tuple[Tensor, Tensor, Sample]]:
        """Each fit's round (B,), its held-out rows (B, n), and the data, within the budget."""
        n, p = self.X.shape
        folds = self.candidates.new_zeros(1, n) if self.folds is None else self.folds
        fits = self._fits + [(0, _WHOLE)] * whole
        shared = self.filled is self.X
        elements = (3 * count + 16) * (n + p) + (0 if shared else 6 * n * p)
        if self.recipe.method == "logistic":
            elements += 2 * count**2 * n
        step = max(1, self.max_memory // (2 * elements * self.X.element_size()))
        for batch in folds.new_tensor(fits).split(step):
            rounds = batch[:, 0]
            held = folds[rounds] == batch[:, 1:]
            weights = self.weights * ~held
            if shared:
                x = weighted_moments(self.shifted, weights)
            else:
                x = column_moments(torch.stack([fill_missing(self.X, w) for w in weights]), weights)
            yield rounds, held, Sample.of(x, self.y, weights, self.recipe.binary)

    @cached_property
    def _fits(self) -> list[tuple[int, int]]:
        """The round and the fold of each cross-validation fit."""
        last = [] if self.folds is None else self.folds.amax(1).tolist()
        return [(turn, fold) for turn, top in enumerate(last) for fold in range(top + 1)]

    def _pool(self, pooled: Tensor, rounds: Tensor, held: Tensor, predictor: Tensor) -> None:
        """Add held-out rows to `pooled` (2, rounds, n): as they are, and less their fit's mean."""
        offsets = predictor - predictor[:, :1]  # exactly 0 for a constant
        both = torch.stack([predictor, offsets - offsets.mean(1, keepdim=True)])
        pooled.index_add_(1, rounds, torch.where(held, both, 0.0))

    def _curve(self, sizes: Tensor, pooled: Tensor) -> CCRCurve:
        """Score `pooled` out-of-fold predictions (2, rounds, sizes, n)."""
        assert self.folds is not None
        statistics = plain = fit_statistics(pooled[0], self.y, self.weights, self.recipe.binary)
        if self.recipe.binary:
            # Holding out rows of one class moves the intercept towards the other.
            ignoring_x = torch.stack([auc_of_shares(self.y, self.weights, f) for f in self.folds])
            centred = auc(pooled[1], self.y, self.weights)
            area = torch.where(ignoring_x[:, None] < LEAST_AUC_OF_SHARES, centred, plain["auc"])
            statistics = plain | {"auc": area}
        # A tie in accuracy goes to the AUC of the log-odds as they are, like the accuracy itself.
        choosing = statistics if self.criterion == "auc" else plain
        means = {name: values.mean(0) for name, values in choosing.items()}
        selected = int(sizes[best_position(means, self.criterion)])
        per_round = sizes[best_position(choosing, self.criterion)]
        return CCRCurve(sizes, statistics, self.criterion, selected, per_round, None)

    def most_components(self, count: int) -> int:
        """`count`, reduced to what the shape of the data allows."""
        return min(count, len(self.candidates), len(self.y) - 1)

    def by_components(self, count: int) -> tuple[CCRCurve, Tensor]:
        """The curve of 1 to `count` components, and its predictions (rounds, sizes, n)."""
        assert self.folds is not None
        count = self.most_components(count)
        pooled = self.y.new_zeros(2, len(self.folds), count, len(self.y))
        self.progress.restart("Components", len(self._fits))
        for rounds, held, sample in self._batches(count, whole=False):
            index = self.candidates.expand(len(held), -1)
            parts = grow(sample, self.recipe, count, index, self.max_memory // 2)
            for k in range(count):  # loadings are nested, so one pass serves every count
                slopes, offset = parts.regress(k + 1)
                predictor = (slopes @ parts.scores[:, : k + 1] + offset)[:, 0]
                self._pool(pooled[:, :, k], rounds, held, predictor)
            self.progress.advance(len(held))
        return self._curve(torch.arange(1, count + 1, device=self.y.device), pooled), pooled[0]

    def gains_beyond(self, curve: CCRCurve | None, count: int) -> bool:
        """Whether the `curve` is best at its cap `count`, and one more component clearly better."""
        if curve is None or curve.selected < count or self.most_components(count + 1) <= count:
            return False
        quiet = replace(self, progress=Progress(False, ""))
        scores = quiet.by_components(count + 1)[0].mean[self.criterion][-2:]
        before, after = (1 - scores if self.criterion == "nmse" else scores).tolist()
        return is_worth_adding(before, after, count)

    def _eliminate(
        self, sample: Sample, count: int, sizes: list[int]
    ) -> Iterator[tuple[int, Tensor, Tensor]]:
        """Each size, with every fit's predictors (B, size) and linear predictor (B, n)."""
        index = self.candidates.expand(len(sample.w), -1)  # positions in `columns`, ascending
        columns = torch.arange(self.X.shape[1], device=index.device)
        narrowed_at = len(columns)
        for size, following in zip(sizes, [*sizes[1:], 0], strict=True):
            if size < 0.8 * narrowed_at:  # shed the columns that every fit has dropped
                alive, index = index.unique(return_inverse=True)
                sample, columns, narrowed_at = sample.narrowed(alive), columns[alive], size
            parts = grow(sample, self.recipe, min(count, size), index, self.max_memory // 2)
            slopes, offset = parts.regress(min(count, size))
            yield size, columns[index], (slopes @ parts.scores + offset)[:, 0]
            self.progress.advance(len(index))
            strength = ((slopes / sample.y_scale) @ parts.loadings)[:, 0].gather(1, index).abs()
            index = index[~_weakest(strength, size - following)].view(len(index), following)

    def step_down(self, count: int, options: StepDown) -> tuple[CCRCurve | None, Tensor, Tensor]:
        """The curve over sizes, if there are folds; its predictions; the final predictors (p,)."""
        (n, p), count = self.X.shape, self.most_components(count)
        stop = options.max_predictors if self.folds is None else options.min_predictors
        sizes = elimination_sizes(len(self.candidates), stop, options.percent)
        scored = [size for size in reversed(sizes) if size <= options.max_predictors]
        n_rounds = 1 if self.folds is None else len(self.folds)
        pooled = self.y.new_zeros(2, n_rounds, len(scored), n)
        lasting = []  # for each fit and predictor, the smallest scored size that has it
        self.progress.restart("Step-down", (len(self._fits) + 1) * len(sizes))
        for rounds, held, sample in self._batches(count, whole=True):
            lasting.append(torch.full((len(held), p), p + 1, device=held.device, dtype=torch.int32))
            for size, columns, predictor in self._eliminate(sample, count, sizes):
                if size <= options.max_predictors:
                    lasting[-1].scatter_(1, columns, size)
                    self._pool(pooled[:, :, scored.index(size)], rounds, held, predictor)
        smallest = torch.cat(lasting)
        if self.folds is None:
            return None, pooled[0], smallest[-1] <= sizes[-1]
        curve = self._curve(self.folds.new_tensor(scored), pooled)
        rounds = self.folds.new_tensor(self._fits)[:, 0]
        kept = smallest[:-1] <= curve.best_per_round[rounds, None]
        counts = rounds.new_zeros(n_rounds, p).index_add_(0, rounds, kept.long())
        return replace(curve, predictor_counts=counts.T), pooled[0], smallest[-1] <= curve.selected

    def _calibrated(self, fit: CCRFit, log_odds: Tensor) -> CCRFit:
        """The `fit`, with its log-odds shrunk as suits the out-of-fold `log_odds` (rounds · n,).

        It keeps the method's own coefficients unless a likelihood-ratio test rejects their scale.
        """
        n_rounds = len(log_odds) // len(self.y)
        members = torch.stack([1 - self.y, self.y], 1).repeat(n_rounds, 1)
        logits, weights = pad(log_odds[:, None], (1, 0)), self.weights.repeat(n_rounds)
        factor = logit_factor(logits, members, weights, n_rows := as_counts(self.weights).sum())
        gains = (members * ((logits * factor).log_softmax(1) - logits.log_softmax(1))).sum(1)
        if not (factor < 1 and 2 * n_rows * (weights @ gains) / weights.sum() > _CHI_SQUARE_99):
            return fit
        return replace(
            fit, offset=fit.offset * factor, component_weights=fit.component_weights * factor
        )

    def run(
        self, count: int, automatic: bool, step_down: StepDown | None
    ) -> tuple[CCRFit, CCRCurve | None, CCRCurve | None]:
        """The final model, and its curves over components and over predictors."""
        count = self.most_components(count)
        by_components = by_predictors = None
        if self.folds is not None:
            by_components, predictions = self.by_components(count)
            count = by_components.selected if automatic else count
            by_components = replace(by_components, selected=count)
        support = torch.ones_like(self.X[0], dtype=torch.bool)
        if step_down is not None:
            by_predictors, predictions, support = self.step_down(count, step_down)
        count = min(count, int(support.sum()))
        fit = fit_models(
            self.filled, self.y, self.weights, support, self.recipe, count, self.max_memory
        )
        tuning = by_predictors or (by_components if automatic else None)
        if tuning is not None and self.recipe.binary and bool(fit.built.any()):
            fit = self._calibrated(fit, predictions[:, tuning.sizes == tuning.selected].flatten())
        return fit, by_components, by_predictors

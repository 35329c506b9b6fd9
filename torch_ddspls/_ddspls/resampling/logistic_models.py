"""The models of all splits for labels: logistic regressions on PLS scores of their own columns."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._numerics.calibration import logit_factor, shift_and_factor
from ..._numerics.moments import safe_divide
from .averaged_fits import AveragedFits, Splits
from .directions import Components, krylov_basis
from .final_models import FinalModels
from .logistic_path import LogisticPath, LogisticProblem


@dataclass(frozen=True)
class LogisticFit:
    """The logits of the whole sample's model, for standardized X."""

    intercepts: Tensor  # (K,)
    coef: Tensor  # (K, p)
    penalty: float
    held_out: Tensor  # (n, K), each row's logits in the first fold that left it out, or else 0

    def calibrated(self, problem: LogisticProblem) -> "LogisticFit":
        """With the one factor on the logits that suits the held-out ones best.

        A penalty that is best for telling the classes apart makes the probabilities too timid.
        Several labels also get one shift, or the factor would make the rare ones rarer.
        """
        weights = problem.weights * self.held_out.any(1)
        logits, shift = self.held_out.where(weights[:, None] > 0, 0), weights.new_zeros(())
        if problem.multilabel:
            shift, factor = shift_and_factor(logits, problem.targets, weights)
        else:
            factor = logit_factor(logits, problem.targets, weights, math.inf)
        intercepts, held_out = (part * factor + shift for part in (self.intercepts, logits))
        return LogisticFit(intercepts, self.coef * factor, self.penalty, held_out)


class LogisticModels(FinalModels):
    """Logistic models. Call `loss` to compare penalties, and then `choose`.

    If the models are then `is_too_wide`, do both again to fit them on their best few scores.
    """

    def __init__(
        self,
        fits: AveragedFits,
        size: int,
        n_components: int | None,
        problem: LogisticProblem,
        depth: int,
    ) -> None:
        super().__init__(fits, size, n_components)
        (n, K), p = problem.targets.shape, len(fits.data.varies)
        self._problem, self._rank = problem, min(size, K - (not problem.multilabel))
        self._depth = min(depth, math.ceil(size / max(1, self._rank)))
        self._chosen: list[int] = []  # the index of the penalty in each round
        # What a batch that is built again need not solve again, by its first split.
        self._solutions: dict[tuple[int, int], list[Tensor]] = {}  # and by the round
        self._best_weights: dict[int, Tensor] = {}
        m, d = min(size, self._depth * K), fits.data.score_footprint()[0]
        solved = len(problem.penalties) * (m + 1) * K + min(n_components or 0, K) * p
        work = 3 * self._depth * K * (p + d) + (4 * m + 5 * K) * n + 32 * m * K + solved
        self._keeps = size > 0 and fits.plan_refit(work, solved)

    @property
    def is_too_wide(self) -> bool:
        """Whether the chosen models have more than `n_components` components."""
        return len(self._chosen) == 1 and (self._n_components or self._rank) < self._rank

    def _path(self, splits: Splits, part: slice, round_: int) -> LogisticPath:
        if round_ in splits.logistic:
            return splits.logistic[round_]
        space, rank = self._fits.space(splits), self._size
        if not self._size:
            none = Components.none(space)
            basis = none.weights, none.scores
        elif round_:
            rank = self._n_components or 0
            if (first := self._best_weights.get(part.start)) is None:
                first = self._path(splits, part, 0).best_weights(self._chosen[0], rank)
            if self._keeps:
                self._best_weights[part.start] = first
            basis = krylov_basis(space, first, 1)
        else:
            subset = self._fits.leading(splits, part).subset(self._size)
            weights, scores = krylov_basis(subset.space, subset.space.with_x(space.y), self._depth)
            basis = subset.widened(weights), scores
        path = LogisticPath(space, basis, rank, self._problem, splits.batch.left_out)
        if self._keeps:
            path.solutions = self._solutions.setdefault((part.start, round_), path.solutions)
        splits.logistic = {round_: path}
        return path

    def loss(self, index: int) -> float:
        """The sum of the folds' held-out log losses, at one of the penalties."""
        round_, stage = len(self._chosen), f"Logistic fit {index + 1}"
        losses = self._fits.collect(lambda s, part: self._path(s, part, round_).loss(index), stage)
        return float(losses.sum())

    def choose(self, index: int) -> None:
        """Settle on one of the penalties."""
        self._chosen.append(index)

    def _principal(self, splits: Splits, part: slice) -> Components:
        """Those of the logits, with the Y loadings of least squares, which R² and Q² need."""
        space, path = self._fits.space(splits), self._path(splits, part, len(self._chosen) - 1)
        slopes, axes = path.axes(self._chosen[-1])
        axes = axes[:, :, : min(self._rank, slopes.shape[3])] @ slopes
        weights, scores = axes @ path.weights, axes @ path.scores
        loadings = safe_divide(
            space.products(scores, space.y), space.paired(scores, scores)[..., None]
        )
        return Components.normalized(weights, scores, loadings)

    def logistic(self) -> LogisticFit:
        """The chosen model."""
        fits, index, like = self._fits, self._chosen[-1], self._fits.data.like

        def path(splits: Splits, part: slice) -> LogisticPath:
            return self._path(splits, part, len(self._chosen) - 1)

        def parameters(splits: Splits, part: slice) -> Tensor:
            found = path(splits, part).coefficients(index)[:1, None].mT
            return torch.cat([found[..., :1], found[..., 1:] @ path(splits, part).weights[:1]], 3)

        left_out = torch.from_numpy(fits.collect(lambda splits, _: splits.batch.left_out) > 0)
        is_first = left_out & (left_out.cumsum(0) == 1)
        own = fits.own(is_first)
        logits = fits.collect(lambda splits, part: path(splits, part).logits(index)[own[part]])
        held_out = torch.zeros_like(self._problem.targets)
        held_out[is_first.nonzero()[:, 1]] = like.new_tensor(logits)
        both = fits.of_whole(parameters).to(like.device)
        return LogisticFit(both[:, 0], both[:, 1:], self._problem.penalties[index], held_out)

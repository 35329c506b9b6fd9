"""Logistic regressions of a batch of resamples on their own scores, at falling penalties."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._numerics.leading import gram_eigh
from ..._numerics.logistic import LogisticObjective, log_loss
from .directions import principal_axes
from .scores import ScoreSpace


@dataclass(frozen=True)
class LogisticProblem:
    """What all resamples share."""

    targets: Tensor  # (n, K), the probabilities to fit
    weights: Tensor  # (n,)
    multilabel: bool
    penalties: list[float]  # descending


class LogisticPath:
    """The models on the `scores` (b, 1, m, d) of orthonormal `weights` (b, 1, m, p).

    The rows that are `left_out` (b, n) are not fitted. At most `rank` scores are independent.
    """

    def __init__(
        self,
        space: ScoreSpace,
        basis: tuple[Tensor, Tensor],
        rank: int,
        problem: LogisticProblem,
        left_out: Tensor,
    ) -> None:
        self._problem, (self.weights, self.scores) = problem, basis
        if rank:  # Axes of very little variance stay, since they may tell the classes apart.
            axes = gram_eigh(space.products(self.scores, self.scores))[1].mT[:, :, -rank:]
            self.weights, self.scores = axes @ self.weights, axes @ self.scores
        self._variances = space.paired(self.scores, self.scores)[:, :, None]
        inside, self._outside = problem.weights * ~left_out, problem.weights * left_out
        inside = (inside / inside.sum(1, keepdim=True).clamp_min(1e-30))[..., None]
        values = space.rows(self.scores)[:, 0].mT.where(problem.weights[:, None] > 0, 0)
        rows = pad(values, (1, 0), value=1)
        self._objective = LogisticObjective(rows, problem.targets, inside, problem.multilabel)
        shares = (inside.mT @ problem.targets).clamp_min(1e-30)
        intercepts = shares.logit() if problem.multilabel else shares.log()
        #: The start, and then the coefficients at the penalties solved so far.
        self.solutions = [pad(intercepts, (0, 0, 0, values.shape[2]))]

    def coefficients(self, index: int) -> Tensor:
        """(b, 1 + m, K) at one of the penalties: the intercepts, and the slopes of the scores."""
        problem, solutions = self._problem, self.solutions
        for penalty in problem.penalties[len(solutions) - 1 : index + 1]:
            start = solutions[-1]
            if len(solutions) > 2:  # the penalties fall by equal factors
                start = 2 * start - solutions[-2]
            found = self._objective.minimum(penalty, start)
            solutions.append(found if problem.multilabel else found - found.mean(2, keepdim=True))
        return solutions[index + 1]

    def axes(self, index: int) -> tuple[Tensor, Tensor]:
        """The slopes (b, 1, K, m), and the principal axes (b, 1, K, K) of their logits."""
        slopes = self.coefficients(index)[:, None, 1:].mT
        return slopes, principal_axes(slopes * self._variances @ slopes.mT)[1]

    def best_weights(self, index: int, rank: int) -> Tensor:
        """The weights (b, 1, rank, p) of the scores that give the best model of that rank."""
        start, axes = self.coefficients(index), self.axes(index)[1][:, 0, :rank]
        directions = self._objective.low_rank_minimum(self._problem.penalties[index], start, axes)
        return directions.mT[:, None] @ self.weights

    def logits(self, index: int) -> Tensor:
        """Those (b, n, K) of all rows."""
        return self._objective.rows @ self.coefficients(index)

    def loss(self, index: int) -> Tensor:
        """The sum (b,) of the log losses of the rows that were left out."""
        losses = log_loss(self.logits(index), self._problem.targets, self._problem.multilabel)
        return torch.linalg.vecdot(losses, self._outside)  # type: ignore[no-any-return]

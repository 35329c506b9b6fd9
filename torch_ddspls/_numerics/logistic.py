"""Logistic regressions under a ridge penalty, a batch at a time, by L-BFGS."""

from collections import deque
from collections.abc import Callable

import torch
from torch import Tensor
from torch.linalg import vecdot
from torch.nn.functional import pad, softplus

from .moments import safe_divide, safe_rsqrt

_MEMORY, _MOST_STEPS = 8, 100
#: A search ends when the fall that it expects is below `_PROGRESS` of its first, but within these
#: shares of the objective.
_PROGRESS, _FINEST, _COARSEST = 0.01, 1e-5, 1e-3


def probabilities(logits: Tensor, multilabel: bool) -> Tensor:
    """Of classes that exclude one another (..., K), or of labels that do not."""
    return logits.sigmoid() if multilabel else logits.softmax(-1)


def log_loss(logits: Tensor, targets: Tensor, multilabel: bool) -> Tensor:
    """Of each row (..., n), from logits and `targets` (..., n, K), summed over several labels."""
    if multilabel:
        return softplus(logits).addcmul_(logits, targets, value=-1).sum(-1)
    return -logits.log_softmax(-1).mul_(targets).sum(-1)


def _minimize(objective: Callable[[Tensor], tuple[Tensor, Tensor]], x: Tensor) -> Tensor:
    """The minima (b, k) of b smooth functions, which give their values (b, 1) and gradients.

    There is no line search. A step that does not descend is undone, and the next is shorter. Each
    function stops by itself, so its result does not depend on the others in the batch.
    """
    value, gradient = objective(x)
    rate, scale = torch.ones_like(value), torch.ones_like(value)
    pairs: deque[tuple[Tensor, Tensor, Tensor]] = deque(maxlen=_MEMORY)
    for step in range(_MOST_STEPS):
        direction, slopes = gradient.clone(), []
        for _, y, scaled in reversed(pairs):
            slopes.append(vecdot(scaled, direction)[:, None])
            direction.addcmul_(y, slopes[-1], value=-1)
        direction *= scale
        for (s, y, scaled), slope in zip(pairs, reversed(slopes), strict=True):
            direction.addcmul_(scaled, vecdot(y, direction)[:, None], value=-1).addcmul_(s, slope)
        expected = vecdot(direction, gradient)[:, None] * rate
        if not step:
            negligible = (_PROGRESS * expected).clamp_(_FINEST * value, _COARSEST * value)
        rate *= expected > negligible
        if (x.is_cpu or step % 4 == 3) and not rate.any():
            break
        s = direction.mul_(-rate)
        new_value, new_gradient = objective(x + s)
        y, descends = new_gradient - gradient, new_value < value
        curvature = vecdot(s, y)[:, None].clamp_min_(0)
        pairs.append((s, y, safe_divide(s, curvature)))
        scale = safe_divide(curvature, vecdot(y, y)[:, None]).where(curvature > 0, scale)
        x, gradient = x.addcmul(s, descends), new_gradient.where(descends, gradient)
        value, rate = new_value.where(descends, value), rate.sign().where(descends, rate / 2)
    return x


class LogisticObjective:
    """The mean log loss + penalty·‖slopes‖²/2, of coefficients (b, m, K).

    The first column of `rows` (b, n, m) is 1, and has no penalty. The search is fastest if the
    others are uncorrelated. `targets` (n, K) are probabilities, and `weights` (b, n, 1) sum to 1.
    """

    def __init__(self, rows: Tensor, targets: Tensor, weights: Tensor, multilabel: bool) -> None:
        self.rows, self._weights, self._multilabel = rows, weights, multilabel
        self._weighted = (rows * weights).mT
        self._observed, self._squares = self._weighted @ targets, self._weighted * rows.mT
        self._is_slope = pad(torch.ones_like(rows[0, 0, 1:, None]), (0, 0, 1, 0))

    def _evaluate(self, coef: Tensor, penalty: float) -> tuple[Tensor, Tensor]:
        """The value (b, 1) and the gradient."""
        logits, pull = self.rows @ coef, coef * self._is_slope * penalty
        fitted = probabilities(logits, self._multilabel)
        if self._multilabel:
            normalizers = softplus(logits).sum(2, keepdim=True)
        else:  # the log of the sum of the exponentials, from the class that has the most of it
            normalizers = logits.amax(2, keepdim=True) - fitted.amax(2, keepdim=True).log_()
        rest = ((pull / 2 - self._observed) * coef).sum((1, 2))[:, None]
        gradient = pull.baddbmm_(self._weighted, fitted).sub_(self._observed)
        return (normalizers * self._weights).sum(1) + rest, gradient

    def _curvature(self, coef: Tensor, penalty: float) -> Tensor:
        """The diagonal of the Hessian."""
        fitted = probabilities(self.rows @ coef, self._multilabel)
        curvature = self._squares @ fitted.addcmul_(fitted, fitted, value=-1)
        return curvature.add_(self._is_slope, alpha=penalty).clamp_min_(torch.finfo(coef.dtype).eps)

    def minimum(self, penalty: float, start: Tensor) -> Tensor:
        """The best coefficients."""
        unit = self._curvature(start, penalty).rsqrt_()

        def objective(x: Tensor) -> tuple[Tensor, Tensor]:
            value, gradient = self._evaluate(x.view_as(start) * unit, penalty)
            return value, gradient.mul_(unit).flatten(1)

        return _minimize(objective, (start / unit).flatten(1)).view_as(start) * unit

    def low_rank_minimum(self, penalty: float, start: Tensor, axes: Tensor) -> Tensor:
        """The directions (b, m − 1, k) of the best slopes of rank k, at a local minimum.

        The search begins with the slopes of `start` projected on orthonormal `axes` (b, k, K).
        """
        left, right = start[:, 1:] @ axes.mT, torch.cat([start[:, :1], axes], 1)
        curvature = self._curvature(torch.cat([start[:, :1], left @ axes], 1), penalty)
        of_right = torch.cat([curvature[:, :1], left.square().mT @ curvature[:, 1:]], 1)
        unit = torch.cat([(curvature[:, 1:] @ axes.square().mT).flatten(1), of_right.flatten(1)], 1)
        unit = safe_rsqrt(unit, unit > 0)

        def factors(x: Tensor) -> tuple[Tensor, Tensor]:
            first, second = (x * unit).tensor_split([left[0].numel()], 1)
            return first.reshape_as(left), second.reshape_as(right)

        def objective(x: Tensor) -> tuple[Tensor, Tensor]:
            U, V = factors(x)
            value, G = self._evaluate(torch.cat([V[:, :1], U @ V[:, 1:]], 1), penalty)
            parts = G[:, 1:] @ V[:, 1:].mT, G[:, :1], U.mT @ G[:, 1:]
            return value, torch.cat([part.flatten(1) for part in parts], 1).mul_(unit)

        first = safe_divide(torch.cat([left.flatten(1), right.flatten(1)], 1), unit)
        return factors(_minimize(objective, first))[0]

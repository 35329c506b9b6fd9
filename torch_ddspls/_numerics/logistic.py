"""Logistic regressions under a ridge penalty, a batch at a time, by L-BFGS."""

from collections import deque
from collections.abc import Callable

import torch
from torch import Tensor
from torch.linalg import vecdot
from torch.nn.functional import softplus

from .moments import safe_divide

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
    """The minima (b, k) of b convex functions, which give their values (b, 1) and gradients.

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


def fit_logistic(
    rows: Tensor, targets: Tensor, weights: Tensor, penalty: float, start: Tensor, multilabel: bool
) -> Tensor:
    """The coefficients (b, m, K) with the least mean log loss + penalty·‖coefficients‖²/2.

    The first column of `rows` (b, n, m) is 1, and has no penalty. It is fastest if the others are
    uncorrelated. `targets` (n, K) are probabilities, and `weights` (b, n, 1) sum to 1.
    """
    penalties = torch.full_like(start[0, :, :1], penalty)
    penalties[0] = 0
    weighted = (rows * weights).mT
    observed, at_start = weighted @ targets, probabilities(rows @ start, multilabel)
    curvature = (weighted * rows.mT) @ at_start.addcmul_(at_start, at_start, value=-1)
    unit = curvature.add_(penalties).clamp_min_(torch.finfo(rows.dtype).eps).rsqrt_()

    def objective(x: Tensor) -> tuple[Tensor, Tensor]:
        coef = x.view_as(start) * unit
        logits = rows @ coef
        fitted, pull = probabilities(logits, multilabel), coef * penalties
        if multilabel:
            normalizers = softplus(logits).sum(2, keepdim=True)
        else:  # the log of the sum of the exponentials, from the class that has the most of it
            normalizers = logits.amax(2, keepdim=True) - fitted.amax(2, keepdim=True).log_()
        value = (normalizers * weights).sum(1) + ((pull / 2 - observed) * coef).sum((1, 2))[:, None]
        return value, pull.baddbmm_(weighted, fitted).sub_(observed).mul_(unit).flatten(1)

    return _minimize(objective, (start / unit).flatten(1)).view_as(start) * unit

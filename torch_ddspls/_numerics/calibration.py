"""Temperature scaling: the one factor on a classifier's logits that gives the lowest log loss."""

import math

from torch import Tensor
from torch.nn.functional import pad

from .logistic import LogisticObjective

_LARGEST, _STEPS = 10.0, 24  # the factor is sought from 1e-13 to this, by so many halvings
_LEAST_SPREAD = 0.01  # the mean distance between the logits of a row is not scaled below this


def logit_factor(
    logits: Tensor, members: Tensor, weights: Tensor, n_rows: Tensor | float
) -> Tensor:
    """The factor (a scalar) for held-out `logits` (m, K) of rows with one-hot classes `members`.

    The m predictions have `weights` (m,), and are of `n_rows` distinct rows. As if one more row
    had a random class, the factor stays finite where no held-out row is misclassified.
    """
    smoothing = 1 / (n_rows + 1)
    targets = members * (1 - smoothing) + smoothing / members.shape[1]
    logits = logits - logits.amax(1, keepdim=True)
    weighted = logits * (weights / weights.sum())[:, None]
    observed, step = (weighted * targets).sum(), 16.0
    log_factor = observed.new_full((), math.log(_LARGEST) - step)
    for _ in range(_STEPS):  # the log loss is convex in the factor, so halve by its derivative
        derivative = ((logits * log_factor.exp()).softmax(1) * weighted).sum() - observed
        log_factor -= derivative.sign() * (step := step / 2)
    # Without signal the best factor is 0, at which rounding would tie the probabilities.
    least = _LEAST_SPREAD / weighted.sum().neg().clamp_min(_LEAST_SPREAD)
    return log_factor.exp().maximum(least)


def shift_and_factor(logits: Tensor, targets: Tensor, weights: Tensor) -> Tensor:
    """Platt scaling (2,), shared by the held-out `logits` (m, q) of rows with `weights` (m,)."""
    rows = pad(logits.reshape(1, -1, 1), (1, 0), value=1)
    shares = (weights / (weights.sum() * logits.shape[1]))[:, None].expand_as(logits)
    objective = LogisticObjective(rows, targets.reshape(-1, 1), shares.reshape(1, -1, 1), True)
    unchanged = logits.new_tensor([0, 1])
    found = objective.minimum(0, unchanged.view(1, 2, 1)).flatten()
    return found.where(found[1] > 0, unchanged)

"""The errors of training rows under the models that did not see them, and intervals from those."""

from dataclasses import dataclass
from statistics import NormalDist

import torch
from torch import Tensor

from .._inputs.options import check_number
from .._numerics.moments import safe_divide
from .._runtime.errors import warn


def root_mean_square(values: Tensor, weights: Tensor) -> Tensor:
    """(q,) of values (n, q), whatever they are where the `weights` (n, q) or (n, 1) are 0."""
    values, weights = torch.where(weights > 0, values.abs(), 0.0), weights.expand_as(values)
    peak = values.amax(0)  # squares in raw units may overflow
    squares = (weights * safe_divide(values, peak).square()).sum(0)
    return peak * safe_divide(squares, weights.sum(0)).sqrt()


def _effective_rows(errors: Tensor, weights: Tensor, groups: Tensor | None) -> Tensor:
    """How many independent rows of equal weight would tell as much, (q,)."""
    weights = safe_divide(weights, weights.amax(0))
    total = weights.sum(0)
    rows = total * safe_divide(total, weights.square().sum(0))
    if groups is None:
        return rows
    # Errors that are alike within a group raise the variance of their mean by this design effect.
    errors, groups = safe_divide(errors, errors.amax(0)), groups.to(errors.device)
    terms = weights * (errors - safe_divide((weights * errors).sum(0), total))
    sums = torch.zeros_like(terms).index_add_(0, groups.unique(return_inverse=True)[1], terms)
    return rows / safe_divide(sums.square().sum(0), terms.square().sum(0)).clamp_min(1)


@dataclass(frozen=True)
class HeldOut:
    """Absolute errors in the units of Y. A cell without one has weight 0."""

    errors: Tensor  # (n, q)
    weights: Tensor  # (n, q)
    rows: Tensor  # (q,), their effective number

    @staticmethod
    def of(errors: Tensor, weights: Tensor, groups: Tensor | None = None) -> "HeldOut":
        """From errors (n, q), whatever they are where the `weights` (n, q) or (n, 1) are 0."""
        errors, weights = torch.where(weights > 0, errors.abs(), 0.0), weights.expand_as(errors)
        return HeldOut(errors, weights, _effective_rows(errors, weights, groups))

    @property
    def rmse(self) -> Tensor:
        """(q,)."""
        return root_mean_square(self.errors, self.weights)

    def half_widths(self, level: float) -> Tensor:
        """What (q,) the error of a new row stays within, with probability `level`.

        Of n errors it is number ⌈level·(n + 1)⌉, since the new one is as likely to take any rank.
        """
        if not 0 < check_number("level", level) < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.9; got {level!r}.")
        errors, order = self.errors.sort(0)
        below = safe_divide(self.weights, self.weights.amax(0)).gather(0, order).cumsum(0)
        reach = self.rows / (self.rows + 1)  # the level of the largest error
        share = level / reach * (1 - 8 * torch.finfo(reach.dtype).eps)
        position = (below < share.clamp_max(1) * below[-1]).sum(0, keepdim=True)
        widths = errors.gather(0, position)[0]
        if not bool((share > 1).any()):
            return widths
        warn(
            f"A level of {level:g} needs the errors of {level / (1 - level):,.0f} independent "
            f"rows, and the fit has about {float(self.rows.min()):,.0f}. The interval stretches "
            "the largest error as if errors were normal. Lower the level, or fit more rows."
        )
        stretch = -NormalDist().inv_cdf((1 - level) / 2) / (2**0.5 * reach.erfinv())
        return torch.where(reach > 0, widths * stretch.clamp_min(1), torch.inf)


def interval(
    predictions: Tensor, errors: HeldOut | None, level: float, remedy: str
) -> tuple[Tensor, Tensor]:
    """The bounds round predictions (..., q), or (...,) of a single response."""
    if errors is None:
        raise ValueError(
            f"predict_interval needs the errors of held-out rows, and this fit has none. {remedy} "
            "A model from an older file must be fitted again."
        )
    widths = errors.half_widths(level).squeeze(0).to(predictions)
    return predictions - widths, predictions + widths
